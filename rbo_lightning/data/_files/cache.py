"""Arrays decoded once and kept outside the data folder.

An entry is one file: a checksum, a line of JSON, then the arrays, which are mapped rather than read so
that the processes on a machine share them.
"""

import hashlib
import json
import os
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock
from platformdirs import user_cache_dir

from ..._storage.atomic import atomic_stream
from .file import File

Arrays = dict[str, np.ndarray]

# Raise this when the layout of an entry, or what any reader puts in one, changes.
VERSION = 3
_ALIGNMENT = 64


def cache_folder() -> Path:
    return Path(
        os.environ.get("RBO_CACHE") or user_cache_dir("rbo-lightning", False, opinion=False)
    ).expanduser()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Let one process at a time produce `path`. Where locks cannot be had, work is repeated at worst."""
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            folder = cache_folder() / "locks"
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / _digest(os.path.abspath(path))))
        yield


def cached(kind: str, files: Sequence[File], settings: object, build: Callable[[], Arrays]) -> Arrays:
    """The result of `build`, which depends only on `files` and on `settings` (compared by their repr)."""
    # Named by place and not by content, so that a changed source replaces its entry.
    place = os.path.commonpath([os.path.abspath(str(file)) for file in (files[0], files[-1])])
    path = cache_folder() / f"{kind}-{_digest((place, settings))}.v{VERSION}"
    source = _digest([(str(file), file.size, file.stamp) for file in files])
    if (arrays := _load(path, source)) is not None:
        return arrays
    with locked(path):
        if (arrays := _load(path, source)) is not None:
            return arrays
        arrays = build()
        try:
            _save(path, source, arrays)
        except OSError as error:
            warnings.warn(
                f"The cache in {path.parent} cannot be written ({error.strerror}), so the data will be "
                "decoded at every run. Free some space, or set RBO_CACHE to another folder.",
                stacklevel=2,
            )
            return arrays
    return _load(path, source) or arrays


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:24]


def _save(path: Path, source: str, arrays: Arrays) -> None:
    layout = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    header = json.dumps({"source": source, "arrays": layout}).encode() + b"\n"
    with atomic_stream(path) as stream:
        stream.write(bytes(4))
        checksum = 0
        for array in [np.frombuffer(header, np.uint8), *arrays.values()]:
            block = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
            padding = bytes(-(stream.tell() + len(block)) % _ALIGNMENT)
            checksum = zlib.crc32(padding, zlib.crc32(block, checksum))
            stream.write(block)
            stream.write(padding)
        stream.seek(0)
        stream.write(checksum.to_bytes(4, "little"))


def _load(path: Path, source: str) -> Arrays | None:
    """None if the entry is absent, stale or damaged."""
    try:
        with path.open("rb") as stream:
            expected = int.from_bytes(stream.read(4), "little")
            line = stream.readline(2**20)
            header, offset = json.loads(line), stream.tell()
            if header["source"] != source:
                return None
            checksum = zlib.crc32(line)
            while chunk := stream.read(2**20):
                checksum = zlib.crc32(chunk, checksum)
            if checksum != expected:
                return None
            content = np.memmap(stream, np.uint8, mode="c")
    except (OSError, ValueError, KeyError, TypeError):
        return None
    arrays = {}
    for name, dtype, shape in header["arrays"]:
        offset += -offset % _ALIGNMENT
        arrays[name] = np.ndarray(shape, dtype, content, offset)
        offset += arrays[name].nbytes
    return arrays
