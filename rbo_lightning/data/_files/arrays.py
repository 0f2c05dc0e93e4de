"""The variables in a file of arrays: .npy, .npz (dense or SciPy's sparse), .mat or .pt."""

import inspect
import math
import pickle
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np
import torch

from ..._storage.checksums import verify_archive
from ...errors import DataError
from .account import suggestion
from .file import SMALLER, File, check_unpacked_size
from .formats import ARRAY_FORMATS, format_of, require_room
from .memory import require_memory

_OBJECTS = "{} holds Python objects, which could run code when loaded. Save {}."


class Variable(NamedTuple):
    value: Any  # an array, or a sparse matrix if that was asked for
    name: str
    from_matlab: bool = False


class ArrayFile:
    """`shapes` is known without loading a variable of NumPy's or MATLAB's. A lone array has the name ""."""

    def __init__(self, file: File) -> None:
        self.file = file if file.archive is None else replace(file, content=file.read())
        self.kind = format_of(self.file)
        if self.kind not in ARRAY_FORMATS:
            raise DataError(
                f"{file} is a table, not a file of arrays. Check its name and where it came from."
            )
        self._loaded: dict[str, Any] = {}
        with self.file.reading(ARRAY_FORMATS[self.kind]) as stream:
            if self.kind == "mat":
                from scipy.io import whosmat

                self.shapes = {key: shape for key, shape, _ in whosmat(stream)}
            elif self.kind in ("npy", "npz"):
                self.shapes = {key: _npy_shape(npy, size) for key, npy, size in self._npy_files(stream)}
            else:
                require_room(file)
                self._loaded = _load_torch(file, stream) if self.kind == "torch" else _load_sparse(stream)
                self.shapes = {key: tuple(value.shape) for key, value in self._loaded.items()}

    def variable(self, key: str | None, *usual: Sequence[str], keep_sparse: bool = False) -> Variable:
        """Without a key, the file's only variable, or else the only one that a list of `usual` names has."""
        keys = list(self.shapes)
        if key is None or keys == [""]:
            choices = [keys, *([x for x in keys if x.lower() in names] for names in usual)]
            if (key := next((x[0] for x in choices if len(x) == 1), None)) is None:
                raise DataError(
                    f"{self.file} holds {self.shapes or 'no variables'}. Give the key of the one to use."
                )
        first, *fields = [key] if key in keys else key.split(".")
        _check_key(first, keys, self.file)
        value, name = self._load(first, keep_sparse), self._name(key)
        for field in fields:
            _check_key(field, value.dtype.names or (), self._name(first))
            value = value[field].item() if value.size == 1 and value[field].dtype == object else value[field]
        if key and value.dtype.names:
            raise DataError(
                f"{name} is a struct. Choose one of {', '.join(f'{key}.{x}' for x in value.dtype.names)}."
            )
        if hasattr(value, "toarray") and not keep_sparse:
            size = math.prod(value.shape) * value.dtype.itemsize
            require_memory(
                size, f"{name}, made dense,", "Use fewer columns. Only tuning/logistic keeps data sparse"
            )
            value = value.toarray()
        return Variable(value, name, self.kind == "mat")

    def _name(self, key: str) -> str:
        return f"{key} in {self.file}" if key else str(self.file)

    def _npy_files(self, stream: IO[bytes]) -> Iterator[tuple[str, IO[bytes], int]]:
        """The key, the stream and the size of each."""
        if self.kind == "npy":
            yield "", stream, self.file.size
            return
        with zipfile.ZipFile(stream) as zipped:
            for info in zipped.infolist():
                if info.filename.endswith(".npy"):
                    with zipped.open(info) as member:
                        yield info.filename[:-4], member, info.file_size

    def _load(self, key: str, keep_sparse: bool) -> Any:
        if key in self._loaded:
            return self._loaded[key]
        with self.file.reading(ARRAY_FORMATS[self.kind]) as stream:
            if self.kind == "mat":
                return self._load_matlab(stream, key, keep_sparse)
            for name, npy, size in self._npy_files(stream):
                if name == key:  # of two with one name, the last counts
                    array = self._load_npy(npy, key, size)
            return array

    def _load_npy(self, stream: IO[bytes], key: str, size: int) -> np.ndarray:
        if size > self.file.size:  # compressed
            check_unpacked_size(self._name(key), size, remedy="save it as .npy")
        require_memory(size, self._name(key), SMALLER)
        try:
            return np.lib.format.read_array(stream, allow_pickle=False)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
        remedy = "plain arrays: np.stack(matrices) for numbers, np.array(labels, dtype=str) for text"
        raise DataError(_OBJECTS.format(self.file, remedy))

    def _load_matlab(self, stream: IO[bytes], key: str, keep_sparse: bool) -> Any:
        from scipy.io import loadmat, whosmat

        size = 8 * math.prod(self.shapes[key])
        stays_sparse = keep_sparse and (key, self.shapes[key], "sparse") in whosmat(stream)
        if size > self.file.size and not stays_sparse:  # compressed, or sparse and about to be made dense
            check_unpacked_size(
                self._name(key), size, remedy="save it as .npy, or as LIBSVM text if it is sparse"
            )
        # SciPy has this option from 1.15, and is changing its default.
        options = {"spmatrix": True} if "spmatrix" in inspect.signature(loadmat).parameters else {}
        return loadmat(stream, variable_names=[key], **options)[key]


