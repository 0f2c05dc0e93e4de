"""Pickles that may hold only numeric arrays and plain containers, so that loading one runs no code."""

import collections
import pickle
from typing import Any

import numpy as np

from ...errors import DataError
from .file import File, peek, unreadable


class _Forbidden(Exception):
    pass


def _dtype(code: str, *_flags: object) -> np.dtype:
    dtype = np.dtype(code)
    if dtype.kind not in "biufSU":
        raise _Forbidden(f"an array of type {dtype}")
    return dtype.newbyteorder("=")  # a copy, since the pickle goes on to set its state


def _array_from_buffer(buffer: bytes, dtype: np.dtype, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.frombuffer(buffer, dtype).reshape(shape, order=order)


def _scalar(dtype: np.dtype, content: bytes | str) -> object:
    return np.frombuffer(content.encode("latin1") if isinstance(content, str) else content, dtype)[0].item()


_NUMPY = {
    "dtype": _dtype,
    "ndarray": None,  # only ever an argument of _reconstruct
    "_reconstruct": lambda *_: np.empty(0, np.uint8),
    "_frombuffer": _array_from_buffer,
    "scalar": _scalar,
}
_PLAIN: dict[tuple[str, str], Any] = {
    ("collections", "OrderedDict"): collections.OrderedDict,
    ("collections", "defaultdict"): lambda *_: {},
    ("_codecs", "encode"): lambda text, _encoding: text.encode("latin1"),
    **{
        (home, kind.__name__): kind
        for home in ("builtins", "__builtin__")
        for kind in (list, dict, set, tuple, frozenset)
    },
    **{(home, "bytes"): lambda: b"" for home in ("builtins", "__builtin__")},
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.split(".")[0] == "numpy" and name in _NUMPY:
            return _NUMPY[name]
        if (module, name) in _PLAIN:
            return _PLAIN[module, name]
        raise _Forbidden(f"{module}.{name}")


def as_text(key: object) -> str:
    """Pickles from Python 2 hold names as bytes or as str, depending on who saved them last."""
    return key.decode("latin1") if isinstance(key, bytes) else str(key)


def read_pickle(file: File, *keys: str) -> list[Any]:
    """The values under `keys` of the dict that `file` holds."""
    with file.open() as stream:
        head = peek(stream)
        try:
            content = _Unpickler(stream, encoding="latin1").load()
        except _Forbidden as error:
            raise DataError(
                f"{file} holds {error}, which is neither a numeric array nor a plain container and could "
                "run code when loaded. Use the published file."
            ) from None
        except Exception as error:  # a damaged pickle can raise anything
            raise unreadable(file, head, "a pickle", error) from None
    if not isinstance(content, dict):
        raise DataError(
            f"{file} holds a {type(content).__name__}, not a dict of {', '.join(keys)}. "
            "Use the published file."
        )
    content = {as_text(key): value for key, value in content.items()}
    if missing := [key for key in keys if key not in content]:
        raise DataError(
            f"{file} lacks {', '.join(missing)}; it has {', '.join(list(content)[:10]) or 'nothing'}. "
            "Check that it belongs to this data set."
        )
    return [content[key] for key in keys]
