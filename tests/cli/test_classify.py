import csv
import shutil
from pathlib import Path

import numpy as np
from PIL import Image

from rbo_lightning.tasks import classify

SHORT = ["--trainer.max_steps=1", "--trainer.limit_val_batches=0", "--trainer.num_sanity_val_steps=0"]


def test_classify_writes_what_the_function_returns(rbo):
    random = np.random.default_rng(0)
    for label in ["=cmd", "007", "猫", *(f"class{n}" for n in range(9))]:
        Path("images", label).mkdir(parents=True)
        pattern = np.kron(random.integers(0, 2, (4, 4)), np.full((8, 8), 200))
        for number in range(4):
            pixels = (pattern + random.integers(0, 20, pattern.shape)).astype(np.uint8)
            Image.fromarray(pixels).save(f"images/{label}/{number}.png")
    checkpoint = rbo("fit", "--config=few_shot/folder", "--data.root=images", *SHORT).checkpoint
    Path("query").mkdir()
    for name, label in [("a", "=cmd"), ("b", "007"), ("c", "猫"), ("d", "class0")]:
        shutil.move(f"images/{label}/0.png", f"query/{name}.png")

    options = ["--support", "images", "--query", "query", "--output", "out/labels.csv"]
    assert rbo("classify", "--ckpt_path", checkpoint, *options).out.startswith("Labelled 4 images")
    written = Path("out/labels.csv").read_text(encoding="utf-8-sig")
    rows = list(csv.DictReader(written.splitlines()))
    assert [row["label"] for row in rows] == ["'=cmd", "'007", "猫", "class0"]
    expected = [(str(p.path), round(p.probability, 6)) for p in classify(checkpoint, "images", "query")]
    assert [(row["path"], float(row["probability"])) for row in rows] == expected

    Path("page.ckpt").write_text("<html>")
    for unusable in ("page.ckpt", "missing.ckpt"):
        assert unusable in rbo("classify", "--ckpt_path", unusable, *options).error
    assert Path("out/labels.csv").read_text(encoding="utf-8-sig") == written
