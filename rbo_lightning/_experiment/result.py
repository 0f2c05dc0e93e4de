"""result.json, and the one figure that sums a run up."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import __version__
from .._storage.atomic import write_atomically

FORMAT_VERSION = 1
INTERVAL_SUFFIX = "_ci95"
_ENGINE_PREFIXES = ("outer_loss", "inner_", "linear_", "idle_", "hypergradient_")


def write_json(path: Path, **entries: Any) -> None:
    """Strict JSON, in which a number that is not finite is null. It ends with the libraries' versions."""
    strict = json.loads(json.dumps(entries | {"versions": versions()}), parse_constant=lambda _: None)
    write_atomically(path, (json.dumps(strict, indent=2) + "\n").encode())


def write_result(path: Path, metrics: Mapping[str, float], **facts: Any) -> None:
    figures = dict(sorted(metrics.items()))
    counted = [name for name in figures if name.startswith("oracles/")]
    oracles = {name.removeprefix("oracles/"): int(figures.pop(name)) for name in counted}
    write_json(path, format_version=FORMAT_VERSION, metrics=figures, oracles=oracles, **facts)


def versions() -> dict[str, str]:
    return {
        "rbo-lightning": __version__,
        "python": platform.python_version(),
        **{package: version(package) for package in ("torch", "lightning", "geoopt")},
    }


def importance(quantity: str) -> int:
    """Sort key: accuracy, the task's other figures, the outer loss, then the solvers' diagnostics."""
    if quantity == "accuracy":
        return 0
    if not quantity.startswith(_ENGINE_PREFIXES):
        return 1
    return 2 if quantity.startswith("outer_loss") else 3


def headline(metrics: Mapping[str, float]) -> str | None:
    """The main figure of the latest stage that has any, such as `test/accuracy 98.71% ± 0.20%`."""
    for stage in ("test", "val", "train"):
        names = [name for name in metrics if name.startswith(f"{stage}/")]
        names = [name for name in names if not name.endswith(INTERVAL_SUFFIX)]
        if names:
            return _describe(min(names, key=lambda name: importance(name.partition("/")[2])), metrics)
    return None


def _describe(name: str, metrics: Mapping[str, float]) -> str:
    style = ".2%" if "accuracy" in name and 0 <= metrics[name] <= 1 else ".5g"
    interval = metrics.get(name + INTERVAL_SUFFIX)
    untrained = metrics.get(name.replace("/", "/untrained_", 1))
    figure = f"{name} {metrics[name]:{style}}" + ("" if interval is None else f" ± {interval:{style}}")
    return figure if untrained is None else f"{figure} (untrained {untrained:{style}})"
