"""How exactly the solvers without a tolerance must solve, and how to find out whether that was enough."""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace

import torch

from ...estimators import Estimate
from ...manifolds._point import Point, dot, finest_accuracy, norm
from ...problem import Problem
from ...problem._autograd import gradients_of, pull_back
from ...problem._outer_variables import OuterVariables
from ...solvers import InnerSolution
from ...solvers._curvature import Conditioning
from ...solvers._part import Step
from ...solvers.base import LOOSEST_ERROR, NEGLIGIBLE_SHARE
from .._method import Plan

EVALUATION_ACCURACY = 1e-9  # an evaluation is rare, and two more Newton steps are cheap
_OUTER_LOSS_ERROR = {torch.float64: 1e-4, torch.float32: 1e-3}  # what the manual promises of an evaluation
_TIGHTER = 0.01  # a check's solves, and those after a failure, are this much more exact
_MARGIN = 0.1  # a failed check aims this far below the bound, since the error varies from step to step
_SHORT_INTERVAL, _LONG_INTERVAL = 16, 100  # steps between checks, each of which costs about three steps


@dataclass
class ErrorControl:
    """The one owner of `Step.accuracy`. It falls with the hypergradient, and further when a check asks for it."""

    exact: bool = False
    """Solve to working precision."""
    accuracy_factor: float = 1.0
    last_norm: float = math.inf
    peak_norm: float = 0.0
    next_check: int = 0
    """The step at which the estimate is next compared with that of a tight solve."""
    error: float | None = None
    """The relative error that the last such check found."""
    conditioning: dict[str, object] = field(default_factory=dict)
    """The entries of a `Conditioning`, as all processes have agreed on them."""
    slack: float = 1.0
    """The optimiser's factor on the accuracy of a warm-started solve."""
    _loose: Estimate | None = None

    @property
    def accuracy(self) -> float:
        progress = self.last_norm / self.peak_norm if self.peak_norm else 1.0
        return 0.0 if self.exact else NEGLIGIBLE_SHARE * self.accuracy_factor * progress

    def observe(self, hypergradient_norm: float) -> None:
        self.last_norm, self.peak_norm = hypergradient_norm, max(self.peak_norm, hypergradient_norm)

    def tighten(self, dtype: torch.dtype, factor: float = _TIGHTER) -> bool:
        """False if the solves are at working precision already."""
        if self.slack * self.accuracy <= finest_accuracy(dtype):
            return False
        self.accuracy_factor *= factor
        return True

    def solve(
        self,
        plan: Plan,
        problem: Problem,
        start: Point,
        step: Step,
        warned: Container[str],
        after_training: Callable[[], None],
    ) -> tuple[InnerSolution, Estimate]:
        """The plan's solves. They go on to far tighter ones if a check is due, or before a Hessian is blamed."""
        doubts: list[tuple[str, str]] = []

        def warn_unless_in_doubt(kind: str, message: str) -> None:
            # Short of the minimum, the curvature need not be that at the minimum.
            if kind in ("negative curvature", "singular") and kind not in warned:
                doubts.append((kind, message))
            else:
                step.warn(kind, message)

        self._loose, held = None, replace(step, warn=warn_unless_in_doubt)
        inner = plan.estimator.solve_inner(plan.inner, problem, start, held)
        if inner.is_training:
            after_training()
        loose = plan.estimator.estimate(problem, inner, held)
        can_tighten = step.accuracy > 0 and step.findings.is_controlled and not plan.is_random
        due = step.index >= self.next_check
        if not (can_tighten and (due or doubts)):
            for doubt in doubts:
                step.warn(*doubt)
            return inner, loose
        accuracy = _TIGHTER * min(step.accuracy, _TIGHTER)
        tight = replace(
            step, accuracy=accuracy, previous=inner.point, inspect=bool(doubts) or not step.inspect
        )
        problem.counts.inner_solves += 1
        solution = plan.inner.continue_from(inner.evaluation, tight)
        solution.iterations = inner.iterations
        estimate = plan.estimator.estimate(problem, solution, tight)
        if estimate.linear is not None and loose.linear is not None:
            estimate.linear.iterations = loose.linear.iterations
        self._loose = loose if due else None
        return solution, estimate

    def conclude(self, step: Step, x: OuterVariables, estimate: Estimate, searches: bool) -> None:
        """Once every process has an estimate: measure the error of a checked step, and set the accuracy by it."""
        loose, self._loose = self._loose, None
        if loose is not None or step.inspect:
            self.conditioning = Conditioning(step.conditioning).worst_of(x.ranks).entries
        if loose is None:
            return
        error = self.error = _relative_error(x, loose, estimate)
        # Early in training the problem changes quickly. A search notices for itself when inexact solves do harm.
        interval = _LONG_INTERVAL if searches else min(max(2 * step.index, _SHORT_INTERVAL), _LONG_INTERVAL)
        if error > LOOSEST_ERROR and self.tighten(
            estimate.outer.value.dtype, _MARGIN * LOOSEST_ERROR / error
        ):
            interval, step.findings.too_rough = _SHORT_INTERVAL, _TIGHTER * error > LOOSEST_ERROR
        elif error < NEGLIGIBLE_SHARE * LOOSEST_ERROR:
            self.accuracy_factor = min(self.accuracy_factor / _MARGIN, 1.0)
        self.next_check = step.index + interval


def _relative_error(x: OuterVariables, loose: Estimate, tight: Estimate) -> float:
    """Of the hypergradient over all processes."""
    parameters, cut = list(x.parameters.values()), len(x.leaves)
    right, rough = (gradients_of(each.surrogate, [*x.leaves, *parameters]) for each in (tight, loose))
    change = [a - b for a, b in zip(rough, right, strict=True)]
    squares = x.ranks.mean(
        torch.stack([torch.stack([g.square().sum() for g in each]) for each in (change, right)])
    )
    by_input = (squares[0] / squares[1]).nan_to_num(0, 1).sqrt()
    # A backward pass through a backbone is expensive, and a compiled one allows no second.
    if cut and by_input.max() < _MARGIN * NEGLIGIBLE_SHARE:
        return float(by_input.max())
    try:
        further = [pull_back(x.sources, parameters, each[:cut]) for each in (change, right)]
    except RuntimeError:
        return float(by_input.max())
    sizes = []
    for each, more in zip((change, right), further, strict=True):
        egrads = [a + b.to_dense() for a, b in zip(each[cut:], more, strict=True)]
        sizes.append(norm(x.point.gradient(x.ranks.mean_each(egrads))))
    return float((sizes[0] / sizes[1]).nan_to_num(0, 1))


def check_evaluation(inner: InnerSolution, step: Step) -> None:
    """Warn if what the solve had to leave open matters to the outer loss."""
    if not (doubts := step.findings.undetermined):
        return
    try:
        outer = inner.latest.problem.outer(inner.point)
    except Exception:  # a batch for predictions need not hold what the outer loss reads
        return
    allowed = _OUTER_LOSS_ERROR[inner.point.dtype] * outer.value.abs()
    if any((dot(outer.gradient, doubt).abs() > allowed).any() for doubt in doubts):
        step.warn(
            "singular",
            "The inner Hessian is singular to working precision, or too badly conditioned for the solver, so the "
            "inner solution is not determined in a direction that changes the outer loss. Add a regulariser to "
            "inner_loss, supply inverse_hessian, or use float64.",
        )
