"""Labelled SPD matrices, divided between the two levels and the test."""

import math
from abc import abstractmethod
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigurationError, DataError
from .afew import read_afew
from .arrays import read_array, read_labels, read_spd
from .eth80 import read_eth80
from .full_batch import FullBatchDataModule

__all__ = ["AFEW", "ETH80", "SPDArrays", "SPDBatch"]


class SPDBatch(NamedTuple):
    """The head is fitted to the inner matrices and judged on the outer ones. The axis of splits is optional."""

    inner: Tensor  # (splits, n, d, d)
    inner_targets: Tensor  # (splits, n)
    outer: Tensor  # (splits, m, d, d)
    outer_targets: Tensor  # (splits, m)


class _RandomSplits(FullBatchDataModule):
    """Holds out shares of each class at random, and halves the rest between the levels, `splits` times.

    For validation and the test, the head is fitted to both halves.
    """

    def __init__(self, splits: int, test_share: float, val_share: float, split_seed: int) -> None:
        super().__init__()
        if splits < 1 or not (test_share > 0 and val_share >= 0 and test_share + val_share < 1):
            raise ConfigurationError(
                f"splits is {splits}, test_share {test_share} and val_share {val_share}. Give at least one "
                "split, a positive test_share, and shares that leave something to train on."
            )
        self.splits, self.test_share, self.val_share, self.split_seed = (
            splits,
            test_share,
            val_share,
            split_seed,
        )
        if val_share:  # Lightning warns about a validation loop without data
            self.val_dataloader = partial(self.loader, "val")  # type: ignore[method-assign]

    @abstractmethod
    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices, and their class indices or real targets."""

    def _name_of(self, label: int) -> object:
        return label

    def batch(self, stage: str) -> SPDBatch:
        if stage == "val" and not self.val_share:
            raise ConfigurationError("There is no validation data. Set val_share.")
        matrices, targets = self._read()
        drawn = [self._draw(targets, number) for number in range(self.splits)]
        parts = {name: np.stack([split[name] for split in drawn]) for name in drawn[0]}
        return _assemble(matrices, targets, parts, stage)

    def _draw(self, targets: np.ndarray, number: int) -> dict[str, np.ndarray]:
        random = np.random.default_rng([self.split_seed, number])
        by_class = targets.dtype.kind != "f"
        classes = targets if by_class else np.zeros(len(targets), int)
        pieces, trained = [], 0
        for label in np.unique(classes):
            rows = random.permutation(np.flatnonzero(classes == label))
            test, val = (
                max(round(share * len(rows)), share > 0) for share in (self.test_share, self.val_share)
            )
            rest = len(rows) - test - val
            if (rest if by_class else min(rest // 2, test)) < 2:
                which = f"Class {self._name_of(label)!r}" if by_class else "The data"
                raise DataError(
                    f"{which} has {len(rows)} matrices, too few for both levels and the test. Add some, drop "
                    "the class, or change test_share."
                )
            # The odd matrix goes to each level in turn.
            pieces.append(np.split(rows, np.cumsum([test, val, (rest + 1 - trained % 2) // 2])))
            trained += rest
        names = ("test", "val", "inner", "outer")
        return dict(zip(names, map(np.concatenate, zip(*pieces, strict=True)), strict=True))


def _assemble(
    matrices: np.ndarray, targets: np.ndarray, parts: dict[str, np.ndarray], stage: str
) -> SPDBatch:
    inner, outer = parts["inner"], parts["outer"]
    if stage != "train":
        inner, outer = np.concatenate([inner, outer], -1), parts[stage]
    return SPDBatch(*(torch.from_numpy(x[rows]) for rows in (inner, outer) for x in (matrices, targets)))


class ETH80(_RandomSplits):
    """ETH-80's objects, each the covariance of its 41 views in grey plus `ridge` times the identity.

    Args:
        root: The set's folder or archive, or its parent.
        image_size: The side of a view in pixels. Its square is the side of the matrices.
        ridge: Added to the diagonal. Pixels run from 0 to 1.
        splits: How many random splits to train side by side.
        test_share: The share of each class that only the test sees.
        val_share: The share of each class that only validation sees.
        split_seed: Chooses the splits.
        download: Fetch the set if it is missing.
    """

    def __init__(
        self,
        root: str | Path = "data",
        image_size: int = 10,
        ridge: float = 1e-3,
        splits: int = 10,
        test_share: float = 0.5,
        val_share: float = 0.0,
        split_seed: int = 0,
        download: bool = False,
    ) -> None:
        super().__init__(splits, test_share, val_share, split_seed)
        if not ridge > 0:
            raise ConfigurationError(
                f"ridge is {ridge}. Give a positive number, or the covariances are singular."
            )
        self.root, self.image_size, self.ridge, self.download = root, image_size, ridge, download

    def prepare_data(self) -> None:
        read_eth80(self.root, self.image_size, self.download)

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        views, labels, _ = read_eth80(self.root, self.image_size, self.download)
        pixels = views.reshape(*views.shape[:2], -1).astype(np.float64)
        pixels -= pixels.mean(1, keepdims=True)
        covariances = pixels.swapaxes(1, 2) @ pixels / (pixels.shape[1] - 1)
        return covariances + self.ridge * np.eye(pixels.shape[-1]), labels


class SPDArrays(_RandomSplits):
    """Your own SPD matrices, in any unit, from .npy, .npz or .mat files.

    Args:
        matrices: (n, d, d), MATLAB's (d, d, n) or a cell array.
        targets: A label or number for each matrix. None means that they are in the same file.
        matrices_key: The variable to read, where the file leaves a choice.
        targets_key: The same for the targets.
        regression: The targets are quantities, not classes.
        splits: How many random splits to train side by side.
        test_share: The share of each class that only the test sees.
        val_share: The share of each class that only validation sees.
        split_seed: Chooses the splits.
    """

    def __init__(
        self,
        matrices: str | Path,
        targets: str | Path | None = None,
        matrices_key: str | None = None,
        targets_key: str | None = None,
        regression: bool = False,
        splits: int = 5,
        test_share: float = 0.25,
        val_share: float = 0.0,
        split_seed: int = 0,
    ) -> None:
        super().__init__(splits, test_share, val_share, split_seed)
        self.matrices, self.matrices_key = matrices, matrices_key
        self.targets, self.targets_key, self.regression = targets or matrices, targets_key, regression

    @property
    def classes(self) -> np.ndarray:
        """The labels as they were saved, in the order of their indices."""
        return read_labels(self.targets, self.targets_key).classes

    def _name_of(self, label: int) -> object:
        return self.classes[label].item()

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        matrices = read_spd(self.matrices, self.matrices_key)
        if self.regression:
            key = self.targets_key or ("y" if self.targets == self.matrices else None)
            targets = read_array(self.targets, key).astype(np.float64).squeeze()
        else:
            targets = read_labels(self.targets, self.targets_key, len(matrices)).indices
        if targets.shape != (len(matrices),):
            raise DataError(
                f"The targets in {self.targets} have shape {targets.shape}. Save one number for each of the "
                f"{len(matrices)} matrices."
            )
        if targets.min() == targets.max():
            raise DataError(f"All targets in {self.targets} are the same, so there is nothing to learn.")
        return matrices, targets


class AFEW(FullBatchDataModule):
    """AFEW's 400 × 400 covariances. The levels get different training clips; the test is the published `val`.

    Args:
        root: The set's folder or archive, or its parent.
        share: The share of each class's training clips that each level gets, up to 0.5.
        split_seed: Chooses the clips.
        dtype: Of the matrices, and so of the task.
        download: Fetch the set if it is missing.
    """

    def __init__(
        self,
        root: str | Path = "data",
        share: float = 0.05,
        split_seed: int = 0,
        dtype: Literal["float32", "float64"] = "float32",
        download: bool = False,
    ) -> None:
        super().__init__()
        if not 0 < share <= 0.5:
            raise ConfigurationError(f"share is {share}. Each level can get more than 0 and up to 0.5.")
        self.root, self.share, self.split_seed, self.dtype, self.download = (
            root,
            share,
            split_seed,
            dtype,
            download,
        )

    def prepare_data(self) -> None:
        read_afew(self.root, self.dtype, self.download)

    def batch(self, stage: str) -> SPDBatch:
        if stage == "val":
            raise ConfigurationError("AFEW's published validation part is its test here. Ask for 'test'.")
        matrices, labels, clips, is_val = read_afew(self.root, self.dtype, self.download)
        random = np.random.default_rng(self.split_seed)
        inner: list[int] = []
        outer: list[int] = []
        for label in np.unique(labels[~is_val]):
            own = random.permutation(np.unique(clips[~is_val & (labels == label)]))
            if len(own) < 2:
                raise DataError(f"Class {label} in {self.root} has one training clip. Each level needs one.")
            count = math.ceil(self.share * len(own))
            inner.extend(own[:count])
            outer.extend(own[count : 2 * count])
        chosen = {"inner": np.isin(clips, inner), "outer": np.isin(clips, outer), "test": is_val}
        return _assemble(matrices, labels, {name: np.flatnonzero(x) for name, x in chosen.items()}, stage)
