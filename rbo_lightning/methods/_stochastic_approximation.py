"""Stochastic gradient steps on y, then one on x through a Neumann series. They differ in their schedules."""

from ..estimators import Implicit
from ..optim import Descent
from ..solvers import GradientDescent, Growing, LinearDescent, RandomNeumann
from ._method import Method

_SGD_DECAY = 1 / 2
_TTSA_OUTER_DECAY, _TTSA_INNER_DECAY = 3 / 5, 2 / 5


def _random_term(lr: float, terms: int, batch_size: int | None) -> Implicit:
    return Implicit(RandomNeumann(lr, terms, batch_size), batch_size)


class BSA(Method):
    """Bilevel stochastic approximation: ever longer inner solves, and one random term of the Neumann series.

    Outer step k takes ⌈inner_steps √(k + 1)⌉ inner steps, of size `2 inner_lr / (t + 2)` for the t-th,
    and then one of size `outer_lr / √(k + 1)` on x. The updates follow benchopt's implementation and ALSET's paper;
    the inner schedule has not been checked against the original. Step sizes and series depart as `ALSET`'s do.

    Source: Ghadimi and Wang, Approximation Methods for Bilevel Programming, https://arxiv.org/abs/1802.02246.

    Args:
        outer_lr: The first outer step size.
        inner_lr: The first step size of each inner solve.
        inner_steps: Inner steps in the first outer step.
        linear_steps: The number of Neumann terms.
        linear_lr: The step size of the series. None means `inner_lr`.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.
    """

    def __init__(
        self,
        outer_lr: float = 0.05,
        inner_lr: float = 0.1,
        inner_steps: int = 1,
        linear_steps: int = 30,
        linear_lr: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, Growing(inner_steps, power=0.5), batch_size=batch_size, harmonic=True),
            _random_term(inner_lr if linear_lr is None else linear_lr, linear_steps, batch_size),
            Descent(outer_lr, decay=_SGD_DECAY),
        )


class TTSA(Method):
    """Two-timescale stochastic approximation: one step each on y and x, with x slowing down faster.

    At outer step k the step sizes are `inner_lr (k + 1)^(-2/5)` and `outer_lr (k + 1)^(-3/5)`. The updates follow
    benchopt's implementation. Step sizes and series depart from the paper as `ALSET`'s do.

    Source: Hong, Wai, Wang and Yang, A Two-Timescale Framework for Bilevel Optimization,
    https://arxiv.org/abs/2007.05170.

    Args:
        outer_lr: The first outer step size.
        inner_lr: The first inner step size.
        linear_steps: The number of Neumann terms, of which one is drawn.
        linear_lr: The step size of the series. None means `inner_lr`.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.
    """

    def __init__(
        self,
        outer_lr: float = 0.05,
        inner_lr: float = 0.1,
        linear_steps: int = 30,
        linear_lr: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, steps=1, batch_size=batch_size, decay=_TTSA_INNER_DECAY),
            _random_term(inner_lr if linear_lr is None else linear_lr, linear_steps, batch_size),
            Descent(outer_lr, decay=_TTSA_OUTER_DECAY),
        )


class ALSET(Method):
    """Alternating stochastic gradient descent: a fixed number of inner steps, and one timescale.

    At outer step k both step sizes are divided by √(k + 1), where the theorem fixes them by the planned number of
    steps. The updates are the paper's equations 8 to 10. The Neumann series has a fixed length, and starts at its
    term of order zero.

    Source: Chen, Sun and Yin, Closing the Gap: Tighter Analysis of Alternating Stochastic Gradient Methods
    for Bilevel Problems, https://arxiv.org/abs/2106.13781.

    Args:
        outer_lr: The first outer step size.
        inner_lr: The first inner step size.
        inner_steps: Inner steps per outer step, T.
        linear_steps: The number of Neumann terms, of which one is drawn.
        linear_lr: The step size of the series. None means `inner_lr`.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.
    """

    def __init__(
        self,
        outer_lr: float = 0.05,
        inner_lr: float = 0.1,
        inner_steps: int = 10,
        linear_steps: int = 30,
        linear_lr: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps, batch_size=batch_size, decay=_SGD_DECAY),
            _random_term(inner_lr if linear_lr is None else linear_lr, linear_steps, batch_size),
            Descent(outer_lr, decay=_SGD_DECAY),
        )


class StocBiO(Method):
    """Constant step sizes, and the whole Neumann sum with independent samples for each factor.

    The updates follow benchopt's implementation. Every factor draws the same number of samples.

    Source: Ji, Yang and Liang, Bilevel Optimization: Convergence Analysis and Enhanced Design,
    https://arxiv.org/abs/2010.07962.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step, D.
        linear_steps: The number of Neumann terms, Q + 1.
        linear_lr: The step size of the series, η. None means `inner_lr`.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.

    Example:
        >>> StocBiO(outer_lr=0.3, batch_size=64).is_random
        True
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int = 10,
        linear_steps: int = 30,
        linear_lr: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        rate = inner_lr if linear_lr is None else linear_lr
        super().__init__(
            GradientDescent(inner_lr, inner_steps, batch_size=batch_size),
            Implicit(LinearDescent(rate, linear_steps, batch_size=batch_size), batch_size),
            Descent(outer_lr),
        )
