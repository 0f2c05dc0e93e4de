"""Inner problems that are solved where a residual other than the gradient vanishes: roots, and proximal steps."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..manifolds._point import Point, dot, norm
from ._autograd import can_vectorise, pull_back, pull_back_each, second_derivatives
from ._hook_checks import matching
from ._oracles import Evaluation, Problem
from ._proximal import ProximalMap

_DERIVATIVE_ERROR = 0.01  # float32 leaves a tenth of this in a difference


class Residual(Evaluation, ABC):
    """`gradient` is the residual. Its Jacobian J in the inner variables need not be symmetric.

    `cross(v)` is `<residual, v>`, so the hypergradient takes the v that solves `Jᵀ v = grad_y f`.
    """

    is_gradient = False
    is_flipped = False
    """Whether a linear solver is to solve in J, and not in Jᵀ."""
    inverse_hessian = None  # type: ignore[assignment]
    free: Tensor | None = None
    """A mask of the coordinates that can move. J's other rows are those of `scale ** -2` times the identity."""
    scale: Tensor | None = None
    """The unit of each coordinate, and the reciprocal of its residual's, as far as they are known."""

    @abstractmethod
    def transposed(self, vectors: Tensor) -> Tensor:
        """Jᵀ times one vector, or times each of several."""

    def hessian(self, vector: Tensor) -> Tensor:
        raise self.problem.refusal()

    def hessians(self, vectors: Tensor) -> Tensor:
        raise self.problem.refusal()

    @cached_property
    def gradient_norm(self) -> Tensor:
        return norm(self.gradient)

    @property
    def flipped(self) -> Self:
        other = copy.copy(self)
        other.is_flipped = not self.is_flipped
        return other


def _transposer(output: Tensor, source: Tensor) -> Callable[[Tensor], Tensor]:
    """The transposed Jacobian of `output`, for one vector or several."""

    def apply(vectors: Tensor) -> Tensor:
        if vectors.ndim == output.ndim:
            return pull_back([output], [source], [vectors])[0]
        at_once = len(vectors) if output.requires_grad and can_vectorise([output]) else 1
        found = pull_back_each([output], [source], [vectors], at_once)
        return torch.stack(list(map(apply, vectors))) if found is None else found[0]

    return apply


