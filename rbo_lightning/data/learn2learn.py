"""learn2learn's task sets and meta-data sets as a datamodule. learn2learn itself is never imported."""

import random
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigurationError, DataError
from ._episodes.examples import seeded
from ._episodes.loaders import EvaluationLoader
from ._episodes.sampler import Drawn, Sampler, listing
from ._episodes.shape import EpisodeShape
from .episodes import EpisodicDataModule, Split

__all__ = ["Learn2Learn"]


class Learn2Learn(EpisodicDataModule):
    """Serves learn2learn's data as batches of `Episodes`, with the inputs as its transforms leave them.

    Each source is a `Taskset` or a `MetaDataset`. A task set decides the ways itself: of each class in a
    task, `shots` examples are the support and all others are queries. With `max_ways` or `max_shots`, the source
    gives episodes of the largest size, whose surplus becomes padding. The other arguments are those of
    `EpisodicDataModule`.

    Args:
        train: The source of the training tasks.
        val: That of the validation tasks, if any.
        test: That of the test tasks, if any.

    References:
        Arnold, Mahajan, Datta, Bunner and Zarkias, *learn2learn: A Library for Meta-Learning Research*,
        <https://arxiv.org/abs/2008.12284>.
    """

    def __init__(self, train: Any, val: Any = None, test: Any = None, **kwargs: Any) -> None:
        if unusable := [name for name in kwargs if re.search("augment|rotations|mirrors|group|shrink", name)]:
            raise ConfigurationError(
                f"Learn2Learn does not take {unusable[0]}. Use learn2learn's transforms."
            )
        super().__init__(**kwargs)
        sources: dict[Split, Any] = {"train": train, "val": val, "test": test}
        self._tasks = {
            split: _Tasks(source, split, self._episode_shape(split), self.seed)
            for split, source in sources.items()
            if split == "train" or (source is not None and self._counts[split])
        }
        classes = {split: tasks.classes_seen() for split, tasks in self._tasks.items()}
        for first, second in combinations(classes, 2):
            if shared := classes[first] & classes[second]:
                warnings.warn(
                    f"The {first} and {second} tasks share classes, such as {min(str(c) for _, c in shared)}, which "
                    "flatters the accuracy. Build each split's task transforms on its own FilteredMetaDataset.",
                    stacklevel=2,
                )

    def setup(self, stage: str | None = None) -> None:
        self._position.rewind(stage, self.trainer)

    def _sampler(self, split: Split) -> Sampler:
        return self._tasks[split]

    def _evaluation_loader(self, split: Split) -> Any:
        if split not in self._tasks:
            return []
        tasks = self._tasks[split]
        # Repeated tasks would make the confidence interval too narrow.
        count = min(self._counts[split], tasks.distinct or self._counts[split])
        return EvaluationLoader(tasks, count, self._eval_tasks_per_batch, self._workers, self.trainer)


