"""One step of any method: embed, prepare, solve, estimate, and hand back an ordinary loss."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import forked_random_state
from ..errors import ConfigurationError, DivergenceError
from ..estimators import Estimate
from ..manifolds._point import Point
from ..methods._auto.error_control import EVALUATION_ACCURACY, check_evaluation
from ..methods._method import Method
from ..problem import Problem
from ..problem._autograd import WithGradient, recordable, recording, second_derivatives, solving
from ..problem._batches import map_tensors
from ..problem._hook_checks import TaskFailure
from ..problem._hooks import BilevelHooks
from ..problem._outer_variables import OuterVariables, holding
from ..problem._ranks import ALONE, Ranks
from ..problem._walks import Survey
from ..solvers import InnerSolution
from ..solvers._part import Regime, Step
from .audit import audit
from .batch_norm import RunningStatistics
from .failed_tasks import Survivors, guarded
from .outcome import Outcome, summarise
from .prepare import Embedding, PreparedProblem, device_of, prepare_problem, prepare_trained
from .state import SolverState


@dataclass
class Engine:
    """A module bound to a method and a state. Training, `solve` and `argmin` all go through one."""

    hooks: BilevelHooks
    method: Method
    state: SolverState
    ranks: Ranks = ALONE
    repeatable: bool = False
    """Whether every step sees the same batch."""
    several_batches: bool = False
    """Whether the steps see different samples."""
    observe: Callable[[Point, Any], dict[str, Tensor]] | None = None
    """Gives a step's metrics, from its inner solution and embedded batch."""

    def __post_init__(self) -> None:
        self.bind()

    def bind(self) -> None:
        """Look at the module and the method as they are now, since either may change between steps."""
        regime = Regime(self.repeatable, self.several_batches, self.hooks.per_task, self.hooks.warm_start)
        self.survey, self.plan = Survey(self.hooks), self.method.resolve(regime)

    def evaluate(self, raw: Any) -> Outcome:
        """Advance the state by one inner solve, and estimate the hypergradient."""
        hooks, survey, state = self.hooks, self.survey, self.state
        device = device_of(survey.parameters, raw)
        if self.plan.is_random:
            state.agree_on_seed(self.ranks, device)
        with recording():
            raw = recordable(raw)
            before_embed = RunningStatistics(survey)
            earlier = self._embed_as_before(raw)
            embedding = Embedding.of(hooks, raw)
            batch = embedding.batch
            survivors: Survivors | None = None
            left_out = 0
            while True:
                with solving(survey, device):
                    with guarded(survivors):
                        prepared = self._prepare(raw, batch, state)
                    if survivors is not None:
                        survivors.confirm(prepared, state)
                    prepared.problem.earlier_batch = earlier
                    try:
                        return self._step(prepared, raw, embedding, left_out)
                    except TaskFailure as failure:
                        if len(failure.tasks) in (0, failure.total):
                            before_embed.restore()
                            advice = self.step_size_advice()
                            raise (DivergenceError(f"{failure} {advice}") if advice else failure) from None
                        survivors, left_out = Survivors(failure, prepared), left_out + len(failure.tasks)
                raw, batch = survivors.select(raw), survivors.select(batch)
                # NaN in embed's graph would reach the parameters even through a zero gradient.
                if not all(tensor.isfinite().all() for tensor in embedding.sources):
                    before_embed.restore()
                    with guarded(survivors):
                        embedding = Embedding.of(hooks, raw)
                    batch = embedding.batch

    def adapt(self, raw: Any) -> tuple[InnerSolution, Problem]:
        """Solve the inner problem alone. The state lends its warm start, and is left as it is."""
        with recording(), RunningStatistics(self.survey):
            raw = recordable(raw)
            with torch.no_grad():
                batch = Embedding.of(self.hooks, raw).batch
            with solving(self.survey, device_of(self.survey.parameters, raw)):
                inner, problem, step = self.solve_inner(raw, batch)
                check_evaluation(inner, step)
                return inner, problem

    def solve_inner(self, raw: Any, batch: Any) -> tuple[InnerSolution, Problem, Step]:
        """`adapt` for an embedded batch, under `solving`."""
        plan, scratch = self.plan, self.state.scratch()
        if plan.estimator.has_auxiliary_start:
            scratch.start = None
        prepared = self._prepare(raw, batch, scratch)
        step = scratch.step(prepared.previous)
        step = replace(step, accuracy=min(step.accuracy, EVALUATION_ACCURACY), inspect=True)
        inner = plan.estimator.solve_inner(plan.inner, prepared.problem, prepared.start, step)
        return inner, prepared.problem, step

    def trained_solution(self, raw: Any) -> tuple[Point, Problem]:
        """Like `adapt` without the solve, so that the batch needs nothing for the inner loss."""
        with torch.no_grad(), RunningStatistics(self.survey):
            batch = Embedding.of(self.hooks, raw).batch
            return prepare_trained(self.hooks, raw, batch, self.survey.parameters, self.state, self.ranks)

    def step_size_advice(self) -> str:
        """For an error about divergence. Empty if no step size can be the cause."""
        settings = ", ".join(f"{name}={value:g}" for name, value in self.method.step_sizes().items())
        if not (settings and (steps := self.state.index)):
            return ""
        return (
            f"This came after {steps} outer steps, so a step size may be too large: lower one of {settings}."
        )

    def _prepare(self, raw: Any, batch: Any, state: SolverState) -> PreparedProblem:
        prepared = prepare_problem(self.hooks, raw, batch, self.survey.parameters, state, self.ranks)
        if (problem := prepared.problem).kind != "smooth":
            problem.method_name = (
                repr(self.method) if type(self.method) is Method else type(self.method).__name__
            )
            if self.plan.estimator is not self.method.estimator:
                raise ConfigurationError(
                    "With inner_prox or inner_residual, a shared inner variable cannot be trained on mini-batches. "
                    "Give all the data as one batch; or to solve each batch by itself, set per_task = True or "
                    "warm_start = False."
                )
            if not self.plan.estimator.takes_any_residual:
                raise problem.refusal()
        return prepared

    def _embed_as_before(self, raw: Any) -> Any:
        """With the last step's parameters, and the precision and random numbers that this step is about to use."""
        if (values := self.plan.estimator.earlier_parameters(self.state.memory)) is None:
            return None
        python, numpy, parameters = random.getstate(), np.random.get_state(), self.survey.parameters
        device = device_of(parameters)
        with holding(parameters, values), forked_random_state(device), RunningStatistics(self.survey):
            batch = map_tensors(Tensor.detach, Embedding.of(self.hooks, raw, cut=False).batch)
        random.setstate(python)
        np.random.set_state(numpy)
        # Autocast would hand the held values' copies to the next call.
        torch.clear_autocast_cache()
        return batch

    def _step(self, prepared: PreparedProblem, raw: Any, embedding: Embedding, left_out: int) -> Outcome:
        state, problem, parameters = self.state, prepared.problem, self.survey.parameters
        x = problem.outer_variables = OuterVariables(
            parameters,
            embedding.sources,
            embedding.leaves,
            lambda: Embedding.of(self.hooks, raw).batch,
            self.ranks,
        )
        step, inner, estimate, statistics, tasks = self._solve_and_read(prepared, left_out)
        point, state.closed_form = (estimate.solution or inner.point).detach(), step.findings.closed_form
        state.control.conclude(step, x, estimate, self.plan.searches)
        if state.control.error is not None:
            statistics["hypergradient_error"] = state.control.error
        loss = _with_hypergradient(estimate, x, tasks)
        state.signature = prepared.signature
        if not point.per_task:
            state.point, state.solution, state.memory = point, point.tensors, step.memory
            state.start = None if estimate.next_start is None else estimate.next_start.detach().tensors
        correction, weight = statistics.pop("correction"), point.tasks * problem.weights["outer_loss"]
        metrics = {} if self.observe is None else self.observe(point, problem.batch)
        return Outcome(
            loss, point, raw, problem.batch, statistics, metrics, correction, weight, step.findings
        )

    def _solve_and_read(
        self, prepared: PreparedProblem, left_out: int
    ) -> tuple[Step, InnerSolution, Estimate, dict[str, float], float]:
        """After a step in closed form the next is assumed to be one too, and reads from the device only at its end.

        If that shows an assumption to be false, the solves are done again, with a reading for each.
        """
        state, problem = self.state, prepared.problem
        ranks, counts = self.ranks if problem.hooks.per_task else ALONE, replace(problem.counts)
        assuming, state.closed_form = state.closed_form and state.index < state.control.next_check, False
        while True:
            step = state.step(prepared.previous)
            problem.assumptions = [] if assuming and not step.inspect else None
            try:
                inner, estimate = self._solve(problem, prepared.start, step)
                statistics, tasks, mistaken = summarise(inner, estimate, ranks, left_out, problem.assumptions)
                if not mistaken:
                    return step, inner, estimate, statistics, tasks
            except TaskFailure:
                if problem.assumptions is None:
                    raise
            assuming = False
            vars(problem.counts).update(vars(counts))

    def _solve(self, problem: Problem, start: Point, step: Step) -> tuple[InnerSolution, Estimate]:
        """The method's parts at work, under error control and the audit."""
        plan, state, running = self.plan, self.state, RunningStatistics(self.survey)
        products = problem.counts.cross_products
        problem.counts.inner_solves += 1
        with running:
            inner, estimate = state.control.solve(plan, problem, start, step, state.warned, running.keep)
            second_order = problem.counts.cross_products > products
            audit(problem, inner, estimate, plan.estimator, step, state, second_order)
        if running.changed and not inner.is_training:
            # The solvers' trial points were kept out of the running statistics. The solution counts once.
            with torch.no_grad():
                problem.loss("inner_loss", inner.point.tensors, inner.point)
        return inner, estimate


def _with_hypergradient(estimate: Estimate, x: OuterVariables, tasks: float) -> Tensor:
    """The mean outer loss, with the estimate as its gradient."""
    inputs = [*x.leaves, *x.parameters.values()]
    gradients: Any = [None] * len(inputs)
    if inputs and estimate.surrogate.requires_grad:
        with second_derivatives():
            gradients = torch.autograd.grad(
                estimate.surrogate / tasks, inputs, retain_graph=True, allow_unused=True
            )
    # Every parameter is attached, used or not, because DDP waits for them all.
    return WithGradient.apply(
        estimate.outer.value.sum() / tasks, gradients, *x.sources, *x.parameters.values()
    )
