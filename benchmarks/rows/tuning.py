"""Auto-tuning of least-squares classifiers: how many inner solves each outer optimiser needs for one loss."""

import math
from collections.abc import Iterator
from functools import partial

import torch

import rbo_lightning as rbo
from rbo_lightning.data import MNIST, LabelledBatch
from rbo_lightning.tasks import ConvolutionTuning, PerWeightTuning, RidgeTuning

from ..harness import Bound, Laps, Results, Row, Settings
from ..made_up import labelled

ADAM_LRS = (1.0, 0.3, 0.1)
MOST_STEPS = 120
# The share of the possible fall in the loss that may be left. With many parameters the loss never settles.
SHARES_LEFT = {RidgeTuning: 1e-5, PerWeightTuning: 0.05, ConvolutionTuning: 0.05}


def load(settings: Settings) -> LabelledBatch:
    if settings.toy:
        return labelled(40, 100, (4, 4), dtype=torch.float64)
    return MNIST(settings.data, 1000, 10000, pooling=2, dtype="float64").batch("train")


def start(kind: type[RidgeTuning], method: rbo.Method, batch: LabelledBatch) -> RidgeTuning:
    torch.manual_seed(0)
    return kind(method=method).build(batch)


def true_loss(task: RidgeTuning, batch: LabelledBatch) -> float:
    with torch.no_grad():
        embedded = task.embed(batch)
        return float(task.outer_loss(task.exact_inner(embedded), embedded))


def reach(
    goal: float, kind: type[RidgeTuning], methods: list[rbo.Method], settings: Settings, laps: Laps
) -> None:
    """The one of `methods` that needs the fewest inner solves counts. The time of the others does not."""
    batch = load(settings)
    for lap in laps:
        fewest, seconds = math.inf, 0.0
        for method in methods:
            task, lap.seconds = start(kind, method, batch), 0.0
            with lap:
                result = rbo.solve(
                    task,
                    batch,
                    0.0,
                    int(min(fewest, MOST_STEPS)),
                    lambda record: record["outer_loss"] <= goal,
                )
            excess = true_loss(task, batch) - goal
            solves = result.counts.inner_solves if excess <= 0 else math.inf
            if solves < fewest or fewest == math.inf:
                fewest, seconds = solves, lap.seconds
                lap.figures = {"inner solves": solves, "loss above the goal": excess} | method.step_sizes()
        lap.seconds = seconds


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    newton, adam = (results[name].values("inner solves")[0] for name in ("Newton", "Adam"))
    yield Bound("share of Adam's inner solves", 0.2), newton / adam


def rows(settings: Settings) -> Iterator[Row]:
    batch = load(settings)
    methods = {
        "Newton": [rbo.methods.Newton()],
        "L-BFGS": [rbo.methods.Auto()],
        "Adam": [rbo.Method(outer=rbo.optim.Adam(lr)) for lr in ADAM_LRS],
    }
    for kind, share in list(SHARES_LEFT.items())[: 1 if settings.toy else None]:
        history = rbo.solve(start(kind, rbo.methods.Auto(), batch), batch, max_steps=30).history
        losses = [record["outer_loss"] for record in history]
        goal = min(losses) + (0.01 if settings.toy else share) * (losses[0] - min(losses))
        yield Row(
            f"{kind.__name__} on MNIST at 14×14, from a loss of {losses[0]:.6f} to {goal:.6f}, float64",
            {name: partial(reach, goal, kind, options, settings) for name, options in methods.items()},
            [Bound("loss above the goal", 0.0)],
            targets,
            repeats=1,
            warm_up=False,
        )
