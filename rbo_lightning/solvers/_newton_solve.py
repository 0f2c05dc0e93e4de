"""One solve by inexact Newton steps. It stops on an estimate of its error, and only at a minimum."""

import numpy as np
import torch
from torch import Tensor

from .._storage.record import Record
from ..manifolds._point import dot, finest_accuracy, norm
from ..problem import Evaluation
from ..problem._hook_checks import require
from ..problem._host import Numbers, choose, every, read, recall, scale, some
from ._curvature import MAX_CG_STEPS, PROBE_STEPS, Conditioning, Curvature
from ._kinks import warn_of_network
from ._krylov import Goal, Krylov
from ._line_search import Iterate, backtrack, is_tiny
from ._part import Step
from ._reports import warn_if_missed, warn_of_curvature
from .base import KINK_REMEDY, LOOSEST_ERROR, MAX_STEP_GROWTH, NEGLIGIBLE_SHARE, sampled_curvature

_MAX_FORCING = 0.2  # the loosest relative residual of a Newton system (Eisenstat and Walker)
_CG_MARGIN = 0.7  # of the target, which the gradient then still meets
_MAX_INSPECTIONS = 3  # at a saddle, at the minimum below it, and after the steps that the second asks for
# The way travelled, in units of the start's extent, that shows a steep loss to be unbounded; and that ends the
# solve before float32 overflows.
_TRAVEL_WHEN_UNBOUNDED, _MAX_TRAVEL = 30, 1e12
_NETWORK_STEPS = 7  # of Newton's method and of each solve, on a problem that they cannot solve


class NewtonMemory(Record):
    """Scales that make the tests independent of units, for each task."""

    inner_gradient: list[float] = [0.0]  # noqa: RUF012
    """The largest norm so far."""
    inner_decrement: list[float] = [0.0]  # noqa: RUF012
    """The largest `<gradient, step>` so far: twice the fall that the step promised."""
    model_error: list[float] = [np.inf]  # noqa: RUF012
    """The relative error of the gradient that the last solve's first step predicted, over the gradient's norm."""


