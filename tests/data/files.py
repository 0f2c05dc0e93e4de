"""Writers of the files that the data tests read."""

import io
import tarfile
import zipfile
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

HTML = b"<!DOCTYPE html>\n<html><body>Quota exceeded</body></html>"
STRAYS = {".DS_Store": b"\0\0\0\1Bud1", "__MACOSX/a/._1.png": b"junk", "Thumbs.db": b"junk"}


def packed(files, suffix=".zip"):
    stream = io.BytesIO()
    if suffix == ".zip":
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, content in files.items():
                archive.writestr(name, content)
    else:
        mode = {".tar": "w", ".tgz": "w:gz"}.get(suffix, f"w:{suffix.split('.')[-1]}")
        with tarfile.open(
            fileobj=stream, mode=mode, **({"compresslevel": 1} if "gz" in mode else {})
        ) as archive:
            for name, content in files.items():
                info = tarfile.TarInfo(name)
                info.size = len(content)
                archive.addfile(info, io.BytesIO(content))
    return stream.getvalue()


def write(path, files):
    """Write {name: bytes} as a folder, or as the archive that the suffix of `path` names."""
    if path.suffixes:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(packed(files, "".join(path.suffixes)))
        return path
    for name, content in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    return path


def encoded(image, format="PNG", **options):
    stream = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(stream, format, **options)
    return stream.getvalue()


def flat(value, shape=(8, 8), format="PNG"):
    return encoded(np.full(shape, value, np.uint8), format)


def mat(compress=False, **variables):
    stream = io.BytesIO()
    savemat(stream, variables, do_compression=compress)
    return stream.getvalue()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@contextmanager
def full_disk(room):
    """Make the system refuse to let any file grow past `room` bytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
