"""MNIST in mini-batches, for a network that is trained at the inner level."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .._validation import require_between, require_count
from ._files.locate import PathLike
from .mnist import draw_rows, read_mnist

__all__ = ["MNISTBatches"]

Pairs = tuple[Tensor, Tensor]


class MNISTBatches(LightningDataModule):
    """A training batch is `{"train": (images, labels), "held_out": (images, labels)}`; the others are plain pairs.

    The images have the shape (N, 1, 28, 28), less the training set's mean image and with unit variance overall.
    Only the test draws on MNIST's test images.

    Args:
        root: The set's folder, or one above it.
        train_samples: The images of the training set, before any `imbalance`.
        held_out_samples: The images of the held-out set, whose labels are all right. Without any, a training
            batch is a plain pair too.
        val_samples: The images for a validation loop. Without any, there is no such loop.
        moved_labels: The share of the training labels that are moved to another class, chosen uniformly.
        imbalance: Thin the training classes out geometrically, until the last keeps one image in this many.
        batch_size: Of the training set, in each process.
        held_out_batch_size: None means `batch_size`.
        eval_batch_size: For validation and the test, over all processes together.
        eval_passes: How often those go through their images, for a task that trains a new network on each batch.
        seed: Chooses the sets and the moved labels.
        download: Fetch the files if they are missing.
    """

    def __init__(
        self,
        root: PathLike = "data",
        *,
        train_samples: int = 5000,
        held_out_samples: int = 1000,
        val_samples: int = 0,
        moved_labels: float = 0.0,
        imbalance: float = 1.0,
        batch_size: int = 100,
        held_out_batch_size: int | None = None,
        eval_batch_size: int = 1000,
        eval_passes: int = 1,
        seed: int = 0,
        download: bool = False,
    ) -> None:
        super().__init__()
        require_count(self, 1, train_samples=train_samples, batch_size=batch_size, eval_passes=eval_passes)
        require_count(self, 1, held_out_batch_size=held_out_batch_size, eval_batch_size=eval_batch_size)
        require_count(self, 0, held_out_samples=held_out_samples, val_samples=val_samples, seed=seed)
        require_between(self, 0, 1, moved_labels=moved_labels)
        require_between(self, 1, float("inf"), imbalance=imbalance)
        self.root, self.download, self.seed = root, download, seed
        self.sizes = {"train": train_samples, "held_out": held_out_samples, "val": val_samples}
        self.moved_labels, self.imbalance = moved_labels, imbalance
        self.batch_size, self.held_out_batch_size = batch_size, held_out_batch_size
        self.eval_batch_size, self.eval_passes = eval_batch_size, eval_passes
        if val_samples:  # Lightning warns about a validation loop without data
            self.val_dataloader = partial(self._evaluation_loader, "val")  # type: ignore[method-assign]

    def prepare_data(self) -> None:
        read_mnist(self.root, self.download)

    @cached_property
    def parts(self) -> dict[str, Pairs]:
        """The images and labels of "train", "held_out", "val" and "test"."""
        images, labels, test_images, test_labels = read_mnist(self.root, self.download)
        random = np.random.default_rng(self.seed)
        rows = draw_rows(random, len(labels), self.sizes, "train_samples, held_out_samples and val_samples")
        rows["train"] = rows["train"][_long_tail(labels[rows["train"]], self.imbalance)]
        parts = {name: (images[x], labels[x]) for name, x in rows.items()}
        parts["test"] = test_images, test_labels
        (train_images, noisy), classes = parts["train"], labels.max() + 1
        moved = random.permutation(len(noisy))[: round(self.moved_labels * len(noisy))]
        noisy[moved] = (noisy[moved] + random.integers(1, classes, len(moved))) % classes
        mean = torch.tensor(train_images.mean(0, np.float32))
        deviation = float(train_images.var(0, np.float32).mean()) ** 0.5 or 1.0
        return {
            name: (torch.tensor(x[:, None], dtype=torch.float32).sub_(mean).div_(deviation), torch.tensor(y))
            for name, (x, y) in parts.items()
        }

    def train_dataloader(self) -> Any:
        train = batches_of(self.parts["train"], self.batch_size, shuffle=True, ranks=self._ranks)
        if not self.sizes["held_out"]:
            return train
        size = self.held_out_batch_size or self.batch_size
        held_out = batches_of(self.parts["held_out"], size, shuffle=True, ranks=self._ranks)
        return {"train": train, "held_out": held_out}

    def test_dataloader(self) -> DataLoader:
        return self._evaluation_loader("test")

    def _evaluation_loader(self, part: str) -> DataLoader:
        # Distillation scores one network for each batch, so their number must not depend on the number of processes.
        size = math.ceil(self.eval_batch_size / self._ranks)
        return batches_of(self.parts[part], size, passes=self.eval_passes)

    @property
    def _ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1


def _long_tail(labels: np.ndarray, imbalance: float) -> np.ndarray:
    """Which samples to keep, as in Cui et al., https://arxiv.org/abs/1901.05555."""
    kept = np.zeros(len(labels), bool)
    for label, share in enumerate(np.geomspace(1, 1 / imbalance, labels.max() + 1)):
        members = np.flatnonzero(labels == label)
        kept[members[: max(round(share * len(members)), 1)]] = True
    return kept


def batches_of(
    pairs: Pairs, size: int, shuffle: bool = False, passes: int = 1, *, ranks: int = 1
) -> DataLoader:
    rows = _Rows(pairs, passes)
    # A short last batch would weigh as much as a whole one in training.
    drop_last = shuffle and len(rows) // ranks >= size
    # Lightning cannot put its distributed sampler in the place of a `shuffle` that is given by position.
    return DataLoader(rows, batch_size=size, shuffle=shuffle, collate_fn=tuple, drop_last=drop_last)


class _Rows(Dataset):
    """Indexes a whole batch at once, which is many times faster than collating its samples."""

    def __init__(self, pairs: Pairs, passes: int) -> None:
        self.pairs, self.passes = pairs, passes

    def __len__(self) -> int:
        return self.passes * len(self.pairs[0])

    def __getitems__(self, indices: list[int]) -> list[Tensor]:
        rows = torch.from_numpy(np.array(indices) % len(self.pairs[0]))
        return [x.index_select(0, rows) for x in self.pairs]
