"""The plot of a run's logged figures against the outer step."""

import csv
import math
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._storage.atomic import write_atomically
from .result import INTERVAL_SUFFIX, importance

Curves = dict[str, list[tuple[float, float]]]

_COLOURS = {"train": "#0072b2", "val": "#e69f00", "test": "#009e73"}
_COLUMNS = 3
_MOST_PANELS = 12
_MOST_MARKERS = 30
_SMOOTH_FROM = 200
_LOG_AXIS_FROM_RATIO = 30


def read_curves(path: Path) -> Curves:
    """The finite (step, value) points of each column of a metrics.csv."""
    curves = defaultdict(list)
    with path.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            step = float(row.pop("step"))
            for name, cell in row.items():
                if cell and math.isfinite(float(cell)):
                    curves[name.removeprefix("'")].append((step, float(cell)))
    return dict(curves)


def draw_curves(curves: Curves, title: str) -> Figure:
    """One panel for each quantity, in which training, validation and test share the axes."""
    panels: dict[str, Curves] = defaultdict(dict)
    for name, points in curves.items():
        stage, _, quantity = name.partition("/")
        if stage not in _COLOURS:
            stage, quantity = "train", name
        if name != "epoch" and not name.startswith("oracles/") and not name.endswith(INTERVAL_SUFFIX):
            panels[quantity][stage] = points
    with_curves = [quantity for quantity, stages in panels.items() if set(stages) != {"test"}]
    quantities = sorted(with_curves, key=importance)[:_MOST_PANELS]
    columns = min(_COLUMNS, len(quantities)) or 1
    rows = math.ceil(len(quantities) / columns) or 1
    figure = Figure(figsize=(4 * columns, 2.8 * rows + 0.3), layout="constrained")
    figure.suptitle(title.replace("$", r"\$"), wrap=True)
    first = None
    for index, quantity in enumerate(quantities, start=1):
        axes = figure.add_subplot(rows, columns, index, sharex=first)
        first = first or axes
        _draw_panel(axes, quantity, panels[quantity])
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, partial(figure.savefig, format="png", dpi=110))


def _draw_panel(axes: Axes, quantity: str, stages: Curves) -> None:
    for stage in filter(stages.__contains__, _COLOURS):
        steps, values = np.array(stages[stage]).T
        if _is_noisy(values):
            axes.plot(steps, values, color=_COLOURS[stage], alpha=0.25, linewidth=0.6)
            steps, values = (_running_mean(series, len(values) // 40) for series in (steps, values))
        marker = "*" if stage == "test" else "." if len(values) <= _MOST_MARKERS else ""
        size = 11 if stage == "test" else 6
        axes.plot(steps, values, color=_COLOURS[stage], marker=marker, markersize=size, label=stage)
    values = np.array([value for points in stages.values() for _, value in points])
    if "accuracy" not in quantity and values.min() > 0 and values.max() > _LOG_AXIS_FROM_RATIO * values.min():
        axes.set_yscale("log")
    elif quantity.endswith("iterations"):
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.set_title(quantity.replace("_", " "), parse_math=False)
    axes.set_xlabel("outer step")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)


def _is_noisy(values: np.ndarray) -> bool:
    """Whether the curve is long and travels much further than its range."""
    return len(values) >= _SMOOTH_FROM and bool(np.abs(np.diff(values)).sum() > 5 * np.ptp(values))


def _running_mean(values: np.ndarray, window: int) -> np.ndarray:
    return np.convolve(values, np.full(window, 1 / window), mode="valid")
