"""What the parts of a method have in common: their settings, and the outer step that they run in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._storage.arguments import Recorded
from .._validation import require_positive
from ..manifolds._point import Point


@dataclass(frozen=True)
class Regime:
    """The circumstances of a run, from which a method chooses its plan."""

    repeatable: bool = False
    """Every step sees the same batch."""
    several_batches: bool = False
    """The steps see different parts of the data."""
    per_task: bool = False
    warm_start: bool = True


class Lag(NamedTuple):
    """How an estimator that carries the inner solution along trails the parameters."""

    steps: float
    """How long the hypergradient takes to answer a move."""
    tracking_error: float
    """What the last move added to the residual's variance, as a multiple of a batch's noise."""


@dataclass
class Findings:
    """What the parts of one step tell the engine. It travels with the step, so a part that wraps another keeps it."""

    minimised: bool = False
    """The inner solver goes for a minimum, rather than spend a budget."""
    inner_follows_accuracy: bool = False
    linear_follows_accuracy: bool = False
    model_held: bool = False
    """Newton's steps changed the loss and its gradient as the derivatives said: finite differences for free."""
    closed_form: bool = False
    """The module's own solution and inverse Hessian were exact, so the next step can count on them."""
    has_kinks: bool = False
    """The outer objective is only piecewise smooth, as it is through `inner_prox`."""
    at_kink: bool = False
    """The inner solution is at a change of its active set."""
    too_rough: bool = False
    """Even the check's tighter solves may have been too loose, so the step is to be evaluated again."""
    unrolled: bool = False
    """The inner steps kept their graph."""
    undetermined: list[Tensor] = field(default_factory=list)
    """Tangent vectors by which the inner solution may be off, for rounding or a singular Hessian."""
    lag: Lag | None = None
    step_factor: Tensor | float = 1.0
    """The estimator's factor on the next outer step."""
    shortfall: str = ""
    """What to tell the user if training ends with this step."""

    @property
    def is_controlled(self) -> bool:
        """Whether `Step.accuracy` decides the error of the hypergradient."""
        return self.inner_follows_accuracy and self.linear_follows_accuracy


@dataclass(frozen=True)
class Step:
    """What a part may know of the outer step that it serves."""

    index: int
    """How many outer steps came before."""
    accuracy: float
    """The relative accuracy that this step needs. It falls with the hypergradient."""
    hypergradient_norm: float
    """The last one known; infinity at first."""
    horizon: int | None
    """The planned number of outer steps, under `rbo.solve`."""
    previous: Point | None
    """The inner solution of the step before. None for a fresh start."""
    memory: dict[str, Any]
    """Tensors and numbers to keep for the next step, and in checkpoints. Empty after a fresh start.

    Replace an entry rather than change it in place: a step that fails must leave no trace.
    """
    generator: torch.Generator
    """The same on all processes, and after a resume."""
    warn: Callable[[str, str], None]
    """`warn(kind, message)` issues a ConvergenceWarning, once a run for each kind."""
    inspect: bool = False
    """Whether the solvers are to probe the Hessian, rather than rely on `conditioning`."""
    conditioning: dict[str, Any] = field(default_factory=dict)
    """What the last probe found. Unlike `memory`, it outlives a fresh start."""
    findings: Findings = field(default_factory=Findings, kw_only=True)
    """What the library's parts tell the engine. A part that wraps one need only pass the step on."""

    def scoped(self, name: str) -> "Step":
        """The same step with a memory of its own, for a second use of one part."""
        self.memory[name] = dict(self.memory.get(name, {}))
        return replace(self, memory=self.memory[name])

    def exact(self) -> "Step":
        """The same step for a solve to working precision, which remembers nothing."""
        return replace(self, accuracy=0.0, memory={})

    def peak(self, name: str, value: Tensor) -> Tensor:
        """The largest `value` so far: a scale that makes tolerances independent of units."""
        before = torch.as_tensor(self.memory.get(name, value), device=value.device)
        self.memory[name] = torch.maximum(before, value)
        return self.memory[name]


class Part(Recorded):
    """A piece of a method. It holds settings only, so one object can serve several modules.

    Make it a frozen dataclass, and keep what it learns in `Step.memory`.
    """

    @property
    def is_random(self) -> bool:
        """Whether two calls at one point give different results."""
        return getattr(self, "batch_size", None) is not None

    def step_sizes(self) -> dict[str, float]:
        """The fixed step sizes, by the names that an error about divergence should give."""
        return {}

    def _require_positive(self, *names: str, or_zero: bool = False) -> None:
        settings = {name: x for name in names if not isinstance(x := getattr(self, name), Schedule)}
        require_positive(self, or_zero=or_zero, **settings)


class Schedule(Part, ABC):
    """A number of iterations, a tolerance or a step size that changes from one outer step to the next."""

    @abstractmethod
    def at(self, step: Step) -> float:
        """Its value at this outer step."""


def setting_at(setting: float | Schedule, step: Step) -> float:
    return setting.at(step) if isinstance(setting, Schedule) else setting


@dataclass(frozen=True)
class Growing(Schedule):
    """A number of iterations that rises with the outer steps: `by * n**power` in the n-th period, rounded up.

    Args:
        by: The iterations in the first period.
        every: The outer steps in a period.
        limit: The most iterations.
        power: With 1, each period adds `by` iterations.
    """

    by: int = 1
    every: int = 1
    limit: int | None = None
    power: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        self._require_positive("by", "every", "limit", "power")

    def at(self, step: Step) -> float:
        return min(math.ceil(self.by * (step.index // self.every + 1) ** self.power), self.limit or math.inf)


@dataclass(frozen=True)
class HorizonTolerance(Schedule):
    """A tolerance of 1/T on the squared norm, for T = `total_steps`.

    Without `total_steps`, T is the `max_steps` of `rbo.solve` (under a Trainer, the steps so far and at least
    1000), and the tolerance stays below a tenth of the hypergradient norm, so that it leaves no lasting bias.

    Args:
        total_steps: The planned number of outer steps.

    References:
        Shi, Xiao and Jiang, *An Adaptive Algorithm for Bilevel Optimization on Riemannian Manifolds*,
        <https://arxiv.org/abs/2504.06042>.
    """

    total_steps: int | None = None

    def __post_init__(self) -> None:
        self._require_positive("total_steps")

    def at(self, step: Step) -> float:
        if self.total_steps is not None:
            return float(self.total_steps**-0.5)
        horizon = step.horizon or max(1000, step.index + 1)
        return float(min(horizon**-0.5, 0.1 * step.hypergradient_norm))
