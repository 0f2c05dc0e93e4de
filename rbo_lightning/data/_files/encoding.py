"""From the columns of a table to labels and features. Every choice goes into the table's account."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...errors import DataError
from .account import listing
from .cells import GAPS, folded, spelling_key
from .doubts import warn_of_gap_codes, warn_of_leaks, warn_of_spellings, warn_of_text
from .memory import require_memory

if TYPE_CHECKING:
    from .tables import Column, Table

MOST_CATEGORIES = 100
_MOST_MIXED_CATEGORIES = 10  # as in 1, 2, 3 and "more"
_FEWEST_REPEATS = 3
_EMPTY, _WORDY = "are empty", "hold text with too many different values to be categories"
_IDENTIFIER = re.compile(r"(?i:|unnamed: \d+|index|idx|row|no\.?|#|(.*[ _.-])?id)|.*[a-z](Id|ID)")
# Exact in float64, and without leading zeros. The last form is that of NumPy's savetxt.
_WHOLE = re.compile(r"[+-]?((0|[1-9]\d{0,14})(\.0*|,0)?|\d\.\d+e\+(0\d|1[0-4]))")


def labels(table: "Table", key: str | None, role: str, like: np.ndarray | None) -> tuple[np.ndarray, str]:
    """Each row's label as written, and the column's name. `like`, another file's classes, decides the type."""
    column = table[place := table.find_labels(key)]
    if column.is_vector:
        return targets(table, key)
    column.require_complete(as_text=True)
    values = texts = column.texts
    if not (column.is_typed_text if like is None else like.dtype.kind == "U"):
        fractions = column.is_number.all() and not (column.is_whole or column.unit or _is_respelt(column))
        if set(texts) <= {"True", "False"}:
            values = texts == "True"
        elif all(map(_WHOLE.fullmatch, texts)):
            wholes = np.array([float(x.replace(",", ".")) for x in texts])
            values = wholes if like is not None or len(set(wholes)) == len(set(texts)) else texts
        elif _has_stray_words(column) or (fractions and (table.typed or not _is_category(column))):
            return targets(table, key)  # which names the word; the caller refuses a fraction
    if values is texts:
        warn_of_spellings(table, column)
        for gap in GAPS.intersection(texts):
            table.account.warn(f"{column.where()}, has {gap!r}, which counts as a class and not as a gap.")
    table.record(place, role, f"{len(set(values))} values")
    return values[column.codes], column.where()


def targets(table: "Table", key: str | None) -> tuple[np.ndarray, str]:
    """Each row's number, and the column's name."""
    column = table[place := table.find_labels(key)]
    if column.is_word.any() and not column.is_number.any():
        raise DataError(
            f"{column.where()} holds text, and targets must be numbers. Name another with targets_key."
        )
    values = column.numbers(table[x] for x in range(len(table.keys)))
    column.require_complete()
    warn_of_gap_codes(table, [(column, values)])
    table.record(place, "label", "a number")
    return values, column.where()


def feature_columns(
    table: "Table", keys: Sequence[str], labels_key: str | None, ignore: Sequence[str]
) -> list[int]:
    """Those of `keys`, or else all but the labels, identifiers and `ignore`."""
    usual = table.usual_labels()
    label = (table.matches(labels_key) if labels_key is not None else []) or usual
    if not (places := table.find_all(keys)):
        unwanted = {*label, *table.find_all(ignore)}
        table.warn([x for x in usual if x not in unwanted], "are named like labels, so they are no features")
        places = [x for x in range(len(table.keys)) if x not in unwanted and x not in usual]
        # In a file that is sorted by class, a row's number would give its label away.
        named = [x for x in places if _IDENTIFIER.fullmatch(table.headings[x]) and table[x].is_whole]
        identifiers = [x for x in named if len(table[x].counts) == len(table) or not table.headings[x]]
        table.warn([x for x in identifiers if table.headings[x]], "number the rows, so they are left out")
        places = sorted({*places} - {*identifiers})
    warn_of_leaks(table, places, label)
    return places


