"""What turns a residual into an estimate of the error: a preconditioner M, and the least eigenvalue of M⁻¹H.

A solve sees only the directions that its right-hand side excites, so that eigenvalue comes from a probe: a solve
with a random right-hand side.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._storage.record import Record
from ..manifolds._point import finest_accuracy
from ..problem import Evaluation
from ..problem._host import Numbers, choose, every, recall, some
from ..problem._ranks import Ranks
from ._krylov import Goal, Krylov, Operator, conjugate_gradient
from ._part import Step
from ._preconditioners import SINGULAR_BELOW, DenseInverse, dense_hessian, equilibrate, tangent_probe

MAX_CG_STEPS = 2048  # a solve that needs more has a spectrum of over five decades, and gets a warning
PROBE_STEPS = 400  # also how long a solve goes on before it asks for a probe
# Up to these sizes a vectorised Hessian costs no more than a solve, and than a diagonal scaling with its probe.
ALWAYS_DENSE, _CHEAP_DENSE = 32, 256
MOST_DENSE_ENTRIES = 2**25  # 256 MB in float64
# Of a Gaussian right-hand side. An eigenvector whose entry is smaller escapes the probe: about one in a hundred.
PROBE_RESIDUAL = 0.01
_PESSIMISM = 4  # of a bound that takes the whole residual to lie along the softest direction
_STEPS_WHEN_STALE = 8  # a factorisation under which a solve takes more is renewed
# In order of cost. "given" is the module's inverse_hessian, or none.
PRECONDITIONERS = ("given", "diagonal", "dense")


class Conditioning(Record):
    """What the last probe found, in `Step.conditioning`."""

    preconditioner: str = "given"
    least: float = math.nan
    """The least eigenvalue of the preconditioned Hessian."""
    inexact: bool = True
    """False if the module's `inverse_hessian` solved the probe at once."""
    singular: bool = False
    saddles: bool = False
    """Whether a solve has met one."""
    network: bool = False
    """Whether the inner problem is a network with kinks."""

    def exact_inverse(self, evaluation: Evaluation, step: Step) -> Operator | None:
        """The module's `inverse_hessian`, if it needs no iterations and this step no probe."""
        return None if self.inexact or self.saddles or step.inspect else evaluation.inverse_hessian

    def worst_of(self, ranks: Ranks) -> "Conditioning":
        """The worst that any process found, so that all go on, and resume, as one process would."""
        each, worst = [Conditioning(x) for x in ranks.gather(self.entries)], Conditioning({})
        worst.preconditioner = max((x.preconditioner for x in each), key=PRECONDITIONERS.index)
        worst.inexact, worst.singular = any(x.inexact for x in each), any(x.singular for x in each)
        worst.saddles, worst.network = any(x.saddles for x in each), any(x.network for x in each)
        if found := [x.least for x in each if x.preconditioner == worst.preconditioner and x.least >= 0]:
            worst.least = min(found)
        return worst


class _Memory(Record):
    least_curvature: list[float] | None = None
    """The least Rayleigh quotient that the last step's solves met."""
    diagonal: Tensor | None = None


@dataclass
class Probe:
    least: Numbers
    singular: Numbers
    negative: Numbers
    softest: Tensor | None = None
    """A direction of negative or vanishing curvature, for the tasks that have one."""
    condition: float = 1.0
    iterations: int = 0
    resolved: bool = True


