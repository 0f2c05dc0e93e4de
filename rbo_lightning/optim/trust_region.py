"""Newton's method on the outer objective, inside a trust region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from .._storage.record import Record
from ..errors import ConfigurationError
from ..manifolds._point import dot, norm
from ..solvers import ConjugateGradient, ExactInverse, LinearSolver
from ..solvers._krylov import Goal, Operator, conjugate_gradient
from ._search import Sample, Search
from .base import Closure, Objective, OuterOptimizer

_MAX_TRIALS = 8
_ACCEPT_RATIO = 0.01  # of the actual to the promised fall (Nocedal and Wright, algorithm 4.1)
_SHRINK_RATIO = 0.25
_EXPAND_RATIO = 0.75


class _Memory(Record):
    radius: float | None = None
    largest_gradient: float = 0.0


@dataclass(frozen=True)
class TrustRegion(OuterOptimizer):
    """Newton steps with the exact Hessian of the outer objective, which may be indefinite.

    CG minimises `<gradient, u> + <u, Hessian u> / 2` within a radius. The step u is shortened until the objective
    falls by a fair share of what that model promised. The radius grows if the model was good, and shrinks if not.

    Args:
        linear: Solves the two systems in each Hessian product. None means `ConjugateGradient()`;
            `ExactInverse()` factorises once a step.
        max_products: The most Hessian products for one step.

    References:
        Nocedal and Wright, *Numerical Optimization*, <https://doi.org/10.1007/978-0-387-40065-5>.
    """

    linear: LinearSolver | None = None
    max_products: int = 100
    searches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._require_positive("max_products")
        if not isinstance(self.linear, ConjugateGradient | ExactInverse | None):
            raise ConfigurationError(
                f"TrustRegion needs accurate linear solves, which {self.linear!r} does not promise. Use "
                "ConjugateGradient or ExactInverse."
            )

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        return _TrustRegion(parameters, objective, self)


class _TrustRegion(Search):
    stored_name = "TrustRegion"
    settings: TrustRegion

    def _improve(self, start: Sample, closure: Closure) -> Sample | None:
        memory, size = _Memory(self.memory.entries), float(norm(start.gradient))
        memory.largest_gradient = max(memory.largest_gradient, size)
        forcing = min(0.01, (size / memory.largest_gradient) ** 0.5)
        radius = memory.radius or 4 * self._first_length(start)
        linear = self.settings.linear or ConjugateGradient()
        hessian = self.objective.hessian(linear, parameters=self.parameters)
        fraction, roots = self._fractions(start.point)
        if roots is None:
            move, curvature = self._model_step(hessian, start, forcing, radius)
        else:
            scaled = replace(start, gradient=roots * start.gradient)
            move = roots * self._model_step(hessian, scaled, forcing, radius)[0]
            curvature = float(dot(move, hessian(move)))

        # A rejected step is shortened along the same line, whose model is known, so it costs no products.
        slope = float(dot(start.gradient, move))
        for _ in range(_MAX_TRIALS):
            length = fraction * float(norm(move))
            end = self._try(start, fraction * move, closure)
            if end is not None:
                noise = start.noise + end.noise
                promised = -fraction * slope - 0.5 * fraction**2 * curvature
                ratio = (start.value - end.value + noise) / (promised + noise)
                end_slope = float(dot(end.gradient, start.point.transport(fraction * move, end.point)))
                if ratio > _ACCEPT_RATIO and self._has_fallen(start, end, fraction * slope, end_slope):
                    growth = 0.5 if ratio < _SHRINK_RATIO else 3.0 if ratio > _EXPAND_RATIO else 1.0
                    memory.radius = max(growth * length, radius if growth >= 1 and fraction == 1 else 0)
                    return end
            fraction *= 0.25
        memory.radius = 0.25 * radius
        return None

    def _model_step(
        self, hessian: Operator, start: Sample, forcing: float, radius: float
    ) -> tuple[Tensor, float]:
        """Steihaug's minimiser of the quadratic model within `radius`, and the curvature along it."""
        rhs, goal = -start.point.project(start.gradient), Goal(reduction=forcing)
        run = conjugate_gradient(hessian, rhs, goal, self.settings.max_products, radius=radius)
        move, product = run.solution, rhs - run.residual
        curvature = dot(move, product)
        if run.blocked.item():
            along, squared = dot(move, run.direction), dot(run.direction, run.direction)
            extra = ((along.square() + squared * (radius**2 - dot(move, move))).sqrt() - along) / squared
            curvature += 2 * extra * dot(run.direction, product)
            curvature += extra.square() * run.curvature.item()
            move = move + extra * run.direction
        return move, float(curvature)
