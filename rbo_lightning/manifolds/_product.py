"""Products of manifolds, packed along the last axis as geoopt packs them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import geoopt
import torch
from torch import Tensor

from ._space import Defects, Hessian, TangentSpace


class ProductSpace(TangentSpace):
    def __init__(
        self,
        point: Tensor,
        manifold: geoopt.ProductManifold,
        space_of: Callable[[geoopt.Manifold, Tensor], TangentSpace],
    ) -> None:
        super().__init__(point)
        self._shapes = [tuple(shape) for shape in manifold.shapes]
        self._factors = list(map(space_of, manifold.manifolds, self._split(point)))

    def _split(self, packed: Tensor) -> Sequence[Tensor]:
        parts = packed.split([math.prod(shape) for shape in self._shapes], -1)
        return [
            part.reshape(part.shape[:-1] + shape) for part, shape in zip(parts, self._shapes, strict=True)
        ]

    def _join(self, parts: Iterable[Tensor]) -> Tensor:
        flat = [
            part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))
            for part, shape in zip(parts, self._shapes, strict=True)
        ]
        return torch.cat(flat, -1)

    def _each(self, method: str, packed: Tensor) -> Tensor:
        parts = self._split(torch.broadcast_tensors(packed, self.point)[0])
        return self._join(
            getattr(space, method)(part) for space, part in zip(self._factors, parts, strict=True)
        )

    def project(self, coordinates: Tensor) -> Tensor:
        return self._each("project", coordinates)

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        return self._each("to_ambient", coordinates)

    def from_ambient(self, tangent: Tensor) -> Tensor:
        return self._each("from_ambient", tangent)

    def gradient(self, egrad: Tensor) -> Tensor:
        return self._each("gradient", egrad)

    def retract(self, coordinates: Tensor) -> Tensor:
        return self._each("retract", coordinates)

    def exp(self, coordinates: Tensor) -> Tensor:
        return self._each("exp", coordinates)

    def hessian(self, egrad: Tensor) -> Hessian:
        hessians = [
            space.hessian(part) for space, part in zip(self._factors, self._split(egrad), strict=True)
        ]
        return lambda coordinates, ehess: self._join(
            hessian(s, h)
            for hessian, s, h in zip(hessians, self._split(coordinates), self._split(ehess), strict=True)
        )

    def transport(self, coordinates: Tensor, target: Self) -> Tensor:
        triples = zip(self._factors, self._split(coordinates), target._factors, strict=True)
        return self._join(space.transport(part, other) for space, part, other in triples)

    def defects(self, tolerance: float) -> Defects:
        for index, space in enumerate(self._factors):
            for reason, mask in space.defects(tolerance):
                yield f"in factor {index}, {reason}", mask.reshape(*self.point.shape[:-1], -1).any(-1)
