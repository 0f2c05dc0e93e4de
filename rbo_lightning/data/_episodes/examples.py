"""Where a split's examples live. Either kind gives an array for a list of row numbers."""

import os
import random
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import DataError
from ...problem._batches import tensors_in

Collate = Callable[[list[Any]], Any]
_MAKE_ALIKE = "Give the data set a transform that makes them alike, or give a collate_fn that pads them."
_CONTRACT = "It gets a list of examples without their labels, and returns a tensor or a dict of tensors"


@contextmanager
def seeded(*key: int) -> Iterator[None]:
    """Other libraries' samplers and transforms draw from the global generators, which are put back afterwards."""
    seed = int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0])
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    random.seed(seed)
    np.random.seed(divmod(seed, 2**32))
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


class LazyExamples:
    """Examples that `read` fetches one by one when they are asked for.

    NumPy arrays are stacked, unless there is a `collate_fn`. All others come as an array of objects, to be collated.
    """

    def __init__(self, count: int, read: Callable[[int], Any], collate_fn: Collate | None = None) -> None:
        self._read, self._collate_fn = read, collate_fn
        with seeded(0):
            first = read(0)
        if collate_fn is None and isinstance(first, np.ndarray):
            self.shape, self.dtype = (count, *first.shape), first.dtype
        else:
            self.shape, self.dtype = (count,), np.dtype(object)
            self.collate([first], 0)  # to fail before the training starts

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self.draw(rows)

    def draw(self, rows: np.ndarray, *key: int) -> np.ndarray:
        """Random transforms depend on `key` and the rows alone."""
        stack = np.empty((rows.size, *self.shape[1:]), self.dtype)
        with seeded(*key, int(rows.flat[0])):
            for index, row in enumerate(rows.ravel().tolist()):
                example = self._read(row)
                kind = (example.shape, example.dtype) if isinstance(example, np.ndarray) else None
                if self.dtype != object and kind != (self.shape[1:], self.dtype):
                    raise DataError(
                        f"Example {row} is {_kind(example)}, but the first is {self.dtype} of shape "
                        f"{self.shape[1:]}. {_MAKE_ALIKE}"
                    )
                stack[index] = example
        return stack.reshape(*rows.shape, *self.shape[1:])

    def collate(self, examples: list[Any], *key: int) -> Any:
        """Tensors with a row for each example."""
        if self._collate_fn is None:
            return _stack(examples, "Examples")
        try:
            with seeded(*key):
                batch = self._collate_fn(examples)
        except Exception as error:
            raise DataError(f"collate_fn failed with {error!r}. {_CONTRACT}.") from error
        batch = dict(batch) if isinstance(batch, Mapping) else batch
        parts = batch.values() if isinstance(batch, dict) else [batch]
        if not all(x and {t.shape[:1] for t in x} == {(len(examples),)} for x in map(tensors_in, parts)):
            raise DataError(
                f"collate_fn made {', '.join(map(_kind, parts))} of {len(examples)} examples. "
                f"{_CONTRACT}, with the examples along the first axis."
            )
        return batch


def _kind(example: Any) -> str:
    if isinstance(example, Tensor | np.ndarray):
        return f"{example.dtype} of shape {tuple(example.shape)}"
    if isinstance(example, Mapping):
        return f"a dict of {sorted(example, key=str)}"
    return f"a {type(example).__name__}"


def _stack(examples: list[Any], name: str) -> Any:
    """As PyTorch's `default_collate`, but a list of numbers is one vector, as a tokenizer means it."""
    first = examples[0]
    nested = isinstance(first, Mapping) or (isinstance(first, tuple) and tensors_in(first))
    try:
        examples = examples if nested else [torch.as_tensor(x) for x in examples]
    except (TypeError, ValueError, RuntimeError):
        raise DataError(
            f"{name} include {_kind(first)}. Give 8-bit images, tensors or dicts of tensors, or a collate_fn "
            "that makes tensors of them."
        ) from None
    if len(kinds := sorted(set(map(_kind, examples)))) > 1:
        raise DataError(f"{name} differ: one is {kinds[0]}, and another {kinds[1]}. {_MAKE_ALIKE}")
    if isinstance(first, Mapping):
        return {key: _stack([x[key] for x in examples], f"The entries {key!r}") for key in first}
    if nested:
        return tuple(_stack(list(x), name) for x in zip(*examples, strict=True))
    return torch.stack(examples)


class SharedExamples:
    """An array that travels to spawned workers as the name of a file, which they all map."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array
        self._path: str | None = None

    def draw(self, rows: np.ndarray, *key: int) -> np.ndarray:
        return self._array[rows]

    def __getstate__(self) -> str:
        if self._path is None:
            handle, path = tempfile.mkstemp(".npy", "rbo-episodes-")
            weakref.finalize(self, _remove, path, os.getpid())
            with os.fdopen(handle, "wb") as stream:
                np.save(stream, self._array)
            self._path = path
        return self._path

    def __setstate__(self, path: str) -> None:
        self._array, self._path = np.asarray(np.load(path, mmap_mode="r")), None


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(OSError):
            os.unlink(path)


def indexable(examples: Any) -> LazyExamples | np.ndarray:
    return examples if isinstance(examples, LazyExamples) else np.asarray(examples)
