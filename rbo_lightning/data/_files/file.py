"""A file on disk or inside an archive, read in place. Nothing is ever extracted."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import IO, Any

from ...errors import DataError

GIB = 2**30
MAX_UNPACKED_FILE = 4 * GIB
# A compressed stream does not state its size. Past this much it is measured before it is kept.
_KEPT_UNMEASURED = GIB // 4
SMALLER = "Use fewer rows, or save the numbers as .npy in float32"

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
LFS_POINTER = b"version https://git-lfs"
SIGNATURES = {
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b\x08": "a gzip file",
    b"BZh": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"\x93NUMPY": "a .npy array",
    b"MATLAB": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"%PDF": "a PDF document",
    b"\0\0\x08\x01": "an IDX file of labels",
    b"\0\0\x08\x03": "an IDX file of images",
    **{bytes([0x80, protocol]): "a pickle" for protocol in (2, 3, 4, 5)},
}
# zipfile raises the last two for a password and for a compression method that it lacks.
READ_ERRORS = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
    *(RuntimeError, NotImplementedError),
)


def is_web_page(head: bytes) -> bool:
    start = head[:1024].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    return start.startswith((b"<!doctype", b"<html", b"<head", b"<body", b"<?xml", b"<!--", b"<script"))


def unreadable(name: object, head: bytes, expected: str, cause: object) -> DataError:
    """The error for a file that starts with `head` and failed to be `expected`, saying what it is instead."""
    actual = next((kind for start, kind in SIGNATURES.items() if head.startswith(start)), None)
    if not head:
        return DataError(f"{name} is empty. Delete it and fetch it again.")
    if is_web_page(head):
        return DataError(
            f"{name} is an HTML page, not {expected}: a server's answer was saved in place of the data. "
            "Delete it and download the data in a browser."
        )
    if head.startswith(LFS_POINTER):
        return DataError(f"{name} is a Git LFS pointer, not {expected}. Run `git lfs pull`.")
    if actual is not None and actual.split(" ", 1)[1] not in expected and expected != "an image":
        return DataError(f"{name} is {actual}, not {expected}. Check its name and where it came from.")
    return DataError(
        f"{name} is truncated, damaged or not {expected} ({cause}). Replace it with a good copy."
    )


def check_unpacked_size(
    name: object, size: int, limit: int | None = None, remedy: str = "unpack it yourself and give the result"
) -> None:
    limit = MAX_UNPACKED_FILE if limit is None else limit
    if size > limit:
        raise DataError(
            f"{name} unpacks to more than the limit of {limit / GIB:g} GiB. If that is meant, {remedy}."
        )


def peek(stream: IO[bytes]) -> bytes:
    """The head of a stream that is at its start, and stays there."""
    head = stream.read(1024)
    stream.seek(0)
    return head


def unpacked(stream: IO[bytes]) -> IO[bytes]:
    """Decompressed if it is gzip, bzip2 or xz, whatever the file is called, and else `stream` itself."""
    head = peek(stream)
    return next(
        (opener(stream) for start, opener in _DECOMPRESSORS.items() if head.startswith(start)), stream
    )


@dataclass(frozen=True, eq=False)
class File:
    """`parts` is its path from the data root's own name down, with each archive taken as a folder."""

    parts: tuple[str, ...]
    disk: Path  # the file itself, or the outermost archive
    size: int
    stamp: tuple[int, ...]  # changes when the content does
    archive: "File | None" = None
    member: str = ""
    position: int = 0  # within the archive
    content: bytes | None = field(default=None, repr=False)  # if it is at hand already

    @classmethod
    def on_disk(cls, path: Path, parts: tuple[str, ...] | None = None) -> "File":
        try:
            status = path.stat()
        except OSError as error:
            raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
        if path.is_dir():
            raise DataError(f"{path} is a folder. Give the path of a file.")
        return cls(parts or (path.name,), path, status.st_size, (status.st_mtime_ns, status.st_ctime_ns))

    @property
    def name(self) -> str:
        return self.parts[-1]

    def __str__(self) -> str:
        return str(self.disk) if self.archive is None else f"{self.archive}/{self.member}"

    def read(self) -> bytes:
        return next(read_each([self]))[1] if self.content is None else self.content

    def open(self) -> IO[bytes]:
        if self.archive is not None or self.content is not None:
            return io.BytesIO(self.read())
        try:
            return self.disk.open("rb")
        except OSError as error:
            raise DataError(f"{self} cannot be read: {error.strerror}. Check its permissions.") from None

    @contextmanager
    def reading(self, expected: str) -> Iterator[IO[bytes]]:
        """The open file. A failure in the block becomes a `DataError` that says what it is instead of `expected`."""
        with self.open() as stream:
            head = peek(stream)
            try:
                yield stream
            except DataError:
                raise
            except MemoryError:
                raise DataError(f"{self} is too large for the memory that can be had. {SMALLER}.") from None
            except Exception as error:  # parsers raise many kinds on a damaged file
                raise unreadable(self, head, expected, error) from None

    def read_unpacked(self) -> bytes:
        with self.reading("a gzip file, bzip2 file or xz file") as packed:
            if (stream := unpacked(packed)) is packed:
                return stream.read()
            chunks, size = [], 0
            while chunk := stream.read(2**22):
                size += len(chunk)
                check_unpacked_size(self, size)
                if size <= _KEPT_UNMEASURED:
                    chunks.append(chunk)
            if size <= _KEPT_UNMEASURED:
                return b"".join(chunks)
            stream.seek(0)
            return stream.read(size)


@contextmanager
def _reader(archive: File | None) -> Iterator[Callable[[File], bytes]]:
    if archive is None:
        yield lambda file: file.disk.read_bytes()
        return
    with archive.open() as stream:
        if peek(stream).startswith(b"PK"):
            with zipfile.ZipFile(stream) as zipped:
                entries = zipped.infolist()
                yield lambda file: zipped.open(entries[file.position]).read(file.size + 1)
            return
        tar = unpacked(stream)

        def read(file: File) -> bytes:
            tar.seek(file.position)
            return tar.read(file.size)

        yield read


def read_each(files: Sequence[File]) -> Iterator[tuple[int, bytes]]:
    """Yield (index in `files`, content) in stored order, so that a compressed tar is passed once."""
    for file in files:
        if file.archive is not None:
            check_unpacked_size(file, file.size)
    order = sorted(range(len(files)), key=lambda i: (str(files[i].archive), files[i].position))
    for archive, indices in groupby(order, key=lambda i: files[i].archive):
        current = archive
        try:
            with _reader(archive) as read:
                for index in indices:
                    current = files[index]
                    yield index, read(current)
        except READ_ERRORS as error:
            remedy = (
                "Check its permissions" if archive is None else "Replace the archive, or unpack it yourself"
            )
            raise DataError(f"{current} cannot be read: {error}. {remedy}.") from None
