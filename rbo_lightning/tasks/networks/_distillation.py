"""Learning a few images on which a new network trains well."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ... import Method
from ..._validation import require_count
from ...errors import ConfigurationError
from ...methods import LookAhead
from ...models import MLP, Adaptable
from ...module import BilevelModule
from ...solvers import SGD
from ._classifier import Variables

_INITIAL_DEVIATION = 0.1


class Distillation(BilevelModule):
    """The outer variables are `images`. Every batch trains a new network on them, and judges it on real ones.

    A batch is a pair of inputs and labels. Wang, Zhu, Torralba and Efros, Dataset Distillation,
    https://arxiv.org/abs/1811.10959.

    Args:
        network: Its layers' `reset_parameters` give each new start. None means `MLP([784, 64, 10])`.
        shape: Of one input.
        classes: Their number.
        images_per_class: To learn.
        method: None means `LookAhead` with ten SGD steps of 0.1, and an outer step size of 0.03.

    Example:
        >>> task = rbo.tasks.Distillation(rbo.models.MLP([4, 8, 3]), shape=[4], classes=3)
        >>> batch = torch.randn(12, 4), torch.arange(12) % 3
        >>> rbo.hypergradient(task, batch)["images"].shape
        torch.Size([3, 4])
    """

    warm_start = False
    labels: Tensor

    def __init__(
        self,
        network: nn.Module | None = None,
        shape: Sequence[int] = (1, 28, 28),
        classes: int = 10,
        images_per_class: int = 1,
        method: Method | None = None,
    ) -> None:
        super().__init__(method or LookAhead(SGD(0.1, 10), 0.03))
        require_count(self, 2, classes=classes)
        require_count(self, 1, images_per_class=images_per_class)
        self.model = Adaptable(MLP([784, 64, 10]) if network is None else network, learn_start=False)
        if not any(hasattr(layer, "reset_parameters") for layer in self.model.modules()):
            raise ConfigurationError(
                "Distillation needs new networks, and no layer of this one has reset_parameters. Add that method."
            )
        self.images = nn.Parameter(_INITIAL_DEVIATION * torch.randn(classes * images_per_class, *shape))
        self.register_buffer("labels", torch.arange(classes).repeat_interleave(images_per_class))

    def init_inner(self, batch: Sequence[Tensor]) -> Variables:
        network, before = self.model.network, self.model.initial()
        for layer in network.modules():
            getattr(layer, "reset_parameters", lambda: None)()
        fresh = self.model.initial()
        for name, value in before.items():
            network.get_parameter(name).copy_(value)
        return fresh

    def inner_loss(self, inner: Variables, batch: Sequence[Tensor]) -> Tensor:
        return functional.cross_entropy(self.model(inner, self.images), self.labels)

    def outer_loss(self, inner: Variables, batch: Sequence[Tensor]) -> Tensor:
        return functional.cross_entropy(self.model(inner, batch[0], support=self.images), batch[1])

    def compute_metrics(self, inner: Variables, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        if self.stage == "train":
            return {}
        return {"accuracy": self.model(inner, batch[0], support=self.images).argmax(1) == batch[1]}
