"""The methods that the papers compare with."""

from functools import partial
from typing import Any, Literal

from .._validation import require_choice
from ..errors import ConfigurationError
from ..estimators import Barrier, Implicit, Penalty, RankOne, VarianceReduced, ZerothOrder
from ..optim import Descent
from ..solvers import (
    ConjugateGradient,
    GradientDescent,
    LinearDescent,
    OuterAwareQuasiNewton,
    QuasiNewton,
    SharedSecants,
)
from ._method import Method


class AmIGO(Method):
    """Amortised implicit gradients: a few steps each on y and on v, both from where the last ones ended.

    A gradient step on v adds `linear_lr (grad_y f - H v)`. Then x steps against `grad_x f - Cross g [v]`.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step.
        linear: Step on v by gradient descent or by conjugate gradients.
        linear_steps: Steps on v per outer step.
        linear_lr: The size of the gradient steps on v. None means `inner_lr`.
        batch_size: The samples in each draw from the step's batch, which leaves noise in the result. None uses all
            of it every time. Either way, each solve evaluates g once on the whole batch.

    References:
        Arbel and Mairal, *Amortized Implicit Differentiation for Stochastic Bilevel Optimization*,
        <https://arxiv.org/abs/2111.14580>.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int = 10,
        linear: Literal["gd", "cg"] = "gd",
        linear_steps: int = 10,
        linear_lr: float | None = None,
        batch_size: int | None = None,
    ) -> None:
        require_choice(self, "linear", linear, "gd", "cg")
        if linear == "cg" and linear_lr is not None:
            raise ConfigurationError("AmIGO uses linear_lr only with linear='gd'. Drop it, or set that.")
        rate = inner_lr if linear_lr is None else linear_lr
        solver = (
            ConjugateGradient(0.0, linear_steps)
            if linear == "cg"
            else LinearDescent(rate, linear_steps, warm_start=True, batch_size=batch_size)
        )
        super().__init__(
            GradientDescent(inner_lr, inner_steps, batch_size=batch_size),
            Implicit(solver, batch_size),
            Descent(outer_lr),
        )


class SHINE(Method):
    """Shares the inverse Hessian estimate of a BFGS inner solve with the hypergradient.

    v is that estimate applied to `grad_y f`, as in `QNBO(linear_steps=1)`. OPA stands for outer-problem awareness.
    Its steps have a fixed size, where the qNBO paper runs it with a line search.

    Args:
        outer_lr: The outer step size.
        inner_lr: The fraction of each BFGS step to take.
        inner_steps: BFGS steps per outer step.
        opa_every: Add a pair in the direction that the outer loss needs (OPA) before every so many steps.
            None adds none.
        initial_scale: The first estimate of the inverse Hessian, as a multiple of the identity. None
            measures one over the largest curvature.
        memory: Keep only this many pairs.
        inner_tol: End the BFGS steps early at this norm of the inner gradient.
        keep_pairs: Carry the pairs from one outer step to the next, as SHINE's authors do. It needs a `memory`.

    References:
        Ramzi, Mannel, Bai, Starck, Ciuciu and Moreau, *SHINE: SHaring the INverse Estimate from the Forward
        Pass for Bi-level Optimization and Implicit Models*, <https://arxiv.org/abs/2106.00553>.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 1.0,
        inner_steps: int = 30,
        opa_every: int | None = 5,
        initial_scale: float | None = None,
        memory: int | None = None,
        *,
        inner_tol: float | None = None,
        keep_pairs: bool = False,
    ) -> None:
        options: dict[str, Any] = {"warmup_steps": 0, "tol": inner_tol, "keep_pairs": keep_pairs}
        solver = QuasiNewton if opa_every is None else partial(OuterAwareQuasiNewton, every=opa_every)
        inner = solver("bfgs", initial_scale, memory, inner_lr, inner_steps, **options)
        super().__init__(inner, Implicit(SharedSecants()), Descent(outer_lr))


