"""A smooth loss with a proximal term: accelerated steps until the active set settles, then Newton steps on it."""

import math

import numpy as np
import torch
from torch import Tensor

from .._storage.record import Record
from ..errors import ProblemError
from ..manifolds._point import Point, dot, finest_accuracy, norm, rounding_level
from ..problem import Evaluation, Problem
from ..problem._hook_checks import require, require_finite
from ..problem._host import Numbers, choose, every, read, scale, some
from ..problem._proximal import ProximalMap
from ..problem._residuals import ProximalResidual
from ._curvature import PROBE_RESIDUAL, PROBE_STEPS
from ._jacobian import Jacobian, warn_if_not_unique
from ._krylov import Goal, conjugate_gradient
from ._line_search import MAX_TRIALS, is_tiny
from ._part import Step
from ._preconditioners import equilibrate, probes, tangent_probe
from ._reports import warn_if_missed, warn_of_curvature
from .base import LOOSEST_ERROR, MAX_CONTRACTION, MAX_STEP_GROWTH, NEGLIGIBLE_SHARE, SUFFICIENT_DECREASE

# Accelerated steps between two looks at the active set. They double whenever Newton's method comes too early.
_FIRST_ROUND, _LONGEST_ROUND = 10, 160
_STEP_GROWTH = 1.05  # the active set's curvature is less than the whole problem's, and the steps find that
_MAX_EXTENT = 1e12  # times the first: the loss is unbounded, and float32 has not yet overflowed
# How near a change of the active set is "at" it, relative to the variables: a solve's error in each dtype.
_TIE = {torch.float64: 1e-11, torch.float32: 5e-7}


class _Memory(Record):
    proximal_step: float | None = None
    proximal_levels: Tensor | None = None


