"""Tuning the penalty of a logistic regression on sparse data."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import Method
from ..data import LabelledBatch
from ..errors import DataError
from ._linear import INTERCEPT_PENALTY, Variables, accuracies, has_intercept
from .full_batch import FullBatchTask

__all__ = ["LogisticTuning"]


class LogisticTuning(FullBatchTask):
    """Tunes x, where the weights w minimise the mean logistic loss plus ½ exp(x) ‖w‖².

    A batch is a `rbo.data.LabelledBatch` of two classes, with sparse COO or dense inputs.

    Args:
        method: How to solve it.
        intercept: Give the model an intercept, to which the tuned penalty does not apply.

    Example:
        >>> x = torch.randn(200, 5, generator=torch.Generator().manual_seed(0))
        >>> torch.save({"X": x[:, 1:], "y": (x[:, 0] + x[:, 1] > 0).long()}, "samples.pt")
        >>> batch = rbo.data.SparseBinary("samples.pt").batch("train")
        >>> result = rbo.solve(rbo.tasks.LogisticTuning().build(batch), batch, max_steps=2)
        >>> result.value < result.history[0]["outer_loss"]
        True
    """

    shards_samples = True
    log_penalty: Tensor

    def __init__(self, method: Method | None = None, *, intercept: bool = True) -> None:
        super().__init__(method)
        self.intercept = intercept

    def init_outer(self, batch: LabelledBatch) -> Variables:
        if batch.classes != 2:
            raise DataError(
                f"The data has {batch.classes} classes. Give two, or use RidgeTuning or SVMTuning."
            )
        start = -math.log(len(batch.labels))  # a penalty of one on the summed loss
        return {"log_penalty": torch.tensor(start, dtype=batch.inputs.dtype, device=batch.inputs.device)}

    def init_inner(self, batch: LabelledBatch) -> Variables:
        inner = {"weights": self.log_penalty.new_zeros(batch.inputs.shape[1:].numel())}
        if has_intercept(self, self.intercept):
            inner["intercept"] = self.log_penalty.new_zeros(1)
        return inner

    def inner_loss(self, inner: Variables, batch: LabelledBatch) -> Tensor:
        penalty = 0.5 * self.log_penalty.exp() * inner["weights"].square().sum()
        if "intercept" in inner:
            penalty = penalty + INTERCEPT_PENALTY / 2 * inner["intercept"].square().sum()
        return _logistic_loss(_scores(inner, batch.inputs), batch.labels) + penalty

    def outer_loss(self, inner: Variables, batch: LabelledBatch) -> Tensor:
        return _logistic_loss(_scores(inner, batch.held_inputs), batch.held_labels)

    def subsample(self, batch: LabelledBatch, pick: Callable[[int], Tensor]) -> LabelledBatch:
        # Sorted once here, and not in every product.
        drawn = super().subsample(batch, pick)
        return drawn._make(x.coalesce() if isinstance(x, Tensor) and x.is_sparse else x for x in drawn)

    def count_samples(self, batch: LabelledBatch) -> tuple[int, int]:
        return len(batch.labels), len(batch.held_labels)

    def compute_metrics(self, inner: Variables, batch: LabelledBatch) -> Variables:
        guesses = _scores(inner, batch.held_inputs) > 0
        return accuracies(guesses, batch.held_labels) | {"log_penalty": self.log_penalty}


def _scores(inner: Variables, inputs: Tensor) -> Tensor:
    return _product(inputs, inner["weights"]) + inner.get("intercept", 0.0)


def _product(inputs: Tensor, weights: Tensor) -> Tensor:
    if not inputs.is_sparse:
        return inputs.flatten(1) @ weights
    # The backward pass of torch's sparse product sorts the transpose each time, which takes ten times as long.
    inputs = inputs.coalesce()
    rows, columns = inputs.indices()
    terms = inputs.values() * weights.index_select(0, columns)
    return weights.new_zeros(len(inputs)).index_add(0, rows, terms)


def _logistic_loss(scores: Tensor, labels: Tensor) -> Tensor:
    return -torch.nn.functional.logsigmoid((2 * labels - 1) * scores).mean()
