"""Riemannian L-BFGS with a line search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..solvers._secants import Secants
from ..tangent import dot, norm
from ._search import Sample, Search
from .base import Closure, Objective, OuterOptimizer

_MAX_TRIALS = 12


@dataclass(frozen=True)
class LBFGS(OuterOptimizer):
    """L-BFGS, for problems whose every step sees the same data.

    Args:
        memory: The number of secant pairs to keep.
    """

    memory: int = 20
    searches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._require_positive("memory")

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        return _LBFGS(parameters, objective, self.memory)


class _LBFGS(Search):
    def __init__(self, parameters: Sequence[Tensor], objective: Objective, pairs: int) -> None:
        super().__init__(parameters, objective)
        self.pairs = pairs

    def _improve(self, start: Sample, closure: Closure) -> Sample | None:
        memory = self.memory
        reach = memory.get("reach", self._first_length(start))
        secants = Secants("bfgs", memory.get("inverse curvature", reach / float(norm(start.gradient))))
        secants.replace(memory.get("steps", []), memory.get("changes", []))
        move = -self.param_groups[0]["lr"] * secants.apply(start.gradient)
        move = move * min(1.0, reach / float(norm(move)))

        for _ in range(_MAX_TRIALS):
            slope = float(dot(start.gradient, move))
            end = self._try(start, move, closure)
            if end is None:
                move = 0.2 * move
                continue
            carried = start.point.transport(
                torch.stack([move, start.gradient, *secants.steps, *secants.changes]), end.point
            )
            change, end_slope = end.value - start.value, float(dot(end.gradient, carried[0]))
            # Where the values are too close to compare, the slope tells whether the step overshot.
            if change <= 1e-4 * slope or (change <= start.noise + end.noise and end_slope <= -0.8 * slope):
                self._learn(carried, end)
                memory["reach"] = max(0.9 * reach, 4 * float(norm(move)))
                return end
            move = move * min(max(0.5 * slope / (slope - change), 0.1), 0.5) if change > slope else 0.5 * move
        memory.update(steps=[], changes=[], reach=0.1 * reach)
        memory.pop("inverse curvature", None)
        return None

    def _learn(self, carried: Tensor, end: Sample) -> None:
        step, gradient, *pairs = carried
        steps, changes = pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]
        change = end.gradient - gradient
        curvature, size = float(dot(step, change)), float(norm(change))
        if curvature > 1e-6 * float(norm(step)) * size:
            steps, changes, scale = [*steps, step], [*changes, change], curvature / size**2
        else:
            # No positive curvature along this step: the old pairs mislead, and longer steps are safe.
            steps, changes, scale = [], [], 3 * float(norm(step)) / max(float(norm(end.gradient)), 1e-300)
        self.memory.update(steps=steps[-self.pairs :], changes=changes[-self.pairs :])
        self.memory["inverse curvature"] = scale
