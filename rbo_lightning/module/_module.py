"""`BilevelModule`: the engine behind Lightning's hooks."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from .._engine.base import BilevelBase, require_trainable
from .._engine.batch_norm import RunningStatistics
from .._engine.engine import Engine
from .._engine.objective import OuterObjective
from .._engine.state import SolverState
from .._engine.training_loss import TrainingLoss
from .._storage.arguments import under_construction
from ..errors import ConfigurationError
from ..manifolds._point import Point
from ..methods import Auto
from ..methods._method import Method
from ..problem import Problem
from ..problem._autograd import solving, uncompiled
from ..problem._hooks import Variables
from ..problem._ranks import ALONE, Ranks
from ..problem._walks import Survey
from ..solvers import FixedSteps
from . import _checkpoint_entry as entry
from . import _checks as checks
from ._manifold_guard import ManifoldGuard
from ._metrics import losses_and_count, mean_over_ranks
from ._patches.attach import attach
from ._patches.epoch_loop import EpochLoop
from ._patches.internals import attached, compiled_like, evaluation_batches
from ._patches.step_log import log_step
from ._plain_batch import as_any_part, explaining_missing_parts
from ._restorable import Restorable
from ._step_sizes import Settings, check_method_step, check_resumed, settings_of
from ._unfreezing import Membership

# Our part of each of these hooks runs after the user's, whether or not that calls super().
_GUARDED_HOOKS = {
    "on_fit_start": "_check_step_sizes",
    "on_train_start": "_begin_training",
    "on_train_end": "_end_training",
    "on_before_backward": "_prepare_backward",
    "on_before_optimizer_step": "_judge_gradients",
    "on_train_batch_end": "_check_manifolds",
    "on_save_checkpoint": "_write_checkpoint_entry",
    "on_load_checkpoint": "_read_checkpoint_entry",
}


class BilevelModule(BilevelBase, Restorable):
    """A bilevel problem: override `init_inner`, `inner_loss` and `outer_loss`.

    It is a `LightningModule` whose trainable parameters are the outer variables. Each loss returns the mean over
    the batch, or one value per task if `per_task`. Parameters keep their manifolds through copies and conversions,
    and through `load_state_dict(assign=True)` and `to_empty` if these are called on this module itself.

    Each training step logs the running totals of oracle calls under `oracles/`, and these under `train/`:

    - `outer_loss`, `inner_loss` and the results of `compute_metrics`, which are also under `val/` and `test/`.
    - `hypergradient_norm`, which is Riemannian. Projected methods add `gradient_mapping`.
    - `inner_iterations` and `inner_residual`, the solve's last gradient norm; the same for a `linear_` solve.
    - `hypergradient_error`: the relative error at the last self-check of a method that picks its tolerances.
    - `idle_tasks`: if `per_task`, the share of tasks that failed or whose linear solve returned zero.

    Args:
        method: How to solve it. None means `rbo.methods.Auto()`.

    Example:
        The inner solution is x / 2, and the outer loss wants it to be 3.

        >>> class Halving(rbo.BilevelModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.x = torch.nn.Parameter(torch.zeros(()))
        ...
        ...     def init_inner(self, batch):
        ...         return {"y": torch.zeros(())}
        ...
        ...     def inner_loss(self, inner, batch):
        ...         return (inner["y"] - self.x) ** 2 + inner["y"] ** 2
        ...
        ...     def outer_loss(self, inner, batch):
        ...         return (inner["y"] - batch) ** 2
        >>> task = Halving()
        >>> result = rbo.solve(task, torch.tensor(3.0))
        >>> round(task.x.item(), 2)
        6.0
    """

    adapt_in_evaluation: bool = True
    """False validates, tests and predicts with `inner_solution` as it is. `inner_loss` is then not called, and
    a plain batch stands for every part of a dict of loaders."""

    _optimizer_settings: Settings | None = None
    _resumed_settings: Settings | None = None  # those of the checkpoint, until the fit starts

    def __init__(self, method: Method | None = None) -> None:
        super().__init__()
        if not isinstance(method, Method | None):
            raise ConfigurationError(
                f"method={method!r} is not a method. Give an instance, such as rbo.methods.Auto()."
            )
        self.method = Auto() if method is None else method
        """The `Method`, which you may replace. Checkpoints keep the replacement."""
        self.stage = "train"
        """Whose metrics `compute_metrics` is asked for: "train", "val" or "test"."""
        self._state = SolverState()
        self._objective: OuterObjective | None = None
        self._membership: Membership | None = None
        self._guard: ManifoldGuard | None = None
        self._described: dict[str, Any] = {}  # a config's account of the constructor's arguments

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, ours in _GUARDED_HOOKS.items():
            if getattr(getattr(cls, name), "followed_by", None) != ours:
                setattr(cls, name, _followed_by(ours, name, getattr(cls, name)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_current_fx_name":  # Lightning sets it around every hook, dozens of times a step
            vars(self)[name] = value
            return
        checks.refuse_hidden_layer(BilevelModule, name, value)
        super().__setattr__(name, value)
        if name in entry.SETTINGS and not under_construction(self):
            self._assigned |= {name}

    @lightning.LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: lightning.Trainer | None) -> None:
        if isinstance(trainer, lightning.Trainer) and trainer.lightning_module is self:
            checks.check_settings(self, trainer)
            attach(trainer)
        lightning.LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]

    def compute_metrics(self, inner: Variables, batch: Any) -> dict[str, Tensor]:
        """Optional: figures to log as `<stage>/<name>`, each a scalar or one value per task.

        `self.stage` is "train", "val" or "test".
        """
        return {}

    @property
    def inner_solution(self) -> Variables | None:
        """A shared problem's inner solution at the last training step. None before that, and if `per_task`."""
        solution = self._state.solution
        return (
            None if solution is None else {name: x.to(self.device, copy=True) for name, x in solution.items()}
        )

    @uncompiled
    def adapt(self, batch: Any, across_ranks: bool = False) -> tuple[Variables, Any]:
        """Solve the inner problem on a raw batch without training. Returns the solution and embedded batch.

        With `across_ranks`, all processes must call it, and a shared problem is solved on their batches together.
        """
        point, problem = self._solution(batch, self._ranks() if across_ranks else ALONE)
        return {name: tensor.clone() for name, tensor in point.tensors.items()}, problem.batch

    @uncompiled
    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        self._state.index, self.stage = self.global_step, "train"
        objective = self._current_objective()
        result = objective.evaluate(batch)
        metrics = mean_over_ranks(result.metrics, result.weight, objective.engine.ranks)
        figures: dict[str, float | Tensor] = {**result.statistics, **metrics}
        counts = {f"oracles/{name}": count for name, count in vars(self._state.counts).items()}
        self._log_step({f"train/{name}": value for name, value in figures.items()} | counts)
        return result.loss

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._evaluation_step("val", batch, batch_idx)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._evaluation_step("test", batch, batch_idx)

    @uncompiled
    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Any:
        """The inner solution for this batch."""
        self._require_in_step(batch_idx)
        if not self.adapt_in_evaluation:
            point, _ = self._solution(batch, ALONE, solve=False)
            return {name: tensor.clone() for name, tensor in point.tensors.items()}
        return self.adapt(batch, across_ranks=self._is_evaluating())[0]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The method's optimiser. An override may give any that keeps the parameters on their manifolds."""
        optimizer = self.method.outer.build(list(require_trainable(self).values()), self._current_objective())
        self._membership = Membership(self, optimizer)
        return optimizer

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        judged = self._current_objective().training_loss
        if judged is not None and judged.needs_graph:
            judged.graph_is_kept = kwargs["retain_graph"] = True
        super().backward(loss, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_objective": None, "_membership": None, "_guard": None}

    def _check_step_sizes(self) -> None:
        trainer, stored, self._resumed_settings = self.trainer, self._resumed_settings, None
        replaced = self._membership is None or not self._membership.serves(trainer.optimizers)
        check_method_step(self.method.outer, trainer, replaced)
        asked = settings_of(trainer)
        self._optimizer_settings = asked if stored is None else check_resumed(asked, stored)

    def _begin_training(self) -> None:
        checks.check_optimizers(self, self.trainer)
        self._guard = ManifoldGuard(self, self.trainer.optimizers[0])
        checks.check_batch_counts(self.trainer.num_training_batches, self._ranks())
        self._current_objective().engine.several_batches = any(
            self._ranks().gather(checks.has_several_batches(self.trainer))
        )
        if isinstance(loop := self.trainer.fit_loop.epoch_loop, EpochLoop):
            loop.begin_training()

    def _end_training(self) -> None:
        objective = self._current_objective()
        objective.engine.several_batches = False
        objective.settle()
        if objective.result is not None and (shortfall := objective.result.findings.shortfall):
            self._state.warn("single loop", shortfall)

    def _prepare_backward(self, loss: Tensor) -> None:
        if not loss.requires_grad:
            require_trainable(self)
        objective = self._current_objective()
        if self._membership is not None:
            # A training_step of the user's own may not have gone through the engine.
            survey = Survey(self) if objective.result is None else objective.engine.survey
            self._membership.admit_unfrozen(survey.all_parameters.values())
        if objective.result is not None and checks.check_search(self.trainer):
            objective.training_loss = TrainingLoss(loss, objective.result.loss, objective.engine.ranks)

    def _judge_gradients(self, optimizer: torch.optim.Optimizer) -> None:
        """Log the hypergradient's norm, and stop one that is not finite."""
        objective = self._current_objective()
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        # A gradient scaler expects overflows, and skips those steps itself.
        if objective.result is None or (scaled and not _gradients_are_finite(self)):
            return
        self._log_step({f"train/{name}": value for name, value in objective.measure().items()})

    def _write_checkpoint_entry(self, checkpoint: dict[str, Any]) -> None:
        self._current_objective().settle()
        self._check_manifolds()
        entry.store(self, checkpoint, self._ranks())

    def _read_checkpoint_entry(self, checkpoint: dict[str, Any]) -> None:
        self._state = entry.restore(self, checkpoint)
        self._prepare_to_load(checkpoint)

    def _trains_inner(self) -> bool:
        stepped = self.warm_start and isinstance(self.method.inner, FixedSteps)
        return not self.per_task and (stepped or not self.adapt_in_evaluation)

    def _check_manifolds(self, *_: Any, **__: Any) -> None:
        if self._guard is not None and attached(self) and self.trainer.training:
            self._guard.check()

    def _embedder(self) -> Callable[[Any], Any]:
        return compiled_like(self, self.embed)

    def _current_objective(self) -> OuterObjective:
        if self._objective is None:
            self._objective = OuterObjective(
                Engine(self, self.method, self._state, observe=self._mean_metrics)
            )
        # A checkpoint, `solve` or the user may have replaced these since the optimiser was built.
        engine = self._objective.engine
        engine.method, engine.state, engine.ranks = self.method, self._state, self._ranks()
        return self._objective

    def _is_evaluating(self) -> bool:
        """Outside a Trainer's loop the other processes are not here to answer."""
        return attached(self) and self.trainer.state.stage is not None

    def _require_in_step(self, batch_idx: int) -> None:
        if batch_idx == 0 and not self.per_task and self._is_evaluating():
            checks.check_batch_counts(evaluation_batches(self.trainer), self._ranks())

    def _solution(self, batch: Any, ranks: Ranks, solve: bool = True) -> tuple[Point, Problem]:
        engine = Engine(self, self.method, self._state, ranks)
        if not solve:
            return engine.trained_solution(as_any_part(batch))
        with explaining_missing_parts(batch):
            inner, problem = engine.adapt(batch)
        return inner.point.detach(), problem

    @uncompiled
    def _evaluation_step(self, stage: str, batch: Any, batch_idx: int) -> Tensor:
        self.stage = stage
        self._require_in_step(batch_idx)
        ranks = self._ranks() if self._is_evaluating() else ALONE
        point, problem = self._solution(batch, ranks, self.adapt_in_evaluation)
        with solving(Survey(self), problem.device), torch.no_grad():
            losses, count = losses_and_count(problem, point, batch)
            metrics = self._mean_metrics(point, problem.batch)
        metrics = mean_over_ranks(metrics, problem.weights["outer_loss"], problem.ranks)
        # Lightning averages the processes' counts as integers, so they are made multiples of their number.
        weight = count * ranks.size
        for name, value in (losses | metrics).items():
            self.log(f"{stage}/{name}", value, batch_size=weight, sync_dist=True, prog_bar=name == "accuracy")
        return losses["outer_loss"]

    def _mean_metrics(self, point: Point, batch: Any) -> dict[str, Tensor]:
        if getattr(self.compute_metrics, "__func__", None) is BilevelModule.compute_metrics:
            return {}
        # Metrics read held-out data, which a normalisation layer must not learn from.
        with (
            torch.no_grad(),
            RunningStatistics(
                self._objective.engine.survey if self.stage == "train" and self._objective else self
            ),
        ):
            metrics = self.compute_metrics(dict(point.tensors), batch)
        return {
            name: torch.as_tensor(x, dtype=point.dtype, device=self.device).mean()
            for name, x in metrics.items()
        }

    def _log_step(self, figures: Mapping[str, float | Tensor]) -> None:
        if attached(self):
            log_step(self, figures, ("train/outer_loss", "train/accuracy"))


def _gradients_are_finite(module: torch.nn.Module) -> bool:
    return all(x.grad is None or x.grad.isfinite().all() for x in module.parameters())


def _followed_by(ours: str, name: str, hook: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(hook)
    def both(self: BilevelModule, *args: Any, **kwargs: Any) -> None:
        # Reached through a subclass's super(), it leaves our part to the outermost call.
        outermost = getattr(type(self), name) is both
        hook(self, *args, **kwargs)
        if outermost:
            getattr(self, ours)(*args, **kwargs)

    both.followed_by = ours  # type: ignore[attr-defined]
    return both
