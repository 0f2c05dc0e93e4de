"""Reaching the tensors inside a batch, whatever containers hold them."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, MutableMapping
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """A copy of `tree` with `function` applied to each tensor. Unknown objects are kept as they are."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, tuple | list):
        items = [map_tensors(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, MutableMapping):
        mapping = copy.copy(tree)
        for key, item in tree.items():
            mapping[key] = map_tensors(function, item)
        return mapping
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        record = copy.copy(tree)
        for field in dataclasses.fields(tree):
            object.__setattr__(record, field.name, map_tensors(function, getattr(tree, field.name)))
        return record
    return tree


def tensors_in(tree: Any) -> list[Tensor]:
    """The tensors that `map_tensors` reaches, in its order."""
    if isinstance(tree, Tensor):
        return [tree]
    items: Iterable[Any] = ()
    if isinstance(tree, tuple | list):
        items = tree
    elif isinstance(tree, MutableMapping):
        items = [item for _, item in tree.items()]
    elif dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        items = [getattr(tree, field.name) for field in dataclasses.fields(tree)]
    return [tensor for item in items for tensor in tensors_in(item)]
