"""The figures of one batch, as means over all the tasks or samples of all processes."""

from typing import Any

import torch
from torch import Tensor

from ..manifolds._point import Point
from ..problem import Problem
from ..problem._ranks import Ranks, rows_read


def mean_over_ranks(figures: dict[str, Tensor], weight: float, ranks: Ranks) -> dict[str, Tensor]:
    """A process without weight has no samples, so its means are NaN and do not count."""
    if ranks.size == 1 or not figures:
        return figures
    own = torch.stack(list(figures.values()))
    own = own if weight else torch.zeros_like(own)
    sums = ranks.mean(weight * torch.cat([own, torch.ones_like(own[:1])]))
    return dict(zip(figures, sums[:-1] / sums[-1], strict=True))


def losses_and_count(problem: Problem, point: Point, raw: Any) -> tuple[dict[str, Tensor], int]:
    """The losses that the problem has, and the number of tasks or outer samples behind them.

    They cover all the processes that share the inner variables.
    """
    losses = {}
    if "inner_loss" in problem.weights:
        losses["inner_loss"] = problem.loss("inner_loss", point.tensors, point).mean()
    losses["outer_loss"], rows = rows_read(
        lambda: problem.loss("outer_loss", point.tensors, point).mean(), problem.batch, raw
    )
    if point.per_task:
        return losses, point.tasks
    stated = problem.hooks.count_samples(problem.batch)
    count = losses["outer_loss"].new_tensor(problem.ranks.size * (rows if stated is None else stated[1]))
    *means, count = problem.ranks.mean_each([*losses.values(), count])
    return dict(zip(losses, means, strict=True)), max(round(float(count)), 1)
