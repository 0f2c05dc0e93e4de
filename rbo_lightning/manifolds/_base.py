"""geoopt's interface, written once in terms of a tangent space."""

from abc import abstractmethod

import geoopt
from torch import Tensor

from ..errors import ManifoldError
from ._space import TangentSpace


class SpaceManifold(geoopt.Manifold):
    @abstractmethod
    def _space(self, x: Tensor) -> TangentSpace: ...

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        """The Riemannian Hessian applied to `u`, from the Euclidean gradient and Hessian applied to `u`."""
        space = self._space(x)
        return space.to_ambient(space.hessian(egrad)(space.from_ambient(u), ehess))

    def _assert_check_shape(self, shape: tuple[int, ...], name: str) -> None:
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


class CurvedManifold(SpaceManifold):
    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False) -> Tensor:
        space = self._space(x)
        left = space.from_ambient(u)
        right = left if v is None else space.from_ambient(v)
        return (left * right).sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        space = self._space(x)
        return space.to_ambient(space.from_ambient(u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        space = self._space(x)
        return space.to_ambient(space.gradient(u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        space = self._space(x)
        return space.retract(space.from_ambient(u))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        space = self._space(x)
        return space.exp(space.from_ambient(u))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        source, target = self._space(x), self._space(y)
        return target.to_ambient(source.transport(source.from_ambient(v), target))

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if not x.isfinite().all():
            return False, "it has entries that are not finite"
        for reason, mask in self._space(x).defects(atol + rtol):
            if mask.any():
                return False, reason
        return True, None

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if (self.proju(x, u) - u).abs().max() <= atol + rtol * u.abs().max():
            return True, None
        return False, f"`u` differs from its projection with atol={atol}, rtol={rtol}"