class ProximalSolve:
    """Lengths are in units of the root of each entry's step size, in which the Hessian's rows are alike."""

    def __init__(self, problem: Problem, start: Point, step: Step, tol: float | None, steps: int) -> None:
        self.problem, self.step, self.tol, self.rounds, self.iterations = problem, step, tol, steps, 0
        self.dtype, self.memory = start.dtype, _Memory(step.memory)
        self.accuracy = max(step.accuracy**2, finest_accuracy(start.dtype))
        smooth = problem.smooth_part(start, second_order=True)
        smooth.require_finite()
        self.current = ProximalResidual(self._first_map(smooth), smooth)
        require_finite(
            self.current.gradient_norm, "inner_prox is not finite (NaN or infinity). Check its weights."
        )
        self.first_extent = read(start.extent + norm(self.current.prox.steps * self.current.gradient))[0]
        self.singular = np.zeros(start.tasks, bool)
        """The tasks that have met a singular active set."""
        self.remaining = start.zeros()
        """The last Newton step of the tasks that rounding kept from going on."""

    def _first_map(self, smooth: Evaluation) -> ProximalMap:
        point, memory = smooth.point, self.memory
        if memory.proximal_step and memory.proximal_levels is not None and not self.step.inspect:
            return ProximalMap(self.problem, point, memory.proximal_step, memory.proximal_levels)
        curvatures = equilibrate(smooth, spread=MAX_STEP_GROWTH)
        size = (ProximalMap.position(point).abs() + smooth.gradient.abs() / curvatures).amax(-1, True)
        size = torch.where(size > 0, size, 1) / NEGLIGIBLE_SHARE
        prox = ProximalMap.for_curvatures(self.problem, point, curvatures, size, probes(point, 1)[0])
        prox.require_usable(point)
        return prox

    @staticmethod
    def _sizes(at: ProximalResidual) -> Numbers:
        """Of the proximal step, and of the variables with the gradient step that it started from."""
        curved = 0 if at.point.is_flat else 1 / at.scale.amax(-1, True)
        return read(
            norm(at.scale * at.gradient),
            norm(at.position / at.scale) + norm(at.target.detach() / at.scale) + curved,
        )

    def run(self) -> ProximalResidual:
        unsolved, length = np.ones(self.current.point.tasks, bool), _FIRST_ROUND
        self._retie()
        residual, extent = self._sizes(self.current)
        settled = every(residual <= torch.finfo(self.dtype).eps ** 0.5 * extent)
        self._accelerate(0)
        for _ in range(self.rounds):
            if settled:
                unsolved = self._newton(2 * length // _FIRST_ROUND) | self._retie()
                if not some(unsolved):
                    break
                length = min(2 * length, _LONGEST_ROUND)
            self._retie()
            before = self.current.free
            self._accelerate(length)
            changed, free = read((before != self.current.free).sum(-1, True), before.sum(-1, True))
            # Newton's method copes with a few changes, and a set that keeps changing must not hold it off for ever.
            overdue = self.iterations % (4 * _LONGEST_ROUND) < length
            settled = overdue or every(changed <= LOOSEST_ERROR * free)
            require(
                read(self.current.point.extent)[0]
                <= _MAX_EXTENT * np.where(self.first_extent > 0, self.first_extent, 1),
                "The inner problem is unbounded below: inner_loss keeps falling where inner_prox lets it go. Check "
                "its sign, or add a regulariser.",
            )
            if self.iterations > _LONGEST_ROUND * self.rounds // 4:
                break
        self.memory.proximal_step = self.current.prox.step
        self.memory.proximal_levels = self.current.prox.levels
        self._report(unsolved)
        return self.current

    def _retie(self) -> bool:
        """Whether the step sizes had to change, because they split entries that the map ties together."""
        first = self.current
        while (prox := self.current.prox.retied(self.current.target, first.point)) is not self.current.prox:
            self.current = ProximalResidual(prox, first.smooth)
        return self.current is not first

    def _accelerate(self, steps: int) -> None:
        """FISTA (Beck and Teboulle), restarted where it turns back (O'Donoghue and Candès), and one plain step.

        The step size follows the change in the gradient, since the proximal term's value is not known.
        """
        at, prox = self.current.smooth, self.current.prox
        velocity, age, failures, taken = at.point.zeros(), np.zeros(at.point.tasks), 0, 0
        while taken <= steps:
            position = prox.position(at.point)
            with torch.no_grad():
                image = prox(torch.addcmul(position, prox.steps, at.gradient, value=-1), at.point)
            velocity = at.point.project(velocity) + (image - position)
            (turn,) = read(dot((image - position) / prox.steps, velocity))
            age = np.where(turn < 0, 0, age + 1) * (taken < steps)
            # The last step has no momentum, so that zeros and bounds are exact.
            velocity = scale(np.maximum(age - 1, 0) / (age + 2), velocity)
            following = image + velocity if some(age > 1) else image
            trial, stiffness = self._try(at, prox, following, following - position)
            self.iterations += 1
            if stiffness <= 2:
                at, taken, failures = trial, taken + 1, 0
            else:
                velocity, age, failures = 0 * velocity, 0 * age, failures + 1
                require(
                    np.full(len(age), failures < MAX_TRIALS),
                    "inner_loss or its gradient is not finite where inner_prox leads. Keep the map's bounds within "
                    "the loss's domain.",
                )
            if not stiffness * _STEP_GROWTH <= 1:
                prox = prox.scaled(1 / float(np.fmin(stiffness, MAX_STEP_GROWTH**2)))
            elif stiffness >= 0:
                prox = prox.scaled(_STEP_GROWTH)
        self.current = ProximalResidual(prox, at)

    def _try(
        self, at: Evaluation, prox: ProximalMap, position: Tensor, move: Tensor
    ) -> tuple[Evaluation, float]:
        """The loss at a position, and the largest curvature on the way, as a multiple of what the steps allow.

        That is negative if the way is too short to tell.
        """
        try:
            trial = self.problem.smooth_part(prox.point_at(position, at.point), second_order=True)
        except torch.linalg.LinAlgError:
            return at, math.inf
        unit = prox.steps.sqrt()
        change = trial.point.transport(trial.gradient, at.point) - at.gradient
        change, length, extent, value = read(
            norm(unit * change), norm(move / unit), norm(position / unit), trial.value
        )
        # Over a step that is lost in rounding, so is the change.
        telling = length > finest_accuracy(self.dtype) * extent
        stiffness = np.where(np.isfinite(value + change), np.where(telling, change / length, -1), np.inf)
        return trial, float(stiffness.max())

    def _newton(self, patience: int) -> Numbers:
        """Semismooth Newton steps, until `patience` of them have fallen short. Returns the unsolved tasks."""
        residual, extent = self._sizes(self.current)
        best, eps = residual, torch.finfo(self.dtype).eps
        unsolved = residual > eps * extent
        while some(unsolved) and self.iterations < _LONGEST_ROUND * self.rounds:
            current, share = self.current, np.nan_to_num(residual / extent)
            # With too many free variables the loss is linear along some direction. A shift leads along that until
            # one of them is no longer free (Levenberg's, in proportion to the residual).
            shift = share * (self.singular & unsolved)
            jacobian = Jacobian(current, self.step, shift) if some(shift) else Jacobian.at(current, self.step)
            forcing = np.clip(share, self.accuracy, LOOSEST_ERROR)
            direction = choose(unsolved, -jacobian.solve(current.gradient, forcing))
            before, (fraction, deviation) = residual, self._search(direction, unsolved, best)
            residual, extent = self._sizes(self.current)
            best, self.iterations = np.minimum(best, residual), self.iterations + 1
            solved = self._is_solved(jacobian, residual, extent)
            self.singular = self.singular | jacobian.singular
            # A tiny step that meets no kink must halve the residual, unless that is rounding.
            (length,) = read(norm(direction / current.scale))
            rounding, unhalved = 2 * eps * extent, residual > MAX_CONTRACTION * before
            smooth = is_tiny(length, extent, self.dtype) & (deviation <= LOOSEST_ERROR * before + rounding)
            stuck = ~solved & unhalved & (smooth | (residual <= rounding))
            self.remaining = choose(unsolved & (stuck | solved), choose(stuck, direction), self.remaining)
            unsolved = unsolved & ~solved & ~stuck
            slow = (fraction < 1) | (jacobian.singular & unhalved)
            patience -= some(unsolved & slow)
            if patience <= 0 or not some(unsolved & (fraction > 0)):
                break
        return unsolved

    def _is_solved(self, jacobian: Jacobian, residual: Numbers, extent: Numbers) -> Numbers:
        if self.tol is not None:
            return read(self.current.gradient_norm)[0] <= self.tol
        # In a singular system, the residual may lie along a direction in which the loss falls for ever.
        error = np.where(jacobian.singular, residual, 0) + jacobian.error(self.current.gradient)
        return (residual <= torch.finfo(self.dtype).eps * extent) | (error <= self.accuracy * extent)

    def _search(self, direction: Tensor, active: Numbers, best: Numbers) -> tuple[Numbers, Numbers]:
        """Move the gradient step's end as far as Newton's step predicts, and map it (Robinson's normal map).

        A fraction of zero is the plain proximal step, which always helps. Any other must halve the least residual
        so far, or lower a bound on the objective: the proximal term is convex, and its subgradient is known.
        Returns the fractions, and how far the map put the whole step from where the linear model did.
        """
        current, prox, fraction = self.current, self.current.prox, active.astype(float)
        offset = torch.addcmul(direction, prox.steps, current.smooth.hessian(direction), value=-1)
        (value,), deviation = read(current.value), None
        while True:
            target = current.target.detach() + scale(fraction, offset)
            with torch.no_grad():
                image = prox(target, current.point)
            move = image - current.position
            if deviation is None:
                (deviation,) = read(norm((move - direction) / prox.steps.sqrt()))
            try:
                trial = current.near(prox.point_at(image, current.point))
                after, rise, squared = read(
                    trial.value, dot((target - image) / prox.steps, move), dot(move / prox.steps, move)
                )
                noise = rounding_level(self.dtype) * (abs(value) + abs(rise))
                falls = after - value + rise < -SUFFICIENT_DECREASE * squared - noise
                residual = self._sizes(trial)[0]
                helps = np.isfinite(residual + after) & (falls | (residual <= MAX_CONTRACTION * best))
            except torch.linalg.LinAlgError:
                if not some(fraction):
                    raise
                helps = fraction < 0
            if every(helps | (fraction == 0)):
                self.current = trial
                return fraction, deviation
            fraction = np.where(helps, fraction, fraction / MAX_STEP_GROWTH * (fraction > NEGLIGIBLE_SHARE))

    def _report(self, unsolved: Numbers) -> None:
        step, current = self.step, self.current
        jacobian, extent = Jacobian.at(current, step), self._sizes(current)[1]
        if step.inspect:
            jacobian.inspect()
        if self.tol is not None:
            warn_if_missed(step, "inner solve", current.gradient_norm, self.tol)
        elif some(unsolved | ~is_tiny(read(norm(self.remaining / current.scale))[0], extent, self.dtype)):
            step.warn(
                "inner budget",
                f"The inner solve stopped after {self.iterations} iterations, short of a minimum. inner_loss may be "
                "unbounded, not smooth or badly conditioned, or inner_prox may be no proximal map: its weights must "
                "be multiplied by `step`. Add a regulariser, or use float64.",
            )
        warn_if_not_unique(jacobian, step)
        step.findings.undetermined = [self.remaining] if self.remaining.any() else []
        step.findings.minimised, step.findings.has_kinks = not some(unsolved | jacobian.singular), True
        if step.inspect and not some(unsolved):
            self._inspect()

    def _inspect(self) -> None:
        """What no residual shows: a saddle, a tie, or a map that is not proximal."""
        current, step, prox = self.current, self.step, self.current.prox
        largest = (current.target.detach() / current.scale).abs().amax(-1, True)
        largest = largest.clamp_min(torch.finfo(self.dtype).tiny ** 0.5)
        if current.changes_within(_TIE[self.dtype] * largest * current.scale).any():
            step.findings.minimised, step.findings.at_kink = False, True
        if current.misstates_derivative(torch.finfo(self.dtype).eps ** 0.5 * largest * current.scale).any():
            step.warn(
                "second derivative",
                "Autograd's derivative of inner_prox differs from finite differences, so the hypergradient is wrong. "
                "Look for detach() or no_grad. After a bisection, compute the multiplier again in closed form on the "
                "entries that are free.",
            )
        rhs = current.on_active_set(tangent_probe(current.point) / current.scale)
        goal = Goal(reduction=PROBE_RESIDUAL / rhs.shape[-1] ** 0.5)
        run = conjugate_gradient(
            lambda x: current.product(current.on_active_set(x)), rhs, goal, PROBE_STEPS, prox.steps.mul
        )
        if some(run.negative):
            warn_of_curvature(step, negative=True)
        # The solution of a true proximal map does not depend on the step size.
        residual, extent = self._sizes(ProximalResidual(prox.scaled(MAX_CONTRACTION), current.smooth))
        if some(residual > MAX_STEP_GROWTH * self._sizes(current)[0] + finest_accuracy(self.dtype) * extent):
            raise ProblemError(
                "The solution depends on the step size, so inner_prox is not a proximal map. Multiply each penalty's "
                "weight by `step`, as in rbo.prox.l1(y, step * weight), and leave bounds as they are."
            )
