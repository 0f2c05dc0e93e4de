"""One evaluation of the outer objective: embed, solve, estimate, and hand back an ordinary loss."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._core.autograd import WithGradient, recordable, recording, solving
from .._core.checks import TaskFailure
from .._core.outer import OuterVariables
from .._core.ranks import ALONE, Ranks
from .._core.statement import Statement
from ..errors import DivergenceError
from ..estimators import Estimate
from ..method import Method
from ..problem import Problem
from ..solvers import InnerSolution
from ..tangent import Point, dot
from .isolation import Survivors, guarded
from .running import RunningStatistics
from .setup import Embedding, Setup, device_of, set_up, trainable
from .state import State


@dataclass
class Outcome:
    loss: Tensor
    """Its value is the outer loss. Its gradient, averaged over ranks, is the Euclidean hypergradient."""
    point: Point
    raw: Any
    batch: Any
    """The embedded batch. Like `raw`, it lacks any task that was left out."""
    statistics: dict[str, float]
    """The same on all ranks."""
    correction: float
    """The first-order change in the outer loss that an exact inner solve would bring."""
    weight: float
    """This rank's share of the tasks, or of the outer loss's samples, up to a common factor."""


def evaluate(statement: Statement, raw: Any, method: Method, state: State, ranks: Ranks = ALONE) -> Outcome:
    """Advance `state` by one inner solve, and estimate the hypergradient."""
    parameters = trainable(statement)
    device = device_of(parameters, raw)
    if method.is_random:
        state.agree_on_seed(ranks, device)
    with recording():
        raw = recordable(raw)
        before_embed = RunningStatistics(statement)
        embedding = Embedding.of(statement, raw)
        batch = embedding.batch
        survivors: Survivors | None = None
        while True:
            with solving(statement, device):
                with guarded(survivors):
                    setup = set_up(statement, raw, batch, parameters, state, ranks)
                if survivors is not None:
                    survivors.confirm(setup, state)
                try:
                    return _estimate(setup, raw, embedding, parameters, method, state, ranks)
                except TaskFailure as failure:
                    if len(failure.tasks) in (0, failure.total):
                        before_embed.restore()
                        raise _with_advice(failure, method, state) from None
                    survivors = Survivors(failure, setup)
            raw, batch = survivors.select(raw), survivors.select(batch)
            # NaN in embed's graph would reach the parameters even through a zero gradient.
            if not all(tensor.isfinite().all() for tensor in embedding.sources):
                before_embed.restore()
                with guarded(survivors):
                    embedding = Embedding.of(statement, raw)
                batch = embedding.batch


def _estimate(
    setup: Setup,
    raw: Any,
    embedding: Embedding,
    parameters: dict[str, Tensor],
    method: Method,
    state: State,
    ranks: Ranks,
) -> Outcome:
    problem, step = setup.problem, state.step(setup.previous)
    problem.counts.inner_solves += 1
    statement = problem.statement
    problem.outer_variables = OuterVariables(
        parameters, embedding.sources, embedding.leaves, lambda: Embedding.of(statement, raw).batch, ranks
    )
    running = RunningStatistics(problem.statement)
    with running:
        inner = method.estimator.solve_inner(method.inner, problem, setup.start, step)
        estimate = method.estimator.estimate(problem, inner, step)
    if running.changed:
        # The solvers' trial points were kept out of the running statistics. The solution counts once.
        with torch.no_grad():
            problem.loss("inner_loss", inner.point.tensors, inner.point)
    if len(estimate.outer.unused) == len(inner.point.tensors):
        step.warn(
            "outer unused",
            "outer_loss does not depend on the inner variables, so the inner problem has no effect. Compute "
            "it from the `inner` argument, without detach() or item().",
        )

    point = inner.point.detach()
    statistics, mean_tasks = _summarise(inner, estimate, ranks if point.per_task else ALONE)
    inputs = [*embedding.leaves, *parameters.values()]
    gradients: Any = [None] * len(inputs)
    if inputs and estimate.surrogate.requires_grad:
        gradients = torch.autograd.grad(
            estimate.surrogate / mean_tasks, inputs, retain_graph=True, allow_unused=True
        )
    value = estimate.outer.value.sum() / mean_tasks
    # Every parameter is attached, used or not, because DDP waits for them all.
    loss = WithGradient.apply(value, gradients, *embedding.sources, *parameters.values())

    state.signature = setup.signature
    if not point.per_task:
        state.point, state.solution, state.memory = point, point.tensors, step.memory
        state.start = None if estimate.next_start is None else estimate.next_start.detach().tensors
    correction = statistics.pop("correction")
    weight = point.tasks * problem.weights["outer_loss"]
    return Outcome(loss, point, raw, problem.batch, statistics, correction, weight)


def _summarise(inner: InnerSolution, estimate: Estimate, ranks: Ranks) -> tuple[dict[str, float], float]:
    """Means over all tasks of all ranks, and the mean number of tasks on a rank."""
    evaluation, linear = inner.evaluation, estimate.linear
    zero = torch.zeros_like(evaluation.value)
    columns = {
        "outer_loss": estimate.outer.value,
        "inner_loss": evaluation.value,
        "inner_iterations": zero + inner.iterations,
        "inner_residual": evaluation.gradient_norm,
        "linear_iterations": zero + (0 if linear is None else linear.iterations),
        "correction": zero if linear is None else -dot(linear.vector, evaluation.gradient),
    }
    if linear is not None and linear.residual is not None:
        columns["linear_residual"] = linear.residual
    *sums, tasks = ranks.mean(torch.cat([*columns.values(), zero + 1], -1).sum(0)).tolist()
    return {name: total / tasks for name, total in zip(columns, sums, strict=True)}, tasks


def adapt(
    statement: Statement, raw: Any, method: Method, state: State, ranks: Ranks = ALONE
) -> tuple[InnerSolution, Problem]:
    """Solve the inner problem alone. `state` lends its warm start, and is left as it is."""
    parameters = trainable(statement)
    scratch = state.scratch()
    with recording(), RunningStatistics(statement):
        raw = recordable(raw)
        with torch.no_grad():
            batch = Embedding.of(statement, raw).batch
        with solving(statement, device_of(parameters, raw)):
            setup = set_up(statement, raw, batch, parameters, scratch, ranks)
            step = scratch.step(setup.previous)
            return method.estimator.solve_inner(method.inner, setup.problem, setup.start, step), setup.problem


def _with_advice(failure: DivergenceError, method: Method, state: State) -> DivergenceError:
    if not state.index or not method.step_sizes():
        return failure
    return DivergenceError(f"{failure} {step_size_advice(method, state)}")


def step_size_advice(method: Method, state: State) -> str:
    settings = ", ".join(f"{name}={value:g}" for name, value in method.step_sizes().items())
    return f"This came after {state.index} outer steps, so a step size may be too large: lower one of {settings}."
