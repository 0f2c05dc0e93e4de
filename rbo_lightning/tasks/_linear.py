"""A linear classifier, as one matrix with a row for each class and the biases in its last column.

Scores have the classes along their first axis. On a CPU both the products and the softmax are several times
as fast that way round.
"""

from typing import Any

import torch
from torch import Tensor

from ..data import LabelledBatch
from .full_batch import FullBatchTask

Variables = dict[str, Tensor]


class LinearClassifier(FullBatchTask):
    """The inner variable is a linear classifier, and the outer loss its cross-entropy on held-out samples."""

    def init_inner(self, batch: Any) -> Variables:
        return {"classifier": batch.inputs.new_zeros(batch.classes, batch.inputs[0].numel() + 1)}

    def outer_loss(self, inner: Variables, batch: Any) -> Tensor:
        return cross_entropy(scores(inner, batch.held_inputs), batch.held_labels).mean()

    def compute_metrics(self, inner: Variables, batch: Any) -> dict[str, Tensor]:
        accuracy = scores(inner, batch.held_inputs).max(0).indices == batch.held_labels
        return {"accuracy": accuracy} | super().compute_metrics(inner, batch)


def scores(inner: Variables, inputs: Tensor) -> Tensor:
    classifier = inner["classifier"]
    return classifier[:, :-1] @ inputs.flatten(1).T + classifier[:, -1:]


def cross_entropy(scores: Tensor, labels: Tensor) -> Tensor:
    return -scores.log_softmax(0).gather(0, labels[None])[0]


def one_hot(batch: LabelledBatch) -> Tensor:
    return torch.nn.functional.one_hot(batch.labels, batch.classes).T.to(batch.inputs)


def with_ones(inputs: Tensor) -> Tensor:
    return torch.nn.functional.pad(inputs.flatten(1), (0, 1), value=1.0)
