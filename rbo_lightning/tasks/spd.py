"""Hyper-representation of SPD matrices: features are learned outside, and a linear head inside."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .. import Method
from ..data import SPDBatch, SPDFolds
from ._linear import INTERCEPT_PENALTY, Variables, accuracies, has_intercept
from ._spd_representation import Representation, Sides
from ._tangent import identity
from .full_batch import ClosedFormTask

__all__ = ["SPDClassification", "SPDRegression"]

_BASELINE_STEPS = 2000
_LEAST_PROBABILITY = 1e-15


class SPDClassification(Representation):
    """Classifies SPD matrices. The head is a logistic regression, and the outer loss its cross-entropy.

    The features come from an SPDNet, as in Han, Mishra, Jawanpuria and Takeda, "A Framework for Bilevel
    Optimization on Riemannian Manifolds" (2024), from the whole tangent space, or from both. Unlike there, they
    are centred and weighted by √2 off the diagonal. For the test, the head is fitted to all training matrices.

    A BiMap layer discards information, and one as wide as its input only rotates. The tangent space discards none.
    The tangent features of a matrix C are gain (1 + s) log(Bᵀ C B + s I), where B whitens a reference point. That
    starts at the Fréchet mean; `reference` moves it freely, and `flattening` towards a multiple of the identity.
    The shrinkage s starts at 0.05, and the gain at 1. Gaussian priors hold all four near their starts.

    Random splits train side by side, each with its own variables. An adaptive method shares its step lengths
    between them.

    Args:
        widths: The side of the matrices after each BiMap layer. None exceeds that of the data.
        regularization: λ in the head's penalty λ/2 ‖head‖². None is one over the number of matrices.
        start: Begin with the inner matrices' principal directions, or with random ones.
        floor: ReEig's least eigenvalue, relative to a typical eigenvalue of the data.
        method: How to solve it.
        tangent: Give the head the whole tangent space, and learn its reference point, a shrinkage and a gain.
            `widths` may then be empty. The test also logs `baseline_*` and `untrained_*`.
        intercept: Give the head an intercept. That of Han et al. has none.

    References:
        Huang and Van Gool, *A Riemannian Network for SPD Matrix Learning*,
        <https://arxiv.org/abs/1608.04233>.

    Example:
        >>> matrices = rbo.data.RandomSPD(samples=40, dimension=3).batch("train")
        >>> torch.save({"X": matrices, "y": (matrices[:, 0, 1] > 0).long()}, "trials.pt")
        >>> batch = rbo.data.SPDArrays("trials.pt", splits=1).batch("train")
        >>> result = rbo.solve(rbo.tasks.SPDClassification(widths=[2]).build(batch), batch, max_steps=2)
        >>> result.value < result.history[0]["outer_loss"]
        True
    """

    def __init__(
        self,
        widths: Sequence[int] = (20, 5),
        regularization: float | None = 0.1,
        start: Literal["principal", "random"] = "principal",
        floor: float = 1e-4,
        method: Method | None = None,
        *,
        tangent: bool = False,
        intercept: bool = True,
    ) -> None:
        super().__init__(widths, regularization, start, floor, method, tangent)
        self.intercept = intercept

    def init_inner(self, batch: Sides) -> Variables:
        heads, classes = batch.inner_weights.shape[:-1], _count_classes(batch)
        inner = {"head": batch.inner.new_zeros(*heads, batch.inner.shape[-1], classes)}
        if has_intercept(self, self.intercept):
            inner["intercept"] = batch.inner.new_zeros(*heads, 1, classes)
        return inner

    def inner_loss(self, inner: Variables, batch: Sides) -> Tensor:
        losses = _cross_entropy(_logits(inner, batch.inner), batch.inner_targets, batch.inner_weights)
        losses = losses + self._strength(batch) / 2 * inner["head"].square().sum((-2, -1))
        if "intercept" in inner:
            losses = losses + INTERCEPT_PENALTY / 2 * inner["intercept"].square().sum((-2, -1))
        return losses.sum() / batch.folds

    def outer_loss(self, inner: Variables, batch: Sides) -> Tensor:
        losses = _cross_entropy(_logits(inner, batch.outer), batch.outer_targets, batch.outer_weights)
        return losses.sum() / batch.folds + self._prior(batch)

    def compute_metrics(self, inner: Variables, batch: Sides) -> Variables:
        metrics = self._judge(self._predictions(inner, batch), batch)
        if self.stage != "train" and metrics["accuracy"].numel() > 1:
            metrics["accuracy_std"] = metrics["accuracy"].std()
        return {name: value.mean() for name, value in metrics.items()}

    def predict_step(self, batch: SPDBatch | SPDFolds, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The class probabilities of the outer matrices. In `SPDFolds`, those that do not judge get NaN."""
        inner, features = self.adapt(batch)
        probabilities = self._predictions(inner, features).softmax(-1)
        return probabilities.where(features.outer_weights[..., None] > 0, math.nan)

    def _predictions(self, inner: Variables, batch: Sides) -> Tensor:
        return _logits(inner, batch.outer)

    def _fit_baseline(
        self, features: np.ndarray, targets: np.ndarray, new: np.ndarray, batch: Sides
    ) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression  # scikit-learn loads slowly

        model = LogisticRegression(max_iter=_BASELINE_STEPS).fit(features, targets)
        probabilities = np.zeros((len(new), _count_classes(batch)))
        probabilities[:, model.classes_] = model.predict_proba(new)
        return np.log(probabilities.clip(_LEAST_PROBABILITY))

    def _judge(self, predictions: Tensor, batch: Sides) -> Variables:
        truth = batch.outer_targets, batch.outer_weights
        return accuracies(predictions.argmax(-1), *truth) | {"log_loss": _cross_entropy(predictions, *truth)}


