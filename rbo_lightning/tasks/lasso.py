"""Tuning the lasso's and the elastic net's penalties by cross-validation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import Method, argmin, methods, prox
from .._validation import require_count
from ..data import RegressionBatch
from ..errors import DataError
from ._linear import Variables
from .full_batch import FullBatchTask

__all__ = ["LassoTuning", "SparseModel"]

# Too small to bias a weight, but it makes the fit unique where columns repeat, as a category's two values do.
_LEAST_RIDGE = 1e-6
_LEAST_ERROR = 1e-6  # of the variance: without noise the penalty would fall for ever
_MOST_GREEDY_STEPS = 100
_FIRST_RIDGE = 0.01


class SparseModel(NamedTuple):
    """A linear model in the data's own units, which predicts `inputs @ coefficients + intercept`.

    Attributes:
        coefficients: One for each feature.
        intercept: A scalar.
        kept: The coefficients that are not zero, by name. The largest effect of a standard deviation is first.
    """

    coefficients: Tensor
    intercept: Tensor
    kept: dict[str, float]


class _Folds(NamedTuple):
    """Standardised samples, and for each fold the weights of the rows that it is fitted to and judged on."""

    inputs: Tensor
    targets: Tensor
    fitted: Tensor
    held: Tensor
    scales: Tensor
    raw: RegressionBatch


class LassoTuning(FullBatchTask):
    """Tunes λ, where the weights minimise half the mean squared error plus λ Σ|w|, on standardised data.

    The outer loss is the logarithm of the out-of-fold mean squared error, as a share of the targets' variance,
    plus 1e-6. Row i is held out in fold i mod `folds`. A batch is a `rbo.data.RegressionBatch`. Prefer float64,
    and shuffle rows that follow a pattern. The search starts from an estimate of the noise.

    Args:
        method: None means `Auto(full_batch=True)`.
        folds: The number of folds.
        elastic_net: Add μ Σw² / 2, and tune μ too.
        per_feature: Give each feature a λ of its own.

    References:
        Bertrand et al., *Implicit Differentiation for Fast Hyperparameter Selection in Non-Smooth Convex
        Learning*, <https://arxiv.org/abs/2105.01637>.

    Example:
        >>> x = torch.randn(60, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        >>> batch = rbo.data.RegressionBatch(x[:, :4], 3 * x[:, 2] + x[:, 4] / 10)
        >>> task = rbo.tasks.LassoTuning().build(batch)
        >>> result = rbo.solve(task, batch, max_steps=5)
        >>> name, coefficient = next(iter(task.refit(batch).kept.items()))
        >>> name, round(coefficient)
        ('2', 3)
    """

    first_penalty: Tensor
    log_factor: Tensor
    log_ridge: Tensor

    def __init__(
        self,
        method: Method | None = None,
        *,
        folds: int = 5,
        elastic_net: bool = False,
        per_feature: bool = False,
    ) -> None:
        super().__init__(method or methods.Auto(full_batch=True))
        require_count(self, 2, folds=folds)
        self.folds, self.elastic_net, self.per_feature = folds, elastic_net, per_feature
        self.register_buffer("first_penalty", torch.ones(()))

    @property
    def penalty(self) -> Tensor:
        """λ. What is tuned is a factor on a first guess, so that the search begins with a short step."""
        return self.first_penalty * self.log_factor.exp()

    def init_outer(self, batch: RegressionBatch) -> Variables:
        self._check(batch)
        data = self.embed(batch)
        self.first_penalty = start = _first_guess(data.inputs, data.targets)[1]
        outer = {"log_factor": torch.zeros_like(data.scales if self.per_feature else start)}
        return outer | ({"log_ridge": start.new_tensor(math.log(_FIRST_RIDGE))} if self.elastic_net else {})

    def _check(self, batch: RegressionBatch) -> None:
        if not isinstance(batch, RegressionBatch):
            raise DataError(
                f"LassoTuning got a {type(batch).__name__}. Give a rbo.data.RegressionBatch, as RegressionArrays does."
            )
        inputs, targets = batch[:2]
        if inputs.ndim != 2 or targets.shape != inputs.shape[:1]:
            raise DataError(
                f"The inputs have shape {tuple(inputs.shape)} and the targets {tuple(targets.shape)}. Give "
                "(samples, features) and (samples,)."
            )
        if len(targets) < max(self.folds, 4):
            raise DataError(f"{len(targets)} rows are too few for {self.folds} folds. Give more rows.")
        if (targets == targets[0]).all() or (inputs == inputs[0]).all():
            raise DataError(
                "The targets, or all the features, are the same in every row. Check the columns' names."
            )

    def embed(self, batch: RegressionBatch) -> _Folds:
        (inputs, scales), (targets, scale) = map(_standardise, batch[:2])
        rows = torch.arange(len(targets), device=targets.device)
        held = (rows % self.folds == rows[: self.folds, None]).to(targets)
        fitted = (1 - held) / (1 - held).sum(1, keepdim=True)
        return _Folds(inputs, targets, fitted, held / len(rows), scale / scales, batch)

    def init_inner(self, batch: _Folds) -> Variables:
        # One variable holds all folds, so they share each product with the inputs, and start warm.
        return {"weights": _first_guess(batch.inputs, batch.targets)[0].repeat(self.folds, 1)}

    def inner_loss(self, inner: Variables, batch: _Folds) -> Tensor:
        return (batch.fitted * _errors(inner["weights"], batch).square()).sum() / 2

    def inner_prox(self, inner: Variables, batch: _Folds, step: float) -> Variables:
        ridge = _LEAST_RIDGE + (self.log_ridge.exp() if self.elastic_net else 0)
        return {"weights": prox.l1(inner["weights"], step * self.penalty) / (1 + step * ridge)}

    def outer_loss(self, inner: Variables, batch: _Folds) -> Tensor:
        return ((batch.held * _errors(inner["weights"], batch).square()).sum() + _LEAST_ERROR).log()

    def compute_metrics(self, inner: Variables, batch: _Folds) -> Variables:
        metrics = {
            "out_of_fold_r2": 1 - self.outer_loss(inner, batch).exp(),
            "penalty": self.penalty.log().mean().exp(),
        } | ({"ridge": self.log_ridge.exp()} if self.elastic_net else {})
        if self.stage == "train":
            return metrics
        model, (inputs, targets) = self.refit(batch.raw), batch.raw[2:4]
        metrics["kept"] = model.coefficients.count_nonzero().to(model.intercept)
        if inputs is not None and targets is not None:
            error = (inputs @ model.coefficients + model.intercept - targets).square().mean()
            metrics["rmse"] = error.sqrt()
            if (variance := targets.var(correction=0)) > 0:
                metrics["r2"] = 1 - error / variance
        return metrics

    @torch.no_grad()
    def refit(self, batch: RegressionBatch) -> SparseModel:
        """The model for all the batch's rows, at the present penalties."""
        data, folds = self.embed(batch), self.inner_solution
        data = data._replace(fitted=data.held.sum(0))
        weights = argmin(
            lambda inner: self.inner_loss(inner, data),
            {"weights": (folds or self.init_inner(data))["weights"].to(data.inputs).median(0).values},
            prox=lambda inner, step: self.inner_prox(inner, data, step),
        )["weights"]
        coefficients, names = weights * data.scales, batch.feature_names
        order = weights.abs().argsort(descending=True, stable=True)[: weights.count_nonzero()].tolist()
        kept = {str(i if names is None else names[i]): float(coefficients[i]) for i in order}
        return SparseModel(coefficients, (batch.targets - batch.inputs @ coefficients).mean(), kept)


def _first_guess(inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Weights, and half the universal threshold σ √(2 log(columns) / rows), near which cross-validation tends to end.

    Columns are taken in greedily for as long as one exceeds the threshold, and the noise σ is what they leave.
    """
    rows, columns = inputs.shape
    level, residual, weights = math.sqrt(2 * math.log(columns + 1) / rows), targets, inputs.new_zeros(columns)
    # From this penalty on no column is kept, and the loss is flat.
    largest = (targets @ inputs).abs().max() / rows
    taken: list[int] = []
    while True:
        threshold = level * (residual.square().mean() + _LEAST_ERROR).sqrt()
        correlation, best = (residual @ inputs / rows).abs().max(0)
        if not correlation > threshold or len(taken) >= min(rows / 2, _MOST_GREEDY_STEPS):
            return weights, torch.minimum(threshold, largest).clamp_min(_LEAST_RIDGE) / 2
        taken.append(int(best))
        weights[taken] = torch.linalg.lstsq(inputs[:, taken], targets[:, None]).solution[:, 0]
        residual = targets - inputs @ weights


def _standardise(values: Tensor) -> tuple[Tensor, Tensor]:
    """Zero mean and unit variance along the first axis, and the standard deviations. A constant becomes zero."""
    shifted = values - values[0]
    shifted -= shifted.mean(0)
    scales = shifted.square().mean(0).sqrt()
    scales = torch.where(scales > 0, scales, 1)
    return shifted.div_(scales), scales


def _errors(weights: Tensor, batch: _Folds) -> Tensor:
    """Each fold's errors on all rows, with the intercept that is best for the rows that it is fitted to."""
    errors = weights @ batch.inputs.T - batch.targets
    return errors - (batch.fitted * errors).sum(-1, keepdim=True)
