"""A table of any format: its columns by name or position, each as text or as numbers, and the account of them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ...errors import DataError
from .account import ACCOUNTS, Account, listing, suggestion
from .cells import GAPS, LABEL_COLUMNS, folded, is_gap, read_cell, text_of

_WEAKER_LABEL_COLUMNS = ("y", "category", "outcome")
_GAPS = pa.array(list(GAPS), pa.large_string())


@dataclass
class Table:
    """Columns go by their position."""

    name: str
    headings: list[str]
    stored: list[Any]  # for each column an Arrow array, or a workbook's cells
    rows: np.ndarray  # the number that a message gives each row
    layout: str  # where in the file the table lies
    typed: bool = True  # text is known to be text
    plain: bool = True  # a point is a decimal mark, unless a column shows otherwise
    doubts: Sequence[str] = ()
    header_doubt: str | None = None

    def __post_init__(self) -> None:
        if not (len(self.rows) and self.stored):
            raise DataError(f"{self.name} has no rows of data. Check how it was saved.")
        self.keys = list(map(folded, self.headings))
        self._identity = self.name, self.layout, len(self), hash(tuple(self.headings))  # it may be rewritten
        self._columns: dict[int, Column] = {}
        self._places: dict[str, list[int]] = {}
        for place, key in enumerate(self.keys):
            self._places.setdefault(key, []).append(place)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, place: int) -> "Column":
        """A column is parsed only when it is asked for."""
        if place not in self._columns:
            self._columns[place] = Column(self, place)
        return self._columns[place]

    @property
    def account(self) -> Account:
        if self._identity not in ACCOUNTS:
            columns = [("left out", x or f"#{place}") for place, x in enumerate(self.headings)]
            ACCOUNTS[self._identity] = Account(
                f"Read {self.name}: {self.layout}, {len(self):,} rows", columns
            )
        return ACCOUNTS[self._identity]

    def record(self, place: int, role: str, detail: str = "") -> None:
        if self.account.columns[place][0] != "label":  # it stays the label where it is a feature too
            name = self[place].heading
            self.account.columns[place] = role, f"{name} ({detail})" if detail else name

    def warn_of_layout(self, key: str | None) -> None:
        """That the labels are found by their heading shows that the header is one."""
        confirmed = (
            self.usual_labels()
            if key is None
            else folded(str(key)) in self._places and not str(key).isdigit()
        )
        for doubt in filter(None, [*self.doubts, None if confirmed else self.header_doubt]):
            self.account.warn(doubt)

    def warn(self, places: Sequence[int], claim: str, remedy: str = "") -> None:
        if places:
            names = listing([repr(self[x].heading) for x in places])
            self.account.warn(f"{self.name}: these columns {claim}: {names}.{remedy}")

    def matches(self, key: str | int) -> list[int]:
        """The columns of that heading, in any letter case, or else at that position."""
        found = self._places.get(folded(key := str(key)), [])
        if not found and re.fullmatch(r"-?\d+", key) and -len(self.keys) <= int(key) < len(self.keys):
            return [int(key) % len(self.keys)]
        return [x for x in found if self.headings[x] == key] or found

    def find(self, key: str) -> int:
        found = self.matches(key)
        if len(found) > 1:
            raise DataError(f"{self.name} has {len(found)} columns named {key!r}. Rename all but one.")
        if not found:
            remedy = suggestion(str(key), self.headings) or "Name one."
            raise DataError(f"{self.name} has no column {key!r}; it has {self._listing()}. {remedy}")
        return found[0]

    def find_all(self, keys: Sequence[str]) -> list[int]:
        """A key that is no heading may list several, with commas between."""
        return [self.find(x) for key in keys for x in ([key] if self.matches(key) else key.split(","))]

    def usual_labels(self) -> list[int]:
        """The columns whose headings say that they hold labels. Beside an x, y is a coordinate."""
        weaker = [x for x in _WEAKER_LABEL_COLUMNS if x != "y" or "x" not in self._places]
        tiers = ([i for x in tier for i in self._places.get(x, ())] for tier in (LABEL_COLUMNS, *zip(weaker)))
        return next(filter(None, tiers), [])

    def find_labels(self, key: str | None) -> int:
        named = [i for i, heading in enumerate(self.headings) if heading]
        found = [self.find(key)] if key is not None else named if len(named) == 1 else self.usual_labels()
        if len(found) != 1:
            raise DataError(
                f"{self.name} has the columns {self._listing()}, and {len(found) or 'none'} of them have a usual "
                "name for labels. Name the column, or give its position (-1 is the last), with labels_key or, "
                "for a regression or SPD matrices, targets_key."
            )
        return found[0]

    def _listing(self) -> str:
        names = list(map(repr, self.headings))
        return listing(names, 10) + (f", up to {names[-1]}" if len(names) > 10 else "")


class Column:
    """Each distinct cell is looked at once. They are in the order of their first rows, and `codes` has each row's.

    `counts`, `texts`, `is_number` and `is_word` are for the distinct cells. What is neither is a gap among numbers.
    """

    def __init__(self, table: Table, place: int) -> None:
        self.heading, self.unit = table.headings[place] or f"#{place}", ""
        self._file, self._rows, self._typed = table.name, table.rows, table.typed
        try:
            self.codes, self._cells, numbers = _distinct(table.stored[place], table.plain)
        except (TypeError, ValueError):
            raise DataError(
                f"{self.where()}, must hold numbers of one shape in each row, or be in ignore_columns."
            ) from None
        self.counts = np.bincount(self.codes)
        readings: Any = self._read_cells() if numbers is None else (numbers, numbers)
        self._point, self._comma = readings  # the numbers by either decimal mark
        self.is_vector = self._point.ndim > 1
        by_point, by_comma = (_any_in_row(~np.isnan(x)) for x in (self._point, self._comma))
        self.is_number, self.is_word = by_point | by_comma, np.zeros_like(by_point)
        if numbers is None:
            self.is_word[~self.is_number] = [not is_gap(x) for x in self.texts[~self.is_number]]
        # The decimal marks that some cell can only be read by, or else that the format implies.
        self._marks = {mark for mark, x in ((",", by_point), (".", by_comma)) if (self.is_number > x).any()}
        if table.plain and not self._marks and (np.floor(self._point) < self._point).any():
            self._marks = {"."}

    def _read_cells(self) -> np.ndarray:
        """A number with a unit counts only if all the others have that unit too."""
        readings = list(map(read_cell, self._cells.tolist()))
        units = {x.unit for x in readings if x}
        self.unit = units.pop() if len(units) == 1 else ""
        return np.array([x[:2] if x and x.unit == self.unit else (None, None) for x in readings], float).T

    @cached_property
    def texts(self) -> np.ndarray:
        """As written, with "" for a gap. They are objects, since a fixed width would be the longest's."""
        gaps = () if self._typed else GAPS
        return np.array(["" if x in gaps else x for x in map(text_of, self._cells.tolist())], object)

    @property
    def is_typed_text(self) -> bool:
        return self._typed and all(isinstance(x, str) or not text_of(x) for x in self._cells.tolist())

    @property
    def is_whole(self) -> bool:
        """Whether every row has a whole number, by either decimal mark."""
        whole = (self._point == self._comma) & (self._point == self._point.round())
        return not self.is_vector and bool(whole.all())

    def where(self, code: int | None = None) -> str:
        """With a code, the first row that has that cell."""
        row = "" if code is None else f" row {self._rows[(self.codes == code).argmax()]},"
        return f"{self._file},{row} column {self.heading!r}"

    def numbers(self, beside: Iterable["Column"] = ()) -> np.ndarray:
        """For each row, with NaN in a gap. Where the decimal mark is in doubt, the columns `beside` settle it."""
        self._refuse(
            self.is_word,
            "has {!r:.60} among numbers. Correct the cell, delete the row if it holds units, headings or totals, "
            "or list the column in ignore_columns.",
        )
        marks, doubtful = self._marks, self.is_number & _any_in_row(self._point != self._comma)
        if not self.is_vector and doubtful.any():
            marks = marks or {mark for x in beside if not x.is_word.any() for mark in x._marks}
            self._refuse(
                doubtful & (len(marks) != 1),
                "has {!r}, and the file does not settle whether its decimal mark is a point or a comma. Use one "
                "mark throughout, and no thousands separators.",
            )
        values = self._comma if marks == {","} else self._point
        self._refuse(_any_in_row(np.isinf(values)), "is infinite. Replace the value, or empty the cell.")
        return values[self.codes]

    def require_complete(self, as_text: bool = False) -> None:
        absent = self.texts == "" if as_text else _any_in_row(np.isnan(self._point) & np.isnan(self._comma))
        self._refuse(
            absent,
            "has no value, or a word for none such as NA. Fill it in, or delete the row if it holds units or "
            f"totals. Rows like it: {self.counts[absent].sum()} in all.",
        )

    def _refuse(self, faulty: np.ndarray, complaint: str) -> None:
        if faulty.any():
            code = int(faulty.argmax())
            raise DataError(f"{self.where(code)}, {complaint.format(text_of(self._cells.tolist()[code]))}")


