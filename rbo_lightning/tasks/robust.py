"""Distributionally robust estimates of an SPD matrix (Li and Ma, 2025)."""

from abc import abstractmethod

import geoopt
import torch
from torch import Tensor

from .. import Method, argmin, linalg, manifolds
from .._validation import require_positive
from ..data import check_spd
from ..errors import DataError
from .full_batch import ClosedFormTask, FullBatchTask

__all__ = ["RobustCovariance", "RobustKarcherMean"]

_MAPPING_STEP = 0.01

_Weighted = tuple[Tensor, Tensor]


class _Robust(FullBatchTask):
    """The min-max problem that `RobustKarcherMean` states, for any loss."""

    p: Tensor

    def __init__(self, regularization: float = 1.0, method: Method | None = None) -> None:
        super().__init__(method)
        require_positive(self, regularization=regularization)
        self.regularization = regularization

    @abstractmethod
    def sample_losses(self, estimate: Tensor, samples: Tensor) -> Tensor:
        """One loss for each sample."""

    def outer_manifold(self, name: str) -> geoopt.Manifold:
        return manifolds.Simplex()

    def init_outer(self, batch: Tensor) -> dict[str, Tensor]:
        return {"p": batch.new_full((len(batch),), 1 / len(batch))}

    def embed(self, batch: Tensor) -> _Weighted:
        # With weights that average 1 the losses are means, so a mini-batch of rows is unbiased.
        return batch, len(batch) * self.p

    def inner_loss(self, inner: dict[str, Tensor], batch: _Weighted) -> Tensor:
        samples, weights = batch
        return (weights * self.sample_losses(inner["S"], samples)).mean()

    def outer_loss(self, inner: dict[str, Tensor], batch: _Weighted) -> Tensor:
        return self.regularization * (self.p - 1 / len(self.p)).square().sum() - self.inner_loss(inner, batch)

    def compute_metrics(self, inner: dict[str, Tensor], batch: _Weighted) -> dict[str, Tensor]:
        if self.stage == "train":
            return {}
        # However the method solved the inner problem, this figure rests on working precision.
        exact = argmin(self.inner_loss, {"S": _on_spd(inner["S"])}, batch)["S"]
        losses, p = self.sample_losses(exact, batch[0]), self.p.detach()
        gradient = 2 * self.regularization * (p - 1 / len(p)) - losses
        mapping = (p - manifolds.Simplex().projx(p - _MAPPING_STEP * gradient)) / _MAPPING_STEP
        figures = {"gradient_mapping": mapping.norm(), "worst_loss": losses.max(), "mean_loss": losses.mean()}
        return figures | super().compute_metrics(inner, batch)


class RobustKarcherMean(_Robust):
    """A geometric mean that weights far matrices more. A batch is a stack of SPD matrices, (n, d, d).

    Weights p on the simplex minimise λ‖p - 1/n‖² - Σ p_i loss_i(S), where S minimises Σ p_i loss_i(S), and loss_i
    is the squared distance to matrix i. A fixed outer step size should be about 1 / `test/mean_loss`.
    `test/gradient_mapping` is ‖p - proj(p - 0.01 ∇F)‖ / 0.01, with S solved to working precision.
    It is a min-max problem, so `rbo.estimators.Envelope` is exact. Projected steps let weights reach zero.

    Args:
        regularization: λ, the pull towards equal weights.
        method: How to solve it.

    References:
        Li and Ma, *Riemannian Bilevel Optimization*, <https://arxiv.org/abs/2402.02019>.

    Example:
        >>> matrices = rbo.data.RandomSPD(samples=5, dimension=3).batch("train")
        >>> result = rbo.solve(rbo.tasks.RobustKarcherMean().build(matrices), matrices, max_steps=2)
        >>> result.value < result.history[0]["outer_loss"]
        True
    """

    def init_outer(self, batch: Tensor) -> dict[str, Tensor]:
        check_spd(batch.numpy(force=True))
        return super().init_outer(batch)

    def init_inner(self, batch: _Weighted) -> dict[str, Tensor]:
        return {"S": _on_spd(linalg.expm(linalg.logm(batch[0]).mean(0)))}

    def sample_losses(self, estimate: Tensor, samples: Tensor) -> Tensor:
        return manifolds.SPD().dist2(estimate, samples)


class RobustCovariance(_Robust, ClosedFormTask):
    """A Gaussian's covariance, with more weight on unlikely samples. A batch is centred rows, (n, d).

    It is `RobustKarcherMean` with the negative log-likelihood as loss_i. A fixed outer step should be about 1 / d².

    Args:
        regularization: λ, the pull towards equal weights.
        method: How to solve it.

    References:
        Li and Ma, *Riemannian Bilevel Optimization*, <https://arxiv.org/abs/2402.02019>.
    """

    def init_outer(self, batch: Tensor) -> dict[str, Tensor]:
        if batch.ndim != 2 or len(batch) < batch.shape[1]:
            raise DataError(
                f"The samples have shape {tuple(batch.shape)}. Give (n, d) with n ≥ d: with fewer the likelihood "
                "has no maximum."
            )
        return super().init_outer(batch)

    def init_inner(self, batch: _Weighted) -> dict[str, Tensor]:
        return {"S": _on_spd(torch.diag(batch[0].square().mean(0)))}

    def sample_losses(self, estimate: Tensor, samples: Tensor) -> Tensor:
        return (estimate.logdet() + (samples @ estimate.inverse() * samples).sum(1)) / 2

    def exact_inner(self, batch: _Weighted) -> dict[str, Tensor]:
        samples, weights = batch
        return {"S": (samples.T * weights) @ samples / weights.sum()}


def _on_spd(matrix: Tensor) -> Tensor:
    return geoopt.ManifoldTensor(matrix, manifold=manifolds.SPD())
