"""One step each on y, v and x, from mini-batches whose noise a SAGA memory removes."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds._point import Point, norm
from ..problem import Evaluation, Problem
from ..problem._hook_checks import require_finite
from ..solvers import GradientDescent, InnerSolution, InnerSolver
from ..solvers._part import Step
from .base import Estimate, Estimator


@dataclass(frozen=True)
class VarianceReduced(Estimator):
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
    moves_inner: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._require_positive("lr", "batches")

    @property
    def is_random(self) -> bool:
        return True

    def step_sizes(self) -> dict[str, float]:
        return {"linear_lr": self.lr}

    def check(self, inner: InnerSolver) -> None:
        if not isinstance(inner, GradientDescent) or inner != GradientDescent(inner.lr, steps=1):
            raise ConfigurationError(
                f"VarianceReduced takes one plain inner step at a time, unlike {inner!r}. Use "
                "GradientDescent(lr, steps=1)."
            )

    def solve_inner(self, solver: InnerSolver, problem: Problem, start: Point, step: Step) -> InnerSolution:
        assert isinstance(solver, GradientDescent)
        self._require_shared(start, "SABA")
        if problem.outer_variables is None:
            return solver.solve(problem, start, step)
        index, part = self._draw(problem, step)
        evaluation = part.inner(start, second_order=True)
        evaluation.require_finite()
        direction = self._correct("grad g", index, evaluation.gradient, start, step)
        return _Sampled(evaluation, index, start.move(-solver.lr * direction))

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, _Sampled) and problem.outer_variables is not None
        x, point, evaluation = problem.outer_variables, inner.point, inner.evaluation
        index, part = self._draw(problem, step)
        outer = part.outer(point)
        v = point.zeros()
        if step.previous is not None and "v" in step.memory:
            v = step.previous.transport(step.memory["v"], point)

        product = self._correct("Hessian g", inner.index, evaluation.hessian(v), point, step)
        rhs = self._correct("grad_y f", index, outer.gradient, point, step)
        step.memory["v"] = v + self.lr * (rhs - product)
        require_finite(norm(step.memory["v"]), f"The linear solve diverged with linear_lr={self.lr:g}.")
        direct = self._correct("grad_x f", index, x.gradient(outer.loss.sum()), x.point, step)
        cross = self._correct("cross g", inner.index, x.gradient(evaluation.cross(v)), x.point, step)
        return Estimate(x.surrogate(direct - cross), outer, next_start=inner.following)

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


class _Sampled(InnerSolution):
    """The inner loss of mini-batch `index`, before the step to `following`."""

    def __init__(self, evaluation: Evaluation, index: int, following: Point) -> None:
        super().__init__(evaluation, 1)
        self.index, self.following = index, following
