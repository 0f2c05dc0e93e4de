"""Writing files so that a kill or a full disk leaves the previous version whole."""

import errno
import glob
import io
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import BilevelError

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error that says what to do."""
    try:
        yield
    except OSError as error:
        remedy = "Free some space, or write" if error.errno in DISK_FULL else "Write"
        raise BilevelError(f"Cannot write {path}: {error.strerror or error}. {remedy} elsewhere.") from error


@contextmanager
def atomic_stream(path: Path) -> Iterator[IO[bytes]]:
    """A stream whose content appears at `path` whole, or not at all. One process at a time may write it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        with suppress(OSError):
            left_by_a_kill.unlink()
    # A rename is atomic only within one file system, so the draft lies beside its target.
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex}.part"
    try:
        with draft.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_atomically(path: Path, content: bytes | memoryview | Callable[[IO[bytes]], object]) -> None:
    """`content` may be a function that writes to a stream, such as `partial(torch.save, tensors)`."""
    if callable(content):  # through memory, since a library may hide the system's error behind its own
        content(buffer := io.BytesIO())
        content = buffer.getbuffer()
    with writing(path), atomic_stream(path) as stream:
        stream.write(content)
