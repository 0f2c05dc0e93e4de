"""Learning how much each training sample should count, from a few trusted ones."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ... import Method
from ...methods import LookAhead
from ...models import MLP
from ...solvers import SGD
from ._classifier import Batch, TrainedClassifier, Variables

# Marks a batch that all processes work on together, which one given to `adapt` or `rbo.hypergradient` is not.
_ON_EVERY_RANK = "on every rank"


class Reweighting(TrainedClassifier):
    """A small network maps each training sample's loss to its weight, and learns from the held-out loss.

    It learns to ignore wrong labels. A training step's weights sum to one over all processes. A training batch
    is `{"train": (inputs, labels), "held_out": (inputs, labels)}`, and any other is a plain pair.

    Args:
        network: The classifier. None means `MLP([784, 128, 10])`.
        weigh: Maps losses of shape (N, 1) to the logits of their weights. None means `MLP([1, 100, 1])`.
        method: None means `LookAhead` with SGD steps of 0.1 and a weight decay of 5e-4.

    References:
        Shu et al., *Meta-Weight-Net: Learning an Explicit Mapping for Sample Weighting*,
        <https://arxiv.org/abs/1902.07379>.

    Example:
        >>> task = rbo.tasks.Reweighting(rbo.models.MLP([4, 8, 3]))
        >>> task.weights(torch.tensor([0.1, 5.0])).shape
        torch.Size([2])
    """

    def __init__(
        self, network: nn.Module | None = None, weigh: nn.Module | None = None, method: Method | None = None
    ) -> None:
        super().__init__(network, method or LookAhead(SGD(0.1, weight_decay=5e-4)))
        self.weigh = MLP([1, 100, 1]) if weigh is None else weigh

    def weights(self, losses: Tensor) -> Tensor:
        """The weights, from 0 to 1, of samples with these losses."""
        return torch.sigmoid(self.weigh(losses.detach().unsqueeze(1))).squeeze(1)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        if self._ranks().size > 1 and isinstance(batch, Mapping):
            batch = {**batch, _ON_EVERY_RANK: True}
        return super().training_step(batch, batch_idx)

    def inner_loss(self, inner: Variables, batch: Batch) -> Tensor:
        inputs, labels = self._part(batch, "train")
        losses = functional.cross_entropy(self.model(inner, inputs), labels, reduction="none")
        weights = self.weights(losses)
        total = weights.sum()
        if _ON_EVERY_RANK in batch:
            # The mean weight of all processes' samples, times the number of them here.
            total, count = self._ranks().mean_each([total, total.new_tensor(len(weights))])
            total = total / count.detach() * len(weights)
        return weights @ losses / total.clamp_min(torch.finfo(weights.dtype).eps)
