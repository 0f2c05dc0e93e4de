"""One adaptive step each on y, v and x, all from the same point."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..manifolds._point import dot, norm
from ..problem import Problem
from ..problem._hook_checks import require_finite
from ..solvers import InnerSolution, LinearSolution
from ..solvers._part import Step
from ..solvers.base import NON_FINITE_HESSIAN
from ._one_step import OneStepEstimator, Stepping, carried_v
from .base import Estimate


@dataclass(frozen=True)
class AdaptiveSingleLoop(OneStepEstimator):
    """The estimator of S-TFBO: `grad_x f - Cross g [v]`, while y and v take one step each.

    β² and γ² start at `lr**-2` of the inner solver, and sum the squared norms of all inner gradients and
    linear residuals so far. y steps by 1/β and v by 1/max(β, γ). `Descent` multiplies its step by the latter.

    Source: Yang, Ban, Huang, Ma and Ji, Tuning-Free Bilevel Optimization,
    https://arxiv.org/abs/2410.05140.
    """

    _preset = "STFBO"
    _adaptive = True

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, Stepping)
        point, evaluation = inner.point, inner.evaluation
        outer, v = problem.outer(point), carried_v(point, step)
        residual = outer.gradient - evaluation.hessian(v)
        require_finite(norm(residual), NON_FINITE_HESSIAN)

        inner_rate = _adaptive_rate("inner squares", evaluation.gradient, inner.lr, step)
        linear_rate = torch.minimum(inner_rate, _adaptive_rate("linear squares", residual, inner.lr, step))
        step.memory["v"], step.findings.step_factor = v + linear_rate * residual, linear_rate
        linear = LinearSolution(v, 1, norm(residual))
        following = point.move(-inner_rate * evaluation.gradient)
        return Estimate(outer.loss.sum() - evaluation.cross(v), outer, linear, following)


def _adaptive_rate(name: str, gradient: Tensor, first: float, step: Step) -> Tensor:
    step.memory[name] = step.memory.get(name, first**-2) + dot(gradient, gradient)
    return torch.rsqrt(step.memory[name])
