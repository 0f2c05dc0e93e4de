"""Running a function of nested arguments once for each task."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from ..problem._batches import map_tensors, tensors_in

_CONSTANTS = (type(None), bool, int, float, str, torch.dtype, torch.device, torch.Size)


def require_task_axis(arguments: Any, tasks: int) -> None:
    for tensor in tensors_in(arguments):
        if tensor.ndim and len(tensor) != tasks:
            raise ProblemError(
                f"The inner variables are those of {tasks} tasks, and Adaptable got an argument of shape "
                f"{tuple(tensor.shape)}. Give every tensor a leading task axis, with expand if all tasks share it."
            )


def vectorised(function: Callable[[Any], Any], arguments: Any) -> Any:
    """By `torch.vmap`. It raises a RuntimeError if the function's code or result does not allow that."""
    result = None

    def on_tensors(*tensors: Tensor) -> list[Tensor]:
        nonlocal result
        result = function(_filled(arguments, tensors))
        if not _is_transparent(result):
            raise RuntimeError("The result holds an object whose tensors cannot be stacked.")
        return tensors_in(result)

    tensors = tensors_in(arguments)
    axes = tuple(0 if x.ndim else None for x in tensors)
    stacked = torch.vmap(on_tensors, axes, randomness="different")(*tensors)
    return _filled(result, stacked)


def looped(function: Callable[[Any], Any], arguments: Any, tasks: int) -> Any:
    # One unbind for each tensor: the backward pass of an index would fill a whole tensor for every task.
    columns = [x.unbind() if x.ndim else [x] * tasks for x in tensors_in(arguments)]
    return _stacked([function(_filled(arguments, row)) for row in zip(*columns, strict=True)])


def _filled(tree: Any, tensors: Sequence[Tensor]) -> Any:
    """`tree` with other tensors, given in the order of `tensors_in`."""
    supply = iter(tensors)
    return map_tensors(lambda _: next(supply), tree)


def _parts(tree: Any) -> dict[Any, Any] | None:
    if isinstance(tree, Mapping):
        return dict(tree.items())
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    if dataclasses.is_dataclass(tree):
        return {field.name: getattr(tree, field.name) for field in dataclasses.fields(tree)}
    return None


def _is_transparent(tree: Any) -> bool:
    if isinstance(tree, (Tensor, *_CONSTANTS)):
        return True
    return (parts := _parts(tree)) is not None and all(map(_is_transparent, parts.values()))


def _stacked(results: list[Any]) -> Any:
    """The tasks' results as one. Objects that cannot be stacked become a list, with one for each task."""
    first = results[0]
    if isinstance(first, Tensor):
        return torch.stack(results)
    if isinstance(first, _CONSTANTS):
        return first if all(x == first for x in results) else results
    if (keys := _parts(first)) is None:
        return results
    every = [_parts(result) or {} for result in results]
    parts = {key: _stacked([own[key] for own in every]) for key in keys}
    if isinstance(first, tuple | list):
        return type(first)(*parts.values()) if hasattr(first, "_fields") else type(first)(parts.values())
    merged = copy.copy(first)
    for key, part in parts.items():
        if isinstance(merged, MutableMapping):
            merged[key] = part
        else:
            object.__setattr__(merged, key, part)
    return merged
