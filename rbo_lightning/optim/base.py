"""What an outer optimiser is, and what it may ask of the problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..manifolds._point import Point, norm
from ..solvers import LinearSolver
from ..solvers._part import Part

Closure = Callable[[], Any]


class Objective(Protocol):
    """The outer objective, as last evaluated by an optimiser's closure."""

    repeatable: bool
    """Whether every step is known to see the same data, through a deterministic method."""
    slack: float
    """An optimiser may raise it from one, to loosen the tolerances of warm-started solves."""

    def value(self) -> tuple[float, float]:
        """Its value over all processes, and how far off that may be."""

    def attempt(self, closure: Closure) -> bool:
        """Evaluate at a trial point. False if the problem cannot be solved there."""

    def hessian(
        self, linear: LinearSolver, *, parameters: Sequence[Tensor] | None = None
    ) -> Callable[[Tensor], Tensor]:
        """Its Riemannian Hessian, on tangent vectors of `parameters`: by default all the trainable ones."""

    def step_factor(self, decay: float) -> Tensor | float:
        """`(k + 1)**-decay` at outer step k, times any factor on the step that the estimator asks for."""

    def sharpen(self) -> bool:
        """Ask for more exact solves from now on. False if they are at working precision already."""


class OuterOptimizer(Part, ABC):
    """Builds the torch optimiser that moves the outer variables."""

    searches: ClassVar[bool] = False
    """Whether a step evaluates the objective at several points."""
    stationarity_name: ClassVar[str] = "hypergradient_norm"

    @abstractmethod
    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        """An optimiser of `parameters`, which finds Euclidean gradients in their `.grad`."""

    def stationarity(self, parameters: Sequence[Tensor], egrads: Sequence[Tensor]) -> Tensor:
        """What vanishes at a solution: by default the Riemannian norm of the hypergradient."""
        return norm(point_of(parameters).gradient(egrads))


def point_of(parameters: Sequence[Tensor]) -> Point:
    return Point.of({str(index): parameter for index, parameter in enumerate(parameters)})


def egrads_of(parameters: Sequence[Tensor], copy: bool = True) -> list[Tensor]:
    """By default copies, since the next evaluation may reuse the storage of `.grad`."""
    egrads = [torch.zeros_like(x) if x.grad is None else x.grad.detach().to_dense() for x in parameters]
    return [x.clone() for x in egrads] if copy else egrads


def assign(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    with torch.no_grad():
        for parameter, value in zip(parameters, values, strict=True):
            parameter.copy_(value)


@dataclass
class Trial:
    keep: bool = False
    failed: bool = False


@contextmanager
def holding_point(parameters: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[Trial]:
    """Try other values, and go back unless told to keep them. A problem that cannot be solved there is no error."""
    before, trial = [x.detach().clone() for x in parameters], Trial()
    assign(parameters, values)
    try:
        yield trial
    except (DivergenceError, torch.linalg.LinAlgError):
        trial.failed = True
    finally:
        if not trial.keep:
            assign(parameters, before)


def all_finite(values: Sequence[Tensor]) -> Tensor:
    """On the device. A difference is zero or NaN, and summing is quicker than `isfinite`."""
    return torch.stack([(x - x).sum() for x in map(Tensor.detach, values)]).sum() == 0


def take_step(
    parameters: Sequence[Tensor],
    values: Sequence[Tensor],
    lr: float,
    objective: Any,
    before: Sequence[Tensor] = (),
) -> None:
    """Assign the values, unless one is not finite. Then the parameters stay, or go back to `before`.

    The library's own objective raises when it next reads from the device, so that no step waits for this.
    """
    finite, pairs = all_finite(values), zip(values, before or parameters, strict=True)
    assign(parameters, [torch.where(finite, new.detach(), old.detach()) for new, old in pairs])
    failure = f"The outer step with outer_lr={lr:g} left the finite numbers, and was not taken. Lower it."
    if hasattr(objective, "require_later"):
        objective.require_later(finite, failure)
    elif not finite:
        raise DivergenceError(failure)
