"""One few-shot step. Everyone fits the same logistic head, and is judged by the same exact hypergradient."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import nn

import rbo_lightning as rbo
from rbo_lightning.data import Episodes, Omniglot
from rbo_lightning.models import Conv4
from rbo_lightning.tasks import FewShot

from .. import few_shot_peers as peers
from .. import made_up
from ..harness import Bound, Laps, Results, Row, Settings
from ..logistic_head import PENALTY, Judge, usual_conv4
from ..training import time_steps

Source = Callable[[], Iterator[Episodes]]

ACCURATE = Bound("hypergradient error", 0.05)
our_conv4 = partial(Conv4, channels=1)


def omniglot(settings: Settings, tasks: int = 16) -> Iterator[Episodes]:
    if settings.toy:
        return made_up.episodes(max(tasks // 8, 1), (1, 16, 16), shots=1, queries=1)
    loader = Omniglot(settings.data, tasks_per_batch=tasks).train_dataloader()
    return itertools.chain.from_iterable(itertools.repeat(loader))


def ours(make_backbone: Callable[[], nn.Module], episodes: Source, laps: Laps) -> None:
    task = FewShot(make_backbone(), "logistic", PENALTY, method=rbo.Method(outer=rbo.optim.Adam()))
    time_steps(task, episodes(), laps, Judge(task.backbone, task.log_scale))


def backbone_alone(together: bool, episodes: Source, laps: Laps) -> None:
    backbone = our_conv4()
    for (support, _, query, _), lap in zip(episodes(), laps, strict=True):
        images = torch.cat([support, query], 1)
        backbone.zero_grad()
        with lap:
            for chunk in [images.flatten(0, 1)] if together else images:
                backbone(chunk).square().sum().backward()


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    def fastest(word: str) -> float:
        return min(result.seconds for name, result in results.items() if word in name)

    own = results["FewShot"].seconds
    yield Bound("times the backbone's best pass", 1.2), own / fastest("alone")
    if any("usual Conv4" in name for name in results):
        yield Bound("times as fast as the fastest peer", 1.7, at_least=True), fastest("usual Conv4") / own
        yield Bound("the same, if the peers borrow our Conv4", 1, at_least=True), fastest(", our Conv4") / own


def rows(settings: Settings) -> Iterator[Row]:
    episodes = partial(omniglot, settings)
    contenders = {
        "FewShot": partial(ours, our_conv4, episodes),
        "our Conv4 alone, all tasks": partial(backbone_alone, True, episodes),
        "our Conv4 alone, task by task": partial(backbone_alone, False, episodes),
        "FewShot with BatchNorm": partial(ours, usual_conv4, episodes),
    }
    for name, train, fit, usual in settings.peers * [
        ("learn2learn ANIL", peers.task_by_task, peers.learn2learn_anil, peers.learn2learn_conv4),
        ("higher", peers.task_by_task, peers.higher_unrolled, usual_conv4),
        ("torchopt unrolled", peers.tasks_together, peers.torchopt_unrolled, usual_conv4),
        ("torchopt implicit", peers.tasks_together, peers.torchopt_implicit, usual_conv4),
    ]:
        contenders[f"{name}, usual Conv4"] = partial(train, fit, usual, episodes)
        contenders[f"{name}, our Conv4"] = partial(train, fit, our_conv4, episodes)
    title = "16 Omniglot tasks, 5-way, 5 shots and 5 queries, logistic head, float32"
    yield Row(title, contenders, [ACCURATE], targets, repeats=7)
