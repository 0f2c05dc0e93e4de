"""Domain adaptation by optimal transport under a learned metric (Han et al., 2024)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .. import Method, linalg, manifolds
from .._validation import require_between, require_positive
from ..data import DomainPair
from ..errors import ConfigurationError
from ..optim import Descent
from .full_batch import ClosedFormTask

__all__ = ["Adaptation"]


class _Moments(NamedTuple):
    """Stacked over the pairs, so that the solvers never touch a matrix as large as a coupling."""

    source: Tensor  # A
    mapped: Tensor  # B
    displacement: Tensor  # Σ P_ij (x_i - y_j)(x_i - y_j)ᵀ
    negentropy: Tensor  # Σ P_ij log P_ij
    pairs: Sequence[DomainPair]


class Adaptation(ClosedFormTask):
    """Couples source rows X with target rows Y, and labels each target row as its nearest row of Z = P Y.

    The outer variable P is positive, with rows that sum to 1 and equal column sums. It minimises
    Σ P_ij (x_i - y_j)ᵀ M⁻¹ (x_i - y_j) / (λd) + Σ P_ij log P_ij. The metric M minimises
    α dist²(M, A) + (1 - α) dist²(M, B), where A = XᵀX / n + εI and B = ZᵀZ / n + εI.

    A batch is a list of `DomainPair`s with the same number of columns d. Each has its own P and M, and the
    losses are sums over the pairs. Rows are scaled so that the mean square of all their entries is 1.
    Unlike in Han et al., ε and λ therefore do not depend on the data's unit. `test/round_trip_accuracy` needs no
    target labels: half of the source labels the target, and the target labels the other half.

    Args:
        entropy: λ. Larger values spread each source row over more target rows. With zero, as in Han et al.,
            P minimises Σ P_ij (x_i - y_j)ᵀ M⁻¹ (x_i - y_j) / n. Only stopping early then keeps it spread.
        shrinkage: ε. Larger values keep the metric closer to the Euclidean one.
        source_weight: α.
        method: How to solve it. None means outer steps of size 1. With entropy, each is the Sinkhorn solution
            for its costs.

    References:
        Han, Mishra, Jawanpuria and Takeda, *A Framework for Bilevel Optimization on Riemannian Manifolds*,
        <https://arxiv.org/abs/2402.03883>.

    Example:
        >>> rows = torch.randn(20, 3, generator=torch.Generator().manual_seed(0))
        >>> torch.save({"X": rows[:10], "y": torch.arange(10) % 2}, "source.pt")
        >>> torch.save(rows[10:] + 1, "target.pt")
        >>> batch = rbo.data.DomainArrays("source.pt", "target.pt").batch("train")
        >>> result = rbo.solve(rbo.tasks.Adaptation().build(batch), batch, max_steps=2)
        >>> result.value < result.history[0]["outer_loss"]
        True
    """

    def __init__(
        self,
        entropy: float = 0.02,
        shrinkage: float = 10.0,
        source_weight: float = 0.5,
        method: Method | None = None,
    ) -> None:
        super().__init__(Method(outer=Descent(1.0)) if method is None else method)
        require_positive(self, or_zero=True, entropy=entropy)
        require_positive(self, shrinkage=shrinkage)
        require_between(self, 0, 1, source_weight=source_weight)
        self.entropy, self.shrinkage, self.source_weight = entropy, shrinkage, source_weight

    def outer_manifold(self, name: str) -> geoopt.Manifold:
        return manifolds.DoublyStochastic()

    def init_outer(self, batch: Sequence[DomainPair]) -> dict[str, Tensor]:
        return {
            pair.name: pair.source.new_full((len(pair.source), len(pair.target)), 1 / len(pair.target))
            for pair in batch
        }

    def embed(self, batch: Sequence[DomainPair]) -> _Moments:
        pairs = list(map(_without_unit, batch))
        source, mapped, displacement, negentropy = map(
            torch.stack, zip(*map(self._moments, pairs), strict=True)
        )
        return _Moments(source, mapped, displacement, negentropy, pairs)

    def _moments(self, pair: DomainPair) -> tuple[Tensor, ...]:
        X, Y, P = pair.source, pair.target, self.get_parameter(pair.name)
        Z, ridge = P @ Y, torch.diag(X.new_full(X.shape[1:], self.shrinkage))
        displacement = X.T @ X + len(X) / len(Y) * Y.T @ Y - 2 * linalg.sym(X.T @ Z)
        return X.T @ X / len(X) + ridge, Z.T @ Z / len(X) + ridge, displacement, (P * P.log()).sum()

    def subsample(self, batch: _Moments, pick: Callable[[int], Tensor]) -> _Moments:
        raise ConfigurationError("Adaptation's losses are not means over samples. Leave batch_size unset.")

    def init_inner(self, batch: _Moments) -> dict[str, Tensor]:
        return {"M": geoopt.ManifoldTensor(batch.source.clone(), manifold=manifolds.SPD())}

    def inner_loss(self, inner: dict[str, Tensor], batch: _Moments) -> Tensor:
        to_source, to_mapped = (manifolds.SPD().dist2(inner["M"], x) for x in (batch.source, batch.mapped))
        return (self.source_weight * to_source + (1 - self.source_weight) * to_mapped).sum()

    def outer_loss(self, inner: dict[str, Tensor], batch: _Moments) -> Tensor:
        costs = (inner["M"].inverse() * batch.displacement).sum((-2, -1))
        if not self.entropy:
            return (costs / costs.new_tensor([len(pair.source) for pair in batch.pairs])).sum()
        return costs.sum() / (self.entropy * inner["M"].shape[-1]) + batch.negentropy.sum()

    def exact_inner(self, batch: _Moments) -> dict[str, Tensor]:
        return {"M": manifolds.SPD().geodesic(1 - self.source_weight, batch.source, batch.mapped)}

    def solve_inner(self, inner: dict[str, Tensor], batch: _Moments) -> dict[str, Tensor]:
        with torch.no_grad():
            return self.exact_inner(batch)

    @torch.no_grad()
    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        """The target rows' labels, by the name of their pair."""
        moments = self.embed(batch)
        metrics = self.exact_inner(moments)["M"]
        return {
            pair.name: self._label_target(pair, metric, slice(None))
            for pair, metric in zip(moments.pairs, metrics, strict=True)
        }

    def compute_metrics(self, inner: dict[str, Tensor], batch: _Moments) -> dict[str, Tensor]:
        if self.stage == "train":
            return {}
        scores, round_trips = {}, []
        for pair, metric in zip(batch.pairs, inner["M"], strict=True):
            round_trips += [self._round_trip(pair, metric, half) for half in (0, 1)]
            if pair.target_labels is not None:
                correct = self._label_target(pair, metric, slice(None)) == pair.target_labels
                scores[f"accuracy_{pair.name}"] = correct.to(metric).mean()
        figures = {"accuracy": torch.stack(list(scores.values())).mean()} if scores else {}
        figures["round_trip_accuracy"] = torch.stack(round_trips).mean()
        return figures | (scores if len(scores) > 1 else {}) | super().compute_metrics(inner, batch)

    def _label_target(self, pair: DomainPair, metric: Tensor, rows: slice) -> Tensor:
        mapped = self.get_parameter(pair.name)[rows] @ pair.target
        return pair.source_labels[rows][_nearest(pair.target, mapped, metric)]

    def _round_trip(self, pair: DomainPair, metric: Tensor, half: int) -> Tensor:
        """A score without target labels: half of the source labels the target, which labels the other half."""
        known, hidden = slice(half, None, 2), slice(1 - half, None, 2)
        P = self.get_parameter(pair.name)
        mapped_back = (P / P.sum(0)).T @ pair.source
        labels = self._label_target(pair, metric, known)[_nearest(pair.source[hidden], mapped_back, metric)]
        return (labels == pair.source_labels[hidden]).to(metric).mean()


def _without_unit(pair: DomainPair) -> DomainPair:
    rows = torch.cat([pair.source, pair.target])
    largest = rows.abs().max()  # squares of the raw entries might underflow
    unit = largest * (rows / largest).square().mean().sqrt()
    return pair._replace(source=pair.source / unit, target=pair.target / unit)


def _nearest(queries: Tensor, rows: Tensor, metric: Tensor) -> Tensor:
    whitener = linalg.invsqrtm(metric)
    return torch.cdist(queries @ whitener, rows @ whitener).argmin(1)
