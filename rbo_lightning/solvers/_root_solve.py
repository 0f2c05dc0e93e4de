"""Finding a root: Newton-Krylov steps with a line search, and where those fail, pseudo-transient continuation."""

import numpy as np
import torch
from torch import Tensor

from ..manifolds._point import Point, finest_accuracy, norm
from ..problem import Problem
from ..problem._hook_checks import require
from ..problem._host import Numbers, choose, every, read, scale, some
from ..problem._residuals import RootResidual
from ._curvature import ALWAYS_DENSE
from ._jacobian import Jacobian, warn_if_not_unique
from ._line_search import is_tiny
from ._part import Step
from ._preconditioners import tangent_probe
from ._reports import warn_if_missed
from .base import LOOSEST_ERROR, MAX_CONTRACTION, MAX_STEP_GROWTH, NEGLIGIBLE_SHARE, SUFFICIENT_DECREASE


class RootSolve:
    """A line search on the residual's norm can end in a false minimum. The flow `y' = ∓residual` then leads past
    it to a root that attracts (Kelley and Keyes). Either sign is tried, since the user may have written either.
    """

    def __init__(self, problem: Problem, start: Point, step: Step, tol: float | None, steps: int) -> None:
        self.step, self.tol, self.steps, self.iterations = step, tol, steps, 0
        self.start = self.current = RootResidual(problem, start)
        self.start.require_finite()
        self.accuracy = max(step.accuracy**2, finest_accuracy(start.dtype))
        self.remaining = start.zeros()
        """The Newton step that rounding kept each task from taking."""

    def run(self) -> RootResidual:
        unsolved = self._iterate(np.ones(self.start.point.tasks, bool))
        for sign in (1, -1):
            if some(unsolved):
                point = self.current.point
                entries = choose(unsolved, self.start.point.joined(), point.joined())
                self.current = self.current.near(point.at(point.split(entries)))
                unsolved = self._iterate(unsolved, sign)
        if not some(unsolved) and (self.step.inspect or self.current.gradient.shape[-1] <= ALWAYS_DENSE):
            self._polish()
        jacobian = Jacobian.at(self.current, self.step)
        if self.step.inspect and not some(unsolved):
            jacobian.inspect()
            # The probe may have found a softer direction than the steps had met.
            if some(short := ~self._is_solved(jacobian) & (read(norm(self.remaining))[0] == 0)):
                unsolved = self._iterate(short)
                (jacobian := Jacobian.at(self.current, self.step)).inspect()
        require(
            ~unsolved,
            "Found no root of inner_residual, by Newton's method or by following the residual from the start. Check "
            "that it has one, start nearer to it, or scale a fixed point's map down until it contracts.",
        )
        warn_if_not_unique(jacobian, self.step)
        warn_if_missed(self.step, "inner solve", self.current.gradient_norm, self.tol)
        self.step.findings.minimised = not some(jacobian.singular)
        self.step.findings.undetermined = [self.remaining] if self.remaining.any() else []
        return self.current

    def _polish(self) -> None:
        """An entry far smaller than the others can be wrong within any norm. Whole steps go on while they settle it."""
        last: Numbers = np.inf
        while self.iterations < self.steps and self.current.point.is_flat:
            current, point, jacobian = self.current, self.current.point, Jacobian.at(self.current, self.step)
            direction = -jacobian.solve(current.gradient, self.accuracy)
            share = (direction / (point.joined() + direction)).abs().nan_to_num(0, 1)
            change, length = read(share.amax(-1, True), norm(direction / jacobian.columns))
            tiny = is_tiny(length, self._extent(jacobian), point.dtype)
            # The entries that are zero at the root keep changing by rounding.
            active = tiny & (change > self.accuracy**0.5) & (change < last)
            if not some(active):
                return
            trial = current.near(point.move(choose(active, direction)))
            if not trial.gradient_norm.isfinite().all():
                return
            self.current, self.iterations = trial, self.iterations + 1
            last = np.where(active, MAX_CONTRACTION * change, 0)

    def _extent(self, jacobian: Jacobian) -> Numbers:
        """The norm of the variables in the Jacobian's units, or a small share of the start's."""
        points = self.current.point, self.start.point
        if not points[0].is_flat:
            return read(points[0].extent / jacobian.columns.amax(-1, True))[0]
        now, first = read(*(norm(x.joined() / jacobian.columns) for x in points))
        return np.maximum(now, NEGLIGIBLE_SHARE * first)

    def _is_solved(self, jacobian: Jacobian) -> Numbers:
        (size,) = read(norm(self.current.whole))
        if self.tol is not None:
            return size <= self.tol
        error = jacobian.error(self.current.whole)
        return (size == 0) | ((error <= self.accuracy * self._extent(jacobian)) & np.isfinite(jacobian.least))

    def _iterate(self, active: Numbers, sign: int = 0) -> Numbers:
        """Newton's method, or with a `sign`, implicit steps along the flow that lengthen as the residual falls.

        Returns the tasks that it could not solve.
        """
        (first,), solved, forcing = read(self.current.gradient_norm), ~active, LOOSEST_ERROR
        damping = sign * self._stiffness() / first if sign else None
        for _ in range(self.steps):
            current = self.current
            if damping is None:
                jacobian = Jacobian.at(current, self.step)
            else:
                shift = np.nan_to_num(damping * read(current.gradient_norm)[0])
                jacobian = Jacobian(current, self.step, np.where(active, shift, 0))
            direction = choose(active, -jacobian.solve(current.gradient, forcing))
            before, length = read(norm(jacobian.rows * current.whole), norm(direction / jacobian.columns))
            tiny = is_tiny(length, self._extent(jacobian), direction.dtype) & (damping is None)
            fraction, after = self._search(
                jacobian.rows, direction, before, active & (before > 0), tiny, sign
            )
            self.iterations += 1
            # A tiny step that does not halve the residual is rounding, unless the Jacobian had no answer to it.
            if some(stuck := active & tiny & ~(after < MAX_CONTRACTION * before)):
                (left,) = read(norm(jacobian.rows * (current.whole + jacobian.apply(direction, False))))
                rounding = torch.finfo(direction.dtype).eps ** 0.5 * self._extent(jacobian)
                solved |= stuck & (left <= np.maximum(MAX_CONTRACTION * before, rounding * jacobian.singular))
                self.remaining = choose(stuck & solved, direction, self.remaining)
            if damping is not None:
                # The flow has done its work once it no longer holds the step back.
                if some(near := active & (after < NEGLIGIBLE_SHARE * first)) and every(near | ~active):
                    return self._iterate(active) | (~solved & ~active)
                active = active & (fraction > 0)
                continue
            solved |= active & self._is_solved(jacobian)
            if not some(active := active & ~solved & ~stuck & (fraction > 0)):
                break
            forcing = np.clip(np.nan_to_num(after / before) ** 2, self.accuracy, LOOSEST_ERROR)
        return ~solved if damping is None else self._iterate(~solved)

    def _stiffness(self) -> Numbers:
        """The first damping: enough to outweigh the Jacobian, and to keep the step within the variables' size."""
        current, point = self.current, self.current.point
        noise = tangent_probe(point)
        product, size, residual, extent = read(
            norm(current.transposed(noise)), norm(noise), current.gradient_norm, point.extent
        )
        return np.maximum(2 * product / size, residual / np.maximum(extent, 1) / MAX_STEP_GROWTH)

    def _search(
        self, rows: Tensor, direction: Tensor, before: Numbers, active: Numbers, tiny: Numbers, sign: int
    ) -> tuple[Numbers, Numbers]:
        """Halve each step until `rows * residual` falls; along the flow, until it grows only moderately."""
        current, fraction = self.current, active.astype(float)
        while some(fraction):
            try:
                trial = current.near(current.point.move(scale(fraction, direction)))
                (after,) = read(norm(rows * trial.whole))
            except torch.linalg.LinAlgError:  # the step left the residual's domain
                trial, after = current, np.where(fraction > 0, np.nan, before)
            allowed = MAX_STEP_GROWTH if sign else 1 - SUFFICIENT_DECREASE * fraction
            if every(settled := (fraction == 0) | (after <= allowed * before)):
                self.current = trial
                return fraction, after
            worthwhile = (fraction > finest_accuracy(direction.dtype) ** 0.5) & ~tiny
            fraction = np.where(settled, fraction, MAX_CONTRACTION * fraction * worthwhile)
        return fraction, before
