"""Writing files so that a kill or a full disk leaves the previous version whole."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    # A rename is atomic only within one file system, so the draft lies beside its target.
    draft = path.parent / f".{path.name}.{os.getpid()}.part"
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()
