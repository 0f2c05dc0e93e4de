"""`BilevelModule`: the engine behind Lightning's hooks."""

import weakref
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.utilities.model_helpers import _restricted_classmethod
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from . import _checkpoint
from ._autograd import solving
from ._engine import adapt
from ._objective import Objective
from ._ranks import Ranks
from ._recipe import Recorded
from ._solvable import Solvable, require_trainable
from ._state import State
from ._statement import Variables
from ._trainer_checks import check_trainer
from .errors import ConfigurationError
from .method import Method
from .methods import Auto
from .problem import Problem
from .tangent import Point


class BilevelModule(Solvable, Recorded, lightning.LightningModule):
    """A bilevel problem: override `init_inner`, `inner_loss` and `outer_loss`.

    The outer variables are the module's trainable parameters.

    Args:
        method: How to solve it. None means `rbo.methods.Auto()`.
    """

    def __init__(self, method: Method | None = None) -> None:
        super().__init__()
        if not isinstance(method, Method | None):
            raise ConfigurationError(
                f"method={method!r} is not a method. Give an instance, such as rbo.methods.Auto()."
            )
        self.method = Auto() if method is None else method
        self.stage = "train"
        """Whose metrics `compute_metrics` is asked for: "train", "val" or "test"."""
        self._state = State()
        self._objective: Objective | None = None
        self._checked: Callable[[], object] = _nothing

    def compute_metrics(self, inner: Variables, batch: Any) -> dict[str, Tensor]:
        """Optional: figures to log as `<stage>/<name>`, each a scalar or one value per task."""
        return {}

    @property
    def inner_solution(self) -> Variables | None:
        """A shared problem's inner solution at the last training step. None before that, and if `per_task`."""
        solution = self._state.solution
        return (
            None if solution is None else {name: x.to(self.device, copy=True) for name, x in solution.items()}
        )

    def adapt(self, batch: Any) -> tuple[Variables, Any]:
        """Solve the inner problem on a raw batch without training. Returns the solution and embedded batch."""
        point, problem = self._adapt(batch)
        return {name: tensor.clone() for name, tensor in point.tensors.items()}, problem.batch

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        if self._trainer is not None and self.trainer is not self._checked():
            check_trainer(self, self.trainer)
            self._checked = weakref.ref(self.trainer)
        self._state.index, self.stage = self.global_step, "train"
        outcome = self._current_objective().evaluate(batch)
        figures = {**outcome.statistics, **self._metrics(outcome.point, outcome.batch)}
        for name, value in figures.items():
            self._log_step(f"train/{name}", value, prog_bar=name in ("outer_loss", "accuracy"))
        for name, count in asdict(self._state.counts).items():
            self._log_step(f"oracles/{name}", count)
        return outcome.loss

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._evaluation_step("val", batch)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._evaluation_step("test", batch)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """The inner solution for this batch."""
        return self.adapt(batch)[0]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return self.method.outer.build(list(require_trainable(self).values()), self._current_objective())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Logs the hypergradient's norm, and stops one that is not finite. An override should call it."""
        objective = self._current_objective()
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        # A gradient scaler expects overflows, and skips those steps itself.
        if objective.outcome is None or (scaled and not _gradients_are_finite(self)):
            return
        for name, value in objective.measure().items():
            self._log_step(f"train/{name}", value)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _checkpoint.store(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._state = _checkpoint.restore(self, checkpoint)

    @_restricted_classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        """Rebuild a module with the arguments that it was made with. Keyword arguments replace those."""
        arguments = _checkpoint.constructor_arguments(cls, checkpoint_path, kwargs)
        return super().load_from_checkpoint(checkpoint_path, *args, **arguments)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_objective": None, "_checked": _nothing}

    def _ranks(self) -> Ranks:
        distributed = (
            self._trainer is not None
            and torch.distributed.is_available()
            and torch.distributed.is_initialized()
        )
        return Ranks(self.trainer.world_size if distributed else 1)

    def _current_objective(self) -> Objective:
        if self._objective is None:
            self._objective = Objective(self, self.method, self._state)
        # A checkpoint, `solve` or the user may have replaced these since the optimiser was built.
        objective = self._objective
        objective.method, objective.state, objective.ranks = self.method, self._state, self._ranks()
        return objective

    def _adapt(self, batch: Any) -> tuple[Point, Problem]:
        # Outside a Trainer's loop the other ranks are not here to answer.
        running = self._trainer is not None and self.trainer.state.stage is not None
        inner, problem = adapt(self, batch, self.method, self._state, self._ranks() if running else Ranks())
        return inner.point.detach(), problem

    def _evaluation_step(self, stage: str, batch: Any) -> Tensor:
        self.stage = stage
        point, problem = self._adapt(batch)
        with solving(self, problem.device), torch.no_grad():
            figures = {hook: problem.loss(hook, point.tensors, point).mean() for hook in problem.weights}
        for name, value in (figures | self._metrics(point, problem.batch)).items():
            self.log(
                f"{stage}/{name}", value, batch_size=point.tasks, sync_dist=True, prog_bar=name == "accuracy"
            )
        return figures["outer_loss"]

    def _metrics(self, point: Point, batch: Any) -> dict[str, Tensor]:
        with solving(self, self.device), torch.no_grad():
            metrics = self.compute_metrics(dict(point.tensors), batch)
        return {
            name: torch.as_tensor(x, dtype=point.dtype, device=self.device).mean()
            for name, x in metrics.items()
        }

    def _log_step(self, name: str, value: float | Tensor, prog_bar: bool = False) -> None:
        if self._trainer is not None:
            self.log(
                name, value if isinstance(value, Tensor) else float(value), prog_bar=prog_bar, batch_size=1
            )


def _gradients_are_finite(module: torch.nn.Module) -> bool:
    return all(x.grad is None or x.grad.isfinite().all() for x in module.parameters())


def _nothing() -> None:
    return None
