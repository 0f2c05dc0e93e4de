"""Orthogonal matrices with determinant 1."""

from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..linalg import sqrtm
from ..linalg._spectral import identity_like
from ._base import WithDistance, check_square_shape
from ._space import Defects
from ._stiefel import Stiefel, StiefelSpace

# The positive half of a Gauss-Legendre rule, which integrates `_arc_over_chord` to float64's precision.
_NODES, _WEIGHTS = (x[11:] for x in np.polynomial.legendre.leggauss(22))


class RotationsSpace(StiefelSpace):
    exp = StiefelSpace._canonical_exp

    def defects(self, tolerance: float) -> Defects:
        yield from super().defects(tolerance)
        yield "it is a reflection, with determinant -1", torch.linalg.det(self.point) < 0


def _half_cosine(x: Tensor, y: Tensor) -> Tensor:
    """The symmetric matrix whose eigenvalues are cos(θ / 2), for the angles θ of the rotation from x to y."""
    middle = (x + y) / 2
    # At half a turn the product is singular, and rounding could make it indefinite.
    return sqrtm(middle.mT @ middle + 4 * torch.finfo(middle.dtype).eps * identity_like(middle))


def _arc_over_chord(cosine: Tensor) -> Tensor:
    """a / sin(a) as a matrix function of c = cos(a): the integral of 1 / (1 + c + (1 - c) v²) from -1 to 1.

    That form needs no eigenvectors, which have no derivatives here: the angles come in equal pairs.
    """
    nodes, weights = (cosine.new_tensor(x)[:, None, None] for x in (_NODES, _WEIGHTS))
    cosine, one = cosine.unsqueeze(-3), identity_like(cosine)
    return 2 * (weights * torch.linalg.inv_ex(one + cosine + nodes**2 * (one - cosine)).inverse).sum(-3)


class Rotations(WithDistance, Stiefel):
    """SO(n): orthogonal n × n matrices with determinant 1, under the metric of the surrounding Euclidean space.

    A turn by the angle θ in one plane has the length √2 θ. Half a turn has two shortest paths, so there `dist2`
    has a kink, `dist` has half its digits and `logmap` is NaN. The retraction and transport are `Stiefel`'s.

    Example:
        >>> quarter_turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        >>> angle = rbo.manifolds.Rotations().dist(torch.eye(2), quarter_turn) / 2**0.5
        >>> round(angle.rad2deg().item())
        90
    """

    name = "Rotations"

    def tangent_space(self, x: Tensor) -> RotationsSpace:
        return RotationsSpace(x)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        return check_square_shape(shape)

    def projx(self, x: Tensor) -> Tensor:
        """The nearest rotation."""
        left, _, right = torch.linalg.svd(x)
        sign = torch.linalg.det(left @ right).sign()[..., None, None]
        return torch.cat([left[..., :-1], sign * left[..., -1:]], -1) @ right

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A uniformly distributed rotation."""
        noise = torch.randn(*size, dtype=dtype, device=device)
        self.assert_check_point(noise)
        return geoopt.ManifoldTensor(self.projx(noise), manifold=self)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return ((y - x) @ _arc_over_chord(_half_cosine(x, y))).square().sum((-2, -1), keepdim=keepdim)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        cosine = _half_cosine(x, y)
        stretch = _arc_over_chord(cosine)
        tangent = self.proju(x, y - x) @ torch.linalg.solve_ex(cosine, stretch).result
        # Within rounding of half a turn the direction is lost, and with it the length.
        lost = (((y - x) @ stretch).square() - tangent.square()).sum((-2, -1), keepdim=True).abs() > 0.1
        return tangent.masked_fill(lost, torch.nan)
