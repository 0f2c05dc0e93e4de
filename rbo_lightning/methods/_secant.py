"""The quasi-Newton method."""

from typing import Literal

from ..estimators import Implicit
from ..optim import Descent
from ..solvers import Growing, QuasiNewton, SecantProbes, SharedSecants
from ._method import Method


class QNBO(Method):
    """qNBO: quasi-Newton recursions for the inner problem and the linear system, with no Hessian product.

    y takes the steps of `rbo.solvers.QuasiNewton`. v is an estimate of the inverse Hessian applied to `grad_y f`,
    from `rbo.solvers.SecantProbes`, and x steps against `grad_x f - Cross g [v]`.

    The paper is for flat space; on a manifold the secant pairs are transported with the iterate. A pair without
    positive curvature (BFGS) or with a tiny denominator is skipped.

    Args:
        outer_lr: The outer step size.
        update: The quasi-Newton formula.
        inner_steps: Quasi-Newton steps per outer step, T.
        inner_lr: The fraction of each to take, γ.
        warmup_steps: Gradient steps before them, P.
        warmup_lr: Their size, β.
        linear_steps: Q. One reuses the inner solver's pairs, which are good only in the directions that it
            explored. More runs a probing recursion of its own.
        growing: Use Q = k + 1 at outer step k, up to `linear_steps`.
        warm_start: Begin the probing at the previous step's solution.
        probe: The probe as a multiple of the iterate, ξ. None keeps it short enough to act as a derivative.
        initial_scale: The first estimate of the inverse Hessian, as a multiple of the identity. None
            measures one over the largest curvature, as the theory asks, for one more gradient in each
            recursion (eight after a fresh start). The paper's experiments use values from 0.01 to 1.
        memory: Keep only this many pairs.
        inner_tol: End the quasi-Newton steps early at this norm of the inner gradient.

    References:
        Fang, Liu, Yao, Yu and Zhang, *qNBO: Quasi-Newton Meets Bilevel Optimization*,
        <https://arxiv.org/abs/2502.01076>.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic(method=rbo.methods.QNBO(outer_lr=0.3)).build(batch)
        >>> rbo.solve(task, batch, tol=1e-2).converged
        True
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        update: Literal["bfgs", "sr1"] = "bfgs",
        inner_steps: int = 15,
        inner_lr: float = 1.0,
        warmup_steps: int = 1,
        warmup_lr: float = 0.1,
        linear_steps: int = 25,
        growing: bool = False,
        warm_start: bool = True,
        probe: float | None = None,
        initial_scale: float | None = None,
        memory: int | None = None,
        *,
        inner_tol: float | None = None,
    ) -> None:
        steps = Growing(limit=linear_steps) if growing else linear_steps
        probes = SecantProbes(update, initial_scale, memory, steps, probe, warm_start)
        super().__init__(
            QuasiNewton(
                update, initial_scale, memory, inner_lr, inner_steps, warmup_lr, warmup_steps, tol=inner_tol
            ),
            Implicit(SharedSecants() if linear_steps == 1 else probes),
            Descent(outer_lr),
        )
