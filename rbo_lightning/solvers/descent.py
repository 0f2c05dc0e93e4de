"""Gradient descent with a fixed or an adaptive step: on the inner loss, and on the linear system."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..manifolds._point import Point, norm
from ..problem import Evaluation, Problem
from ._part import Part, Schedule, Step, setting_at
from ._reports import divergence, require_convergent, warn_if_missed
from .base import InnerSolution, InnerSolver, LinearSolution, LinearSolver, sampled_curvature


@dataclass(frozen=True)
class _Descent(Part):
    lr: float = 0.1
    steps: int | Schedule = 20
    tol: float | Schedule | None = None
    adaptive: bool = False

    def __post_init__(self) -> None:
        self._require_positive("lr", "steps", "tol", "batch_size")

    def _step_factor(self, outer_index: int, index: int) -> float:
        return 1.0

    def _conclude(self, solve: str, first: Tensor, last: Tensor, step: Step) -> None:
        # Measured against the largest start so far, since one start may be stationary by chance.
        require_convergent(
            solve, self.step_sizes(), last, math.inf if self.adaptive else step.peak(solve, first)
        )
        warn_if_missed(step, solve, last, self.tol, "Raise tol or the number of steps.")


class _Pace:
    """The step sizes of one solve."""

    def __init__(self, settings: _Descent, step: Step) -> None:
        self.settings, self.iterations = settings, 0
        self.budget = int(setting_at(settings.steps, step))
        self.tol = None if settings.tol is None else setting_at(settings.tol, step)
        self.total: Tensor | float = settings.lr**-2
        self.outer_index = step.index

    def next(self, gradient: Tensor) -> Tensor | float | None:
        """Each task's step size at this gradient, or None when the solve is over."""
        if self.iterations == self.budget:
            return None
        rate: Tensor | float = self.settings.lr
        if self.settings.adaptive or self.tol is not None:
            size = norm(gradient.detach())
            if self.settings.adaptive:
                self.total = self.total + size.square()
                rate = self.total.rsqrt()
            if self.tol is not None:
                if not (active := size > self.tol).any():
                    return None
                rate = rate * active.to(size.dtype)
        factor = self.settings._step_factor(self.outer_index, self.iterations)
        self.iterations += 1
        return rate if factor == 1 else factor * rate


@dataclass(frozen=True)
class GradientDescent(_Descent, InnerSolver):
    """Riemannian gradient descent on the inner loss.

    Args:
        lr: The step size; with `adaptive`, its upper limit.
        steps: The number of steps; with `tol`, the most.
        tol: Stop a task at this gradient norm.
        adaptive: Step by `1 / sqrt(lr**-2 + sum of squared gradient norms)`, summed anew at each outer step.
        exponential: Move by the exponential map instead of the retraction.
        batch_size: Draw this many samples for each step.
        decay: Multiply the step size by `(k + 1)**-decay` at outer step k.
        harmonic: Multiply it by `2 / (t + 2)` at step t of each solve, which averages out sampling noise.
    """

    exponential: bool = False
    batch_size: int | None = None
    decay: float = field(default=0.0, kw_only=True)
    harmonic: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("decay", or_zero=True)

    def _step_factor(self, outer_index: int, index: int) -> float:
        return math.pow(outer_index + 1, -self.decay) * (2 / (index + 2) if self.harmonic else 1)

    def step_sizes(self) -> dict[str, float]:
        return {"initial_step" if self.adaptive else "inner_lr": self.lr}

    def solve(self, problem: Problem, start: Point, step: Step, recorded: int = 0) -> InnerSolution:
        """With `recorded`, the gradients of that many final steps keep their graph."""
        pace = _Pace(self, step)

        def evaluate(point: Point) -> Evaluation:
            index, budget = pace.iterations, pace.budget
            sample = problem.sample(self.batch_size if index < budget else None, step.generator)
            if recorded and index >= budget - recorded:
                return sample.inner(point, differentiable=True)
            return sample.inner(point, second_order=index == budget)

        current = evaluate(start)
        current.require_finite()
        first = current.gradient_norm
        while (rate := pace.next(current.gradient)) is not None:
            try:
                direction = problem.scale_step(current.point, current.gradient)
                current = evaluate(current.point.move(-rate * direction, self.exponential))
            except torch.linalg.LinAlgError as error:
                raise divergence("inner solve", self.step_sizes(), torch.ones_like(first)) from error
        if current.problem is not problem:
            current = problem.inner(current.point)
        self._conclude("inner solve", first, current.gradient_norm + 0 * current.value, step)
        return InnerSolution(current, pace.iterations)


@dataclass(frozen=True)
class LinearDescent(_Descent, LinearSolver):
    """Gradient descent on the linear system.

    From zero and with a fixed step it sums the Neumann series, `lr * sum((I - lr * Hessian)**i for i < steps)`.

    Args:
        lr: The step size; with `adaptive`, its upper limit.
        steps: The number of steps; with `tol`, the most.
        tol: Stop a task at this residual norm.
        adaptive: Step by `1 / sqrt(lr**-2 + sum of squared residual norms)`, summed anew at each outer step.
        warm_start: Start from the previous step's solution.
        batch_size: Draw this many samples for each Hessian product.
    """

    warm_start: bool = False
    batch_size: int | None = None

    def step_sizes(self) -> dict[str, float]:
        return {"initial_step" if self.adaptive else "linear_lr": self.lr}

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        def hessian(vector: Tensor) -> Tensor:
            return sampled_curvature(inner.evaluation, self.batch_size, step).hessian(vector)

        solution = torch.zeros_like(rhs) if start is None else start
        residual = rhs if start is None else rhs - hessian(start)
        first, pace = norm(residual), _Pace(self, step)
        while (rate := pace.next(residual)) is not None:
            solution = solution + rate * residual
            residual = rhs - hessian(solution)
        size = norm(residual)
        self._conclude("linear solve", first, size, step)
        return LinearSolution(solution, pace.iterations, size)
