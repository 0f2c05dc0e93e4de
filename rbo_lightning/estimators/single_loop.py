"""The hypergradient of all the data from a stream of its batches, with no step sizes."""

import copy
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._storage.record import Record
from ..manifolds._point import Point, dot, norm, rounding_level
from ..problem import Evaluation, Problem
from ..problem._batches import tensors_in
from ..problem._hook_checks import require_finite
from ..problem._outer_variables import holding
from ..solvers import InnerSolution, InnerSolver, LinearSolution
from ..solvers._curvature import probe
from ..solvers._kinks import warn_of_network
from ..solvers._krylov import Goal, conjugate_gradient
from ..solvers._line_search import MAX_TRIALS, is_tiny
from ..solvers._part import Lag, Step
from ..solvers.base import (
    AVERAGING_RATE,
    MAX_CONTRACTION,
    MIN_CONTRACTION,
    NEGLIGIBLE_SHARE,
    NON_FINITE_HESSIAN,
)
from ._running_curvature import RunningCurvature
from ._running_residual import RunningResidual
from .base import Estimate, Estimator
from .implicit import Implicit

_MEMORY = "single loop"
_MAX_MODEL_ERROR = 0.5  # of the progress that a step promises, so that half of it is certain
_SHORT_MOVE = 0.01  # of the inner variable's extent: one over which the quadratic model is taken on trust
_LONGEST_DELAY = 25  # steps; a y that converges more slowly would leave the outer gain without any blocks
_CG_STEPS = 100  # of a diagnosis on one batch, whose Hessian has a low rank
_CHECK_INTERVAL = 32  # steps, over which those products cost about as much as the steps' own
_FIRST_CHECK = 128  # a shorter run is a trial, and is not told that it is short
_WARNING_INTERVAL = 4096  # an early shortfall is normal, so it is told at the end or after so many steps
_LARGEST_EXCESS = 0.02  # of the inner loss: what the manual promises


class _Loop(Record):
    """What the single loop keeps between steps. Its `RunningCurvature` lives in the same entries."""

    stored_as = {"last_losses": "losses", "mean_loss": "loss"}  # noqa: RUF012

    steps: int = 0
    parameters: dict[str, Tensor] | None = None
    """The outer variables of the last step."""
    v: Tensor
    inner: dict[str, Any]
    """The entries of the running mean of grad_y g."""
    linear: dict[str, Any]
    """Those of H v - grad_y f."""
    varied: bool
    """Whether any two batches have stated different problems."""
    last_losses: Tensor
    """The inner and the outer loss where the last step ended."""
    first_loss: float | None = None
    mean_loss: float
    """The moving average of the inner loss."""
    shortfall: str = ""
    """What the last check would tell the user."""

    @property
    def curvature(self) -> RunningCurvature:
        return RunningCurvature(self.entries)

    def residuals(self, point: Point) -> tuple[RunningResidual, RunningResidual]:
        precondition = partial(self.curvature.precondition, point)
        return RunningResidual(self.inner, precondition), RunningResidual(self.linear, precondition)


