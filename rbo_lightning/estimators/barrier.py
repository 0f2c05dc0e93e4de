"""A joint step in both levels that lowers the outer loss and closes the inner loss's gap."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from ..manifolds._point import Point, dot
from ..problem import Problem
from ..solvers import InnerSolution, InnerSolver
from ..solvers._part import Step
from ._rerun import RepeatableSolution, RerunningEstimator
from .base import Estimate


@dataclass(frozen=True)
class Barrier(RerunningEstimator):
    """Steps (x, y) along `grad f + λ grad q`, where q is how far the inner solver lowers g from y.

    `λ = max(rate - <grad f, grad q> / |grad q|², 0)` is the least for which the step has a slope of
    `rate * |grad q|²` on q. It returns that step's move in x, which is not the hypergradient. The outer loss is
    reported at y.

    Args:
        lr: The step size in y.
        rate: How firmly q is driven down, η.

    References:
        Liu, Ye, Wright, Stone and Liu, *BOME! Bilevel Optimization Made Easy: A Simple First-Order
        Approach*, <https://arxiv.org/abs/2209.08709>.
    """

    lr: float = 0.1
    rate: float = 0.5
    moves_inner: ClassVar[bool] = True
    is_optimistic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._require_positive("lr", "rate")

    def step_sizes(self) -> dict[str, float]:
        return {"joint_lr": self.lr}

    def solve_inner(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        self._require_shared(start, "BOME")
        return super().solve_inner(solver, problem, start, step)

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, RepeatableSolution) and problem.outer_variables is not None
        point, x = inner.start, problem.outer_variables
        outer, here = problem.outer(point), problem.inner(point)
        outer_x, gap_x = x.gradient(outer.loss.sum()), x.gradient((here.loss - inner.evaluation.loss).sum())
        squared = dot(gap_x, gap_x) + dot(here.gradient, here.gradient)
        overlap = dot(outer_x, gap_x) + dot(outer.gradient, here.gradient)
        multiplier = torch.where(squared > 0, self.rate - overlap / squared, 0).clamp_min(0)
        following = point.move(-self.lr * (outer.gradient + multiplier * here.gradient))
        return Estimate(x.surrogate(outer_x + multiplier * gap_x), outer, next_start=following)
