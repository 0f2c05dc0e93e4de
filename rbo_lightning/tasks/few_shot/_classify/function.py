"""`classify`, with the checkpoint of a few-shot run or without one."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...._storage.arguments import class_path, find_class
from ....data._files.file import File
from ....data._files.images import measure_levels, read_images
from ....data._files.locate import PathLike
from ....data.episodes import EpisodicDataModule, Preprocessing
from ....data.features import embed_files
from ....errors import CheckpointError, ConfigurationError
from ....models import Pretrained
from ....module._checkpoint_entry import entry_for
from ....module._checkpoint_io import read
from .._task import FewShot
from .classifier import PhotoClassifier
from .folders import Labelling, Prediction, Support, read_folders, readable

_QUERIES_AT_ONCE = 2048


def classify(
    checkpoint: PathLike | None,
    support: PathLike,
    query: PathLike,
    *,
    transductive: bool = False,
    **arguments: Any,
) -> list[Prediction]:
    """Label each image of `query`, in the order of their paths. One that cannot be read is left out, with a warning.

    Args:
        checkpoint: Of a `FewShot` run. Images are prepared as its training images were. None fits a
            `PhotoClassifier` instead.
        support: Labelled examples as `<label>/*`, any number of each. Every label counts equally.
        query: An image, or a folder of them at any depth.
        transductive: Let the queries inform each other.
        arguments: For `FewShot.load_from_checkpoint`, such as a `backbone` that a checkpoint cannot rebuild.
            A `backbone` may also be the name or folder of a pretrained one.

    Example:
        >>> classify(None, "examples", "unsorted", backbone="resnet18")[0].label  # doctest: +SKIP
        'wren'
    """
    return label_files(checkpoint, support, query, transductive, arguments)[0].predictions()


def label_files(
    checkpoint: PathLike | None,
    support: PathLike,
    query: PathLike,
    transductive: bool,
    arguments: dict[str, Any],
    skip: Path | None = None,
) -> tuple[Labelling, PhotoClassifier | None]:
    """`skip` is a picture that an earlier run may have left among the queries."""
    if checkpoint is not None:
        model, preprocessing = _load(Path(checkpoint).expanduser(), arguments)
        examples, queries = read_folders(support, query, skip)
        return _label(model, preprocessing, examples, queries, transductive), None
    if others := sorted(set(arguments) - {"backbone"}):
        raise ConfigurationError(f"Without a checkpoint, classify does not take {others[0]}. Drop it.")
    # Both are listed first, so that a wrong path fails before a download.
    examples, queries = read_folders(support, query, skip)
    classifier = PhotoClassifier._fit(examples, arguments.get("backbone"))
    return classifier._label(queries, transductive), classifier


def _load(path: Path, arguments: dict[str, Any]) -> tuple[FewShot, Preprocessing]:
    content = read(path)
    entry = entry_for(FewShot, content, strict=True)
    assert entry is not None
    task: Any = find_class(entry["class_path"])
    preprocessing = EpisodicDataModule.saved_preprocessing(content)
    if preprocessing is None:
        raise CheckpointError(
            f"{path} does not say how its images were prepared. "
            "Train with an EpisodicDataModule, and save more than the weights."
        )
    if isinstance(name := arguments.get("backbone"), str | os.PathLike):
        stored = entry["arguments"].get("backbone") or {}
        if stored.get("class_path") != class_path(Pretrained):
            raise ConfigurationError(f"{path} has a backbone of its own. Give the checkpoint or a backbone.")
        arguments = arguments | {"backbone": Pretrained(**stored["init_args"] | {"name": name})}
    return task.load_from_checkpoint(path, map_location="cpu", weights_only=True, **arguments), preprocessing


def _label(
    model: FewShot, preprocessing: Preprocessing, support: Support, queries: list[File], transductive: bool
) -> Labelling:
    model.transductive = transductive
    levels = support.levels or measure_levels(queries)
    if any(isinstance(part, Pretrained) for part in model.modules()):
        preprocessing = replace(preprocessing, mean=0.0, std=1.0)
    backbone, skipped = model.frozen_backbone, dict[File, str]()

    def load(files: list[File], skipped: dict[File, str] | None = None) -> Tensor:
        """Pixels, or a frozen backbone's features. That gets its own size, however small the training images were."""
        if backbone is None:
            return torch.from_numpy(read_images(files, preprocessing, levels, skipped))
        own_size = replace(preprocessing, size=backbone.image_size)
        return embed_files(backbone, files, levels, own_size, skipped=skipped)

    def inputs(rows: Tensor) -> Tensor:
        rows = rows if rows.is_floating_point() else preprocessing.normalise(rows)
        return rows.to(model.log_scale.dtype).unsqueeze(0)

    known, asked = inputs(load(support.files)), load(queries, skipped)
    queries = readable(queries, skipped)
    blocks = asked.split(len(queries) if transductive else _QUERIES_AT_ONCE)
    probabilities = [model.predict_probabilities(known, support.labels[None], inputs(x))[0] for x in blocks]
    return Labelling(queries, support.names, torch.cat(probabilities).cpu(), levels, len(skipped))
