"""Conjugate gradients as the linear solver."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._storage.record import Record
from ..manifolds._point import Point, finest_accuracy, norm, rounding_level
from ..problem import Evaluation
from ..problem._host import Numbers, choose, read, recall, some
from ..problem._residuals import Residual
from ._curvature import Conditioning, Curvature
from ._jacobian import solve_for_residual
from ._krylov import Goal, Krylov, conjugate_gradient
from ._part import Schedule, Step, setting_at
from ._preconditioners import DenseInverse
from ._reports import warn_if_missed, warn_of_curvature
from .base import LOOSEST_ERROR, InnerSolution, LinearSolution, LinearSolver, sampled_curvature

_RESTARTS = 2  # the recursion's residual drifts from the true one, so a promised tolerance is checked


class _Memory(Record):
    rhs: list[float] = [0.0]  # noqa: RUF012
    """The largest norm so far, for each task."""


@dataclass(frozen=True)
class ConjugateGradient(LinearSolver):
    """Conjugate gradients, preconditioned by the module's `inverse_hessian` if it has one.

    With `inner_prox` or `inner_residual` the system is not symmetric, and GMRES or a factorisation solves it.
    `shift` and `batch_size` both bias the hypergradient.

    Args:
        tol: The residual norm to reach. None bounds the estimated error of the solution instead, more
            tightly as the hypergradient falls; zero goes on to working precision.
        steps: The most iterations.
        warm_start: Start from the previous step's solution.
        shift: Added to the Hessian's eigenvalues.
        precondition: Use `inverse_hessian`. It is a poor guide to a system with a large `shift`.
        batch_size: Solve with the Hessian of this many samples, drawn once for each solve.

    References:
        Nocedal and Wright, *Numerical Optimization*, <https://doi.org/10.1007/978-0-387-40065-5>.
    """

    tol: float | Schedule | None = None
    steps: int | Schedule = 2000
    warm_start: bool = True
    shift: float = 0.0
    precondition: bool = True
    batch_size: int | None = None

    def __post_init__(self) -> None:
        self._require_positive("steps", "batch_size")
        self._require_positive("tol", "shift", or_zero=True)

    def carry(self, vector: Tensor, source: Point, target: Point) -> Tensor:
        # A solve to a tolerance corrects any start, so it takes the cheapest transport.
        return target.project(vector) if self.tol is None else source.transport(vector, target)

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        if isinstance(inner.evaluation, Residual) and self._solves_through:
            return solve_for_residual(inner.evaluation, rhs, self.tol, step)  # type: ignore[arg-type]
        evaluation = sampled_curvature(inner.evaluation, self.batch_size, step)
        step.findings.linear_follows_accuracy = self.tol is None
        if self.tol is None and self._is_plain and (direct := _by_exact_inverse(evaluation, rhs, step)):
            return direct
        (size,) = read(norm(rhs))
        curvature, budget = self._curvature(evaluation, step), setting_at(self.steps, step)
        goal, operator = self._goal(size, rhs.dtype, curvature, step), partial(self._product, evaluation)
        dense = None if curvature is None else curvature.dense
        reachable, singular = (rhs, False) if dense is None else dense.in_range(rhs)
        reachable = inner.point.project(reachable) if singular else reachable

        def run_from(start: Tensor | None, budget: float) -> Krylov:
            if curvature is not None:
                return curvature.solve(evaluation, operator, reachable, goal, start, budget)
            begun = None if start is None else (start, inner.point.project(rhs - operator(start)))
            inverse = evaluation.inverse_hessian if self.precondition else None
            return conjugate_gradient(operator, rhs, goal, budget, inverse, begun)

        promised = self.tol if isinstance(self.tol, int | float) else None
        run = run_from(start, budget)
        iterations = run.iterations
        for _ in range(_RESTARTS if promised and iterations else 0):
            run = run_from(run.solution, budget - iterations)
            iterations += run.iterations
            if not run.iterations:
                break
        # On the way to a singular direction the iterate can grow without bound: keep none of that.
        useful = ~(run.blocked & (run.residual_norm > size))
        solution = choose(useful, run.solution)
        residual = norm(choose(useful, run.residual + (rhs - reachable) if singular else run.residual, rhs))

        missed = run.residual_norm > torch.finfo(rhs.dtype).eps ** 0.5 * size
        if curvature is not None and curvature.dense is not dense:
            singular = curvature.dense is not None and curvature.dense.in_range(rhs)[1]
        negative = some(run.negative) or (curvature is not None and some(curvature.found.negative))
        probed = curvature is not None and curvature.inspected
        if negative or singular or some(missed & run.blocked):
            warn_of_curvature(step, negative)
        elif promised:
            remedy = "Raise tol or the number of steps, or use float64."
            warn_if_missed(step, "linear solve", residual, promised, remedy)
        elif self.tol is None and some(run.unfinished & (missed | probed)):
            step.warn(
                "linear budget",
                f"The linear solve did not converge in {iterations} iterations: the inner Hessian is singular "
                "or badly conditioned. Add a regulariser to inner_loss, or supply inverse_hessian.",
            )
        return LinearSolution(solution, iterations, residual)

    @property
    def _is_plain(self) -> bool:
        """Whether its system is that of the inner Hessian as it is, and any preconditioner may serve."""
        return self.precondition and not self.shift and self.batch_size is None

    @property
    def _solves_through(self) -> bool:
        """False for the plain recursion of a published method: a fixed number of steps, or a schedule."""
        return self._is_plain and self.tol != 0 and not isinstance(self.tol, Schedule)

    def _product(self, evaluation: Evaluation, vector: Tensor) -> Tensor:
        product = evaluation.hessian(vector)
        return product + self.shift * vector if self.shift else product

    def _curvature(self, evaluation: Evaluation, step: Step) -> Curvature | None:
        if not self._solves_through:
            return None
        if Curvature not in evaluation.factorisations:
            curvature = Curvature(evaluation, step, setting_at(self.steps, step), eager=self.tol is None)
            evaluation.factorisations[Curvature] = curvature
            if curvature.due:
                curvature.inspect(evaluation)
        return evaluation.factorisations[Curvature]

    def _goal(self, size: Numbers, dtype: torch.dtype, curvature: Curvature | None, step: Step) -> Goal:
        finest, rounding = finest_accuracy(dtype), rounding_level(dtype) / 2
        if self.tol is not None:
            floor = torch.finfo(dtype).eps if self.tol else finest
            return Goal(residual=np.maximum(floor * size, setting_at(self.tol, step)))
        # The hypergradient's accuracy is relative to its peak, and a right-hand side that has fallen adds less.
        memory = _Memory(step.memory)
        peak = np.maximum(recall(memory.rhs), size)
        memory.rhs, accuracy = peak.tolist(), np.fmin(step.accuracy * peak / size, LOOSEST_ERROR)
        if curvature is None:
            return Goal(reduction=rounding, accuracy=np.maximum(accuracy, finest))
        # Near rounding, a singular system's residual is mostly what no solution can remove.
        reduction = np.where(curvature.found.singular, finest, rounding)
        return Goal(reduction=reduction, accuracy=accuracy + finest**2)


def _by_exact_inverse(evaluation: Evaluation, rhs: Tensor, step: Step) -> LinearSolution | None:
    """From a factorisation at this point, or an `inverse_hessian` that a probe found exact. One product checks it."""
    inverse = evaluation.factorisations.get(DenseInverse)
    if inverse is None or not inverse.is_definite:
        inverse = Conditioning(step.conditioning).exact_inverse(evaluation, step)
    if inverse is None:
        return None
    solution = evaluation.point.project(inverse(rhs))
    residual = rhs - evaluation.hessian(solution)
    accuracy = max(step.accuracy, finest_accuracy(rhs.dtype))
    if not evaluation.problem.holds(norm(inverse(residual)) <= accuracy * norm(solution)):
        return None
    return LinearSolution(solution, 1, norm(residual))
