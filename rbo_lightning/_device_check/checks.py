"""Running the problems on a device and on the CPU, and judging the difference."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from .._devices import has_float64
from .._experiment.callbacks import Processes
from .._experiment.job import quiet_trainer
from ..errors import ConfigurationError, ConvergenceWarning
from ..module import BilevelModule
from .problems import CASES, INEXACT, Ridge, make_batch, with_dropout_inside

_STEPS = 2
# On the change in the parameters. The CPU's float32 stays ten times below its limit.
_LIMITS = {torch.float64: 1e-6, torch.float32: 2e-4}
_LOOSE_LIMIT = 0.05
_RESIDUAL_LIMIT = 1e-4

Make = Callable[[], BilevelModule]


@dataclass(frozen=True)
class Finding:
    name: str
    precision: str
    error: float
    limit: float
    failure: str | None = None

    @property
    def ok(self) -> bool:
        return self.error <= self.limit

    def __str__(self) -> str:
        verdict = "ok" if self.ok else f"FAILED {self.failure or ''}".strip()
        return f"{self.name:24}{self.precision:12}{self.error:<10.1e}{self.limit:<10.0e}{verdict}"


HEADING = f"{'check':24}{'precision':12}{'error':10}{'limit':10}".rstrip()


class DeviceCheck:
    """Everything runs on the first of the `devices`, and one problem on all of them together."""

    def __init__(self, accelerator: Any, devices: Any) -> None:
        try:
            strategy: Any = quiet_trainer(accelerator=accelerator, devices=devices).strategy
        except (ValueError, TypeError) as error:
            raise ConfigurationError(str(error)) from error
        self.devices: list[torch.device] = getattr(strategy, "parallel_devices", [strategy.root_device])
        first = self.devices[0]
        self._all = {"accelerator": accelerator, "devices": devices, "strategy": "ddp_spawn"}
        self._one = {"accelerator": accelerator, "devices": 1 if first.index is None else [first.index]}
        self._dtypes = [torch.float32, torch.float64] if has_float64(first) else [torch.float32]

    def findings(self) -> Iterator[Finding]:
        for name, make in CASES.items():
            wanted = _change(make)
            for dtype in self._dtypes:
                limit = _LOOSE_LIMIT if name in INEXACT and dtype != torch.float64 else _LIMITS[dtype]
                yield _judge(name, dtype, limit, partial(_error, wanted, make, dtype, **self._one))
        wanted, single = _change(Ridge), torch.float32
        mixed = partial(_error, wanted, Ridge, single, precision="bf16-mixed", **self._one)
        yield _judge("mixed precision", "bf16-mixed", _LOOSE_LIMIT, mixed)
        yield _judge("dropout held fixed", single, _RESIDUAL_LIMIT, self._residual_with_dropout)
        yield _judge("resuming", single, _LIMITS[torch.float64], self._error_of_resuming)
        if len(self.devices) > 1:
            dtype = self._dtypes[-1]
            together = partial(_error, wanted, Ridge, dtype, **self._all)
            yield _judge(f"DDP on {len(self.devices)} devices", dtype, _LIMITS[dtype], together)

    def _residual_with_dropout(self) -> float:
        """A device draws other masks than the CPU, but a solve converges only if they stay the same."""
        trainer = _fit(with_dropout_inside, torch.float32, **self._one)[0]
        return float(trainer.callback_metrics["train/inner_residual"])

    def _error_of_resuming(self) -> float:
        make = partial(Ridge, dropout=0.3)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "first.ckpt")
            _fit(make, torch.float32, max_steps=1, **self._one)[0].save_checkpoint(path)
            wanted = _change(make, torch.float32, **self._one)
            return _error(wanted, make, torch.float32, checkpoint=path, **self._one)


def _judge(name: str, precision: object, limit: float, measure: Callable[[], float]) -> Finding:
    label = str(precision).removeprefix("torch.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            return Finding(name, label, measure(), limit)
    except Exception as error:  # a device may fail in any way, and the other checks still count
        lines = str(error).strip().splitlines() or [""]
        cause = lines[-1 if "Traceback" in str(error) else 0]
        return Finding(name, label, math.nan, limit, f"{type(error).__name__}: {cause}")


def _error(wanted: Tensor, make: Make, dtype: torch.dtype, **settings: Any) -> float:
    return float((_change(make, dtype, **settings) - wanted).norm() / wanted.norm())


def _change(make: Make, dtype: torch.dtype = torch.float64, **settings: Any) -> Tensor:
    return _fit(make, dtype, **settings)[1]


def _fit(
    make: Make, dtype: torch.dtype, checkpoint: Path | None = None, **settings: Any
) -> tuple[Trainer, Tensor]:
    """The Trainer, and how far it has moved the parameters."""
    torch.manual_seed(0)
    module = make()
    batch = [x.to(dtype) for x in (make_batch(3) if module.per_task else make_batch())]
    usual = {"accelerator": "cpu", "max_steps": _STEPS, "callbacks": Processes()}
    start, trainer = _flat(module.to(dtype)), quiet_trainer(**usual | settings)
    if trainer.world_size == 1:
        loader: DataLoader = DataLoader([batch], batch_size=None)  # type: ignore[arg-type]
    else:  # pairs of samples, one for each level
        pairs = TensorDataset(*(x.unflatten(0, (-1, 2)) for x in batch))
        loader = DataLoader(pairs, len(pairs), collate_fn=_join)
    trainer.fit(module, loader, ckpt_path=checkpoint)
    return trainer, _flat(module) - start


def _join(pairs: list[tuple[Tensor, ...]]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*pairs, strict=True)]


def _flat(module: BilevelModule) -> Tensor:
    return torch.cat([x.detach().cpu().double().flatten() for x in module.parameters()])
