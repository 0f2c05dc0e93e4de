"""For estimators that compare the inner solution with that of a slightly different problem."""

from dataclasses import dataclass, replace

import torch

from ..manifolds._point import Point
from ..problem import Problem
from ..solvers import InnerSolution, InnerSolver
from ..solvers._part import Step
from .base import Estimator


@dataclass(kw_only=True)
class RepeatableSolution(InnerSolution):
    """It tells how its solve began. A second one that begins alike has the same errors, and they cancel."""

    solver: InnerSolver
    start: Point
    step: Step


class RerunningEstimator(Estimator):
    """Its `estimate` gets a `RepeatableSolution`."""

    def solve_inner(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        before = fork(step)
        found = self._solve(solver, problem, start, step)
        return RepeatableSolution(found.evaluation, found.iterations, solver=solver, start=start, step=before)

    def _solve(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        return super().solve_inner(solver, problem, start, step)


def fork(step: Step) -> Step:
    """A copy of the step as it is now, so with the same mini-batches to come."""
    generator = torch.Generator().set_state(step.generator.get_state())
    return replace(step, memory=dict(step.memory), generator=generator)
