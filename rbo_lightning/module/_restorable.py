"""Rebuilding a module from a checkpoint, and loading its weights without rounding them."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import lightning
import torch
from torch import Tensor, nn

from .._engine.state import SolverState
from .._storage.arguments import Recorded
from ..problem._ranks import Ranks
from . import _checkpoint_entry as entry
from ._checkpoint_io import AtomicCheckpointIO, read, verify_file
from ._patches.internals import attached, restricted_classmethod


class Restorable(Recorded, lightning.LightningModule):
    """The part of `BilevelModule` that remembers how it was made, and makes it again."""

    _state: SolverState
    _assigned: frozenset[str] = frozenset()
    """The settings that were assigned after construction."""

    @restricted_classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> Self:
        """Rebuild a module with the arguments that it was made with. Keyword arguments replace those.

        `strict=False` takes the weights that match from the checkpoint of any task. Only `weights_only=False`
        lets a file run code, also for a URL. Weights in float64 stay so.

        A checkpoint holds the arguments that are plain data or derive from `rbo.Recorded`. A tensor may be
        private, so it is held only if it is one number, equals a parameter or a saved buffer, or is named by
        `save_hyperparameters`. Pass any other argument again.
        """
        offset = checkpoint_path.tell() if hasattr(checkpoint_path, "seek") else None
        checkpoint = read(checkpoint_path, "cpu", weights_only)
        if offset is not None:
            checkpoint_path.seek(offset)
        # A file of hyperparameters, or those of a LightningCLI, say for themselves how to build the module.
        ours = hparams_file is None and "_instantiator" not in checkpoint.get("hyper_parameters", {})
        kwargs, assigned = entry.recipe(cls, checkpoint, kwargs, strict is not False, ours)  # type: ignore[arg-type]
        del checkpoint
        module = super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only is not False, **kwargs
        )
        for name, value in assigned.items():
            setattr(module, name, value)
        return module

    def _prepare_to_load(self, checkpoint: dict[str, Any]) -> None:
        weights = checkpoint.get("state_dict", {})
        if attached(self):
            if not isinstance(self.trainer.strategy.checkpoint_io, AtomicCheckpointIO):
                verify_file(self.trainer.ckpt_path)
            # The Trainer would convert the module only after loading.
            self.trainer.precision_plugin.convert_module(self)
        elif entry.entry_for(type(self), checkpoint, strict=False):
            _widen(self, weights)
        _warn_of_rounding(self, weights)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        metadata = getattr(state_dict, "_metadata", {}).get("", {})
        if metadata.get(entry.SENT_BACK):  # the Trainer converted only the spawned processes' copies
            _widen(self, state_dict)
        try:
            keys = super().load_state_dict(state_dict, *args, **kwargs)
        except RuntimeError as error:
            raise entry.MismatchError(
                "The checkpoint does not fit this model. Use the settings that it was trained with, or for a few-shot "
                f"backbone alone, start a new run with --backbone_weights. {error}"
            ) from error
        if carried := metadata.get(entry.KEY):
            self._state = SolverState.from_plain(carried)
        return keys

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # The state dict is all of the module that spawned processes send back.
        finished = attached(self) and self.trainer.state.finished
        spawned = finished and self._ranks().size > 1
        if (spawned or self._trains_inner()) and hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]].update(
                {entry.KEY: self._state.to_plain(), entry.SENT_BACK: spawned}
            )

    def _trains_inner(self) -> bool:
        """Whether the inner solution is a result of training, which no solve could find again."""
        return False

    def _ranks(self) -> Ranks:
        distributed = (
            attached(self) and torch.distributed.is_available() and torch.distributed.is_initialized()
        )
        return Ranks(self.trainer.world_size if distributed else 1)


def _widen(module: nn.Module, stored: Mapping[str, Any]) -> None:
    """Give the module's tensors the dtypes of the `stored` ones, where those are more precise."""
    narrow = _narrower(module, stored)
    if narrow and all(x.dtype == torch.float64 for x in stored.values() if _is_real(x)):
        module.double()  # with the frozen weights and the buffers that are not stored
        return
    for name, tensor in narrow.items():
        tensor.data = tensor.data.to(stored[name].dtype)


def _warn_of_rounding(module: nn.Module, stored: Mapping[str, Any]) -> None:
    if narrow := _narrower(module, stored):
        name, tensor = next(iter(narrow.items()))
        warnings.warn(
            f"The checkpoint's weights are rounded from {stored[name].dtype} to {tensor.dtype}. To keep them, "
            "use precision='64-true' (--trainer.precision 64-true), or convert the module before loading.",
            stacklevel=1,
        )


def _narrower(module: nn.Module, stored: Mapping[str, Any]) -> dict[str, Tensor]:
    return {
        name: x
        for name, x in (*module.named_parameters(), *module.named_buffers())
        if _is_real(x) and _is_real(stored.get(name)) and x.dtype.itemsize < stored[name].dtype.itemsize
    }


def _is_real(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype.is_floating_point
