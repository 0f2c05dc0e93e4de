"""The hypergradient against finite differences."""

import copy
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._devices import forked_random_state, precise_device
from .._engine.base import BilevelBase, build_lazy_layers, require_trainable
from .._engine.batch_norm import RunningStatistics
from .._engine.engine import Engine
from .._engine.prepare import Embedding, device_of
from .._engine.state import SolverState
from ..errors import BilevelError, ConvergenceWarning, ProblemError
from ..estimators import Unrolled
from ..manifolds._point import Point, dot, finest_accuracy, norm
from ..methods import Auto
from ..methods._method import Method
from ..optim.base import assign
from ..problem import Counts, Problem
from ..problem._autograd import gradients_of, recording
from ..problem._batches import map_tensors
from ..problem._graph import ids_behind
from ..problem._hook_checks import initial_variables
from ..problem._hooks import Variables
from ..problem._ranks import ALONE
from ._derivatives import hypergradient

# Long steps suffer from curvature and kinks, short ones from rounding: one of these should suit.
_STEPS = {torch.float64: (1e-3, 1e-4, 1e-2, 1e-5, 1e-7), torch.float32: (3e-2, 1e-2, 1e-1, 2e-3)}
_TRAINING_ERROR = 0.1
_RTOL = {torch.float64: 1e-5, torch.float32: 1e-2}


@dataclass(frozen=True)
class Report:
    """What `check_hypergradient` found."""

    errors: dict[str, float]
    """The relative error of each parameter's directional derivative."""
    rtol: float
    warnings: tuple[str, ...] = ()
    """What the solves objected to, such as a wrong second derivative or negative curvature."""
    training_error: float | None = None
    """The relative error of the estimate that a training step would use now. None if a `method` was given."""
    judges_training: bool = field(default=False, repr=False)
    """Whether the method promises that error to be small, as those without tolerances and step sizes do."""

    @property
    def ok(self) -> bool:
        trains_well = not self.judges_training or (self.training_error or 0.0) <= _TRAINING_ERROR
        return self._agrees and trains_well and not self.warnings

    @property
    def _agrees(self) -> bool:
        return all(error <= self.rtol for error in self.errors.values())

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [
            f"  {name}: {error:.1e}{'' if error <= self.rtol else '  FAILED'}"
            for name, error in self.errors.items()
        ]
        if self.training_error is not None:
            failed = self.judges_training and self.training_error > _TRAINING_ERROR
            lines.append(
                f"Training would use an estimate, in the module's dtype, that errs by "
                f"{self.training_error:.1e}.{'  FAILED' * failed}"
            )
        lines += [f"FAILED: {warning}" for warning in self.warnings]
        verdict = "agrees with" if self._agrees else "differs from"
        return "\n".join([f"The hypergradient {verdict} finite differences (rtol {self.rtol:g}):", *lines])