@dataclass(frozen=True)
class SingleLoop(Estimator):
    """Carries y and v from batch to batch, so that they solve the problem of all the data.

    It is what `Auto` uses for a shared inner variable and a loader of several batches. Each batch gives y and v one
    preconditioned step. Their residuals over all the data are followed by recursive momentum (Cutkosky and
    Orabona, "Momentum-Based Variance Reduction in Non-Convex SGD", https://arxiv.org/abs/1905.10018), and each
    step's length minimises the residual that it leaves. `embed` runs twice a step. The method's inner solver,
    `solve_inner` and `inverse_hessian` serve in evaluation only. While all batches state the same problem, as when a
    loader only counts the steps, each is solved in full.

    x moves slowly on a plateau of the outer loss, and along a narrow valley if it has more than 32 entries. With few
    batches in an epoch their noise is correlated, which biases x where the outer loss is nearly flat. Above 1,024
    entries the preconditioner is diagonal, so a badly conditioned y converges at the rate of gradient descent.
    With shuffling, the warning about an unfinished y tends to overstate what is left.
    """

    is_random = True

    def earlier_parameters(self, memory: dict[str, Any]) -> dict[str, Tensor] | None:
        return _Loop(memory.get(_MEMORY, {})).parameters

    def solve_inner(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        if problem.outer_variables is None:
            return super().solve_inner(solver, problem, start, step)
        self._require_shared(start, "The single loop")
        loop, parameters = _Loop(step.scoped(_MEMORY).memory), problem.outer_variables.parameters
        loop.shortfall = step.memory.pop("unfinished", loop.shortfall)  # where 0.2.0 kept it
        here, samples = problem.inner(start, second_order=True), _count_samples(problem)
        here.require_finite()
        gradient_before = residual_before = None
        last, loop.parameters = loop.parameters, {name: x.detach().clone() for name, x in parameters.items()}
        if last is None:
            step.findings.minimised = not warn_of_network(here, step)
            here = _off_a_saddle(here) if step.findings.minimised else here
            loop.v, loop.inner, loop.linear = start.zeros(), {}, {}
            loop.curvature.learn(here, samples)
        else:
            loop.inner, loop.linear = dict(loop.inner), dict(loop.linear)  # a failed step leaves no trace
            earlier = copy.copy(problem)
            earlier.batch = problem.earlier_batch
            with holding(parameters, last):
                before = earlier.inner(start, second_order=True)
                gradient_before = before.gradient
                outer_before = earlier.outer(start)
                residual_before = before.hessian(loop.v) - outer_before.gradient
            if _is_repeated(loop, before, outer_before):
                return super().solve_inner(solver, problem, start, step)

        gradient, residual = loop.residuals(here.point)
        gradient.observe(gradient_before, here.gradient, samples)
        moved = _advance(here, gradient, loop.curvature.longest_step)
        carry = partial(here.point.transport, target=moved.point)
        gradient.value = gradient.value - here.gradient
        gradient.transport(carry)
        gradient.value = gradient.value + moved.gradient
        residual.transport(carry)
        loop.v = carry(loop.v)
        return _Advanced(moved, None if residual_before is None else carry(residual_before), samples)

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        loop, evaluation = _Loop(step.memory[_MEMORY]), inner.evaluation
        if not isinstance(inner, _Advanced):
            return _estimate_fully(loop, problem, inner, step)
        outer, loop.varied = problem.outer(inner.point), loop.steps > 0
        loop.last_losses = torch.cat([evaluation.value, outer.value])
        gradient, residual = loop.residuals(inner.point)
        residual.observe(inner.residual_before, evaluation.hessian(loop.v) - outer.gradient, inner.samples)
        move, product = residual.step(evaluation.hessian, loop.curvature.longest_step)
        loop.v, residual.value = loop.v + move, residual.value + product
        require_finite(norm(loop.v) + norm(residual.value), NON_FINITE_HESSIAN)
        if loop.steps:
            best_step = max(gradient.best_step, residual.best_step)
            loop.curvature.learn(evaluation, inner.samples, loop.steps, best_step)
        loop.steps += 1
        delay = 1 / gradient.contraction + 1 / residual.contraction
        step.findings.lag = Lag(min(delay, _LONGEST_DELAY), gradient.tracking_error)
        value = float(evaluation.value)
        if loop.first_loss is None:
            loop.first_loss = loop.mean_loss = value
        loop.mean_loss += AVERAGING_RATE * (value - loop.mean_loss)
        if loop.steps % _CHECK_INTERVAL == 0 and loop.steps >= _FIRST_CHECK:
            loop.shortfall = _shortfall(loop, evaluation)
            if loop.shortfall and loop.steps % _WARNING_INTERVAL == 0:
                step.warn("single loop", loop.shortfall)
        step.findings.shortfall = loop.shortfall
        linear = LinearSolution(loop.v, 1, norm(residual.value))
        return Estimate(outer.loss.sum() - evaluation.cross(loop.v), outer, linear)


class _Advanced(InnerSolution):
    def __init__(self, evaluation: Evaluation, residual_before: Tensor | None, samples: float) -> None:
        super().__init__(evaluation, 1)
        self.residual_before, self.samples = residual_before, samples


def _is_repeated(loop: _Loop, inner: Evaluation, outer: Evaluation) -> bool:
    """Whether every batch so far has stated the same problem, as when a loader only counts the steps."""
    losses, rounding = torch.cat([inner.value, outer.value]), rounding_level(inner.value.dtype)
    return not loop.varied and torch.allclose(losses, loop.last_losses, rtol=rounding, atol=0)


def _estimate_fully(loop: _Loop, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
    """Solve for v on this batch, and leave the running means ready for one that differs."""
    estimate = Implicit().estimate(problem, inner, step)
    assert estimate.linear is not None
    loop.v = estimate.linear.vector
    loop.last_losses = torch.cat([inner.evaluation.value, estimate.outer.value])
    gradient, residual = loop.residuals(inner.point)
    gradient.value, residual.value = inner.evaluation.gradient, inner.point.zeros()
    return estimate


def _count_samples(problem: Problem) -> float:
    """In all processes. A short last batch is to weigh less."""
    stated = problem.hooks.count_samples(problem.batch)
    lengths = Counter(len(x) for x in tensors_in(problem.batch) if x.ndim).most_common(1)
    own = stated[0] if stated else lengths[0][0] if lengths else 1
    total = problem.ranks.mean(torch.tensor(float(own * problem.ranks.size), device=problem.device))
    return max(round(float(total)), 1)


def _off_a_saddle(start: Evaluation) -> Evaluation:
    """A small step along any negative curvature. The method's own steps then lead away."""
    found = probe(start, None, _CG_STEPS)
    if found.softest is None or not found.negative.any():
        return start
    length = _SHORT_MOVE * torch.where(start.point.extent > 0, start.point.extent, 1)
    return start.problem.inner(
        start.point.move(length / norm(found.softest) * found.softest), second_order=True
    )


def _advance(here: Evaluation, gradient: RunningResidual, longest: float) -> Evaluation:
    """One step, shortened until the gradient changes over it as the Hessian says, to within `_MAX_MODEL_ERROR`."""
    point = here.point
    move, product = gradient.step(here.hessian, longest)
    require_finite(norm(product), NON_FINITE_HESSIAN)
    fraction = 1.0 if point.is_flat else min(1.0, float((point.extent / norm(move)).nan_to_num(1)))
    target = gradient.target
    promised = (dot(move, target).square() / dot(target, gradient.precondition(target))).nan_to_num(0)
    for _ in range(MAX_TRIALS):
        try:
            trial = here.problem.inner(point.move(fraction * move), second_order=True)
        except torch.linalg.LinAlgError:
            fraction *= MIN_CONTRACTION
            continue
        error = trial.point.transport(trial.gradient, point) - here.gradient - fraction * product
        squared = dot(error, gradient.precondition(error)) + 0 * trial.value
        allowed = (_MAX_MODEL_ERROR * fraction) ** 2 * promised
        tiny = is_tiny(fraction * norm(move), _SHORT_MOVE * point.extent, point.dtype)
        if (squared <= allowed) | (squared.isfinite() & tiny):
            return trial
        # The error is of second order in the step, and what is allowed of first.
        fraction *= float((allowed / squared).sqrt().nan_to_num(0).clamp(MIN_CONTRACTION, MAX_CONTRACTION))
    return here


def _shortfall(loop: _Loop, evaluation: Evaluation) -> str:
    """What to tell the user if training ended here. Empty if the inner solution is that of all the data.

    With R the running gradient, the inner loss is above its minimum by about (R · H⁻¹R + the variance of R) / 2.
    """
    if loop.curvature.indefinite:
        return "The mean inner Hessian has negative curvature, so the inner solution is not a minimum."
    gradient, _ = loop.residuals(evaluation.point)
    residual = evaluation.point.project(gradient.value)
    remaining, variance = gradient.precondition(residual), gradient.variance
    if loop.curvature.inverse is None:
        remaining = conjugate_gradient(
            evaluation.hessian, residual, Goal(reduction=_LARGEST_EXCESS), _CG_STEPS, gradient.precondition
        ).solution
        variance *= gradient.step_size or 1.0
    excess = (float(dot(residual, remaining)) + variance) / 2
    scale = max(abs(loop.mean_loss), NEGLIGIBLE_SHARE * abs((loop.first_loss or 0.0) - loop.mean_loss))
    if excess <= _LARGEST_EXCESS * scale:
        return ""
    return (
        f"After {loop.steps} batches, inner_loss may be up to {excess / (scale or excess):.0%} above its "
        "minimum over all the data, so the inner solution and the hypergradient are inexact. Train for longer, "
        "use larger batches or a stronger regulariser, or give all the data as one batch."
    )
