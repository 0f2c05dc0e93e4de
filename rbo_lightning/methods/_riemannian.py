"""The first-order methods that were published for manifolds."""

from typing import Literal

from .._validation import require_choice, require_count, require_positive
from ..errors import ConfigurationError
from ..estimators import Envelope, Estimator, Implicit, Unrolled
from ..optim import Descent, ProjectedDescent
from ..solvers import (
    ConjugateGradient,
    ExactInverse,
    GradientDescent,
    Growing,
    HorizonTolerance,
    LinearDescent,
    RandomNeumann,
)
from ._method import Method

_MOST_CG_STEPS = 2000


class AdaRHD(Method):
    """Adaptive Riemannian hypergradient descent: all three loops set their own step sizes.

    Each steps by 1/√(`initial_step`⁻² + its sum of squared gradient norms). The inner and the linear sum restart at
    each outer step. The paper's cap on those loops is zero for the first five steps; here it starts at 50.
    The loops on y and on v run until their squared residual is at most 1/T, and then x takes one step.

    Args:
        initial_step: The upper limit of every step size; the paper's 1/a0 = 1/b0 = 1/c0.
        linear: Solve the linear system by CG from zero, or by adaptive descent from the previous solution.
        exponential: Move by the exponential map instead of the retraction.
        minimax: For `inner_loss = -outer_loss`: skip the linear solve.
        total_steps: The T of the tolerances 1/T on squared norms. See `rbo.solvers.HorizonTolerance`.
        early_stopping: Cap the inner and descent loops at 50 iterations, rising by 50 every five steps to 500.
        linear_tol: The residual norm at which the linear solve stops, in place of the tolerance from T.
        linear_steps: The most iterations of the linear solve. The paper's experiments run CG with
            `linear_tol=1e-10, linear_steps=50`.

    References:
        Shi, Xiao and Jiang, *An Adaptive Algorithm for Bilevel Optimization on Riemannian Manifolds*,
        <https://arxiv.org/abs/2504.06042>.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic(method=rbo.methods.AdaRHD()).build(batch)
        >>> rbo.solve(task, batch, tol=1e-2).converged
        True
    """

    def __init__(
        self,
        initial_step: float = 0.5,
        linear: Literal["cg", "gd"] = "cg",
        exponential: bool = False,
        minimax: bool = False,
        total_steps: int | None = None,
        early_stopping: bool = True,
        *,
        linear_tol: float | None = None,
        linear_steps: int | None = None,
    ) -> None:
        require_choice(self, "linear", linear, "cg", "gd")
        require_positive(self, linear_tol=linear_tol)
        require_count(self, 1, linear_steps=linear_steps)
        if minimax and (linear_tol or linear_steps):
            raise ConfigurationError(
                "AdaRHD has no linear solve with minimax. Drop linear_tol and linear_steps."
            )
        tol = HorizonTolerance(total_steps)
        steps = Growing(by=50, every=5, limit=500) if early_stopping else 100_000
        solver = (
            ConjugateGradient(linear_tol or tol, linear_steps or _MOST_CG_STEPS, warm_start=False)
            if linear == "cg"
            else LinearDescent(
                initial_step, linear_steps or steps, linear_tol or tol, adaptive=True, warm_start=True
            )
        )
        super().__init__(
            GradientDescent(initial_step, steps, tol, adaptive=True, exponential=exponential),
            Envelope() if minimax else Implicit(solver),
            Descent(initial_step, adaptive=True, exponential=exponential),
        )


