"""Judging labels when none is trusted: each is taken to be right, or else one of the other classes at random."""

import torch
from torch import Tensor

from ._linear import cross_entropy

_SHARPNESSES = tuple(2 ** (step / 4) for step in range(-8, 13))
# A small set cannot tell wrong labels from an unsure classifier. So the rate has a prior, worth this many labels.
_PRIOR_RATE, _PRIOR_COUNT = 0.1, 100
_EM_STEPS = 50


def deal(labels: Tensor, folds: int) -> Tensor:
    """A fold for each sample, at random but always the same, with each class spread evenly."""
    shuffled = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)).to(labels.device)
    return shuffled[labels[shuffled].argsort(stable=True)].argsort() % folds


def out_of_fold(scores: Tensor, folds: Tensor) -> Tensor:
    """From (folds, classes, samples), each sample's scores by the classifier that did not train on it."""
    return scores.gather(0, folds.expand(1, *scores.shape[1:]))[0]


def noisy_cross_entropy(scores: Tensor, labels: Tensor, replaced: float) -> Tensor:
    """If that share of the labels were drawn at random. It is bounded, so a wrong label hardly pulls."""
    return -((1 - replaced) * (-cross_entropy(scores, labels)).exp() + replaced / len(scores)).log()


def chances_of_being_right(scores: Tensor, labels: Tensor) -> Tensor:
    """Bayes' rule for each label, given out-of-fold scores.

    The scores' sharpness and the rate of wrong labels are the most probable ones, by expectation-maximisation.
    """
    others = len(scores) - 1
    beliefs = torch.stack([(-cross_entropy(x * scores, labels)).exp() for x in _SHARPNESSES])
    rate = torch.full_like(beliefs[:, :1], _PRIOR_RATE)
    for _ in range(_EM_STEPS):
        right, wrong = (1 - rate) * beliefs, rate * (1 - beliefs) / others
        chances = right / (right + wrong)
        mistakes = (1 - chances).sum(1, keepdim=True) + _PRIOR_RATE * _PRIOR_COUNT
        # Past this rate a label would speak against its own class.
        rate = (mistakes / (len(labels) + _PRIOR_COUNT)).clamp_max(others / (others + 1))
    prior = _PRIOR_COUNT * (_PRIOR_RATE * rate.log() + (1 - _PRIOR_RATE) * (1 - rate).log())
    return chances[((right + wrong).log().sum(1) + prior[:, 0]).argmax()]
