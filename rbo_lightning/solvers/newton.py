"""Inexact Newton with a line search: the inner solver that has nothing to tune."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import TaskFailure, require_finite
from ..parts import Step
from ..problem import Evaluation, Problem
from ..tangent import Point, dot, finest_accuracy, norm
from ._line_search import backtrack, is_tiny, value_noise
from .base import NON_FINITE_HESSIAN, InnerSolution, InnerSolver, warn_if_missed
from .conjugate_gradient import Krylov, conjugate_gradient

_MAX_CG_STEPS = 500
_ESCAPES_WHEN_UNBOUNDED = 20


@dataclass(frozen=True)
class NewtonCG(InnerSolver):
    """Riemannian Newton steps, each found by conjugate gradients and safeguarded by a line search.

    Args:
        tol: The gradient norm to reach. None tightens it as the hypergradient falls.
        steps: The most iterations.
    """

    tol: float | None = None
    steps: int = 200

    def __post_init__(self) -> None:
        self._require_positive("tol", "steps")

    def solve(self, problem: Problem, start: Point, step: Step) -> InnerSolution:
        current = problem.inner(start, second_order=True)
        current.require_finite()
        return self.continue_from(current, step, improve=True)

    def continue_from(self, current: Evaluation, step: Step, improve: bool) -> InnerSolution:
        """With `improve`, a start that is good enough still gets better, so that no error lingers."""
        first, least_extent = current.gradient_norm, 1e-3 * current.point.extent
        scale = step.peak("inner gradient", first)
        floor = finest_accuracy(first.dtype)
        # Distances on a manifold of d × d matrices grow as the root of d.
        breadth = 1.0 if current.point.is_flat else current.gradient.shape[-1] ** 0.25
        # How far the point moves per unit of gradient: it turns a gradient norm into a distance to go.
        compliance = step.memory.get("compliance", torch.zeros_like(first))

        def goal(at: Evaluation) -> Tensor:
            if self.tol is not None:
                return torch.full_like(first, self.tol)
            unit = torch.fmin(scale, breadth * torch.maximum(at.point.extent, least_extent) / compliance)
            wanted = step.accuracy * unit
            return torch.maximum(torch.minimum(wanted, 0.3 * first) if improve else wanted, floor * unit)

        target, best = goal(current), first
        # The quadratic model errs in proportion to the gradient, by a factor that the last solve measured.
        bend = step.memory.get("bend", 0.1 / scale)
        forcing = (bend * first).clamp(floor**0.5, 0.2)
        strikes, escapes, length = torch.zeros_like(first), torch.zeros_like(first), torch.zeros_like(first)
        active = first > target
        escaping = torch.zeros_like(active)
        iterations = 0
        while iterations < self.steps and active.any():
            iterations += 1
            size = current.gradient_norm
            tol = torch.where(active, torch.maximum(forcing * size, 0.7 * target), torch.inf)
            rhs = -current.point.project(current.gradient)
            run = conjugate_gradient(current.hessian, rhs, tol, _MAX_CG_STEPS, current.inverse_hessian)
            # Along a flat direction that rounding alone points to, there is nothing to gain.
            flat = run.blocked & (norm(run.residual) > torch.finfo(size.dtype).eps ** 0.5 * scale)
            escaping = torch.where(active, run.negative | flat, escaping)
            direction = run.solution + torch.where(active & escaping, _escape(run, current.point, length), 0)
            trial, fraction = backtrack(current, direction, active)

            length = torch.where(active, norm(direction) + 0 * norm(run.residual), length)  # NaN carries over
            compliance = torch.where(active & ~escaping, length / size, compliance)
            progress = (current.value - trial.value > value_noise(current)) | (
                trial.gradient_norm < 0.7 * best
            )
            strikes = torch.where(progress, 0, strikes + 1)
            escapes = torch.where(
                escaping & (trial.point.extent > 1.5 * current.point.extent), escapes + 1, escapes
            )
            # Solve the next model only as well as this one predicted the gradient.
            surprise = (trial.gradient_norm - norm(run.residual)).abs() / size
            forcing = torch.where(fraction == 1, surprise, 1).clamp(floor**0.5, 0.2)
            if iterations == 1:
                step.memory["bend"] = torch.where(active, forcing / size, bend)
            current, best = trial, torch.minimum(best, trial.gradient_norm)
            target = goal(current)
            moving = (fraction > 0) & (strikes < 2) & (escapes < _ESCAPES_WHEN_UNBOUNDED)
            active = active & moving & (current.gradient_norm > target)

        step.memory["compliance"] = compliance
        short = current.gradient_norm > target
        unbounded = short & escaping & (current.gradient_norm > 0.5 * first)
        # Stopping short is harmless where the step that remains is lost in rounding.
        unsolved = short & ~is_tiny(length, torch.maximum(current.point.extent, least_extent))
        self._report(current, length, unbounded & unsolved, unsolved, iterations, step)
        return InnerSolution(current, iterations)

    def _report(
        self,
        current: Evaluation,
        length: Tensor,
        unbounded: Tensor,
        unsolved: Tensor,
        iterations: int,
        step: Step,
    ) -> None:
        if (unsolved | ~length.isfinite()).any():
            if unbounded.any():
                raise TaskFailure(
                    "The inner problem is unbounded below: inner_loss keeps falling along a direction of zero "
                    "or negative curvature. Check its sign, or add a regulariser.",
                    unbounded,
                )
            require_finite(length, NON_FINITE_HESSIAN)
            if self.tol is None:
                step.warn(
                    "inner budget",
                    f"The inner solve stopped after {iterations} iterations at a gradient norm of "
                    f"{float(current.gradient_norm.max()):.2e}, short of a minimum. inner_loss may be unbounded, "
                    "not smooth or badly conditioned: add a regulariser, or use float64.",
                )
        if self.tol is not None:
            remedy = "Raise tol or use float64, and check that inner_loss is smooth and has a minimum."
            warn_if_missed(step, "inner solve", current.gradient_norm, self.tol, remedy)


def _escape(run: Krylov, point: Point, last_length: Tensor) -> Tensor:
    """A step along a direction without positive curvature, as long as that curvature's size suggests."""
    size = norm(run.direction)
    limit = 4 * torch.maximum(point.extent, last_length).clamp_min(0.25)
    length = torch.fmin(dot(run.residual, run.direction).abs() * size / run.curvature.abs(), limit)
    return length / size * run.direction
