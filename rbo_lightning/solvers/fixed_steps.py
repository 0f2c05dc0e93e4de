"""Inner solvers that take a fixed number of steps by a pure update, as the optimisers of deep learning do."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds._point import Point
from ..problem import Evaluation, Problem
from ._part import Schedule, Step, setting_at
from ._reports import divergence, require_convergent
from .base import InnerSolution, InnerSolver

State = dict[str, Any]


class SteppedSolution(InnerSolution):
    """Where the steps ended. The inner loss is evaluated there only if an estimator asks for it."""

    is_training = True

    def __init__(self, problem: Problem, point: Point, latest: Evaluation, iterations: int) -> None:
        self._problem, self._point, self._latest, self.iterations = problem, point, latest, iterations

    @cached_property
    def evaluation(self) -> Evaluation:  # type: ignore[override]
        self._latest = self._problem.inner(self._point, second_order=True)
        self._latest.require_finite()
        return self._latest

    @property
    def point(self) -> Point:
        return self._point

    @property
    def latest(self) -> Evaluation:
        return self._latest


class FixedSteps(InnerSolver):
    """The base of `SGD` and `Adam`. A subclass gives `direction`, and then works with every estimator.

    It is a frozen dataclass with the fields `lr` and `steps`, and optionally `weight_decay` and `split_batch`.
    For a shared problem its state lasts from one outer step to the next, and is stored in checkpoints.
    With `split_batch` the outer loss still gets the whole batch, and samples repeat if there are fewer than steps.
    """

    lr: float | Schedule | Callable[[int], float]
    steps: int | Schedule
    weight_decay: float = 0.0
    split_batch: bool = False
    transported: ClassVar[tuple[str, ...]] = ()
    """The entries of the state that are tangent vectors, and so move with the point."""

    @abstractmethod
    def direction(self, point: Point, gradient: Tensor, state: State) -> tuple[Tensor, State]:
        """The vector to step against, and the next state. The first state is empty.

        It must change no argument, and autograd must be able to go through it.
        """

    def step_sizes(self) -> dict[str, float]:
        return {"inner_lr": self.lr} if isinstance(self.lr, int | float) else {}

    def solve(self, problem: Problem, start: Point, step: Step, recorded: int = 0) -> InnerSolution:
        """With `recorded`, the gradients of that many final steps keep their graph."""
        steps, key = int(setting_at(self.steps, step)), f"inner {type(self).__name__}"
        lr = self.lr(step.index) if callable(self.lr) else setting_at(self.lr, step)
        if lr is None or not 0 <= lr < math.inf:
            raise ConfigurationError(
                f"{type(self).__name__}'s lr gave {lr} after {step.index} outer steps. It must give a finite "
                "number that is not negative, however long training lasts."
            )
        # As a part of the problem, the decay is also in the Hessian that an implicit estimator inverts.
        problem.weight_decay = self.weight_decay
        point, state = start, step.memory.get(key, {})
        for index in range(steps):
            part = problem.part(index, steps) if self.split_batch else problem
            try:
                current = part.inner(point, differentiable=index >= steps - recorded)
                if index == 0:
                    current.require_finite()
                    first = current.gradient_norm
                before, (point, state) = point, self._advance(problem, current, state, lr)
            except torch.linalg.LinAlgError:
                if index == 0:
                    raise
                raise divergence("inner solve", {"inner_lr": lr}, torch.ones_like(first)) from None
            state = state | {x: before.transport(state[x], point) for x in self.transported if x in state}
        if steps > 1:
            scale, last = step.peak("inner solve", first), current.gradient_norm + 0 * current.value
            require_convergent("inner solve", {"inner_lr": lr}, last, scale)
        step.memory[key] = {name: x.detach() if isinstance(x, Tensor) else x for name, x in state.items()}
        return SteppedSolution(problem, point, current, steps)

    def _advance(self, problem: Problem, at: Evaluation, state: State, lr: float) -> tuple[Point, State]:
        point = at.point
        if point.is_flat and self._follows_gradient and not problem.step_factors:
            parts = at.egrads  # as autograd gives them, without a copy into one vector and back
        else:
            direction, state = self.direction(point, at.gradient, state)
            direction = problem.scale_step(point, direction)
            if not point.is_flat:
                return point.move(-lr * direction), state
            parts = point.split(direction)
        moved = [x.add(y, alpha=-lr) for x, y in zip(point.tensors.values(), parts, strict=True)]
        return point.at(moved), state

    @property
    def _follows_gradient(self) -> bool:
        """Whether `direction` is the gradient itself."""
        return False