class NewtonSolve:
    """Its attributes hold a number for each task."""

    def __init__(
        self, start: Evaluation, step: Step, tol: float | None, steps: int, batch_size: int | None
    ) -> None:
        self.step, self.tol, self.batch_size, self.dtype = step, tol, batch_size, start.point.dtype
        is_network = warn_of_network(start, step)
        self.is_cut_short = is_network and tol is None
        step.findings.minimised = batch_size is None and not is_network
        step.findings.inner_follows_accuracy = step.findings.minimised and tol is None
        self.steps = _NETWORK_STEPS if self.is_cut_short else steps
        budget = _NETWORK_STEPS if self.is_cut_short else MAX_CG_STEPS if batch_size is None else PROBE_STEPS
        self.curvature: Curvature = start.factorisations.get(Curvature) or Curvature(
            start, step, budget, eager=budget == MAX_CG_STEPS
        )
        self.curvature.attend(step)
        self.current = self._observe(start)
        self.first_norm, self.start_extent = self.current.gradient_norm, self.current.extent
        self.memory = memory = NewtonMemory(step.memory)
        self.peak_norm = np.maximum(recall(memory.inner_gradient), self.first_norm)
        self.peak_decrement = recall(memory.inner_decrement)
        # The quadratic model errs in proportion to the gradient.
        self.forcing = recall(memory.model_error) * self.first_norm
        # Distances on a manifold of d × d matrices grow as the root of d.
        self.diameter = 1.0 if start.point.is_flat else start.gradient.shape[-1] ** 0.25
        self.iterations, self.last_step = 0, start.gradient
        self.travelled = self.length = np.zeros(len(self.first_norm))
        self.out_of_products = self.escaped = self.predicts_value = self.predicts_gradient = self.length > 0

    def run(self, improve: bool) -> Evaluation:
        """With `improve`, a start that is good enough still gets a step, so that no error lingers."""
        above_rounding = self.first_norm > finest_accuracy(self.dtype) * self.peak_norm
        self._descend(self._is_unsolved() | (above_rounding & (improve and self.tol is None)))
        curvature = self.curvature
        for _ in range(_MAX_INSPECTIONS):
            if not (curvature.due or some(curvature.found.negative)):
                break
            self._require_bounded()
            curvature.inspect(self.current.evaluation)
            self.current, before = self._observe(self.current.evaluation), self.travelled
            if some(curvature.found.negative):
                if not self._leave_saddle():
                    break
                continue
            self._descend(self._is_unsolved())
            curvature.due = not every(is_tiny(self.travelled - before, self._extent(), self.dtype))
        curvature.due = False
        self._report()
        self.memory.inner_gradient = self.peak_norm.tolist()
        self.memory.inner_decrement = self.peak_decrement.tolist()
        self.current.evaluation.factorisations[Curvature] = curvature
        return self.current.evaluation

    def _observe(self, evaluation: Evaluation) -> Iterate:
        return Iterate.at(evaluation, self.curvature.preconditioner(evaluation))

    def _extent(self) -> Numbers:
        """The norm of the variables, or a small share of the start's if the solution is near zero."""
        return np.maximum(self.current.extent, NEGLIGIBLE_SHARE * self.start_extent)

    def _is_unsolved(self) -> Numbers:
        current = self.current
        if self.tol is not None:
            return ~(current.gradient_norm <= self.tol)
        goal = Goal(accuracy=self.curvature.bound_for(self.step.accuracy, self.dtype))
        scales = self.curvature.found.least, self.diameter * self._extent(), self.peak_decrement
        bounded = goal.bounds_error(current.distance, current.rho, *scales)
        # A step along a direction without curvature says nothing of how far the minimum is.
        return (self.escaped | ~bounded) & (current.gradient_norm > 0)

    def _descend(self, active: Numbers) -> None:
        while self.iterations < self.steps and some(active):
            active = self._iterate(active)

    def _iterate(self, active: Numbers) -> Numbers:
        """One step. Returns the tasks that need another, and may gain by it."""
        direction, slope, length, predicted, escaping = self._newton_step(active)
        current, point = self.current, self.current.evaluation.point
        if not point.is_flat:
            # A retraction is no guide to points far away.
            longest = MAX_STEP_GROWTH * np.maximum(self.diameter * current.extent, self.length)
            share = np.fmin(longest / length, 1)
            direction, slope, length = scale(share, direction), share * slope, share * length
        self.current, fraction = backtrack(current, direction, slope, length, active)
        # Solve the next model only as well as this one predicted the gradient (Eisenstat and Walker's first choice).
        error = abs(self.current.gradient_norm - predicted) / current.gradient_norm
        self.forcing = np.where(fraction == 1, error, _MAX_FORCING)
        fall = (current.value - self.current.value) / (-slope / 2)
        self.predicts_value = self.predicts_value | ((fraction == 1) & (abs(fall - 1) < LOOSEST_ERROR))
        self.predicts_gradient = np.where(active, self.forcing < LOOSEST_ERROR, self.predicts_gradient)
        if not self.iterations:
            self.memory.model_error = (self.forcing / current.gradient_norm).tolist()
        self.iterations += 1
        self.peak_decrement = np.fmax(self.peak_decrement, -fraction * slope)
        self.last_step = choose(active, direction, self.last_step)
        self.length = np.where(active, length, self.length)
        self.travelled = self.travelled + fraction * length
        self.escaped = escaping & (fraction > 0)
        endless = escaping & (self.travelled > _MAX_TRAVEL * np.maximum(self.start_extent, 1))
        return (fraction > 0) & self._is_unsolved() & ~(endless | self.out_of_products)

    def _newton_step(self, active: Numbers) -> tuple[Tensor, Numbers, Numbers, Numbers, Numbers]:
        """A direction, its slope and length, the gradient norm that it predicts, and where it lacks curvature."""
        evaluation, curvature, before = self.current.evaluation, self.curvature, self.curvature.dense
        is_exact = curvature.refresh(evaluation)
        if curvature.dense is not before:
            self.current = self._observe(evaluation)
        if is_exact:
            return -self.current.preconditioned, -self.current.rho, self.current.distance, 0.0, False
        model = sampled_curvature(evaluation, self.batch_size, self.step)
        kind, rhs = (curvature.kind, curvature.dense), -evaluation.point.project(evaluation.gradient)
        run = curvature.solve(evaluation, model.hessian, rhs, self._goal(active))
        if kind != (curvature.kind, curvature.dense):
            self.current = self._observe(evaluation)
        self.out_of_products = run.unfinished & curvature.inspected
        # Along a flat direction that rounding alone points to, there is nothing to gain.
        sloping = run.residual_norm > torch.finfo(self.dtype).eps ** 0.5 * self.peak_norm
        if not some(escaping := run.negative | (run.blocked & sloping)):
            return run.solution, -run.energy, run.solution_norm, run.residual_norm, False
        direction = run.solution + choose(escaping, self._escape(run))
        slope, length = read(dot(evaluation.gradient, direction), norm(direction))
        return direction, slope, length, run.residual_norm, escaping

    def _goal(self, active: Numbers) -> Goal:
        forcing = np.fmax(np.fmin(self.forcing, _MAX_FORCING), finest_accuracy(self.dtype) ** 0.5)
        if self.tol is not None:
            enough = np.maximum(forcing * self.current.gradient_norm, _CG_MARGIN * self.tol)
            return Goal(residual=np.where(active, enough, np.inf))
        return Goal(
            reduction=np.where(active, forcing, 1),
            accuracy=self.step.accuracy or finest_accuracy(self.dtype) ** 2,
            extent=_CG_MARGIN * self.diameter * self._extent(),
            energy=_CG_MARGIN**2 * self.peak_decrement,
        )

    def _escape(self, run: Krylov) -> Tensor:
        """A step along a direction without positive curvature, as long as that curvature's size suggests."""
        (size,) = read(norm(run.direction))
        limit = np.maximum(MAX_STEP_GROWTH * np.maximum(self.current.extent, self.length), 1)
        return scale(np.fmin(abs(run.rho / run.curvature), limit / size), run.direction)

    def _leave_saddle(self) -> bool:
        """Follow negative curvature from a stationary point. If that leads to no minimum, stay."""
        saddle, found, evaluation = self.current, self.curvature.found, self.current.evaluation
        assert found.softest is not None
        direction = choose(found.negative, evaluation.point.project(found.softest))
        bent = evaluation.hessian(direction)
        size, slope, bending = read(
            norm(direction), dot(direction, evaluation.gradient), dot(direction, bent)
        )
        length = np.where(self._extent() > 0, self._extent(), 1)
        factor = np.where(found.negative, np.copysign(length / size, -slope), 0)
        self.current, fraction = backtrack(
            saddle, scale(factor, direction), factor * slope, length, found.negative, factor**2 * bending
        )
        self.first_norm = np.maximum(self.first_norm, self.current.gradient_norm)
        self.peak_norm = np.maximum(self.peak_norm, self.first_norm)
        if some(fraction):
            Conditioning(self.step.conditioning).saddles = self.curvature.due = True
            self.forcing = np.full_like(fraction, _MAX_FORCING)
            self._descend(fraction > 0)
            if not some(self._is_unbounded()):
                return True
        self.current, self.length, self.escaped = saddle, 0 * fraction, fraction < 0
        self.curvature.inspect(evaluation)
        return False

    def _is_short(self) -> Numbers:
        """Stopping short is harmless where the step that remains is lost in rounding."""
        tiny = is_tiny(self.length, self._extent(), self.dtype)
        return self._is_unsolved() & (~tiny | self.out_of_products)

    def _is_unbounded(self) -> Numbers:
        far = self.travelled > _TRAVEL_WHEN_UNBOUNDED * np.maximum(self.start_extent, 1)
        return far & (self.current.gradient_norm > NEGLIGIBLE_SHARE * self.first_norm) & self._is_short()

    def _require_bounded(self) -> None:
        require(
            ~self._is_unbounded(),
            "The inner problem is unbounded below: inner_loss keeps falling along a direction of zero "
            "or negative curvature. Check its sign, or add a regulariser.",
        )

    def _report(self) -> None:
        found, point = self.curvature.found, self.current.evaluation.point
        reached = self.current.gradient_norm
        self.step.findings.model_held = every(self.predicts_value & self.predicts_gradient)
        undetermined = []
        if some(unsolved := self._is_unsolved()):
            self._require_bounded()
            undetermined.append(2 * choose(unsolved & (self.length > 0), self.last_step))
            if self.tol is None and not self.is_cut_short and some(self._is_short()):
                self.step.warn(
                    "inner budget",
                    f"The inner solve stopped after {self.iterations} iterations at a gradient norm of "
                    f"{reached.max():.2e}, short of a minimum. inner_loss may be unbounded, not smooth "
                    "or badly conditioned: add a regulariser, or use float64. For a network, use "
                    "rbo.methods.LookAhead. " + KINK_REMEDY,
                )
        if found.softest is not None and some(found.singular):
            free = point.project(found.softest)
            undetermined.append(choose(found.singular, point.extent / norm(free) * free))
        if some(found.negative):
            warn_of_curvature(self.step, negative=True)
        if self.tol is None:
            self.step.findings.undetermined = undetermined
        remedy = "Raise tol or use float64, and check that inner_loss is smooth and has a minimum. "
        warn_if_missed(self.step, "inner solve", reached, self.tol, remedy + KINK_REMEDY)
