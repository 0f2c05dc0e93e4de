"""Labelled SPD matrices, divided between the two levels and the test."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._validation import require_count
from ..errors import ConfigurationError, DataError
from ._files.memory import require_memory
from .full_batch import FullBatchDataModule

_COPIES = 12  # of each split's matrices, that a training step keeps
_PARTS = ("test", "val", "inner", "outer")
_Split = dict[str, np.ndarray]  # the rows of each part
_Fold = tuple[np.ndarray, np.ndarray]  # the rows that fit a head, and those that judge it


class SPDBatch(NamedTuple):
    """The head is fitted to the inner matrices and judged on the outer ones. The axis of splits is optional.

    Attributes:
        inner: Matrices, of shape (splits, n, d, d).
        inner_targets: Of shape (splits, n).
        outer: Matrices, of shape (splits, m, d, d).
        outer_targets: Of shape (splits, m).
    """

    inner: Tensor
    inner_targets: Tensor
    outer: Tensor
    outer_targets: Tensor


class SPDFolds(NamedTuple):
    """Each fold's head is fitted to some of the matrices and judged on others. The axis of splits is optional.

    A matrix that neither fits nor judges is ignored, so splits of unequal sizes can be padded.
    A datamodule keeps a split's matrices in the file's order. A task's predictions have an axis of folds.

    Attributes:
        matrices: Of shape (splits, n, d, d).
        targets: Their classes as int64, or their quantities, (splits, n).
        fits: Which matrices each fold's head is fitted to, as booleans of shape (splits, folds, n).
        judges: Which ones it is judged on, likewise.
    """

    matrices: Tensor
    targets: Tensor
    fits: Tensor
    judges: Tensor


class RandomSplits(FullBatchDataModule):
    """Holds out shares of each class, or of the groups, at random, `splits` times.

    The rest is halved between the levels, or cross-validated in `folds`. For validation and the test, the head
    is fitted to all of it.
    """

    def __init__(
        self, splits: int, test_share: float, val_share: float, split_seed: int, *, folds: int | None = None
    ) -> None:
        super().__init__()
        require_count(self, 2, folds=folds)
        self.folds = folds
        if splits < 1 or not (test_share > 0 and val_share >= 0 and test_share + val_share < 1):
            raise ConfigurationError(
                f"splits is {splits}, test_share {test_share} and val_share {val_share}. Give at least one "
                "split, a positive test_share, and shares that leave something to train on."
            )
        self.splits, self.split_seed = splits, split_seed
        self.test_share, self.val_share = test_share, val_share
        if val_share:  # Lightning warns about a validation loop without data
            self.val_dataloader = partial(self.loader, "val")  # type: ignore[method-assign]

    @abstractmethod
    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrices, and their class indices or real targets."""

    def _name_of(self, label: int) -> object:
        return label

    def _read_groups(self, count: int) -> np.ndarray | None:
        """The index of each matrix's group, if there are groups."""
        return None

    def batch(self, stage: str) -> SPDBatch | SPDFolds:
        if stage == "val" and not self.val_share:
            raise ConfigurationError("There is no validation data. Set val_share.")
        matrices, targets = self._read()
        what = f"Training {self.splits} splits of {len(matrices):,} matrices of side {matrices.shape[-1]}"
        size = _COPIES * self.splits * (1 - self.test_share) * matrices.nbytes
        require_memory(size, what, "Lower splits, or use fewer or smaller matrices")
        groups = self._read_groups(len(targets))
        drawn = [
            self._draw(targets, number) if groups is None else self._draw_groups(groups, targets, number)
            for number in range(self.splits)
        ]
        if stage == "train" and self.folds:
            return _gather(matrices, targets, [self._fold(split, targets, groups) for split in drawn])
        if groups is None:
            parts = {name: np.stack([split[name] for split in drawn]) for name in drawn[0]}
            return assemble(matrices, targets, parts, stage)
        if stage == "train":
            return _gather(matrices, targets, [[(split["inner"], split["outer"])] for split in drawn])
        return _gather(matrices, targets, [[(_training_rows(split), split[stage])] for split in drawn])

    def _fold(self, split: _Split, targets: np.ndarray, groups: np.ndarray | None) -> list[_Fold]:
        """Groups, or else the rows in the order of their targets, are dealt to the folds in turn."""
        rows = _training_rows(split)
        if groups is None:
            turns = targets[rows].argsort(kind="stable").argsort()
        else:
            _, first, members = np.unique(groups[rows], return_index=True, return_inverse=True)
            turns = targets[rows][first].argsort(kind="stable").argsort()[members]
        folds = turns % (self.folds or 1)
        return [(rows[folds != fold], rows[folds == fold]) for fold in range(folds.max() + 1)]

    def _held_out(self, count: int) -> list[int]:
        return [max(round(share * count), share > 0) for share in (self.test_share, self.val_share)]

    def _draw_groups(self, groups: np.ndarray, targets: np.ndarray, number: int) -> _Split:
        random, count = np.random.default_rng([self.split_seed, number]), groups.max() + 1
        test, val = self._held_out(count)
        if count - test - val < 2:
            raise DataError(
                f"The data has {count} groups, too few for both levels and the test. Add some, or change "
                "test_share."
            )
        classes = np.zeros(len(targets), int) if targets.dtype.kind == "f" else targets
        # A group goes by its commonest class, and each class's groups are spread evenly along the order.
        order = random.permutation(count)
        kinds = np.array([np.bincount(classes[groups == group]).argmax() for group in order])
        places = np.zeros(count)
        for kind in np.unique(kinds):
            members = kinds == kind
            places[members] = (np.arange(members.sum()) + random.random()) / members.sum()
        pieces = np.split(order[places.argsort()], np.cumsum([test, val, (count - test - val + 1) // 2]))
        split = {name: np.flatnonzero(np.isin(groups, x)) for name, x in zip(_PARTS, pieces, strict=True)}
        if len(lost := np.setdiff1d(classes, classes[_training_rows(split)])):
            raise DataError(
                f"Class {self._name_of(lost[0])!r} is in too few groups: split {number} holds them all out. "
                "Add groups with that class, or drop it."
            )
        return split

    def _draw(self, targets: np.ndarray, number: int) -> _Split:
        random = np.random.default_rng([self.split_seed, number])
        by_class = targets.dtype.kind != "f"
        classes = targets if by_class else np.zeros(len(targets), int)
        pieces, trained = [], 0
        for label in np.unique(classes):
            rows = random.permutation(np.flatnonzero(classes == label))
            test, val = self._held_out(len(rows))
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
        return dict(zip(_PARTS, map(np.concatenate, zip(*pieces, strict=True)), strict=True))


def assemble(matrices: np.ndarray, targets: np.ndarray, parts: dict[str, np.ndarray], stage: str) -> SPDBatch:
    inner, outer = parts["inner"], parts["outer"]
    if stage != "train":
        inner, outer = np.concatenate([inner, outer], -1), parts[stage]
    return SPDBatch(*(torch.from_numpy(x[rows]) for rows in (inner, outer) for x in (matrices, targets)))


def _training_rows(split: _Split) -> np.ndarray:
    return np.concatenate([split["inner"], split["outer"]])


def _gather(matrices: np.ndarray, targets: np.ndarray, splits: list[list[_Fold]]) -> SPDFolds:
    """Each split's rows in the file's order, and then as many unused repeats as make the splits equally long."""
    used = [np.unique(np.concatenate([rows for fold in folds for rows in fold])) for folds in splits]
    padded = np.stack([np.resize(rows, max(map(len, used))) for rows in used])
    masks = np.zeros((2, len(splits), len(splits[0]), padded.shape[1]), bool)
    for number, (rows, folds) in enumerate(zip(used, splits, strict=True)):
        for fold, sides in enumerate(folds):
            masks[:, number, fold, : len(rows)] = [np.isin(rows, side) for side in sides]
    return SPDFolds(*map(torch.from_numpy, (matrices[padded], targets[padded], *masks)))
