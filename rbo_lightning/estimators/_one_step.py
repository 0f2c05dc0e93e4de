"""For estimators that take one step on y for each step of x, and so take the inner solver's step themselves."""

from typing import ClassVar

from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds._point import Point
from ..problem import Problem
from ..solvers import GradientDescent, InnerSolution, InnerSolver
from ..solvers._part import Step
from .base import Estimator


class Stepping(InnerSolution):
    """The inner loss before a gradient step of size `lr`. Where mini-batches are numbered, it is that of `index`."""

    def __init__(self, problem: Problem, point: Point, lr: float, index: int = 0) -> None:
        super().__init__(problem.inner(point, second_order=True), 1)
        self.evaluation.require_finite()
        self.lr, self.index = lr, index


class OneStepEstimator(Estimator):
    """In training, `solve_inner` only evaluates, and `estimate` gives the end of the step as `next_start`."""

    moves_inner: ClassVar[bool] = True
    _preset: ClassVar[str]
    _adaptive: ClassVar[bool] = False

    def check(self, inner: InnerSolver) -> None:
        adaptive = self._adaptive
        if not isinstance(inner, GradientDescent) or inner != GradientDescent(inner.lr, 1, adaptive=adaptive):
            raise ConfigurationError(
                f"{type(self).__name__} takes one {'adaptive' if adaptive else 'plain'} inner step at a time, "
                f"unlike {inner!r}. Use GradientDescent(lr, steps=1{', adaptive=True' * adaptive})."
            )

    def solve_inner(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        assert isinstance(solver, GradientDescent)
        self._require_shared(start, self._preset)
        if problem.outer_variables is None:
            return solver.solve(problem, start, step)
        return self._evaluate(problem, start, solver.lr, step)

    def _evaluate(self, problem: Problem, start: Point, lr: float, step: Step) -> Stepping:
        return Stepping(problem, start, lr)


def carried_v(point: Point, step: Step) -> Tensor:
    """The last step's solution of the linear system, transported to `point`. Zero after a fresh start."""
    if step.previous is None or "v" not in step.memory:
        return point.zeros()
    return step.previous.transport(step.memory["v"], point)