class Curvature:
    """The solves in one inner Hessian: those of Newton's method, and the linear solves that follow.

    Args:
        evaluation: Where the first solve is.
        step: The outer step.
        budget: The most iterations of a solve. A probe or a factorisation must not cost much more.
        eager: Probe whenever the step asks for it, and rely on earlier probes. Otherwise only a solve that drags
            on gets one.
    """

    def __init__(
        self, evaluation: Evaluation, step: Step, budget: float = MAX_CG_STEPS, eager: bool = True
    ) -> None:
        tasks, self.size = evaluation.gradient.shape
        self._budget, self._eager = budget, eager
        self._dense_fits = self.size <= 2 * budget and tasks * self.size**2 <= MOST_DENSE_ENTRIES
        small = eager and self._dense_fits and self.size <= ALWAYS_DENSE
        self._always_dense = small and evaluation.inverse_hessian is None
        known = Conditioning(step.conditioning if eager else {})
        if known.preconditioner == "dense" and not self._dense_fits:
            known = Conditioning({})
        self.kind = "dense" if self._always_dense else known.preconditioner
        self.found = Probe(np.full(tasks, known.least), np.full(tasks, known.singular), np.zeros(tasks, bool))
        memory = _Memory(step.memory)
        if memory.least_curvature is not None:
            self.found.least = np.fmin(self.found.least, recall(memory.least_curvature))
        self._seen = np.full(tasks, np.inf)
        self._diagonal = memory.diagonal if self.kind == "diagonal" else None
        self.dense: DenseInverse | None = None
        self._last_steps, self.inspected = 0, False
        self.attend(step)

    def attend(self, step: Step) -> None:
        self._step = step
        self.due = self._eager and (step.inspect or Conditioning(step.conditioning).saddles)
        """Whether the solution is to be probed."""

    def preconditioner(self, evaluation: Evaluation) -> Operator | None:
        point = evaluation.point
        if self.kind == "given":
            return evaluation.inverse_hessian
        if self.kind == "dense":
            inverse: Operator = self.dense or self._factorise(evaluation)
        else:
            if self._diagonal is None:
                self._diagonal = _Memory(self._step.memory).diagonal = equilibrate(evaluation)
            inverse = self._diagonal.reciprocal().mul
        # On both sides, since the preconditioner of another point or a diagonal leaves the tangent space.
        return inverse if point.is_flat else lambda vector: point.project(inverse(point.project(vector)))

    def refresh(self, evaluation: Evaluation) -> bool:
        """Factorise anew if that pays. Returns whether the preconditioner is then the inverse Hessian itself."""
        stale = self._always_dense or self._last_steps > _STEPS_WHEN_STALE or self.dense is None
        return self.kind == "dense" and stale and self._factorise(evaluation).is_definite

    def _factorise(self, evaluation: Evaluation) -> DenseInverse:
        if DenseInverse not in evaluation.factorisations:
            evaluation.factorisations[DenseInverse] = DenseInverse(dense_hessian(evaluation))
        self.dense = dense = evaluation.factorisations[DenseInverse]
        self.found = Probe(np.ones(len(self._seen)), dense.singular, dense.negative, dense.softest)
        self._last_steps = 0
        return dense

    def bound_for(self, accuracy: Numbers, dtype: torch.dtype) -> Numbers:
        """What to ask of the bound on a relative error, for an error of about `accuracy`."""
        # With a factorisation at hand, one more step doubles the digits.
        bound = accuracy**2 if self.kind == "dense" else _PESSIMISM * accuracy
        return np.maximum(bound, finest_accuracy(dtype))

    def solve(
        self,
        evaluation: Evaluation,
        operator: Operator,
        rhs: Tensor,
        goal: Goal,
        start: Tensor | None = None,
        budget: float | None = None,
    ) -> Krylov:
        """Conjugate gradients. If they drag on or are blocked, a probe may find them a better preconditioner."""
        point, iterations, budget = evaluation.point, 0, self._budget if budget is None else budget
        while True:
            precondition = self.preconditioner(evaluation)
            if precondition is None and self._eager and not (self._step.accuracy or point.is_flat):
                # Rounding leaves the tangent space, and an exact solve would chase that part for ever.
                precondition = point.project
            asked = replace(goal, least=self.found.least)
            if some(goal.accuracy):
                asked.accuracy = self.bound_for(goal.accuracy, rhs.dtype)
            steps = budget - iterations if self.inspected else min(budget, PROBE_STEPS)
            begun = None if start is None else (start, point.project(rhs - operator(start)))
            run = conjugate_gradient(operator, rhs, asked, steps, precondition, begun)
            iterations = run.iterations = run.iterations + iterations
            self._learn(run)
            unexplained = run.unfinished | (run.blocked & ~run.negative & ~self.found.singular & self._eager)
            if self.inspected or iterations >= budget or not some(unexplained):
                return run
            self.inspect(evaluation)
            # On the way to a singular direction the iterate can grow without bound: keep none of that.
            start = choose(run.unfinished, run.solution, 0.0 if start is None else start)

    def _learn(self, run: Krylov) -> None:
        """Take note of the curvature that a solve came across. The next step of a shared problem knows it too."""
        self.found.least, self._seen = np.fmin(self.found.least, run.least), np.fmin(self._seen, run.least)
        self._last_steps = run.iterations
        if self.kind != "dense" and run.iterations:
            _Memory(self._step.memory).least_curvature = self._seen.tolist()

    def inspect(self, evaluation: Evaluation) -> None:
        """Probe the Hessian, and move on to a stronger preconditioner while the probe has a hard time."""
        self.inspected, self._seen = True, np.full_like(self._seen, np.inf)
        if self._always_dense or not self._probe(evaluation):
            self.kind = "dense"
            self._factorise(evaluation)
        del _Memory(self._step.memory).least_curvature
        known = Conditioning(self._step.conditioning)
        known.preconditioner, known.singular = self.kind, some(self.found.singular)
        known.least = float(np.fmin.reduce(self.found.least, initial=np.inf))
        supplied = self.kind == "given" and evaluation.inverse_hessian is not None
        known.inexact = not (supplied and self.found.iterations == 1)

    def _probe(self, evaluation: Evaluation) -> bool:
        """Choose among the preconditioners that form no matrix. False if a factorisation is better."""
        cheap = self._dense_fits and self.size <= _CHEAP_DENSE
        # A step makes about four solves, so a factorisation pays once each takes a quarter of its products.
        worthwhile = max(self.size, ALWAYS_DENSE) // 4 if self._dense_fits else math.inf
        budget = min(worthwhile, self._budget, PROBE_STEPS)
        steepest, found = torch.finfo(evaluation.value.dtype).eps ** -0.5, {}
        for self.kind in PRECONDITIONERS[: 1 if cheap else 2]:
            self._diagonal = None
            self.found = found[self.kind] = probe(evaluation, self.preconditioner(evaluation), budget)
            easy = self.found.resolved and self.found.condition < steepest
            # Only after scaling is a vanishing curvature known not to be a matter of units.
            conclusive = self.kind == "diagonal" or every(~self.found.singular)
            if some(self.found.negative) or (easy and conclusive):
                break
        else:
            if cheap or (self._dense_fits and not any(x.resolved for x in found.values())):
                return False
        if not some(self.found.negative | self.found.singular):
            self.kind = min(
                found, key=lambda x: (some(found[x].singular), not found[x].resolved, found[x].condition)
            )
            self.found = found[self.kind]
        return True


def probe(evaluation: Evaluation, precondition: Operator | None, budget: float = PROBE_STEPS) -> Probe:
    rhs = tangent_probe(evaluation.point)
    run = conjugate_gradient(evaluation.hessian, rhs, Goal(residual=PROBE_RESIDUAL), budget, precondition)
    values = run.ritz_values() if run.iterations else run.least[:, None]
    largest = np.fmax.reduce(values, -1, initial=0)
    lost = values <= SINGULAR_BELOW * torch.finfo(rhs.dtype).eps * largest[:, None]
    # An eigenvalue near rounding still bounds the error, unless the probe found its direction to be flat.
    flat = lost & (run.blocked[:, None] | (values <= 0))
    least = np.fmin.reduce(np.where(flat, np.nan, values), -1, initial=np.inf)
    singular = (run.blocked | lost.any(-1)) & ~run.negative
    softest = choose(run.blocked, run.direction, run.solution)
    condition = float((largest / least).max())
    return Probe(least, singular, run.negative, softest, condition, run.iterations, not some(run.unfinished))
