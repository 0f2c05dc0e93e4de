"""Hyperbolic space, as the inside of a ball."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..errors import ManifoldError
from ._base import Manifold, WithDistance
from ._hyperbolic import StereographicSpace
from ._numerics import arcsinhc, dot


class PoincareBall(WithDistance, Manifold):
    """Vectors along the last axis with c |x|² < 1, under the metric 4 / (1 - c |x|²)² times the Euclidean one.

    The geometry is that of `geoopt.PoincareBall`, whose squared distance has no curvature where points meet.
    The retraction is a Möbius addition, and transport is parallel.

    Args:
        c: The curvature is -c. It is a fixed positive number.

    Example:
        >>> ball = rbo.manifolds.PoincareBall()
        >>> ball.dist(torch.zeros(2), ball.expmap0(torch.tensor([0.3, 0.4]))).round(decimals=3)
        tensor(1.)
    """

    ndim = 1
    reversible = False

    def __init__(self, c: float = 1.0) -> None:
        super().__init__()
        if isinstance(c, Tensor) or not 0 < c < math.inf:
            raise ManifoldError(f"PoincareBall got c={c!r}. Give a positive number; it cannot be learned.")
        self.c: float = float(c)

    def extra_repr(self) -> str:
        return f"c={self.c}"

    def tangent_space(self, x: Tensor) -> StereographicSpace:
        return StereographicSpace(x, torch.tensor(-self.c, dtype=x.dtype))

    def projx(self, x: Tensor) -> Tensor:
        """Draws points that are outside, or within rounding of the boundary, towards the origin."""
        limit = (1 - torch.finfo(x.dtype).eps ** 0.75) / self.c
        return x * (dot(x, x) / limit).clamp_min(1).rsqrt()

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        return geoopt.ManifoldTensor(torch.zeros(*size, dtype=dtype, device=device), manifold=self)

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A random point, at a distance of about 1 / √c from the origin."""
        noise = torch.randn(*size, dtype=dtype, device=device)
        tangent = noise / (4 * self.c * noise.shape[-1]) ** 0.5
        return geoopt.ManifoldTensor(self.expmap0(tangent), manifold=self)

    def _room(self, x: Tensor) -> Tensor:
        room = 1 - self.c * dot(x, x)
        return torch.where(room > 0, room, torch.nan)

    def _squared_sinh(self, x: Tensor, y: Tensor) -> Tensor:
        """sinh²(√c d / 2) for the distance d."""
        return self.c * dot(x - y, x - y) / (self._room(x) * self._room(y))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        sinh2 = self._squared_sinh(x, y)
        square = 4 / self.c * sinh2 * arcsinhc(sinh2).square()
        return square if keepdim else square.squeeze(-1)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        sinh2 = self._squared_sinh(x, y)
        return arcsinhc(sinh2) * (1 + sinh2).rsqrt() * self._room(x) * ((y - x) / self._room(y) - sinh2 * x)

    def expmap0(self, u: Tensor) -> Tensor:
        """`expmap` at the origin, which takes a network's features into the ball."""
        return self.expmap(torch.zeros_like(u), u)

    def logmap0(self, y: Tensor) -> Tensor:
        """The inverse of `expmap0`."""
        return self.logmap(torch.zeros_like(y), y)
