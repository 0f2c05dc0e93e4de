"""Probability vectors."""

from typing import Any, Self

import geoopt
import torch
from torch import Tensor

from ._base import Manifold, WithDistance
from ._fisher import FisherSpace, floor
from ._numerics import cos_sinc, dot
from ._space import Defects
from ._sphere import reflect, sphere_log, squared_angle


class SimplexSpace(FisherSpace):
    """p ↦ 2√p is an isometry onto part of a sphere, which gives geodesics and parallel transport."""

    def _multipliers(self, tangent: Tensor) -> Tensor:
        return tangent.sum(-1, keepdim=True)

    def retract(self, coordinates: Tensor) -> Tensor:
        return self._on_support(self._log_step(coordinates).softmax(-1).clamp_min(floor(self.point.dtype)))

    def exp(self, coordinates: Tensor) -> Tensor:
        cos, sinc = cos_sinc(dot(coordinates, coordinates) / 4)
        mass = (cos * self._root + sinc * coordinates / 2).square()
        return mass / mass.sum(-1, keepdim=True)

    def transport(self, coordinates: Tensor, target: Self) -> Tensor:
        return target.project(reflect(coordinates, self._root + target._root))

    def defects(self, tolerance: float) -> Defects:
        yield "it has negative entries", (self.point < 0).any(-1)
        yield "its entries do not sum to 1", (self.point.sum(-1) - 1).abs() > tolerance


class Simplex(WithDistance, Manifold):
    """Probability vectors along the last axis, under the Fisher metric Σ uv / p.

    A point may have zero entries. Riemannian steps keep them at zero; `projx` of a Euclidean step frees them.
    Transport is parallel. The retraction normalises p exp(u / p), where exp(t) turns quadratic beyond |t| = 5, and
    entries stop shrinking at 1e-19 in float32 and 1e-154 in float64.

    Example:
        >>> rbo.manifolds.Simplex().projx(torch.tensor([0.9, 0.5, -1.0]))
        tensor([0.7000, 0.3000, 0.0000])
    """

    ndim = 1
    reversible = False

    def __init__(self) -> None:
        super().__init__()

    def tangent_space(self, x: Tensor) -> SimplexSpace:
        return SimplexSpace(x)

    def projx(self, x: Tensor) -> Tensor:
        """The Euclidean projection onto the closed simplex."""
        x = x - x.detach().amax(-1, keepdim=True)
        counts = torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)
        levels = (x.sort(-1, descending=True).values.cumsum(-1) - 1) / counts
        mass = (x - levels.max(-1, keepdim=True).values).relu()
        return mass / mass.sum(-1, keepdim=True)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return 4 * squared_angle(self.tangent_space(x)._root, self.tangent_space(y)._root, keepdim)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        space = self.tangent_space(x)
        return space.to_ambient(2 * sphere_log(space._root, self.tangent_space(y)._root))

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A random point with positive entries."""
        noise = torch.randn(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(noise.softmax(-1), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        """The uniform distribution."""
        zeros = torch.zeros(*size, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(zeros.softmax(-1), manifold=self)
