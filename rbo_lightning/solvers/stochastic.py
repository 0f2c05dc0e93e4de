"""SGD with momentum and Adam on the inner loss. On flat variables they take torch's own steps."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._validation import require_between, require_count
from ..errors import ConfigurationError
from ..manifolds._point import Point
from ._part import Schedule
from .fixed_steps import FixedSteps, State


@dataclass(frozen=True)
class _Stochastic(FixedSteps):
    lr: float | Schedule | Callable[[int], float] = 0.1
    steps: int | Schedule = 1
    _: KW_ONLY
    weight_decay: float = 0.0
    split_batch: bool = False

    transported: ClassVar[tuple[str, ...]] = ("momentum",)

    def __post_init__(self) -> None:
        if not callable(self.lr):
            self._require_positive("lr")
        if not isinstance(self.steps, Schedule):
            require_count(self, 1, steps=self.steps)
        self._require_positive("weight_decay", or_zero=True)


@dataclass(frozen=True)
class SGD(_Stochastic):
    """The steps of `torch.optim.SGD` on the inner loss. On a manifold the momentum moves with the point.

    Args:
        lr: The step size: a number, a `Schedule`, or a function of the number of outer steps taken.
        steps: Inner steps for each batch.
        momentum: The share of the last direction that is kept.
        nesterov: Step along the direction that the momentum is about to take.
        weight_decay: Adds `weight_decay / 2` times the variables' squared norm to what is minimised.
        split_batch: Cut the batch into `steps` mini-batches with the module's `subsample`, one for each step.

    Example:
        >>> import rbo_lightning as rbo
        >>> method = rbo.methods.LookAhead(inner=rbo.solvers.SGD(lr=0.1, momentum=0.9))
        >>> method.inner.steps
        1
    """

    _: KW_ONLY
    momentum: float = 0.0
    nesterov: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between(self, 0, 1, momentum=self.momentum)
        if self.nesterov and not self.momentum:
            raise ConfigurationError("SGD got nesterov=True without momentum. Give momentum, such as 0.9.")

    @property
    def _follows_gradient(self) -> bool:
        return not self.momentum and type(self).direction is SGD.direction

    def direction(self, point: Point, gradient: Tensor, state: State) -> tuple[Tensor, State]:
        if not self.momentum:
            return gradient, {}
        momentum = gradient.add(state["momentum"], alpha=self.momentum) if state else gradient
        direction = gradient.add(momentum, alpha=self.momentum) if self.nesterov else momentum
        return direction, {"momentum": momentum}


@dataclass(frozen=True)
class Adam(_Stochastic):
    """The steps of `torch.optim.Adam` on the inner loss.

    Kingma and Ba, Adam: A Method for Stochastic Optimization, https://arxiv.org/abs/1412.6980. On a manifold
    the first moment moves with the point, and each point has one second moment: Bécigneul and Ganea,
    Riemannian Adaptive Optimization Methods, https://arxiv.org/abs/1810.00760.

    Args:
        lr: The step size: a number, a `Schedule`, or a function of the number of outer steps taken.
        steps: Inner steps for each batch.
        betas: The shares of the first and second moments that are kept.
        eps: Added to the root of the second moment.
        weight_decay: Adds `weight_decay / 2` times the variables' squared norm to what is minimised.
        split_batch: Cut the batch into `steps` mini-batches with the module's `subsample`, one for each step.

    Example:
        >>> import rbo_lightning as rbo
        >>> method = rbo.methods.LookAhead(inner=rbo.solvers.Adam(lr=1e-3))
    """

    lr: float | Schedule | Callable[[int], float] = 1e-3
    _: KW_ONLY
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("eps")
        if len(self.betas) != 2 or not all(0 <= beta < 1 for beta in self.betas):
            raise ConfigurationError(f"Adam got betas={self.betas!r}. Give two numbers from 0 to below 1.")

    def direction(self, point: Point, gradient: Tensor, state: State) -> tuple[Tensor, State]:
        (first, second), count = self.betas, state.get("count", 0) + 1
        momentum, squares = (1 - first) * gradient, (1 - second) * _squares(point, gradient)
        if state:
            momentum = momentum.add(state["momentum"], alpha=first)
            squares = squares.add(state["squares"], alpha=second)
        # The root has no derivative at zero, where eps alone sets the step.
        root = (squares / (1 - second**count)).clamp_min(torch.finfo(squares.dtype).tiny).sqrt()
        direction = momentum / ((1 - first**count) * (root + self.eps))
        return direction, {"momentum": momentum, "squares": squares, "count": count}


def _squares(point: Point, gradient: Tensor) -> Tensor:
    """Entry by entry where the space is flat. On a manifold only a whole vector's length has a meaning."""
    squares = gradient.square()
    if point.is_flat:
        return squares
    parts = point.split(squares)
    for index, (x, manifold) in enumerate(zip(parts, point.manifolds, strict=True)):
        if manifold is not None and manifold.ndim:
            parts[index] = x.sum(tuple(range(-manifold.ndim, 0)), keepdim=True).expand_as(x)
    return point.join(parts)
