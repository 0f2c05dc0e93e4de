"""geoopt's Riemannian SGD and Adam, as parts of a method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..errors import DivergenceError
from ..manifolds._point import manifold_of
from ._groups import count_steps_in_integers
from .base import Objective, OuterOptimizer, assign, point_of, take_step


class GuardedOptimizer(geoopt.optim.mixin.OptimMixin, torch.optim.Optimizer):
    """Undoes a step that overflows, and removes the drift off the manifolds that geoopt's steps build up."""

    objective: Objective | None = None

    def __init__(self, parameters: Sequence[Tensor], objective: Objective, **settings: Any) -> None:
        super().__init__(parameters, **settings)
        self.objective = objective

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        held = [x for group in self.param_groups for x in group["params"]]
        for x in held:
            if not x.requires_grad:
                x.grad = None
        parameters = [x for x in held if x.grad is not None]
        if parameters:
            self._update(parameters)
        return loss

    def _update(self, parameters: list[Tensor]) -> None:
        before, lr = [x.detach().clone() for x in parameters], self.param_groups[0]["lr"]
        try:
            super().step()
            if curved := [x for x in parameters if manifold_of(x) is not None]:
                point = point_of(curved)
                assign(curved, list(point.move(point.zeros()).tensors.values()))
        except torch.linalg.LinAlgError as error:
            assign(parameters, before)
            failure = f"The outer step with outer_lr={lr:g} failed and was undone. Lower it."
            raise DivergenceError(failure) from error
        take_step(parameters, parameters, lr, self.objective, before)


class _RiemannianSGD(GuardedOptimizer, geoopt.optim.RiemannianSGD):
    stored_name = "RiemannianSGD"


class _RiemannianAdam(GuardedOptimizer, geoopt.optim.RiemannianAdam):
    stored_name = "RiemannianAdam"

    def _update(self, parameters: list[Tensor]) -> None:
        """Flat parameters move together, several times as fast. Their step is bounded, so it needs no guard."""
        moved: dict[Tensor, Tensor] = {}
        with torch.no_grad():
            for group in self.param_groups:
                flat = [x for x in group["params"] if x.grad is not None and manifold_of(x) is None]
                flat = [
                    x for x in flat if not x.grad.is_sparse and group["lr"] < torch.finfo(x.dtype).max ** 0.5
                ]
                if flat and not group["amsgrad"]:
                    self._update_flat(group, flat)
                    moved |= {x: x.grad for x in flat}
        if not (rest := [x for x in parameters if x not in moved]):
            return
        try:
            for x in moved:
                x.grad = None  # so that geoopt passes it by
            super()._update(rest)
        finally:
            for x, egrad in moved.items():
                x.grad = egrad

    def _update_flat(self, group: dict[str, Any], parameters: list[Any]) -> None:
        (first, second), states = group["betas"], [self.state[x] for x in parameters]
        for x, state in zip(parameters, states, strict=True):
            if not state:
                state.update(step=0, exp_avg=torch.zeros_like(x), exp_avg_sq=torch.zeros_like(x))
            state["step"] += 1
        means, squares = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq"))
        egrads: Any = [x.grad for x in parameters]
        if group["weight_decay"]:
            egrads = torch._foreach_add(egrads, parameters, alpha=group["weight_decay"])
        torch._foreach_lerp_(means, egrads, 1 - first)
        torch._foreach_lerp_(squares, torch._foreach_mul(egrads, egrads), 1 - second)
        spreads = torch._foreach_div(squares, [1 - second ** state["step"] for state in states])
        torch._foreach_sqrt_(spreads)
        torch._foreach_add_(spreads, group["eps"])
        rates = [-float(group["lr"]) / (1 - first ** state["step"]) for state in states]
        torch._foreach_addcdiv_(parameters, means, spreads, rates)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        count_steps_in_integers(self)


@dataclass(frozen=True)
class SGD(OuterOptimizer):
    """Riemannian stochastic gradient descent on the outer variables, by `geoopt.optim.RiemannianSGD`.

    Args:
        lr: The step size.
        momentum: The share of the last velocity that is kept.
        weight_decay: Adds this multiple of each parameter to its Euclidean gradient.

    References:
        Bonnabel, *Stochastic Gradient Descent on Riemannian Manifolds*, <https://arxiv.org/abs/1111.5280>.
    """

    lr: float = 0.1
    momentum: float = 0.0
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        self._require_positive("lr")
        self._require_positive("momentum", "weight_decay", or_zero=True)

    def step_sizes(self) -> dict[str, float]:
        return {"outer_lr": self.lr}

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        return _RiemannianSGD(
            parameters, objective, lr=self.lr, momentum=self.momentum, weight_decay=self.weight_decay
        )


@dataclass(frozen=True)
class Adam(OuterOptimizer):
    """Riemannian Adam on the outer variables, by `geoopt.optim.RiemannianAdam`.

    Args:
        lr: The step size.
        betas: The decay rates of the running means of the gradient and of its square.
        weight_decay: Adds this multiple of each parameter to its Euclidean gradient.

    References:
        Bécigneul and Ganea, *Riemannian Adaptive Optimization Methods*, <https://arxiv.org/abs/1810.00760>.
    """

    lr: float = 1e-3
    betas: tuple[float, float] = (0.9, 0.999)
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        self._require_positive("lr")
        self._require_positive("weight_decay", or_zero=True)

    def step_sizes(self) -> dict[str, float]:
        return {"outer_lr": self.lr}

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        return _RiemannianAdam(
            parameters, objective, lr=self.lr, betas=self.betas, weight_decay=self.weight_decay
        )
