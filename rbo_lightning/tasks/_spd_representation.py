"""What the classification and the regression of SPD matrices share: the way from matrices to features."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import geoopt
import numpy as np
import torch
from torch import Tensor

from .. import Method, linalg, manifolds
from .._validation import require_choice, require_positive
from ..data import SPDBatch, SPDFolds
from ..errors import ConfigurationError, DataError
from ..models import spd_features
from ._linear import Variables
from ._tangent import congruence, frechet_mean, identity, tangent_features, traces, vectorise, within_span
from .full_batch import FullBatchTask

_FIRST_SHRINKAGE = 0.05
# The deviations of Gaussian priors around the start. They keep a small set from being learned by heart.
_PRIOR_DEVIATIONS = {"log_gain": 1.0, "log_shrinkage": 2.0, "flattening": 1.0}
_REFERENCE_DEVIATION = 0.1


class Sides(NamedTuple):
    """Matrices or features for each level. The weights' mean is one, and only they need an axis of folds."""

    inner: Tensor
    inner_targets: Tensor
    outer: Tensor
    outer_targets: Tensor
    inner_weights: Tensor
    outer_weights: Tensor
    folds: int
    counts: Tensor  # how many matrices each head is fitted to
    judges: Tensor  # how many judge each split

    @classmethod
    def of(cls, batch: SPDBatch | SPDFolds) -> "Sides":
        if not isinstance(batch, SPDFolds):
            fits, judges = (x.new_ones(x.shape[:-2]) for x in (batch[0], batch[2]))
            return cls(*batch, fits, judges, 1, fits.sum(-1), judges.sum(-1))
        matrices, targets = batch.matrices.unsqueeze(-4), batch.targets.unsqueeze(-2)
        fits, judges = batch.fits.to(matrices), batch.judges.to(matrices)
        weights = (x / x.mean(-1, keepdim=True) for x in (fits, judges))
        sizes = fits.shape[-2], fits.sum(-1), judges.sum((-2, -1))
        return cls._make((matrices, targets, matrices, targets, *weights, *sizes))


