"""Carrying out a command with a Trainer, and reporting on it."""

import time
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning_utilities import apply_to_collection

from .._storage.atomic import write_atomically
from ..errors import BilevelError, ConfigurationError
from ..module._patches.internals import use_available_backend
from .arguments import Arguments
from .build import Experiment
from .callbacks import LAST_CHECKPOINT, UNSAVED, LastCheckpoint, Processes, Record
from .console import causes
from .logger import RunLog
from .placement import place
from .progress import StepBar
from .result import headline, write_result
from .selection import BestCheckpoint, StageCheckpoint
from .workload import Workload, describe_workload

_LOADERS = {"run": "train", "fit": "train", "validate": "val", "test": "test", "predict": "predict"}


def run(command: str, arguments: Arguments) -> None:
    started = time.monotonic()
    job = _Job(Experiment(arguments, command), command)
    if job.trainer.is_global_zero:
        job.log.claim_folder()
    try:
        job.carry_out()
    except BaseException as error:
        if job.trainer.is_global_zero:
            if any(isinstance(cause, OSError) for cause in causes(error)):  # as when a callback cannot write
                job.print_figures()
            job.log.drop_empty_folder()
        raise
    if job.trainer.is_global_zero:
        job.report(time.monotonic() - started)


class _Job:
    def __init__(self, experiment: Experiment, command: str) -> None:
        self.experiment = experiment
        self.command = command
        self.log = RunLog(experiment.trainer_settings["default_root_dir"], experiment.name)
        self.trainer = _make_trainer(experiment, self.log, _LOADERS[command])
        self.checkpoint: str | None = experiment.config["ckpt_path"]
        self.metrics: dict[str, float] = {}
        if not self._has_loader(_LOADERS[command]):
            raise ConfigurationError(
                f"`rbo {command}` needs a {_LOADERS[command]}_dataloader, and neither the model nor the "
                "data has one. Add a `data:` section, or define that method."
            )
        if command == "predict" and self.trainer.world_size > 1:
            raise ConfigurationError("`rbo predict` runs in one process. Add --trainer.devices 1.")

    def carry_out(self) -> None:
        if _LOADERS[self.command] == "train":
            self._fit_and_test()
            return
        if not self.checkpoint and not self.experiment.config["backbone_weights"]:
            warnings.warn("No --ckpt_path was given, so the model is untrained.", stacklevel=1)
        if self.command == "predict":
            predictions = self._call("predict", self.checkpoint, return_predictions=True)
            plain = apply_to_collection(predictions, torch.Tensor, _plain_tensor)
            write_atomically(self.log.folder / "predictions.pt", partial(torch.save, plain))
        else:
            self._call(self.command, self.checkpoint, verbose=False)

    def _fit_and_test(self) -> None:
        self._call("fit", self.checkpoint)
        best = self._best_checkpoint()
        last = self.log.folder / LAST_CHECKPOINT
        saved = UNSAVED not in self.metrics
        self.checkpoint = best or (str(last) if saved and last.is_file() else None)
        if self.command == "run" and self._has_loader("test"):
            self._call("test", best, verbose=False)

    def _call(self, stage: str, checkpoint: str | None, **options: Any) -> Any:
        model, datamodule = self.experiment.model, self.experiment.datamodule
        outcome = getattr(self.trainer, stage)(
            model, datamodule=datamodule, ckpt_path=checkpoint, weights_only=True, **options
        )
        self.metrics.update(self._latest_metrics())
        return outcome

    def _latest_metrics(self) -> dict[str, float]:
        return {name: float(value) for name, value in self.trainer.callback_metrics.items()}

    def _has_loader(self, stage: str) -> bool:
        sources = (self.experiment.datamodule, self.experiment.model)
        return any(is_overridden(f"{stage}_dataloader", source) for source in sources)

    def _best_checkpoint(self) -> str | None:
        for callback in self.trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.monitor and callback.best_model_path:
                return callback.best_model_path
        return None

    def report(self, seconds: float) -> None:
        unsaved = self.metrics.pop(UNSAVED, None)
        with self.log.saving():
            self._write_results(seconds)
            self.log.report_tables()
        if unsaved or self.log.failures:
            self.print_figures()
            raise BilevelError(f"The run has finished, but not all its files are saved in {self.log.folder}.")
        print(f"{headline(self.metrics) or 'Done'}; results in {self.log.folder}")

    def print_figures(self) -> None:
        """In place of result.json."""
        metrics = self.metrics | self._latest_metrics()
        for name in sorted(name for name in metrics if name.startswith(("test/", "val/"))):
            print(f"  {name} {metrics[name]:.6g}")
        if figure := headline(metrics):
            print(figure, flush=True)

    def _write_results(self, seconds: float) -> None:
        workload = describe_workload(self.trainer, self.metrics)
        write_result(
            self.log.folder / "result.json",
            self.metrics,
            name=self.experiment.name,
            command=self.command,
            seconds=round(seconds, 3),
            seed=self.experiment.settings["seed_everything"],
            **workload,
            checkpoint=self.checkpoint,
            resumed_from=None if workload["steps"] is None else self.experiment.config["ckpt_path"],
        )
        if workload["steps"] and self.log.file.is_file():
            from .curves import draw_curves, read_curves, save_figure  # matplotlib loads slowly

            title = ": ".join(filter(None, [self.experiment.name, headline(self.metrics)]))
            save_figure(draw_curves(read_curves(self.log.file), title), self.log.folder / "curves.png")


def _make_trainer(experiment: Experiment, log: RunLog, stage: str) -> Trainer:
    placement = place(experiment, stage)
    settings = experiment.trainer_settings | placement.settings
    callbacks = [
        *_as_list(settings["callbacks"]),
        Processes(),
        Workload(placement.reason),
        Record(experiment.name, experiment.settings, log),
    ]
    # Spawned processes hand back the best path of the first checkpoint callback only.
    callbacks.sort(key=lambda callback: isinstance(callback, ModelCheckpoint) and not callback.monitor)
    if settings["enable_checkpointing"] is not False:
        callbacks.append(LastCheckpoint(log, experiment.config["checkpoint_seconds"]))
        if criterion := experiment.config["select_by"]:
            callbacks.insert(0, BestCheckpoint(criterion, experiment.settings))
        if supervised := getattr(experiment.model, "supervised_stage", None):
            callbacks.append(StageCheckpoint(log, supervised.steps))
    if settings["enable_progress_bar"] is not False and not any(
        isinstance(c, ProgressBar) for c in callbacks
    ):
        callbacks.append(StepBar())
    settings.update(callbacks=callbacks, logger=[log, *_as_list(settings["logger"])])
    try:
        trainer = Trainer(**settings)
    except (ValueError, TypeError, ImportError) as error:
        raise ConfigurationError(f"In trainer: {error}") from error
    use_available_backend(trainer)
    if settings["fast_dev_run"]:
        trainer.loggers = [log]  # without a logger, `trainer.log_dir` is not the run's folder
    return trainer


def _as_list(setting: Any) -> list[Any]:
    if setting is None or isinstance(setting, bool):
        return []
    return list(setting) if isinstance(setting, Iterable) else [setting]


def _plain_tensor(tensor: torch.Tensor) -> torch.Tensor:
    """Without its manifold, which `weights_only=True` would not load."""
    return tensor.detach().as_subclass(torch.Tensor).to("cpu", copy=True)


def quiet_trainer(**settings: Any) -> Trainer:
    """One that prints and saves nothing."""
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings |= dict.fromkeys(off, False)
    trainer = Trainer(**settings)
    use_available_backend(trainer)
    return trainer
