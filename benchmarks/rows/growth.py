"""Time and memory at ten times the usual size. Step counts are fixed, so the arithmetic is known."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import rbo_lightning as rbo
from rbo_lightning.data import LabelledBatch

from .. import made_up
from ..harness import Bound, Laps, Results, Row, Settings
from . import few_shot

INNER_LR = 1.5


class Reweighting(rbo.BilevelModule):
    """Sample weights for a logistic regression. Its inputs have a length of about one."""

    def __init__(self, samples: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.full((samples,), 0.5))

    def init_inner(self, batch: LabelledBatch) -> dict[str, Tensor]:
        return {"head": batch.inputs.new_zeros(batch.inputs.shape[1], batch.classes)}

    def inner_loss(self, inner: dict[str, Tensor], batch: LabelledBatch) -> Tensor:
        losses = cross_entropy(batch.inputs @ inner["head"], batch.labels, reduction="none")
        return (self.weights * losses).mean() + 0.2 * inner["head"].square().sum()

    def outer_loss(self, inner: dict[str, Tensor], batch: LabelledBatch) -> Tensor:
        return cross_entropy(batch.held_inputs @ inner["head"], batch.held_labels)


def unrolled_by_hand(task: Reweighting, batch: LabelledBatch) -> Tensor:
    head = task.init_inner(batch)["head"].requires_grad_()
    for _ in range(12):  # each leaves 0.4 of the error
        loss = task.inner_loss({"head": head}, batch)
        head = head - INNER_LR * torch.autograd.grad(loss, head, create_graph=True)[0]
    return torch.autograd.grad(task.outer_loss({"head": head}, batch), task.weights)[0]


def hypergradient(samples: int, features: int, inner_steps: int, estimator: str, laps: Laps) -> None:
    batch, task = made_up.labelled(samples, samples // 10, (features,), classes=10), Reweighting(samples)
    for inputs in (batch.inputs, batch.held_inputs):
        inputs /= (2 * features) ** 0.5
    method = rbo.methods.RHGD(
        0.1, INNER_LR, inner_steps, estimator, linear_steps=2 if estimator == "cg" else 10
    )
    exact = unrolled_by_hand(task, batch)
    for lap in laps:
        with lap:
            found = rbo.hypergradient(task, batch, method=method)["weights"]
        lap.figures = {"hypergradient error": float((found - exact).norm() / exact.norm())}


def tenfold(results: Results, usual: str, larger: str) -> tuple[Bound, float]:
    return Bound(f"growth in time, {larger}", 10), results[larger].seconds / results[usual].seconds


def size_targets(results: Results) -> Iterator[tuple[Bound, float]]:
    yield tenfold(results, "CG", "CG, 10× samples")
    yield tenfold(results, "CG", "CG, 10× inner dimension")
    for name in ("CG", "Neumann", "unrolling"):
        yield tenfold(results, name, f"{name}, 10× inner steps")
    for name in ("CG", "Neumann"):
        added = results[f"{name}, 10× inner steps"].megabytes - results[name].megabytes
        yield Bound(f"added MB, {name}, 10× inner steps", 5), added


def task_targets(results: Results) -> Iterator[tuple[Bound, float]]:
    for name in ("linear backbone", "Conv4"):
        yield tenfold(results, name, f"{name}, 10× tasks")


def rows(settings: Settings) -> Iterator[Row]:
    samples, features = (100, 4) if settings.toy else (5000, 200)
    contenders = {
        "CG": partial(hypergradient, samples, features, 20, "cg"),
        "CG, 10× samples": partial(hypergradient, 10 * samples, features, 20, "cg"),
        "CG, 10× inner dimension": partial(hypergradient, samples, 10 * features, 20, "cg"),
    }
    for name, estimator in {"CG": "cg", "Neumann": "neumann", "unrolling": "unroll"}.items():
        contenders[name] = partial(hypergradient, samples, features, 20, estimator)
        contenders[f"{name}, 10× inner steps"] = partial(hypergradient, samples, features, 200, estimator)
    yield Row(
        f"one hypergradient of {samples} sample weights, {features} features, 10 classes, 20 inner steps",
        contenders,
        [Bound("hypergradient error", 1e-3)],
        size_targets,
        repeats=3,
    )

    backbones = {
        "linear backbone": (partial(nn.Linear, 64, 64), partial(made_up.episodes, shape=(64,))),
        "Conv4": (few_shot.our_conv4, partial(few_shot.omniglot, settings)),
    }
    yield Row(
        "one FewShot step of 16 tasks, 5-way, 5 shots and 5 queries, logistic head",
        {
            name + suffix: partial(few_shot.ours, backbone, partial(episodes, tasks))
            for name, (backbone, episodes) in backbones.items()
            for suffix, tasks in (("", 16), (", 10× tasks", 160))
        },
        [few_shot.ACCURATE],
        task_targets,
        repeats=2,
    )
