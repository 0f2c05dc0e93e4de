"""When a solve without `tol` is finished, whatever the units of the outer loss and the parameters.

Either it has converged, or what still moves is best at infinity, such as the log-penalty of a useless feature.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...manifolds._point import Point, dot, norm, rounding_level
from ...optim.base import assign, holding_point, point_of
from ...problem._hooks import Variables
from ...solvers.base import NEGLIGIBLE_SHARE

# Their curvatures and values are kept: a search finds a soft direction only after the stiff ones.
_RECENT_STEPS = 5
_SLACK_WHEN_STALLED = 100  # rounding can keep a search that far from the tolerance
_SETTLED = 1e-5  # of the whole fall, over the recent steps: the error of a parameter is then about 0.3%
_USELESS = 1e-4  # of that: an entry whose slope promises less may be taken back without a rise in the loss
_MOVING = 0.01  # of an entry's way so far, in one step: more than that error explains
_FURTHER = 0.25  # of that way: how far beyond its last useful value an entry is tried


def _loss_scale(first: float, value: float) -> float:
    """A constant in the loss, or a steep start, must not make the rest look small."""
    return max(min(abs(value), first - value), 0.0)


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-6 if dtype == torch.float64 else 1e-4


class Convergence:
    """A Newton step would hardly move the parameters, or hardly lower the loss.

    Both follow from the gradient and a curvature, which the last steps show.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters, self._start = parameters, point_of(parameters)
        self._accuracy, self._eps = default_tolerance(self._start.dtype), torch.finfo(self._start.dtype).eps
        self._curvatures: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._last: tuple[Point, Tensor] | None = None
        self._first_value = self._value = math.nan

    def observe(self, egrads: Sequence[Tensor], value: float) -> float:
        """The gradient norm that counts as converged at the present parameters."""
        point = point_of(self._parameters)
        gradient = point.gradient(egrads)
        if self._last is None:
            self._first_value = value
        else:
            pairs = zip(point.tensors.values(), self._last[0].tensors.values(), strict=True)
            length = float(norm(point.from_ambient([now - before for now, before in pairs])))
            if length > 0 and (change := float(norm(gradient - self._last[1]))) > 0:
                self._curvatures.append(change / length)
        self._last, self._value = (point, gradient), value
        return self._largest_slope(min(self._curvatures, default=0.0))

    @property
    def _extent(self) -> float:
        assert self._last is not None
        return float(max(self._last[0].extent, self._start.extent)) or 1.0

    def _largest_slope(self, curvature: float, slack: float = 1.0) -> float:
        negligible = max(self._accuracy**2, self._eps) * _loss_scale(self._first_value, self._value)
        if slack > 1:
            negligible = max(negligible, 2 * rounding_level(self._start.dtype) * abs(self._value))
        return max(slack * self._accuracy * self._extent * curvature, math.sqrt(2 * curvature * negligible))

    def confirm(
        self, egrads: Sequence[Tensor], exact_egrads: Callable[[], Sequence[Tensor]], stalled: bool
    ) -> bool:
        """Measure the curvature along the exact gradient, and along it in the units of the parameters' sizes."""
        point = point_of(self._parameters)
        gradient = point.gradient(egrads)
        sizes = [
            torch.ones_like(x) if m is not None else x.square()
            for x, m in zip(point.tensors.values(), point.manifolds, strict=True)
        ]
        directions = [gradient / norm(gradient)]
        scaled = point.join(sizes) * directions[0]
        if dot(scaled, directions[0]) < 0.99 * norm(scaled):  # else it is nearly the same direction
            directions.append(scaled / norm(scaled))
        length = self._eps ** (1 / 3) * self._extent  # the usual step of a difference quotient
        slack = _SLACK_WHEN_STALLED if stalled else 1
        for direction in directions if norm(gradient) > 0 else []:
            moved = point.move(-length * direction)
            with holding_point(self._parameters, list(moved.tensors.values())) as trial:
                there = moved.transport(moved.gradient(exact_egrads()), point)
            if trial.failed:
                return False
            slope = float(dot(gradient, direction))
            curvature = float(dot(gradient - there, direction)) / length
            invisible = stalled and slope * self._extent <= self._eps * abs(self._value)
            if slope > self._largest_slope(max(curvature, 0), slack) and not invisible:
                return False
        return True


