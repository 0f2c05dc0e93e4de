"""Sparse data: LIBSVM text files, and the 20 Newsgroups (Lang, 1995) as word counts."""

import io
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._storage.text import decode_text
from ..errors import ConfigurationError, DataError
from ._files.cache import Arrays, cached
from ._files.download import Remote
from ._files.file import READ_ERRORS, File, read_each, unpacked
from ._files.formats import format_of, text_bytes
from ._files.locate import PathLike, Source, locate

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

__all__ = ["SparseSamples", "read_20news", "read_libsvm", "read_libsvm_set"]

MAX_INDEX = 2**63 - 2
_INDEX = re.compile(r"(?<=[ \t])\d+(?=:)")
_HUGE_INDEX = re.compile(r"[ \t]\d{10,}:")
# A number, and then two index:value pairs, or one that ends the line. A time such as 20:15:09 is no pair.
_LIBSVM_LINE = re.compile(
    rb"(?m)^[ \t]*[+-]?[\d.,]+(e[+-]?\d+)?[ \t]+(qid|\d+):[^\s:,;]+(,\d+)?[ \t]*(\d+:[^\s:]+(?!\S)|#|$)"
)
_TEXT_GROWTH = 5  # the memory that parsing takes, for each byte of text
_SITE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets"
SETS = {"real-sim": "binary", "news20.binary": "binary", "news20": "multiclass"}
_NEWS = Source(
    "20News",
    "20.?news",
    "20news-bydate.tar.gz, or its folders 20news-bydate-train and 20news-bydate-test",
    (
        Remote(
            "20news-bydate.tar.gz",
            ("https://ndownloader.figshare.com/files/5975967",),
            "sha256:8f1b2514ca22a5ade8fbb9cfa5727df95fa587f4c87b786e15c759fa66d95610",
        ),
    ),
)


class SparseSamples(NamedTuple):
    features: "csr_matrix"  # (n, width) float64
    labels: np.ndarray  # (n,): float64 as written in a LIBSVM file, int64 from 0 for 20News


def is_libsvm(path: Path) -> bool:
    file, head = File.on_disk(path), b""
    with file.open() as stream, suppress(*READ_ERRORS):  # the reader says what is wrong
        head = unpacked(stream).read(2**16)
    # UTF-16 has zero bytes.
    head = head.replace(b"\0", b"").replace(b"\r", b"\n").removeprefix(b"\xef\xbb\xbf")
    return format_of(file) == "text" and bool(_LIBSVM_LINE.search(head))


def read_libsvm(path: PathLike, *others: PathLike) -> list[SparseSamples]:
    """One result for each file, plain or compressed, all as wide as the widest."""
    return _read([File.on_disk(Path(each).expanduser()) for each in (path, *others)])


def read_libsvm_set(root: PathLike, name: str, download: bool = False) -> SparseSamples:
    """The set "real-sim", "news20" or "news20.binary" of the LIBSVM collection, found under `root`."""
    if name not in SETS:
        raise ConfigurationError(f"name is {name!r}. Choose from {', '.join(SETS)}, or give a file's path.")
    remote = Remote(f"{name}.bz2", (f"{_SITE}/{SETS[name]}/{name}.bz2",))
    source = Source(name, f"libsvm|{re.escape(name)}", f"{name} or {name}.bz2", (remote,))
    pattern = re.compile(rf"{re.escape(name)}(\.(txt|bz2|gz|xz))?")
    file = locate(
        root, source, lambda files: next((f for f in files if pattern.fullmatch(f.name)), None), download
    )
    return _read([file])[0]


def read_20news(root: PathLike, download: bool = False) -> tuple[SparseSamples, SparseSamples]:
    """The training and test sets, with the features of scikit-learn's `fetch_20newsgroups_vectorized`."""

    def pick(files: list[File]) -> list[list[File]] | None:
        copies: dict[tuple[str, ...], dict[str, list[File]]] = defaultdict(lambda: defaultdict(list))
        for file in files:
            if len(file.parts) > 2 and (match := re.fullmatch("20news-bydate-(train|test)", file.parts[-3])):
                copies[file.parts[:-3]][match[1]].append(file)
        complete = [[copy["train"], copy["test"]] for copy in copies.values() if len(copy) == 2]
        return max(complete, key=lambda parts: sum(map(len, parts)), default=None)

    def build() -> Arrays:
        from sklearn.feature_extraction.text import CountVectorizer
        from sklearn.preprocessing import normalize

        texts = [[data.decode("latin1") for _, data in sorted(read_each(part))] for part in parts]
        groups = sorted({file.parts[-2] for part in parts for file in part})
        labels = [np.array([groups.index(file.parts[-2]) for file in part], np.int64) for part in parts]
        counter = CountVectorizer(dtype=np.float64)
        try:
            counts = [counter.fit_transform(texts[0]), counter.transform(texts[1])]
        except ValueError:
            raise DataError(f"The messages in {root} hold no words. Fetch 20News again.") from None
        return _pack([SparseSamples(normalize(x), y) for x, y in zip(counts, labels, strict=True)])

    parts = locate(root, _NEWS, pick, download)
    train, test = _unpack(cached("20news", parts[0] + parts[1], None, build))
    return train, test


