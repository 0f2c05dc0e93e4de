"""What one evaluation of the outer objective hands to the optimisers and the loggers."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..estimators import Estimate
from ..manifolds._point import Point, dot, norm
from ..problem._ranks import Ranks
from ..solvers import InnerSolution
from ..solvers._part import Findings


@dataclass
class Outcome:
    loss: Tensor
    """Its value is the outer loss. Its gradient, averaged over processes, is the Euclidean hypergradient."""
    point: Point
    raw: Any
    batch: Any
    """The embedded batch. Like `raw`, it lacks any task that was left out."""
    statistics: dict[str, float]
    """The same in all processes."""
    metrics: dict[str, Tensor]
    correction: float
    """The first-order change in the outer loss that an exact inner solve would bring."""
    weight: float
    """This process's share of the tasks, or of the outer loss's samples, up to a common factor."""
    findings: Findings


def summarise(
    inner: InnerSolution, estimate: Estimate, ranks: Ranks, left_out: int, assumptions: list[Tensor] | None
) -> tuple[dict[str, float], float, bool]:
    """Means over all tasks, the mean number of tasks in a process, and whether any assumed wrongly."""
    evaluation, linear = inner.latest, estimate.linear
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
    if inner.point.per_task:
        # A linear solve that gives up at its start leaves a task without a hypergradient through its solution.
        gave_up = zero if linear is None else (norm(linear.vector) == 0) & (estimate.outer.gradient_norm > 0)
        columns |= {"idle_tasks": zero + gave_up, "left_out": zero + left_out / len(zero)}
    mistaken = zero + ~torch.stack(assumptions).all() if assumptions else zero
    *sums, tasks, mistakes = ranks.mean(
        torch.cat([*columns.values(), zero + 1, mistaken], -1).sum(0)
    ).tolist()
    means = {name: total / tasks for name, total in zip(columns, sums, strict=True)}
    if (lost := means.pop("left_out", None)) is not None:
        means["idle_tasks"] = (means["idle_tasks"] + lost) / (1 + lost)
    return means, tasks, mistakes > 0
