"""Riemannian L-BFGS with a line search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._storage.record import Record
from ..manifolds._point import dot, norm
from ..solvers._secants import Secants
from ..solvers.base import MAX_CONTRACTION, MAX_STEP_GROWTH, MIN_CONTRACTION, contraction
from ._search import Sample, Search
from .base import Closure, Objective, OuterOptimizer

_MAX_TRIALS = 12  # then the step is at most 1/4096 of the first, and the solves' error is the likelier cause
# The line search notices when inexact solves do harm, and asks for better ones, so it can start loose.
_SLACK = 25.0
_GROWTH_WITHOUT_CURVATURE = 3  # below the limit on a step, so that this one is tried whole
_REACH_KEPT = 0.9  # the limit on a step outlasts some short steps


class _Memory(Record):
    pairs: Tensor | None = None
    inverse_curvature: float | None = None
    """The multiple of the identity that the pairs update."""
    reach: float | None = None
    """The longest step to try."""


@dataclass(frozen=True)
class LBFGS(OuterOptimizer):
    """L-BFGS, for problems whose every step sees the same data.

    Its line search accepts a point if the outer loss fell by more than the error that the solves leave in it. Where
    the values are too close to tell, the slopes at both ends must show the fall.

    Args:
        memory: The number of secant pairs to keep.

    References:
        Nocedal and Wright, *Numerical Optimization*, <https://doi.org/10.1007/978-0-387-40065-5>.
    """

    memory: int = 20
    searches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._require_positive("memory")

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        objective.slack = _SLACK
        return _LBFGS(parameters, objective, self)


class _LBFGS(Search):
    stored_name = "LBFGS"
    settings: LBFGS

    def _improve(self, start: Sample, closure: Closure) -> Sample | None:
        memory = _Memory(self.memory.entries)
        reach = memory.reach or self._first_length(start)
        scale = memory.inverse_curvature or reach / float(norm(start.gradient))
        secants = Secants("bfgs", scale, self.settings.memory)
        secants.replace(memory.pairs)
        fraction, roots = self._fractions(start.point)
        weights = 1.0 if roots is None else roots
        move = -fraction * (weights * secants.apply(weights * start.gradient))
        move = move * min(1.0, reach / float(norm(move)))

        for _ in range(_MAX_TRIALS):
            slope = float(dot(start.gradient, move))
            end = self._try(start, move, closure)
            if end is None:
                move = move / MAX_STEP_GROWTH
                continue
            carry = partial(start.point.transport, target=end.point)
            step, gradient = carry(torch.stack([move, start.gradient]))
            change, end_slope = end.value - start.value, float(dot(end.gradient, step))
            if self._has_fallen(start, end, slope, end_slope):
                secants.transport(carry)
                memory.inverse_curvature = self._learn(secants, step, end.gradient - gradient, end)
                memory.pairs = secants.pairs
                memory.reach = max(_REACH_KEPT * reach, MAX_STEP_GROWTH * float(norm(move)))
                return end
            move = move * (float(contraction(slope, change)) if change > slope else MAX_CONTRACTION)
        memory.pairs, memory.inverse_curvature, memory.reach = None, None, MIN_CONTRACTION * reach
        return None

    @staticmethod
    def _learn(secants: Secants, step: Tensor, change: Tensor, end: Sample) -> float:
        """Returns the inverse curvature along the step."""
        curvature, length, size, slope = (
            torch.cat([dot(step, change), norm(step), norm(change), norm(end.gradient)]).flatten().tolist()
        )
        if curvature > torch.finfo(step.dtype).eps ** 0.5 * length * size:
            secants.add(step, change)
            return float(curvature / size**2)
        # No positive curvature along this step: the old pairs mislead, and longer steps are safe.
        secants.replace(None)
        return float(_GROWTH_WITHOUT_CURVATURE * length / (slope or 1.0))
