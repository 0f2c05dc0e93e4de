"""Starting a network from weights that were saved earlier."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._storage.checksums import verify_archive
from ..errors import CheckpointError

__all__ = ["load_weights"]

_IN_A_RUN = ("checkpoints/best.ckpt", "checkpoints/last.ckpt", "best.ckpt", "last.ckpt")
_FAULTS_SHOWN = 3


def load_weights(network: nn.Module, source: str | os.PathLike[str]) -> None:
    """Give a network saved weights and statistics. If any is missing or has another shape, nothing changes.

    The saved names may share a prefix, such as "backbone." or "module.". Other layers of a larger model, such as
    its classifier, are left out. Reading runs no code.

    Args:
        network: Usually a task's `backbone`.
        source: A run's folder (its best checkpoint, or else its last), a checkpoint, a state dict from
            `torch.save`, or a .safetensors file.

    Example:
        >>> trained, fresh = rbo.models.Conv4(), rbo.models.Conv4()
        >>> torch.save(trained.state_dict(), "weights.pt")
        >>> load_weights(fresh, "weights.pt")
        >>> all(map(torch.equal, fresh.parameters(), trained.parameters()))
        True
    """
    path, own = _file_of(Path(source).expanduser()), _flatten(network.state_dict())
    if not own:
        raise CheckpointError(f"{type(network).__name__} has no weights that {path} could replace.")
    saved = _flatten(_read(path))
    prefixes = {name.removesuffix(x) for name in saved for x in own if f".{name}".endswith(f".{x}")} or {""}
    faults = {prefix: _mismatches(own, _under(prefix, saved)) for prefix in sorted(prefixes)}
    fitting = [prefix for prefix, found in faults.items() if not found]
    if not fitting:
        found = min(faults.values(), key=len)
        more = f", and {len(found) - _FAULTS_SHOWN} more" * (len(found) > _FAULTS_SHOWN)
        raise CheckpointError(
            f"{path} does not fit this {type(network).__name__}: {'; '.join(found[:_FAULTS_SHOWN])}{more}. "
            "Give the network the class and the settings that it was saved with."
        )
    # Lightning's weight averaging keeps the weights before averaging in a second entry.
    fitting = [prefix for prefix in fitting if prefix.startswith("state_dict.")] or fitting
    if len(fitting) > 1:
        raise CheckpointError(
            f"{path} holds several such networks ({', '.join(fitting)}). Save the state dict of one of them."
        )
    network.load_state_dict(network.state_dict() | {name: saved[fitting[0] + name] for name in own})


def _file_of(path: Path) -> Path:
    for candidate in (path, *(path / name for name in _IN_A_RUN)):
        if candidate.is_file():
            return candidate
    inside = sorted(path.glob("*/checkpoints"))
    hint = f"Did you mean '{inside[-1].parent}'?" if inside else "Give a file, or the folder of a run."
    raise CheckpointError(f"There are no weights at '{path}'. {hint}")


def _read(path: Path) -> Any:
    try:
        verify_archive(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except ImportError as error:
        raise CheckpointError(f"Reading {path} needs the package {error.name}. Install it.") from error
    except Exception as error:  # damaged bytes fail in any number of ways
        raise CheckpointError(
            f"{path} cannot be read as tensors alone. It is damaged, or holds Python objects, which could run "
            "code. Save the weights with torch.save(network.state_dict(), path)."
        ) from error


def _flatten(content: Any, prefix: str = "") -> dict[str, Tensor]:
    if isinstance(content, Tensor):
        return {prefix.removesuffix("."): content}
    entries = content.items() if isinstance(content, Mapping) else ()
    return {name: x for key, value in entries for name, x in _flatten(value, f"{prefix}{key}.").items()}


def _under(prefix: str, weights: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in weights.items() if name.startswith(prefix)}


def _mismatches(own: dict[str, Tensor], saved: dict[str, Tensor]) -> list[str]:
    faults = []
    for name, tensor in own.items():
        if name not in saved:
            faults.append(f"it lacks {name}")
        elif saved[name].shape != tensor.shape:
            faults.append(f"{name} has the shape {tuple(saved[name].shape)}, not {tuple(tensor.shape)}")
        elif not saved[name].isfinite().all():
            faults.append(f"{name} is not finite")
    parts = {name.partition(".")[0] for name in own}
    return faults + [f"it also has {x}" for x in saved if x not in own and x.partition(".")[0] in parts]
