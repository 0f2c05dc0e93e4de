"""Reading and writing checkpoint files."""

import os
import pickle
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .._storage.atomic import write_atomically
from .._storage.checksums import verify_archive
from ..errors import BilevelError, CheckpointError
from ._patches.internals import load_file


def read(source: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
    """A Trainer's checkpoint from a path, a URL or a file object. It runs no code unless told that it may."""
    if isinstance(source, os.PathLike):
        source = os.fspath(source)
    name = source if isinstance(source, str) else getattr(source, "name", "The file")
    try:
        checkpoint = _load_verified(source, map_location, weights_only is not False)
    except (FileNotFoundError, IsADirectoryError) as error:
        inside = sorted(Path(name).glob("**/last.ckpt")) if os.path.isdir(name) else []
        hint = f"Did you mean '{inside[-1]}'?" if inside else "A run keeps it in checkpoints/last.ckpt."
        raise CheckpointError(f"There is no checkpoint file '{name}'. {hint}") from error
    except (ImportError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # damaged bytes fail in any number of ways
        if isinstance(error, PermissionError) or (isinstance(error, OSError) and "://" in str(name)):
            raise CheckpointError(f"Cannot read {name}: {error.strerror or error}.") from error
        if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
            raise CheckpointError(
                f"{name} holds Python objects, which are not loaded because they could run code. Save only "
                "tensors and plain values in it, or if you trust it, load it in Python with weights_only=False."
            ) from error
        raise _damaged(name) from error
    if not isinstance(checkpoint, dict) or not {"state_dict", "pytorch-lightning_version"} <= set(checkpoint):
        raise CheckpointError(f"{name} was not written by a Trainer. Give a .ckpt file, such as last.ckpt.")
    return checkpoint


def verify_file(path: Any) -> None:
    """For a checkpoint that another `CheckpointIO` has read, which need not be a file."""
    if path and os.path.isfile(path):
        try:
            verify_archive(Path(path))
        except Exception as error:
            raise _damaged(path) from error


def _load_verified(source: Any, map_location: Any, weights_only: bool) -> Any:
    if isinstance(source, str) and source.startswith(("http://", "https://")):
        download = Path(torch.hub.get_dir(), "checkpoints", Path(urlparse(source).path).name)
        checkpoint = load_file(source, map_location, weights_only)
        try:
            verify_file(download)
        except CheckpointError:
            download.unlink()  # or torch would never fetch it again
            raise
        return checkpoint
    if isinstance(source, str):
        with get_filesystem(source).open(source, "rb") as stream:
            verify_archive(stream)
    else:
        verify_archive(source)
    return load_file(source, map_location, weights_only)


def _damaged(name: object) -> CheckpointError:
    return CheckpointError(
        f"{name} is not a checkpoint, or is cut short or damaged. Copy it again, or use an earlier one."
    )


class AtomicCheckpointIO(TorchCheckpointIO):
    """Keeps the previous checkpoint whole through a kill or a full disk.

    Lightning drafts a checkpoint in the temporary folder, from which a move may be a copy over the old file.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        try:
            write_atomically(Path(path).expanduser(), partial(torch.save, checkpoint))
        except BilevelError as error:
            raise CheckpointError(str(error)) from error.__cause__

    def load_checkpoint(
        self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read(path, map_location, weights_only)
