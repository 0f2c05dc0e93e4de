"""Tuning a ridge head on its own support, by the hypergradient of the leave-one-out loss.

The inner problem is `FewShot`'s: the sum of the classes' mean squared errors, plus the penalty. Leaving an
example out also reweights the rest of its class, and both changes have closed forms.

The features come in blocks. The outer variables are the logarithms of the penalty, of the scale of the
scores, and of a weight for each block but the first. A weight multiplies its block's inner products.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.stats import binomtest
from torch import Tensor
from torch.nn.functional import one_hot, pad

# The centre of the prior, and the settings if no class has two examples. The scale is per unit of 1 + penalty.
_START = (math.log(0.3), math.log(15.0))
_BOUNDS = [(math.log(1e-5), math.log(1e2)), (math.log(1e-2), math.log(1e4))]
# The deviation of a normal prior on both logarithms, which keeps a tiny support from going to extremes.
_PRIOR_DEVIATION = 2.0
_GRID_SIDE = 11
# Likewise for a block's weight, which is 1 where the block varies as much as the first between examples.
# With a centre of 0.3 or more, trials on ordinary photographs began to lose accuracy.
_WEIGHT_START, _WEIGHT_BOUNDS = math.log(0.1), (math.log(1e-4), math.log(1e3))
_LEAST_SPREAD = 1e-10  # less is float32's rounding


class LeaveOneOut(NamedTuple):
    """How many examples of the support get their own label from a head that is fitted to the others.

    An example that is alone in its class is not counted.
    """

    correct: int
    total: int

    @property
    def accuracy(self) -> float:
        return self.correct / self.total

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval."""
        low, high = binomtest(self.correct, self.total).proportion_ci(method="wilson")
        return float(low), float(high)


class TunedHead(NamedTuple):
    weight: Tensor
    penalty: float
    scale: float
    leave_one_out: LeaveOneOut | None
    shares: tuple[float, ...]
    """Each block's share of the weighted features' variance."""


class RidgePath:
    """The head and its leave-one-out scores as differentiable functions of the penalty and the blocks' weights.

    It solves in the space of the examples or of the features, whichever is smaller.
    """

    def __init__(self, features: Tensor, labels: Tensor, widths: Sequence[int] = ()) -> None:
        self._features, blocks = features, features.split(list(widths) or features.shape[1], 1)
        self.targets, self.sizes = one_hot(labels).to(features.dtype), labels.bincount()
        self._counts = self.sizes[labels].to(features.dtype).unsqueeze(1)
        self._widths = torch.tensor([block.shape[1] for block in blocks])
        spreads = torch.stack([block.var(0, correction=0).sum() for block in blocks])
        self._units = torch.where(spreads > _LEAST_SPREAD, spreads[0] / spreads, 1.0)
        self._is_wide = len(labels) <= self._features.shape[1]
        if self._is_wide:
            self._kernels = torch.stack([block @ block.T for block in blocks], -1)
        else:
            self._gram = self._features.T @ (self._features / self._counts)
        members = labels.argsort(stable=True).split(self.sizes.tolist())
        self._classes = [rows for rows in members if len(rows) > 1]
        self.held_out = torch.cat([labels[:0], *self._classes])
        self.start = spreads.new_tensor([*_START, *[_WEIGHT_START] * (len(blocks) - 1)])

    def _inverse(self, penalty: Tensor, shares: Tensor | float) -> Tensor:
        """(X W Xᵀ + penalty N)⁻¹ or (Xᵀ N⁻¹ X + penalty W⁻¹)⁻¹, for the weights W and the class sizes N."""
        if self._is_wide:
            matrix = self._kernels @ (shares * self._units) + (penalty * self._counts[:, 0]).diag()
        else:
            matrix = self._gram + (penalty / self._weights(shares)).diag()
        return torch.cholesky_inverse(torch.linalg.cholesky(matrix))

    def _weights(self, shares: Tensor | float) -> Tensor:
        return (shares * self._units).repeat_interleave(self._widths)

    def head(self, penalty: Tensor, shares: Tensor | float = 1.0) -> Tensor:
        """From the unweighted features to scores."""
        inverse = self._inverse(penalty, shares)
        if self._is_wide:
            return self._weights(shares).unsqueeze(1) * self._features.T @ (inverse @ self.targets)
        return inverse @ (self._features.T @ (self.targets / self._counts))

    def _fits(self, penalty: Tensor, shares: Tensor | float) -> Iterator[tuple[Tensor, Tensor]]:
        """For each class, X A⁻¹ Xᵀ on its rows, where A is the inner Hessian, and its scores under the head."""
        inverse = self._inverse(penalty, shares)
        if self._is_wide:
            fitted = self.targets - penalty * self._counts * (inverse @ self.targets)
            smoother = self._counts[:, 0].diag() - penalty * self._counts * inverse * self._counts.T
            return ((smoother[rows[:, None], rows], fitted[rows]) for rows in self._classes)
        solved, moments = self._features @ inverse, self._features.T @ (self.targets / self._counts)
        return ((solved[rows] @ self._features[rows].T, solved[rows] @ moments) for rows in self._classes)

    def scores(self, penalty: Tensor, shares: Tensor | float = 1.0) -> Tensor:
        """For each example in `held_out`, those of the head that is fitted without it."""
        scores = []
        for rows, (kernel, fitted) in zip(self._classes, self._fits(penalty, shares), strict=True):
            size, targets = len(rows), self.targets[rows]
            # First the whole class gets the weight that its remaining members will have (Woodbury's identity).
            weight, rise = 1 / (size - 1), 1 / (size * (size - 1))
            both = torch.cat([kernel, fitted + rise * kernel @ targets], 1)
            both = torch.linalg.solve(torch.eye(size, dtype=kernel.dtype) + rise * kernel, both)
            leverage = weight * both.diagonal().unsqueeze(1)
            scores.append((both[:, size:] - leverage * targets) / (1 - leverage))
        return torch.cat(scores)

    def loss(self, logarithms: Tensor) -> Tensor:
        """The cross-entropy of the examples left out, with every class counting equally, and the prior."""
        penalty, _, shares = _settings(logarithms)
        return self.loss_of(self.scores(penalty, shares), logarithms)

    def loss_of(self, scores: Tensor, logarithms: Tensor) -> Tensor:
        scale = _settings(logarithms)[1]
        targets, count = self.targets[self.held_out], len(self.held_out)
        # As in Platt scaling, n right answers justify a confidence of (n + 1) / (n + 2) and no more.
        doubt = 1 / (count + 2)
        smoothed = (1 - doubt) * targets + doubt * (1 - targets) / (len(self.sizes) - 1)
        losses = -(smoothed * (scale * scores).log_softmax(1)).sum(1)
        weights = count / len(self._classes) / (targets @ self.sizes.to(targets.dtype))
        prior = ((logarithms - self.start) / _PRIOR_DEVIATION).square().sum() / 2
        return (weights @ losses + prior) / count


