"""Our entry in a Lightning checkpoint. It holds plain data only, so it loads with `weights_only=True`."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._engine.base import BilevelBase
from .._engine.prepare import trainable
from .._engine.state import SolverState
from .._storage.arguments import NotPlain, arguments_of, class_path, from_plain, to_plain
from ..errors import CheckpointError
from ..methods._method import Method
from ..problem._batches import map_tensors, tensors_in
from ..problem._ranks import Ranks
from ._migrations import FORMAT_VERSION, migrate
from ._patches.epoch_loop import EpochLoop
from ._patches.internals import attached
from ._step_sizes import settings_in

KEY = "rbo_lightning"
SETTINGS = ("method", "per_task", "warm_start", "adapt_in_evaluation")
"""The attributes whose assignment a checkpoint repeats."""
SENT_BACK = "rbo_lightning_sent_back"
"""In a state dict's metadata: whether it is what several processes have trained."""


class MismatchError(CheckpointError, RuntimeError):
    """Weights do not fit a module. Code that expects torch's RuntimeError still catches it."""


def describe(module: Any) -> dict[str, Any]:
    """What rebuilds `module`."""
    given = arguments_of(module)
    assigned = {name: getattr(module, name) for name in sorted(module._assigned)}
    if (as_it_stands := _as_it_stands(module.method)) is not module.method:
        assigned["method"] = as_it_stands
    if "method" in given and "method" in assigned:
        given["method"] = assigned.pop("method")
    arguments, omitted = _plain_entries(given)
    for name in list(arguments):
        if name not in module.hparams and not all(_may_store(x, module) for x in tensors_in(arguments[name])):
            del arguments[name]
            omitted.append(name)
    # A view would bring along all the data that it was cut from.
    arguments = map_tensors(Tensor.clone, arguments)
    plain_assigned, omitted_assigned = _plain_entries(assigned)
    described = {name: module._described[name] for name in omitted if name in module._described}
    return {
        "format_version": FORMAT_VERSION,
        "class_path": class_path(type(module)),
        "tasks": _task_names(type(module)),
        "arguments": arguments | described,
        "omitted_arguments": [name for name in omitted if name not in described],
        "assigned": plain_assigned,
        "omitted_assigned": omitted_assigned,
    }


def _may_store(tensor: Tensor, module: Any) -> bool:
    """A tensor may be private data. One number is a setting, and the weights are in the file anyway."""
    return tensor.numel() <= 1 or any(
        isinstance(x, Tensor)
        and not is_lazy(x)
        and x.shape == tensor.shape
        and x.layout == tensor.layout == torch.strided
        and x.equal(tensor.to(x.dtype).to(x.device))
        for x in module.state_dict().values()
    )


def _as_it_stands(method: Method) -> Method:
    """The method, or if a part of it has been replaced, one that records the parts."""
    parts = {name: getattr(method, name) for name in ("inner", "estimator", "outer")}
    if method._leaves_estimator_open:
        del parts["estimator"]
    return Method(**parts) if method._replaced else method


def store(module: Any, checkpoint: dict[str, Any], ranks: Ranks) -> None:
    loop = _loop_of(module)
    position = None if loop is None else loop.position(ranks)
    _require_finite("parameter", trainable(module))
    _require_finite("inner variable", module._state.solution or {})
    if position is not None and getattr(module.trainer.precision_plugin, "scaler", None) is None:
        _require_finite("accumulated hypergradient of", position["gradients"])
    checkpoint[KEY] = describe(module) | {
        "state": module._state.to_plain(),
        "position": position,
        "optimizer_settings": module._optimizer_settings,
    }
    # The entry is the one copy of the state, which migrations and the check of the task both see.
    for key in (KEY, SENT_BACK):
        getattr(checkpoint.get("state_dict"), "_metadata", {}).get("", {}).pop(key, None)
    if "hyper_parameters" in checkpoint:
        checkpoint["hyper_parameters"] = map_tensors(
            Tensor.clone, _plain_entries(checkpoint["hyper_parameters"])[0]
        )
        checkpoint.pop("hparams_type", None)


