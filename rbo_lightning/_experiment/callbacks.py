"""The callbacks that every run has."""

import os
import time
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.utilities.model_helpers import is_overridden

from .._storage.atomic import write_atomically
from ..module._patches.loaders import is_replayable, keeps_position
from .console import lost_peer, quieten, tell
from .logger import RunLog
from .saved_run import store_run
from .workload import send_back

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")
UNSAVED = "rbo/unsaved"
# Resuming within an epoch is inexact if the data keeps no position, but beats losing this much work.
_LONGEST_UNSAVED_SECONDS = 600.0


class Record(Callback):
    """Saves the settings beside the log and inside every checkpoint, and what was read from tables."""

    def __init__(self, name: str, settings: dict[str, Any], log: RunLog) -> None:
        self._name, self._settings, self._log = name, settings, log

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._log.number = trainer.strategy.broadcast(self._log.version)
        if trainer.is_global_zero and not (self._log.folder / "config.yaml").exists():
            settings = yaml.safe_dump(self._settings, sort_keys=False, allow_unicode=True)
            write_atomically(self._log.folder / "config.yaml", f"# {self._name}\n{settings}".encode())

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            with self._log.saving():
                self._log.report_tables()

    on_validation_start = on_test_start = on_predict_start = on_train_start

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        last_step = trainer.global_step + 1 == trainer.max_steps or (last_epoch and trainer.is_last_batch)
        self._log.training = not last_step

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._log.training = False

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        store_run(checkpoint, self._name, self._settings)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict) -> None:
        # A ModelCheckpoint forgets its best score in a new folder, which every resumed run has.
        for callback in trainer.checkpoint_callbacks:
            state = checkpoint.get("callbacks", {}).get(callback.state_key)
            if state and isinstance(callback, ModelCheckpoint):
                if not trainer.strategy.broadcast(os.path.isfile(state["best_model_path"])):
                    state.update(callback.state_dict())
                state["dirpath"] = callback.dirpath


class Processes(Callback):
    """Lets several processes run quietly, and stop for a reason that the user gets to see."""

    def __init__(self) -> None:
        self._spawned = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._spawned = True  # being unpickled is the first that we hear of it
        quieten()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # The parent reports the first process to exit, which should be the one that knows the cause.
        if self._spawned and lost_peer(str(exception)):
            time.sleep(3)


class LastCheckpoint(Checkpoint):
    """Keeps last.ckpt fresh by the clock, so that short epochs cost no more than long ones."""

    def __init__(self, log: RunLog, seconds: float) -> None:
        self._log = log
        self._seconds = seconds
        self._saved_at = 0.0
        self._saved_step: int | None = None

    @property
    def path(self) -> Path:
        return self._log.folder / LAST_CHECKPOINT

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_at = time.monotonic()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Half-accumulated gradients are not in a checkpoint, and an epoch's end is saved below.
        if not trainer.is_last_batch and (batch_idx + 1) % trainer.accumulate_grad_batches == 0:
            self._save_if_due(trainer, exact=_data_keeps_position(trainer))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save_if_due(trainer, exact=True)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._save(trainer):
            send_back(trainer, UNSAVED, 1)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._saved_step is not None and trainer.is_global_zero and not isinstance(exception, Exception):
            tell(f"Stopped. To go on from step {self._saved_step}: rbo run --ckpt_path {self.path}")

    def _save_if_due(self, trainer: Trainer, exact: bool) -> None:
        waited = time.monotonic() - self._saved_at
        if exact:
            due = waited >= self._seconds or self._saved_step is None or trainer.received_sigterm
        else:
            due = waited >= max(self._seconds, _LONGEST_UNSAVED_SECONDS)
        if trainer.strategy.broadcast(due):
            self._save(trainer)
            self._saved_at, self._saved_step = time.monotonic(), trainer.global_step

    def _save(self, trainer: Trainer) -> bool:
        with self._log.saving():
            trainer.save_checkpoint(self.path, weights_only=False)
            return True
        trainer.strategy.barrier()  # the other processes wait at the end of save_checkpoint
        return False


def _data_keeps_position(trainer: Trainer) -> bool:
    datamodule = getattr(trainer, "datamodule", None)
    loader = trainer.train_dataloader
    return keeps_position(loader) or is_replayable(loader) or is_overridden("state_dict", datamodule)
