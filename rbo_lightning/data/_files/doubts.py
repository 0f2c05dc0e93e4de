"""Warnings about columns that may leak the label, or may not mean what they are read as."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .account import listing
from .cells import spelling_key

if TYPE_CHECKING:
    from .tables import Column, Table

_FEWEST_TELLING_ROWS = 10  # with fewer, a column counts the rows or matches the labels by chance
_FEWEST_MEASURED_VALUES = 10  # with fewer, a value that lies apart may be one of several codes
_NINES = re.compile(r"-9+|99+")
_DIGIT = re.compile(r".*\d.*")
_WITH_UNIT = re.compile(r"[+-]?([$€£¥₹] ?[\d.,]+|[\d.,]*\d ?([^\W\d]|[°%/$€£¥₹]){1,8}[23]?)")


def warn_of_leaks(table: "Table", features: Sequence[int], labels: Sequence[int]) -> None:
    counters = [x for x in features if _counts_rows(table[x])]
    copies = [x for x in features if any(x == y or _repeats(table[x], table[y]) for y in labels)]
    remedy = " To leave them out, use ignore_columns or features_key."
    table.warn(counters, "seem to count the rows, which can flatter the score", remedy)
    table.warn(copies, "give the label away", remedy)


def warn_of_text(table: "Table", places: Sequence[int]) -> None:
    """Of the columns that are not read as numbers, those that look like numbers."""
    coded = [x for x in places if table[x].is_number.any() and not table[x].is_word.any()]
    measured = [x for x in places if _mostly(_WITH_UNIT, table[x])]
    others = [x for x in places if x not in coded + measured]
    mixed = [x for x in others if table[x].is_number.any() and _mostly(_DIGIT, table[x])]
    remedy = " If they are quantities, save them as plain numbers."
    table.warn(coded, "hold numbers that are written as text or as codes, so they are categories", remedy)
    table.warn(measured, "seem to hold numbers with units, and count as text", remedy)
    table.warn(mixed, "mix numbers with text such as 5+, so all their values count as text", remedy)


def warn_of_gap_codes(table: "Table", columns: Iterable[tuple["Column", np.ndarray]]) -> None:
    """`columns` pairs each with its numbers."""
    if found := [f"{code} in {column.heading!r}" for column, x in columns for code in _gap_codes(column, x)]:
        table.account.warn(
            f"{table.name}: these values count as numbers, but lie apart from all others in their columns: "
            f"{listing(found)}. If they stand for missing values, empty their cells."
        )


def warn_of_spellings(table: "Table", column: "Column") -> None:
    seen: dict[float | str, str] = {}
    for text in column.texts:
        if (other := seen.setdefault(spelling_key(text), text)) != text and len(text + other) > 2:
            return table.account.warn(
                f"{column.where()}, has both {other!r} and {text!r}, which count as different values. If they "
                "are one, spell them alike."
            )


def _counts_rows(column: "Column") -> bool:
    """Distinct whole numbers that only rise or fall, or that fill most of their range, as a shuffled counter does."""
    if not (len(column.counts) == len(column.codes) >= _FEWEST_TELLING_ROWS and column.is_whole):
        return False
    values = column.numbers().astype(float)
    return len(set(values[1:] > values[:-1])) == 1 or np.ptp(values) < 2 * len(values)


def _repeats(column: "Column", label: "Column") -> bool:
    """Whether the column is the label, perhaps under other names. Codes follow the order of first appearance."""
    rows = len(label.codes)
    if rows < _FEWEST_TELLING_ROWS or column.is_vector or not np.array_equal(column.codes, label.codes):
        return False
    return 2 * len(label.counts) <= rows or np.array_equal(column.texts, label.texts)


def _mostly(pattern: re.Pattern[str], column: "Column") -> bool:
    return 2 * sum(bool(pattern.fullmatch(x)) for x in column.texts) > sum(map(bool, column.texts))


def _gap_codes(column: "Column", values: np.ndarray) -> Iterator[str]:
    """The least or greatest value, if it lies apart, and is all nines (-999, 99.9) or recurs among measurements.

    It lies apart if it is the only negative one, or is further from the others than they are from each other.
    """
    if column.is_vector or not len(values := values[~np.isnan(values)]):
        return
    for extreme in (values.min(), values.max()):
        if len(others := values[values != extreme]):
            value, low, high = float(extreme), float(others.min()), float(others.max())
            apart = low < high and (value < 0 <= low or max(low - value, value - high) > high - low)
            recurs = len(values) - len(others) > 1 and len(column.counts) > _FEWEST_MEASURED_VALUES
            text = np.format_float_positional(extreme, trim="-")
            if apart and (recurs or _NINES.fullmatch(text.replace(".", ""))):
                yield text
