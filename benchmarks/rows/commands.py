"""How long the commands that only print something make one wait."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from ..harness import Bound, Laps, Results, Row, Settings

RBO = (sys.executable, "-m", "rbo_lightning")


def answer(words: list[str], expected: str, laps: Laps) -> None:
    for lap in laps:
        with lap:
            output = subprocess.run([*RBO, *words], capture_output=True, text=True, check=True).stdout
        lap.figures = {"right answers": float(expected in output)}


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    yield Bound("seconds of the slower", 1), max(result.seconds for result in results.values())


def rows(settings: Settings) -> Iterator[Row]:
    yield Row(
        "from starting Python to its exit",
        {
            "rbo --help": partial(answer, ["--help"], "configs"),
            "rbo configs": partial(answer, ["configs"], "few_shot/omniglot"),
        },
        [Bound("right answers", 1, at_least=True)],
        targets,
        show_memory=False,
    )
