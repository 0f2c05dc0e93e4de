"""Saying where a run takes place, and how much a step takes in on all its devices together."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ..data import FullBatchDataModule
from .console import tell

_STEPS, _TOTAL_BATCH = "rbo/steps", "rbo/total_batch"


def send_back(trainer: Trainer, name: str, value: float) -> None:
    """Of the Trainer's state, only its metrics come back from spawned processes."""
    trainer.callback_metrics[name] = torch.tensor(value, device="cpu")


class Workload(Callback):
    """Prints one line, unless the run is the plain one of a single process on the CPU."""

    def __init__(self, reason: str | None) -> None:
        self._reason = reason
        self._told = False
        self._total: float | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        each, unit = _batch_of(trainer.train_dataloader)
        parts = trainer.world_size * trainer.accumulate_grad_batches
        if isinstance(getattr(trainer, "datamodule", None), FullBatchDataModule):
            shared = trainer.world_size > 1 and getattr(pl_module, "shards_samples", False)
            self._total, batch = math.inf, "all the data" + (", divided between them" if shared else "")
        elif each is None:
            batch = f"{parts} of the loader's batches"
        else:
            self._total = parts * each
            batch = f"{self._total} {unit}{'s' * (self._total > 1)}" + f" ({parts} × {each})" * (parts > 1)
        self._tell(trainer, f"; a step takes {batch}")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        send_back(trainer, _STEPS, trainer.global_step)
        if self._total is not None:
            send_back(trainer, _TOTAL_BATCH, self._total)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._tell(trainer)

    on_test_start = on_predict_start = on_validation_start

    def _tell(self, trainer: Trainer, batch: str = "") -> None:
        notable = self._reason or trainer.world_size > 1 or trainer.strategy.root_device.type != "cpu"
        if notable and trainer.is_global_zero and not self._told:
            reason = f" ({self._reason})" if self._reason else ""
            tell(f"Running on {trainer.world_size} × {trainer.strategy.root_device.type}{reason}{batch}.")
        self._told = True


def describe_workload(trainer: Trainer, metrics: dict[str, float]) -> dict[str, Any]:
    """For result.json. It takes what `Workload` has sent back out of `metrics`."""
    sent = {name: metrics.pop(name) for name in (_STEPS, _TOTAL_BATCH) if name in metrics}
    counts = {name: "all" if x == math.inf else int(x) for name, x in sent.items()}
    devices = getattr(trainer.strategy, "parallel_devices", None) or [trainer.strategy.root_device]
    return {
        "steps": counts.get(_STEPS),
        "processes": trainer.world_size,
        "accelerator": devices[0].type,
        "devices": list(map(str, devices)) * trainer.num_nodes,
        "total_batch": counts.get(_TOTAL_BATCH),
    }


def _batch_of(loader: Any) -> tuple[int | None, str]:
    """The size of one process's batch, if the loader tells it, and its unit."""
    if isinstance(loader, dict | list | tuple) and loader:
        sizes = [_batch_of(x)[0] for x in (loader.values() if isinstance(loader, dict) else loader)]
        return None if None in sizes else sum(filter(None, sizes)), "sample"
    if (tasks := getattr(loader, "tasks_per_batch", None)) is not None:
        return tasks, "task"
    return getattr(getattr(loader, "batch_sampler", None), "batch_size", None), "sample"
