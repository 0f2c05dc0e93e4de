"""Subspaces, each represented by an orthonormal basis."""

import geoopt
from torch import Tensor

from ._base import Manifold
from ._numerics import add_product
from ._stiefel import StiefelSpace


class GrassmannSpace(StiefelSpace):
    exp = StiefelSpace._canonical_exp

    def project(self, coordinates: Tensor) -> Tensor:
        return add_product(coordinates, self.point, self.point.mT @ coordinates, -1.0)


class Grassmann(Manifold, geoopt.manifolds.Stiefel):
    """p-dimensional subspaces of Rⁿ, as n × p matrices with orthonormal columns.

    A loss must depend on the subspace alone: f(XQ) = f(X) for every orthogonal Q. The metric, the retraction and
    the kind of transport are those of `Stiefel`.

    References:
        Edelman, Arias and Smith, *The Geometry of Algorithms with Orthogonality Constraints*,
        <https://arxiv.org/abs/physics/9806030>.
    """

    name = "Grassmann"
    reversible = False
    is_quotient = True

    def __init__(self) -> None:
        super().__init__()

    def tangent_space(self, x: Tensor) -> GrassmannSpace:
        return GrassmannSpace(x)
