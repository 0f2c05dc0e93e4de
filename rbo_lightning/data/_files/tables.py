"""A table of any format: its columns by name or position, and the account of what is read from it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import DataError
from .account import ACCOUNTS, Account, listing, suggestion
from .cells import LABEL_COLUMNS, folded
from .columns import Column

_WEAKER_LABEL_COLUMNS = ("y", "category", "outcome")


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

    def __getitem__(self, place: int) -> Column:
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
                "name for labels. Name the column, or give its position (-1 is the last), with labels_key or "
                "targets_key."
            )
        return found[0]

    def _listing(self) -> str:
        names = list(map(repr, self.headings))
        return listing(names, 10) + (f", up to {names[-1]}" if len(names) > 10 else "")