def _pack(parts: Sequence[SparseSamples]) -> Arrays:
    arrays = {"shapes": np.array([part.features.shape for part in parts])}
    for number, (features, labels) in enumerate(parts):
        features.sort_indices()
        arrays |= {f"{key}{number}": getattr(features, key) for key in ("data", "indices", "indptr")}
        arrays[f"labels{number}"] = labels
    return arrays


def _unpack(arrays: Arrays) -> list[SparseSamples]:
    from scipy.sparse import csr_matrix

    parts = []
    for number, shape in enumerate(arrays["shapes"].tolist()):
        *entries, labels = (arrays[f"{key}{number}"] for key in ("data", "indices", "indptr", "labels"))
        parts.append(SparseSamples(csr_matrix(tuple(entries), tuple(shape)), labels))
    return parts


def _read(files: list[File]) -> list[SparseSamples]:
    def build() -> Arrays:
        parts = [_parse_file(file) for file in files]
        # The format counts from 1, but scikit-learn writes it from 0.
        start = 0 if any((part.features.indices == 0).any() for part in parts) else 1
        width = max(part.features.shape[1] for part in parts)
        return _pack([SparseSamples(renumbered(x, x.indices - start, width - start), y) for x, y in parts])

    return _unpack(cached("libsvm", files, [str(file) for file in files], build))


def renumbered(matrix: "csr_matrix", columns: np.ndarray, width: int) -> "csr_matrix":
    """With each stored entry moved to its column in `columns`."""
    return type(matrix)((matrix.data, columns, matrix.indptr), (matrix.shape[0], width))


def _parse(text: str) -> SparseSamples:
    from sklearn.datasets import load_svmlight_file

    if _HUGE_INDEX.search(text):
        return _parse_hashed(text)
    features, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    if not (np.isfinite(features.data).all() and np.isfinite(labels).all()):
        raise ValueError("a value is not finite")
    return SparseSamples(features, labels)


def _parse_hashed(text: str) -> SparseSamples:
    """scikit-learn reads 31 bits of an index, so it is given each index's place in their order."""
    indices = sorted(set(map(int, _INDEX.findall(text))))
    if indices[-1] > MAX_INDEX:
        raise ValueError(f"an index is past the limit of 2^{MAX_INDEX.bit_length()} - 2")
    places = {index: str(place) for place, index in enumerate(indices)}
    narrow, labels = _parse(_INDEX.sub(lambda match: places[int(match[0])], text))
    columns = np.array(indices, np.int64)[narrow.indices]
    return SparseSamples(renumbered(narrow, columns, indices[-1] + 1), labels)


def _parse_file(file: File) -> SparseSamples:
    data = text_bytes(file, "LIBSVM text", _TEXT_GROWTH)
    text = decode_text(data, str(file)).replace("\xa0", " ").replace("\u2212", "-")
    try:
        samples = _parse(text)
    except (ValueError, OverflowError):
        raise _first_bad_line(text.split("\n"), file) from None
    if samples.features.nnz == 0:
        raise DataError(f"{file} has no index:value pairs. Write each line as in '+1 3:0.5 10:2'.")
    return samples


def _first_bad_line(lines: list[str], file: File) -> DataError:
    """scikit-learn does not say where it failed, so halve the lines until one is left."""
    start, stop, cause = 0, len(lines), ""
    while True:
        middle = (start + stop + 1) // 2
        try:
            _parse("\n".join(lines[start:middle]))
            start = middle
        except (ValueError, OverflowError) as error:
            stop, cause = middle, str(error).rstrip(".")
            if stop - start == 1:
                break
    return DataError(
        f"{file}, line {start + 1}: {lines[start][:60]!r} is not LIBSVM text ({cause[:100]}). "
        "Write a label, then index:value pairs with rising indices and decimal points, "
        "as in '+1 3:0.5 10:2'."
    )
