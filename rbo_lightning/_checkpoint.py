"""Our entry in a Lightning checkpoint. It holds plain data only, so it loads with `weights_only=True`."""

from typing import Any

import torch

from ._recipe import NotPlain, arguments_of, class_path, from_plain, to_plain
from ._state import State
from .errors import CheckpointError

KEY = "rbo_lightning"
FORMAT_VERSION = 1


def store(module: Any, checkpoint: dict[str, Any]) -> None:
    arguments, omitted = _plain_entries(arguments_of(module))
    checkpoint[KEY] = {
        "format_version": FORMAT_VERSION,
        "class_path": class_path(type(module)),
        "arguments": arguments,
        "omitted_arguments": omitted,
        "state": module._state.to_plain(),
    }
    if "hyper_parameters" in checkpoint:
        checkpoint["hyper_parameters"] = _plain_entries(checkpoint["hyper_parameters"])[0]


def restore(module: Any, checkpoint: dict[str, Any]) -> State:
    entry = _entry(checkpoint)
    return State() if entry is None else State.from_plain(entry["state"])


def constructor_arguments(cls: type, path: Any, given: dict[str, Any]) -> dict[str, Any]:
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    if hasattr(path, "seek"):
        path.seek(0)
    entry = _entry(checkpoint)
    if entry is None or "_instantiator" in checkpoint.get("hyper_parameters", {}):
        return given
    if missing := [name for name in entry["omitted_arguments"] if name not in given]:
        raise CheckpointError(
            f"{cls.__name__} was made with {', '.join(missing)}, which a checkpoint cannot hold as plain data. "
            f"Pass it again: load_from_checkpoint(path, {missing[0]}=...)."
        )
    return from_plain({name: x for name, x in entry["arguments"].items() if name not in given}) | given


def _entry(checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    entry = checkpoint.get(KEY)
    if entry is not None and entry["format_version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade rbo-lightning."
        )
    return entry


def _plain_entries(values: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    plain, omitted = {}, []
    for name, value in values.items():
        try:
            plain[name] = to_plain(value)
        except NotPlain:
            omitted.append(name)
    return plain, omitted