class RHGD(Method):
    """Riemannian hypergradient descent: fixed step sizes, and a fixed number of warm-started inner steps.

    After the gradient steps on y, it solves `H v = grad_y f` from zero and steps x against `grad_x f - Cross g [v]`.
    The Neumann series is `v = γ Σ (I - γ H)^i grad_y f`, with γ for `linear_lr`. Unrolling has no v: it gives the
    exact derivative of the steps that were taken, so it needs no minimum, but its memory grows with their number.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step. None means 20, or 150 for unrolling, whose error no warm
            start removes.
        estimator: Conjugate gradients, the exact inverse, a Neumann series, or unrolling the inner steps.
        linear_steps: The most CG iterations, or the number of Neumann terms.
        linear_lr: The series' step size: keep it below two over the largest curvature. None means `inner_lr`.
        truncate: Unroll only this many final steps.
        exponential: Move by the exponential map instead of the retraction.

    References:
        Han, Mishra, Jawanpuria and Takeda, *A Framework for Bilevel Optimization on Riemannian Manifolds*,
        <https://arxiv.org/abs/2402.03883>.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic(method=rbo.methods.RHGD(outer_lr=0.3, inner_lr=0.5)).build(batch)
        >>> rbo.solve(task, batch, tol=1e-2).converged
        True
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int | None = None,
        estimator: Literal["cg", "hinv", "neumann", "unroll"] = "cg",
        linear_steps: int = 150,
        linear_lr: float | None = None,
        truncate: int | None = None,
        exponential: bool = False,
    ) -> None:
        require_choice(self, "estimator", estimator, "cg", "hinv", "neumann", "unroll")
        for option, value, owner in (("truncate", truncate, "unroll"), ("linear_lr", linear_lr, "neumann")):
            if value is not None and estimator != owner:
                raise ConfigurationError(
                    f"RHGD uses {option} only with estimator={owner!r}. Drop it, or set that."
                )
        if inner_steps is None:
            inner_steps = 150 if estimator == "unroll" else 20
        inner = GradientDescent(inner_lr, inner_steps, exponential=exponential)
        estimators: dict[str, Estimator] = {
            "cg": Implicit(ConjugateGradient(0.0, linear_steps, warm_start=False)),
            "hinv": Implicit(ExactInverse()),
            "neumann": Implicit(LinearDescent(inner_lr if linear_lr is None else linear_lr, linear_steps)),
            "unroll": Unrolled(truncate),
        }
        super().__init__(inner, estimators[estimator], Descent(outer_lr, exponential=exponential))


class RSHGD(Method):
    """Stochastic RHGD: independent mini-batches for each inner step, f, the Hessian and the cross term.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.
        linear_steps: The most CG iterations.
        exponential: Move by the exponential map instead of the retraction.

    References:
        Han, Mishra, Jawanpuria and Takeda, *A Framework for Bilevel Optimization on Riemannian Manifolds*,
        <https://arxiv.org/abs/2402.03883>.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int = 20,
        batch_size: int | None = None,
        linear_steps: int = 150,
        exponential: bool = False,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps, exponential=exponential, batch_size=batch_size),
            Implicit(ConjugateGradient(0.0, linear_steps, warm_start=False), batch_size),
            Descent(outer_lr, exponential=exponential),
        )


class RieBO(Method):
    """Exponential-map steps at both levels, and a few CG steps from the transported previous solution.

    After the gradient steps on y, CG improves v in `H v = grad_y f`, and x steps against `grad_x f - Cross g [v]`.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step.
        linear_steps: CG steps per outer step.
        projected: For weights on the simplex, take a Euclidean step and project, so that they can reach zero.

    References:
        Li and Ma, *Riemannian Bilevel Optimization*, <https://arxiv.org/abs/2402.02019>.
    """

    def __init__(
        self,
        outer_lr: float = 0.1,
        inner_lr: float = 0.1,
        inner_steps: int = 20,
        linear_steps: int = 10,
        projected: bool = False,
    ) -> None:
        super().__init__(
            GradientDescent(inner_lr, inner_steps, exponential=True),
            Implicit(ConjugateGradient(tol=0.0, steps=linear_steps)),
            ProjectedDescent(outer_lr) if projected else Descent(outer_lr, exponential=True),
        )


class RieSBO(Method):
    """Stochastic RieBO, with a randomised Neumann series and independent samples for every factor.

    See `rbo.solvers.RandomNeumann` for the formula.

    Args:
        outer_lr: The outer step size.
        inner_lr: The inner step size.
        inner_steps: Inner steps per outer step.
        linear_steps: The number of Neumann terms, Q.
        linear_lr: The step size of the series. None means `inner_lr`.
        batch_size: The samples in each draw from the step's batch. None uses all of it every time.
        projected: For weights on the simplex, take a Euclidean step and project.

    References:
        Li and Ma, *Riemannian Bilevel Optimization*, <https://arxiv.org/abs/2402.02019>.
    """

    def __init__(
        self,
        outer_lr: float = 0.02,
        inner_lr: float = 0.1,
        inner_steps: int = 20,
        linear_steps: int = 30,
        linear_lr: float | None = None,
        batch_size: int | None = None,
        projected: bool = False,
    ) -> None:
        series = RandomNeumann(inner_lr if linear_lr is None else linear_lr, linear_steps, batch_size)
        super().__init__(
            GradientDescent(inner_lr, inner_steps, exponential=True, batch_size=batch_size),
            Implicit(series, batch_size),
            ProjectedDescent(outer_lr) if projected else Descent(outer_lr, exponential=True),
        )
