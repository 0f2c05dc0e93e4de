"""One step each on y, v and x, from mini-batches whose noise a SAGA memory removes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds._point import Point, norm
from ..problem import Problem
from ..problem._hook_checks import require_finite
from ..solvers import InnerSolution
from ..solvers._part import Step
from ._one_step import OneStepEstimator, Stepping, carried_v
from .base import Estimate


@dataclass(frozen=True)
class VarianceReduced(OneStepEstimator):
    """Splits the samples into fixed mini-batches, and remembers what each last contributed.

    An outer step reads one mini-batch for g and one for f, and reports the losses on those. For each derivative it
    uses the new value, less that mini-batch's last, plus the mean of all the last (SAGA). With constant step sizes
    it reaches the exact solution, if `batches` divides the numbers of samples; otherwise the samples of the smaller
    mini-batches weigh a little more. It stores three inner and two outer vectors for each.

    Args:
        lr: The step size for v, the solution of the linear system.
        batches: The number of mini-batches.

    References:
        Dagréou, Ablin, Vaiter and Moreau, *A Framework for Bilevel Optimization that Enables Stochastic and
        Global Variance Reduction Algorithms*, <https://arxiv.org/abs/2201.13409>.
    """

    lr: float = 0.1
    batches: int = 10
    is_random = True
    _preset = "SABA"

    def __post_init__(self) -> None:
        self._require_positive("lr", "batches")

    def step_sizes(self) -> dict[str, float]:
        return {"linear_lr": self.lr}

    def _evaluate(self, problem: Problem, start: Point, lr: float, step: Step) -> Stepping:
        index, drawn = self._draw(problem, step)
        return Stepping(drawn, start, lr, index)

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, Stepping) and problem.outer_variables is not None
        x, point, evaluation = problem.outer_variables, inner.point, inner.evaluation
        following = point.move(
            -inner.lr * self._correct("grad g", inner.index, evaluation.gradient, point, step)
        )
        index, drawn = self._draw(problem, step)
        outer, v = drawn.outer(point), carried_v(point, step)

        product = self._correct("Hessian g", inner.index, evaluation.hessian(v), point, step)
        rhs = self._correct("grad_y f", index, outer.gradient, point, step)
        step.memory["v"] = v + self.lr * (rhs - product)
        require_finite(norm(step.memory["v"]), f"The linear solve diverged with linear_lr={self.lr:g}.")
        direct = self._correct("grad_x f", index, x.gradient(outer.loss.sum()), x.point, step)
        cross = self._correct("cross g", inner.index, x.gradient(evaluation.cross(v)), x.point, step)
        return Estimate(x.surrogate(direct - cross), outer, next_start=following)

    def _draw(self, problem: Problem, step: Step) -> tuple[int, Problem]:
        index = int(torch.randint(self.batches, (), generator=step.generator, device="cpu"))

        def pick(count: int) -> Tensor:
            if count < self.batches:
                raise ConfigurationError(
                    f"SABA (VarianceReduced) cannot split {count} samples into batches={self.batches}. Lower "
                    "batches, or override subsample if that axis does not hold samples."
                )
            return torch.arange(index, count, self.batches, device="cpu")

        return index, problem.subsampled(pick)

    def _correct(self, name: str, index: int, sample: Tensor, point: Point, step: Step) -> Tensor:
        """SAGA's estimate of the mean over mini-batches.

        Whatever the table holds cancels on average, so it can start at zero, and on a manifold be projected
        instead of transported.
        """
        zero = torch.zeros_like(sample)
        key = f"{name} of {self.batches}"
        if key in step.memory and step.memory[key][0].shape != sample.shape:
            del step.memory[key]  # parameters were frozen or unfrozen
        *table, mean = step.memory.get(key, [zero] * (self.batches + 1))
        change, table[index] = sample - table[index], sample
        # The running mean is summed afresh now and then, so that its rounding does not build up.
        following = torch.stack(table).mean(0) if index == 0 else mean + change / self.batches
        step.memory[key] = [*table, following]
        return point.project(change + mean)
