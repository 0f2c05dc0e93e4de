"""Flat space."""

import geoopt
from torch import Tensor

from ._base import SpaceManifold
from ._space import Hessian, TangentSpace


class EuclideanSpace(TangentSpace):
    def hessian(self, egrad: Tensor) -> Hessian:
        return lambda coordinates, ehess: ehess

    def retract(self, coordinates: Tensor) -> Tensor:
        return self.point + coordinates


class Euclidean(SpaceManifold, geoopt.Euclidean):
    """Unconstrained tensors. The last `ndim` axes form one point."""

    def _space(self, x: Tensor) -> EuclideanSpace:
        return EuclideanSpace(x)
