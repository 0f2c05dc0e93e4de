"""Plain outer steps: fixed, adaptive, and projected onto the simplex."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds import Simplex
from ..manifolds._point import dot, manifold_of, norm
from ._groups import Group, GroupedOptimizer
from .base import Objective, OuterOptimizer, point_of, take_step


@dataclass(frozen=True)
class Descent(OuterOptimizer):
    """Riemannian gradient descent.

    Args:
        lr: The step size; with `adaptive`, its upper limit.
        adaptive: Step by `1 / sqrt(lr**-2 + sum of squared hypergradient norms so far)`.
        exponential: Move by the exponential map instead of the retraction.
        decay: Multiply the step size by `(k + 1)**-decay` at outer step k.
    """

    lr: float = 0.1
    adaptive: bool = False
    exponential: bool = False
    decay: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self._require_positive("lr")
        self._require_positive("decay", or_zero=True)

    def step_sizes(self) -> dict[str, float]:
        return {"initial_step" if self.adaptive else "outer_lr": self.lr}

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        return _Descent(parameters, objective, self)


@dataclass(frozen=True)
class ProjectedDescent(OuterOptimizer):
    """For parameters on the simplex, a Euclidean step and a projection, so that weights can reach zero.

    Other parameters take Riemannian steps. Convergence is measured by the gradient mapping,
    `|x - x_new| / lr`.

    Args:
        lr: The step size.

    References:
        Li and Ma, *Riemannian Bilevel Optimization*, <https://arxiv.org/abs/2402.02019>.
    """

    lr: float = 0.1
    stationarity_name: ClassVar[str] = "gradient_mapping"

    def __post_init__(self) -> None:
        self._require_positive("lr")

    def step_sizes(self) -> dict[str, float]:
        return {"outer_lr": self.lr}

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        if not any(map(_on_simplex, parameters)):
            raise ConfigurationError(
                "ProjectedDescent (projected=True) needs a parameter on rbo.manifolds.Simplex, and the module "
                "has none. Use Descent (projected=False)."
            )
        return _Descent(parameters, objective, Descent(self.lr), projected=True)

    def stationarity(self, parameters: Sequence[Tensor], egrads: Sequence[Tensor]) -> Tensor:
        sizes = [
            (x.detach() - _projected_step(x, egrad, self.lr)).norm() / self.lr
            if _on_simplex(x)
            else point_of([x]).gradient([egrad]).norm()
            for x, egrad in zip(parameters, egrads, strict=True)
        ]
        return norm(torch.stack(sizes))


def _on_simplex(parameter: Tensor) -> bool:
    return isinstance(manifold_of(parameter), Simplex)


def _projected_step(parameter: Any, egrad: Tensor, lr: float) -> Tensor:
    return parameter.manifold.projx(parameter.detach() - lr * egrad)


class _Descent(GroupedOptimizer):
    stored_name = "Descent"
    _decay = 0.0

    def __init__(
        self, parameters: Sequence[Tensor], objective: Objective, settings: Descent, projected: bool = False
    ) -> None:
        kind = {"adaptive": settings.adaptive, "exponential": settings.exponential, "projected": projected}
        super().__init__(parameters, objective, lr=settings.lr, momentum=0.0, **kind)
        self._decay = settings.decay

    def _update(self, group: Group, parameters: list[Tensor], egrads: list[Tensor]) -> None:
        if momentum := group["momentum"]:  # which schedulers such as OneCycleLR set
            # Euclidean gradients are summed, so the sum needs no transport.
            for x, egrad in zip(parameters, egrads, strict=True):
                self.state[x]["velocity"] = egrad.add_(momentum * self.state[x].get("velocity", 0))
        point, rate = point_of(parameters), group["lr"]
        gradient = point.gradient(egrads)
        if group["adaptive"]:
            state = self.state[group["params"][0]]
            state["total"] = state.get("total", 0) + dot(gradient, gradient)
            rate = rate * (1 + rate**2 * state["total"]).rsqrt()
        if self.objective is not None and not group["projected"]:
            rate = rate * self.objective.step_factor(self._decay)
        values = list(point.move(-rate * gradient, group["exponential"]).tensors.values())
        if group["projected"]:
            values = [
                _projected_step(x, egrad, rate) if _on_simplex(x) else value
                for x, egrad, value in zip(parameters, egrads, values, strict=True)
            ]
        take_step(parameters, values, group["lr"], self.objective)
