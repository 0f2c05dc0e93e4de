"""Single private names of Lightning, each with what happens if a release drops it."""

import warnings
from operator import attrgetter
from typing import Any

import lightning
import torch
from lightning.fabric.utilities import cloud_io
from lightning.pytorch.utilities import model_helpers

restricted_classmethod: Any = getattr(model_helpers, "_restricted_classmethod", classmethod)


def present(owner: object, *names: str, lost: str) -> bool:
    """Whether `owner` has all the dotted `names`. If not, a warning says what is `lost`."""
    try:
        attrgetter(*names)(owner)
    except AttributeError as error:
        warnings.warn(
            f"Lightning {lightning.__version__} has no {error.name}, so {lost}. Install a version of Lightning "
            "that rbo-lightning supports.",
            stacklevel=2,
        )
        return False
    return True


def attached(module: lightning.LightningModule) -> bool:
    try:
        return module.trainer is not None
    except RuntimeError:
        return False


def compiled_like(module: lightning.LightningModule, function: Any) -> Any:
    """`function`, compiled if the Trainer was given `torch.compile(module)`."""
    context = getattr(module, "_compiler_ctx", None)
    return function if context is None else context["dynamo_ctx"](function)


def use_available_backend(trainer: Any) -> None:
    """Lightning takes NCCL for GPUs, which torch lacks on Windows."""
    unchosen = getattr(trainer.strategy, "_process_group_backend", "") is None
    if unchosen and trainer.strategy.root_device.type == "cuda" and not torch.distributed.is_nccl_available():
        trainer.strategy._process_group_backend = "gloo"


def load_file(source: Any, map_location: Any, weights_only: bool) -> Any:
    load: Any = (
        cloud_io._load if present(cloud_io, "_load", lost="only local checkpoints open") else torch.load
    )
    return load(source, map_location=map_location, weights_only=weights_only)


def evaluation_batches(trainer: Any) -> Any:
    known = present(trainer, "_active_loop.max_batches", lost="processes with fewer batches hang the others")
    return trainer._active_loop.max_batches if known else None


def set_hyperparameters(datamodule: Any, values: dict[str, Any]) -> None:
    if present(datamodule, "_set_hparams", "_log_hyperparams", lost="checkpoints omit the data's settings"):
        datamodule._set_hparams(values)
        datamodule._hparams_initial = dict(datamodule.hparams)
        datamodule._log_hyperparams = False  # loggers refuse a name that the model has too
