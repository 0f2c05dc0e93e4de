"""Running estimates of the dense second derivatives, which also keep y in step with x."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._validation import require_between
from ..manifolds._point import Point
from ..problem import Evaluation, Problem
from ..problem._hook_checks import require_finite
from ..problem._outer_variables import OuterVariables
from ..solvers import InnerSolution
from ..solvers._part import Step
from ..solvers.base import NON_FINITE_HESSIAN
from ..solvers.dense import require_dense_fits
from ._one_step import OneStepEstimator, Stepping
from .base import Estimate


@dataclass(frozen=True)
class TrackedCurvature(OneStepEstimator):
    """The estimator of STABLE: `grad_x f - H_xy H_yy⁻¹ grad_y f`, from dense running estimates H.

    Each H becomes `(1 - τ) (H - h_before) + h`, where h and `h_before` are that derivative of g on one draw of
    samples, here and at the previous iterate. y takes one gradient step, and also follows the move of x by
    `-H_yy⁻¹ H_xyᵀ Δx`. A step costs a Hessian and a cross product for each inner variable, or two with
    `batch_size`, so it suits small inner problems. The noise cancels only if every step has the same batch.

    Source: Chen, Sun, Xiao and Yin, A Single-Timescale Method for Stochastic Bilevel Optimization,
    https://arxiv.org/abs/2102.04671.

    Args:
        forgetting: τ. One uses the newest samples alone.
        min_curvature: Eigenvalues of `H_yy` are raised to this, the strong convexity of g.
        max_coupling: Singular values of `H_xy` are lowered to this. None leaves them.
        batch_size: Draw this many samples for g and, independently, for f.
    """

    forgetting: float = 0.5
    min_curvature: float = 1e-3
    max_coupling: float | None = None
    batch_size: int | None = None
    _preset = "STABLE"

    def __post_init__(self) -> None:
        self._require_positive("forgetting", "min_curvature", "max_coupling", "batch_size")
        require_between(self, 0, 1, forgetting=self.forgetting)

    def _evaluate(self, problem: Problem, start: Point, lr: float, step: Step) -> Stepping:
        x = problem.outer_variables
        assert x is not None
        if step.memory.get("outer names") != list(x.parameters):  # at first, and after freezing or unfreezing
            step.memory.pop("response", None)
            step.memory.pop("corrections", None)
            step.memory["outer names"] = list(x.parameters)
        if "response" in step.memory:
            pairs = zip(x.point.tensors.values(), step.memory["outer point"], strict=True)
            move = x.point.from_ambient([now - before for now, before in pairs])
            start = start.move(start.project(move @ step.memory["response"].mT))
        return Stepping(self._draw(problem, step, anew="draw" not in step.memory), start, lr)

    def estimate(self, problem: Problem, inner: InnerSolution, step: Step) -> Estimate:
        assert isinstance(inner, Stepping) and problem.outer_variables is not None
        x, point = problem.outer_variables, inner.point
        hessian, cross = sampled = _second_derivatives(inner.evaluation, x)
        if "corrections" in step.memory:
            # A correction has no meaning outside its tangent spaces, and its mean is zero wherever it lands.
            for_hessian, for_cross = step.memory["corrections"]
            hessian = hessian + (1 - self.forgetting) * _project(for_hessian, point, point)
            cross = cross + (1 - self.forgetting) * _project(for_cross, point, x.point)
        values, vectors = torch.linalg.eigh((hessian + hessian.mT) / 2)
        values = values.clamp_min(self.min_curvature)
        hessian = vectors * values @ vectors.mT
        if self.max_coupling is not None:
            left, sizes, right = torch.linalg.svd(cross, full_matrices=False)
            cross = left * sizes.clamp_max(self.max_coupling) @ right
        response = _project(-(vectors / values) @ (vectors.mT @ cross), point, x.point)

        outer = problem.sample(self.batch_size, step.generator).outer(point)
        if self.batch_size is not None:
            # The next step's samples are drawn now, while this iterate's graph exists.
            ahead = self._draw(problem, step, anew=True).inner(point, second_order=True)
            sampled = _second_derivatives(ahead, x)
        step.memory["corrections"] = [hessian - sampled[0], cross - sampled[1]]
        step.memory["response"], step.memory["outer point"] = response, list(x.point.tensors.values())
        surrogate = outer.loss.sum() + x.surrogate(outer.gradient @ response)
        return Estimate(surrogate, outer, next_start=point.move(-inner.lr * inner.evaluation.gradient))

    def _draw(self, problem: Problem, step: Step, anew: bool) -> Problem:
        if anew:
            step.memory["draw"] = int(torch.randint(2**62, (), generator=step.generator, device="cpu"))
        return problem.sample(self.batch_size, torch.Generator().manual_seed(step.memory["draw"]))


def _second_derivatives(evaluation: Evaluation, x: OuterVariables) -> tuple[Tensor, Tensor]:
    """The Hessian and the cross derivative, with a row for each inner coordinate."""
    point, size = evaluation.point, evaluation.gradient.shape[-1]
    entries = size * (size + x.point.zeros().shape[-1])
    require_dense_fits("second derivatives of STABLE", entries, "Use SABA or StocBiO, which keep no matrix.")
    basis = point.project(torch.diag(evaluation.gradient.new_ones(size))[:, None])
    hessian = torch.cat([evaluation.hessian(vector) for vector in basis])
    cross = torch.cat([x.gradient(evaluation.cross(vector)) for vector in basis])
    require_finite(torch.cat([hessian, cross], 1).reshape(1, -1), NON_FINITE_HESSIAN)
    return hessian, cross


def _project(matrix: Tensor, rows: Point, columns: Point) -> Tensor:
    matrix = columns.project(matrix[:, None])[:, 0]
    return rows.project(matrix.mT[:, None])[:, 0].mT
