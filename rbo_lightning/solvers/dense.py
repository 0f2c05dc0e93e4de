"""The exact inverse of the inner Hessian, from one dense factorisation."""

from dataclasses import dataclass

from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds._point import norm
from ..problem._host import some
from ._part import Step
from ._preconditioners import DenseInverse, dense_hessian
from ._reports import warn_of_curvature
from .base import InnerSolution, LinearSolution, LinearSolver
from .conjugate_gradient import ConjugateGradient

MAX_DENSE_ENTRIES = 2**28


def require_dense_fits(what: str, entries: int, remedy: str) -> None:
    if entries > MAX_DENSE_ENTRIES:
        raise ConfigurationError(
            f"The dense {what} would have {entries:,} entries, and the limit is {MAX_DENSE_ENTRIES:,}. {remedy}"
        )


@dataclass(frozen=True)
class ExactInverse(LinearSolver):
    """Builds the Hessian column by column and factorises it once per point.

    A module's own `inverse_hessian` takes its place; if that is only approximate, CG removes the error.

    Args:
        shift: Added to the Hessian's eigenvalues.
    """

    shift: float = 0.0

    def __post_init__(self) -> None:
        self._require_positive("shift", or_zero=True)

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        evaluation, step.findings.linear_follows_accuracy = inner.evaluation, inner.evaluation.is_gradient
        if evaluation.inverse_hessian is not None or not evaluation.is_gradient:
            return ConjugateGradient(shift=self.shift).solve(inner, rhs, None, step.exact())
        if self not in evaluation.factorisations:
            tasks, size = rhs.shape
            require_dense_fits("inner Hessian", tasks * size**2, "Use conjugate gradients (estimator='cg').")
            matrix = dense_hessian(evaluation, self.shift)
            evaluation.factorisations[self] = matrix, DenseInverse(matrix)
        matrix, inverse = evaluation.factorisations[self]
        reachable, unreachable = inverse.in_range(rhs)
        solution = inverse(reachable, signed=True)
        if some(inverse.negative) or unreachable:
            warn_of_curvature(step, negative=some(inverse.negative))
        residual = norm(rhs - (matrix @ solution[..., None])[..., 0])
        return LinearSolution(inner.point.project(solution), 1, residual)
