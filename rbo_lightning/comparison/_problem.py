"""The problem of a config, set up afresh and alike for each run of a comparison."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.utilities import CombinedLoader, move_data_to_device
from lightning.pytorch.utilities.model_helpers import is_overridden

from .._experiment.build import Experiment
from .._experiment.console import tell
from .._experiment.job import quiet_trainer
from .._experiment.placement import obstacle_to_mps
from ..data import FullBatchDataModule
from ..errors import ConfigurationError
from ..module import BilevelModule
from ..module._checks import check_device
from ..module._patches.loaders import first_batches
from ..problem._batches import tensors_in

_MEASURED_BATCHES = 4
_KEPT_SETTINGS = (
    "accelerator",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
)


class ComparedProblem:
    """`batches` are those on which runs are measured: the one training batch if `is_full_batch`, else the
    first few for validation (failing that, for training). `test_batch` is a full-batch problem's test data."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        if not isinstance(experiment.model, BilevelModule):
            raise ConfigurationError(f"{type(experiment.model).__name__} is not a rbo.BilevelModule.")
        if experiment.config.get("optimizer") or experiment.config.get("lr_scheduler"):
            raise ConfigurationError(
                "The config sets an optimizer or lr_scheduler, which would replace those of the methods. Drop "
                "it, and name the optimiser in --methods, as in 'Method(outer=Adam(lr=0.01))'."
            )
        self._settings = {name: experiment.trainer_settings[name] for name in _KEPT_SETTINGS}
        if self._settings["accelerator"] == "auto" and MPSAccelerator.is_available():
            obstacle = obstacle_to_mps(experiment, "train", one_process=True)
            tell(f"Running on cpu ({obstacle})." if obstacle else "Running on mps.")
            self._settings["accelerator"] = "cpu" if obstacle else "mps"
        self._placement = self.trainer()
        source = experiment.datamodule or experiment.model
        if not is_overridden("train_dataloader", source):
            raise ConfigurationError("`rbo compare` needs a train_dataloader. Add a `data:` section.")
        source.prepare_data()
        source.setup("fit")
        loader = source.train_dataloader()
        self.batches = self._first(loader)
        self._example = self.batches[0]
        self.is_full_batch = len(self.batches) == 1 and _equal(self.batches, self._first(loader))
        # Where several loaders feed the two losses, a validation batch would serve only one.
        several = isinstance(loader, dict | list | tuple | CombinedLoader)
        if not (self.is_full_batch or several) and is_overridden("val_dataloader", source):
            loader = source.val_dataloader()
            self.batches = (
                self._first(loader[0] if isinstance(loader, list) and loader else loader) or self.batches
            )
        self.test_batch = None
        if isinstance(source, FullBatchDataModule):
            with suppress(ConfigurationError):  # if nothing was held out
                (self.test_batch,) = self._first(source.test_dataloader())

    def fresh(self, seed: int) -> tuple[BilevelModule, Any]:
        """A new model and datamodule. They and the random state that follows depend on the seed alone."""
        seed_everything(seed, workers=True, verbose=False)
        self._experiment.instantiate_classes()
        model, placement = self._experiment.model, self._placement
        if supervised := getattr(model, "supervised_stage", None):  # in which no method has a part
            model.supervised_stage = replace(supervised, steps=0, mixed_weight=0.0)
        if hasattr(model, "build"):
            model.build(self._example)
        model.trainer = placement
        model.setup("fit")
        model.trainer = None
        placement.precision_plugin.convert_module(model).to(placement.strategy.root_device)
        return model, self._experiment.datamodule

    def trainer(self, *callbacks: Callback) -> Trainer:
        """One process that only trains: the config's callbacks, limits and validation are left out."""
        return quiet_trainer(
            **self._settings, devices=1, max_epochs=-1, limit_val_batches=0, callbacks=list(callbacks)
        )

    def _first(self, loader: Any) -> list[Any]:
        plugin, device = self._placement.precision_plugin, self._placement.strategy.root_device
        batches = [plugin.convert_input(x) for x in first_batches(loader, _MEASURED_BATCHES)]
        check_device(device, batches, "The batch")
        return [move_data_to_device(x, device) for x in batches]


def _equal(first: Any, second: Any) -> bool:
    pairs = zip(tensors_in(first), tensors_in(second), strict=True)
    return all(a is b or torch.equal(a.to_dense(), b.to_dense()) for a, b in pairs)
