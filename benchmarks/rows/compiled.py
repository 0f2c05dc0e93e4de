"""Whether `torch.compile` pays on the few-shot backbone. It needs a C++ compiler."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import nn

from ..harness import Bound, Results, Row, Settings
from . import few_shot


def compiled_conv4() -> nn.Module:
    backbone = few_shot.our_conv4()
    backbone.forward = torch.compile(backbone.forward)  # the judge's hook stays outside
    return backbone


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    plain, compiled = (result.seconds for result in results.values())
    yield Bound("times as fast when compiled", 1.1, at_least=True), plain / compiled


def rows(settings: Settings) -> Iterator[Row]:
    episodes = partial(few_shot.omniglot, settings)
    yield Row(
        "the few-shot step, without the time that compiling takes",
        {
            "FewShot": partial(few_shot.ours, few_shot.our_conv4, episodes),
            "with a compiled backbone": partial(few_shot.ours, compiled_conv4, episodes),
        },
        [few_shot.ACCURATE],
        targets,
    )