def restore(module: Any, checkpoint: dict[str, Any]) -> SolverState:
    """The solvers' state. A Trainer that is resuming also gets its position."""
    # Without a Trainer, load_from_checkpoint has done the strict check.
    entry = entry_for(type(module), checkpoint, strict=attached(module) and module.strict_loading)
    loop = _loop_of(module)
    if loop is not None and module.trainer.state.fn == "fit":
        require_resumable(checkpoint)
        loop.resume_from = None if entry is None else entry.get("position")
        module._resumed_settings = (entry or {}).get("optimizer_settings") or settings_in(checkpoint)
    return SolverState() if entry is None else SolverState.from_plain(entry["state"])


def require_resumable(checkpoint: dict[str, Any]) -> None:
    if "optimizer_states" not in checkpoint:
        raise CheckpointError(
            "The checkpoint holds weights alone (save_weights_only), so training cannot resume from it. Use "
            "last.ckpt, or start a new run from load_from_checkpoint(path)."
        )


def recipe(
    cls: type, checkpoint: dict[str, Any], given: dict[str, Any], strict: bool, with_arguments: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constructor's arguments, and the settings to assign after it. Those `given` replace the stored ones."""
    entry = entry_for(cls, checkpoint, strict) or {}
    parameters = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters.values())

    def restored(key: str, any_name: bool) -> dict[str, Any]:
        stored, omitted = entry.get(key, {}), entry.get(f"omitted_{key}", [])
        wanted = [x for x in (*stored, *omitted) if x not in given and (any_name or x in parameters)]
        if missing := [name for name in wanted if name in omitted]:
            raise CheckpointError(
                f"{cls.__name__} was given {', '.join(missing)}, which a checkpoint cannot hold as plain data, "
                "or holds only if save_hyperparameters asks for it, as with tensors. "
                f"Pass it again: load_from_checkpoint(path, {missing[0]}=...)."
            )
        return {name: from_plain(stored[name]) for name in wanted}

    assigned = restored("assigned", any_name=True)
    assigned |= {x: given[x] for x in SETTINGS if x in given and not takes_any and x not in parameters}
    if not (entry and with_arguments):
        return given, assigned
    if any(x.kind is x.VAR_POSITIONAL and name in entry["arguments"] for name, x in parameters.items()):
        raise CheckpointError(
            f"{cls.__name__} was made with unnamed arguments (*args), so it cannot be rebuilt. Make it yourself "
            "and give the Trainer ckpt_path, and pass arguments by name in future."
        )
    return restored("arguments", takes_any) | given, assigned


def entry_for(cls: type, checkpoint: dict[str, Any], strict: bool) -> dict[str, Any] | None:
    """The entry in the current format, if either of the two classes derives from the other.

    None if the checkpoint is another task's, and that is allowed.
    """
    entry = checkpoint.get(KEY)
    if entry is not None:
        if entry["format_version"] > FORMAT_VERSION:
            raise CheckpointError(
                f"The checkpoint has format {entry['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}. Upgrade rbo-lightning."
            )
        # Names without their modules, since files move and a script calls its own classes __main__.
        trained = entry["class_path"].rpartition(".")[2]
        if trained in _task_names(cls) or cls.__name__ in entry.get("tasks", ()):
            return migrate(entry)
    if not strict:
        return None
    origin = "was not written for a BilevelModule" if entry is None else f"is from the task {trained}"
    raise CheckpointError(
        f"The checkpoint {origin}, and this is {cls.__name__}. Give a checkpoint of the same task, or take only "
        "the weights that match with load_from_checkpoint(path, strict=False)."
    )


def _task_names(cls: type) -> list[str]:
    return [
        base.__name__ for base in cls.__mro__ if issubclass(base, BilevelBase) and base is not BilevelBase
    ]


def _loop_of(module: Any) -> EpochLoop | None:
    loop = module.trainer.fit_loop.epoch_loop if attached(module) else None
    return loop if isinstance(loop, EpochLoop) else None


def _require_finite(kind: str, tensors: Mapping[str, Tensor]) -> None:
    for name, tensor in tensors.items():
        if not is_lazy(tensor) and not tensor.isfinite().all():
            raise CheckpointError(
                f"The {kind} {name!r} holds NaN or infinity, so no checkpoint was written. Resume from the last "
                "one with a lower learning rate."
            )


def _plain_entries(values: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    plain, omitted = {}, []
    for name, value in values.items():
        try:
            plain[name] = to_plain(value)
        except NotPlain:
            omitted.append(name)
    return plain, omitted
