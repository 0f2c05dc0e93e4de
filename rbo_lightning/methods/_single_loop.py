"""Methods in which y takes one step for each step of x, and both steps start from the same point."""

from ..estimators import AdaptiveSingleLoop, TrackedCurvature
from ..optim import Descent
from ..solvers import GradientDescent
from ._method import Method


class STFBO(Method):
    """S-TFBO: one adaptive step each on y, v and x.

    α², β² and γ² sum the squared norms of all hypergradient estimates, inner gradients and linear residuals
    so far. With φ = max(β, γ), y steps by 1/β, v by 1/φ and x by 1/(αφ), so it is slow where the first
    gradients are large. The updates follow its authors' code.

    Source: Yang, Ban, Huang, Ma and Ji, Tuning-Free Bilevel Optimization,
    https://arxiv.org/abs/2410.05140.

    Args:
        initial_step: The starting value of 1/α, 1/β and 1/γ.

    Example:
        >>> STFBO(0.2).step_sizes()
        {'initial_step': 0.2}
    """

    def __init__(self, initial_step: float = 1.0) -> None:
        super().__init__(
            GradientDescent(initial_step, steps=1, adaptive=True),
            AdaptiveSingleLoop(),
            Descent(initial_step, adaptive=True),
        )


class STABLE(Method):
    """Single-timescale steps: dense running estimates of the second derivatives, and a y that follows x.

    See `rbo.estimators.TrackedCurvature` for the recursion and its cost. The updates are the paper's equations 8
    and 9, as another implementation quotes them.

    Source: Chen, Sun, Xiao and Yin, A Single-Timescale Method for Stochastic Bilevel Optimization,
    https://arxiv.org/abs/2102.04671.

    Args:
        outer_lr: The outer step size, α.
        inner_lr: The inner step size, β.
        forgetting: τ, the share of the running estimates that each step drops.
        min_curvature: The least eigenvalue of the Hessian estimate.
        max_coupling: The largest singular value of the cross derivative's estimate. None sets no bound.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        forgetting: float = 0.5,
        min_curvature: float = 1e-3,
        max_coupling: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, steps=1),
            TrackedCurvature(forgetting, min_curvature, max_coupling, batch_size),
            Descent(outer_lr),
        )
