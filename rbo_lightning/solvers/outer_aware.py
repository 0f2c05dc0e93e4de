"""Quasi-Newton steps that also learn the curvature that the hypergradient will need."""

from dataclasses import dataclass

from ..problem import Evaluation
from ._part import Step
from ._secants import Secants
from .quasi_newton import QuasiNewton, QuasiNewtonSteps, secant_product


@dataclass(frozen=True)
class _OuterAwareSteps(QuasiNewtonSteps):
    every: int = 5


@dataclass(frozen=True)
class OuterAwareQuasiNewton(QuasiNewton, _OuterAwareSteps):
    """`QuasiNewton` with outer-problem awareness: extra pairs along the current guess of `Hessian⁻¹ grad_y f`.

    Each costs one gradient of f and one of g. It takes the arguments of `QuasiNewton`, and:

    Args:
        every: Add such a pair before every so many steps.

    References:
        Ramzi, Mannel, Bai, Starck, Ciuciu and Moreau, *SHINE: SHaring the INverse Estimate from the Forward
        Pass for Bi-level Optimization and Implicit Models*, <https://arxiv.org/abs/2106.00553>.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("every")

    def _prepare(self, secants: Secants, current: Evaluation, index: int, step: Step) -> None:
        # In validation and testing the outer loss, with its labels, must not shape the solution.
        if index % self.every or current.problem.outer_variables is None:
            return
        guess = secants.apply(current.problem.outer(current.point).gradient)
        secants.add(guess, secant_product(current, guess))
