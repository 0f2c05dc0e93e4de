"""Telling the format of a user's file of numbers by its content, and whether it fits in memory."""

import zipfile
from pathlib import Path

from ...errors import DataError
from .file import LFS_POINTER, SIGNATURES, SMALLER, File, check_unpacked_size, is_web_page, peek, unreadable
from .memory import require_memory

# The formats of arrays, as a message calls them. The others are the tables "xlsx", "parquet" and "text".
ARRAY_FORMATS = {
    "npy": "a .npy array",
    "npz": "a zip archive of arrays (.npz)",
    "mat": "a MATLAB file",
    "torch": "a zip archive or pickle, as PyTorch writes",
    "sparse": "a zip archive with a sparse matrix, as SciPy writes",
}
_BY_START = {b"\x93NUMPY": "npy", b"MATLAB": "mat", b"PAR1": "parquet", b"\xd0\xcf\x11\xe0": "other"}
_BY_MEMBER = {"workbook.xml": "xlsx", "data.pkl": "torch", "format.npy": "sparse", "content.xml": "other"}
_BY_SUFFIX = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".pt": "torch", ".pth": "torch"}


def format_of(file: File) -> str:
    """The suffix counts only if the content says nothing."""
    with file.reading("a zip archive, as .npz, .xlsx and .pt files are") as stream:
        head, kind = peek(stream), _BY_SUFFIX.get(Path(file.name).suffix.lower(), "text")
        kind = next((x for start, x in _BY_START.items() if head.startswith(start)), kind)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):  # the second is an empty archive
            members = {Path(member).name for member in zipfile.ZipFile(stream).namelist()}
            if not {"shape.npy", "data.npy"} <= members:
                members.discard("format.npy")
            kind = next((x for member, x in _BY_MEMBER.items() if member in members), "npz")
            if kind == "npz" and members and not any(member.endswith(".npy") for member in members):
                raise DataError(
                    f"{file} is a zip archive without arrays. Unpack it, and give the file inside."
                )
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise DataError(f"{file} is an HDF5 (MATLAB 7.3) file. Save it with save(..., '-v7'), or as .npz.")
    if kind == "other":
        raise DataError(
            f"{file} is an .xls, .ods or password-protected workbook. Save it as plain .xlsx or CSV."
        )
    return kind


def require_room(file: File, growth: int = 1) -> None:
    """For a file that is loaded whole. `growth` is the memory that this takes, for each byte unzipped."""
    size = file.size
    if zipfile.is_zipfile(file.disk):
        with zipfile.ZipFile(file.disk) as zipped:
            size = sum(info.file_size for info in zipped.infolist())
    if size > file.size:
        check_unpacked_size(file, size, remedy="save it without compression, or as CSV")
    require_memory(growth * size, file, SMALLER)


def text_bytes(file: File, expected: str, growth: int) -> bytes:
    """The unpacked content of a file of text. `growth` is the memory that parsing takes, for each byte."""
    require_memory(growth * file.size, file, SMALLER)
    data = file.read_unpacked()
    require_memory((growth - 1) * len(data), file, SMALLER)
    if not data or is_web_page(data) or data.startswith((LFS_POINTER, *SIGNATURES)):
        raise unreadable(file, data[:1024], expected, "its format is unknown")
    return data
