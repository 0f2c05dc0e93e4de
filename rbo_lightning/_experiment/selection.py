"""The checkpoints that a run keeps beside the last one: the best by validation, and the end of a first stage."""

import warnings
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint

from .._storage.atomic import write_atomically
from ..module._checkpoint_io import read
from .logger import RunLog
from .saved_run import scores_alike

Criterion = Literal["accuracy", "loss"]
_MONITORED = {"accuracy": ("val/accuracy", "max"), "loss": ("val/outer_loss", "min")}


class BestCheckpoint(ModelCheckpoint):
    """Keeps checkpoints/best.ckpt, also in the new folder of a resumed run with the same model and data."""

    def __init__(self, criterion: Criterion, settings: dict[str, Any]) -> None:
        monitor, mode = _MONITORED[criterion]
        super().__init__(
            filename="best",
            monitor=monitor,
            mode=mode,
            save_on_train_epoch_end=False,
            enable_version_counter=False,
        )
        self._settings = settings

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        if not trainer.enable_validation:
            warnings.warn(
                "Without validation select_by has no effect, and the last weights count.", stacklevel=1
            )
        earlier, own = self.best_model_path, self.format_checkpoint_name({})
        if earlier in ("", own):
            return
        # The earlier run may have replaced the file after it wrote the checkpoint that this one resumes from.
        counts = False
        if trainer.is_global_zero:
            stored = read(earlier)
            counts = stored["global_step"] <= trainer.global_step and scores_alike(self._settings, stored)
        if counts:
            write_atomically(Path(own), Path(earlier).read_bytes())
        if trainer.strategy.broadcast(counts):
            self.best_k_models = {own: self.best_k_models[earlier]}
            self.best_model_path = self.kth_best_model_path = own
        else:
            self.best_k_models, self.best_model_path, self.kth_best_model_path = {}, "", ""

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        # Lightning validates a run that is told to stop, but not one that reaches max_steps within an epoch.
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True


class StageCheckpoint(Checkpoint):
    """Writes checkpoints/supervised.ckpt after the last step of the supervised stage."""

    def __init__(self, log: RunLog, steps: int) -> None:
        self._log, self._steps = log, steps
        self._due = False

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._due = trainer.global_step < self._steps

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._due and trainer.global_step == self._steps:
            trainer.save_checkpoint(self._log.folder / "checkpoints" / "supervised.ckpt", weights_only=False)
