"""The methods without step sizes."""

from ...estimators import Implicit
from ...optim import LBFGS, SelfTuning, TrustRegion
from ...solvers import ConjugateGradient, ExactInverse, NewtonCG
from .._method import Method


class Auto(Method):
    """The default: Newton-CG inside, warm-started implicit differentiation, and a self-tuning outer step.

    A solve stops on an estimate of its error. With a preconditioner M and the least eigenvalue λ of M⁻¹H, a residual
    r leaves an error of about ‖M⁻¹r‖ / λ. One CG solve with a random right-hand side, the probe, measures λ.

    M is the module's `inverse_hessian`. Without one, it is a dense factorisation if a task's y has up to 32 entries,
    and otherwise the identity. If the probe is slow, a stronger M takes over: up to 256 entries the factorisation,
    and above that a diagonal scaling. If that fails too, the factorisation serves up to 4,096 entries, as long as
    the matrices of all tasks have at most 2²⁵ entries together.

    Each check of the hypergradient's error repeats the probe. Once that finds a saddle, the solver leaves it and
    probes at every step. The solves are tightened before a warning blames the Hessian, since the curvature short of
    a minimum can mislead. If `solve_inner` and `inverse_hessian` prove exact, later steps only verify that.

    Args:
        tol: Bounds the inner gradient and the linear residual of each batch. None controls the error of the
            hypergradient instead, and solves a shared problem on all the batches of a loader together.
        full_batch: Say that every step of the Trainer sees the same batch, which allows L-BFGS as in `rbo.solve`.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic(method=rbo.methods.Auto()).build(batch)
        >>> rbo.solve(task, batch, tol=1e-2).converged
        True
    """

    def __init__(self, tol: float | None = None, full_batch: bool = False) -> None:
        super().__init__(
            NewtonCG(tol), Implicit(ConjugateGradient(tol)), LBFGS() if full_batch else SelfTuning()
        )
        if tol is None:
            self._default_estimator = self.estimator


class Newton(Method):
    """Trust-region Newton steps on the outer objective, for few inner solves.

    It finds y and the hypergradient as `Auto` does. See `rbo.optim.TrustRegion` for the step.

    It departs from its source in four ways. Its Hessian has the terms in `f_xy` that the paper's equation 4 leaves
    out. It forms no matrix unless `dense`. A trust region takes the place of regularisation. It works on manifolds.

    Args:
        tol: Bounds the inner gradient and the linear residual. None tightens both as the hypergradient falls.
        dense: Factorise the inner Hessian and reuse it for all the solves of a step, instead of using CG.
        shift: Added to the inner Hessian's eigenvalues in the solves.
        max_products: The most products with the outer Hessian in one step.

    References:
        Dyro, Schmerling, Aréchiga and Pavone, *Second-Order Sensitivity Analysis for Bilevel Optimization*,
        <https://arxiv.org/abs/2205.02329>.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic(method=rbo.methods.Newton()).build(batch)
        >>> rbo.solve(task, batch, tol=1e-2).converged
        True
    """

    def __init__(
        self, tol: float | None = None, dense: bool = False, shift: float = 0.0, max_products: int = 100
    ) -> None:
        linear = ExactInverse(shift) if dense else ConjugateGradient(tol, shift=shift)
        super().__init__(NewtonCG(tol), Implicit(linear), TrustRegion(linear, max_products))
