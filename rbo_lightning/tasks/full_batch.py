"""Bases for tasks whose outer variables take their shape, dtype and device from the data."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import geoopt
import torch
from lightning.fabric.utilities.apply_func import apply_to_collection
from torch import Tensor
from torch.nn import Parameter

from ..errors import CheckpointError, ConfigurationError
from ._sharding import Sharding

__all__ = ["ClosedFormTask", "FullBatchTask"]


class FullBatchTask(Sharding):
    """Has no parameters until it meets data or a checkpoint. Override `init_outer`.

    A Trainer builds it from its datamodule's first training batch. Elsewhere, call `build`:
    `rbo.solve(task.build(batch), batch)`.

    Set `shards_samples = True` to divide the samples of a `FullBatchDataModule` between the processes of DDP,
    as `subsample` selects them. Both losses must then be means over samples, plus terms that read none.
    """

    is_built = False

    @abstractmethod
    def init_outer(self, batch: Any) -> dict[str, Tensor]:
        """The starting values of the outer variables, for a raw batch. Each becomes an attribute."""

    def outer_manifold(self, name: str) -> geoopt.Manifold | None:
        """Where that outer variable lives. None is flat space."""
        return None

    def build(self, batch: Any) -> Self:
        """Make the outer variables for this batch, unless they exist."""
        if not self.is_built:
            with torch.no_grad():
                self._adopt(self.init_outer(batch))
        return self

    def setup(self, stage: str) -> None:
        if self.is_built:
            return
        if (batch := self._training_batch()) is None:
            raise ConfigurationError(
                f"{type(self).__name__} takes its sizes from the data. Give the Trainer a datamodule, or call "
                "build(batch) on the task first."
            )
        self.build(batch)

    def _training_batch(self) -> Any:
        datamodule = getattr(self.trainer, "datamodule", None)
        return None if datamodule is None else next(iter(datamodule.train_dataloader()))

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if not self.is_built:
            present = self.state_dict()
            self._adopt({name: x.clone() for name, x in state_dict.items() if name not in present})
        ours, theirs = (
            {name: tuple(x.shape) for name, x in tensors.items()}
            for tensors in (self.state_dict(), state_dict)
        )
        if ours != theirs:
            raise CheckpointError(
                f"The checkpoint's outer variables have the shapes {theirs}, but this data and these settings "
                f"need {ours}. Use those that it was trained with."
            )
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _adopt(self, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            manifold, plain = self.outer_manifold(name), value.detach().as_subclass(Tensor).contiguous()
            new = Parameter(plain) if manifold is None else geoopt.ManifoldParameter(plain, manifold=manifold)
            self.register_parameter(name, new)
            self.to(plain.device, plain.dtype)
        self.is_built = True


class ClosedFormTask(FullBatchTask):
    """A task whose inner solution has a formula. The methods do not use it, so it can judge them.

    The test logs `test/inner_error`, the relative distance from the formula, and `test/true_gradient_norm`, which
    is on the datamodule's training batch.
    """

    @abstractmethod
    def exact_inner(self, batch: Any) -> dict[str, Tensor]:
        """The inner solution for `embed`'s result, differentiable."""

    def true_gradient_norm(self, batch: Any) -> Tensor:
        """The Riemannian norm of the hypergradient on a raw batch, by autograd through `exact_inner`."""
        parameters = [x for x in self.parameters() if x.requires_grad]
        with torch.inference_mode(False), torch.enable_grad():
            embedded = self.embed(apply_to_collection(batch, Tensor, torch.clone))
            loss = self.outer_loss(self.exact_inner(embedded), embedded).mean()
            egrads = torch.autograd.grad(loss, parameters)
        return torch.stack(list(map(_squared_norm, parameters, egrads))).sum().sqrt()

    def compute_metrics(self, inner: dict[str, Tensor], batch: Any) -> dict[str, Tensor]:
        if self.stage == "train":
            return {}
        exact = self.exact_inner(batch)
        errors = torch.stack([(inner[name] - x).norm() for name, x in exact.items()])
        return {"inner_error": errors.norm() / torch.stack([x.norm() for x in exact.values()]).norm()}

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        loss = super().test_step(batch, batch_idx, dataloader_idx)
        if (trained_on := self._training_batch()) is not None:
            converted = self.trainer.precision_plugin.convert_input(trained_on)
            batch = self.transfer_batch_to_device(converted, self.device, dataloader_idx)
        self.log("test/true_gradient_norm", self.true_gradient_norm(batch), batch_size=1, sync_dist=True)
        return loss


def _squared_norm(parameter: Tensor, egrad: Tensor) -> Tensor:
    manifold, point = getattr(parameter, "manifold", geoopt.Euclidean()), parameter.detach()
    gradient = manifold.egrad2rgrad(point, egrad)
    return manifold.inner(point, gradient, gradient).sum()
