"""The hypergradient from differences of inner solutions in random directions."""

import copy
from dataclasses import dataclass, field

import torch

from ..manifolds._point import Point, norm
from ..problem import Problem
from ..problem._autograd import FixedNoise
from ..problem._batches import tensors_in
from ..solvers import InnerSolution
from ..solvers._part import Step
from ._rerun import RepeatableSolution, RerunningEstimator, fork
from .base import Estimate


@dataclass(frozen=True)
class ZerothOrder(RerunningEstimator):
    """`grad_x f + <(y(x + μu) - y(x)) / μ, grad_y f> u`, averaged over Gaussian tangent vectors u.

    Each u costs one `embed` and one inner solve. As μ falls, the mean tends to the derivative through the
    inner solver. The variance grows with the number of outer variables.

    Args:
        smoothing: μ.
        directions: How many u to draw at each step.
        normalize: Scale each u to length one. The mean of the second term is then divided by the dimension
            of the outer variables, and the first is not.

    References:
        Sow, Ji and Liang, *On the Convergence Theory for Hessian-Free Bilevel Algorithms*,
        <https://arxiv.org/abs/2110.07004>.
    """

    smoothing: float = 0.01
    directions: int = 10
    normalize: bool = field(default=False, kw_only=True)
    is_random = True

    def __post_init__(self) -> None:
        self._require_positive("smoothing", "directions")

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, RepeatableSolution) and problem.outer_variables is not None
        x, point, outer = problem.outer_variables, inner.point, problem.outer(inner.point)
        noise = FixedNoise(problem.device)

        def embedded() -> Problem:
            other = copy.copy(problem)
            with noise, torch.no_grad():
                other.batch = x.embed()
            return other

        def solved(other: Problem) -> Point:
            other.counts.inner_solves += 1
            return self._solve(inner.solver, other, inner.start, fork(inner.step)).point.detach()

        # Dropout or autocast in the first embedding would be divided by μ, so such a one is not the baseline.
        again = embedded()
        same = all(map(_equal, tensors_in(again.batch), tensors_in(problem.batch)))
        agreed = bool(x.ranks.mean(x.point.zeros().new_tensor(float(not same))) == 0)
        centre = point if agreed else solved(again)

        total = x.point.zeros()
        for _ in range(self.directions):
            direction = x.point.random_direction(step.generator)
            if self.normalize:
                direction = direction / norm(direction)
            with x.moved(self.smoothing * direction):
                shifted = solved(embedded())
            triples = zip(outer.egrads, shifted.tensors.values(), centre.tensors.values(), strict=True)
            total += sum((egrad * (there - here)).sum() for egrad, there, here in triples) * direction
        return Estimate(outer.loss.sum() + x.surrogate(total / (self.smoothing * self.directions)), outer)


def _equal(first: torch.Tensor, second: torch.Tensor) -> bool:
    return first is second or (first.layout == torch.strided and torch.equal(first, second))