class _Tasks(Sampler):
    def __init__(self, source: Any, split: Split, shape: EpisodeShape, seed: int) -> None:
        self.source, self.split, self.shape = source, split, shape
        self._stream = (seed, *split.encode())
        self._is_task_set = hasattr(source, "sample_task_description")
        self.distinct = max(source.num_tasks, 0) if self._is_task_set else 0
        if self._is_task_set:
            return
        if not hasattr(source, "labels_to_indices"):
            raise ConfigurationError(
                f"{split} is a {type(source).__name__}. Give a learn2learn Taskset, or wrap a data set in "
                "learn2learn.data.MetaDataset."
            )
        self._members = [source.labels_to_indices[label] for label in source.labels]
        needed = shape.largest[1] + shape.queries
        small = [str(label) for label in source.labels if len(source.labels_to_indices[label]) < needed]
        if (count := len(self._members)) < shape.largest[0] or small:
            fault = f"too few examples of the classes {listing(small)}" if small else f"{count} classes"
            raise DataError(
                f"The {split} data has {fault}, for episodes of {shape}. "
                f"Lower {self._option('ways')}, {self._option('shots')} or {self._option('queries')}."
            )

    def classes_seen(self) -> set[tuple[int, Any]]:
        """Labels, each with the identity of its data set, since separate sets may both count from 0."""
        data, labels = self.source, getattr(self.source, "labels", [])
        if self._is_task_set:
            # Tasks come from the data set of the transforms, which need not be the task set's own.
            transforms = self.source.task_transforms
            first = transforms if callable(transforms) else next(iter(transforms), None)
            data = getattr(first, "dataset", None)
            if data is None or not hasattr(data, "indices_to_labels"):
                return set()
            rows = [entry.index for index in range(30) for entry in self._description(index)]
            labels = [data.indices_to_labels[row] for row in rows]
        while hasattr(data, "labels_to_indices") and hasattr(data, "dataset"):
            data = data.dataset
        return {(id(data), label) for label in labels}

    def draw(self, indices: Sequence[int]) -> Drawn:
        tasks = [self._draw(index) for index in indices]
        if len(shapes := {tuple(task.shape) for task in tasks}) > 1:
            raise DataError(f"The {self.split} tasks differ in shape: {shapes}. Fix their ways and shots.")
        count, offered = tasks[0].shape[:2]
        shape = replace(self.shape, queries=count - self.shape.largest[1]).fitted(offered, count)
        if shape.max_ways is None:
            shape = replace(shape, ways=offered)
        sizes = np.full(shape.largest[0], count)
        labels = [shape.draw(np.random.default_rng((*self._stream, index)), sizes)[0] for index in indices]
        inputs = torch.stack(tasks)[:, :, : len(sizes)].flatten(1, 2)
        return Drawn(inputs, torch.as_tensor(np.stack(labels), device=inputs.device), shape.support_size)

    def _option(self, name: str) -> str:
        """The argument that decides the most ways, shots or queries."""
        if self.split != "train":
            return f"eval_{name}"
        return f"max_{name}" if getattr(self.shape, f"max_{name}", None) else name

    def _description(self, index: int) -> Any:
        with seeded(*self._stream, index % self.distinct if self.distinct else index, 1):
            description = self.source.sample_task_description()
        if description is None:
            raise ConfigurationError(
                f"The {self.split} task set has no transforms. Add NWays, KShots and LoadData."
            )
        return description

    def _draw(self, index: int) -> Tensor:
        """One task's inputs, of shape (examples, ways, ...)."""
        with seeded(*self._stream, index, 2):
            if self._is_task_set:
                return self._by_class(self.source.get_task(self._description(index)))
            ways, shots = self.shape.largest
            classes = random.sample(self._members, ways)
            rows = [random.sample(members, shots + self.shape.queries) for members in classes]
            return torch.stack([torch.stack([self._example(row) for row in each]) for each in rows], 1)

    def _example(self, row: int) -> Tensor:
        example = self.source[row][0]
        if not isinstance(example, Tensor | np.ndarray):
            raise DataError(
                f"The {self.split} data gives a {type(example).__name__}. Add a ToTensor transform."
            )
        return torch.as_tensor(example)

    def _by_class(self, task: Any) -> Tensor:
        if isinstance(task, Tensor) or len(task) != 2:
            raise DataError(
                f"The {self.split} tasks are not (inputs, labels). Add LoadData to the transforms."
            )
        inputs, labels = task[0], torch.as_tensor(task[1]).flatten()
        classes, counts = labels.unique(return_counts=True)
        if counts.min() != counts.max() or counts.min() <= self.shape.largest[1]:
            raise DataError(
                f"A {self.split} task has {counts.tolist()} examples of its classes. They must be equal and "
                f"exceed {self._option('shots')} = {self.shape.largest[1]}: give KShots the shots plus the queries."
            )
        return torch.stack([inputs[labels == label] for label in classes], 1)
