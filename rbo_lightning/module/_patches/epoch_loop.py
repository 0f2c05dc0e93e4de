"""Lightning's epoch loop, made to resume exactly where a checkpoint was written.

Lightning's own saves no random state, begins a plain DataLoader afresh, and guesses from its counters how far
the epoch had come. This one records its position and goes on from there.
"""

import warnings
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from lightning.pytorch import loops
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader

from ..._engine.prepare import trainable
from ...errors import CheckpointError
from ...optim._groups import count_steps_in_integers
from ...problem._ranks import Ranks
from . import random_state
from .loaders import generators_of, is_replayable, keeps_position

Position = dict[str, Any]
LightningEpochLoop: Any = getattr(loops, "_TrainingEpochLoop", object)


class EpochLoop(LightningEpochLoop):
    """A Trainer's loop takes on this class after it is made, so the defaults are class attributes."""

    RELIES_ON = (
        "_should_accumulate",
        "_skip_next_val",
        "trainer.fit_loop._restarting",
        "trainer.fit_loop._combined_loader",
    )
    resume_from: Position | None = None
    between_steps: Callable[[], None] | None = None
    _epoch: int | None = None
    _stage = "between"
    _trainable_at_start: frozenset[str] = frozenset()
    _random_at_epoch_start: random_state.RandomState | None = None
    _random_before_validation: random_state.RandomState | None = None

    def position(self, ranks: Ranks) -> Position | None:
        """Where training stands. All processes must ask together."""
        if self.resume_from is not None or self._epoch is None:
            return self.resume_from
        trainer, batches = self.trainer, self.batch_progress.current
        epochs: Any = trainer.fit_loop.epoch_progress.current
        interrupted = batches.ready > batches.processed
        stage = "between" if interrupted else self._stage
        if epochs.processed > self._epoch:
            stage = "closed" if epochs.completed > self._epoch else "closing"
        gradients = {}
        if not interrupted and self._should_accumulate():
            parameters = trainable(trainer.lightning_module)  # type: ignore[arg-type]
            own = [torch.zeros_like(x) if x.grad is None else x.grad.to_dense() for x in parameters.values()]
            # After fit the module is back on the CPU, where NCCL cannot reach it.
            means = ranks.mean_each([x.to(trainer.strategy.root_device) for x in own])
            gradients = dict(zip(parameters, means, strict=True))
        now = self._random_before_validation or self._capture()
        return {
            "epoch": self._epoch,
            "batches": batches.processed,
            "last_batch": self.batch_progress.is_last_batch and not interrupted,
            "stage": stage,
            "random": ranks.gather({"epoch_start": self._random_at_epoch_start, "now": now}),
            "gradients": gradients,
            "requires_grad": {
                name: x.requires_grad
                for name, x in trainer.lightning_module.named_parameters()
                if x.requires_grad != (name in self._trainable_at_start)
            },
            "metrics": {name: x.detach() for name, x in trainer.callback_metrics.items()},
            "optimizers": self._optimizer_names(),
            "total_batch": self._total_batch(),
        }

    def on_load_checkpoint(self, state_dict: dict) -> None:
        """Set Lightning's counters to the middle of an epoch, or to a clean start of the next."""
        super().on_load_checkpoint(state_dict)
        if (position := self.resume_from) is None:
            return
        if position["optimizers"] != self._optimizer_names():
            raise CheckpointError(
                f"The checkpoint was trained with {', '.join(position['optimizers'])}, and cannot resume with "
                f"{', '.join(self._optimizer_names())}. Keep the method, or start a new run from "
                "load_from_checkpoint(path, method=...)."
            )
        over = _epoch_is_over(position)
        epochs, batches = self.trainer.fit_loop.epoch_progress, self.batch_progress
        tracker: Any
        for tracker in (epochs.total, epochs.current):
            tracker.ready = tracker.started = position["epoch"] + 1
            tracker.processed = tracker.completed = position["epoch"] + over
        counts = (batches.total.processed, 0 if over else position["batches"])
        for tracker, count in zip((batches.total, batches.current), counts, strict=True):
            tracker.ready = tracker.started = tracker.processed = tracker.completed = count
        batches.is_last_batch = position["last_batch"] and not over

    def begin_training(self) -> None:
        """Put back what the first epoch's hooks and steps expect to find."""
        trainer = self.trainer
        self._trainable_at_start = frozenset(trainable(trainer.lightning_module))  # type: ignore[arg-type]
        if (position := self.resume_from) is None:
            return
        # The hooks that froze or unfroze these have had their turn.
        for name, parameter in trainer.lightning_module.named_parameters():
            parameter.requires_grad_(position.get("requires_grad", {}).get(name, parameter.requires_grad))
        trainer.callback_metrics.update(position["metrics"])
        for optimizer in trainer.optimizers:
            if isinstance(optimizer, geoopt.optim.RiemannianAdam):
                count_steps_in_integers(optimizer)
        for name, parameter in trainable(trainer.lightning_module).items():  # type: ignore[arg-type]
            if name in position["gradients"]:
                parameter.grad = position["gradients"][name].to(parameter, copy=True)
        if position["stage"] == "closing" and position["last_batch"]:
            # Checkpoints are written just before the schedulers that watch a metric take their step.
            epochs = trainer.fit_loop.epoch_progress.current
            epochs.completed -= 1
            self.update_lr_schedulers("epoch", update_plateau_schedulers=True)
            epochs.completed += 1
        if any(getattr(loader, "persistent_workers", False) for loader in self._loaders()):
            warnings.warn(
                "Persistent workers' random state is not in a checkpoint. If they draw random numbers, the run "
                "will differ from an uninterrupted one; persistent_workers=False avoids that.",
                stacklevel=1,
            )
        self._warn_of_other_batches(position)
        self._restore(self._saved_random(position).get("now"))

    def reset(self) -> None:
        if self.resume_from is not None:
            self.trainer.fit_loop._restarting = self.restarting = False
            self.reset_restart_stage()
            if self.batch_progress.current.ready:
                return
        super().reset()

    def on_run_start(self, data_fetcher: Any) -> None:
        position, self.resume_from = self.resume_from, None
        self._epoch, self._stage = self.trainer.current_epoch, "between"
        self._random_at_epoch_start = self._capture()
        under_way = self.batch_progress.current.ready > 0
        # Lightning makes a run's first iterator before the sampler and the random state are set.
        stale = self._epoch == 0 or self.trainer.fit_loop.is_resuming or self.restarting
        if under_way and position is not None:
            self._catch_up(data_fetcher, position)
        elif stale and not under_way and (position is not None or all(map(is_replayable, self._loaders()))):
            iter(data_fetcher)
        super().on_run_start(data_fetcher)
        if position is not None and position["stage"] in ("stepped", "validating"):
            self._skip_next_val = position["stage"] == "validating"
            self.on_advance_end(data_fetcher)

    def advance(self, data_fetcher: Any) -> None:
        self._stage = "stepped"
        super().advance(data_fetcher)

    def on_advance_end(self, data_fetcher: Any) -> None:
        # Validation leaves the random state as it found it, so a resumed run need not repeat one.
        self._stage = "validating"
        self._random_before_validation = self._capture() if self.trainer.enable_validation else None
        try:
            super().on_advance_end(data_fetcher)
        finally:
            self._restore(self._random_before_validation)
            self._stage, self._random_before_validation = "between", None
        if self.between_steps is not None:
            self.between_steps()

    def _catch_up(self, data_fetcher: Any, position: Position) -> None:
        """Bring the data to the batch after the last one that was trained on."""
        loaders, now = self._loaders(), self._capture()
        self._random_at_epoch_start = self._saved_random(position).get("epoch_start", now)
        if position["last_batch"] or all(map(keeps_position, loaders)):
            return
        if all(map(is_replayable, loaders)):
            self._restore(self._random_at_epoch_start)
            iter(data_fetcher)
            for _ in range(position["batches"]):
                next(data_fetcher, None)
            data_fetcher.fetched = 0
            self._restore(now)
        elif not is_overridden("state_dict", getattr(self.trainer, "datamodule", None)):
            warnings.warn(
                "The checkpoint was written within an epoch, and the training loader cannot be brought back to "
                "that point, so it starts again and the run will differ from an uninterrupted one. Give the "
                "loader state_dict and load_state_dict, or save at the ends of epochs.",
                stacklevel=1,
            )

    def _warn_of_other_batches(self, position: Position) -> None:
        ranks, total = len(position["random"]), self._total_batch()
        before, changes = position.get("total_batch"), []
        if ranks != self.trainer.world_size and any(isinstance(x, DataLoader) for x in self._loaders()):
            changes.append(
                f"the number of processes is {self.trainer.world_size} (was {ranks}), between which a DataLoader "
                "divides its samples in another way"
            )
        if before and total and before != total:
            changes.append(f"the total batch of a step is {total} (was {before})")
        if changes:
            warnings.warn(
                f"The resumed run will differ from an uninterrupted one: {', and '.join(changes)}. To repeat "
                "that one, resume with the checkpoint's devices and batch size.",
                stacklevel=1,
            )

    def _total_batch(self) -> int:
        """The samples or tasks in a step, over all processes. Zero if the loaders do not tell."""
        sizes = [getattr(x, "batch_size", None) or getattr(x, "tasks_per_batch", 0) for x in self._loaders()]
        size = sum(x for x in sizes if isinstance(x, int))
        return size * self.trainer.world_size * self.trainer.accumulate_grad_batches

    def _saved_random(self, position: Position) -> dict[str, random_state.RandomState]:
        """Empty in a process that the earlier run did not have."""
        rank = self.trainer.global_rank
        return position["random"][rank] if rank < len(position["random"]) else {}

    def _loaders(self) -> list[Any]:
        combined = self.trainer.fit_loop._combined_loader
        return [] if combined is None else combined.flattened

    def _capture(self) -> random_state.RandomState:
        return random_state.capture(self.trainer.strategy.root_device, generators_of(self._loaders()))

    def _restore(self, state: random_state.RandomState | None) -> None:
        if state is not None:
            random_state.restore(state, self.trainer.strategy.root_device, generators_of(self._loaders()))

    def _optimizer_names(self) -> list[str]:
        return [getattr(x, "stored_name", type(x).__name__.lstrip("_")) for x in self.trainer.optimizers]


def _epoch_is_over(position: Position) -> bool:
    """A run that max_steps stops closes its epoch early, and a longer one goes on within it."""
    return position["last_batch"] and position["stage"] in ("closing", "closed")
