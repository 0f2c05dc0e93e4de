"""Finding the table in a text file, a workbook or a Parquet file: its encoding, separator, header and rows."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from importlib.metadata import version
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ..._storage.text import decode_text
from ...errors import DataError
from .cells import GAPS, LABEL_COLUMNS, is_word, read_cell, text_of
from .file import SMALLER, File
from .formats import require_room, text_bytes
from .memory import require_memory
from .tables import Table

_EXPECTED = "a table (CSV, xlsx, Parquet) or arrays (.npy, .npz, .mat, .pt)"
_TEXT_GROWTH = 10  # the memory that parsing takes, for each byte of text
_PARQUET_BYTES = 24  # and for each value in Parquet
_SEPARATORS = "\t;|,"  # the comma comes last, since it may be a decimal mark
_QUOTED_AND_SPACED = re.compile(r'"[^"]*" +\S|[^" ]+ +"')  # as R's write.table starts a line
_PREVIEW_ROWS, _PREVIEW_COLUMNS = 300, 60
_MOST_TITLE_ROWS = 50
# In Western text an accent stands among ASCII letters. Other scripts fill whole words with such bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\xc2\xc3][\x80-\xbf]")
_SUMMARY = re.compile(r"(?i)\s*((grand )?totals?|sum|mean|average):?\s*")

Rows = Sequence[Sequence[Any]]


@lru_cache(2)  # a table's labels, groups and features are asked for one after another
def read_table(path: Path, kind: str, *_stamp: object) -> Table:
    file = File.on_disk(path)
    if kind == "parquet":
        with file.reading("a Parquet file"):
            return _read_parquet(path)
    if kind == "xlsx":
        with file.reading("a zip archive with a workbook (.xlsx)") as stream:
            require_room(file, _TEXT_GROWTH)
            return _read_workbook(stream, str(file))
    with file.reading("a table of text, plain or in a gzip file, bzip2 file or xz file"):
        return _read_text(text_bytes(file, _EXPECTED, _TEXT_GROWTH), str(file))


def _read_text(data: bytes, name: str) -> Table:
    doubts: list[str] = []
    text = _decode(data, name, doubts)
    if text.lstrip().startswith(("{", "[", "```")):
        raise DataError(f"{name} starts with {text.lstrip()[:20]!r}, like JSON or Markdown. Save it as CSV.")
    lines = re.findall(r".*\n|.+", text)
    usual_limit = csv.field_size_limit(2**31 - 1)
    try:
        separator = _separator([line for line in lines[:_PREVIEW_ROWS] if line.strip()])
        if separator == " ":
            lines = [line.strip(" \n") + "\n" for line in lines]
        records = _records(lines, separator, name, doubts)
        preview = list(islice(records, _PREVIEW_ROWS))
        header, start, header_doubt = _find_header(preview, name)
        used = set(map(_used, preview[start:])) - {0}
        if header is not None and used == {len(header) + 1}:
            header = ["", *header]  # R leaves the column of row names without a heading
        width = len(next(filter(_used, preview[start:]), ()) if header is None else header)
        needed, rows = min(width, max(used, default=0)), []
        chunks: list[Any] = [[]]
        for number, row in enumerate(chain(preview[start:], records), start + 1):
            if (filled := _used(row)) > width or (filled and len(row) < needed):
                raise DataError(
                    f"{name}, row {number}, has {len(row)} cells where the table has {width} columns. Complete "
                    "or delete the row, and put quotes around a value that holds the separator."
                )
            if filled:
                rows.append(number)
                chunks[-1] += row[:width] + [""] * (width - len(row))
            if len(chunks[-1]) > 2**14:  # Python's strings take several times the room of Arrow's
                chunks[-1:] = pa.array(chunks[-1], pa.large_string()), []
    finally:
        csv.field_size_limit(usual_limit)
    cells = compute.utf8_trim_whitespace(pa.chunked_array(chunks, pa.large_string()).combine_chunks())
    stored = [cells.take(np.arange(place, len(cells), width)) for place in range(width)]
    # Where a comma may be the decimal mark, a point may mark thousands.
    plain = separator == "," or (separator != ";" and not re.search(r"\d,\d", text))
    facts = {"typed": False, "plain": plain, "doubts": doubts, "header_doubt": header_doubt}
    return _table(name, header, start, stored, np.array(rows), "", **facts)


def _read_workbook(stream: IO[bytes], name: str) -> Table:
    """The fullest sheet that is not hidden."""
    options = {"read_only": version("openpyxl") >= "3.1.5"}  # in that mode, 3.1.0 takes a duration for a date
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        with pd.ExcelFile(stream, engine="openpyxl", engine_kwargs=options) as file:
            shown = [x.title for x in file.book.worksheets if x.sheet_state == "visible"]
            sheets = pd.read_excel(
                file, shown or None, header=None, dtype=object, keep_default_na=False, na_values=[""]
            )
    title = max(sheets, key=lambda x: sheets[x].count().sum())
    cells = sheets.pop(title).to_numpy()
    doubts = [
        f"Of {name}, only the fullest sheet, {title!r}, is read. To use {other!r}, save it as a file of its own."
        for other, sheet in sheets.items()
        if sheet.shape[1] == cells.shape[1] and len(sheet) > 2
    ]
    header, start, header_doubt = _find_header(cells[:_PREVIEW_ROWS].tolist(), name)
    rows = np.array([x for x in range(start, len(cells)) if any(map(text_of, cells[x]))], int)
    facts = {"plain": False, "doubts": doubts[:1], "header_doubt": header_doubt}
    return _table(name, header, start, list(cells[rows].T), rows + 1, f"sheet {title!r}, ", **facts)


def _read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    source = parquet.ParquetFile(path)
    groups = map(source.metadata.row_group, range(source.num_row_groups))
    count = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
    require_memory(_PARQUET_BYTES * count, path, SMALLER)
    content = source.read(use_threads=False)
    indices = (content.schema.pandas_metadata or {}).get("index_columns", ())
    # pandas stores its index last. One with a name is data, such as the subject, and was the first column.
    places = [i for i, x in enumerate(content.column_names) if not x.startswith("__index_level_")]
    content = content.select(sorted(places, key=lambda i: content.field(i).name not in indices))
    empty = reduce(compute.and_, (x.is_null(nan_is_null=True) for x in content.columns))
    stored = [x.combine_chunks() for x in content.filter(compute.invert(empty)).columns]
    stored = [x.dictionary_decode() if pa.types.is_dictionary(x.type) else x for x in stored]
    stored = [x.cast(pa.large_string()) if pa.types.is_string(x.type) else x for x in stored]
    return Table(str(path), content.column_names, stored, np.flatnonzero(~empty.to_numpy()) + 1, "Parquet")


def _table(
    name: str, header: Any, start: int, stored: list[Any], rows: np.ndarray, sheet: str, **facts: Any
) -> Table:
    """Without the columns that have neither a heading nor a value. Without a header, they are 0, 1, ..."""
    headings = [""] * len(stored) if header is None else list(map(text_of, header))
    kept = [i for i, x in enumerate(stored) if headings[i] or any(map(text_of, np.asarray(x)))]
    headings = [str(number) if header is None else headings[i] for number, i in enumerate(kept)]
    layout = sheet + (f"no header, data from row {start + 1}" if header is None else f"header in row {start}")
    table = Table(name, headings, [stored[i] for i in kept], rows, layout, **facts)
    # A last row of totals that has every cell filled would pass for a sample.
    last = [text_of(x[-1]) for x in table.stored]
    for place, cell in enumerate(last):
        codes = table[place].codes if _SUMMARY.fullmatch(cell) and any(map(read_cell, last)) else None
        if codes is not None and codes[-1] not in codes[:-1]:
            raise DataError(
                f"{table[place].where(codes[-1])}, has {cell!r}, so the row seems to sum up the others. Delete it, "
                "or move it up if it is a sample."
            )
    return table


def _decode(data: bytes, name: str, doubts: list[str]) -> str:
    try:
        return decode_text(data, name)
    except DataError:
        if b"\0" not in data and not _NOT_WESTERN.search(data):
            with suppress(UnicodeDecodeError):
                text = decode_text(data.decode("cp1252").encode(), name)
                sample = re.findall(r"\w*[^\0-\x7f]+\w*", text)[0]
                doubts.append(
                    f"{name} is not UTF-8, and is read as Windows-1252. If {sample!r} is misspelt, save the "
                    "file as UTF-8."
                )
                return text
        raise


def _separator(lines: list[str]) -> str:
    """The one that gives the most rows the same number of cells."""

    def agreement(separator: str) -> int:
        with suppress(csv.Error):
            widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
            return max((count for width, count in widths.items() if width > 1), default=0)
        return 0

    best = max(_SEPARATORS, key=agreement)
    if 2 * agreement(best) >= len(lines) or (agreement(best) > 1 and best in lines[-1]):
        return best
    spaced = sum(bool(read_cell(word)) for word in lines[-1].split()) > 1
    return " " if spaced or all(_QUOTED_AND_SPACED.match(x) for x in (lines[0], lines[-1])) else best


def _records(lines: list[str], separator: str, name: str, doubts: list[str]) -> Iterator[list[str]]:
    """A stray quote runs on to the next one, or to the end, and makes one cell of the rows between."""
    options: dict[str, Any] = {"skipinitialspace": True, "delimiter": separator}
    reader, first, warned = csv.reader(lines, **options), 0, False
    try:
        for row in reader:
            if reader.line_num > first + 1:
                spanned = list(filter(str.strip, lines[first : reader.line_num]))
                next(csv.reader(spanned, strict=True, **options))
                if not warned and all(x.count(separator) >= len(row) - 1 for x in spanned):
                    warned = True
                    doubts.append(
                        f"{name}: quotes make one row of lines {first + 1} to {reader.line_num}, each of which "
                        "looks like a row. If they are rows, remove the quotes."
                    )
            first = reader.line_num
            yield row
    except csv.Error as error:
        raise DataError(
            f"{name}, line {first + 1}, opens a quote that runs into later lines ({error}). Check its quotes."
        ) from None


def _used(row: Sequence[str]) -> int:
    """The number of cells up to the last that is filled."""
    return next((count for count in range(len(row), 0, -1) if row[count - 1].strip()), 0)


def _find_header(preview: Rows, name: str) -> tuple[Sequence[Any] | None, int, str | None]:
    """The header if there is one, where the data starts, and a warning if that choice may lose or add a row."""
    rows = {
        number: [text_of(x) for x in (*row[:_PREVIEW_COLUMNS], *row[_PREVIEW_COLUMNS:][-1:])]
        for number, row in enumerate(preview)
        if any(map(text_of, row))
    }
    if not rows:
        return None, 0, None
    width = max(map(len, rows.values()))
    rows = {
        number: ["" if x in GAPS else x for x in row] + [""] * (width - len(row))
        for number, row in rows.items()
    }
    body = list(rows.values())[min(len(rows) // 2, _MOST_TITLE_ROWS) :]
    columns = list(zip(*body, strict=True))
    numeric = [i for i, x in enumerate(columns) if sum(map(bool, map(read_cell, x))) > sum(map(is_word, x))]
    filled = {number: sum(map(bool, row)) for number, row in rows.items()}
    wide = [number for number in rows if 2 * filled[number] > sum(map(any, columns))] or list(rows)
    first = next((x for x in wide if any(read_cell(rows[x][i]) for i in numeric)), wide[0])
    named = [x for x in wide if not set(LABEL_COLUMNS).isdisjoint(map(str.casefold, rows[x]))]
    if len(named) == 1 and named[0] < _MOST_TITLE_ROWS and (named[0] <= first or not numeric):
        place, verdict = named[0], "header"
    else:
        place = max((x for x in wide if x < first), key=filled.__getitem__, default=first)
        verdict = _judge(rows[place], [row for number, row in rows.items() if number > place], numeric)
    start = f"{name}: row {place + 1}, {', '.join(rows[place])[:60]!r},"
    if verdict in ("header", "likely header"):
        full_title = any(filled[x] >= filled[place] > 1 for x in rows if x < place)
        doubt = f"{start} is read as the header, but it or a row above could be data. If so, add a header."
        return preview[place], place + 1, doubt if full_title or verdict != "header" else None
    doubt = f"{start} is read as data, but could be a header. If so, give the columns names with letters."
    untitled = (x for x in rows if x == place or filled[x] > 1 or not any(map(is_word, rows[x])))
    return None, next(untitled), doubt if verdict != "data" else None


def _judge(row: list[str], below: Rows, numeric: list[int]) -> str:
    """One of "header", "likely header", "likely data" and "data"."""
    numbers = [x.point for x in map(read_cell, row) if x and x.point is not None]
    words = [place for place, cell in enumerate(row) if is_word(cell)]
    repeated = [place for place in words if any(other[place] == row[place] for other in below)]
    above_numbers = [x for x in words if x in numeric]
    if len(above_numbers) > len(numbers):
        return "likely header" if repeated else "header"
    # pandas heads its columns 0, 1, ... That is no data if the rows below hold other things than counts.
    if len(numbers) > 1 and [x for x in row if x][: len(numbers)] == list(map(str, range(len(numbers)))):
        if not row[0] or any(not x[0].isdigit() for x in below):
            return "header"
        if len(numbers) > 2:
            return "likely header"
    # Numbers in a header, such as years and wavelengths, are in order.
    steps = [b - a for a, b in pairwise(numbers)]
    if not (all(x > 0 for x in steps) or all(x < 0 for x in steps)):
        return "data"
    # Beside numbers, a word with a digit may be a spoilt number, and one above unique words a sample's name.
    names = [
        x
        for x in words
        if (not re.search(r"\d", row[x]) if x in numeric else 2 * len({y[x] for y in below}) <= len(below))
    ]
    if (names or not numbers) and 2 * len(repeated) < len(words):
        return "likely header"
    return "likely data" if len(steps) > 2 and np.allclose(steps, steps[0], 0.1, 0) else "data"
