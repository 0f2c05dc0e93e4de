"""The minimal residual method, for inner Hessians that may be indefinite."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..manifolds._point import dot, finest_accuracy, norm
from ._part import Schedule, Step, setting_at
from ._reports import warn_if_missed
from .base import InnerSolution, LinearSolution, LinearSolver


@dataclass(frozen=True)
class MINRES(LinearSolver):
    """Minimises the residual over the vectors that conjugate gradients would search, at the same cost.

    The Hessian need only be symmetric. So it suits a network after a few inner steps, as in iMAML, where
    conjugate gradients stop at negative curvature. Paige and Saunders, Solution of Sparse Indefinite Systems
    of Linear Equations, https://doi.org/10.1137/0712047.

    Args:
        steps: The most iterations, each one Hessian product.
        tol: The residual norm to reach. None takes all the steps, unless working precision comes first.
        shift: Added to the Hessian's eigenvalues.

    Example:
        >>> import rbo_lightning as rbo
        >>> imaml = rbo.Method(
        ...     rbo.solvers.SGD(0.1, 5), rbo.estimators.Implicit(rbo.solvers.MINRES(5)), rbo.optim.Adam()
        ... )
    """

    steps: int | Schedule = 20
    tol: float | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        self._require_positive("steps", "tol")
        self._require_positive("shift", or_zero=True)

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        # Lanczos's recurrence gives the basis, and Givens rotations keep its tridiagonal matrix factorised.
        residual, accuracy = norm(rhs), finest_accuracy(rhs.dtype)
        tol = (accuracy * residual).clamp_min(self.tol or 0.0)
        active, basis = residual > tol, _divide(rhs, residual)
        solution = last_basis = direction = last_direction = torch.zeros_like(rhs)
        coupling = sine = last_sine = largest = torch.zeros_like(residual)
        cosine = last_cosine = torch.ones_like(residual)
        budget, iterations = setting_at(self.steps, step), 0
        while iterations < budget and active.any():
            iterations += 1
            product = inner.evaluation.hessian(basis) + self.shift * basis - coupling * last_basis
            diagonal = dot(basis, product)
            product = inner.point.project(product - diagonal * basis)
            next_coupling = norm(product)
            near = cosine * last_cosine * coupling + sine * diagonal
            far = last_sine * coupling
            rotated = cosine * diagonal - sine * last_cosine * coupling
            pivot = rotated.hypot(next_coupling)
            largest = torch.maximum(largest, diagonal.hypot(next_coupling))
            # A vanishing pivot means that the rest of the residual lies in the Hessian's null space.
            active = active & ~(pivot <= accuracy * largest)
            last_cosine, cosine = cosine, _divide(rotated, pivot)
            last_sine, sine = sine, _divide(next_coupling, pivot)
            following = _divide(basis - near * direction - far * last_direction, pivot)
            last_direction, direction = direction, torch.where(active, following, 0)
            solution = torch.where(active, solution + cosine * residual * direction, solution)
            residual = torch.where(active, -sine * residual, residual)
            active = active & (residual.abs() > tol)
            last_basis, basis, coupling = basis, _divide(product, next_coupling), next_coupling
        warn_if_missed(step, "linear solve", residual.abs(), self.tol, "Raise tol or the number of steps.")
        return LinearSolution(solution, iterations, residual.abs())


def _divide(vector: Tensor, size: Tensor) -> Tensor:
    """Zero for the tasks whose `size` is zero."""
    return vector / torch.where(size == 0, torch.inf, size)