class F2SA(Method):
    """A fully first-order method: the difference between a plain and a penalised inner solve.

    See `rbo.estimators.Penalty` for the formula. Both solves see the same mini-batches. On manifolds it is RF2SA.

    Args:
        outer_lr: The outer step size.
        inner_lr: The step size on g, and on `(f + λ g) / (1 + λ)`.
        inner_steps: Steps on each per outer step.
        multiplier: λ at the first outer step.
        growth: What each outer step adds to it.
        batch_size: The samples in each inner step's draw from the step's batch. None uses all of it.

    References:
        Kwon, Kwon, Wright and Nowak, *A Fully First-Order Method for Stochastic Bilevel Optimization*,
        <https://arxiv.org/abs/2301.10945>.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int = 10,
        multiplier: float = 10.0,
        growth: float = 1.0,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps, batch_size=batch_size),
            Penalty(multiplier, growth),
            Descent(outer_lr),
        )


class BOME(Method):
    """First-order steps in both levels together, under a dynamic barrier on the inner loss's gap.

    The barrier is `rate` times the squared gradient of the gap, where the qNBO paper uses the gap itself. The
    method is exact only as `inner_steps` grows. See `rbo.estimators.Barrier` for the formula.

    Args:
        outer_lr: The step size in x.
        inner_lr: The size of the steps that measure the gap.
        inner_steps: Their number.
        joint_lr: The step size in y. None means `inner_lr`.
        rate: How firmly the gap is driven down, η.

    References:
        Liu, Ye, Wright, Stone and Liu, *BOME! Bilevel Optimization Made Easy: A Simple First-Order
        Approach*, <https://arxiv.org/abs/2209.08709>.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int = 50,
        joint_lr: float | None = None,
        rate: float = 0.5,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps),
            Barrier(inner_lr if joint_lr is None else joint_lr, rate),
            Descent(outer_lr),
        )


class PZOBO(Method):
    """Partial zeroth-order steps: the inner solution's response to random moves replaces its Jacobian.

    See `rbo.estimators.ZerothOrder` for the formula. A shared problem's solves start at the last solution.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps in each solve.
        directions: Random moves per outer step. Each costs an inner solve.
        smoothing: Their standard deviation, μ.
        normalize: Make each move of length μ, as PZOBO's authors do. That divides the implicit part of the
            estimate by the dimension of the outer variables.

    References:
        Sow, Ji and Liang, *On the Convergence Theory for Hessian-Free Bilevel Algorithms*,
        <https://arxiv.org/abs/2110.07004>.
    """

    def __init__(
        self,
        outer_lr: float = 0.01,
        inner_lr: float = 0.1,
        inner_steps: int = 10,
        directions: int = 10,
        smoothing: float = 0.01,
        *,
        normalize: bool = False,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps),
            ZerothOrder(smoothing, directions, normalize=normalize),
            Descent(outer_lr),
        )


class SABA(Method):
    """One variance-reduced stochastic step each on y, v and x.

    From their old values, y steps against `grad_y g`, v along `grad_y f - H v` and x against `grad_x f - Cross g [v]`.
    It never evaluates a loss on the whole batch. See `rbo.estimators.VarianceReduced` for when it is exact.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        linear_lr: The step size for v. None means `inner_lr`.
        batches: The number of fixed mini-batches into which the samples are split.

    References:
        Dagréou, Ablin, Vaiter and Moreau, *A Framework for Bilevel Optimization that Enables Stochastic and
        Global Variance Reduction Algorithms*, <https://arxiv.org/abs/2201.13409>.
    """

    def __init__(
        self,
        outer_lr: float = 0.01,
        inner_lr: float = 0.1,
        linear_lr: float | None = None,
        batches: int = 10,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, steps=1),
            VarianceReduced(inner_lr if linear_lr is None else linear_lr, batches),
            Descent(outer_lr),
        )


class BSG1(Method):
    """Replaces the inner loss's second derivatives by outer products of its gradients.

    The estimate, that of `rbo.estimators.RankOne`, grows without bound as the inner gradient vanishes, so the
    default inner steps are short.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step.
        batch_size: The samples in each inner step's draw from the step's batch. None uses all of it.

    References:
        Giovannelli, Kent and Vicente, *Inexact Bilevel Stochastic Gradient Methods for Constrained and
        Unconstrained Lower-Level Problems*, <https://arxiv.org/abs/2110.00604>.
    """

    def __init__(
        self,
        outer_lr: float = 0.003,
        inner_lr: float = 0.001,
        inner_steps: int = 1,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps, batch_size=batch_size), RankOne(), Descent(outer_lr)
        )