def _distinct(stored: Any, plain: bool) -> tuple[np.ndarray, Any, np.ndarray | None]:
    """The codes, the distinct cells, and their numbers if those need no reading one by one."""
    if isinstance(stored, pa.LargeStringArray):
        encoded, numbers = stored.dictionary_encode("encode"), None
        if plain:
            texts = compute.if_else(compute.is_in(encoded.dictionary, _GAPS), None, encoded.dictionary)
            with suppress(pa.ArrowInvalid):
                numbers = np.asarray(texts.cast(pa.float64()))
                if (numbers == numbers.round()).all():
                    numbers = np.asarray(texts.cast(pa.int64()))
        return np.asarray(encoded.indices), encoded.dictionary, numbers
    if isinstance(stored, pa.Array) and hasattr(stored.type, "value_type"):  # a vector in each row
        rows = np.arange(len(stored))
        return rows, rows, np.stack([np.array(list(x), float) for x in np.asarray(stored)])
    if isinstance(stored, pa.Array) and not isinstance(stored, pa.IntegerArray | pa.FloatingPointArray):
        stored = np.array([str(x) if isinstance(x, dict) else x for x in stored.tolist()], object)
    codes, cells = pd.factorize(np.asarray(stored), use_na_sentinel=False)
    return codes, cells, None if cells.dtype == object else cells


def _any_in_row(mask: np.ndarray) -> Any:
    return mask.reshape(len(mask), -1).any(1)
