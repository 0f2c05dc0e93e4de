"""Finds the tangent space of any manifold, and checks that a variable can be used."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import geoopt
import torch
from torch import Tensor

from .. import manifolds
from ..errors import ManifoldError
from ._audit import audit_geoopt, audit_subclass
from ._base import Manifold, check_square_shape
from ._doubly_stochastic import BirkhoffSpace
from ._euclidean import EuclideanSpace
from ._fisher import FisherSpace
from ._generic import GenericSpace
from ._hyperbolic import LorentzSpace, StereographicSpace
from ._product import ProductSpace
from ._space import TangentSpace
from ._spd import SPDSpace
from ._sphere import SphereSpace
from ._stiefel import CanonicalStiefelSpace, StiefelSpace

_Builder = Callable[[Any, Tensor], TangentSpace]

_BUILT_IN = {getattr(manifolds, name) for name in manifolds.__all__} - {Manifold, TangentSpace}
_KNOWN: dict[type, _Builder] = {
    **{own: own.tangent_space for own in _BUILT_IN},
    geoopt.BirkhoffPolytope: lambda manifold, x: BirkhoffSpace(x),
    geoopt.CanonicalStiefel: lambda manifold, x: CanonicalStiefelSpace(x),
    geoopt.Euclidean: lambda manifold, x: EuclideanSpace(x),
    geoopt.EuclideanStiefel: lambda manifold, x: StiefelSpace(x),
    geoopt.Lorentz: lambda manifold, x: LorentzSpace(x, manifold.k),
    geoopt.ProductManifold: lambda manifold, x: ProductSpace(x, manifold, tangent_space),
    # Scaled keeps its base's `inner` and `egrad2rgrad`, and default_metric changes only SPD's `dist`.
    geoopt.Scaled: lambda manifold, x: tangent_space(manifold.base, x),
    geoopt.Sphere: lambda manifold, x: SphereSpace(x, manifold.projector),
    geoopt.Stereographic: lambda manifold, x: StereographicSpace(x, manifold.k),
    geoopt.SymmetricPositiveDefinite: lambda manifold, x: SPDSpace(x),
}
_POINT_METHODS = ("projx", "proju", "_check_point_on_manifold")
_METRIC_METHODS = ("inner", "egrad2rgrad")


def _builder(manifold: geoopt.Manifold) -> _Builder:
    kind: type = type(manifold)
    return _builder_of_class(kind)


def _subclass_space(manifold: Manifold, x: Tensor) -> TangentSpace:
    return manifold.tangent_space(x)


@cache
def _builder_of_class(kind: type) -> _Builder:
    if issubclass(kind, Manifold) and all(kind.tangent_space is not own.tangent_space for own in _BUILT_IN):
        return _subclass_space
    base = next((parent for parent in kind.__mro__ if parent in _KNOWN), None)

    def keeps(*methods: str) -> bool:
        return base is not None and all(getattr(kind, name) is getattr(base, name) for name in methods)

    if base is not None and keeps(*_POINT_METHODS, *_METRIC_METHODS):
        return _KNOWN[base]
    if base is not None and keeps(*_POINT_METHODS, "retr"):
        return lambda manifold, x: GenericSpace(x, manifold, _KNOWN[base](manifold, x))
    return lambda manifold, x: GenericSpace(x, manifold, None)


def tangent_space(manifold: geoopt.Manifold | None, point: Tensor) -> TangentSpace:
    """The tangent space at a point that `check_point` accepts. None stands for Euclidean space."""
    if manifold is None:
        return EuclideanSpace(point)
    return _builder(manifold)(manifold, point)


def check_point(manifold: geoopt.Manifold | None, point: Tensor, name: str) -> None:
    """Raise a ManifoldError unless the manifold is supported and the variable `name` lies on it."""
    if not point.is_floating_point():
        where = "" if manifold is None else f" on {_title(manifold)}"
        raise ManifoldError(f"{name}{where} has dtype {point.dtype}. Only real floating-point is supported.")
    if manifold is not None and not isinstance(manifold, geoopt.Manifold):
        raise ManifoldError(f"The manifold of {name} is {manifold!r}. Pass an instance of geoopt.Manifold.")
    if not point.isfinite().all():
        raise ManifoldError(f"{name} has entries that are NaN or infinite. Start it from finite values.")
    if manifold is None or not point.numel():
        return
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast(point.device.type, enabled=False):
        point = point.detach().as_subclass(Tensor).clone()
        point = point.to(torch.promote_types(point.dtype, torch.float32))
        factors = list(_factors(manifold, point, name))
        for factor, _ in factors:
            _check_support(factor, name)
        check_membership(manifold, point, name)
        for factor, part in factors:
            space = tangent_space(factor, part)
            fault = audit_geoopt(space) if isinstance(space, GenericSpace) else None
            if _builder(factor) is _subclass_space:
                fault = audit_subclass(factor, part)
            if fault:
                raise ManifoldError(f"{name} is on {_title(factor)}, which cannot be used: {fault}.")


def is_on_a_face(manifold: geoopt.Manifold | None, point: Tensor) -> bool:
    """Whether it has entries at zero that no Riemannian step can move."""
    factors = () if manifold is None else _factors(manifold, point.detach(), "")
    return any(isinstance(tangent_space(*factor), FisherSpace) and not factor[1].all() for factor in factors)


def _title(manifold: geoopt.Manifold) -> str:
    return type(manifold).__name__


def _factors(manifold: geoopt.Manifold, point: Tensor, name: str) -> Iterator[tuple[geoopt.Manifold, Tensor]]:
    """The manifolds that products and scalings are made of, each with its part of the point."""
    _check_shape(manifold, point, name)
    builder = _builder(manifold)
    if builder is _KNOWN[geoopt.Scaled]:
        yield from _factors(manifold.base, point, name)
    elif builder is _KNOWN[geoopt.ProductManifold]:
        for factor, part in zip(manifold.manifolds, manifold.unpack_tensor(point), strict=True):
            yield from _factors(factor, part, name)
    else:
        yield manifold, point


def _check_shape(manifold: geoopt.Manifold, point: Tensor, name: str) -> None:
    if not isinstance(manifold.ndim, int):
        raise ManifoldError(
            f"{name} is on {_title(manifold)}, which has no ndim. Set it to a point's axis count."
        )
    reason: str | None
    if point.ndim < manifold.ndim:
        ok, reason = False, f"a point has {manifold.ndim} axes"
    elif isinstance(manifold, geoopt.SymmetricPositiveDefinite):
        ok, reason = check_square_shape(point.shape)
    else:
        ok, reason = manifold._check_shape(point.shape, name)
    if not ok:
        raise ManifoldError(
            f"{name} has shape {tuple(point.shape)}, which does not fit {_title(manifold)}: {reason}."
        )


def _check_support(manifold: geoopt.Manifold, name: str) -> None:
    start = f"{name} is on {_title(manifold)}"
    if isinstance(manifold, geoopt.manifolds.UpperHalf | geoopt.manifolds.BoundedDomain):
        raise ManifoldError(f"{start}, but Siegel manifolds are not supported. Use SPD or Lorentz.")
    for label, tensor in (*manifold.named_parameters(), *manifold.named_buffers()):
        if tensor.requires_grad:
            raise ManifoldError(
                f"{start}, whose own parameter {label} requires grad. A manifold that moves is not supported: "
                "build it with learnable=False, or call requires_grad_(False) on it."
            )


def check_membership(manifold: geoopt.Manifold, point: Tensor, name: str) -> None:
    # Wide enough in float64 for a point that was made in float32.
    tolerance = 2e-5 if point.dtype == torch.float64 else 1e-4
    space = tangent_space(manifold, point)
    if not isinstance(space, TangentSpace):
        raise ManifoldError(
            f"{name} is on {_title(manifold)}, whose tangent_space returned {type(space).__name__}. "
            "Return a rbo.manifolds.TangentSpace."
        )
    for reason, mask in space.defects(tolerance):
        if mask.any():
            index = "" if mask.all() else str(mask.nonzero()[0].tolist())
            raise ManifoldError(
                f"{name}{index} is not on {_title(manifold)}: {reason}. "
                "Move it there with manifold.projx, or start from manifold.random."
            )
