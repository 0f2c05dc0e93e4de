"""Checks that the formulas of a user's own manifold agree with each other. Autograd must be on.

Each check returns why the manifold cannot be trusted, with the remedy, or None.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import geoopt
import torch
from torch import Tensor

from ._base import Manifold
from ._derived import pull_back
from ._generic import GenericSpace
from ._space import TangentSpace

# For a `geoopt.Manifold`: the entries in one point, and in the dense matrices of a whole batch of points.
_MAX_POINT_SIZE, _MAX_MATRIX_ENTRIES = 1024, 2**24
_MISTAKES = RuntimeError, TypeError, ValueError, IndexError
_TRIAL_STEP = 0.3
_DEFECT_TOLERANCE = 1e-4
_PUSHES = 0.01, 0.005  # half-widths of central differences, as shares of the trial step
_SIGNIFICANCE = 10  # times the disagreement of those differences
_WIDTHS = 0.02, 0.01  # likewise, for the metric's derivative
_AGREEMENT, _DISAGREEMENT = 0.01, 0.05
_ROUNDING_UNITS = 100
# `argmin` checks its start at every call, often on a new instance, and the formulas stay the same.
_PASSED: WeakKeyDictionary[type, set[tuple[int, ...]]] = WeakKeyDictionary()


def audit_geoopt(space: GenericSpace) -> str | None:
    """For a manifold that is known only through its geoopt methods."""
    size = math.prod(space.shape)
    if size > _MAX_POINT_SIZE or size * space.point.numel() > _MAX_MATRIX_ENTRIES:
        return (
            f"its metric would need {space.point.numel() // size} dense matrices of size {size}, and the "
            f"limits are size {_MAX_POINT_SIZE} and {_MAX_MATRIX_ENTRIES} entries in all. "
            "Derive it from rbo.manifolds.Manifold, which has no limit"
        )
    try:
        return _geoopt_fault(space, *_noise(space.point))
    except _MISTAKES as error:
        return (
            f"one of its methods raised {type(error).__name__}: {error}. Its proju, egrad2rgrad, inner "
            "and retr must accept leading batch axes and be differentiable by autograd"
        )


def _geoopt_fault(space: GenericSpace, first: Tensor, second: Tensor) -> str | None:
    manifold, x, differ = space.manifold, space.point, partial(_differ, in_float64=1e-3)
    tangent = manifold.proju(x.clone(), first.clone())
    if differ(space.project(tangent), tangent):
        return "its proju is not a projection. Make it linear, and leave tangent vectors unchanged"
    gradient = space.gradient(second)
    if differ(space.to_ambient(gradient), manifold.egrad2rgrad(x.clone(), second.clone())):
        return "its egrad2rgrad is not a symmetric positive definite map onto proju's range. Correct either"
    for coordinates in (gradient, space.project(first)):
        u = space.to_ambient(coordinates)
        if differ(manifold.inner(x, u, u, keepdim=True).sum(), coordinates.square().sum()):
            return "inner(x, egrad2rgrad(x, e), u) is not sum(e * u). Make both methods use one metric"
    if not space.hessian(second)(gradient, first).isfinite().all():
        return "its egrad2rgrad has no finite derivative at this point. Write it with smooth operations"
    remedy = "Write retr with smooth operations, for instance as projx(x + u)"
    if fault := _fault_at_zero(space, space.retract, "retr", first, second, differ):
        return f"{fault}. {remedy}"
    step = 0.1 * first / math.sqrt(math.prod(space.shape))
    if not manifold.check_point_on_manifold(space.retract(step), atol=1e-4, rtol=1e-4):
        return f"its retr leaves the manifold. {remedy}"
    return _hidden_dependence(manifold, space, space.project(step), second)


def audit_subclass(manifold: Manifold, point: Tensor) -> str | None:
    """For a subclass of `Manifold` with a tangent space of its own."""
    passed = _PASSED.setdefault(type(manifold), set())
    if tuple(point.shape) in passed:
        return None
    try:
        # In float64 a badly scaled point is not taken for a wrong formula.
        fault = _fault(copy.deepcopy(manifold).double(), point.double())
    except _MISTAKES:
        try:
            fault = _fault(manifold, point)
        except _MISTAKES as error:
            return (
                f"its tangent space raised {type(error).__name__}: {error}. Each method must accept leading "
                "axes, leave its arguments unchanged and be differentiable by autograd"
            )
    if fault is None:
        passed.add(tuple(point.shape))
    return fault


def _noise(point: Tensor) -> Tensor:
    """Two tensors like the point, which are always the same."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(2, *point.shape, generator=generator, dtype=torch.float32).to(point)