def _check_key(key: str, keys: Sequence[str], where: object) -> None:
    if key not in keys:
        remedy = suggestion(key, keys) or "Give one of these as the key."
        raise DataError(f"{where} has no {key!r}; it has {', '.join(keys) or 'nothing'}. {remedy}")


def _npy_shape(stream: IO[bytes], size: int) -> tuple[int, ...]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:
        raise EOFError(f"it is too short for its shape {shape}")
    return shape


def _load_sparse(stream: Any) -> dict[str, Any]:
    from scipy.sparse import load_npz

    matrix = load_npz(stream)
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy trusts the indices
    return {"": matrix}


def _load_torch(file: File, stream: Any) -> dict[str, Any]:
    from scipy.sparse import coo_matrix

    def convert(value: Any) -> Any:
        if isinstance(value, list | tuple) and value and all(isinstance(x, torch.Tensor) for x in value):
            value = torch.stack(list(value))
        if not isinstance(value, torch.Tensor):
            return np.asarray(value if isinstance(value, list | tuple) else [value])
        value = value.detach().float() if value.dtype in (torch.bfloat16, torch.half) else value.detach()
        if value.layout == torch.strided:
            return value.numpy(force=True)
        value = value.to_sparse_coo().coalesce()
        return coo_matrix((value.values().numpy(), value.indices().numpy()), tuple(value.shape))

    verify_archive(stream)
    try:
        stored = torch.load(stream, "cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        if "GLOBAL" not in str(error):
            raise
        remedy = "tensors and lists alone: torch.save({'X': X, 'y': y}, path)"
        raise DataError(_OBJECTS.format(file, remedy)) from None
    if isinstance(stored, tuple | list) and len(stored) == 2 and np.shape(stored[0]) != np.shape(stored[1]):
        stored = dict(zip("Xy", stored, strict=True))
    named = stored if isinstance(stored, Mapping) else {"": stored}
    return {str(key): convert(x) for key, x in named.items()}


def real_numbers(array: np.ndarray, name: object) -> np.ndarray:
    """`array` if it is real, finite and not empty, in the byte order that torch needs."""
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "biuf":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(array.dtype.kind, "cells or records")
        raise DataError(f"{name} holds {kind}. Save it as one array of real numbers.")
    if array.size == 0:
        raise DataError(f"{name} is empty: its shape is {array.shape}. Check how it was saved.")
    if not (finite := np.isfinite(array)).all():
        index = [int(i) for i in np.unravel_index(finite.argmin(), array.shape)]
        raise DataError(
            f"{name} has {array[tuple(index)]} at index {index} (counting from 0), and "
            f"{array.size - finite.sum()} non-finite values in all. Remove or fill them."
        )
    return array.astype(array.dtype.newbyteorder("="), order="C", copy=False)
