"""Downloads that are checked before they get their final name."""

import hashlib
import http.client
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from ..._storage.atomic import atomic_stream
from ...errors import DataError
from .cache import locked
from .file import GIB, File, is_web_page, read_each
from .listing import is_archive, members
from .pickles import read_pickle

MAX_DOWNLOAD = 16 * GIB
_TIMEOUT = 30


@dataclass(frozen=True)
class Remote:
    """A published file. `checksum` is "algorithm:hex"; without one, the content is checked."""

    name: str
    urls: tuple[str, ...]
    checksum: str | None = None


class _MirrorFailed(Exception):
    pass


def fetch(remote: Remote, folder: Path) -> Path:
    """Download into `folder` from the first mirror that works. A file already there is left alone."""
    path = folder / remote.name
    failures = []
    with locked(path):
        if path.exists():
            return path
        for url in remote.urls:
            try:
                with atomic_stream(path) as stream:
                    stream.writelines(_chunks(url, remote.name))
                    _verify(remote, stream)
                return path
            except _MirrorFailed as error:
                failures.append(f"\n  {url}: {error}")
            except OSError as error:
                raise DataError(
                    f"{path} cannot be written: {error.strerror}. "
                    "Free some space, or choose another data root."
                ) from None
    raise DataError(
        f"{remote.name} could not be downloaded:{''.join(failures)}\nFetch it by hand and put it in {folder}."
    )


def _chunks(url: str, name: str) -> Iterator[bytes]:
    """Faults of the network become _MirrorFailed. Those of the disk arise in the caller, and stay OSError."""
    request, size = urllib.request.Request(url, headers={"User-Agent": "rbo-lightning"}), 0
    try:
        response = urllib.request.urlopen(request, timeout=_TIMEOUT)
        stated = response.headers.get("Content-Length", "")
        total = int(stated) if stated.isdigit() else None
        with response, tqdm(desc=name, total=total, unit="B", unit_scale=True) as progress:
            while max(total or 0, size) <= MAX_DOWNLOAD and (chunk := response.read(2**18)):
                if size == 0 and is_web_page(chunk):
                    raise _MirrorFailed("it answered with an HTML page")
                size += len(chunk)
                progress.update(len(chunk))
                yield chunk
    except (OSError, http.client.HTTPException) as error:
        raise _MirrorFailed(f"the transfer broke off ({error})" if size else error) from None
    if max(total or 0, size) > MAX_DOWNLOAD:
        raise _MirrorFailed(f"it is larger than the limit of {MAX_DOWNLOAD / GIB:g} GiB")
    if total not in (None, size):
        raise _MirrorFailed(f"the transfer broke off after {size} of {total} bytes")


def _verify(remote: Remote, stream: Any) -> None:
    stream.flush()
    if remote.checksum:
        algorithm, expected = remote.checksum.split(":")
        stream.seek(0)
        found = hashlib.file_digest(stream, lambda: hashlib.new(algorithm, usedforsecurity=False)).hexdigest()
        if found != expected:
            raise _MirrorFailed(f"its {algorithm} is {found}, not the published {expected}")
        return
    file = File.on_disk(Path(stream.name), (remote.name,))
    try:
        if is_archive(remote.name):
            size = sum(len(content) for _, content in read_each(members(file)))
        elif remote.name.endswith((".pkl", ".pickle")):
            read_pickle(file)
            size = file.size
        else:
            size = len(file.read_unpacked())
            if remote.name.endswith(".bz2") and not file.read().startswith(b"BZh"):
                raise _MirrorFailed("it is not a bzip2 file")
    except DataError as error:
        raise _MirrorFailed(str(error).replace(str(file), "the file")) from None
    if size == 0:
        raise _MirrorFailed("the file is empty")
