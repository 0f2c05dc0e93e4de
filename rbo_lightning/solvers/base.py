"""The two kinds of solver: for the inner problem, and for linear systems in its Hessian."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from ..manifolds._point import Point
from ..problem import Evaluation, Problem
from ..problem._host import Numbers
from ._part import Part, Step
from ._secants import Secants

SUFFICIENT_DECREASE = 1e-4  # Armijo's constant (Nocedal and Wright, Numerical Optimization, section 3.1)
MIN_CONTRACTION, MAX_CONTRACTION = 0.1, 0.5  # of a rejected step (Dennis and Schnabel, algorithm A6.3.1)
GROWTH_WHEN_DIVERGING = 1e4  # of a gradient over its peak: far more than a convergent method overshoots
MAX_STEP_GROWTH = 4  # from one step to the next, as in a trust region (Dennis and Schnabel, algorithm A6.4.5)
NEGLIGIBLE_SHARE = 1e-3  # of an earlier scale: the floor under a size that is on its way to zero
LOOSEST_ERROR = 0.03  # of a hypergradient: below the promised tenth, to leave room between checks
AVERAGING_RATE = 0.1  # of a moving average over batches: that of the first moment in Adam (Kingma and Ba)
KINK_REMEDY = "A kink, such as abs() or a hinge, or a constraint belongs in inner_prox (argmin's prox=)."
NON_FINITE_HESSIAN = (
    "The second derivative of inner_loss is not finite (NaN or infinity). Look for a norm or sqrt at zero, or "
    "an eigendecomposition at repeated eigenvalues: rbo.linalg and rbo.manifolds.SPD have safe versions."
)


@dataclass
class InnerSolution:
    """What an `InnerSolver` returns.

    Attributes:
        iterations: How many it took.
    """

    evaluation: Evaluation
    """The inner loss where the solver stopped."""
    iterations: int = 0
    secants: Secants | None = None
    """A quasi-Newton solver's estimate of the inverse Hessian there."""
    is_training: ClassVar[bool] = False
    """Whether each step was one of ordinary training, and so counts in a normalisation layer's statistics."""

    @property
    def point(self) -> Point:
        return self.evaluation.point

    @property
    def latest(self) -> Evaluation:
        """The last evaluation that was made: for a solver that takes none at its end, the one before."""
        return self.evaluation


class InnerSolver(Part, ABC):
    """Minimises the inner loss, for all tasks together."""

    @abstractmethod
    def solve(self, problem: Problem, start: Point, step: Step) -> InnerSolution:
        """Minimise `problem.inner` from `start`."""

    def continue_from(self, current: Evaluation, step: Step, improve: bool = False) -> InnerSolution:
        """Go on from where the inner loss is known. Unless it must `improve`, a solver may leave it at that."""
        return self.solve(current.problem, current.point, step)


@dataclass
class LinearSolution:
    """What a `LinearSolver` returns.

    Attributes:
        vector: The solution, of shape `(tasks, size)`.
        iterations: How many it took.
    """

    vector: Tensor
    iterations: int = 0
    residual: Tensor | None = None
    """The norm of `rhs - Hessian[vector]` per task, where the solver knows it."""


class LinearSolver(Part, ABC):
    """Solves `Hessian[v] = rhs` in the tangent space at the inner solution."""

    warm_start: bool = False
    """Whether it wants the previous step's solution, transported, as `start`."""

    def check(self, inner: InnerSolver) -> None:
        """Raise a ConfigurationError if this solver cannot follow `inner`."""

    def carry(self, vector: Tensor, source: Point, target: Point) -> Tensor:
        """Move a warm start to the new inner solution."""
        return source.transport(vector, target)

    @abstractmethod
    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        """Solve with the products of `inner.evaluation.hessian`, from `start` if there is one."""


def contraction(expected: Numbers, change: Numbers) -> Numbers:
    """What to keep of a step whose `change` fell short of its slope's: the minimum of their parabola, in bounds."""
    with np.errstate(all="ignore"):
        minimum = np.divide(expected, 2 * (expected - change))
        return np.fmin(np.fmax(minimum, MIN_CONTRACTION), MAX_CONTRACTION)


def sampled_curvature(whole: Evaluation, batch_size: int | None, step: Step) -> Evaluation:
    """The inner loss at the same point, for Hessian products: on a new draw of samples, or on all of them."""
    if batch_size is None:
        return whole
    return whole.problem.sample(batch_size, step.generator).inner(whole.point, second_order=True)
