"""geoopt's interface, written once in terms of a tangent space."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..errors import ManifoldError
from ._space import TangentSpace


class Manifold(geoopt.Manifold):
    """The base class of the built-in manifolds, and of your own.

    Set `ndim` to the number of axes of one point, and override `tangent_space` and `projx`. The rest of
    geoopt's interface follows, so geoopt's optimisers work too. No matrix of the metric is formed, and a point
    may have any size. A subclass's formulas are checked against each other when it is first used.

    Example:
        >>> class PositiveSpace(rbo.manifolds.TangentSpace):
        ...     def to_ambient(self, coordinates):
        ...         return self.point * coordinates
        ...
        ...     def from_ambient(self, tangent):
        ...         return tangent / self.point
        ...
        ...     def gradient(self, egrad):
        ...         return self.point * egrad
        ...
        ...     def retract(self, coordinates):
        ...         return self.point * coordinates.exp()
        >>> class Positive(rbo.manifolds.Manifold):
        ...     ndim = 0
        ...
        ...     def tangent_space(self, x):
        ...         return PositiveSpace(x, self)
        ...
        ...     def projx(self, x):
        ...         return x.abs()
        >>> start = geoopt.ManifoldTensor(torch.ones(2), manifold=Positive())
        >>> rbo.argmin(lambda y: (y + torch.tensor([4.0, 9.0]) / y).sum(), start).round(decimals=2)
        tensor([2., 3.])
    """

    is_quotient = False
    """Whether several tensors stand for one point, so that `project` also removes the moves between them."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = getattr(cls, "name", None) or cls.__name__

    @abstractmethod
    def tangent_space(self, x: Tensor) -> TangentSpace:
        """The geometry at `x`, which may be a batch of points."""

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A random point: by default, `projx` of Gaussian noise."""
        try:
            return super().random(*size, dtype=dtype, device=device)
        except NotImplementedError:
            noise = torch.randn(*size, dtype=dtype or self.dtype, device=device or self.device)
            return geoopt.ManifoldTensor(self.projx(noise), manifold=self)

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        """The Riemannian Hessian applied to `u`, from the Euclidean gradient and Hessian applied to `u`."""
        space = self.tangent_space(x)
        return space.to_ambient(space.hessian(egrad)(space.from_ambient(u), ehess))

    def _assert_check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if not isinstance(self.ndim, int):
            raise ManifoldError(f"{self.name} has no ndim. Set it to a point's axis count.")
        ok, reason = self._check_shape(shape, name)
        if not ok:
            raise ManifoldError(f"The shape {tuple(shape)} does not fit {self.name}: {reason}.")

    def assert_check_point(self, x: Tensor) -> None:
        self._assert_check_shape(x.shape, "x")

    def assert_check_point_on_manifold(self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5) -> None:
        self.assert_check_point(x)
        ok, reason = self._check_point_on_manifold(x, atol=atol, rtol=rtol)
        if not ok:
            raise ManifoldError(
                f"The tensor is not on {self.name}: {reason}. Move it there with manifold.projx."
            )

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        space = self.tangent_space(x)
        left = space.from_ambient(u)
        right = left if v is None else space.from_ambient(v)
        # A sum over no axes would be one over all of them.
        return (left * right).sum(tuple(range(-self.ndim, 0)), keepdim=keepdim) if self.ndim else left * right

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space(x)
        return space.to_ambient(space.from_ambient(u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space(x)
        return space.to_ambient(space.gradient(u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space(x)
        return space.retract(space.from_ambient(u))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        space = self.tangent_space(x)
        return space.exp(space.from_ambient(u))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        source, target = self.tangent_space(x), self.tangent_space(y)
        return target.to_ambient(source.transport(source.from_ambient(v), target))

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if not x.isfinite().all():
            return False, "it has entries that are not finite"
        for reason, mask in self.tangent_space(x).defects(atol + rtol):
            if mask.any():
                return False, reason
        return True, None

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if (self.proju(x, u) - u).abs().max() <= atol + rtol * u.abs().max():
            return True, None
        return False, f"`u` differs from its projection with atol={atol}, rtol={rtol}"


class WithDistance:
    """Gives a manifold that defines `dist2` its `dist`. geoopt goes the other way."""

    dist2: Callable[..., Tensor]

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The root of `dist2`. A floor at rounding error keeps `dist ** 2` smooth at zero."""
        square = self.dist2(x, y, keepdim=keepdim)
        return (square + torch.finfo(square.dtype).eps ** 2).sqrt()


def check_square_shape(shape: tuple[int, ...]) -> tuple[bool, str | None]:
    square = len(shape) >= 2 and shape[-1] == shape[-2]
    return square, None if square else "a point is a square matrix"
