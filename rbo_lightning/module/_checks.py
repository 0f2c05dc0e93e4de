"""What cannot work in a module or its Trainer, refused before the first step."""

from typing import Any

import lightning
import torch
from lightning.fabric.utilities.data import sized_len
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader

from .._devices import has_float64, unsupported
from .._engine.base import BilevelBase, require_trainable
from ..errors import ConfigurationError, ProblemError
from ..manifolds._point import manifold_of
from ..optim._search import Search
from ..problem._batches import tensors_in
from ..problem._ranks import Ranks
from ._manifold_guard import off_the_manifold

_SHARDING_STRATEGIES = ("FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy")
_PRECISIONS = ("64-true", "32-true", "bf16-mixed", "16-mixed")


def refuse_hidden_layer(base: type, name: str, value: Any) -> None:
    """torch keeps layers apart from attributes, so one with the name of a method could never be reached."""
    if isinstance(value, torch.nn.Module) and (
        name in ("method", "stage") or (hasattr(base, name) and not hasattr(lightning.LightningModule, name))
    ):
        raise ProblemError(
            f"BilevelModule has its own {name!r}, which would hide the {type(value).__name__} assigned to "
            f"self.{name}. Give the layer another name, such as self.{name}_layer, and call it from your hooks."
        )


def check_settings(module: lightning.LightningModule, trainer: lightning.Trainer) -> None:
    """Before the Trainer has cast or sharded anything."""
    if any(base.__name__ in _SHARDING_STRATEGIES for base in type(trainer.strategy).__mro__):
        raise ConfigurationError(
            f"{type(trainer.strategy).__name__} splits parameters between processes, but a step on a manifold "
            "and the solvers' second derivatives need them whole. Use strategy='ddp'."
        )
    if trainer.precision not in _PRECISIONS:
        raise ConfigurationError(
            f"precision={trainer.precision!r} would round the parameters off their manifolds, and the solves "
            "need float32 or float64. Use 'bf16-mixed' or '16-mixed', which run only embed in low precision."
        )
    check_device(trainer.strategy.root_device, [*module.parameters(), *module.buffers()], "The module")
    if trainer.state.fn == "fit" and not module.automatic_optimization:
        raise ConfigurationError(
            "automatic_optimization = False would skip the outer step and its guards. Leave it on: training_step "
            "returns a loss whose gradient is the hypergradient. For a loop of your own, use rbo.argmin."
        )


def check_device(device: torch.device, tensors: Any, owner: str) -> None:
    if not has_float64(device) and (kind := unsupported(device, tensors_in(tensors))):
        raise ConfigurationError(
            f"{owner} holds {kind} tensors, which {device.type} does not support. Use accelerator='cpu' "
            "(--trainer.accelerator cpu), or dense tensors in float32."
        )


def check_batch_counts(own: Any, ranks: Ranks) -> None:
    """Processes that talk to each other at every batch would wait for ever for one that has run out."""
    counts = ranks.gather(own)
    if any(count != own for count in counts):
        raise ConfigurationError(
            f"The processes have different numbers of batches ({', '.join(map(str, counts))}), but must solve each "
            "one together. Give every process as many; the batches may differ in size, or be empty."
        )


def check_optimizers(module: BilevelBase, trainer: lightning.Trainer) -> None:
    curved = [name for name, x in require_trainable(module).items() if manifold_of(x) is not None]
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if curved and isinstance(callback, StochasticWeightAveraging | WeightAveraging):
            raise ConfigurationError(
                f"{type(callback).__name__} would average {', '.join(map(repr, curved))} off the "
                "manifold. Drop the callback."
            )
    check_search(trainer)
    # ManifoldGuard judges every step. torch's own optimisers need no trial, unless a hook may project after them.
    if not any(is_overridden(hook, module) for hook in ("optimizer_step", "on_train_batch_end")):
        for optimizer in trainer.optimizers:
            held = {x for group in optimizer.param_groups for x in group["params"]}
            moved = [name for name in curved if module.get_parameter(name) in held]
            if moved and type(optimizer).__module__.startswith("torch.optim"):
                raise off_the_manifold(type(optimizer).__name__, moved)


def check_search(trainer: lightning.Trainer) -> bool:
    """Whether the optimiser is a search. A callback may change the settings that rule one out."""
    searches = any(isinstance(optimizer, Search) for optimizer in trainer.optimizers)
    if searches and (trainer.accumulate_grad_batches > 1 or trainer.gradient_clip_val):
        raise ConfigurationError(
            "L-BFGS and Newton evaluate several points on one batch and set their own step length, so they "
            "cannot be used with accumulate_grad_batches or gradient_clip_val. Drop the setting, or choose "
            "another outer optimiser."
        )
    return searches


def has_several_batches(trainer: lightning.Trainer) -> bool:
    """Also where `limit_train_batches` takes one batch from a longer loader, which may be another each time."""
    loader = trainer.train_dataloader
    items = loader.dataset if isinstance(loader, DataLoader) else None
    if isinstance(items, list | tuple) and all(item is items[0] for item in items):
        return False  # one batch, repeated to make an epoch of several steps
    return trainer.num_training_batches > 1 or (
        isinstance(loader, DataLoader) and (sized_len(loader) or 2) > 1
    )
