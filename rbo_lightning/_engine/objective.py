"""The outer objective as the optimisers see it, under a Trainer and in `solve` alike."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..manifolds._point import Point, finest_accuracy, manifold_of, norm
from ..optim._search import SAFETY
from ..optim.base import Closure, egrads_of
from ..problem._ranks import PeerFailure, WatchfulRanks
from ..solvers import LinearSolver
from ..solvers._part import Lag
from ..solvers.base import GROWTH_WHEN_DIVERGING, LOOSEST_ERROR
from .engine import Engine
from .outcome import Outcome
from .prepare import warn_of_face
from .second_order import SecondOrder
from .training_loss import TrainingLoss, restricted

_LOSS_WHEN_DIVERGING = 1e12  # times the first: beyond any change of units, and short of float32's overflow


class OuterObjective:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.repeatable = engine.repeatable and not engine.plan.is_random
        self.slack = 1.0
        self.result: Outcome | None = None
        self.training_loss: TrainingLoss | None = None
        """What `training_step` made of the result, where a search needs to know."""
        self._at_trial_point = False
        self._pending: tuple[Tensor, str] | None = None

    @property
    def last(self) -> Outcome:
        assert self.result is not None
        return self.result

    def evaluate(self, batch: Any) -> Outcome:
        engine, control = self.engine, self.engine.state.control
        engine.bind()
        self.result, self.training_loss, control.slack = None, None, self.slack
        # A failure at a trial point ends nothing, so processes that solve alone must hear of each other's.
        if self._at_trial_point and engine.hooks.per_task and engine.ranks.size > 1:
            engine = replace(engine, ranks=WatchfulRanks(engine.ranks.size))
        try:
            self.result = engine.evaluate(batch)
            if self._at_trial_point and self.result.findings.is_controlled and self._is_too_rough():
                control.next_check = engine.state.index
                self.result = engine.evaluate(batch)
            if self.result.findings.too_rough:
                self.result = engine.evaluate(batch)
        except (DivergenceError, torch.linalg.LinAlgError) as error:
            if isinstance(engine.ranks, WatchfulRanks) and not isinstance(error, PeerFailure):
                engine.ranks.give_up(self._parameters[0])
            if isinstance(error, DivergenceError) or self._at_trial_point:
                raise
            remedy = engine.step_size_advice() or (
                "Check the data, and add a regulariser to the matrix that it factorises."
            )
            raise DivergenceError(
                f"A factorisation in the module's hooks failed: {error} {remedy}"
            ) from error
        return self.result

    @property
    def _parameters(self) -> list[Tensor]:
        return list(self.engine.survey.parameters.values())

    def _is_too_rough(self) -> bool:
        """Whether the value's error rivals all that a search has gained, so that it could accept a rise."""
        value, correction = self.last.statistics["outer_loss"], self.last.correction
        gained = abs(self.engine.state.first[0] - value) if self.engine.state.first else math.inf
        rounding = finest_accuracy(self.last.point.dtype) * abs(value)
        return abs(correction) > LOOSEST_ERROR * gained + rounding

    def measure(self) -> dict[str, float]:
        """Judge the gradients that backward left in the parameters, before any optimiser sees them."""
        named = self.engine.survey.parameters
        parameters, outer = list(named.values()), self.engine.method.outer
        egrads = egrads_of(parameters, copy=False)
        # Nothing outlasts this call, so the point needs no copy of the parameters.
        point = Point({name: x.detach() for name, x in named.items()}, list(map(manifold_of, parameters)))
        (size,) = self.settle(norm(point.gradient(egrads)))
        if not math.isfinite(size):
            culprits = [name for name, x in zip(named, egrads, strict=True) if not x.norm().isfinite()]
            raise DivergenceError(
                f"The hypergradient of {', '.join(map(repr, culprits or named))} is not finite, so no step was "
                "taken. Check the data, and any log, sqrt, norm or eigendecomposition of the parameters. "
                + self.engine.step_size_advice()
            )
        measures = {"hypergradient_norm": size}
        if outer.stationarity_name not in measures:
            measures[outer.stationarity_name] = float(outer.stationarity(parameters, egrads))
        elif self.engine.state.first is None:
            for name, x in named.items():
                warn_of_face(manifold_of(x), x, name, self.engine.state, "use rbo.optim.ProjectedDescent")
        self._require_bounded(self.last.statistics["outer_loss"], size)
        self.engine.state.control.observe(measures[outer.stationarity_name])
        return measures

    def require_later(self, condition: Tensor, failure: str) -> None:
        self.settle()
        self._pending = condition, failure

    def settle(self, *numbers: Tensor) -> list[float]:
        """Read these numbers, and with them raise any failure that was left for later."""
        if self._pending is None:
            return [x.item() for x in numbers]
        (condition, failure), self._pending = self._pending, None
        holds, *values = torch.cat([condition.view(1, 1), *numbers], -1)[0].tolist()
        if not holds:
            raise DivergenceError(failure)
        return values

    def _require_bounded(self, value: float, size: float) -> None:
        first_value, first_size = self.engine.state.first = self.engine.state.first or (value, size)
        huge = abs(value) > _LOSS_WHEN_DIVERGING * (1 + abs(first_value))
        if huge and size > GROWTH_WHEN_DIVERGING * first_size:
            remedy = "Check that it has a minimum, and any learning rate that you set."
            remedy = self.engine.step_size_advice() or remedy
            raise DivergenceError(f"The outer loss diverged from {first_value:.3g} to {value:.3g}. {remedy}")

    def value(self) -> tuple[float, float]:
        value, correction = self.last.statistics["outer_loss"], self.last.correction
        if (loss := self.training_loss) is not None:
            value, correction = value + loss.excess, loss.weight * correction
        return value + correction, abs(correction) / SAFETY

    def attempt(self, closure: Closure) -> bool:
        self._at_trial_point = True
        try:
            closure()
        except (DivergenceError, torch.linalg.LinAlgError) as error:
            # The processes of a shared problem fail together in its losses, but alone in embed or solve_inner.
            shared = self.engine.ranks.size > 1 and not self.engine.hooks.per_task
            if shared and not isinstance(error, DivergenceError):
                raise
            return False
        finally:
            self._at_trial_point = False
        return True

    def hessian(
        self, linear: LinearSolver, *, parameters: Sequence[Tensor] | None = None
    ) -> Callable[[Tensor], Tensor]:
        product = SecondOrder(self.engine, self.last.raw, self.last.point, linear).hessian()
        if self.training_loss is not None:
            product = self.training_loss.hessian(product, self._parameters)
        return product if parameters is None else restricted(product, self._parameters, parameters)

    @property
    def lag(self) -> Lag | None:
        """None if the hypergradient answers a move at once."""
        return None if self.result is None else self.result.findings.lag

    def step_factor(self, decay: float) -> Tensor | float:
        factor = 1.0 if self.result is None else self.result.findings.step_factor
        return factor * math.pow(self.engine.state.index + 1, -decay)

    def sharpen(self) -> bool:
        return self.engine.state.control.tighten(self._parameters[0].dtype)
