"""The randomised Neumann estimate of an inverse Hessian product."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..manifolds._point import norm
from ._part import Step
from ._reports import require_convergent
from .base import InnerSolution, LinearSolution, LinearSolver, sampled_curvature


@dataclass(frozen=True)
class RandomNeumann(LinearSolver):
    """One term of the Neumann series, drawn uniformly and scaled so that its mean is the whole sum.

    It returns `lr * terms * (I - lr H_q) ... (I - lr H_1) rhs`, with q from 0 to `terms - 1` and new samples in each H.

    Args:
        lr: The series' step size, below one over the largest eigenvalue of the Hessian.
        terms: The length of the series.
        batch_size: Draw this many samples for each factor.

    References:
        Ghadimi and Wang, *Approximation Methods for Bilevel Programming*,
        <https://arxiv.org/abs/1802.02246>.
    """

    lr: float = 0.1
    terms: int = 10
    batch_size: int | None = None

    def __post_init__(self) -> None:
        self._require_positive("lr", "terms", "batch_size")

    @property
    def is_random(self) -> bool:
        return True

    def step_sizes(self) -> dict[str, float]:
        return {"linear_lr": self.lr}

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        factors = int(torch.randint(self.terms, (), generator=step.generator, device="cpu"))
        term = rhs
        for _ in range(factors):
            term = term - self.lr * sampled_curvature(inner.evaluation, self.batch_size, step).hessian(term)
        require_convergent("Neumann series", self.step_sizes(), norm(term), norm(rhs))
        return LinearSolution(self.lr * self.terms * term, factors)
