"""Linear systems in a residual's Jacobian, which need be neither symmetric nor definite."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..manifolds._point import finest_accuracy, norm, rounding_level
from ..problem._hook_checks import require_finite
from ..problem._host import Numbers, choose, read, scale, some
from ..problem._residuals import Residual
from ._curvature import (
    ALWAYS_DENSE,
    MAX_CG_STEPS,
    MOST_DENSE_ENTRIES,
    PROBE_RESIDUAL,
    PROBE_STEPS,
    Conditioning,
)
from ._krylov import gmres
from ._part import Step
from ._preconditioners import PROBES, SINGULAR_BELOW, SWEEPS, probes, tangent_probe, unit_vectors
from ._reports import warn_if_missed
from .base import NON_FINITE_HESSIAN, LinearSolution

# Entries in the products that a factorisation takes. With more, they are no faster together than one by one.
_VECTORISED_ENTRIES = 2**19


class Jacobian:
    """Solves on the coordinates that are free to move, so a system has the size of the active set.

    It takes GMRES while that is quick, and then a factorisation or, beyond its size, a diagonal scaling.

    Args:
        residual: Whose Jacobian it is.
        step: The outer step, which knows what served before.
        shift: For each task, a multiple of the identity to add, in the units of the residual's `scale`.
    """

    def __init__(self, residual: Residual, step: Step, shift: Numbers = None) -> None:
        # The residual keeps this object, so a reference back would keep its graph until a garbage collection.
        self._residual, self._shift, self._known = residual.flipped, shift, Conditioning(step.conditioning)
        self._residual.factorisations = {}
        (tasks, self.size), self._index = residual.gradient.shape, None
        if residual.free is not None:
            # A task with fewer free coordinates fills its system with others, which does no harm.
            self.size = max(int(residual.free.sum(-1).max()), 1)
            self._index = residual.free.argsort(dim=-1, descending=True, stable=True)[:, : self.size]
        ones = torch.ones_like(residual.gradient)
        self.rows = self.columns = ones if residual.scale is None else residual.scale
        """The diagonals by which the system is scaled."""
        self._fits = self.size <= 2 * MAX_CG_STEPS and tasks * self.size**2 <= MOST_DENSE_ENTRIES
        self._costly = self._index is not None and self.size * ones.numel() > _VECTORISED_ENTRIES
        """Whether it is a small block of a large problem, where GMRES is tried first at each point."""
        self._inverse: Tensor | None = None
        self.least, self.singular = np.full(tasks, self._known.least), np.zeros(tasks, bool)
        self.iterations, self.unfinished, self._equilibrated = 0, False, False
        served = self._known.preconditioner == "dense" and not self._costly
        if self._fits and (self.size <= ALWAYS_DENSE or served):
            self._factorise()
        elif self._known.preconditioner == "diagonal":
            self._equilibrate()

    def solve(self, rhs: Tensor, accuracy: Numbers, transposed: bool = False) -> Tensor:
        """The solution to a relative error of `accuracy`, or the least-squares one of a singular system."""
        apply, solution, residual = partial(self.apply, transposed=transposed), torch.zeros_like(rhs), rhs
        if self._index is not None and not transposed:
            solution = self._fixed_part(rhs)
            residual = rhs - apply(solution)
        solution = solution + self._solve_free(residual, accuracy, transposed)
        if self._index is not None and transposed:
            solution = solution + self._fixed_part(rhs - apply(solution))
        return self._residual.point.project(solution)

    def error(self, residual: Tensor) -> Numbers:
        """A bound on the scaled distance from the solution that a residual leaves."""
        return read(norm(self.rows * residual))[0] / self.least

    def inspect(self) -> None:
        """Find the least singular value, and whether it is lost in rounding."""
        while self._inverse is None:
            rhs = self._gather(tangent_probe(self._residual.point))
            run = gmres(partial(self._scaled, transposed=True), rhs, PROBE_RESIDUAL, self._budget)
            self.least, self.singular = run.least, run.singular
            ill_conditioned = run.least < torch.finfo(rhs.dtype).eps ** 0.5 * run.largest
            if not (some(run.unfinished | run.singular | ill_conditioned) and self._strengthen()):
                self._known.least = float(run.least.min())
                return

    def apply(self, vectors: Tensor, transposed: bool) -> Tensor:
        product = self._residual.transposed(vectors) if transposed else self._residual.product(vectors)
        if self._shift is None:
            return product
        unit = self._residual.scale
        return product + scale(self._shift, vectors if unit is None else vectors / unit.square())

    @property
    def _budget(self) -> int:
        """A factorisation costs a product for each coordinate, and serves several solves."""
        room = max(MOST_DENSE_ENTRIES // (len(self.singular) * self.size), ALWAYS_DENSE)
        worthwhile = self.size if self._costly else self.size // 4
        return min(max(worthwhile, ALWAYS_DENSE) if self._fits else PROBE_STEPS, PROBE_STEPS, room)

    def _gather(self, vectors: Tensor) -> Tensor:
        if self._index is None:
            return vectors
        return vectors.gather(-1, self._index.expand(*vectors.shape[:-1], -1))

    def _scatter(self, vectors: Tensor) -> Tensor:
        if self._index is None:
            return vectors
        whole = vectors.new_zeros(*vectors.shape[:-1], self.rows.shape[-1])
        return whole.scatter_(-1, self._index.expand_as(vectors), vectors)

    def _fixed_part(self, rhs: Tensor) -> Tensor:
        assert self._index is not None and self._residual.scale is not None
        return (self._residual.scale.square() * rhs).scatter_(-1, self._index, 0)

    def _sides(self, transposed: bool) -> tuple[Tensor, Tensor]:
        return (self.columns, self.rows) if transposed else (self.rows, self.columns)

    def _scaled(self, vectors: Tensor, transposed: bool) -> Tensor:
        """The scaled system on the free coordinates. It is the identity outside the tangent space."""
        (left, right), point, whole = self._sides(transposed), self._residual.point, self._scatter(vectors)
        if point.is_flat:
            return self._gather(left * self.apply(right * whole, transposed))
        tangent = point.project(right * whole)
        return self._gather(left * self.apply(tangent, transposed) + whole - tangent / right)

    def _solve_free(self, rhs: Tensor, accuracy: Numbers, transposed: bool) -> Tensor:
        if self._costly and some(np.isnan(self.least)):
            self.inspect()  # it takes fewer products than a solve to rounding
        solution, residual, spent = torch.zeros_like(rhs), rhs, self.iterations
        while self._inverse is None:
            left, right = self._sides(transposed)
            (size,) = read(norm(self._gather(left * rhs)))
            # With the least singular value unknown, a residual at rounding is the only safe one.
            share = np.fmax(accuracy * np.minimum(self.least, 1), rounding_level(rhs.dtype))
            operator = partial(self._scaled, transposed=transposed)
            run = gmres(operator, self._gather(left * residual), share * size, self._budget)
            self.least, self.singular = np.fmin(self.least, run.least), self.singular | run.singular
            self.iterations += run.iterations
            solution = solution + right * self._scatter(run.solution)
            if not some(run.unfinished | run.singular):
                return solution
            exhausted = self.iterations - spent >= MAX_CG_STEPS
            if not self._strengthen() and (exhausted or not some(run.unfinished)):
                self.unfinished = some(run.unfinished)
                return solution
            residual = rhs - self.apply(solution, transposed)
        left, right = self._sides(transposed)
        matrix, inverse = (x.mT if transposed else x for x in (self._matrix, self._inverse))
        column = self._gather(left * rhs)[..., None]
        found = inverse @ column
        # One refinement makes up for the rounding of an explicit inverse.
        return right * self._scatter((found + inverse @ (column - matrix @ found))[..., 0])

    def _strengthen(self) -> bool:
        """Move on to a stronger means, and let later steps know. False if there is none."""
        if self._fits:
            self._known.preconditioner = "dense"
            self._factorise()
        elif not self._equilibrated:
            self._known.preconditioner, self._known.least = "diagonal", np.nan
            self._equilibrate()
        else:
            return False
        return True

    def _rescale(self, row_sizes: Tensor, column_sizes: Tensor) -> tuple[Tensor, Tensor]:
        """One of Ruiz's sweeps."""
        rows, columns = (torch.where(x > 0, x, 1).rsqrt() for x in (row_sizes, column_sizes))
        self.rows, self.columns = (
            old * (new if self._index is None else torch.ones_like(old).scatter_(-1, self._index, new))
            for old, new in ((self.rows, rows), (self.columns, columns))
        )
        return rows, columns

    def _equilibrate(self) -> None:
        self._equilibrated = True
        self.least, self.singular = np.nan * self.least, np.zeros_like(self.singular)
        for sweep in range(SWEEPS):
            noise = self._gather(probes(self._residual.point, PROBES, sweep + 1))
            for_rows = torch.stack([self._scaled(x, transposed=False) for x in noise])
            for_columns = torch.stack([self._scaled(x, transposed=True) for x in noise])
            self._rescale(for_rows.square().mean(0).sqrt(), for_columns.square().mean(0).sqrt())

    def _factorise(self) -> None:
        eps, units = torch.finfo(self.rows.dtype).eps, unit_vectors(self.size, self.rows)
        chunks = units.split(max(MOST_DENSE_ENTRIES // 8 // self.rows.numel(), 1))
        matrix = torch.cat([self._scaled(x, transposed=True) for x in chunks]).transpose(0, 1)
        require_finite(matrix.flatten(1), NON_FINITE_HESSIAN)
        for _ in range(SWEEPS):
            sizes = matrix.abs()
            rows, columns = self._rescale(sizes.amax(-1), sizes.amax(-2))
            matrix = rows[:, :, None] * matrix * columns[:, None]
        inverse, failures = torch.linalg.inv_ex(matrix)
        norms = norm(matrix.flatten(1)), norm(inverse.flatten(1))
        largest, inverse_norm, failed = read(*norms, failures[:, None])
        self._matrix, self._inverse, self.least, self.singular = matrix, inverse, 1 / inverse_norm, failed < 0
        if some(doubtful := (failed > 0) | ~(SINGULAR_BELOW * eps * largest * inverse_norm < 1)):
            left, values, right = torch.linalg.svd(matrix)
            kept = values > SINGULAR_BELOW * eps * values[:, :1]
            pseudoinverse = right.mT * torch.where(kept, 1 / values, 0)[:, None] @ left.mT
            self._inverse = choose(doubtful, pseudoinverse.flatten(1), inverse.flatten(1)).reshape_as(matrix)
            self.least, whole = read(torch.where(kept, values, torch.inf).amin(-1, True), kept.all(-1, True))
            self.singular = whole == 0

    @classmethod
    def at(cls, residual: Residual, step: Step) -> "Jacobian":
        if cls not in residual.factorisations:
            residual.factorisations[cls] = cls(residual, step)
        return residual.factorisations[cls]


def warn_if_not_unique(jacobian: Jacobian, step: Step) -> None:
    if some(jacobian.singular):
        step.warn(
            "singular",
            "The inner solution is not unique to working precision: the problem is singular in the variables that are "
            "free to move there, so the hypergradient is unreliable. Add a regulariser, use float64, or remove columns "
            "or equations that follow from the others, as one of a category's columns does beside an intercept.",
        )


def solve_for_residual(residual: Residual, rhs: Tensor, tol: float | None, step: Step) -> LinearSolution:
    """The v of the hypergradient, from the transposed system."""
    jacobian, transposed = Jacobian.at(residual, step), not residual.is_flipped
    before = jacobian.iterations
    accuracy = max(step.accuracy**2 if tol is None else 0, finest_accuracy(rhs.dtype))
    solution = jacobian.solve(rhs, accuracy, transposed)
    reached = norm(rhs - jacobian.apply(solution, transposed))
    warn_if_not_unique(jacobian, step)
    if step.findings.at_kink:
        step.warn(
            "active set",
            "The inner solution sits exactly at a change of the active set, where the hypergradient has a kink. "
            "This is its value on one side. Move the parameters a little to choose the side.",
        )
    warn_if_missed(step, "linear solve", reached, tol)
    if tol is None and jacobian.unfinished:
        step.warn(
            "linear budget",
            f"The linear solve did not converge in {jacobian.iterations - before} iterations: the inner problem is "
            "singular or badly conditioned. Add a regulariser, or make a fixed point's map contract more.",
        )
    return LinearSolution(solution, max(jacobian.iterations - before, 1), reached)
