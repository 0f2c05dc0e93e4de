"""The settings that the command line keeps in a checkpoint."""

import warnings
from collections.abc import Iterator
from typing import Any

from ..errors import CheckpointError
from ..module._checkpoint_entry import KEY, describe, entry_for

_KEY = "rbo_run"
_FORMAT_VERSION = 1
# These say where a run takes place, and a checkpoint is often opened somewhere else.
_PLACEMENT = ("accelerator", "devices", "num_nodes", "strategy", "default_root_dir")
# What changes when a run is extended, or moves to other devices.
_NOT_IN_A_SCORE = ("model.decay_steps", "data.num_workers", "data.tasks_per_batch")


def store_run(checkpoint: dict[str, Any], name: str, settings: dict[str, Any]) -> None:
    checkpoint[_KEY] = {"format_version": _FORMAT_VERSION, "name": name, "settings": settings}


def stored_run(checkpoint: dict[str, Any], with_placement: bool) -> tuple[str, dict[str, Any]]:
    """The name and the settings of the run that wrote it. Both are empty if the command line did not."""
    if (stored := checkpoint.get(_KEY)) is None:
        return "", {}
    if stored["format_version"] > _FORMAT_VERSION:
        raise CheckpointError("The checkpoint comes from a newer rbo-lightning. Upgrade to read it.")
    settings = stored["settings"]
    trainer = {key: x for key, x in settings["trainer"].items() if with_placement or key not in _PLACEMENT}
    return stored["name"], settings | {"trainer": trainer}


def compare_model(model: object, checkpoint: dict[str, Any]) -> None:
    """Refuse the checkpoint of another task, and point out arguments that differ from those of training."""
    trained = entry_for(type(model), checkpoint, strict=True) if KEY in checkpoint else None
    if trained is None:
        return
    before = dict(_flatten(trained["arguments"], "model"))
    changes = [
        f"{key} is {value} (was {before[key]})"
        for key, value in _flatten(describe(model)["arguments"], "model")
        if before.get(key, value) != value
    ]
    if changes:
        warnings.warn(f"The model differs from the checkpoint's: {', '.join(changes)}.", stacklevel=1)


def scores_alike(settings: dict[str, Any], checkpoint: dict[str, Any]) -> bool:
    """Whether a run with these settings would give the checkpoint's weights the score that its own run did."""
    ours, theirs = (
        {
            key: value
            for section in ("model", "data")
            for key, value in _flatten(x.get(section), section)
            if key not in _NOT_IN_A_SCORE
        }
        for x in (settings, stored_run(checkpoint, with_placement=False)[1])
    )
    return ours == theirs


def _flatten(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict):
        yield key, str(value)
        return
    for name, item in value.items():
        yield from _flatten(item, key if name in ("class_path", "init_args") else f"{key}.{name}")
