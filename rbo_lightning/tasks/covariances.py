"""Calibrating a classifier of SPD matrices to a new person from a few of their trials."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import geoopt
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import Method, linalg, manifolds
from .._validation import require_count, require_positive
from ..data import check_spd
from ..errors import CheckpointError, DataError
from ..optim import Adam
from ._linear import Variables
from ._tangent import congruence, frechet_mean, identity, traces, vectorise
from .few_shot import EpisodicTask
from .few_shot._batch import one_hot, without
from .full_batch import FullBatchTask

__all__ = ["CovarianceFewShot"]

_OUTER_LR = 0.05
# Where the logarithmic outer variables start.
_STARTS = {"log_shrinkage": 0.05, "log_recentred_shrinkage": 2.0, "log_pull": 100.0, "log_scale": 30.0}
# Adam moves every number equally far, so these set how fast each variable learns.
_PACES = {"filters": 0.3, "prior": 0.3}
_FILTER_PENALTY = 0.02


class _Filtered(NamedTuple):
    support: Tensor  # (tasks, n, d, d)
    targets: Tensor  # (tasks, n, classes), one-hot
    weights: Tensor  # (tasks, n): their mean is one, each class has the same share, and padding has none
    query: Tensor  # (tasks, m, d, d)
    query_labels: Tensor  # (tasks, m)


class CovarianceFewShot(FullBatchTask, EpisodicTask):
    """Few-shot classification of SPD matrices, where each episode is one person and the classes stay the same.

    The inner variable is the reference point, the Fréchet mean of the support. Re-centring there removes much
    of what sets people apart: Zanini, Congedo, Jutten, Said and Berthoumieu, "Transfer Learning: A Riemannian
    Geometry Framework With Applications to Brain-Computer Interfaces" (2018). The head is a ridge regression in
    that tangent space, in closed form, which is pulled towards a prior. The prior, the pull, spatial filters and
    two shrinkages are the outer variables. A query's prediction depends on the support and on itself alone.

    Each channel is divided by its typical size in the support. The matrices are then filtered, shrunk towards the
    identity and divided by a power of their trace. The features at the reference R are (1 + s) log(R^-½ C R^-½ + s I).

    Args:
        prior_penalty: The weight of the prior's squared norm in the outer loss. Lower it with many people.
        decay_steps: The outer step size falls to nearly zero over this many steps. None keeps it level.
        method: None means Adam at the outer level.

    Example:
        >>> trials = torch.eye(2) * torch.tensor([[4.0, 1], [1, 4], [3, 1]])[:, None]
        >>> task = rbo.tasks.CovarianceFewShot().build((trials[None, :2], torch.tensor([[0, 1]])))
        >>> task.predict_probabilities(trials[:2], [0, 1], trials[2:]).argmax(-1)
        tensor([0])
    """

    classes: list[Any] | None = None
    """The labels as the datamodule's file has them, in the order of the probabilities."""

    filters: Tensor
    prior: Tensor
    normalisation: Tensor
    log_shrinkage: Tensor
    log_recentred_shrinkage: Tensor
    log_pull: Tensor
    log_scale: Tensor

    def __init__(
        self, prior_penalty: float = 0.15, decay_steps: int | None = None, method: Method | None = None
    ) -> None:
        super().__init__(method or Method(outer=Adam(_OUTER_LR)))
        require_positive(self, or_zero=True, prior_penalty=prior_penalty)
        require_count(self, 1, decay_steps=decay_steps)
        self.prior_penalty, self.decay_steps = prior_penalty, decay_steps

    def setup(self, stage: str) -> None:
        if (classes := getattr(getattr(self.trainer, "datamodule", None), "classes", None)) is not None:
            self._adopt_classes(np.asarray(classes).tolist())
        super().setup(stage)

    def init_outer(self, batch: Sequence[Tensor]) -> Variables:
        support, labels = batch[:2]
        return self._starts(support, len(self.classes or range(int(labels.max()) + 1)))

    @staticmethod
    def _starts(support: Tensor, classes: int) -> Variables:
        side = support.shape[-1]
        return {
            "filters": support.new_zeros(side, side),  # less the identity
            "prior": support.new_zeros(side * (side + 1) // 2 + 1, classes),  # the last row is the intercept
            "normalisation": support.new_ones(()),
            **{name: support.new_tensor(math.log(start)) for name, start in _STARTS.items()},
        }

    def embed(self, batch: Sequence[Tensor]) -> _Filtered:
        support, labels, query, query_labels = super().embed(batch)
        side, classes = len(self.filters), self.prior.shape[1]
        if any(x.shape[2:] != (side, side) for x in (support, query)) or int(labels.max()) >= classes:
            raise DataError(
                f"The task takes episodes of {side} × {side} matrices in {classes} classes, and got shapes "
                f"{tuple(support.shape)} and {tuple(query.shape)}, with labels up to {int(labels.max())}. Use the "
                "channels and the classes of training."
            )
        targets = one_hot(labels, classes).to(support)
        weights = (targets / targets.sum(1, keepdim=True).clamp_min(1)).sum(-1)
        weights = weights / weights.mean(1, keepdim=True)
        # Each channel is measured in the support's own unit.
        gains = (weights[..., None] * support.diagonal(0, -2, -1).log()).mean(1).mul(-0.5).exp()
        basis = gains[..., None] * (identity(support) + _PACES["filters"] * self.filters)
        support, query = (self._condition(congruence(x, basis)) for x in (support, query))
        return _Filtered(support, targets, weights, query, query_labels)

    def _condition(self, matrices: Tensor) -> Tensor:
        power = (traces(matrices) / matrices.shape[-1])[..., None, None]
        return (matrices + self.log_shrinkage.exp() * power * identity(matrices)) / power**self.normalisation

    def init_inner(self, batch: _Filtered) -> Variables:
        mean = linalg.sym(batch.support.detach().mean(1))
        return {"reference": geoopt.ManifoldTensor(mean, manifold=manifolds.SPD())}

    def inner_loss(self, inner: Variables, batch: _Filtered) -> Tensor:
        return (batch.weights * manifolds.SPD().dist2(inner["reference"][:, None], batch.support)).mean(1) / 2

    def solve_inner(self, inner: Variables, batch: _Filtered) -> Variables:
        return {"reference": frechet_mean(batch.support, batch.weights, inner["reference"])}

    def outer_loss(self, inner: Variables, batch: _Filtered) -> Tensor:
        losses = super().outer_loss(inner, batch)
        prior, filters = (_PACES[name] * self.get_parameter(name) for name in ("prior", "filters"))
        return losses + self.prior_penalty * prior.square().sum() + _FILTER_PENALTY * filters.square().sum()

    def logits(self, inner: Variables, batch: _Filtered) -> Tensor:
        count, whitener = batch.support.shape[1], linalg.invsqrtm(inner["reference"])
        shrinkage, scale = self.log_recentred_shrinkage.exp(), self.log_scale.exp()
        recentred = congruence(torch.cat([batch.support, batch.query], 1), whitener)
        features = (1 + shrinkage) * vectorise(linalg.logm(recentred + shrinkage * identity(recentred)))
        features = features - (batch.weights[..., None] * features[:, :count]).mean(1, keepdim=True)
        prior = _PACES["prior"] * (features @ self.prior[:-1] + self.prior[-1])
        # The head minimises the weighted ‖features head - targets‖² + pull ‖head - prior‖², solved in the dual.
        gram = features @ features[:, :count].mT
        targets = scale * (batch.targets - (batch.weights[..., None] * batch.targets).mean(1, keepdim=True))
        present = batch.targets.sum((1, 2), keepdim=True)  # the support without its padding
        weights = batch.weights[..., None] * present / count
        system = weights * gram[:, :count] + self.log_pull.exp() * identity(gram[:, :count])
        dual = torch.linalg.solve(system, weights * (targets - prior[:, :count]))
        return without(prior[:, count:] + gram[:, count:] @ dual, batch.targets.sum(1, keepdim=True) == 0)

    def test_step(self, batch: Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Also logs `test/untrained_accuracy`, which the outer variables' starts get on the same episodes."""
        trained = {name: x.detach().clone() for name, x in self.named_parameters()}
        try:
            self._assign(self._starts(self.filters, self.prior.shape[1]))
            adapted = self.adapt(batch)
            with torch.no_grad():
                accuracies = self.episode_metrics(*adapted)["accuracy"]
        finally:
            self._assign(trained)
        self._means[dataloader_idx, "untrained_accuracy"].to(self.device).update(accuracies)
        return super().test_step(batch, batch_idx, dataloader_idx)

    @torch.no_grad()
    def _assign(self, values: Variables) -> None:
        for name, value in values.items():
            self.get_parameter(name).copy_(value)

    def predict_probabilities(self, support: ArrayLike, labels: ArrayLike, query: ArrayLike) -> Tensor:
        """For one person, the probabilities of `classes`, of shape (queries, classes).

        Args:
            support: The calibration matrices, (n, d, d).
            labels: Their labels, spelt as in training. A class that is absent here is never predicted, and
                leaves the reference point off centre.
            query: The matrices to classify, (m, d, d). One matrix, (d, d), gives the shape (classes,). Their
                unit is the support's.
        """
        names, given = self.classes or list(range(self.prior.shape[1])), np.asarray(labels).ravel().tolist()
        matrices = [x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x) for x in (support, query)]
        if matrices[1].ndim == 2 and matrices[1].shape == matrices[0].shape[1:]:
            return self.predict_probabilities(support, labels, matrices[1][None])[0]
        for stack, name in zip(matrices, ("the support", "the query"), strict=True):
            check_spd(stack, name)
        if not set(given) <= set(names) or len(set(given)) < 2 or len(given) != len(matrices[0]):
            raise DataError(
                f"There are {len(given)} labels, of the classes {sorted(set(given))}, for {len(matrices[0])} "
                f"matrices. Give one for each, with at least two of the classes {names}."
            )
        first, second = (
            torch.from_numpy(x.astype(np.float64, order="C")).to(self.prior)[None] for x in matrices
        )
        indices = torch.tensor([[names.index(x) for x in given]], device=first.device)
        return self.predict_step((first, indices, second))[0]

    @staticmethod
    def _step_share(decay_steps: int, step: int) -> float:
        """Level for half of the steps, then down."""
        return min(1.0, max(2 * (1 - step / decay_steps), 0.01))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["classes"] = self.classes

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._adopt_classes(checkpoint.get("classes") or self.classes)

    def _adopt_classes(self, classes: list[Any] | None) -> None:
        # Version 0.2.0 stored a table's labels 01 and TRUE as 1 and True.
        ours, theirs = (
            [str(x).lower().lstrip("0") for x in names or ()] for names in (self.classes, classes)
        )
        if self.classes is not None and ours != theirs:
            raise CheckpointError(
                f"The data and the trained prior have different classes: {self.classes} and {classes}. Name them "
                "alike, or train on this data."
            )
        self.classes = classes
