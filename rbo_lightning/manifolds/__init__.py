"""Manifolds with Riemannian Hessians. Each is a `geoopt.Manifold`.

A starting point may be off its manifold by a relative 1e-4 in float32, and 2e-5 in float64.
"""

from ._base import Manifold
from ._doubly_stochastic import DoublyStochastic
from ._euclidean import Euclidean
from ._grassmann import Grassmann
from ._poincare import PoincareBall
from ._rotations import Rotations
from ._simplex import Simplex
from ._space import TangentSpace
from ._spd import SPD
from ._sphere import Sphere
from ._stiefel import Stiefel

__all__ = [
    "SPD",
    "DoublyStochastic",
    "Euclidean",
    "Grassmann",
    "Manifold",
    "PoincareBall",
    "Rotations",
    "Simplex",
    "Sphere",
    "Stiefel",
    "TangentSpace",
]
