"""Which process gets which episodes, when, and on which device.

These are not DataLoaders, so Lightning leaves their sharding alone.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor
from torch.utils.data import DataLoader

from ...errors import ConfigurationError
from ...problem._batches import map_tensors
from .sampler import Drawn, Episodes, Sampler

# The workers that wait for a loader's next pass, by process. Kept here, they are neither pickled nor used by a fork.
_WAITING: dict[int, "WeakKeyDictionary[_Loader, DataLoader]"] = defaultdict(WeakKeyDictionary)


def stop_workers(trainer: Trainer | None) -> None:
    waiting = _WAITING[os.getpid()]
    for loader in [x for x in waiting if x.trainer is trainer]:
        del waiting[loader]


@dataclass
class Position:
    """How many training episodes all processes together have been handed."""

    episodes: int = 0
    last_step: int = 0

    def rewind(self, stage: str | None, trainer: Trainer | None) -> None:
        """A new fit starts at the first episode. A checkpoint, if there is one, is loaded afterwards."""
        if stage == "fit" and trainer is not None and trainer.global_step == 0:
            self.episodes = 0

    def resume(self, state: dict[str, Any]) -> None:
        self.episodes, self.last_step = state["episodes"], 0

    def finished(self, trainer: Trainer | None) -> int:
        """Without those of a step that is still under way."""
        if trainer is None:
            return self.episodes
        batches: Any = trainer.fit_loop.epoch_loop.batch_progress.current
        return self.episodes - (self.last_step if batches.ready > batches.processed else 0)


@dataclass
class _Work:
    """What a worker does with some indices, and with whether to finish their batch."""

    sampler: Sampler

    def __getitem__(self, request: tuple[range, bool]) -> Any:
        indices, finish = request
        return self.sampler[indices] if finish else self.sampler.draw(indices)


@dataclass(eq=False, repr=False)
class _Loader:
    episodes: Sampler
    count: int
    tasks_per_batch: int
    workers: int
    trainer: Trainer | None

    def _rank_and_size(self) -> tuple[int, int]:
        if self.trainer is not None:
            return self.trainer.global_rank, self.trainer.world_size
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return torch.distributed.get_rank(), torch.distributed.get_world_size()
        return 0, 1

    def __len__(self) -> int:
        return math.ceil(self.count / (self.tasks_per_batch * self._rank_and_size()[1]))

    def _device(self) -> torch.device:
        """The task's, unless it lacks operations of the augmentation or a hook expects the batch on the host."""
        task = getattr(self.trainer, "lightning_module", None)
        owners = task, getattr(self.trainer, "datamodule", None)
        hooks = "on_before_batch_transfer", "transfer_batch_to_device"
        if (
            task is None
            or task.device.type in ("mps", "xla")
            or any(is_overridden(x, y) for x in hooks for y in owners)
        ):
            return torch.device("cpu")
        return task.device

    def _load(self, batches: Sequence[range], workers_may_finish: bool) -> Iterator[Episodes]:
        device = self._device()
        pin = device.type == "cuda"

        def send(tensor: Tensor) -> Tensor:
            return (tensor.pin_memory() if pin and tensor.is_cpu else tensor).to(device, non_blocking=pin)

        def sent(drawn: Any) -> Any:
            if not isinstance(drawn, Drawn):
                return map_tensors(send, drawn)
            # Lightning moves the labels, after the task has checked them without a wait for the device.
            return map_tensors(send, drawn._replace(labels=None))._replace(labels=drawn.labels)  # type: ignore[arg-type]

        if self.workers and workers_may_finish and device.type == "cpu":
            return self._from_workers(batches, True, pin)
        drawn = self._from_workers(batches, False, pin) if self.workers else map(self.episodes.draw, batches)
        return (self.episodes.finish(x if device.type == "cpu" else sent(x)) for x in drawn)

    def _from_workers(self, batches: Sequence[range], finish: bool, pin: bool) -> Iterator[Any]:
        waiting = _WAITING[os.getpid()]
        workers: Any = waiting.pop(self, None)  # a second pass at the same time starts its own
        if workers is None:
            workers = DataLoader(
                _Work(self.episodes),  # type: ignore[arg-type]
                None,
                sampler=[],
                num_workers=self.workers,
                collate_fn=_unchanged,
                pin_memory=pin,
                generator=torch.Generator(),  # or it advances the global one
                persistent_workers=True,
            )
        workers.sampler[:] = [(indices, finish) for indices in batches]
        with suppress(GeneratorExit):  # a pass that is cut short keeps its workers too
            yield from workers
        waiting[self] = workers


def _unchanged(batch: Any) -> Any:
    return batch


@dataclass(eq=False, repr=False)
class TrainingLoader(_Loader):
    """Each pass goes on along one endless sequence of episodes."""

    position: Position

    def __iter__(self) -> Iterator[Episodes]:
        rank, size = self._rank_and_size()
        stride = self.tasks_per_batch * size
        first = self.position.episodes + rank * self.tasks_per_batch
        starts = range(first, first + len(self) * stride, stride)
        batches = [range(start, start + self.tasks_per_batch) for start in starts]
        for batch in self._load(batches, workers_may_finish=True):
            self.position.episodes += stride
            self.position.last_step = stride
            yield batch

    def state_dict(self) -> dict[str, int]:
        return {"episodes": self.position.finished(self.trainer)}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.position.resume(state)


class EvaluationLoader(_Loader):
    """Every episode once. Processes take equally many batches, so none waits for another in vain."""

    def __len__(self) -> int:
        size = self._rank_and_size()[1]
        if self.count < size:
            raise ConfigurationError(
                f"{self.count} episodes cannot be shared by {size} processes. "
                "Raise val_episodes or test_episodes."
            )
        return min(super().__len__(), self.count // size)

    def __iter__(self) -> Iterator[Episodes]:
        rank, size = self._rank_and_size()
        own, steps = range(rank, self.count, size), len(self)
        batches = [own[len(own) * i // steps : len(own) * (i + 1) // steps] for i in range(steps)]
        # There is no augmentation, and a tensor would lose its identities on the way from a worker.
        return self._load(batches, workers_may_finish=False)