def check_hypergradient(
    module: BilevelBase, batch: Any, rtol: float | None = None, method: Method | None = None
) -> Report:
    """Compare the hypergradient with differences of the outer objective, along one direction per parameter.

    It works on a copy of the module, in float64 if the module's code allows that. It also compares second
    derivatives with differences of gradients, probes for negative curvature, and reports the error of the
    estimate that training would use.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        rtol: The largest relative error that passes. None means 1e-5, or 1e-2 for a check in float32.
        method: Check this method's estimate. An unrolled one is compared with the outer loss after its own
            inner steps. None checks the exact hypergradient, and so the losses; for a module that unrolls
            `SGD` or `Adam`, or from a learned start, it means the module's method.

    Returns:
        A report to print, with `ok`, each parameter's relative error in `errors`, the solves' `warnings`, and the
        `training_error` of the estimate that a step would use.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic().build(batch)
        >>> rbo.check_hypergradient(task, batch).ok
        True
    """
    place = precise_device(device_of(require_trainable(build_lazy_layers(module, batch))))
    with recording(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        report, default_dtype = None, torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            doubled = map_tensors(
                lambda x: x.to(place).double() if x.is_floating_point() else x.to(place), batch
            )
            report, exact = _check(_copy(module).to(place).double(), doubled, rtol, method)
        except (ProblemError, RuntimeError) as error:
            if "type" not in str(error):
                raise
        finally:
            torch.set_default_dtype(default_dtype)
        if report is None:
            report, exact = _check(_copy(module), batch, rtol, method)
        exact_only = len(caught)
        training_error, judged = _training_error(module, batch, exact) if method is None else (None, False)
        del caught[len(caught) if judged else exact_only :]
        complaints = tuple(dict.fromkeys(str(x.message) for x in caught if x.category is ConvergenceWarning))
    return replace(report, warnings=complaints, training_error=training_error, judges_training=judged)


def _training_error(module: BilevelBase, batch: Any, exact: Variables) -> tuple[float, bool]:
    """Of an ordinary step's estimate, in the module's own dtype, and whether the method controls that error."""
    twin = copy.deepcopy(module)
    state, parameters = twin._state, require_trainable(twin)
    point, state.control.next_check = Point.of(parameters), state.index + 1
    try:
        with _same_noise(module):
            outcome = Engine(twin, twin.method, state).evaluate(batch)
    except BilevelError:
        return float("inf"), not twin.method.step_sizes()
    loss, judged = outcome.loss, outcome.findings.is_controlled and not twin.method.is_random
    found = point.gradient(gradients_of(loss, list(parameters.values())))
    right = point.from_ambient([exact[name].to(x.dtype).to(x.device) for name, x in parameters.items()])
    # At a minimum the hypergradient is rounding, so the scale is then that of the loss.
    least = torch.finfo(point.dtype).eps ** 0.5 * loss.detach().abs() / point.extent.clamp_min(1)
    return float((norm(found - right) / torch.maximum(norm(right), least)).nan_to_num(0)), judged


def _copy(module: BilevelBase) -> BilevelBase:
    twin = copy.deepcopy(module)
    twin._state = SolverState.exact(solution=twin._state.solution)
    return twin


def _check(
    module: BilevelBase, batch: Any, rtol: float | None, method: Method | None
) -> tuple[Report, Variables]:
    starts, own = _only_in_start(module, batch), module.method
    if method is None and _unrolls(own) and (starts or own.estimator.defines_objective(own.inner)):
        method = own
    reference = method if method is not None and _unrolls(method) else Auto()

    def objective() -> float:
        with _same_noise(module):
            state = replace(module._state, seed=None)
            if reference.is_random:
                state.agree_on_seed(ALONE, device_of(require_trainable(module)))
            inner, problem = Engine(module, reference, state).adapt(batch)
            return float(problem.loss("outer_loss", inner.point.tensors, inner.point).detach().mean())

    with _same_noise(module):
        gradients = hypergradient(module, batch, method=method or Auto())
    fresh = module.per_task or not module.warm_start or module._state.solution is None
    generator, centre, errors = torch.Generator().manual_seed(0), objective(), {}
    for name, parameter in require_trainable(module).items():
        point = Point.of({name: parameter})
        limit = _RTOL[point.dtype] if rtol is None else rtol
        gradient, direction = point.from_ambient([gradients[name]]), point.random_direction(generator)
        if name in starts and not gradient.any() and not (_unrolls(reference) and fresh):
            errors[name] = float("inf")  # a start that is meant to be learned, and cannot be
            continue
        direction = direction * _trained_entries(module, parameter).flatten()
        # Partly along the claimed gradient, or in many dimensions the derivative would be lost in rounding.
        direction = _unit(_unit(gradient) + 0.5 * _unit(direction))
        claimed, errors[name] = float(dot(gradient, direction)), float("inf")
        for relative_step in _STEPS[point.dtype]:
            step = relative_step * (float(point.extent) or 1.0)
            values = []
            for multiple in (-1, -0.5, 0.5, 1):
                assign([parameter], list(point.move(multiple * step * direction).tensors.values()))
                values.append(objective())
            measured = (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (6 * step)
            # A derivative that the first step cannot tell from rounding is compared on that scale.
            if relative_step == _STEPS[point.dtype][0]:
                resolution = finest_accuracy(point.dtype) * max(map(abs, [centre, *values])) / step
            scale = max(abs(claimed), abs(measured), resolution / _RTOL[point.dtype] / 10)
            errors[name] = min(errors[name], abs(claimed - measured) / scale if scale else 0.0)
            if errors[name] <= limit:
                break
        assign([parameter], list(point.tensors.values()))
    return Report(errors, limit), gradients


def _unrolls(method: Method) -> bool:
    return isinstance(method.estimator, Unrolled)


def _only_in_start(module: BilevelBase, batch: Any) -> set[str]:
    """The parameters that set the start of the inner solve, and appear in neither loss."""
    with _same_noise(module), RunningStatistics(module):
        embedded = Embedding.of(module, batch, cut=False).batch
        initial = initial_variables(module, embedded, {})
        if found := ids_behind(initial.values()):
            start = Point.of(initial, module.per_task)
            problem = Problem(module, embedded, device_of(initial), Counts())
            found -= ids_behind([problem.loss(hook, start.tensors, start) for hook in problem.weights])
    return {name for name, parameter in require_trainable(module).items() if id(parameter) in found}


def _trained_entries(module: BilevelBase, parameter: Tensor) -> Tensor:
    """Ones, but for an embedding's padding row, which torch gives no gradient on purpose."""
    mask = parameter.new_ones(parameter.shape)
    for layer in module.modules():
        row = getattr(layer, "padding_idx", None)
        if row is not None and getattr(layer, "weight", None) is parameter:
            mask[row] = 0
    return mask


def _unit(vector: Tensor) -> Tensor:
    return (vector / norm(vector)).nan_to_num(0)


def _same_noise(module: BilevelBase) -> AbstractContextManager[None]:
    return forked_random_state(device_of(require_trainable(module)))
