"""What the engine carries from one outer step to the next."""

import warnings
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import ConvergenceWarning
from ..manifolds._point import Point
from ..methods._auto.error_control import ErrorControl
from ..problem import Counts
from ..problem._ranks import Ranks
from ..solvers._part import Step

# The keys in checkpoints, beside "counts".
_STORED = ("index", "seed", "solution", "start", "memory", "first")
_STORED_CONTROL = ("last_norm", "peak_norm", "accuracy_factor", "conditioning", "next_check", "error")


@dataclass
class SolverState:
    index: int = 0
    """Outer steps taken."""
    horizon: int | None = None
    seed: int | None = None
    solution: dict[str, Tensor] | None = None
    """The last inner solution of a shared problem."""
    start: dict[str, Tensor] | None = None
    """Where the next inner solve starts, if not at `solution`."""
    memory: dict[str, Any] = field(default_factory=dict)
    counts: Counts = field(default_factory=Counts)
    first: tuple[float, float] | None = None
    """The first outer loss and hypergradient norm, against which divergence shows."""
    control: ErrorControl = field(default_factory=ErrorControl)

    # Not stored in checkpoints.
    point: Point | None = None
    """`solution` with its manifolds, kept while the batches keep their `signature`."""
    signature: Any = None
    closed_form: bool = False
    """Whether the last step needed no iterations."""
    warned: set[str] = field(default_factory=set)
    doubtful: bool = False
    """Whether a solve has had cause to warn."""
    tolerated: tuple[str, ...] = ()
    """The kinds of warning that do not apply."""
    silent: bool = False
    """Whether none applies."""
    audited: tuple[Any, ...] = ()
    """The kinds of step whose graphs have been checked."""

    @classmethod
    def exact(cls, **fields: Any) -> "SolverState":
        """A new state whose solves go on to working precision."""
        return cls(control=ErrorControl(exact=True), **fields)

    def scratch(self, exact: bool = False) -> "SolverState":
        """A copy to work on that leaves this one as it is."""
        control = replace(self.control, exact=exact or self.control.exact, slack=1.0)
        return replace(self, counts=Counts(), memory=dict(self.memory), doubtful=False, control=control)

    def agree_on_seed(self, ranks: Ranks, device: torch.device) -> None:
        if self.seed is None:
            self.seed = int(ranks.first(torch.randint(2**62, (), device="cpu").to(device)))

    def step(self, previous: Point | None) -> Step:
        # Keyed by the step, so that neither a resume nor gradient accumulation changes the draws.
        generator = torch.Generator().manual_seed(hash((self.seed or 0, self.index)) % 2**63)
        memory = {} if previous is None else dict(self.memory)
        control = self.control
        accuracy = control.accuracy * (1.0 if previous is None else control.slack)
        known_norm = control.last_norm * (1.0 if control.exact else control.accuracy_factor)
        return Step(
            self.index,
            accuracy,
            known_norm,
            self.horizon,
            previous,
            memory,
            generator,
            self.warn,
            inspect=not control.conditioning or not accuracy,
            conditioning=dict(control.conditioning),
        )

    def warn(self, kind: str, message: str) -> None:
        if self.silent or kind in self.tolerated:
            return
        self.doubtful = self.doubtful or kind not in ("outer unused", "task left out", "no hypergradient")
        if kind not in self.warned:
            self.warned.add(kind)
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def to_plain(self) -> dict[str, Any]:
        control = {name: getattr(self.control, name) for name in _STORED_CONTROL}
        return {name: getattr(self, name) for name in _STORED} | control | {"counts": asdict(self.counts)}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "SolverState":
        own, control = ({x: stored[x] for x in names if x in stored} for names in (_STORED, _STORED_CONTROL))
        return cls(**own, counts=Counts(**stored["counts"]), control=ErrorControl(**control))
