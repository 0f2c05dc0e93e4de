"""The memory of `tuning/logistic` at the shape of 20 Newsgroups, on made-up documents."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import normalize

from ..harness import Bound, Laps, Results, Row, Settings
from .commands import RBO


def write_documents(path: Path, documents: int, vocabulary: int, length: int) -> None:
    """Word counts under Zipf's law, scaled to unit length and labelled by a noisy linear rule."""
    random = np.random.default_rng(0)
    words = (vocabulary ** random.random(documents * length)).astype(int)
    words[-1] = vocabulary - 1  # a LIBSVM file is as wide as its largest index
    owners = np.arange(documents).repeat(length)
    features = normalize(csr_matrix((np.ones(len(words)), (owners, words))))
    scores = features @ random.normal(size=vocabulary)
    scores += 0.5 * scores.std() * random.normal(size=documents)
    dump_svmlight_file(features, np.where(scores > np.median(scores), 1, -1), str(path), zero_based=False)


def whole_command(documents: int, vocabulary: int, length: int, laps: Laps) -> None:
    for lap in laps:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "documents.txt")
            write_documents(file, documents, vocabulary, length)
            words = ["run", "--config=tuning/logistic", f"--data.root={file}"]
            words.append(f"--trainer.default_root_dir={folder}")
            with lap:  # an empty cache, so that parsing the text counts
                subprocess.run(
                    [*RBO, *words], env=os.environ | {"RBO_CACHE": folder}, capture_output=True, check=True
                )
            (result,) = Path(folder).rglob("result.json")
            metrics = json.loads(result.read_text())["metrics"]
        lap.figures = {name: metrics[name] for name in ("test/accuracy", "train/hypergradient_norm")}


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    yield Bound("peak MB", 2000), results["rbo run"].megabytes


def rows(settings: Settings) -> Iterator[Row]:
    documents, vocabulary, length = (500, 50, 20) if settings.toy else (18_846, 130_107, 250)
    yield Row(
        f"tuning/logistic on a LIBSVM file of {documents} rows and {vocabulary} columns",
        {"rbo run": partial(whole_command, documents, vocabulary, length)},
        [Bound("test/accuracy", 0.7, at_least=True), Bound("train/hypergradient_norm", 1e-5)],
        targets,
        repeats=1,
        warm_up=False,
    )
