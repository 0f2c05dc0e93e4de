"""Unit vectors."""

from typing import Any, Self

import geoopt
import torch
from torch import Tensor

from ._base import Manifold, WithDistance
from ._numerics import arctanc, cos_sinc, dot
from ._space import Defects, Hessian, TangentSpace


class SphereSpace(TangentSpace):
    """The unit sphere, or its part in the range of `projector`."""

    def __init__(self, point: Tensor, projector: Tensor | None = None) -> None:
        super().__init__(point)
        self._projector = None if projector is None else projector.to(point)

    def _restrict(self, vector: Tensor) -> Tensor:
        # The same product as geoopt's, so that a batch of subspaces broadcasts as it does there.
        return vector if self._projector is None else vector @ self._projector.mT

    def _normalise(self, vector: Tensor) -> Tensor:
        vector = self._restrict(vector)
        return vector / dot(vector, vector).sqrt()

    def project(self, coordinates: Tensor) -> Tensor:
        return self._restrict(coordinates - dot(self.point, coordinates) * self.point)

    def hessian(self, egrad: Tensor) -> Hessian:
        radial = dot(self.point, egrad)
        return lambda coordinates, ehess: self.project(ehess - radial * coordinates)

    def retract(self, coordinates: Tensor) -> Tensor:
        return self._normalise(self.point + coordinates)

    def exp(self, coordinates: Tensor) -> Tensor:
        cos, sinc = cos_sinc(dot(coordinates, coordinates))
        return self._normalise(cos * self.point + sinc * coordinates)

    def transport(self, coordinates: Tensor, target: Self) -> Tensor:
        return target.project(reflect(coordinates, self.point + target.point))

    def defects(self, tolerance: float) -> Defects:
        yield "its norm is not 1", (self.point.norm(dim=-1) - 1).abs() > tolerance
        yield "it is outside the subspace", (self._restrict(self.point) - self.point).norm(dim=-1) > tolerance


def reflect(vector: Tensor, normal: Tensor) -> Tensor:
    """Mirror `vector`. With `normal = x + y` this is parallel transport between unit vectors x and y."""
    square = dot(normal, normal).clamp_min(torch.finfo(normal.dtype).tiny)
    return vector - 2 * dot(normal, vector) / square * normal


def squared_angle(x: Tensor, y: Tensor, keepdim: bool) -> Tensor:
    """The squared angle between unit vectors, smooth and exact where they meet."""
    tangent2 = dot(x - y, x - y) / dot(x + y, x + y).clamp_min(torch.finfo(x.dtype).eps ** 2)
    square = 4 * tangent2 * arctanc(tangent2).square()
    return square if keepdim else square.squeeze(-1)


def sphere_log(x: Tensor, y: Tensor) -> Tensor:
    return (y - x - dot(x, y - x) * x) / cos_sinc(squared_angle(x, y, keepdim=True))[1]


class Sphere(WithDistance, Manifold, geoopt.Sphere):
    """Unit vectors along the last axis. The retraction normalises x + u, and transport is parallel.

    Args:
        intersection: A matrix whose columns span a subspace that the points stay in.
        complement: A matrix whose columns the points stay orthogonal to. Give at most one of the two.

    Example:
        >>> rbo.manifolds.Sphere().projx(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def tangent_space(self, x: Tensor) -> SphereSpace:
        return SphereSpace(x, self.projector)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return squared_angle(x, y, keepdim)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return sphere_log(x, y)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        """The first unit vector, or a fixed random point of the subspace."""
        if self.projector is not None:
            return super().origin(*size, dtype=dtype, device=device, seed=seed)
        point = torch.zeros(*size, dtype=dtype, device=device)
        point[..., 0] = 1
        return geoopt.ManifoldTensor(point, manifold=self)