def encode(table: "Table", model: "Table", places: Sequence[int]) -> tuple[np.ndarray, list[str]]:
    """`table`'s features and their names. The columns at `places` of `model` decide kinds, categories and medians."""
    kinds = {place: _kind(model[place]) for place in places}
    for reason in (_EMPTY, _WORDY):
        model.warn([x for x in places if kinds[x] == reason], f"{reason}, so they are left out")
    warn_of_text(model, [x for x in places if kinds[x] != "numbers"])
    used = [x for x in places if kinds[x] in ("numbers", "categories")]
    own = used if table.keys == model.keys else [table.find(model.headings[x]) for x in used]
    known, columns = [model[x] for x in used], [table[x] for x in own]
    blocks, names, filled, measured, both = [], [], [], [], known + columns
    for place, own_place, trained, column in zip(used, own, known, columns, strict=True):
        if kinds[place] == "categories":
            warn_of_spellings(model, trained)
            categories = sorted(set(trained.texts) - {""})
            blocks.append(_one_hot(table, column, categories))
            names += [f"{trained.heading}={x}" for x in categories]
            gaps = len(table) - blocks[-1].sum()
            table.record(own_place, "categories", f"{len(categories)} values" + f", {gaps} gaps" * bool(gaps))
            continue
        reference, values = (x.reshape(len(x), -1) for x in (trained.numbers(known), column.numbers(both)))
        if values.shape[1] != reference.shape[1] and column.is_number.any():
            raise DataError(f"{column.where()}, does not hold numbers as {model.name} does. Save both alike.")
        if column.unit != trained.unit and column.is_number.any():
            table.account.warn(f"{column.where()}, is not in the unit that it has in {model.name}.")
        measured.append((column, values))
        if (absent := np.isnan(values)).any():
            filled.append(f"{column.heading!r} ({absent.any(1).sum()} of {len(table)})")
            values = np.where(absent, np.nanmedian(reference, 0), values)
        blocks.append(values)
        names += [trained.heading + f"[{i}]" * trained.is_vector for i in range(values.shape[1])]
        table.record(own_place, "numbers", column.unit)
    warn_of_gap_codes(table, measured)
    if filled:
        message = f"{table.name}: missing values are replaced by the column's median in {listing(filled)}."
        table.account.warn(message)
    if not blocks:
        raise DataError(
            f"{model.name} has no column of numbers or categories to use as features. Check its separator."
        )
    require_memory(8 * len(table) * len(names), table.name, "Use fewer rows or columns")
    return np.concatenate(blocks, 1, dtype=np.float64), names


def numbers(table: "Table", places: Sequence[int]) -> np.ndarray:
    """The columns of numbers as they are, which must be complete."""
    texts = {x for x in places if table[x].is_word.any() and not _has_stray_words(table[x], strictly=True)}
    if not (columns := {x: table[x] for x in places if x not in texts}):
        raise DataError(f"{table.name} has no column of numbers to read. Check its separator and the key.")
    table.warn(sorted(texts), "hold text, so they are left out")
    blocks = [column.numbers(columns.values()) for column in columns.values()]
    for place, column in columns.items():
        column.require_complete()
        table.record(place, "numbers", column.unit)
    return blocks[0] if len(blocks) == 1 and blocks[0].ndim > 1 else np.column_stack(blocks)


def _kind(column: "Column") -> str:
    """Either "numbers" or "categories", or why the column is neither."""
    distinct = len(column.counts)
    if column.is_number.any() and not column.is_word.any():
        if column.unit or column.is_vector or distinct > 2 * MOST_CATEGORIES or not _is_category(column):
            return "numbers"
        coded = column.is_typed_text or any(re.fullmatch(r"0\d+", x) for x in column.texts)
        versions = distinct <= _MOST_MIXED_CATEGORIES and _is_respelt(column)
        return "categories" if coded or versions else "numbers"
    if _has_stray_words(column, strictly=distinct > _MOST_MIXED_CATEGORIES):
        return "numbers"  # and reading them names the word
    if len(set(column.texts)) == 1:
        return "are constant" if column.texts[0] else _EMPTY
    return "categories" if _is_category(column) else _WORDY


def _is_category(column: "Column") -> bool:
    rows = column.counts[column.texts != ""].sum()
    return len(set(column.texts) - {""}) <= min(MOST_CATEGORIES, max(rows // 2, 2))


def _has_stray_words(column: "Column", strictly: bool = False) -> bool:
    """Whether most cells are numbers and some are words. Unless `strictly`, a word that recurs is a category."""
    words = column.counts[column.is_word]
    mostly_numbers = 0 < words.sum() < column.counts[column.is_number].sum()
    return bool(mostly_numbers and (strictly or words.min() < _FEWEST_REPEATS) and not column.is_typed_text)


def _is_respelt(column: "Column") -> bool:
    """Whether one fraction has two spellings, as the versions 1.1 and 1.10 have."""
    keys = [x for x in map(spelling_key, set(map(folded, column.texts))) if isinstance(x, float) and x % 1]
    return len(set(keys)) < len(keys)


def _one_hot(table: "Table", column: "Column", categories: list[str]) -> np.ndarray:
    """A value that is no category counts as the only one that is spelt nearly so, or else as a gap."""
    places, keys = {text: place for place, text in enumerate(categories)}, list(map(spelling_key, categories))
    if unknown := sorted(set(column.texts) - {"", *categories}):
        places |= {x: keys.index(key) for x in unknown if keys.count(key := spelling_key(x)) == 1}
        meanings = [
            f"{x!r:.40} as {repr(categories[places[x]]) if x in places else 'a gap'}" for x in unknown
        ]
        table.account.warn(f"{column.where()}, has values that training lacks. It reads {listing(meanings)}.")
    indices = np.array([places.get(x, -1) for x in column.texts])
    return indices[column.codes, None] == np.arange(len(categories))
