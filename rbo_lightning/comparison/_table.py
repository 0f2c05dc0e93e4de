"""The runs and the table of a comparison of methods."""

import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from .._experiment.result import importance

_FAILURES = ("diverged", "refused")
_COLUMNS = {  # the heading and the format of each
    "step": ("steps", ".0f"),
    "seconds": ("seconds", ".2f"),
    "oracle_calls": ("oracle calls", ".0f"),
    "inner_solves": ("inner solves", ".0f"),
    "outer_loss": ("outer loss", ".6g"),
    "hypergradient_norm": ("|hypergradient|", ".1e"),
    "hypergradient_error": ("its error", ".1e"),
}
_OTHER_COUNTS = ("outer_gradients", "inner_gradients", "hessian_products", "cross_products")
_MOST_TASK_COLUMNS = 2


@dataclass
class Run:
    """One method at one step size and seed, with its measurements.

    Attributes:
        step_size: The one that was tried, or None for the method's own.
        seed: The seed of the model and the data.
        preset: The name of the method's class.
        options: The method's settings, as text.
        status: How the run ended, such as "converged" or "diverged".
        notes: Its warnings and errors.
        points: The measurements, each with its step and time.
    """

    method: str
    """The label that the user knows it by."""
    step_size: float | None
    seed: int
    preset: str
    options: str
    status: str = ""
    notes: list[str] = field(default_factory=list)
    points: list[dict[str, float]] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.method if self.step_size is None else f"{self.method} at {self.step_size:g}"


def by_name(runs: Sequence[Run]) -> dict[str, list[Run]]:
    """The runs that differ only in their seed."""
    groups = defaultdict(list)
    for run in runs:
        groups[run.name].append(run)
    return dict(groups)


def final_figures(runs: Sequence[Run]) -> dict[str, float]:
    """Medians over the runs that did not fail."""
    columns = defaultdict(list)
    for run in runs:
        if run.points and run.status not in _FAILURES:
            for name, value in run.points[-1].items():
                if math.isfinite(value):
                    columns[name].append(value)
    return {name: median(values) for name, values in columns.items()}


def format_table(runs: Sequence[Run]) -> str:
    groups = by_name(runs)
    figures = {name: final_figures(group) for name, group in groups.items()}
    present = list(dict.fromkeys(column for row in figures.values() for column in row))
    own = [column for column in present if column not in (*_COLUMNS, *_OTHER_COUNTS)]
    own = [column for column in own if column.startswith("test/")] or own
    own.sort(key=lambda column: (importance(column.removeprefix("test/")), len(column)))
    columns = {column: look for column, look in _COLUMNS.items() if column in present}
    columns |= {column: (column, ".4g") for column in own[:_MOST_TASK_COLUMNS]}
    rows = [["method", "status", *(heading for heading, _ in columns.values())]]
    for name, row in figures.items():
        cells = [format(row[x], style) if x in row else "-" for x, (_, style) in columns.items()]
        rows.append([name, _status(groups[name]), *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if index < 2 else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    if any(len(group) > 1 for group in groups.values()):
        lines.append("Metrics are medians over the seeds that did not diverge.")
    for name, group in groups.items():
        if note := next((note for run in group for note in run.notes), None):
            lines.append(textwrap.fill(f"{name}: {note}", 110, subsequent_indent="  "))
    return "\n".join(lines)


def _status(runs: Sequence[Run]) -> str:
    counts = Counter(run.status for run in runs)
    if len(counts) == 1:
        return runs[0].status
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())
