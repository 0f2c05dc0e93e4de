"""One progress bar for a whole fit, however many epochs it has."""

import math
import sys
import time
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from .result import headline


class StepBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm | None = None
        self._drawn_at = 0.0

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def print(self, *args: Any, sep: str = " ", **kwargs: Any) -> None:
        tqdm.write(sep.join(map(str, args)), **kwargs)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open("fit", trainer.estimated_stepping_batches, "step", done=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._advance(trainer.global_step)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._describe()
        self._close()

    def _begin_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (command := trainer.state.fn) is not None and command != "fit":
            stage = "val" if command == "validate" else command.value
            self._open(command.value, sum(getattr(trainer, f"num_{stage}_batches")), "batch")

    def _count_batch(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None and trainer.state.fn != "fit":
            self._advance(self._bar.n + 1)

    def _end_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._close()

    on_validation_start = on_test_start = on_predict_start = _begin_evaluation
    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _count_batch
    on_validation_end = on_test_end = on_predict_end = _end_evaluation

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._close()

    def _open(self, title: str, total: float, unit: str, done: int = 0) -> None:
        if self._enabled:
            known = int(total) if 0 < total < math.inf else None
            self._bar = tqdm(
                desc=title, total=known, initial=done, unit=unit, smoothing=0, dynamic_ncols=True
            )
            self._drawn_at = time.monotonic()

    def _advance(self, done: int) -> None:
        if self._bar is None:
            return
        self._bar.n = done
        # A log file keeps every drawing, so it gets few.
        if time.monotonic() - self._drawn_at >= (0.2 if sys.stderr.isatty() else 10):
            self._describe()
            self._bar.refresh()
            self._drawn_at = time.monotonic()

    def _describe(self) -> None:
        if self._bar is not None and self.trainer.training:
            metrics = {name: float(value) for name, value in self.trainer.callback_metrics.items()}
            self._bar.set_postfix_str(headline(metrics) or "", refresh=False)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