class SPDRegression(Representation, ClosedFormTask):
    """Predicts a number from an SPD matrix. The head is a ridge regression with an intercept.

    The features are those of `SPDClassification`, and the targets are standardised.

    Args:
        widths: The side of the matrices after each BiMap layer. None exceeds that of the data.
        regularization: λ in the head's penalty λ/2 ‖head‖². None is one over the number of matrices.
        start: Begin with the inner matrices' principal directions, or with random ones.
        floor: ReEig's least eigenvalue, relative to a typical eigenvalue of the data.
        method: How to solve it.
        tangent: As in `SPDClassification`.

    Example:
        >>> batch = rbo.data.RandomSPDRegression(samples=40, dimension=4, rank=2).batch("train")
        >>> result = rbo.solve(rbo.tasks.SPDRegression(widths=[2]).build(batch), batch, max_steps=2)
        >>> result.value < result.history[0]["outer_loss"]
        True
    """

    _real_targets = True

    def __init__(
        self,
        widths: Sequence[int] = (10,),
        regularization: float | None = 0.1,
        start: Literal["principal", "random"] = "principal",
        floor: float = 1e-4,
        method: Method | None = None,
        *,
        tangent: bool = False,
    ) -> None:
        super().__init__(widths, regularization, start, floor, method, tangent)

    def embed(self, batch: SPDBatch | SPDFolds) -> Sides:
        features = super().embed(batch)
        mean, spread = _location_and_scale(features.inner_targets, features.inner_weights)
        # Each fold is centred on its own matrices, which stands in for its intercept.
        centre = features.inner_weights.unsqueeze(-2) @ features.inner / features.inner.shape[-2]
        return features._replace(
            inner=features.inner - centre,
            inner_targets=(features.inner_targets - mean) / spread,
            outer=features.outer - centre,
            outer_targets=(features.outer_targets - mean) / spread,
        )

    def init_inner(self, batch: Sides) -> Variables:
        return {"head": torch.zeros_like(batch.inner[..., 0, :])}

    def inner_loss(self, inner: Variables, batch: Sides) -> Tensor:
        errors = _mean_square(_predict(batch.inner, inner) - batch.inner_targets, batch.inner_weights)
        return (errors + self._strength(batch) * inner["head"].square().sum(-1)).sum() / (2 * batch.folds)

    def outer_loss(self, inner: Variables, batch: Sides) -> Tensor:
        errors = _mean_square(_predict(batch.outer, inner) - batch.outer_targets, batch.outer_weights)
        return errors.sum() / (2 * batch.folds) + self._prior(batch)

    def exact_inner(self, batch: Sides) -> Variables:
        X, y = batch.inner, batch.inner_targets
        weighted = X.mT * batch.inner_weights.unsqueeze(-2) / X.shape[-2]
        ridge = self._strength(batch)[..., None, None] * identity(X)
        return {"head": torch.linalg.solve(weighted @ X + ridge, weighted @ y[..., None])[..., 0]}

    def compute_metrics(self, inner: Variables, batch: Sides) -> Variables:
        r2 = self._judge(self._predictions(inner, batch), batch)["r2"]
        return {"r2": r2.mean(), **super().compute_metrics(inner, batch)}

    def predict_step(self, batch: SPDBatch | SPDFolds, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The outer matrices' predictions, in the targets' unit. In `SPDFolds`, those that do not judge get NaN."""
        inner, features = self.adapt(batch)
        mean, spread = _location_and_scale(Sides.of(batch).inner_targets, features.inner_weights)
        return (mean + spread * _predict(features.outer, inner)).where(features.outer_weights > 0, math.nan)

    def _predictions(self, inner: Variables, batch: Sides) -> Tensor:
        return _predict(batch.outer, inner)

    def _fit_baseline(
        self, features: np.ndarray, targets: np.ndarray, new: np.ndarray, batch: Sides
    ) -> np.ndarray:
        from sklearn.linear_model import Ridge  # scikit-learn loads slowly

        return Ridge().fit(features, targets).predict(new)

    def _judge(self, predictions: Tensor, batch: Sides) -> Variables:
        spread = _location_and_scale(batch.outer_targets, batch.outer_weights)[1]
        return {"r2": 1 - _mean_square((predictions - batch.outer_targets) / spread, batch.outer_weights)}


def _count_classes(batch: Sides) -> int:
    return int(max(batch.inner_targets.max(), batch.outer_targets.max())) + 1


def _logits(inner: Variables, features: Tensor) -> Tensor:
    # Unlike a matrix product, einsum does not copy the features for each fold.
    return torch.einsum("...nf,...fc->...nc", features, inner["head"]) + inner.get("intercept", 0.0)


def _cross_entropy(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    chosen = logits.log_softmax(-1).gather(-1, labels.expand(logits.shape[:-1])[..., None])
    return -(weights * chosen[..., 0]).mean(-1)


def _location_and_scale(targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = (weights * targets).mean(-1, keepdim=True)
    return mean, _mean_square(targets - mean, weights).sqrt()[..., None]


def _predict(features: Tensor, inner: Variables) -> Tensor:
    return (features @ inner["head"][..., None])[..., 0]


def _mean_square(errors: Tensor, weights: Tensor) -> Tensor:
    return (weights * errors.square()).mean(-1)
