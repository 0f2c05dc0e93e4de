"""Symmetric positive definite matrices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import geoopt
import torch
from torch import Tensor

from .. import linalg
from ..linalg._spectral import cholesky, identity_like, squared_log_ratio
from ._base import Manifold, WithDistance, check_square_shape
from ._numerics import add_product
from ._space import Defects, Hessian, TangentSpace


class SPDSpace(TangentSpace):
    """The affine-invariant metric. The tangent vector L S Lᵀ at L Lᵀ has the coordinates S."""

    @cached_property
    def _factor(self) -> Tensor:
        return cholesky(self.point)

    @cached_property
    def _transpose(self) -> Tensor:
        return self._factor.mT

    def _solve(self, matrix: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, matrix, upper=False)

    def project(self, coordinates: Tensor) -> Tensor:
        return (coordinates + coordinates.mT).mul_(0.5)

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        return self._factor @ coordinates @ self._transpose

    def from_ambient(self, tangent: Tensor) -> Tensor:
        return self.project(self._solve(self._solve(tangent).mT))

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.project(self._transpose @ egrad @ self._factor)

    def hessian(self, egrad: Tensor) -> Hessian:
        gradient = self.gradient(egrad)
        return lambda coordinates, ehess: self.project(
            add_product(self._transpose @ ehess @ self._factor, coordinates, gradient)
        )

    def retract(self, coordinates: Tensor) -> Tensor:
        # L (I + S/2 + S²/8), where the bracket has no eigenvalue below 1/2.
        series = add_product(coordinates, coordinates, coordinates, 0.25)
        root = add_product(self._factor, self._factor, series, 0.5)
        return root @ root.mT

    def exp(self, coordinates: Tensor) -> Tensor:
        root = self._factor @ linalg.expm(coordinates * 0.5)
        return root @ root.mT

    def transport(self, coordinates: Tensor, target: Self) -> Tensor:
        # In these coordinates parallel transport is a rotation: the polar factor of the change of frame.
        change = self._solve(target._factor)
        rotation = linalg.invsqrtm(change @ change.mT) @ change
        return self.project(rotation.mT @ coordinates @ rotation)

    def defects(self, tolerance: float) -> Defects:
        scale = self.point.diagonal(0, -2, -1).abs().sqrt()
        allowed = tolerance * scale[..., :, None] * scale[..., None, :]
        yield "it is not symmetric", ((self.point - self.point.mT).abs() > allowed).flatten(-2).any(-1)
        yield "it is singular or not positive definite", self._factor.isnan().flatten(-2).any(-1)


class SPD(WithDistance, Manifold, geoopt.SymmetricPositiveDefinite):
    """Symmetric positive definite matrices under the affine-invariant metric.

    The metric at X is tr(X⁻¹UX⁻¹V). Use `dist2` in losses: it is smooth where the points meet. Transport is
    parallel, and the retraction is L (I + S/2 + S²/8)² Lᵀ, for X = LLᵀ and U = LSLᵀ.

    References:
        Pennec, Fillard and Ayache, *A Riemannian Framework for Tensor Computing*,
        <https://doi.org/10.1007/s11263-005-3222-z>.

    Example:
        >>> rbo.manifolds.SPD().geodesic(0.5, torch.eye(2), torch.diag(torch.tensor([4.0, 9.0]))).diagonal()
        tensor([2., 3.])
    """

    name = "SPD"

    def __init__(self) -> None:
        super().__init__()

    def tangent_space(self, x: Tensor) -> SPDSpace:
        return SPDSpace(x)

    def extra_repr(self) -> str:
        return ""

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return linalg.sym(torch.broadcast_tensors(x, u)[1])

    def projx(self, x: Tensor) -> Tensor:
        """The symmetric part. If that is not positive definite, its small eigenvalues are raised."""
        x = linalg.sym(x)
        size = x.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
        size = torch.where(size > 0, size, 1.0)
        raised = linalg.clamp_eigenvalues(x / size, torch.finfo(x.dtype).eps ** (2 / 3)) * size
        return torch.where(cholesky(x.detach()).isnan(), raised, x)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The squared distance, smooth everywhere."""
        square = squared_log_ratio(x, y, "SPD.dist")
        return square[..., None, None] if keepdim else square

    def _relative(self, x: Tensor, y: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        space = self.tangent_space(linalg.sym(x))
        return space.project(space.to_ambient(function(space.from_ambient(y))))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._relative(x, y, linalg.logm)

    def geodesic(self, t: float | Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The point at `t` on the geodesic from `x` (at 0) to `y` (at 1)."""
        return self._relative(x, y, lambda ratio: linalg.powm(ratio, t))

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        return check_square_shape(shape)

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A random point whose condition number does not grow with its size."""
        noise = torch.randn(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(linalg.expm(noise / noise.shape[-1] ** 0.5), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        """The identity."""
        zeros = torch.zeros(*size, dtype=dtype, device=device)
        self._assert_check_shape(zeros.shape, "x")
        return geoopt.ManifoldTensor(zeros + identity_like(zeros), manifold=self)
