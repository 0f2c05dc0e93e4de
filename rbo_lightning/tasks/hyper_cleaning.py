"""Data hyper-cleaning: a weight for each training sample, so that wrong labels stop mattering."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import LabelledBatch, Provenance
from ..errors import ConfigurationError, DataError
from ..estimators import Implicit
from ..method import Method
from ..optim import Descent
from ..solvers import ConjugateGradient, NewtonCG
from ._kronecker import kronecker_inverse, principal_directions, sketch
from ._linear import LinearClassifier, Variables, cross_entropy, scores

__all__ = ["HyperCleaning", "Suspect"]

# A step of length one in `offsets` changes a typical weight by this much, however many samples there are.
_STRIDE = 0.35


class Suspect(NamedTuple):
    row: int  # in the source, from 0
    label: int | str
    suggested_label: int | str  # the classifier's choice, which may be the given label
    probability: float  # that the classifier gives to `label`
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


class HyperCleaning(LinearClassifier):
    """Finds `weights` from 0 to 1 for which a classifier trained on the weighted samples fits the trusted ones.

    The classifier Z minimises the weighted mean cross-entropy plus `penalty` ‖Z‖². A batch is a
    `rbo.data.LabelledBatch` of standardised inputs. All weights start at one half, and a label is suspect if
    its weight falls below that. If the true labels are known, `f1` scores the other labels against those that are right.

    Args:
        penalty: The weight of ‖Z‖².
        method: None means normalised gradient steps with a damped inner Hessian. An exact hypergradient lowers
            the outer loss faster, but by fitting the noise in the trusted samples, and so cleans worse.
    """

    offsets: Tensor

    def __init__(self, penalty: float = 1e-3, method: Method | None = None) -> None:
        if method is None:
            damped = ConjugateGradient(tol=0.0, steps=2, warm_start=False, shift=1.0)
            method = Method(NewtonCG(tol=0.02), Implicit(damped), Descent(lr=1e3, adaptive=True))
        super().__init__(method)
        if not penalty > 0:
            raise ConfigurationError(f"penalty is {penalty}. Give a positive number.")
        self.penalty = penalty
        self._directions: tuple[Tensor, Tensor] | None = None

    @property
    def weights(self) -> Tensor:
        return (0.5 + _STRIDE * len(self.offsets) ** 0.5 * self.offsets).clamp(0, 1)

    def init_outer(self, batch: LabelledBatch) -> Variables:
        return {"offsets": batch.inputs.new_zeros(len(batch.labels))}

    def embed(self, batch: LabelledBatch) -> _Weighted:
        if len(batch.labels) != len(self.offsets):
            raise DataError(
                f"There are weights for {len(self.offsets)} samples, and the batch has {len(batch.labels)}. "
                "Give the samples that they were made for."
            )
        return _Weighted(*batch, self.weights)

    def inner_loss(self, inner: Variables, batch: _Weighted) -> Tensor:
        losses = cross_entropy(scores(inner, batch.inputs), batch.labels)
        return (batch.weights * losses).mean() + self.penalty * inner["classifier"].square().sum()

    def inverse_hessian(self, inner: Variables, batch: _Weighted) -> Callable[[Variables], Variables]:
        if self._directions is None:
            self._directions = principal_directions(batch.inputs)
        values, vectors = (x.to(batch.inputs) for x in self._directions)
        rows = sketch(len(batch.labels))
        probabilities = scores(inner, batch.inputs[rows]).softmax(0)
        weighted = probabilities * batch.weights[rows] / probabilities.shape[1]
        curvature = weighted.sum(1).diag() - weighted @ probabilities.T
        return kronecker_inverse(curvature, (values, vectors), 2 * self.penalty)

    def compute_metrics(self, inner: Variables, batch: _Weighted) -> Variables:
        kept = batch.weights >= 0.5
        metrics = super().compute_metrics(inner, batch) | {"suspect_share": ~kept}
        if batch.provenance is not None and batch.provenance.true_labels is not None:
            right = batch.labels == torch.from_numpy(batch.provenance.true_labels).to(batch.labels)
            metrics["f1"] = 2 * (kept & right).sum() / (kept.sum() + right.sum())
        return metrics

    def suspects(self, batch: LabelledBatch) -> list[Suspect]:
        """The samples whose weight fell, starting with the label that the classifier believes least."""
        inner, weighted = self.adapt(batch)
        probabilities = scores(inner, batch.inputs).softmax(0)
        beliefs = probabilities.gather(0, batch.labels[None])[0]
        order = beliefs.argsort(stable=True)
        order = order[weighted.weights[order] < 0.5]
        rows, labels, guesses = (
            x.numpy(force=True) for x in (order, batch.labels[order], probabilities.argmax(0)[order])
        )
        if batch.provenance is not None:
            names = batch.provenance.class_names
            rows, labels, guesses = batch.provenance.rows[rows], names[labels], names[guesses]
        columns = (rows, labels, guesses, beliefs[order], weighted.weights[order])
        return list(map(Suspect, *(column.tolist() for column in columns)))
