"""Few-shot episodes from a file of features or SPD matrices, whose rows belong to groups."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from .._validation import require_count
from ..errors import CheckpointError, ConfigurationError, DataError
from ._episodes.loaders import EvaluationLoader, Position, TrainingLoader
from ._episodes.sampler import Drawn, Sampler
from ._episodes.shape import PADDING, EpisodeShape, padded
from ._files.images import listing
from ._files.locate import PathLike
from .arrays import Labels, Names, as_list, read_features, read_groups, read_labels, read_spd

__all__ = ["ArrayEpisodes"]

_FORMAT_VERSION = 1


class ArrayEpisodes(LightningDataModule):
    """Serves `Episodes` that each stay within one group, such as a person. Whole groups are held out.

    The groups may all have the same classes. An episode depends on the seed, the split and its index alone.

    Args:
        root: A table or a file of arrays, with a sample, a label and a group in each row.
        groups_key: The variable or column of the groups.
        labels_key: That of the labels. None looks for a usual name, such as y.
        features_key: That of the samples. None looks for a usual name, such as X, or takes a table's other columns.
        labels: The labels, if they are in a file of their own.
        groups: Likewise for the groups.
        ignore_columns: Columns of a table that are no features.
        spd: The samples are SPD matrices. They are checked, and served in float64. Features are float32.
        folds: The number of folds of groups. None trains on all groups, and has no test.
        fold: Of the sorted groups, the test has those whose index is this modulo `folds`.
        val_groups: How many of the other groups are held out for validation.
        ways: Classes in a training episode. None is all of them.
        shots: Support rows of each class in a training episode.
        queries: Query rows of each class in a training episode.
        max_ways: Each training episode draws its ways from `ways` up to this, as far as its group has classes.
        max_shots: Each of its classes draws its shots from `shots` up to this, as far as it has rows. With
            either, every episode has the size of the largest, and the label -1 marks the padding.
        eval_ways: Classes in a validation or test episode. None is `ways`.
        eval_shots: Support rows of each class in a validation or test episode.
        eval_queries: Query rows of each class in a validation or test episode.
        keep_labels: Label a row by its index into `classes`, and not by its class's place in the episode. They
            differ only with fewer ways than classes. None keeps them for `spd`.
        tasks_per_batch: Training episodes in each process's batch.
        eval_tasks_per_batch: Validation or test episodes in each process's batch.
        episodes_per_epoch: Over all processes, rounded up to whole steps.
        val_episodes: The number of validation episodes, if there are `val_groups`.
        test_episodes: The number of test episodes.
        seed: Decides the episodes.

    Example:
        >>> rows = torch.arange(60)
        >>> torch.save({"X": torch.randn(60, 4), "y": rows % 2, "subject": rows // 20}, "trials.pt")
        >>> data = rbo.data.ArrayEpisodes("trials.pt", groups_key="subject")
        >>> next(iter(data.train_dataloader())).support.shape  # tasks, ways * shots, features
        torch.Size([8, 4, 4])
    """

    def __init__(
        self,
        root: PathLike | None = None,
        *,
        groups_key: str | None = None,
        labels_key: str | None = None,
        features_key: Names | None = None,
        labels: PathLike | None = None,
        groups: PathLike | None = None,
        ignore_columns: Names = (),
        spd: bool = False,
        folds: int | None = 3,
        fold: int = 0,
        val_groups: int = 0,
        ways: int | None = None,
        shots: int = 2,
        queries: int = 3,
        max_ways: int | None = None,
        max_shots: int | None = None,
        eval_ways: int | None = None,
        eval_shots: int = 2,
        eval_queries: int = 8,
        keep_labels: bool | None = None,
        tasks_per_batch: int = 8,
        eval_tasks_per_batch: int = 20,
        episodes_per_epoch: int = 400,
        val_episodes: int = 100,
        test_episodes: int = 400,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if root is None or (groups is None and groups_key is None):
            raise ConfigurationError(
                "Give the file of your samples, and say where their groups are: --data.root FILE "
                "--data.groups_key KEY."
            )
        require_count(self, 2, folds=folds, ways=ways, eval_ways=eval_ways)
        require_count(self, 1, shots=shots, queries=queries, eval_shots=eval_shots, eval_queries=eval_queries)
        if max_ways is not None and ways is None:
            raise ConfigurationError(
                "max_ways is set, but ways is None, which means all classes. Set the fewest ways."
            )
        require_count(self, ways or 2, max_ways=max_ways)
        require_count(self, shots, max_shots=max_shots)
        require_count(self, 1, tasks_per_batch=tasks_per_batch, eval_tasks_per_batch=eval_tasks_per_batch)
        require_count(self, 1, episodes_per_epoch=episodes_per_epoch)
        require_count(self, 0, val_episodes=val_episodes, test_episodes=test_episodes)
        require_count(self, 0, fold=fold, val_groups=val_groups, seed=seed)
        if fold >= (folds or 1):
            raise ConfigurationError(f"fold is {fold} and folds {folds}. Count the folds from 0.")
        self.root, self.labels, self.groups = root, labels or root, groups or root
        self.features_key, self.labels_key, self.groups_key = features_key, labels_key, groups_key
        self.ignore_columns, self.spd, self.seed = ignore_columns, spd, seed
        self.folds, self.fold, self.val_groups = folds, fold, val_groups
        self.keep_labels = spd if keep_labels is None else keep_labels
        # Zero ways stand for all classes, which are not known yet.
        self._train_shape = EpisodeShape(ways or 0, shots, queries, max_ways=max_ways, max_shots=max_shots)
        self._eval_shape = EpisodeShape(eval_ways or ways or 0, eval_shots, eval_queries)
        self._counts = {"train": episodes_per_epoch, "val": val_episodes, "test": test_episodes}
        self._tasks_per_batch, self._eval_tasks_per_batch = tasks_per_batch, eval_tasks_per_batch
        self._position = Position()
        # Lightning warns about a loop without data.
        if val_groups and val_episodes:
            self.val_dataloader = partial(self._evaluation_loader, "val")  # type: ignore[method-assign]
        if folds and test_episodes:
            self.test_dataloader = partial(self._evaluation_loader, "test")  # type: ignore[method-assign]

    @property
    def classes(self) -> np.ndarray:
        """The labels as they were saved, in the order of their indices."""
        return self._rows[1].classes

    def members(self, split: str) -> dict[object, np.ndarray]:
        """The rows of each group of "train", "val" or "test", by the group's name."""
        indices, names = self._rows[2]
        numbers = np.arange(len(names))
        test = numbers[self.fold :: self.folds] if self.folds else numbers[:0]
        rest = np.setdiff1d(numbers, test)
        if len(rest) <= self.val_groups or len(names) < (self.folds or 1):
            raise DataError(
                f"{self.groups} has {len(names)} groups, too few for {self.folds} folds and {self.val_groups} "
                "groups to validate on. Lower folds or val_groups."
            )
        val = rest[np.linspace(0, len(rest), self.val_groups, endpoint=False).astype(int)]
        chosen = {"train": np.setdiff1d(rest, val), "val": val, "test": test}[split]
        return {names[number].item(): np.flatnonzero(indices == number) for number in chosen}

    def setup(self, stage: str | None = None) -> None:
        self._position.rewind(stage, self.trainer)

    def train_dataloader(self) -> TrainingLoader:
        sampler, count = _RowSampler(self, "train"), self._counts["train"]
        return TrainingLoader(sampler, count, self._tasks_per_batch, 0, self.trainer, self._position)

    def predict_dataloader(self) -> Any:
        return self._evaluation_loader("test")

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": _FORMAT_VERSION, "episodes": self._position.finished(self.trainer)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["format_version"] > _FORMAT_VERSION:
            raise CheckpointError("The checkpoint comes from a newer rbo-lightning. Upgrade to read it.")
        self._position.resume(state_dict)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, Labels, Labels]:
        group_column = self.groups_key if self.groups == self.root else None
        ignored = as_list(self.ignore_columns) + as_list(group_column)
        columns: dict[str, Any] = {"labels_key": self.labels_key, "ignore_columns": ignored}
        labels = read_labels(self.labels, self.labels_key)
        if self.spd:
            samples = read_spd(self.root, self.features_key, **columns)
        else:
            samples = read_features(self.root, self.features_key, len(labels.indices), **columns)
            samples = samples.astype(np.float32)
        if len(labels.indices) != len(samples) or len(labels.classes) < 2:
            raise DataError(
                f"{self.labels} has {len(labels.indices)} labels of {len(labels.classes)} classes for "
                f"{len(samples)} samples. Save one label for each, with at least two classes."
            )
        return samples, labels, read_groups(self.groups, self.groups_key, len(samples))

    def _evaluation_loader(self, split: str) -> Any:
        if not (self._counts[split] and self.members(split)):
            raise ConfigurationError(f"There are no {split} episodes. Set folds and test_episodes.")
        sampler, count = _RowSampler(self, split), self._counts[split]
        return EvaluationLoader(sampler, count, self._eval_tasks_per_batch, 0, self.trainer)


class _RowSampler(Sampler):
    """Each episode stays within one group of the split, and the groups take turns."""

    def __init__(self, data: ArrayEpisodes, split: str) -> None:
        self._samples, (self._labels, classes), _ = data._rows
        shape = data._train_shape if split == "train" else data._eval_shape
        shape, self._keep_labels = replace(shape, ways=shape.ways or len(classes)), data.keep_labels
        self._count, self._stream = shape.shots + shape.queries, (data.seed, *split.encode())
        pools = {name: self._classes_of(rows) for name, rows in data.members(split).items()}
        self._pools = [pool for pool in pools.values() if len(pool) >= shape.ways]
        if short := [str(name) for name, pool in pools.items() if len(pool) < shape.ways]:
            prefix = "" if split == "train" else "eval_"
            fault = (
                f"These {split} groups do not have {shape.ways} classes of {self._count} rows, as an episode "
                f"needs: {listing(short)}. To use them, lower {prefix}ways, {prefix}shots or {prefix}queries."
            )
            if not self._pools:
                raise DataError(fault)
            warnings.warn(f"{fault} They are left out.", stacklevel=1)
        largest_class = max(len(x) for pool in self._pools for x in pool)
        self._shape = shape.fitted(max(map(len, self._pools)), largest_class)

    def _classes_of(self, rows: np.ndarray) -> list[np.ndarray]:
        classes = (rows[self._labels[rows] == label] for label in np.unique(self._labels[rows]))
        return [members for members in classes if len(members) >= self._count]

    def draw(self, indices: Sequence[int]) -> Drawn:
        rows, labels = map(np.stack, zip(*map(self._draw, indices), strict=True))
        if self._keep_labels:
            labels = np.where(labels == PADDING, PADDING, self._labels[rows])
        samples = torch.from_numpy(self._samples[rows])
        return Drawn(samples, torch.from_numpy(labels), self._shape.support_size)

    def _draw(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        random = np.random.default_rng((*self._stream, index))
        pool = self._pools[index % len(self._pools)]
        labels, classes, picks = self._shape.draw(random, np.array(list(map(len, pool))), in_order=True)
        rows = np.array([pool[x][pick] for x, pick in zip(classes, picks, strict=True)])
        return padded(rows, labels), labels
