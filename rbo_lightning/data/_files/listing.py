"""One listing of a data root, whether it is a folder, an archive or a folder of archives."""

import os
import re
import tarfile
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import DataError
from .cache import Arrays, cached
from .file import GIB, File, check_unpacked_size, peek, unpacked

MAX_UNPACKED_ARCHIVE = 64 * GIB
MAX_FILES = 2_000_000

_ARCHIVE = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
_STRAY = {"__macosx", "thumbs.db", "desktop.ini", "@eadir", "$recycle.bin", "__pycache__", "lost+found"}


def is_archive(name: str) -> bool:
    return _ARCHIVE.search(name) is not None


def archive_stem(name: str) -> str:
    return _ARCHIVE.sub("", name)


def _is_stray(name: str) -> bool:
    return name.startswith(".") or name.lower() in _STRAY


def _normal(name: str) -> str:
    # macOS stores accents apart from their letters.
    return unicodedata.normalize("NFC", name)


def list_files(
    root: str | os.PathLike[str],
    *,
    top: Callable[[str], object] = lambda name: True,
    unpack: Callable[[File], object] = lambda archive: True,
    problems: list[DataError] | None = None,
) -> list[File]:
    """Every file under `root`, sorted by path, without hidden and stray ones.

    Args:
        top: which of the folders and archives directly in `root` to enter.
        unpack: which archives below `root` to enter. A file present both packed and unpacked is listed once.
        problems: collects what cannot be listed, which otherwise raises.
    """
    path = Path(os.path.abspath(Path(root).expanduser()))
    if not path.exists():
        raise DataError(f"{path} does not exist. Check the path.")

    def report(error: DataError) -> None:
        if problems is None:
            raise error from None
        problems.append(error)

    def expand(file: File, depth: int) -> Iterator[File]:
        wanted = len(file.parts) == 1 or (unpack(file) and (depth or len(file.parts) > 2 or top(file.name)))
        if not (is_archive(file.name) and wanted and depth < 2):
            yield file
            return
        try:
            for member in members(file):
                yield from expand(member, depth + 1)
        except DataError as error:
            report(error)

    loose = list(_walk(path, top, report)) if path.is_dir() else [File.on_disk(path)]
    found = {file.parts: file for file in loose if not is_archive(file.name)}
    for archive in [file for file in loose if is_archive(file.name)]:
        for file in expand(archive, 0):
            found.setdefault(file.parts, file)
    return [found[parts] for parts in sorted(found)]


def _walk(root: Path, top: Callable[[str], object], report: Callable[[DataError], None]) -> Iterator[File]:
    pending: list[tuple[Path, tuple[str, ...], frozenset[str]]] = [(root, (_normal(root.name),), frozenset())]
    count = 0
    while pending:
        folder, parts, ancestors = pending.pop()
        real = os.path.realpath(folder)
        if real in ancestors:  # a link back up the tree
            continue
        try:
            entries = [entry for entry in os.scandir(folder) if not _is_stray(entry.name)]
        except OSError as error:
            report(DataError(f"{folder} cannot be listed: {error.strerror}. Check its permissions."))
            continue
        count += len(entries)
        _check_count(root, count)
        for entry in entries:
            path, below = folder / entry.name, (*parts, _normal(entry.name))
            try:
                if entry.is_dir():
                    if len(parts) > 1 or top(entry.name):
                        pending.append((path, below, ancestors | {real}))
                elif entry.is_file() or not path.exists():  # a dangling link is reported, a pipe is not read
                    status = entry.stat()
                    yield File(below, path, status.st_size, (status.st_mtime_ns, status.st_ctime_ns))
            except OSError as error:
                report(DataError(f"{path} cannot be read: {error.strerror}. Mend or remove it."))


def subfolders(folder: Path) -> list[str]:
    return [_normal(path.name) for path in folder.iterdir() if path.is_dir() and not _is_stray(path.name)]


def _check_count(name: object, count: int) -> None:
    if count > MAX_FILES:
        raise DataError(
            f"{name} holds more than the limit of {MAX_FILES:,} files. Give the data set's own folder."
        )


def members(archive: File) -> list[File]:
    """The regular files in a zip or tar archive, as if it were a folder named like it."""
    with archive.reading(
        "a zip archive or tar archive (plain, or in a gzip file, bzip2 file or xz file)"
    ) as stream:
        if peek(stream).startswith(b"PK"):
            entries = _zip_entries(archive, stream)
        else:
            # Listing a compressed tar means decompressing all of it.
            index = cached("tar", [archive], None, lambda: _tar_index(archive, unpacked(stream)))
            entries = list(zip(*(index[key].tolist() for key in ("name", "size", "position")), strict=True))
    stem = archive_stem(archive.name)
    files = []
    for name, size, position in entries:
        parts = tuple(
            part for part in _normal(name).replace("\\", "/").split("/") if part not in ("", ".", "..")
        )
        if parts and not any(map(_is_stray, parts)):
            inside = parts[1:] if parts[0] == stem and len(parts) > 1 else parts
            path = (*archive.parts[:-1], stem, *inside)
            files.append(File(path, archive.disk, size, archive.stamp, archive, name, position))
    return files


def _zip_entries(archive: File, stream: IO[bytes]) -> list[tuple[str, int, int]]:
    with zipfile.ZipFile(stream) as zipped:
        infos = zipped.infolist()
    _check_count(archive, len(infos))
    check_unpacked_size(archive, sum(info.file_size for info in infos), MAX_UNPACKED_ARCHIVE)
    entries = []
    for position, info in enumerate(infos):
        name = info.filename
        if not info.flag_bits & 0x800:
            # Many tools write UTF-8 names without saying so.
            with suppress(UnicodeError):
                name = name.encode("cp437").decode("utf-8")
        is_link = info.external_attr >> 28 == 0xA
        if not name.endswith(("/", "\\")) and not is_link:
            entries.append((name, info.file_size, position))
    return entries


def _tar_index(archive: File, stream: IO[bytes]) -> Arrays:
    entries: dict[str, tuple[int, int]] = {}
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for count, info in enumerate(tar, 1):
            _check_count(archive, count)
            check_unpacked_size(archive, info.offset_data + info.size, MAX_UNPACKED_ARCHIVE)
            if info.issparse():
                raise DataError(f"{archive} stores {info.name} as a sparse file. Unpack it yourself.")
            if info.isreg():
                entries[info.name] = (info.size, info.offset_data)
            elif info.islnk() and info.linkname in entries:
                entries[info.name] = entries[info.linkname]
        # tarfile takes a cut or damaged header for the end of the archive.
        stream.seek(tar.offset)
        if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise EOFError("its end marker is missing")
        stream.read(2**24)  # reaching the end makes the decompressor verify its checksum
    numbers = np.array(list(entries.values()), np.int64).reshape(-1, 2)
    return {"name": np.array(list(entries), str), "size": numbers[:, 0], "position": numbers[:, 1]}
