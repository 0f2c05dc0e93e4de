"""Small labelled data, and a way to run a config on it."""

import json

import numpy as np
import torch

from rbo_lightning.cli import main
from rbo_lightning.data import LabelledBatch
from tests.data.files import write
from tests.data.test_mnist import idx


def blobs(count, shape=(6,), classes=3, noise=1.0, seed=0):
    """Gaussian classes, whose centres do not depend on the seed."""
    centres = np.random.default_rng(99).normal(size=(classes, *shape))
    random = np.random.default_rng(seed)
    labels = random.permutation(count) % classes
    return centres[labels] + noise * random.normal(size=(count, *shape)), labels


def blob_batch(count=40, **options):
    arrays = (*blobs(count, **options), *blobs(60, seed=1, **options))
    return LabelledBatch(*map(torch.from_numpy, arrays), classes=options.get("classes", 3))


def write_digits(folder, train=400, test=100, side=8):
    """Ten classes of images in MNIST's layout. Returns the training images and labels."""
    files = {}
    for part, count in (("t10k", test), ("train", train)):
        images, labels = blobs(count, (side, side), 10, seed=count)
        images, labels = (128 + 25 * images).clip(0, 255).astype("u1"), labels.astype("u1")
        files |= {f"{part}-images-idx3-ubyte": idx(images), f"{part}-labels-idx1-ubyte": idx(labels)}
    write(folder, files)
    return images, labels


def run(config, folder, *options):
    """The metrics of `rbo run`, and the run's folder."""
    words = [
        "--config",
        config,
        f"--trainer.default_root_dir={folder}",
        "--trainer.enable_progress_bar=false",
    ]
    assert main(["run", *words, *map(str, options)]) == 0
    (result,) = folder.rglob("result.json")
    return json.loads(result.read_text())["metrics"], result.parent