def _settings(logarithms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The penalty, the scale and the blocks' shares.

    A large penalty shrinks all scores alike. The scale makes up for that, so the two are tuned apart.
    """
    penalty, scale = logarithms[:2].exp()
    return penalty, scale * (1 + penalty), pad(logarithms[2:], (1, 0)).softmax(0)


def _start(path: RidgePath) -> np.ndarray:
    """The best of a coarse grid. Where the penalty is far too large, descent would only shrink the scale to zero."""
    penalties, scales = (torch.linspace(*bounds, _GRID_SIDE, dtype=torch.float64) for bounds in _BOUNDS)
    shares, points, losses = _settings(path.start)[2], [], []
    for penalty in penalties:
        scores = path.scores(penalty.exp(), shares)
        for scale in scales:
            points.append(torch.stack([penalty, scale, *path.start[2:]]))
            losses.append(path.loss_of(scores, points[-1]))
    return points[torch.stack(losses).argmin()].numpy()


def tune(features: Tensor, labels: Tensor, widths: Sequence[int] = ()) -> TunedHead:
    """`features` have blocks of these `widths`, each of unit length. `labels` count from 0. It works on the CPU."""
    with torch.inference_mode(False), torch.enable_grad():
        path = RidgePath(features.detach().cpu().to(torch.float64, copy=True), labels.cpu().clone(), widths)

        def value_and_hypergradient(point: np.ndarray) -> tuple[float, np.ndarray]:
            logarithms = torch.tensor(point, requires_grad=True)
            loss = path.loss(logarithms)
            return loss.item(), torch.autograd.grad(loss, logarithms)[0].numpy()

        (penalty, scale, shares), checked = _settings(path.start), None
        if len(path.held_out):
            bounds = _BOUNDS + [_WEIGHT_BOUNDS] * len(widths[1:])
            best = minimize(value_and_hypergradient, _start(path), jac=True, method="L-BFGS-B", bounds=bounds)
            penalty, scale, shares = _settings(torch.tensor(best.x))
            correct = path.scores(penalty, shares).argmax(1) == path.targets[path.held_out].argmax(1)
            checked = LeaveOneOut(int(correct.sum()), len(correct))
        weight = path.head(penalty, shares).to(features.dtype)
        return TunedHead(weight, float(penalty), float(scale), checked, tuple(shares.tolist()))
