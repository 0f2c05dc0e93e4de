"""A module's own inner solution, checked before it is trusted."""

from dataclasses import dataclass

import torch

from .._checks import matching
from ..parts import Step
from ..problem import Problem
from ..tangent import Point
from .base import InnerSolution, InnerSolver
from .newton import NewtonCG


@dataclass(frozen=True)
class Supplied(InnerSolver):
    """Calls `solve_inner`, then lets `finish` take over if the result is not stationary."""

    finish: NewtonCG

    def solve(self, problem: Problem, start: Point, step: Step) -> InnerSolution:
        if self.finish.tol is None and "inner gradient" not in step.memory:
            # The gradient at the start is the scale against which the result's counts as small.
            before = problem.inner(start)
            before.require_finite()
            step.peak("inner gradient", before.gradient_norm)
        copies = {name: tensor.clone() for name, tensor in start.tensors.items()}
        with torch.enable_grad():
            supplied = problem.statement.solve_inner(copies, problem.batch)
        # Each rank solved its own shard. Any one result is a start from which all can finish together.
        point = start.at(map(problem.ranks.first, matching("solve_inner", supplied, start.tensors)))
        current = problem.inner(point, second_order=True)
        current.require_finite()
        return self.finish.continue_from(current, step, improve=False)
