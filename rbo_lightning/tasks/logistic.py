"""Tuning the penalty of a logistic regression on sparse data."""

import math

import torch
from torch import Tensor

from ..data import LabelledBatch
from ..errors import DataError
from .full_batch import FullBatchTask

__all__ = ["LogisticTuning"]


class LogisticTuning(FullBatchTask):
    """Tunes x, where the weights w minimise the mean logistic loss plus ½ exp(x) ‖w‖². There is no bias.

    A batch is a `rbo.data.LabelledBatch` of two classes, with sparse COO or dense inputs.
    """

    log_penalty: Tensor

    def init_outer(self, batch: LabelledBatch) -> dict[str, Tensor]:
        if batch.classes != 2:
            raise DataError(
                f"The data has {batch.classes} classes. Give two, or use RidgeTuning or SVMTuning."
            )
        start = -math.log(len(batch.labels))  # a penalty of one on the summed loss
        return {"log_penalty": torch.tensor(start, dtype=batch.inputs.dtype, device=batch.inputs.device)}

    def init_inner(self, batch: LabelledBatch) -> dict[str, Tensor]:
        return {"weights": self.log_penalty.new_zeros(batch.inputs.shape[1:].numel())}

    def inner_loss(self, inner: dict[str, Tensor], batch: LabelledBatch) -> Tensor:
        penalty = 0.5 * self.log_penalty.exp() * inner["weights"].square().sum()
        return _logistic_loss(_scores(inner["weights"], batch.inputs), batch.labels) + penalty

    def outer_loss(self, inner: dict[str, Tensor], batch: LabelledBatch) -> Tensor:
        return _logistic_loss(_scores(inner["weights"], batch.held_inputs), batch.held_labels)

    def compute_metrics(self, inner: dict[str, Tensor], batch: LabelledBatch) -> dict[str, Tensor]:
        accuracy = (_scores(inner["weights"], batch.held_inputs) > 0) == batch.held_labels
        return {"accuracy": accuracy, "log_penalty": self.log_penalty}


def _scores(weights: Tensor, inputs: Tensor) -> Tensor:
    if not inputs.is_sparse:
        return inputs.flatten(1) @ weights
    # The backward pass of torch's sparse product sorts the transpose each time, which takes ten times as long.
    inputs = inputs.coalesce()
    rows, columns = inputs.indices()
    return weights.new_zeros(len(inputs)).index_add(
        0, rows, inputs.values() * weights.index_select(0, columns)
    )


def _logistic_loss(scores: Tensor, labels: Tensor) -> Tensor:
    return -torch.nn.functional.logsigmoid((2 * labels - 1) * scores).mean()
