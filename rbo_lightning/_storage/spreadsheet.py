"""Writing tables in which a spreadsheet takes no text for a formula."""

import csv
import importlib.util
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import ConfigurationError
from .atomic import write_atomically

# Our own mark counts too, so that removing one apostrophe always gives the text back.
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n']")
_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
_REINTERPRETED = re.compile(
    rf"""
      [\s($€£.,]*\d[\d\s.,:/\-]*(e[+-]?\d+|[ap]m)?[\s%)]*  # a number, a date or a time
    | (\d+[\s/\-]*)?({_MONTH})[\s/\-]*\d[\d\s,]* | \d+[\s/\-]*({_MONTH})
    | true | false | \#n/a
    """,
    re.VERBOSE | re.IGNORECASE,
)
# A spreadsheet shows these just as they were written.
_PLAIN_INTEGER = re.compile(r"0|[1-9][0-9]{0,10}")
# Names that promise a format which we do not write. Any other gets CSV.
_OTHER_FORMATS = (
    ".xls .xlsm .xlsb .ods .numbers .json .jsonl .parquet .feather .html .xml .pdf .png .jpg .zip .gz"
)


def _without_formula(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def as_text(name: str) -> str:
    """`name`, behind an apostrophe if a spreadsheet would run it or rewrite it."""
    rewritten = _REINTERPRETED.fullmatch(name) and not _PLAIN_INTEGER.fullmatch(name)
    return f"'{name}" if rewritten else _without_formula(name)


def format_rows(rows: Iterable[Iterable[object]], *, names: bool = False, dialect: str = "excel") -> str:
    """Lines of CSV. With `names`, text is quoted, and also marked where it looks like a number or a date."""
    mark = as_text if names else _without_formula
    lines = io.StringIO()
    csv.writer(lines, dialect, quoting=csv.QUOTE_NONNUMERIC if names else csv.QUOTE_MINIMAL).writerows(
        [mark(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return lines.getvalue()


def read_cell(cell: str) -> int | float | str:
    """The value that `format_rows` wrote."""
    for number in (int, float):
        with suppress(ValueError):
            return number(cell)
    return cell.removeprefix("'")


def write_records(path: Path, columns: Sequence[str], records: Iterable[Mapping[str, object]]) -> None:
    """A table of measurements, in plain UTF-8. What a record lacks is left empty."""
    write_atomically(path, format_rows([columns, *(map(x.get, columns) for x in records)]).encode())


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def check_format(path: Path) -> None:
    """Refuse a name that `write_names` cannot live up to."""
    if path.suffix.lower() in _OTHER_FORMATS.split():
        raise ConfigurationError(f"{path.suffix} files cannot be written. Name a .csv, .tsv or .xlsx file.")
    if is_workbook(path) and importlib.util.find_spec("openpyxl") is None:
        raise ConfigurationError(
            f"Writing {path} needs openpyxl. Run `pip install openpyxl`, or name a .csv file."
        )


def write_names(path: Path, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """A table of the user's own files and labels, which a spreadsheet shows as they were spelt."""
    if is_workbook(path):
        return _write_workbook(path, [columns, *rows])
    dialect = "excel-tab" if path.suffix.lower() == ".tsv" else "excel"
    text = format_rows([columns], dialect=dialect) + format_rows(rows, names=True, dialect=dialect)
    # Without a byte-order mark Excel reads UTF-8 in a legacy code page; ASCII is the same in both.
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace"))


def _write_workbook(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Its cells have types, so names need no mark."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    for row, values in enumerate(rows, 1):
        for column, value in enumerate(values, 1):
            if isinstance(value, str):
                text = value.encode(errors="backslashreplace").decode()
                text = ILLEGAL_CHARACTERS_RE.sub(lambda found: ascii(found[0])[1:-1], text)
                book.active.cell(row, column, text).data_type = "s"  # never a formula
            else:
                book.active.cell(row, column, value)
    write_atomically(path, book.save)
