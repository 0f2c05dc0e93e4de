"""Solving one deterministic problem, without a Trainer."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._engine.base import BilevelBase, build_lazy_layers, require_trainable
from .._engine.batch_norm import RunningStatistics
from .._engine.engine import Engine
from .._engine.objective import OuterObjective
from .._engine.outcome import Outcome
from .._engine.state import SolverState
from .._validation import require_positive
from ..errors import BilevelError
from ..methods import Auto
from ..methods._auto.stopping import Convergence, Runaway
from ..methods._auto.stopping import default_tolerance as default_tolerance
from ..optim.base import assign, egrads_of
from ..problem import Counts
from ..problem._autograd import gradients_of, recording
from ..problem._hooks import Variables
from ..problem._rounding import rounding
from ..solvers._curvature import Conditioning
from ..solvers.base import MIN_CONTRACTION

Record = dict[str, float]

_PROGRESS = 0.95  # the exact hypergradient of a method that is only slow falls this far between verifications
_FAILURES_WHEN_BIASED = 3  # such verifications in a row
_JOINT_FAILURES_WHEN_BIASED = 30  # the inner variables may be on their way while the outer ones rest
_CONFIRMING_STEPS = 3  # a search finds a soft direction only after the stiff ones are settled


class Status(StrEnum):
    """Why `rbo.solve` stopped."""

    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    STALLED = "stalled"
    """No step helps any more: `tol` is below what float32 or float64 resolves, or a loss is not smooth."""
    BIASED = "biased"
    """The method's estimate vanishes where the hypergradient does not. Raise its inner or linear budget."""
    UNRELIABLE = "unreliable"
    """The hypergradient vanishes, but a ConvergenceWarning says why it cannot be trusted."""
    INTERRUPTED = "interrupted"
    """The callback asked to stop."""


@dataclass(frozen=True)
class Result:
    """What `rbo.solve` found. The tuned parameters are in the module.

    Attributes:
        status: Why it stopped. It describes the last point, while a warning may come from any on the way.
        steps: The number of outer steps.
        inner: The inner solution by name.
        counts: Totals of `outer_gradients`, `inner_gradients`, `hessian_products`, `cross_products` and
            `inner_solves`, those of line searches included. A call counts once, whatever its tasks and samples.
            A module's own `solve_inner` and `inverse_hessian` are not counted.
    """

    status: Status
    steps: int
    value: float
    """The outer loss of `inner` on the whole batch, even if the method draws samples from it."""
    grad_norm: float
    """The norm of the hypergradient, or of the gradient mapping of a projected method. If `converged`, it
    comes from solves to working precision; otherwise it may be the method's own estimate."""
    inner: Variables = field(repr=False)
    counts: Counts
    history: list[Record] = field(repr=False)
    """What a Trainer would log, with `step` and `seconds`: for the start, and after each step."""
    running_away: Variables = field(default_factory=dict, repr=False, kw_only=True)
    """By parameter, a mask of the entries whose best value is at infinity. A warning names them too."""

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


def solve(
    module: BilevelBase,
    batch: Any,
    tol: float | None = None,
    max_steps: int = 1000,
    callback: Callable[[Record], bool | None] | None = None,
) -> Result:
    """Minimise the outer objective on one batch with `module.method`, changing the module in place.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        tol: The hypergradient norm to reach. None goes on until a Newton step would change the parameters by
            a relative 1e-6 (1e-4 in float32), or the loss by the square of that, whatever their units;
            or until the loss has settled while some parameters are running away.
        max_steps: The most outer steps.
        callback: Gets each record of the history, and may return True to stop. Its time is not counted.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic().build(batch)
        >>> rbo.solve(task, batch).converged
        True
    """
    parameters = list(require_trainable(build_lazy_layers(module, batch)).values())
    require_positive("solve", or_zero=True, tol=tol, max_steps=max_steps)
    earlier = module._state
    state = module._state = SolverState(
        horizon=max(max_steps, 1),
        solution=earlier.solution,
        start=earlier.start,
        tolerated=("active set",),  # the outer loss is often least at such a kink
    )
    run = _Run(module, batch, parameters, state)
    try:
        with recording(), rounding():
            return run.until(tol, max_steps, callback)
    except BilevelError:
        assign(parameters, run.last_good)
        raise
    finally:
        state.horizon, state.tolerated = None, ()
        module.zero_grad()


class _Exact(NamedTuple):
    """An evaluation with solves to working precision."""

    outcome: Outcome
    egrads: list[Tensor]
    stationarity: float
    doubtful: bool
    """Whether it had to warn."""


