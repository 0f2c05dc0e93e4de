"""Backtracking on the inner loss, with a step size for each task."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..manifolds._point import Point, dot, norm, rounding_level
from ..problem import Evaluation
from ..problem._host import Numbers, choose, every, read, scale, some
from ._krylov import Operator
from .base import MAX_CONTRACTION, SUFFICIENT_DECREASE, contraction

MAX_TRIALS = 40  # halving that often leaves a millionth of a millionth
_LONGEST_RETRACTION = 3.0  # about π, beyond which a retraction may bend back


@dataclass
class Iterate:
    """An evaluation of the inner loss, and what the host needs to know of it. M is the preconditioner."""

    evaluation: Evaluation
    precondition: Operator | None
    preconditioned: Tensor
    """`M⁻¹ gradient`."""
    value: Numbers
    gradient_norm: Numbers
    rho: Numbers
    """`<gradient, M⁻¹ gradient>`: the norm in which the rounding of stiff coordinates does not hide soft ones."""
    distance: Numbers
    """`|M⁻¹ gradient|`."""
    extent: Numbers

    @classmethod
    def at(cls, evaluation: Evaluation, precondition: Operator | None) -> "Iterate":
        gradient = evaluation.gradient
        known = evaluation.value, evaluation.gradient_norm, evaluation.point.extent
        if precondition is None:
            value, size, extent = read(*known)
            return cls(evaluation, None, gradient, value, size, size * size, size, extent)
        step = precondition(gradient)
        value, size, extent, rho, distance = read(*known, dot(gradient, step), norm(step))
        return cls(evaluation, precondition, step, value, size, rho, distance, extent)


def is_tiny(length: Numbers, extent: Numbers, dtype: torch.dtype) -> Numbers:
    """Over such a step rounding can swamp the change in the loss, while the gradient still tells."""
    return length <= torch.finfo(dtype).eps ** 0.25 * extent


def _move(point: Point, step: Tensor, length: Numbers) -> Point:
    near = point.move(step)
    if point.is_flat or not some(long := length > _LONGEST_RETRACTION):
        return near
    far = point.move(step, exponential=True)
    return point.at(point.split(choose(long, far.joined(), near.joined())))


def backtrack(
    current: Iterate,
    direction: Tensor,
    slope: Numbers,
    length: Numbers,
    active: Numbers,
    bending: Numbers = 0.0,
) -> tuple[Iterate, Numbers]:
    """The iterate after a step that helps, and the fraction of `direction` taken: zero if none helps.

    A step helps if it meets Armijo's condition or, where the loss cannot tell, if the gradient falls by half of what
    Newton's step promises. `bending` is the second derivative along `direction`, if that is negative.
    """
    problem, point = current.evaluation.problem, current.evaluation.point
    eps, size = torch.finfo(point.dtype).eps, abs(current.value)
    noise, fraction = rounding_level(point.dtype) * size, active.astype(float)
    for trials_left in reversed(range(MAX_TRIALS)):
        try:
            moved = _move(point, scale(fraction, direction), fraction * length)
            trial = Iterate.at(problem.inner(moved, second_order=True), current.precondition)
        except torch.linalg.LinAlgError:  # the step left the loss's domain
            if not trials_left:
                raise
            fraction = fraction * MAX_CONTRACTION
            continue
        change, expected = trial.value - current.value, fraction * (slope + fraction * bending / 2)
        finite = np.isfinite(change + trial.gradient_norm)
        settled = (fraction == 0) | (finite & (change <= np.minimum(SUFFICIENT_DECREASE * expected, -noise)))
        if not every(settled):
            # Terms that cancel leave more rounding in a loss than its value shows.
            tiny = is_tiny(fraction * length, current.extent, point.dtype)
            cannot_tell = tiny | (change <= eps**0.5 * size)
            settled |= finite & cannot_tell & (trial.rho < (1 - fraction / 2) ** 2 * current.rho)
        if every(settled):
            return trial, fraction
        shorter = fraction * contraction(expected, change)
        fall = -shorter * (slope + shorter * bending / 2)
        worthwhile = (fall > noise) & (shorter * length > eps * current.extent)
        fraction = np.where(settled, fraction, shorter * (worthwhile & (trials_left > 1)))
        if not some(fraction):
            break
    return current, np.zeros_like(fraction)
