"""Points and tangent vectors over several variables and tasks.

A tangent vector is one tensor of shape `(tasks, size)`: the orthonormal coordinates of all the variables, side
by side. The Riemannian inner product is then `dot`, and a solver needs to know nothing else of geometry.
A number per task has the shape `(tasks, 1)`. A shared problem is one task.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any

import geoopt
import torch
from torch import Tensor

from ._numerics import dot as dot
from ._registry import tangent_space
from ._space import TangentSpace


def norm(vector: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vector, dim=-1, keepdim=True)


def finest_accuracy(dtype: torch.dtype) -> float:
    """The smallest relative error that it pays to ask of a solver."""
    return float(torch.finfo(dtype).eps ** 0.75)


def rounding_level(dtype: torch.dtype) -> float:
    """The relative error of a short computation."""
    return 8 * torch.finfo(dtype).eps


def manifold_of(tensor: Tensor) -> geoopt.Manifold | None:
    """The manifold that a tensor carries, or None for a Euclidean one."""
    manifold = tensor.manifold if isinstance(tensor, geoopt.ManifoldTensor) else None
    return None if type(manifold) is geoopt.Euclidean else manifold


class Point:
    """Named tensors, each on its manifold, with the tangent space that they span together.

    A tangent vector has the shape `(tasks, size)`, in coordinates where the metric is the dot product.

    Args:
        tensors: The variables by name.
        manifolds: One for each, in the same order. None stands for flat space.
        per_task: Whether the first axis of every tensor counts tasks.
    """

    def __init__(
        self,
        tensors: Mapping[str, Tensor],
        manifolds: Sequence[geoopt.Manifold | None],
        per_task: bool = False,
    ) -> None:
        self.tensors = dict(tensors)
        self.manifolds = manifolds
        self.per_task = per_task
        self._first = next(iter(self.tensors.values()))
        self.tasks = len(self._first) if per_task else 1
        self._sizes = [tensor.numel() // self.tasks for tensor in self.tensors.values()]
        self._is_flat = not any(manifold is not None for manifold in manifolds)

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], per_task: bool = False) -> "Point":
        """The point where these tensors stand now, each on the manifold that it carries."""
        copies = {name: tensor.detach().clone() for name, tensor in tensors.items()}
        return cls(copies, [manifold_of(tensor) for tensor in tensors.values()], per_task)

    @property
    def dtype(self) -> torch.dtype:
        return self._first.dtype

    @property
    def is_flat(self) -> bool:
        return self._is_flat

    @cached_property
    def spaces(self) -> list[TangentSpace]:
        return list(map(tangent_space, self.manifolds, self.tensors.values()))

    @cached_property
    def extent(self) -> Tensor:
        """The length against which a step is small: the norm of flat variables, one for curved ones."""
        flat = (
            x for x, manifold in zip(self.tensors.values(), self.manifolds, strict=True) if manifold is None
        )
        norms = [norm(x.detach().reshape(self.tasks, -1)) for x in flat]
        return reduce(torch.hypot, norms if self.is_flat else [self._first.new_ones(self.tasks, 1), *norms])

    def at(self, tensors: Iterable[Tensor]) -> "Point":
        """Another point of the same manifolds."""
        return Point(self.named(tensors), self.manifolds, self.per_task)

    def detach(self) -> "Point":
        if not any(tensor.requires_grad for tensor in self.tensors.values()):
            return self
        return self.at(tensor.detach() for tensor in self.tensors.values())

    def named(self, parts: Iterable[Tensor]) -> dict[str, Tensor]:
        return dict(zip(self.tensors, parts, strict=True))

    def joined(self) -> Tensor:
        """The variables' own entries side by side, of shape `(tasks, size)`."""
        return self.join(list(self.tensors.values()))

    def zeros(self) -> Tensor:
        return self._first.new_zeros(self.tasks, sum(self._sizes))

    def split(self, vector: Tensor) -> list[Tensor]:
        """One tensor per variable. Axes before `(tasks, size)` are kept."""
        lead = vector.shape[:-2]
        if len(self._sizes) == 1:
            return [vector.reshape(lead + self._first.shape)]
        pieces = vector.split(self._sizes, -1)
        return [piece.reshape(lead + x.shape) for piece, x in zip(pieces, self.tensors.values(), strict=True)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        lead = parts[0].shape[: parts[0].ndim - self._first.ndim]
        if len(parts) == 1:
            return parts[0].reshape(*lead, self.tasks, self._sizes[0])
        return torch.cat(
            [x.reshape(*lead, self.tasks, size) for x, size in zip(parts, self._sizes, strict=True)], -1
        )

    def _each(self, operation: str, parts: Sequence[Tensor]) -> list[Any]:
        return [getattr(space, operation)(part) for space, part in zip(self.spaces, parts, strict=True)]

    def project(self, vector: Tensor) -> Tensor:
        return vector if self.is_flat else self.join(self._each("project", self.split(vector)))

    def to_ambient(self, vector: Tensor) -> list[Tensor]:
        """The tangent vector as geoopt writes it, one tensor per variable."""
        return self.split(vector) if self.is_flat else self._each("to_ambient", self.split(vector))

    def from_ambient(self, parts: Sequence[Tensor]) -> Tensor:
        return self.join(self._each("from_ambient", parts))

    def gradient(self, egrads: Sequence[Tensor]) -> Tensor:
        """The Riemannian gradient, from what autograd returns."""
        return self.join(egrads if self.is_flat else self._each("gradient", egrads))

    def hessian(
        self, egrads: Sequence[Tensor], ehess: Callable[[list[Tensor]], Sequence[Tensor]]
    ) -> Callable[[Tensor], Tensor]:
        """The Riemannian Hessian, from the Euclidean gradient and Hessian product."""
        if self.is_flat:
            return lambda vector: self.join(ehess(self.split(vector)))
        conversions = self._each("hessian", egrads)

        def product(vector: Tensor) -> Tensor:
            parts = self.split(vector)
            euclidean = ehess(self._each("to_ambient", parts))
            return self.join(
                [convert(s, e) for convert, s, e in zip(conversions, parts, euclidean, strict=True)]
            )

        return product

    def move(self, vector: Tensor, exponential: bool = False) -> "Point":
        """Step along `vector`, by the retraction or the exponential map."""
        return self.at(self._each("exp" if exponential else "retract", self.split(vector)))

    def transport(self, vector: Tensor, target: "Point") -> Tensor:
        if self.is_flat or target is self:
            return vector
        moves = zip(self.spaces, self.split(vector), target.spaces, strict=True)
        return self.join([space.transport(part, other) for space, part, other in moves])

    def random_direction(self, generator: torch.Generator) -> Tensor:
        """A standard Gaussian tangent vector."""
        shape = (self.tasks, sum(self._sizes))
        noise = torch.randn(shape, generator=generator, dtype=self.dtype, device=generator.device)
        return self.project(noise.to(self._first.device))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key != "spaces"}
