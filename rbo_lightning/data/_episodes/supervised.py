"""Plain batches of the training images, for a task that begins with a supervised stage."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problem._batches import map_tensors
from .loaders import TrainingLoader
from .sampler import ClassImages, ExampleSource


class LabelledBatches:
    """Cuts endless shuffled passes over a split into numbered batches. It keeps no random state."""

    def __init__(self, data: ClassImages, source: ExampleSource, seed: int) -> None:
        self._data, self._source, self._stream = data, source, (seed, *b"supervised")
        self.classes = len(data.names) * len(source.poses)  # each pose makes classes of its own

    def draw(self, indices: range, size: int, device: torch.device) -> tuple[Any, Tensor]:
        """The batches' examples, joined and prepared on `device`, and their classes, of shape (batches, size)."""
        drawn, classes, changes = map(np.stack, zip(*(self._draw(x, size) for x in indices), strict=True))
        sent = map_tensors(lambda x: x.to(device), self._source.collate(drawn, (*self._stream, indices[0])))
        examples = self._source.prepare(sent, torch.from_numpy(changes))
        return map_tensors(lambda x: x.flatten(0, 1), examples), torch.from_numpy(classes)

    def _draw(self, index: int, size: int) -> tuple[np.ndarray, ...]:
        source, key = self._source, (*self._stream, *b"batch", index)
        total = source.count * len(source.poses)
        passes, places = np.divmod(np.arange(index * size, (index + 1) * size), total)
        numbers = np.concatenate(
            [_shuffled(total, (*self._stream, n))[places[passes == n]] for n in np.unique(passes).tolist()]
        )
        examples, (pose_of, rows) = source.gather(numbers, key), np.divmod(numbers, source.count)
        classes = np.asarray(self._data.labels)[rows] + pose_of * len(self._data.names)
        return examples, classes, source.augmentation.draw(examples, np.random.default_rng(key))


@lru_cache(maxsize=2)
def _shuffled(count: int, key: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(key).permutation(count)


@dataclass(eq=False, repr=False)
class TwoStageLoader(TrainingLoader):
    """Serves what the task's `Supervised` settings ask for at each step: labelled batches, episodes or both.

    A labelled batch takes the place of each episode, so processes share the work of both stages in the same way.
    Lightning fetches nothing ahead from a loader with a length, so the Trainer's counters say what is due.
    """

    trainer: Any
    labelled: LabelledBatches
    settings: Any

    def __iter__(self) -> Iterator[Any]:
        episodes = super().__iter__()
        for _ in range(len(self)):
            if self.trainer.global_step < self.settings.steps:
                yield self._labelled()
            elif self.settings.mixed_weight:
                yield self._labelled() | {"episodes": next(episodes)}
            else:
                yield next(episodes)

    def _labelled(self) -> dict[str, Any]:
        trainer, own = self.trainer, self.tasks_per_batch
        done = trainer.fit_loop.epoch_loop.batch_progress.total.processed
        first = (done * trainer.world_size + trainer.global_rank) * own
        indices = range(first, first + own)
        examples, classes = self.labelled.draw(indices, self.settings.batch_size, self._device())
        return {"examples": examples, "classes": classes}
