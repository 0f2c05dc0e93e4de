"""Approximate inverses of the inner Hessian that do not depend on the units of the inner variables."""

import numpy as np
import torch
from torch import Tensor

from ..manifolds._point import Point, norm
from ..problem import Evaluation
from ..problem._hook_checks import require_finite
from ..problem._host import every, read, some
from .base import NON_FINITE_HESSIAN

SINGULAR_BELOW = 64  # roundings of the largest eigenvalue
# Of an equilibration: each norm within a half, and units 1e12 apart within a factor of 2.
PROBES, SWEEPS = 8, 6


def probes(point: Point, count: int, seed: int = 0) -> Tensor:
    """Gaussian vectors that are alike for all tasks and processes, and leave the run's random numbers alone."""
    zeros, generator = point.zeros(), torch.Generator().manual_seed(seed)
    noise = torch.randn(count, 1, zeros.shape[-1], generator=generator, dtype=torch.float32, device="cpu")
    return noise.to(zeros) + zeros


def tangent_probe(point: Point) -> Tensor:
    return point.project(probes(point, 1)[0])


def unit_vectors(size: int, like: Tensor) -> Tensor:
    """Of shape `(size, tasks, size)`: the columns of the identity, for each of the tasks of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)[:, None].expand(-1, len(like), -1)


def dense_hessian(evaluation: Evaluation, shift: float = 0.0) -> Tensor:
    """Of shape `(tasks, size, size)`. Coordinates outside the tangent space get a typical eigenvalue."""
    point, (tasks, size) = evaluation.point, evaluation.gradient.shape
    units = unit_vectors(size, evaluation.gradient)
    tangents = point.project(units)
    products = evaluation.hessians(tangents)
    matrix = (products + shift * tangents if shift else products).transpose(0, 1)
    if not point.is_flat:
        # Each variable has its own unit, and so its own typical eigenvalue.
        blocks = [x.reshape(tasks, -1) for x in point.split(matrix.diagonal(dim1=1, dim2=2).abs())]
        typical = torch.cat([block.amax(-1, keepdim=True).expand_as(block) for block in blocks], -1)
        matrix = matrix + (typical * (units - tangents)).transpose(0, 1)
    return (matrix + matrix.mT).mul_(0.5)


class DenseInverse:
    """Cholesky's factorisation or, where a pivot is small, the eigenvalues of the matrix scaled to a unit diagonal.

    That is near the best scaling (van der Sluis). Where the matrix is not positive definite, it inverts the
    eigenvalues' magnitudes, and treats those lost in rounding as the largest. `softest` is then a direction of
    negative or vanishing curvature.
    """

    def __init__(self, matrix: Tensor) -> None:
        eps, diagonal = torch.finfo(matrix.dtype).eps, matrix.diagonal(dim1=1, dim2=2)
        self._factor, failures = torch.linalg.cholesky_ex(matrix)
        pivots = self._factor.diagonal(dim1=1, dim2=2).square() / diagonal
        least_pivot, failed = read(pivots.amin(-1, keepdim=True), failures[:, None])
        self.negative = self.singular = np.zeros(len(matrix), bool)
        self.softest: Tensor | None = None
        # A pivot may exceed the least eigenvalue by a factor of the size, so any small one has that looked at.
        self.is_definite = every((least_pivot > SINGULAR_BELOW**2 * eps) & (failed == 0))
        if self.is_definite:
            return
        require_finite(matrix.flatten(1), NON_FINITE_HESSIAN)
        diagonal = diagonal.abs()
        for fallback in (matrix.abs().amax(-1), diagonal.amax(-1, keepdim=True), 1.0):
            diagonal = torch.where(diagonal > 0, diagonal, fallback)
        self._scale = diagonal.rsqrt()
        values, self._vectors = torch.linalg.eigh(self._scale[:, :, None] * matrix * self._scale[:, None])
        largest = values.abs().amax(-1, keepdim=True).clamp_min(1)
        self._lost = values.abs() <= SINGULAR_BELOW * eps * largest
        self._values = torch.where(self._lost, largest, values)
        negative, soft = values[:, :1] < -(eps**0.5) * largest, self._lost | (values < 0)
        self.negative, self.singular = read(negative, soft.any(-1, keepdim=True) & ~negative) > 0
        null = (self._vectors * soft[:, None]).sum(-1)
        self.softest = self._scale * torch.where(negative, self._vectors[..., 0], null)

    def __call__(self, vector: Tensor, signed: bool = False) -> Tensor:
        if self.is_definite:
            return torch.cholesky_solve(vector[..., None], self._factor)[..., 0]
        column, values = (self._scale * vector)[..., None], self._values if signed else self._values.abs()
        return self._scale * (self._vectors @ (self._vectors.mT @ column / values[..., None]))[..., 0]

    def matrix(self) -> Tensor:
        if self.is_definite:
            return torch.cholesky_inverse(self._factor)
        inverse = self._vectors / self._values.abs()[:, None] @ self._vectors.mT
        return self._scale[:, :, None] * inverse * self._scale[:, None]

    def in_range(self, vector: Tensor) -> tuple[Tensor, bool]:
        """`vector` without its part along the vanishing eigenvalues, and whether that part is more than rounding."""
        if not some(self.singular | self.negative):
            return vector, False
        scaled = self._scale * vector
        outside = (self._vectors @ (self._lost[..., None] * (self._vectors.mT @ scaled[..., None])))[..., 0]
        matters = norm(outside) > torch.finfo(vector.dtype).eps ** 0.5 * norm(scaled)
        return vector - outside / self._scale, bool(matters.any())


def squared_row_norms(evaluation: Evaluation, diagonal: Tensor, seed: int) -> Tensor:
    """Of the Hessian scaled on both sides by `diagonal ** -0.5`, estimated from random products."""
    point, scale = evaluation.point, diagonal.rsqrt()
    products = evaluation.hessians(point.project(scale * probes(point, PROBES, seed)))
    return (scale * products).square().mean(0)


def equilibrate(evaluation: Evaluation, spread: float = 1.0) -> Tensor:
    """A diagonal that scales the Hessian's rows to equal norms (Ruiz), from products alone (Bradley, Murray).

    Each sweep takes the root of the ratio between the rows' units. They end once that is within `spread`.
    """
    diagonal = torch.ones_like(evaluation.gradient)
    for sweep in range(SWEEPS):
        squares = squared_row_norms(evaluation, diagonal, sweep + 1)
        sizes = torch.where((squares > 0) & squares.isfinite(), squares.sqrt(), torch.nan)
        typical = sizes.nanmedian(-1, keepdim=True).values.nan_to_num(1)
        sizes = torch.where(sizes > 0, sizes, typical)
        if spread > 1 and ((sizes < spread * typical) & (typical < spread * sizes)).all():
            return diagonal * typical
        diagonal = diagonal * sizes
    return diagonal
