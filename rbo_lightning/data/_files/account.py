"""What has been read from each table in this process, for a run to print and store."""

import difflib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

from .cells import folded

_ROLES = ("label", "groups", "numbers", "categories", "left out")


@dataclass
class Account:
    layout: str  # the file, the sheet, the header's row and the number of rows
    columns: list[tuple[str, str]]  # each one's role, and its description
    doubts: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)
        warnings.warn(message, stacklevel=1)

    def lines(self, limit: int | None = None) -> list[str]:
        """`limit` is the most columns to name in each."""
        named = {role: [name for own, name in self.columns if own == role] for role in _ROLES}
        return [self.layout, *(f"  {role}: {listing(x, limit)}" for role, x in named.items() if x)]


ACCOUNTS: dict[object, Account] = {}


def listing(names: Sequence[str], limit: int | None = 20) -> str:
    shown = names[:limit]
    return ", ".join(shown) + (f" and {len(names) - len(shown)} more" if len(shown) < len(names) else "")


def suggestion(name: str, names: Sequence[str]) -> str:
    """The question whether the nearest of `names` was meant, or "" if none is near."""
    spellings = {folded(x): x for x in reversed(names)}
    close = difflib.get_close_matches(folded(name), spellings, 1)
    return f"Did you mean {spellings[close[0]]!r}?" if close else ""
