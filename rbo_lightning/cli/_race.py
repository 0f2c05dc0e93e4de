"""One run of one method: through `rbo.solve` on a full batch, and otherwise through a Trainer."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from ..driver import Status, default_tolerance, solve
from ..errors import ConfigurationError, ConvergenceWarning, DivergenceError, ProblemError
from ..module import BilevelModule
from ..report._comparison import Run
from ._arena import Arena
from ._contenders import Contender
from ._judge import Judge

# `solve` needs a limit, from which AdaRHD also takes its tolerances.
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Rules:
    steps: int | None = None
    seconds: float | None = None
    tol: float | None = None
    clock: str = "wall"
    spacing: float = 1.25


def race(arena: Arena, contender: Contender, seed: int, rules: Rules, measure: bool = True) -> Run:
    """A method that diverges or does not fit the problem gives a run with that status."""
    judge = Judge(arena, arena.fresh(seed)[0]) if measure else None
    model, datamodule = arena.fresh(seed)
    method = model.method = contender.method
    run = Run(contender.label, contender.step_size, seed, type(method).__name__, repr(method))
    referee = _Referee(model, judge, rules, run)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            if arena.is_full_batch:
                referee.solve(arena.batches[0])
            else:
                arena.trainer(referee).fit(model, datamodule=datamodule)
        except (DivergenceError, torch.linalg.LinAlgError) as error:
            run.status = "diverged"
            run.notes.append(str(error))
        except (ConfigurationError, ProblemError) as error:
            run.status = "refused"
            run.notes.append(str(error))
    run.notes += [str(entry.message) for entry in caught if entry.category is ConvergenceWarning]
    if judge is not None and judge.doubtful and run.status != "diverged":
        run.notes.append("An exact solve for measuring this run fell short, so its figures may be off.")
    return run


class _Referee(Callback):
    """Keeps the time and the budget, and stops the clock while the judge measures."""

    def __init__(self, model: BilevelModule, judge: Judge | None, rules: Rules, run: Run) -> None:
        self.model, self.judge, self.rules, self.run = model, judge, rules, run
        self._seconds = self._resumed = self._due = 0.0
        self._tol = self._look_below = -math.inf
        self._step = -1
        self._seen: list[Any] = []

    def solve(self, batch: Any) -> None:
        def callback(record: dict[str, float]) -> bool:
            return self._observe(int(record["step"]), [batch], record["hypergradient_norm"])

        tol, dtype = self.rules.tol, next(self.model.parameters()).dtype
        self._tol = self._look_below = default_tolerance(dtype) if tol is None else tol
        self._resumed = self._now()
        # With a tolerance of its own, `solve` would check its result on the method's time.
        result = solve(self.model, batch, 0.0, self.rules.steps or _MOST_STEPS, callback)
        if not self.run.status:
            self.run.status = "stalled" if result.status is Status.STALLED else "out of steps"
            if not self.run.points or self.run.points[-1]["step"] != self._step:
                self._measure([])

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._resumed = self._now()

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        self._seen.append(batch)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        # A line search comes here for each trial point. The first is the iterate.
        if trainer.global_step > self._step and not self.run.status:
            trainer.should_stop = self._observe(trainer.global_step, self._seen, math.inf)
            self._seen = []

    def _observe(self, step: int, seen: Sequence[Any], estimated_norm: float) -> bool:
        """Take note of the iterate after `step` outer steps. True ends the run."""
        self._seconds += self._now() - self._resumed
        self._step, rules, run = step, self.rules, self.run
        if step >= (rules.steps or math.inf):
            run.status = "out of steps"
        elif self._seconds >= (rules.seconds or math.inf):
            run.status = "out of time"
        promising = estimated_norm < self._look_below
        if run.status or step >= self._due or promising:
            self._due = step * rules.spacing
            size = self._measure(seen)
            if size <= self._tol:
                run.status = "converged"
            elif promising:
                self._look_below = max(self._tol / size, 0.2) * estimated_norm
        self._resumed = self._now()
        return bool(run.status)

    def _measure(self, seen: Sequence[Any]) -> float:
        if self.judge is None:
            return math.inf
        counts = asdict(self.model._state.counts)
        calls = sum(counts.values()) - counts["inner_solves"]
        figures = self.judge.measure(self.model, seen)
        self.run.points.append(
            {"step": self._step, "seconds": self._seconds, "oracle_calls": calls, **counts, **figures}
        )
        return figures["hypergradient_norm"]

    def _now(self) -> float:
        if self.model.device.type == "cuda":
            torch.cuda.synchronize(self.model.device)
        return time.process_time() if self.rules.clock == "cpu" else time.perf_counter()
