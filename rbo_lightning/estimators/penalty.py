"""The hypergradient from first derivatives alone, through a penalty on the inner loss."""

from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from ..manifolds._point import Point
from ..problem import Evaluation, Problem
from ..problem._hooks import Variables
from ..solvers import InnerSolution, InnerSolver
from ..solvers._part import Step
from ._rerun import RepeatableSolution, RerunningEstimator, fork
from .base import Estimate


@dataclass(frozen=True)
class Penalty(RerunningEstimator):
    """`grad_x f(y) + λ (grad_x g(y) - grad_x g(z))`, where z minimises g and y minimises `f + λ g`.

    The inner solver finds both, so that their errors cancel; a module's `solve_inner` is not used. The bias
    falls as 1/λ, while rounding and any error left in `y - z` grow as λ. Training reports y, which
    of several minimisers of g is the best for f. Evaluation minimises g from there.

    Args:
        multiplier: λ at the first outer step.
        growth: What each outer step adds to it.

    References:
        Kwon, Kwon, Wright and Nowak, *A Fully First-Order Method for Stochastic Bilevel Optimization*,
        <https://arxiv.org/abs/2301.10945>.
    """

    multiplier: float = 10.0
    growth: float = 1.0
    has_auxiliary_start: ClassVar[bool] = True
    is_optimistic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._require_positive("multiplier")
        self._require_positive("growth", or_zero=True)

    def _solve(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        return solver.solve(problem, start, step)

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, RepeatableSolution)
        multiplier = self.multiplier + self.growth * step.index
        own = replace(step.scoped("penalised"), conditioning={}, generator=fork(inner.step).generator)
        start = inner.start.at(own.memory["point"]) if "point" in own.memory else inner.start
        penalised = inner.solver.solve(_Penalised(problem, multiplier), start, own).evaluation
        own.memory["point"] = list(penalised.point.detach().tensors.values())
        surrogate = (1 + multiplier) * penalised.loss - multiplier * inner.evaluation.loss
        y = penalised.point.detach()
        return Estimate(surrogate.sum(), problem.outer(y), next_start=inner.point, solution=y)


class _Penalised(Problem):
    """Its inner loss is `(f + λ g) / (1 + λ)`, for which one step size serves every λ."""

    def __init__(self, problem: Problem, multiplier: float) -> None:
        vars(self).update(vars(problem))
        self.multiplier, self.inner_share = multiplier, multiplier / (1 + multiplier)

    def loss(self, hook: str, variables: Variables, point: Point) -> Tensor:
        outer = super().loss("outer_loss", variables, point)
        return (outer + self.multiplier * super().loss(hook, variables, point)) / (1 + self.multiplier)

    def inner(self, point: Point, second_order: bool = False, differentiable: bool = False) -> Evaluation:
        self.counts.outer_gradients += 1
        return super().inner(point, second_order, differentiable)