class RootResidual(Residual):
    """The module's `inner_residual`. On a manifold, its tangent part steers the steps."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point, self._hook = problem, point, "inner_residual"
        self.factorisations: dict[Any, Any] = {}
        problem.counts.inner_gradients += 1
        self.variables = [shift := point.zeros().requires_grad_()]
        parts = self._parts(shift)
        self._own = point.from_ambient(parts)
        self._transposed = _transposer(self._own, shift)
        self.loss = dot(self._own, self._own) / 2
        self.gradient, self.whole = problem.ranks.mean_each([self._own.detach(), point.join(parts).detach()])
        self.value = dot(self.whole, self.whole) / 2

    def _parts(self, shift: Tensor) -> list[Tensor]:
        problem, variables = self.problem, self.point.move(shift).tensors
        given = problem.call("inner_residual", variables)
        parts = matching("inner_residual", given, variables, detach=False)
        weight = problem.weights["inner_loss"]
        # An empty shard's mean is NaN.
        return parts if weight == 1 else [weight * (x if weight else x.nan_to_num()) for x in parts]

    def near(self, point: Point) -> "RootResidual":
        return RootResidual(self.problem, point)

    def residual_at(self, shift: Tensor | None = None) -> Tensor:
        return self._own if shift is None else self.point.from_ambient(self._parts(shift))

    def transposed(self, vectors: Tensor) -> Tensor:
        self.problem.counts.hessian_products += vectors[..., 0, 0].numel()
        return self.point.project(self.problem.ranks.mean(self._transposed(vectors)))

    @cached_property
    def _forward(self) -> Callable[[Tensor], Tensor]:
        # The transposed product is linear in its vector, so its own transpose is J.
        vector = self.point.zeros().requires_grad_()
        return _transposer(pull_back([self._own], self.variables, [vector], create_graph=True)[0], vector)

    def product(self, vector: Tensor) -> Tensor:
        self.problem.counts.hessian_products += 1
        with second_derivatives():
            return self.problem.ranks.mean(self._forward(self.point.project(vector)))

    def _paired(self, vector: Tensor) -> Tensor:
        return (self._own * vector.detach()).sum()


class ProximalResidual(Residual):
    """The gradient mapping `(y - prox(y - T gradient)) / T`, for a diagonal T of step sizes.

    With the proximal map's Jacobian D and the Hessian H of the smooth part, `J = (I - D) / T + D H`.
    """

    scale: Tensor

    def __init__(self, prox: ProximalMap, smooth: Evaluation) -> None:
        self.problem, self.point, self._hook = smooth.problem, smooth.point, "inner_loss"
        self.factorisations: dict[Any, Any] = {}
        self.prox, self.smooth, self.value, self.scale = prox, smooth, smooth.value, prox.steps.sqrt()
        self.position = prox.position(smooth.point)
        self.target = torch.addcmul(self.position, prox.steps, smooth.gradient, value=-1).requires_grad_()
        """Where the gradient step leads, before the proximal map."""
        self._image = prox(self.target, smooth.point)
        self._through_map = _transposer(self._image, self.target)
        self.gradient = prox.mapping(self.position - self._image.detach(), smooth.gradient)
        self.variables = [*smooth.variables, self.target]
        self.loss = smooth.loss + 0 * self._image.sum(-1, keepdim=True)

    def near(self, point: Point) -> "ProximalResidual":
        return ProximalResidual(self.prox, self.problem.smooth_part(point, second_order=True))

    @cached_property
    def _generic(self) -> Tensor:
        """A vector that D annihilates only by rows that are zero."""
        places = torch.arange(self.position.shape[-1], device=self.position.device).to(self.position)
        return 2 + (places * places).sin().expand_as(self.position)

    @cached_property
    def _generic_image(self) -> Tensor:
        return self._through_map(self._generic)

    @cached_property
    def _diagonal(self) -> Tensor | None:
        """Of D, if the map treats each entry by itself, as most do."""
        sums = self._through_map(torch.ones_like(self.position))
        rtol = 4 * torch.finfo(sums.dtype).eps
        return sums if torch.allclose(sums * self._generic, self._generic_image, rtol, atol=0) else None

    def on_active_set(self, vectors: Tensor) -> Tensor:
        """D times a vector, or each of several."""
        return self._through_map(vectors) if self._diagonal is None else self._diagonal * vectors

    @cached_property
    def free(self) -> Tensor:  # type: ignore[override]
        return self._generic_image != 0

    def changes_within(self, distance: Tensor) -> Tensor:
        """For each task, whether D jumps within this distance of each entry of the target."""
        shift, images = distance * (self._generic - 2).sign().add(0.5).sign(), []
        for target in ((self.target.detach() + x).requires_grad_() for x in (shift, -shift)):
            images.append(_transposer(self.prox(target, self.point), target)(self._generic) != 0)
        return (images[0] != images[1]).any(-1, keepdim=True)

    def misstates_derivative(self, distance: Tensor) -> Tensor:
        """For each task, whether at most free entries the two one-sided differences agree, but not with D."""
        shift, target, image = distance * self._generic, self.target.detach(), self._image.detach()
        with torch.no_grad():
            ahead = self.prox(target + shift, self.point) - image
            behind = image - self.prox(target - shift, self.point)
        error = (ahead - self.on_active_set(shift)).abs()
        wrong = self.free & (error > _DERIVATIVE_ERROR * shift) & (10 * (ahead - behind).abs() < error)
        return 2 * wrong.sum(-1, keepdim=True) > self.free.sum(-1, keepdim=True)

    def product(self, vector: Tensor) -> Tensor:
        # The Jacobian of a proximal map is symmetric.
        moved, bent = (self.on_active_set(x) for x in (vector, self.smooth.hessian(vector)))
        return (vector - moved) / self.prox.steps + bent

    def transposed(self, vectors: Tensor) -> Tensor:
        moved = self.on_active_set(vectors)
        hessian = self.smooth.hessian if vectors.ndim == 2 else self.smooth.hessians
        return (vectors - moved) / self.prox.steps + hessian(moved)

    def residual_at(self, shift: Tensor | None = None) -> Tensor:
        point = self.point if shift is None else self.point.move(shift)
        gradient = self.problem.ranks.mean(self.smooth.residual_at(shift))
        position = self.prox.position(point)
        return self.prox.mapping(position - self.prox(position - self.prox.steps * gradient, point), gradient)

    def _paired(self, vector: Tensor) -> Tensor:
        vector = vector.detach()
        through_gradient = self.smooth._paired(self.on_active_set(vector))
        return through_gradient - (self._image * (vector / self.prox.steps)).sum()
