"""The memory of a step of MiniImageNet's size, on made-up images."""

from collections.abc import Iterator
from functools import partial

from rbo_lightning.models import Conv4

from .. import made_up
from ..harness import Bound, Results, Row, Settings
from . import few_shot


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    yield Bound("peak MB", 4000), max(result.megabytes for result in results.values())


def rows(settings: Settings) -> Iterator[Row]:
    tasks, side = (2, 8) if settings.toy else (16, 84)
    episodes = partial(made_up.episodes, tasks, (3, side, side), queries=15)
    yield Row(
        f"one FewShot step of {tasks} tasks, 5-way, 5 shots and 15 queries, 3×{side}×{side}, float32",
        {"Conv4 of width 32": partial(few_shot.ours, partial(Conv4, width=32), episodes)},
        [few_shot.ACCURATE],
        targets,
        repeats=1,
    )