class Representation(FullBatchTask):
    """A batch is an `SPDBatch` or `SPDFolds`. Each split has its own outer variables, and each fold a head.

    The losses are sums over the splits, so with fixed step sizes each moves as it would alone.
    """

    shards_samples = True
    _real_targets = False
    mean: Tensor
    reference: Tensor
    log_gain: Tensor
    log_shrinkage: Tensor
    flattening: Tensor

    def __init__(
        self,
        widths: Sequence[int],
        regularization: float | None,
        start: Literal["principal", "random"],
        floor: float,
        method: Method | None,
        tangent: bool,
    ) -> None:
        super().__init__(method)
        require_positive(self, regularization=regularization, floor=floor)
        if min(widths, default=tangent) < 1 or sorted(widths, reverse=True) != list(widths):
            raise ConfigurationError(
                f"widths is {widths}. Give positive numbers that do not grow, like [20, 5], or none and "
                "tangent=True."
            )
        require_choice(self, "start", start, "principal", "random")
        self.widths, self.regularization, self.start, self.floor = widths, regularization, start, floor
        self.tangent = tangent

    @abstractmethod
    def _predictions(self, inner: Variables, batch: Sides) -> Tensor:
        """For the outer matrices, as `_judge` takes them."""

    @abstractmethod
    def _fit_baseline(self, features: np.ndarray, targets: np.ndarray, new: np.ndarray, batch: Sides) -> Any:
        """The predictions for `new` of scikit-learn's usual linear model."""

    @abstractmethod
    def _judge(self, predictions: Tensor, batch: Sides) -> Variables:
        """The metrics of each head."""

    def outer_manifold(self, name: str) -> geoopt.Manifold | None:
        if name == "reference":
            return manifolds.SPD()
        return manifolds.Stiefel() if name.startswith("bimap") else None

    def init_outer(self, batch: SPDBatch | SPDFolds) -> Variables:
        return self._start(batch, None)

    def _start(self, batch: SPDBatch | SPDFolds, near_mean: Tensor | None) -> Variables:
        if batch[1].is_floating_point() != self._real_targets:
            raise DataError(
                f"{type(self).__name__} got targets of {batch[1].dtype}. Classes are int64 and quantities are "
                "floats: convert them, or set the datamodule's `regression` to match the task."
            )
        matrices, weights = batch[0], _fitted(batch)
        *splits, _, _, size = matrices.shape
        # A layer cannot widen its input, so small matrices narrow the network.
        sizes = [size, *(min(width, size) for width in self.widths)]
        layers = [matrices.new_zeros(*splits, *shape) for shape in pairwise(sizes)]
        for layer in layers:
            layer.copy_(torch.eye(*layer.shape[-2:]) if self.start == "principal" else _random_like(layer))
        if layers and self.start == "principal":
            typical = (matrices * (weights / traces(matrices))[..., None, None]).mean(-3)
            layers[0] = torch.linalg.eigh(typical).eigenvectors.flip(-1) @ layers[0]
        variables = {f"bimap_{depth}": layer for depth, layer in enumerate(layers)}
        if self.tangent:
            mean = frechet_mean(matrices / _unit(batch)[..., None, None, None], weights, near_mean)
            variables |= {"mean": mean, "reference": torch.zeros_like(mean) + identity(mean)}
            variables |= {name: matrices.new_zeros(splits) for name in _PRIOR_DEVIATIONS}
        return variables

    def _adopt(self, values: Mapping[str, Tensor]) -> None:
        if "mean" in values:
            self.register_buffer("mean", values["mean"])
        super()._adopt({name: x for name, x in values.items() if name != "mean"})

    def embed(self, batch: SPDBatch | SPDFolds) -> Sides:
        sides, unit = Sides.of(batch), _unit(batch)
        inner = self._features(batch[0], unit)
        centre = (_fitted(batch)[..., None] * inner).mean(-2, keepdim=True)
        inner = inner - centre
        outer = inner if isinstance(batch, SPDFolds) else self._features(batch[2], unit) - centre
        if self.tangent:
            inner, outer = within_span(inner, outer)
        if isinstance(batch, SPDFolds):
            inner, outer = inner.unsqueeze(-3), outer.unsqueeze(-3)
        return sides._replace(inner=inner, outer=outer)

    def _shard(self, batch: Sides) -> Sides:
        """The work lies in the features, which the processes have shared already."""
        return batch

    def _features(self, matrices: Tensor, unit: Tensor) -> Tensor:
        return self._each_sample(lambda own: self._represent(own, unit), matrices, matrices.ndim - 3)

    def _represent(self, matrices: Tensor, unit: Tensor) -> Tensor:
        # ReEig's floor is relative to a typical eigenvalue, and centring removes the unit from the logarithms.
        scale, parts = unit.rsqrt()[..., None, None], []
        if self.widths:
            first, *rest = (self.get_parameter(f"bimap_{depth}") for depth in range(len(self.widths)))
            parts.append(spd_features(matrices, [first * scale, *rest], self.floor))
        if self.tangent:
            log_mean = linalg.logm(self.mean)
            shape = log_mean - (traces(log_mean) / log_mean.shape[-1])[..., None, None] * identity(log_mean)
            basis = linalg.expm((self.flattening[..., None, None] * shape - log_mean) / 2)
            whitened = congruence(matrices, scale * basis @ linalg.invsqrtm(self.reference))
            shrinkage = _FIRST_SHRINKAGE * self.log_shrinkage.exp()[..., None, None, None]
            logarithms = (1 + shrinkage) * linalg.logm(whitened + shrinkage * identity(whitened))
            parts.append(self.log_gain.exp()[..., None, None] * vectorise(logarithms))
        return torch.cat(parts, -1)

    def subsample(self, batch: Sides, pick: Callable[[int], Tensor]) -> Sides:
        axis = batch.inner.ndim - 2
        drawn = (x.index_select(axis, pick(x.shape[axis]).to(x.device)) for x in batch[:6])
        return Sides._make((*drawn, *batch[6:]))

    def _strength(self, batch: Sides) -> Tensor:
        """λ for each head."""
        counts = batch.counts
        return 1 / counts if self.regularization is None else torch.full_like(counts, self.regularization)

    def _prior(self, batch: Sides) -> Tensor | float:
        """The outer loss's penalty for leaving the start. It counts for less the more matrices there are."""
        if not self.tangent:
            return 0.0
        squares = manifolds.SPD().dist2(identity(self.mean), self.reference) / _REFERENCE_DEVIATION**2
        for name, deviation in _PRIOR_DEVIATIONS.items():
            squares = squares + (self.get_parameter(name) / deviation).square()
        return (squares / (2 * batch.judges)).sum()

    def test_step(self, batch: SPDBatch | SPDFolds, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        loss = super().test_step(batch, batch_idx, dataloader_idx)
        if self.tangent:
            for name, value in self.reference_metrics(batch).items():
                self.log(f"test/{name}", value, batch_size=1, sync_dist=True)
        return loss

    def reference_metrics(self, batch: SPDBatch | SPDFolds) -> Variables:
        """With `tangent`, the metrics to compare with: `baseline_*` and `untrained_*`.

        The baseline is scikit-learn's `LogisticRegression` or `Ridge`, in the tangent space at the Fréchet mean.
        """
        start = self._start(batch, self.mean)
        untrained = copy.copy(self)
        untrained._parameters, untrained._buffers = {}, {}
        untrained._adopt(start)
        head, features = untrained.adapt(batch)
        predictions = {
            "untrained": self._predictions(head, features),
            "baseline": self._baseline(batch, start["mean"], features),
        }
        return {
            f"{model}_{name}": value.mean()
            for model, predicted in predictions.items()
            for name, value in self._judge(predicted, features).items()
        }

    def _baseline(self, batch: SPDBatch | SPDFolds, mean: Tensor, features: Sides) -> Tensor:
        sides = Sides.of(batch)
        reference = (mean * _unit(batch)[..., None, None]).reshape(*sides.inner.shape[:-3], *mean.shape[-2:])
        inner = tangent_features(sides.inner, reference)
        outer = inner if sides.outer is sides.inner else tangent_features(sides.outer, reference)
        inner, outer = within_span(inner, outer)
        heads = sides.inner_weights.shape[:-1]
        predictions = []
        for head in np.ndindex(*heads):
            rows, new = (x.expand(*heads, -1, -1)[head].double().numpy(force=True) for x in (inner, outer))
            targets = features.inner_targets.expand(*heads, -1)[head].numpy(force=True)
            fitted = sides.inner_weights[head].numpy(force=True) > 0
            predictions.append(self._fit_baseline(rows[fitted], targets[fitted], new, features))
        return torch.from_numpy(np.stack(predictions)).to(inner).reshape(*heads, *predictions[0].shape)


def _fitted(batch: SPDBatch | SPDFolds) -> Tensor:
    """Weights, with a mean of one, that pick the matrices to which any head is fitted."""
    used = batch.fits.any(-2) if isinstance(batch, SPDFolds) else torch.ones_like(batch[0][..., 0, 0])
    return used.to(batch[0]) / used.to(batch[0]).mean(-1, keepdim=True)


def _unit(batch: SPDBatch | SPDFolds) -> Tensor:
    """A typical eigenvalue."""
    return (_fitted(batch) * (traces(batch[0]) / batch[0].shape[-1]).log()).mean(-1).exp()


def _random_like(weight: Tensor) -> Tensor:
    return manifolds.Stiefel().random(*weight.shape, dtype=weight.dtype, device=weight.device)
