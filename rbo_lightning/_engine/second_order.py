"""First and second derivatives through the inner solution, on manifolds at both levels.

In a chart `y(s)` at the solution, with the residual G (such as `dg/ds`), `G_s' v = df/ds` and `L = f - <G, v>`, the
outer objective has the gradient `L_x` and the Hessian `L_xx + L_xs J + J' L_sx + J' L_ss J`, where `J = ds/dx`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..manifolds._point import Point, norm
from ..problem import Evaluation
from ..problem._autograd import gradients_of, pull_back, solving
from ..problem._hook_checks import require_finite
from ..solvers import InnerSolution, LinearSolver, NewtonCG
from .batch_norm import RunningStatistics
from .engine import Engine
from .prepare import Embedding, device_of, prepare_problem

# A hundredth of the trust region's loosest forcing term, so that its CG sees one matrix.
_ACCURACY_FOR_NEWTON = 1e-4
_NON_FINITE = (
    "The Hessian of the outer objective is not finite. It needs third derivatives of inner_loss and second "
    "ones of outer_loss and embed: for matrix functions use rbo.linalg."
)


class SecondOrder:
    """The graph of one solved problem, kept for many products."""

    def __init__(self, engine: Engine, raw: Any, solution: Point, linear: LinearSolver) -> None:
        hooks, state, ranks, named = engine.hooks, engine.state, engine.ranks, engine.survey.parameters
        self._survey, self._linear, self._ranks = engine.survey, linear, ranks
        self._solving = partial(solving, engine.survey, device_of(named))
        self._parameters = list(named.values())
        self.outer_point = Point.of(named)
        self._step = replace(state.step(None), accuracy=min(state.control.accuracy, _ACCURACY_FOR_NEWTON))
        with self._solving(), RunningStatistics(self._survey):
            batch = Embedding.of(hooks, raw, cut=False).batch
            self._problem = prepare_problem(hooks, raw, batch, named, state.scratch(), ranks).problem
            self._problem.counts = state.counts
            if self._problem.kind == "smooth":
                self._inner = self._problem.inner(solution, second_order=True)
            else:
                self._inner = NewtonCG().solve(self._problem, solution, self._step.exact()).evaluation
            self._coordinates = solution.zeros().requires_grad_()
            shift = solution.project(self._coordinates)
            self.chart, self._stationarity = self._inner.point.move(shift), self._inner.residual_at(shift)
        tasks = self._coordinates.new_tensor(solution.tasks)
        self._share = 1 / float(ranks.mean(tasks) if solution.per_task else tasks)

    def solution_derivative(self, direction: Tensor) -> Tensor:
        """How the inner solution moves as the parameters move along `direction`."""
        with self._solving():
            self._problem.counts.cross_products += 1
            ambient = self.outer_point.to_ambient(direction)
            weights, egrads = self._in_parameters
            return -self._solve(pull_back(egrads, [weights], ambient)[0], self._inner.flipped)

    @cached_property
    def _in_parameters(self) -> tuple[Tensor, list[Tensor]]:
        """G's transposed Jacobian in the parameters is linear in its weights, so its transpose is that Jacobian."""
        weights = torch.zeros_like(self._stationarity).requires_grad_()
        return weights, pull_back([self._stationarity], self._parameters, [weights], create_graph=True)

    def hessian(self, value: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """The Riemannian Hessian of the outer objective, or of another `value` computed from `chart`."""
        share = self._share if value is None else 1.0
        with self._solving(), RunningStatistics(self._survey):
            if value is None:
                self._problem.counts.outer_gradients += 1
                value = self._problem.loss("outer_loss", self.chart.tensors, self.chart)
            multiplier = self._solve(gradients_of(value, [self._coordinates])[0])
            lagrangian = value.sum() - (self._stationarity * multiplier).sum()
            first = gradients_of(lagrangian, [self._coordinates, *self._parameters], create_graph=True)

        def over_ranks(parts: list[Tensor]) -> list[Tensor]:
            return self._ranks.mean_each([share * part.detach() for part in parts])

        def ehess(ambient: list[Tensor]) -> list[Tensor]:
            moved = self.solution_derivative(self.outer_point.from_ambient(ambient))
            through, *direct = pull_back(first, [self._coordinates, *self._parameters], [moved, *ambient])
            self._problem.counts.cross_products += 1
            back = pull_back([self._stationarity], self._parameters, [self._solve(through)])
            return over_ranks([a - b for a, b in zip(direct, back, strict=True)])

        riemannian = self.outer_point.hessian(over_ranks(first[1:]), ehess)

        def product(direction: Tensor) -> Tensor:
            with self._solving():
                result = riemannian(direction)
            require_finite(norm(result), _NON_FINITE)
            return result

        return product

    def _solve(self, own_rhs: Tensor, at: Evaluation | None = None) -> Tensor:
        rhs = self._inner.point.project(self._problem.ranks.mean(own_rhs.detach()))
        require_finite(norm(rhs), _NON_FINITE)
        system = InnerSolution(at or self._inner)
        return self._linear.solve(system, rhs, None, replace(self._step, memory={})).vector
