"""Matrices with orthonormal columns."""

import math

import geoopt
import torch
from torch import Tensor

from ..linalg import sym
from ..linalg._spectral import identity_like
from ._base import Manifold
from ._numerics import add_product
from ._space import Defects, Hessian, TangentSpace


def _orthonormalise(matrix: Tensor) -> Tensor:
    q, r = torch.linalg.qr(matrix)
    return q * r.diagonal(0, -2, -1).sign().unsqueeze(-2)


class StiefelSpace(TangentSpace):
    """The metric of the surrounding Euclidean space."""

    def project(self, coordinates: Tensor) -> Tensor:
        overlap = self.point.mT @ coordinates
        return add_product(coordinates, self.point, overlap + overlap.mT, -0.5)

    def hessian(self, egrad: Tensor) -> Hessian:
        normal = sym(self.point.mT @ egrad)
        return lambda coordinates, ehess: self.project(add_product(ehess, coordinates, normal, -1.0))

    def retract(self, coordinates: Tensor) -> Tensor:
        return _orthonormalise(self.point + self.to_ambient(coordinates))

    def exp(self, coordinates: Tensor) -> Tensor:
        spin = self.point.mT @ coordinates
        return _orthonormalise(self._flow(coordinates, spin, spin) @ torch.linalg.matrix_exp(-spin))

    def _flow(self, velocity: Tensor, upper: Tensor, lower: Tensor) -> Tensor:
        """[X V] exp([[upper, -VᵀV], [I, lower]]) [I; 0], the form of every geodesic here."""
        top = torch.cat([upper, -velocity.mT @ velocity], -1)
        bottom = torch.cat([identity_like(upper).expand_as(upper), lower], -1)
        flow = torch.linalg.matrix_exp(torch.cat([top, bottom], -2))
        p = upper.shape[-1]
        return self.point @ flow[..., :p, :p] + velocity @ flow[..., p:, :p]

    def _canonical_exp(self, coordinates: Tensor) -> Tensor:
        """The geodesic of the canonical metric, which the Grassmann manifold shares."""
        tangent = self.to_ambient(coordinates)
        spin = self.point.mT @ tangent
        return _orthonormalise(self._flow(tangent - self.point @ spin, spin, torch.zeros_like(spin)))

    def defects(self, tolerance: float) -> Defects:
        error = self.point.mT @ self.point - identity_like(self.point)
        yield "its columns are not orthonormal", (error.abs() > tolerance).flatten(-2).any(-1)


class CanonicalStiefelSpace(StiefelSpace):
    """The canonical metric, which halves the squared length of the part XΩ of a tangent vector."""

    exp = StiefelSpace._canonical_exp

    def _stretch(self, tangent: Tensor, factor: float) -> Tensor:
        return add_product(tangent, self.point, self.point.mT @ tangent, factor - 1)

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        return self._stretch(coordinates, math.sqrt(2))

    def from_ambient(self, tangent: Tensor) -> Tensor:
        return self._stretch(self.project(tangent), math.sqrt(0.5))

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.to_ambient(self.project(egrad))

    def hessian(self, egrad: Tensor) -> Hessian:
        x = self.point
        normal = sym(x.mT @ egrad)

        def apply(coordinates: Tensor, ehess: Tensor) -> Tensor:
            u = self.to_ambient(coordinates)
            twist = x @ (u.mT @ egrad) + egrad @ (u.mT @ x)
            return self.gradient(ehess + 0.5 * twist - self._stretch(u, 0.0) @ normal)

        return apply


class Stiefel(Manifold, geoopt.EuclideanStiefel):
    """n × p matrices with orthonormal columns, under the metric of the surrounding Euclidean space.

    The retraction is the QR factor of X + U, and transport is by projection. For n = p the determinant is 1 or −1,
    and a solve keeps the one that it starts with.

    References:
        Edelman, Arias and Smith, *The Geometry of Algorithms with Orthogonality Constraints*,
        <https://arxiv.org/abs/physics/9806030>.

    Example:
        >>> basis = geoopt.ManifoldParameter(torch.eye(5, 2), manifold=rbo.manifolds.Stiefel())
        >>> moved = basis.manifold.retr(basis, torch.ones(5, 2))
        >>> torch.allclose(moved.T @ moved, torch.eye(2), atol=1e-6)
        True
    """

    name = "Stiefel"

    def __init__(self) -> None:
        super().__init__()

    def tangent_space(self, x: Tensor) -> StiefelSpace:
        return StiefelSpace(x)
