"""The residual of an equation over all the data, followed from one batch to the next."""

import math
from typing import Any

from torch import Tensor

from .._storage.record import Record
from ..manifolds._point import dot
from ..problem._host import read
from ..solvers._krylov import Operator
from ..solvers.base import AVERAGING_RATE, MAX_STEP_GROWTH

_FORGETTING = 3  # an early error fades as this power of the samples seen
_LARGEST_GAIN = 0.2  # of Kalman's: a mean of fewer than five batches is too noisy to step against
_RELEASES_IN_A_WINDOW = 6  # a batch counts in full after a sixth of the window: late, but before it fades
_OVERSHOOT = 1.8  # of a batch's best step; from 2 on its residual would grow
_NOISELESS = 1e-4  # of a change's square: innovations of a hundredth of it are rounding, not noise


class RunningResidual(Record):
    """Recursive momentum: a mean over past batches, carried to the present point by each batch's own change.

    With r_t(z) the residual of batch t at z, it is `R += r_t(z_t) - r_t(z_(t-1)) + gain * innovation`, where the
    innovation is `r_t(z_(t-1)) - R`. The mean's window grows with the samples seen, so its noise vanishes and yet it
    never lags behind the parameters. The errors of long steps raise the gain to Kalman's for a time.

    Squares and variances are in the norm of the preconditioner: `|r|² = r · M⁻¹r`.
    """

    stored_as = {  # noqa: RUF012
        "batch_size": "full batch",
        "tracking_error": "strain",
        "step_size": "step",
        "best_step": "asked",
        "contraction": "share",
    }

    value: Tensor
    """R, without what is pending."""
    pending: Tensor
    """What of `gain * innovation` has yet to enter `value`."""
    samples: float
    """The length of the mean's window."""
    batch_size: float = 0.0
    """Of the largest batch."""
    noise: float
    """The mean square of an innovation."""
    variance: float
    """Of R."""
    tracking_error: float = 0.0
    """The variance that the last change brought in, as a multiple of `noise`."""
    step_size: float | None = None
    """The geometric moving average of `best_step`."""
    best_step: float = 0.0
    """The multiple t of the last direction d that minimised |R + t H d| on its batch."""
    contraction: float = 1.0
    """The mean share of |R|² that a step removes."""

    def __init__(self, entries: dict[str, Any], precondition: Operator) -> None:
        super().__init__(entries)
        self.precondition = precondition
        self._change: Tensor | float = 0.0

    @property
    def target(self) -> Tensor:
        """What a step goes against: the residual without this batch's change.

        The same batch measures what the step removes. It would overrate a step along its own change, and the
        solution would trail the parameters by a whole window.
        """
        return self.value - self._change

    def _square(self, vector: Tensor) -> Tensor:
        return dot(vector, self.precondition(vector))

    def observe(self, before: Tensor | None, now: Tensor, samples: float) -> None:
        """One batch's residual where the last step ended, and where this one stands."""
        if before is None:
            self.value, self.pending, self.samples = now, 0 * now, samples
            self.noise = self.variance = 0.0
            return
        full = self.batch_size = max(self.batch_size or self.samples, samples)
        gain = _FORGETTING * full / (self.samples + _FORGETTING * full)
        if self.noise > 0:
            gain = max(gain, min(self.variance / (self.variance + self.noise), _LARGEST_GAIN))
        gain *= samples / full
        innovation = before - self.value - self.pending
        # A batch comes to count over the following steps. A step that followed its noise at once would lean to the
        # fit of that batch, or of its neighbours in a fixed order, however long the window.
        released = min(_RELEASES_IN_A_WINDOW * gain, 1) * self.pending
        self._change = now - before
        self.value = self.value + released + self._change
        self.pending = self.pending - released + gain * innovation
        self.samples += samples
        noise, change = _numbers(self._square(innovation), self._square(self._change))
        self.noise += AVERAGING_RATE * (noise - self.noise)
        self.variance = (1 - gain) ** 2 * self.variance + gain**2 * self.noise
        # Batches disagree about a change as they do about a step. If they agree, any change can be followed.
        noisy, share = self.noise > _NOISELESS * change, self.contraction
        self.tracking_error = change * (1 - share) / share / self.noise if noisy else 0.0

    def step(self, hessian: Operator, longest: float) -> tuple[Tensor, Tensor]:
        """The step against the residual that leaves least of it on this batch, and its Hessian product."""
        target = self.target
        direction = -self.precondition(target)
        product = hessian(direction)
        columns = self._square(product), dot(direction, product), dot(direction, target)
        squared, curvature, slope = _numbers(*columns)
        best = abs(curvature) / squared if squared > 0 else longest
        if not (slope and 0 < best < math.inf):
            return 0 * direction, 0 * direction
        # For the same reason the length is that of earlier batches, unless it would overshoot on this one.
        typical = self.step_size or min(best, longest)
        self.step_size = typical * (min(best, longest, MAX_STEP_GROWTH * typical) / typical) ** AVERAGING_RATE
        self.best_step, size = best, min(_OVERSHOOT * best, typical)
        removed = min(max(min(size, best) * abs(curvature / slope), math.ulp(1)), 1)
        self.contraction += AVERAGING_RATE * (removed - self.contraction)
        self.variance += size**2 * squared * (1 - self.contraction)
        return size * direction, size * product

    def transport(self, carry: Operator) -> None:
        if self.entries:
            self.value, self.pending = carry(self.value), carry(self.pending)


def _numbers(*columns: Tensor) -> list[float]:
    return list(read(*columns)[:, 0].tolist())
