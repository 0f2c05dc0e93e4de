"""Hyper-cleaning with each peer library. The peers are imported where they are used.

Each function yields the classifier and the sample weights, again and again. All of them train the classifier on
mini-batches, which is several times as fast as the full batches of the papers.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear

from rbo_lightning.data import LabelledBatch

MOMENTUM = 0.9

Progress = Iterator[tuple[Tensor, Tensor]]
"""The classifier has a row for each class, and its biases in the last column."""


class Tuning(NamedTuple):
    batch_size: int
    inner_lr: float
    decay: float
    """What an epoch leaves of the inner step size."""
    stride: float
    """By how much an outer step changes a typical weight."""
    shift: float = 0.0
    """Added to the Hessian in implicit differentiation."""


def learn2learn_unrolled(batch: LabelledBatch, penalty: float, tuning: Tuning) -> Progress:
    from learn2learn.algorithms import MAML

    def look_ahead(model: nn.Module, lr: float, loss: Callable[[nn.Module], Tensor]) -> nn.Module:
        learner = MAML(model, lr).clone()
        learner.adapt(loss(learner))
        return learner

    return _unrolled(look_ahead, batch, penalty, tuning)


def higher_unrolled(batch: LabelledBatch, penalty: float, tuning: Tuning) -> Progress:
    import higher

    def look_ahead(model: nn.Module, lr: float, loss: Callable[[nn.Module], Tensor]) -> nn.Module:
        with higher.innerloop_ctx(model, torch.optim.SGD(model.parameters(), lr)) as (learner, optimizer):
            optimizer.step(loss(learner))
            return learner

    return _unrolled(look_ahead, batch, penalty, tuning)


def _unrolled(look_ahead: Callable, batch: LabelledBatch, penalty: float, tuning: Tuning) -> Progress:
    """Differentiate through one step on a mini-batch, move that batch's weights, and keep the step, with momentum."""
    inputs, held = batch.inputs.flatten(1), batch.held_inputs.flatten(1)
    model, weights = _zero_classifier(batch), inputs.new_full((len(inputs),), 0.5)
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0, momentum=MOMENTUM)
    for epoch in itertools.count():
        lr, pieces = tuning.inner_lr * tuning.decay**epoch, _pieces(len(inputs), tuning.batch_size)
        for index, rows in enumerate(pieces, 1):
            own = weights[rows].clone().requires_grad_()

            def loss(learner: nn.Module, own: Tensor = own, rows: slice = rows) -> Tensor:
                return _inner_loss(
                    tuple(learner.parameters()), own, inputs[rows], batch.labels[rows], penalty
                )

            learner = look_ahead(model, lr, loss)
            judges = torch.randint(len(held), (tuning.batch_size,))
            outer = cross_entropy(learner(held[judges]), batch.held_labels[judges])
            weights[rows] = _moved(own, torch.autograd.grad(outer, own)[0], tuning.stride)
            for old, new in zip(model.parameters(), learner.parameters(), strict=True):
                old.grad = (old - new).detach()
            optimizer.step()
            if index % max(len(pieces) // 4, 1) == 0:
                yield _joined(*model.parameters()), weights


def torchopt_implicit(batch: LabelledBatch, penalty: float, tuning: Tuning) -> Progress:
    """An epoch of SGD from the last classifier, then two iterations of damped CG on all the samples."""
    import torchopt

    inputs, held = batch.inputs.flatten(1), batch.held_inputs.flatten(1)
    parameters, weights = tuple(_zero_classifier(batch).parameters()), inputs.new_full((len(inputs),), 0.5)

    def stationary(parameters: tuple[Tensor, ...], weights: Tensor, lr: float) -> tuple[Tensor, ...]:
        return torch.func.grad(_inner_loss)(parameters, weights, inputs, batch.labels, penalty)

    solver = torchopt.linear_solve.solve_cg(maxiter=2, ridge=tuning.shift)

    @torchopt.diff.implicit.custom_root(stationary, 1, solve=solver)
    def solve(parameters: tuple[Tensor, ...], weights: Tensor, lr: float) -> tuple[Tensor, ...]:
        optimizer, weights = torchopt.sgd(lr, momentum=MOMENTUM), weights.detach()
        parameters = tuple(x.detach().clone().requires_grad_() for x in parameters)
        state = optimizer.init(parameters)
        for rows in _pieces(len(inputs), tuning.batch_size):
            with torch.enable_grad():
                loss = _inner_loss(parameters, weights[rows], inputs[rows], batch.labels[rows], penalty)
            updates, state = optimizer.update(torch.autograd.grad(loss, parameters), state)
            parameters = torchopt.apply_updates(parameters, updates)
        return parameters

    for epoch in itertools.count():
        start = tuple(x.detach() for x in parameters)
        parameters = solve(start, weights.requires_grad_(), tuning.inner_lr * tuning.decay**epoch)
        yield _joined(*parameters), weights
        outer = cross_entropy(linear(held, *parameters), batch.held_labels)
        weights = _moved(weights, torch.autograd.grad(outer, weights)[0], tuning.stride)


def _inner_loss(
    parameters: tuple[Tensor, ...], weights: Tensor, inputs: Tensor, labels: Tensor, penalty: float
) -> Tensor:
    losses = cross_entropy(linear(inputs, *parameters), labels, reduction="none")
    return (weights * losses).mean() + penalty * sum(x.square().sum() for x in parameters)


def _moved(weights: Tensor, gradient: Tensor, stride: float) -> Tensor:
    return (weights.detach() - stride * gradient / gradient.square().mean().sqrt()).clamp(0, 1)


def _pieces(count: int, size: int) -> list[slice]:
    """Slices in a random order. They copy nothing, which makes an epoch faster than shuffled rows do."""
    return [slice(start, start + size) for start in (size * torch.randperm(-(-count // size))).tolist()]


def _zero_classifier(batch: LabelledBatch) -> nn.Module:
    model = nn.Linear(batch.inputs[0].numel(), batch.classes)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    return model


def _joined(matrix: Tensor, bias: Tensor) -> Tensor:
    return torch.column_stack([matrix, bias]).detach()