def _fault(manifold: Manifold, point: Tensor) -> str | None:
    noise, space = _noise(point), manifold.tangent_space(point)
    for method in (space.project, space.to_ambient, space.from_ambient, space.gradient, space.retract):
        argument = _step(space, noise)
        kept = argument.clone(), point.clone()
        together = method(argument)
        if not (torch.equal(argument, kept[0]) and torch.equal(point, kept[1])):
            return f"its {method.__name__} changes a tensor in place. Return a new one"
        alone = method(argument[1]).nan_to_num()
        if together.shape != noise.shape or _differ(together[1].nan_to_num(), alone):
            return f"its {method.__name__} mishandles leading axes. Count axes from the end, and broadcast"
    first, second = noise
    # Wrong formulas are often right at a start such as the identity, so a second point is tried.
    for _ in range(2):
        fault = _metric_fault(manifold, space, first, second) or _step_fault(manifold, space, first, second)
        fault = fault or _dimension_fault(manifold, space, first)
        if fault := fault or _hessian_fault(manifold, space, first, second):
            return fault
        space = manifold.tangent_space(space.retract(_step(space, first - second, manifold.ndim)).detach())
    return None


def _step(space: TangentSpace, noise: Tensor, axes: int | None = None) -> Tensor:
    """Valid coordinates of moderate length: for each point of `axes` axes, or else for the whole batch."""
    shape = space.point.shape if axes is None else space.point.shape[space.point.ndim - axes :]
    return space.project(noise * (_TRIAL_STEP / math.sqrt(math.prod(shape))))


def _differ(a: Tensor, b: Tensor, floor: Tensor | float = 0.0, in_float64: float = 1e-4) -> bool:
    tolerance = in_float64 if a.dtype == torch.float64 else 10 * torch.finfo(a.dtype).eps ** 0.5
    return not (a - b).abs().max() <= tolerance * (b.abs().max() + floor)


def _metric_fault(manifold: Manifold, space: TangentSpace, first: Tensor, second: Tensor) -> str | None:
    source = torch.zeros_like(first, requires_grad=True)
    coordinates = space.project(first)
    adjoint = pull_back(space.project(source), source, first)
    if _differ(space.project(coordinates), coordinates, 1.0) or _differ(adjoint, coordinates, 1.0):
        return (
            "its project is not an orthogonal projection, or the point is off the manifold. "
            "Make it linear, symmetric and idempotent, and start from manifold.projx"
        )
    tangent, gradient = space.to_ambient(coordinates), space.gradient(second)
    if _differ(space.from_ambient(tangent), coordinates, 1.0):
        return "its from_ambient does not undo to_ambient. Override both, or neither"
    if _differ(space.project(space.from_ambient(first)), space.from_ambient(first)):
        return "its from_ambient keeps a part that is not tangent. End it with project"
    if _differ(gradient, pull_back(space.to_ambient(space.project(source)), source, second)):
        return "its gradient is not the adjoint of to_ambient, projected. Override both, or neither"
    length = manifold.inner(space.point, tangent, keepdim=True).sum()
    rgrad = manifold.egrad2rgrad(space.point, second.clone())
    if _differ(length, coordinates.square().sum()) or _differ(rgrad, space.to_ambient(gradient)):
        return "its inner or egrad2rgrad has another metric than its tangent space. Do not override them"
    return None


def _fault_at_zero(
    space: TangentSpace, move: Callable, name: str, step: Tensor, egrad: Tensor, differ: Callable = _differ
) -> str | None:
    """A retraction must be the point plus the tangent vector to first order, and smooth. No remedy is given."""
    zero = torch.zeros_like(step, requires_grad=True)
    moved = move(space.project(zero))
    if differ(moved, space.point, space.to_ambient(step).abs().max()):
        return f"its {name}(0) is not the point, which may be off the manifold"
    derivative = pull_back(moved, zero, egrad)
    if differ(derivative, space.gradient(egrad)):
        return f"the derivative of its {name} at 0 is not that of the point plus the tangent vector"
    if not pull_back(pull_back(derivative, zero, step), zero, step).isfinite().all():
        return f"its {name} is not three times differentiable at 0"
    return None


