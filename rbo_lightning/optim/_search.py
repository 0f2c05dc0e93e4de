"""What L-BFGS and the trust-region method share: trying points, and judging them despite inexact solves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._storage.record import Record
from ..errors import ConfigurationError
from ..manifolds._point import Point, finest_accuracy, norm
from ..solvers.base import MAX_STEP_GROWTH, NEGLIGIBLE_SHARE, SUFFICIENT_DECREASE
from ._groups import GroupedOptimizer
from .base import Closure, Objective, all_finite, assign, egrads_of, point_of

# Steps without a new best value or gradient, before the solves are tightened. Three such rounds are a stall.
_PATIENCE, _ROUNDS = 10, 3
_MAX_END_SLOPE = 0.8  # Hager and Zhang's approximate Wolfe condition, 1 - 2δ
_STEEPEST_END = 1.5  # a parabola that has fallen ends below 1; the rest is room for a loss that is not one
SAFETY = 10  # a value's likely error is a tenth of its correction, and at worst all of it


class SearchMemory(Record):
    """In the optimiser's state, and so in checkpoints."""

    stored_as = {"stalled_steps": "idle"}  # noqa: RUF012

    members: list[int] | None = None
    """The parameters that the rest is about."""
    scale: float = 0.0
    """The largest size of the loss."""
    lowest: float = math.inf
    best: float = math.inf
    """The least gradient norm."""
    stalled_steps: int = 0


@dataclass
class Sample:
    """The objective at one point."""

    point: Point
    value: float
    noise: float
    gradient: Tensor


class Search(GroupedOptimizer):
    """An optimiser whose step tries points on one batch until the objective falls."""

    stalled = False

    def __init__(self, parameters: Sequence[Tensor], objective: Objective, settings: Any) -> None:
        # A scheduler may scale `lr`, the fraction of each step that is tried first. Schedulers that cycle
        # a momentum insist on finding one, but a search has no use for it.
        super().__init__(parameters, objective, lr=1.0, momentum=0.0)
        self.settings = settings

    @property
    def parameters(self) -> list[Tensor]:
        """Those of all groups that are to move."""
        return [x for x, lr in self._rates() if lr]

    @property
    def memory(self) -> SearchMemory:
        return SearchMemory(self.state[self.param_groups[0]["params"][0]])

    def _rates(self) -> list[tuple[Tensor, float]]:
        return [(x, float(g["lr"]) * x.requires_grad) for g in self.param_groups for x in g["params"]]

    def _fractions(self, point: Point) -> tuple[float, Tensor | None]:
        """The largest `lr`, and where the groups differ, the root of each coordinate's share of it.

        Scaling both the gradient and the step by that root keeps the step a descent direction.
        """
        rates = [(x, lr) for x, lr in self._rates() if lr]
        largest = max(lr for _, lr in rates)
        if all(lr == largest for _, lr in rates):
            return largest, None
        return largest, point.join([x.new_full(x.shape, (lr / largest) ** 0.5) for x, lr in rates])

    def _forget_other_parameters(self) -> None:
        """What was learned of the objective no longer holds once parameters are frozen or unfrozen."""
        members = [index for index, (_, lr) in enumerate(self._rates()) if lr]
        if self.memory.members != members:
            self.memory.entries.clear()
            self.memory.members = members

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.memory.members is None:
            self.memory.members = list(range(len(self.param_groups[0]["params"])))

    def step(self, closure: Any = None) -> Any:
        if closure is None:
            raise ConfigurationError(
                "L-BFGS and Newton evaluate several points in one step, which the gradient scaler of "
                "precision='16-mixed' does not allow. Use 'bf16-mixed' or full precision."
            )
        if any(group["weight_decay"] for group in self.param_groups):
            raise ConfigurationError(
                "L-BFGS and Newton compare values of the loss, and weight_decay is no part of those. Add the "
                "penalty to outer_loss or in training_step."
            )
        loss = closure()
        if all(x.grad is None for x in self.parameters):
            return loss
        self._forget_other_parameters()
        start = self._sample(point_of(self.parameters))
        end = None
        try:
            if float(norm(start.gradient)) > 0:
                end = self._improve(start, closure)
        finally:
            if end is None:
                assign(self.parameters, list(start.point.tensors.values()))
        self._track(start, end)
        return loss

    def _improve(self, start: Sample, closure: Closure) -> Sample | None:
        """Leave the parameters at a better point and return it, or return None."""
        raise NotImplementedError

    def _try(self, start: Sample, move: Tensor, closure: Closure) -> Sample | None:
        point = start.point.move(move)
        values = list(point.tensors.values())
        if not all_finite(values):
            return None
        assign(self.parameters, values)
        return self._sample(point) if self.objective.attempt(closure) else None

    def _sample(self, point: Point) -> Sample:
        value, error = self.objective.value()
        scale = self.memory.scale = max(self.memory.scale, abs(value))
        rounding = finest_accuracy(point.dtype) * (abs(value) + NEGLIGIBLE_SHARE * scale)
        return Sample(point, value, error + rounding, point.gradient(egrads_of(self.parameters)))

    @staticmethod
    def _has_fallen(start: Sample, end: Sample, slope: float, end_slope: float) -> bool:
        """Whether the true objective fell. Where the values' errors leave that open, the slopes must say so."""
        change, noise = end.value - start.value, start.noise + end.noise
        decreased = change <= SUFFICIENT_DECREASE * slope
        if decreased and change <= -SAFETY * noise:
            # A loss may hold more rounding than its size shows, and a steep rise at the end gives that away.
            return end_slope <= -_STEEPEST_END * slope
        too_close_to_tell = change <= noise and -slope <= 2 * SAFETY * noise
        # The slope at a far less exact start may have the wrong sign. Then only the end's can show a fall.
        steepest = 0.0 if start.noise > SAFETY**2 * end.noise else -_MAX_END_SLOPE * slope
        return (decreased or too_close_to_tell) and end_slope <= steepest

    def _track(self, start: Sample, end: Sample | None) -> None:
        """Ask for more exact solves when steps stop helping, and give up when those do not help either."""
        memory = self.memory
        if end is None:
            memory.stalled_steps += 1 if self.objective.sharpen() else _PATIENCE
        else:
            size, lowest = float(norm(end.gradient)), min(memory.lowest, start.value)
            helped = end.value < lowest - start.noise - end.noise or size < memory.best
            memory.best, memory.lowest = min(memory.best, size), min(lowest, end.value)
            memory.stalled_steps = 0 if helped else memory.stalled_steps + 1
            if (memory.stalled_steps + 1) % _PATIENCE == 0 and self.objective.sharpen():
                memory.stalled_steps = 0
        self.stalled = memory.stalled_steps >= _ROUNDS * _PATIENCE

    @staticmethod
    def _first_length(start: Sample) -> float:
        length = max(float(start.point.extent), 1.0) / MAX_STEP_GROWTH
        if not start.point.is_flat:
            return length
        # Many parameters that start at zero (log-penalties, say) may each move by about a half.
        return max(length, float(norm(start.gradient) / start.gradient.abs().amax()) / 2)
