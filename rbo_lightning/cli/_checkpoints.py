"""Reading and writing checkpoints, and the settings that the command line keeps in them."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from .._lightning.checkpoint import KEY, describe
from .._lightning.checkpoint_io import read
from ..errors import CheckpointError
from ..module import BilevelModule

_KEY = "rbo_run"
_FORMAT_VERSION = 1
# These say where a run takes place, and a checkpoint is often opened somewhere else.
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "default_root_dir")


@dataclass
class SavedRun:
    """The name and the settings of the run that wrote a checkpoint."""

    name: str
    settings: dict[str, Any]

    def store(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = {"format_version": _FORMAT_VERSION, "name": self.name, "settings": self.settings}

    def inherited(self, with_placement: bool) -> dict[str, Any]:
        trainer = {
            key: value
            for key, value in self.settings["trainer"].items()
            if with_placement or key not in _PLACEMENT
        }
        return {**self.settings, "trainer": trainer}

    @classmethod
    def stored_in(cls, checkpoint: dict[str, Any]) -> Self | None:
        """None if the command line did not write the checkpoint."""
        if _KEY not in checkpoint:
            return None
        stored = checkpoint[_KEY]
        if stored["format_version"] > _FORMAT_VERSION:
            raise CheckpointError("The checkpoint comes from a newer rbo-lightning. Upgrade to read it.")
        return cls(stored["name"], stored["settings"])


def compare_model(model: object, checkpoint: dict[str, Any]) -> None:
    """Refuse the checkpoint of another task, and point out arguments that differ from those of training."""
    trained = checkpoint.get(KEY)
    if trained is None:
        return
    # The module's name is left out: a script that trains its own class calls it __main__.
    task = trained["class_path"].rpartition(".")[2]
    if task != type(model).__name__ or not isinstance(model, BilevelModule):
        raise CheckpointError(
            f"The checkpoint is from the task {task}, but the settings build {type(model).__name__}. "
            "Give a checkpoint and a config of the same task."
        )
    before = dict(_flatten(trained["arguments"], "model"))
    changes = [
        f"{key} is {value} (was {before[key]})"
        for key, value in _flatten(describe(model)["arguments"], "model")
        if before.get(key, value) != value
    ]
    if changes:
        warnings.warn(f"The model differs from the checkpoint's: {', '.join(changes)}.", stacklevel=1)


def _flatten(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict):
        yield key, str(value)
        return
    for name, item in value.items():
        yield from _flatten(item, key if name in ("class_path", "init_args") else f"{key}.{name}")


def read_checkpoint(path: Path, to_resume: bool) -> dict[str, Any]:
    if not os.path.isfile(path):
        inside = sorted(path.glob("**/last.ckpt")) if os.path.isdir(path) else []
        hint = f" Did you mean '{inside[-1]}'?" if inside else " A run keeps it in checkpoints/last.ckpt."
        raise CheckpointError(f"There is no checkpoint file '{path}'.{hint}")
    checkpoint = read(path)
    if to_resume and "optimizer_states" not in checkpoint:
        raise CheckpointError(
            f"{path} holds weights alone, so training cannot resume from it. Use last.ckpt."
        )
    return checkpoint