class Runaway:
    """Finds the entries that go on moving once the loss has settled, and where they ceased to matter."""

    def __init__(self, parameters: Variables) -> None:
        self._parameters, self._start = parameters, Point.of(parameters)
        flat = [
            torch.full_like(x, m is None)
            for x, m in zip(parameters.values(), self._start.manifolds, strict=True)
        ]
        self._flat, self._origin = self._start.join(flat) > 0, self._entries()
        self._last = self._last_useful = self._origin
        self._step = self._peak_slope = self._start.zeros()
        self._useful = self._flat
        self._values: deque[float] = deque(maxlen=_RECENT_STEPS + 1)
        self._first_value: float | None = None
        self._negligible = 0.0

    def _entries(self) -> Tensor:
        return self._start.join([x.detach().clone() for x in self._parameters.values()])

    def observe(self, egrads: Sequence[Tensor], value: float) -> bool:
        """Whether the loss has settled."""
        now, slope = self._entries(), self._start.join(egrads).abs()
        self._values.append(value)
        self._first_value = first = value if self._first_value is None else self._first_value
        self._negligible = max(_SETTLED * _loss_scale(first, value), rounding_level(now.dtype) * abs(value))
        self._step, self._last = self._step if now.equal(self._last) else now - self._last, now
        useful = slope * (now - self._origin).abs() > _USELESS * self._negligible
        self._last_useful = torch.where(useful | self._useful, now, self._last_useful)
        self._useful, self._peak_slope = useful, torch.maximum(self._peak_slope, slope)
        return len(self._values) > _RECENT_STEPS and self._values[0] - value <= self._negligible

    def stop(self, evaluate: Callable[[], tuple[Sequence[Tensor], float]], last_step: bool) -> Variables:
        """Masks of the entries along which the loss is flat from here on. They are left where that begins.

        Unless this is the `last_step`, there are none while another entry is still on its way. `evaluate` gives
        the exact gradients and loss at the parameters.
        """
        way, value = self._last_useful - self._origin, self._values[-1]
        mattered = self._flat & (_MOVING * self._peak_slope * way.abs() > self._negligible)
        if not (moving := mattered & (self._step.abs() > _MOVING * way.abs())).any():
            return {}
        self._values.clear()  # a test that fails is not repeated at once
        away, parameters = mattered, list(self._parameters.values())
        # The first test moves every entry, and each later one those that are still in question.
        for alone in (False, True, True):
            far = self._start.split(torch.where(away, self._last_useful + _FURTHER * way, self._last))
            with holding_point(parameters, far) as trial:
                egrads, there = evaluate()
                # Beyond a finite optimum the loss rises, however little the entry weighs.
                rise = self._start.join(egrads) * way
                rises = (rise > NEGLIGIBLE_SHARE * self._negligible) & alone
                flat = away & (rise.abs() <= self._negligible) & ~rises
                trial.keep = alone and flat.equal(away) and there <= value + self._negligible
            if trial.keep:
                spent = away & ~self._useful
                assign(parameters, self._start.split(torch.where(spent, self._last_useful, self._entries())))
                return {name: x for name, x in self._start.named(self._start.split(away)).items() if x.any()}
            if trial.failed or not (away := flat).any() or (not last_step and (moving & ~away).any()):
                break
        return {}

    def describe(self, away: Variables) -> str:
        named = [
            f"{name}{index if index else ''} (at {float(self._parameters[name].detach()[tuple(index)]):.3g})"
            for name, mask in away.items()
            for index in mask.nonzero().tolist()
        ]
        listed = ", ".join(named[:10]) + (f" and {len(named) - 10} more" if len(named) > 10 else "")
        return (
            f"The outer loss has settled, while these are running away: {listed}. It falls along them for as far as "
            "it can tell, so they were stopped where they no longer matter. To keep them finite, add a penalty on them "
            "to outer_loss."
        )
