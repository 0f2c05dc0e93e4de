"""The tangent space of a manifold that is known only through its geoopt methods."""

import math
from collections.abc import Callable
from functools import cached_property

import geoopt
import torch
from torch import Tensor

from .. import linalg
from ..linalg._functions import Step
from ..linalg._spectral import identity_like, matrix_function
from ._derived import derived_hessian
from ._space import Defects, Hessian, TangentSpace


class GenericSpace(TangentSpace):
    """Coordinates from the symmetric square root of G, the matrix of `egrad2rgrad` at each point.

    `inherited` is the space of a known base class with the same points. It stands in for that class's `retr`.
    """

    manifold: geoopt.Manifold

    def __init__(self, point: Tensor, manifold: geoopt.Manifold, inherited: TangentSpace | None) -> None:
        super().__init__(point, manifold)
        self.shape = point.shape[point.ndim - manifold.ndim :]
        self._inherited = inherited

    def flatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(*tensor.shape[: tensor.ndim - len(self.shape)], math.prod(self.shape))

    def _matrix(self, method: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        size, batch_axes = math.prod(self.shape), self.point.ndim - len(self.shape)
        eye = identity_like(self.flatten(self.point))
        points, basis = torch.broadcast_tensors(self.point, eye.reshape(size, *[1] * batch_axes, *self.shape))
        return self.flatten(method(points.clone(), basis.clone())).movedim(0, -1)

    def _apply(self, matrix: Tensor, vector: Tensor) -> Tensor:
        result = torch.einsum("...ij,...j->...i", matrix, self.flatten(vector))
        return result.reshape(result.shape[:-1] + self.shape)

    @cached_property
    def _projector(self) -> Tensor:
        # A projection, even an oblique one, has no singular value between 0 and 1.
        oblique = self._matrix(self.manifold.proju)
        return matrix_function(oblique @ oblique.mT, Step(0.25), "proju")

    @cached_property
    def _roots(self) -> tuple[Tensor, Tensor]:
        """The square root of G and its pseudo-inverse."""
        tangent = self._projector
        matrix = tangent @ self._matrix(self.manifold.egrad2rgrad) @ tangent
        size = matrix.detach().abs().amax((-2, -1), keepdim=True)
        filled = matrix + size * (identity_like(tangent) - tangent)
        inverse = linalg.invsqrtm(filled) @ tangent
        return matrix @ inverse, inverse

    def project(self, coordinates: Tensor) -> Tensor:
        return self._apply(self._projector, coordinates)

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        return self._apply(self._roots[0], coordinates)

    def from_ambient(self, tangent: Tensor) -> Tensor:
        return self._apply(self._roots[1], tangent)

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.to_ambient(egrad)

    def hessian(self, egrad: Tensor) -> Hessian:
        # The frame is symmetric, so `from_ambient` is its own adjoint.
        return derived_hessian(self, self.manifold.egrad2rgrad, self.from_ambient, egrad)

    def retract(self, coordinates: Tensor) -> Tensor:
        tangent = self.to_ambient(coordinates)
        if self._inherited is not None:
            return self._inherited.retract(self._inherited.from_ambient(tangent))
        return self.manifold.retr(self.point.expand_as(tangent).clone(), tangent)

    def exp(self, coordinates: Tensor) -> Tensor:
        retracted = self.retract(coordinates)
        # A library class's expmap belongs to that class's metric, not to this one.
        if type(self.manifold).expmap.__module__.partition(".")[0] in ("geoopt", "rbo_lightning"):
            return retracted
        # Formulas for expmap tend to divide by the length of the step.
        still = (self.flatten(coordinates) == 0).all(-1)[(..., *[None] * len(self.shape))]
        filler = self.project(torch.ones_like(self.point).flatten().cumsum(0).cos().view_as(self.point))
        tangent = self.to_ambient(torch.where(still, 0.01 * filler, coordinates))
        try:
            moved = self.manifold.expmap(self.point.expand_as(tangent).clone(), tangent)
        except NotImplementedError:
            return retracted
        return torch.where(still, retracted, moved)

    def defects(self, tolerance: float) -> Defects:
        ok, reason = self.manifold.check_point_on_manifold(
            self.point, explain=True, atol=tolerance, rtol=tolerance
        )
        batch = self.point.shape[: self.point.ndim - len(self.shape)]
        yield reason or "its own check fails", torch.full(batch, not ok, device=self.point.device)
