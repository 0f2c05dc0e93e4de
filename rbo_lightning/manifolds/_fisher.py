"""The Fisher metric Σ uv / p on positive tensors with linear constraints."""

from abc import abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ._space import Hessian, TangentSpace

# Up to this relative change the retraction is the usual p exp(u / p).
_EXPONENTIAL_RANGE = 5.0


def floor(dtype: torch.dtype) -> float:
    """The least entry that a retraction returns. Its square and its reciprocal are still normal numbers."""
    return torch.finfo(dtype).tiny ** 0.5


class FisherSpace(TangentSpace):
    """The tangent vector √p s has the coordinates s. An entry that is zero stays so."""

    @abstractmethod
    def _multipliers(self, tangent: Tensor) -> Tensor:
        """The m, normal to the constraints, for which `tangent - point * m` satisfies them."""

    @cached_property
    def _empty(self) -> Tensor:
        return self.point == 0

    @cached_property
    def _safe_root(self) -> Tensor:
        return self.point.masked_fill(self._empty, 1.0).sqrt()

    @cached_property
    def _root(self) -> Tensor:
        return self._on_support(self._safe_root)

    def _on_support(self, tensor: Tensor) -> Tensor:
        return torch.where(self._empty, 0.0, tensor)

    def project(self, coordinates: Tensor) -> Tensor:
        coordinates = self._on_support(coordinates)
        return coordinates - self._root * self._multipliers(self._root * coordinates)

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        return self._root * coordinates

    def from_ambient(self, tangent: Tensor) -> Tensor:
        return self.project(tangent / self._safe_root)

    def gradient(self, egrad: Tensor) -> Tensor:
        return self.project(self._safe_root * egrad)

    def hessian(self, egrad: Tensor) -> Hessian:
        egrad = self._on_support(egrad)
        bend = 0.5 * (egrad - self._multipliers(self.point * egrad))
        return lambda coordinates, ehess: self.project(self._safe_root * ehess + bend * coordinates)

    def _log_step(self, coordinates: Tensor) -> Tensor:
        """The logarithm of the moved point, before the constraints are restored."""
        relative = coordinates / self._safe_root
        moderate = relative.clamp(-_EXPONENTIAL_RANGE, _EXPONENTIAL_RANGE)
        # Growth turns quadratic, as along a geodesic, or a short step could hand a tiny entry all the mass.
        log = 2 * self._safe_root.log() + moderate + 2 * torch.asinh((relative - moderate) / 2)
        return torch.where(self._empty, -torch.inf, log)