class _Run:
    def __init__(self, module: BilevelBase, batch: Any, parameters: list[Tensor], state: SolverState) -> None:
        self.module, self.batch, self.parameters, self.state = module, batch, parameters, state
        self.objective = OuterObjective(Engine(module, module.method, state, repeatable=True))
        self.last_good = [parameter.detach().clone() for parameter in parameters]
        self.measures: Record = {}
        self.evaluated_at: list[int] | None = None
        self.convergence = Convergence(parameters)
        self.runaway = Runaway(self.objective.engine.survey.parameters)
        self.margin, self.best, self.failures, self.steps_below = 1.0, math.inf, 0, 0

    def closure(self) -> Tensor:
        """Evaluate, unless the parameters stand where the last evaluation left them."""
        versions = [parameter._version for parameter in self.parameters]
        if versions != self.evaluated_at:
            self.evaluated_at = None
            for parameter in self.parameters:
                parameter.grad = None
            self.objective.evaluate(self.batch).loss.backward(inputs=self.parameters)
            self.measures, self.evaluated_at = self.objective.measure(), versions
        return self.objective.last.loss.detach()

    def until(
        self, tol: float | None, max_steps: int, callback: Callable[[Record], bool | None] | None
    ) -> Result:
        outer, state = self.module.method.outer, self.state
        optimizer = outer.build(self.parameters, self.objective)
        history: list[Record] = []
        began, searches = time.perf_counter(), tol is None and hasattr(optimizer, "stalled")
        while True:
            self.closure()
            self.last_good = [parameter.detach().clone() for parameter in self.parameters]
            outcome, size = self.objective.last, self.measures[outer.stationarity_name]
            record = {"step": state.index, **outcome.statistics, **self.measures}
            stalled, away = getattr(optimizer, "stalled", False), {}
            settled = searches and self.runaway.observe(egrads_of(self.parameters), record["outer_loss"])
            # At a kink the hypergradient does not vanish, so a loss that has settled is judged like a stall.
            at_rest = stalled or (settled and outcome.findings.has_kinks)
            patience = _CONFIRMING_STEPS if searches else 1
            status, exact = self.judge(size, record["outer_loss"], tol, at_rest, patience)
            if searches and (settled or status or stalled):
                away = self.runaway.stop(self.try_exactly, bool(status or stalled))
            if away:
                exact = self.verify()
                record |= exact.outcome.statistics | {outer.stationarity_name: exact.stationarity}
                status = Status.UNRELIABLE if exact.doubtful else Status.CONVERGED
                state.warn("running away", self.runaway.describe(away))
            history.append(record | vars(state.counts) | {"seconds": time.perf_counter() - began})
            if callback is not None:
                paused = time.perf_counter()
                if callback(history[-1]):
                    status = status or Status.INTERRUPTED
                began += time.perf_counter() - paused
            if stalled:
                status = Status.STALLED if status in (None, Status.BIASED) else status
            if state.index >= max_steps:
                status = status or Status.MAX_STEPS
            if status is not None:
                outcome, size = (outcome, size) if exact is None else (exact.outcome, exact.stationarity)
                inner = {name: tensor.clone() for name, tensor in outcome.point.tensors.items()}
                value, counts = self.whole_outer_loss(outcome), replace(state.counts)
                return Result(status, state.index, value, size, inner, counts, history, running_away=away)
            optimizer.step(self.closure)  # type: ignore[arg-type]
            state.index += 1

    def judge(
        self, size: float, value: float, tol: float | None, stalled: bool, patience: int
    ) -> tuple[Status | None, _Exact | None]:
        """Inexact solves can make the estimate vanish too early, so an exact one has the last word."""
        relative = tol is None and self.module.method.outer.stationarity_name == "hypergradient_norm"
        if relative:
            bound = self.convergence.observe(egrads_of(self.parameters), value)
        elif tol is None:
            bound = default_tolerance(self.parameters[0].dtype) * self.state.control.peak_norm
        else:
            bound = tol
        self.steps_below = self.steps_below + 1 if size <= self.margin * bound and tol != 0 else 0
        if self.steps_below < patience and not (tol is None and (stalled or size == 0)):
            return None, None
        exact = self.verify()
        converged = exact.stationarity <= bound
        if relative and (converged or stalled):
            converged = self.convergence.confirm(exact.egrads, lambda: self.try_exactly()[0], stalled)
        if converged:
            return Status.UNRELIABLE if exact.doubtful else Status.CONVERGED, exact
        return Status.BIASED if self.is_biased(size, exact.stationarity, bound) else None, exact

    def whole_outer_loss(self, outcome: Outcome) -> float:
        """A method that draws samples records the loss of its draw."""
        if not self.module.method.is_random:
            return outcome.statistics["outer_loss"]
        with torch.no_grad(), RunningStatistics(self.module):
            return float(self.module.outer_loss(outcome.point.tensors, outcome.batch).mean())

    def is_biased(self, estimate: float, exact: float, bound: float) -> bool:
        """Take note of a verification that failed, and put off the next one."""
        if exact <= bound:
            self.margin *= MIN_CONTRACTION
            return False
        self.failures = self.failures + 1 if exact > _PROGRESS * self.best else 0
        self.best = exact if self.failures == 0 else self.best
        # The next one comes when the estimate has fallen by a little more than the exact value still must.
        self.margin = max(0.8 * bound / exact, 0.2) * estimate / bound if bound else self.margin
        if exact > 2 * estimate:
            self.state.control.tighten(self.parameters[0].dtype)
        joint = self.module.method.estimator.moves_inner and not estimate
        return self.failures >= (_JOINT_FAILURES_WHEN_BIASED if joint else _FAILURES_WHEN_BIASED)

    def try_exactly(self) -> tuple[list[Tensor], float]:
        """At a point that is only a test, of which the user need not be warned."""
        exact = self.verify(silent=True)
        return exact.egrads, exact.outcome.statistics["outer_loss"]

    def verify(self, silent: bool = False) -> _Exact:
        method = self.module.method
        scratch = replace(self.state.scratch(exact=True), counts=self.state.counts, silent=silent)
        exact = method if method.estimator.defines_objective(method.inner) else Auto()
        if optimistic := method.estimator.is_optimistic:
            scratch.start, scratch.tolerated = None, (*scratch.tolerated, "singular")
        with RunningStatistics(self.module):
            outcome = Engine(self.module, exact, scratch).evaluate(self.batch)
            egrads = gradients_of(outcome.loss, self.parameters)
        size = float(method.outer.stationarity(self.parameters, egrads))
        if optimistic and Conditioning(scratch.control.conditioning).singular:
            # What no v can balance is the slope of the outer loss along the set of minimisers.
            size = math.hypot(size, outcome.statistics["linear_residual"])
        return _Exact(outcome, egrads, size, scratch.doubtful)
