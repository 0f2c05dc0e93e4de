"""Choosing the devices that the user has left open."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.plugins import environments
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from .._devices import unsupported
from ..data import EpisodicDataModule, FullBatchDataModule
from ..errors import BilevelError
from ..module._patches.loaders import first_batches
from ..problem._batches import tensors_in
from .build import Experiment

# A rule of thumb: below this many entries of the batch for each, devices wait for messages more than they compute.
_ENTRIES_PER_DEVICE = 1_000_000
_LAUNCHERS = (
    environments.TorchElasticEnvironment,
    environments.SLURMEnvironment,
    environments.LSFEnvironment,
    environments.MPIEnvironment,
)


@dataclass
class Placement:
    settings: dict[str, Any] = field(default_factory=dict)
    """Arguments for the Trainer."""
    reason: str | None = None
    """Why they are not Lightning's choice, or what is wasteful about the user's."""


def place(experiment: Experiment, stage: str) -> Placement:
    """`stage` is the first loader's: "train", "val", "test" or "predict"."""
    settings = experiment.trainer_settings
    if settings["accelerator"] == "auto" and MPSAccelerator.is_available():
        if obstacle := obstacle_to_mps(experiment, stage):
            return Placement({"accelerator": "cpu"}, obstacle)
        return Placement()
    if _asks_for_several(settings):
        return Placement(reason=_why_one_is_enough(experiment, stage))
    on_gpus = settings["accelerator"] in ("auto", "gpu", "cuda") and CUDAAccelerator.is_available()
    if settings["devices"] != "auto" or not on_gpus or (present := CUDAAccelerator.auto_device_count()) < 2:
        return Placement()
    if reason := _why_one_is_enough(experiment, stage):
        return Placement({"devices": 1}, f"{present} GPUs are present, but {reason}")
    if isinstance(experiment.datamodule, FullBatchDataModule):
        entries = sum(map(_stored_entries, _first_batch(experiment, stage)))
        if (useful := max(entries // _ENTRIES_PER_DEVICE, 1)) < present:
            return Placement(
                {"devices": useful}, f"{present} GPUs are present, but the batch is too small for more"
            )
    return Placement()


def obstacle_to_mps(experiment: Experiment, stage: str, one_process: bool = False) -> str | None:
    settings, model = experiment.trainer_settings, experiment.model
    if not one_process and _asks_for_several(settings):
        return "mps cannot run several processes"
    kind = "float64" if str(settings["precision"]).startswith("64") else None
    kind = kind or unsupported("mps", [*model.parameters(), *model.buffers()])
    kind = kind or unsupported("mps", _first_batch(experiment, stage))
    return kind and f"mps has no {kind} tensors"


def _asks_for_several(settings: dict[str, Any]) -> bool:
    devices, strategy = settings["devices"], settings["strategy"]
    if isinstance(devices, str) and "," in devices:
        devices = devices.strip(",").split(",")
    return (
        (len(devices) > 1 if isinstance(devices, list) else str(devices) not in ("auto", "1", "-1"))
        or (str(devices) == "-1" and CUDAAccelerator.auto_device_count() > 1)
        or settings["num_nodes"] > 1
        or isinstance(strategy, ParallelStrategy)
        or (isinstance(strategy, str) and "ddp" in strategy)
        or any(launcher.detect() and launcher().world_size() > 1 for launcher in _LAUNCHERS)
    )


def _why_one_is_enough(experiment: Experiment, stage: str) -> str | None:
    if stage == "predict":
        return "predictions are made in one process"
    shards = stage == "train" and getattr(experiment.model, "shards_samples", False)
    if isinstance(experiment.datamodule, FullBatchDataModule) and not shards:
        return "further devices would only repeat the work on the one batch"
    return None


def _first_batch(experiment: Experiment, stage: str) -> list[Tensor]:
    """Its tensors. Looking leaves the run's own loaders and random numbers as they were."""
    source = experiment.datamodule or experiment.model
    if isinstance(source, EpisodicDataModule) or not is_overridden(f"{stage}_dataloader", source):
        return []  # episodes of images are float32, and setting them up may take minutes
    # The run itself reports what is wrong with the data, and a loader may need the Trainer.
    with isolate_rng(include_cuda=False), suppress(BilevelError, AttributeError, RuntimeError):
        if not isinstance(source, FullBatchDataModule):
            twins = experiment.parser.instantiate(experiment.config)
            source = twins.get("data") or twins["model"]
        source.prepare_data()
        source.setup({"train": "fit", "val": "validate"}.get(stage, stage))
        return tensors_in(first_batches(getattr(source, f"{stage}_dataloader")(), 1))
    return []


def _stored_entries(tensor: Tensor) -> int:
    return (tensor.coalesce().values() if tensor.is_sparse else tensor).numel()