def _step_fault(manifold: Manifold, space: TangentSpace, first: Tensor, second: Tensor) -> str | None:
    step = _step(space, first, manifold.ndim)
    for name in ("retract", "exp"):
        move = getattr(space, name)
        remedy = f"Write {name} with smooth operations, for instance as projx(point + to_ambient(s))"
        if type(space).project is TangentSpace.project:
            remedy += ". If the points have a constraint, write project too"
        if fault := _fault_at_zero(space, move, name, step, second):
            return f"{fault}. {remedy}"
        target = manifold.tangent_space(move(step))
        off = any(mask.any() for _, mask in target.defects(_DEFECT_TOLERANCE))
        if off or _differ(manifold.projx(target.point), target.point):
            return f"its {name} leaves the manifold. {remedy}"
    carried = space.transport(step, target)
    if _differ(target.project(carried), carried) or _differ(space.transport(step, space), step):
        return "its transport does not give the vector's coordinates at the target. Correct or remove it"
    return None


def _dimension_fault(manifold: Manifold, space: TangentSpace, noise: Tensor) -> str | None:
    """A projection that removes too much agrees with every other formula, but not with `projx`."""
    if manifold.is_quotient:
        return None
    step = _step(space, noise, manifold.ndim)
    # Short in the metric as well, since `projx` need not be smooth farther out.
    push = noise * torch.fmin(
        space.to_ambient(step).abs().max(), step.abs().max() / space.from_ambient(noise).abs().max()
    )
    coarse, fine = (
        (manifold.projx(space.point + width * push) - manifold.projx(space.point - width * push)) / width
        for width in _PUSHES
    )
    kept = space.to_ambient(space.from_ambient(fine))
    if _differ(kept, fine) and (kept - fine).abs().max() > _SIGNIFICANCE * (coarse - fine).abs().max():
        return (
            "its project removes a direction in which projx lets the point move. Correct either. If points along "
            "that direction are equivalent, as the bases of one subspace are, set is_quotient = True"
        )
    return None


def _hessian_fault(manifold: Manifold, space: TangentSpace, first: Tensor, second: Tensor) -> str | None:
    if fault := _hidden_dependence(manifold, space, _step(space, first, manifold.ndim), second):
        return fault
    reference = copy.copy(space)
    reference.manifold = manifold
    coordinates = space.project(first)
    expected = TangentSpace.hessian(reference, second)(coordinates, first)
    found = space.hessian(second)(coordinates, first)
    if not found.isfinite().all():
        return "its Hessian is not finite at this point. Write the metric with smooth operations"
    if expected.isfinite().all() and _differ(found, expected):
        return "its hessian is not that of its metric. Correct it, or remove it and autograd derives it"
    return None


def _hidden_dependence(
    manifold: geoopt.Manifold, space: TangentSpace, step: Tensor, egrad: Tensor
) -> str | None:
    """A fault if autograd contradicts finite differences that agree with each other, at the end of `step`.

    The Hessian is derived from how the metric depends on the point, so autograd must see that.
    """
    point = space.retract(step).detach().clone().requires_grad_()
    value = manifold.egrad2rgrad(point.clone(), egrad.clone())
    slopes = []
    for width in _WIDTHS:
        ahead, behind = (space.retract((1 + sign * width) * step).detach() for sign in (1, -1))
        velocity = (ahead - behind) / width
        change = manifold.egrad2rgrad(ahead, egrad.clone()) - manifold.egrad2rgrad(behind, egrad.clone())
        slopes.append(change / width)
    coarse, fine = slopes
    size = fine.abs().max()
    rounding = _ROUNDING_UNITS * torch.finfo(value.dtype).eps * value.abs().max() / _WIDTHS[-1]
    if not (size > rounding and (coarse - fine).abs().max() < _AGREEMENT * size):
        return None
    weights = torch.zeros_like(value, requires_grad=True)
    derivative = pull_back(pull_back(value, point, weights), weights, velocity)
    if (derivative - fine).abs().max() > _DISAGREEMENT * size:
        return (
            "autograd does not see how its projection or metric depends on the point, so its Hessian would be "
            "wrong. Compute them from the point without detach, .data, .item(), no_grad or NumPy"
        )
    return None
