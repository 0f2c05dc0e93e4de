"""Inexact Newton with a line search: the inner solver that has nothing to tune."""

from dataclasses import dataclass

from ..manifolds._point import Point
from ..problem import Evaluation, Problem
from ._newton_solve import NewtonSolve
from ._part import Step
from ._proximal_solve import ProximalSolve
from ._root_solve import RootSolve
from .base import InnerSolution, InnerSolver


@dataclass(frozen=True)
class NewtonCG(InnerSolver):
    """Riemannian Newton steps, each found by conjugate gradients and safeguarded by a line search.

    With `inner_prox`, accelerated proximal steps first find the active set. With `inner_residual`, the steps go
    towards a root.

    Args:
        tol: The gradient norm to reach. None bounds the estimated distance to the solution instead, more
            tightly as the hypergradient falls.
        steps: The most iterations.
        batch_size: Take each iteration's Hessian on this many samples. Gradients and the stopping test use all.

    References:
        Nocedal and Wright, *Numerical Optimization*, <https://doi.org/10.1007/978-0-387-40065-5>.
    """

    tol: float | None = None
    steps: int = 200
    batch_size: int | None = None

    def __post_init__(self) -> None:
        self._require_positive("tol", "steps", "batch_size")

    def solve(self, problem: Problem, start: Point, step: Step) -> InnerSolution:
        if problem.kind != "smooth" and self.batch_size is None:
            kind = ProximalSolve if problem.kind == "prox" else RootSolve
            solve = kind(problem, start, step, self.tol, self.steps)
            return InnerSolution(solve.run(), solve.iterations)
        current = problem.inner(start, second_order=True)
        current.require_finite()
        return self.continue_from(current, step, improve=True)

    def continue_from(self, current: Evaluation, step: Step, improve: bool = False) -> InnerSolution:
        """With `improve`, a start that is good enough still gets better, so that no error lingers."""
        solve = NewtonSolve(current, step, self.tol, self.steps, self.batch_size)
        return InnerSolution(solve.run(improve), solve.iterations)
