"""Auto-tuning of least-squares classifiers (Dyro, Schmerling, Aréchiga and Pavone, 2022)."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import Method
from .._validation import require_count
from ..data import LabelledBatch
from ..errors import DataError
from ._linear import LinearClassifier, Variables, one_hot, scores, with_ones
from .full_batch import ClosedFormTask

__all__ = ["ConvolutionTuning", "PerWeightTuning", "RidgeTuning"]

_MAX_GRAM_ENTRIES = 2**28


class RidgeTuning(LinearClassifier, ClosedFormTask):
    """Tunes p, where the classifier Z minimises the mean squared error to one-hot labels plus 10ᵖ ‖Z‖².

    A batch is a `rbo.data.LabelledBatch`. The outer loss is the held-out cross-entropy. The scores lie near 0
    and 1, so it is high and does not track accuracy well.

    References:
        Dyro, Schmerling, Aréchiga and Pavone, *Second-Order Sensitivity Analysis for Bilevel Optimization*,
        <https://arxiv.org/abs/2205.02329>.
    """

    log_penalty: Tensor

    def init_outer(self, batch: LabelledBatch) -> dict[str, Tensor]:
        return {"log_penalty": batch.inputs.new_zeros(1, 1)}

    def inner_loss(self, inner: Variables, batch: LabelledBatch) -> Tensor:
        errors = scores(inner, batch.inputs) - one_hot(batch)
        return errors.square().sum(0).mean() + (10**self.log_penalty * inner["classifier"].square()).sum()

    def exact_inner(self, batch: LabelledBatch) -> Variables:
        moments = one_hot(batch) @ with_ones(batch.inputs) / len(batch.labels)
        return {"classifier": self._solver(batch)(moments)}

    def solve_inner(self, inner: Variables, batch: LabelledBatch) -> Variables:
        with torch.no_grad():
            return self.exact_inner(batch)

    def inverse_hessian(self, inner: Variables, batch: LabelledBatch) -> Callable[[Variables], Variables]:
        solve = self._solver(batch)
        return lambda vector: {"classifier": solve(vector["classifier"]) / 2}

    def _solver(self, batch: LabelledBatch) -> Callable[[Tensor], Tensor]:
        """Solves the normal equations, with one factor for each row of penalties."""
        groups, width = len(self.log_penalty), batch.inputs[0].numel() + 1
        if groups * width**2 > _MAX_GRAM_ENTRIES:
            raise DataError(
                f"With {width - 1} features, the normal equations have more than {_MAX_GRAM_ENTRIES:,} entries. "
                "Reduce the features first."
            )
        rows = with_ones(batch.inputs)
        penalties = torch.diag_embed(10 ** self.log_penalty.expand(groups, width))
        factor = torch.linalg.cholesky(rows.T @ rows / len(rows) + penalties)

        def solve(rhs: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, rhs.reshape(groups, -1, width).mT, upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True).mT.reshape(rhs.shape)

        return solve


class PerWeightTuning(RidgeTuning):
    """`RidgeTuning` with a penalty of its own for each weight of the classifier."""

    def init_outer(self, batch: LabelledBatch) -> dict[str, Tensor]:
        return {"log_penalty": torch.zeros_like(self.init_inner(batch)["classifier"])}


class ConvolutionTuning(RidgeTuning):
    """`RidgeTuning` on the features of a 3×3 convolution with stride 2 and tanh, which is tuned too.

    Args:
        channels: The number of filters.
        method: How to solve it.
    """

    filters: Tensor
    bias: Tensor

    def __init__(self, channels: int = 2, method: Method | None = None) -> None:
        super().__init__(method)
        require_count(self, 1, channels=channels)
        self.channels = channels

    def init_outer(self, batch: LabelledBatch) -> dict[str, Tensor]:
        images = batch.inputs
        if images.ndim != 3 or min(images.shape[1:]) < 3:
            raise DataError(
                f"The inputs have shape {tuple(images.shape)}. Give grey images of at least 3×3 pixels, as "
                "(samples, height, width)."
            )
        filters = images.new_empty(self.channels, 3, 3).uniform_(-1 / 3, 1 / 3)
        return super().init_outer(batch) | {"filters": filters, "bias": images.new_zeros(self.channels)}

    def embed(self, batch: LabelledBatch) -> LabelledBatch:
        return batch._replace(
            inputs=self._features(batch.inputs), held_inputs=self._features(batch.held_inputs)
        )

    def _features(self, images: Tensor) -> Tensor:
        # A product with the patches: conv2d's second derivative is slow in float64.
        patches = images.unfold(1, 3, 2).unfold(2, 3, 2).permute(3, 4, 0, 1, 2).reshape(9, -1)
        responses = torch.addmm(self.bias[:, None], self.filters.flatten(1), patches).tanh()
        return responses.view(self.channels, len(images), -1).transpose(0, 1).flatten(1)
