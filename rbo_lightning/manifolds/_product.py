"""Products of manifolds, packed along the last axis as geoopt packs them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Self

import geoopt
import torch
from torch import Tensor

from ._space import Defects, Hessian, TangentSpace


def _by_factor(method: str) -> Callable[..., Tensor]:
    """The method of a product that applies the factors' own, each to its share of a packed tensor."""

    def apply(self: "ProductSpace", packed: Tensor) -> Tensor:
        pairs = zip(self._factors, self._split(torch.broadcast_tensors(packed, self.point)[0]), strict=True)
        return self._join(getattr(space, method)(part) for space, part in pairs)

    return apply


class ProductSpace(TangentSpace):
    project = _by_factor("project")
    to_ambient = _by_factor("to_ambient")
    from_ambient = _by_factor("from_ambient")
    gradient = _by_factor("gradient")
    retract = _by_factor("retract")
    exp = _by_factor("exp")

    def __init__(
        self,
        point: Tensor,
        manifold: geoopt.ProductManifold,
        space_of: Callable[[geoopt.Manifold, Tensor], TangentSpace],
    ) -> None:
        super().__init__(point)
        self._shapes = [tuple(shape) for shape in manifold.shapes]
        self._split: Callable[[Tensor], Sequence[Tensor]] = manifold.unpack_tensor
        self._factors = list(map(space_of, manifold.manifolds, self._split(point)))

    def _join(self, parts: Iterable[Tensor]) -> Tensor:
        flat = [
            part.reshape(*part.shape[: part.ndim - len(shape)], math.prod(shape))
            for part, shape in zip(parts, self._shapes, strict=True)
        ]
        return torch.cat(flat, -1)

    def hessian(self, egrad: Tensor) -> Hessian:
        pairs = zip(self._factors, self._split(egrad), strict=True)
        hessians = [space.hessian(part) for space, part in pairs]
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
