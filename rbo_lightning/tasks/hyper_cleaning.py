"""Data hyper-cleaning: a weight for each training sample, so that wrong labels stop mattering."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method
from .._validation import require_positive
from ..data import LabelledArrays, LabelledBatch, Provenance
from ..errors import DataError
from ..estimators import Implicit
from ..optim import Descent
from ..solvers import ConjugateGradient, NewtonCG
from ._kronecker import kronecker_inverse, principal_directions, sketch
from ._label_noise import chances_of_being_right, deal, noisy_cross_entropy, out_of_fold
from ._linear import LinearClassifier, Variables, accuracies, cross_entropy, scores

__all__ = ["HyperCleaning", "Suspect"]

# A step of length one in `offsets` changes a typical weight by this much, however many samples there are.
_STRIDE = 0.5
_REFIT_TOLERANCE = 0.005
# Without trusted samples:
_FOLDS = 5
_ASSUMED_NOISE = 0.3  # the share of random labels that the outer loss allows for
_REFIT_ROUNDS = 2


class Suspect(NamedTuple):
    """A training label that may be wrong.

    Attributes:
        row: The sample's position in the source, from 0.
        label: The label that it was given.
        suggested_label: The classifier's choice.
        probability: The estimated probability that `label` is right.
        weight: The sample's weight from the bilevel problem.
    """

    row: int
    label: int | str
    suggested_label: int | str
    probability: float
    weight: float


class _Weighted(NamedTuple):
    """A `LabelledBatch` with the weights, which mini-batches then draw along with their samples."""

    inputs: Tensor
    labels: Tensor
    held_inputs: Tensor
    held_labels: Tensor
    classes: int
    provenance: Provenance | None
    weights: Tensor
    folds: Tensor | None = None  # each sample's, if none is trusted. The held samples are then the inputs


class HyperCleaning(LinearClassifier):
    """Finds `weights` from 0 to 1 for which a classifier trained on the weighted samples fits the trusted ones.

    The classifier Z minimises the weighted mean cross-entropy plus `penalty` ‖Z‖². A batch is a
    `rbo.data.LabelledBatch` of standardised inputs. `bilevel_accuracy` is that classifier's, and `bilevel_f1`
    scores the weights of at least one half against the labels that are right, if those are known.

    Such weights also drop many right labels, the more so the fewer are wrong. So `suspects`, `accuracy` and
    `f1` come from `refit`, which is not run during training or in the published method. A classifier trained on
    the weights of at least one half gives each label a probability p, and its chance is p / (p + 1 / classes).
    A label is kept if that chance is at least one half, and the final classifier has the chances as its weights.

    A batch without held samples is cross-validated. There is a classifier for each of five folds, and the outer
    loss judges it on its own fold's labels, as if 30% of them were random. The refit then estimates the rate of
    wrong labels, with a prior of 10 in 100. The accuracies are out of fold, and against the given labels.

    Args:
        penalty: The weight of ‖Z‖².
        method: None means normalised steps with a damped, sampled inner Hessian. An exact hypergradient
            lowers the outer loss faster, but by fitting the noise in the trusted samples, and so cleans worse.
            The linear solve is four CG steps, on the Hessian of 5,000 samples plus 0.3 I.

    References:
        Franceschi, Donini, Frasconi and Pontil, *Forward and Reverse Gradient-Based Hyperparameter
        Optimization*, <https://arxiv.org/abs/1703.01785>.

    Example:
        >>> labels = torch.arange(60) % 2
        >>> x = 6 * labels[:, None] + torch.randn(60, 2, generator=torch.Generator().manual_seed(0))
        >>> labels[7] = 0  # a wrong label
        >>> torch.save({"X": x, "y": labels}, "noisy.pt")
        >>> batch = rbo.data.LabelledArrays("noisy.pt", trusted_share=0).batch("train")
        >>> task = rbo.tasks.HyperCleaning().build(batch)
        >>> result = rbo.solve(task, batch, max_steps=2)
        >>> [suspect.row for suspect in task.suspects(batch)]
        [7]
    """

    shards_samples = True
    offsets: Tensor

    def __init__(self, penalty: float = 1e-3, method: Method | None = None) -> None:
        if method is None:
            damped = ConjugateGradient(
                0.0, 4, warm_start=False, shift=0.3, precondition=False, batch_size=5000
            )
            method = Method(NewtonCG(0.04, batch_size=10000), Implicit(damped), Descent(1e3, adaptive=True))
        super().__init__(method)
        require_positive(self, penalty=penalty)
        self.penalty = penalty
        self._directions: tuple[Tensor, Tensor] | None = None

    @property
    def weights(self) -> Tensor:
        return (0.5 + _STRIDE * len(self.offsets) ** 0.5 * self.offsets).clamp(0, 1)

    def init_outer(self, batch: LabelledBatch) -> Variables:
        return {"offsets": batch.inputs.new_zeros(len(batch.labels))}

    def init_inner(self, batch: _Weighted) -> Variables:
        classifier = super().init_inner(batch)["classifier"]
        return {"classifier": classifier if batch.folds is None else classifier.repeat(_FOLDS, 1, 1)}

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        drawn = isinstance(data, LabelledArrays) and data.trusted is None and data.trusted_share
        if stage == "fit" and drawn:
            warnings.warn(
                f"{drawn:.0%} of the rows are taken as trusted, and are not examined. To examine "
                "every row, set trusted_share to 0.",
                stacklevel=1,
            )
        super().setup(stage)

    def embed(self, batch: LabelledBatch | _Weighted) -> _Weighted:
        if isinstance(batch, _Weighted):  # `refit` brings weights of its own
            return batch
        if len(batch.labels) != len(self.offsets):
            raise DataError(
                f"There are weights for {len(self.offsets)} samples, and the batch has {len(batch.labels)}. "
                "Give the samples that they were made for."
            )
        weighted = _Weighted(*batch, self.weights)
        if len(batch.held_labels):
            return weighted
        return weighted._replace(
            held_inputs=batch.inputs, held_labels=batch.labels, folds=deal(batch.labels, _FOLDS)
        )

    def inner_loss(self, inner: Variables, batch: _Weighted) -> Tensor:
        losses = cross_entropy(scores(inner, batch.inputs), batch.labels)
        weights = batch.weights
        if batch.folds is not None:
            trains = batch.folds != torch.arange(_FOLDS, device=weights.device)[:, None]
            weights = weights * trains * (_FOLDS / (_FOLDS - 1))
        return (weights * losses).mean(-1).sum() + self.penalty * inner["classifier"].square().sum()

    def outer_loss(self, inner: Variables, batch: _Weighted) -> Tensor:
        if batch.folds is None:
            return super().outer_loss(inner, batch)
        return noisy_cross_entropy(_scores(inner, batch.inputs, batch), batch.labels, _ASSUMED_NOISE).mean()

    def inverse_hessian(self, inner: Variables, batch: _Weighted) -> Callable[[Variables], Variables]:
        batch = self._unsharded(batch)  # a sketch of it is cheap, and the same in every process
        if self._directions is None:
            self._directions = principal_directions(batch.inputs)
        values, vectors = (x.to(batch.inputs) for x in self._directions)
        rows = sketch(len(batch.labels))
        probabilities = scores(inner, batch.inputs[rows]).softmax(-2)
        probabilities = probabilities if batch.folds is None else probabilities.mean(0)
        weighted = probabilities * batch.weights[rows] / probabilities.shape[1]
        curvature = weighted.sum(1).diag() - weighted @ probabilities.T
        return kronecker_inverse(curvature, (values, vectors), 2 * self.penalty)

    def refit(self, batch: _Weighted) -> tuple[Variables, Tensor]:
        """Train again, weighting each label by the chance that it is right. Returns Z and those chances."""
        if batch.folds is not None:
            chances = batch.weights
            for _ in range(_REFIT_ROUNDS):
                judge = self._fit(batch, chances)
                chances = chances_of_being_right(_scores(judge, batch.inputs, batch), batch.labels)
            return judge, chances
        # The judge must not see the labels in doubt, or it may learn them by heart.
        judge = self._fit(batch, batch.weights * (batch.weights >= 0.5))
        belief = (-cross_entropy(scores(judge, batch.inputs), batch.labels)).exp()
        chances = belief / (belief + 1 / batch.classes)  # Bayes' rule, at even odds with a random label
        return self._fit(batch, chances), chances

    def _fit(self, batch: _Weighted, weights: Tensor) -> Variables:
        """The classifier for these weights, more exactly than training needs it."""
        training, self.method = self.method, Method(NewtonCG(_REFIT_TOLERANCE))
        try:
            return self.adapt(batch._replace(weights=weights))[0]
        finally:
            self.method = training

    def compute_metrics(self, inner: Variables, batch: _Weighted) -> Variables:
        metrics, kept = {}, {"bilevel_f1": batch.weights >= 0.5}
        if self.stage != "train":
            inner, (refitted, chances) = self._fit(batch, batch.weights), self.refit(batch)
            kept["f1"] = chances >= 0.5
            metrics = _accuracies(refitted, batch) | {"suspect_share": ~kept["f1"]}
        metrics["bilevel_accuracy"] = _accuracies(inner, batch)["accuracy"]
        if batch.provenance is not None and batch.provenance.true_labels is not None:
            right = batch.labels == torch.from_numpy(batch.provenance.true_labels).to(batch.labels)
            metrics |= {name: 2 * (x & right).sum() / (x.sum() + right.sum()) for name, x in kept.items()}
        return metrics

    def suspects(self, batch: LabelledBatch) -> list[Suspect]:
        """The labels that are more likely wrong than right, starting with the worst."""
        weighted = self.embed(batch)
        inner, chances = self.refit(weighted)
        order = chances.argsort(stable=True)[: int((chances < 0.5).sum())]
        guesses = _scores(inner, batch.inputs, weighted).max(0).indices
        rows, labels, suggested = (x.numpy(force=True) for x in (order, batch.labels[order], guesses[order]))
        if batch.provenance is not None:
            names = batch.provenance.class_names
            rows, labels, suggested = batch.provenance.rows[rows], names[labels], names[suggested]
        columns = (rows, labels, suggested, chances[order], weighted.weights[order])
        return list(map(Suspect, *(column.tolist() for column in columns)))


def _scores(inner: Variables, inputs: Tensor, batch: _Weighted) -> Tensor:
    every = scores(inner, inputs)
    return every if batch.folds is None else out_of_fold(every, batch.folds)


def _accuracies(inner: Variables, batch: _Weighted) -> Variables:
    return accuracies(_scores(inner, batch.held_inputs, batch).max(0).indices, batch.held_labels)
