"""The one view of a manifold that the solvers have."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

from torch import Tensor

Hessian = Callable[[Tensor, Tensor], Tensor]
Defects = Iterator[tuple[str, Tensor]]


class TangentSpace(ABC):
    """The tangent space at a point, in coordinates where the metric is the plain dot product.

    Coordinates have the shape of the point, and fill the subspace that `project` maps onto. Whatever the
    point needs (a factorisation, say) is computed at most once, here. The point may carry batch axes, and
    the linear maps accept further leading axes on their argument.

    Nothing here changes an argument, reads a value on the host or raises for a bad point: a point off the
    manifold gives NaN, in its own batch entry only. Autograd can differentiate every method to any order, in
    the point as well as in the argument.
    """

    def __init__(self, point: Tensor) -> None:
        self.point = point

    def project(self, coordinates: Tensor) -> Tensor:
        """The nearest valid coordinates."""
        return coordinates

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        """The tangent vector that has these coordinates."""
        return coordinates

    def from_ambient(self, tangent: Tensor) -> Tensor:
        """The coordinates of a tangent vector. A part that is not tangent is dropped."""
        return self.project(tangent)

    def gradient(self, egrad: Tensor) -> Tensor:
        """The coordinates of the Riemannian gradient: the adjoint of `to_ambient`, projected."""
        return self.project(egrad)

    @abstractmethod
    def hessian(self, egrad: Tensor) -> Hessian:
        """The Riemannian Hessian of a function whose Euclidean gradient here is `egrad`.

        The result maps `(s, ehess)` to the coordinates of `Hess[s]`, where `ehess` is the Euclidean Hessian
        applied to `to_ambient(s)`.
        """

    @abstractmethod
    def retract(self, coordinates: Tensor) -> Tensor:
        """A point on the manifold that agrees with `exp` to first order. It also serves as a chart."""

    def exp(self, coordinates: Tensor) -> Tensor:
        """The exponential map, or the retraction where the manifold has no closed form for it."""
        return self.retract(coordinates)

    def transport(self, coordinates: Tensor, target: Self) -> Tensor:
        """Carry a vector to `target`: by parallel transport where it has a closed form, else by projection."""
        return target.from_ambient(self.to_ambient(coordinates))

    def defects(self, tolerance: float) -> Defects:
        """Each way that a point can be off the manifold, with a mask of the batch entries that are."""
        return iter(())
