"""The random data of the papers' manifold problems."""

import torch
from torch import Tensor

from ..errors import ConfigurationError
from .full_batch import FullBatchDataModule

__all__ = ["RandomMatrixPair"]


class _Random(FullBatchDataModule):
    def __init__(self, samples: int, dimension: int, seed: int) -> None:
        super().__init__()
        if min(samples, dimension) < 1:
            raise ConfigurationError(
                f"samples is {samples} and dimension {dimension}. Both must be positive."
            )
        self.samples, self.dimension, self.seed = samples, dimension, seed

    def batch(self, stage: str) -> tuple[Tensor, ...]:
        self._generator = torch.Generator().manual_seed(self.seed)
        return self._draw()

    def _draw(self) -> tuple[Tensor, ...]:
        raise NotImplementedError

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=torch.float64)


class RandomMatrixPair(_Random):
    """Gaussian X (samples × dimension) and Y (samples × rank), each of unit Frobenius norm, in float64."""

    def __init__(self, samples: int = 100, dimension: int = 50, rank: int = 20, seed: int = 0) -> None:
        super().__init__(samples, dimension, seed)
        if not 1 <= rank <= dimension:
            raise ConfigurationError(f"rank is {rank}. Give a number from 1 to the dimension, {dimension}.")
        self.rank = rank

    def _draw(self) -> tuple[Tensor, ...]:
        X, Y = self._normal(self.samples, self.dimension), self._normal(self.samples, self.rank)
        return X / X.norm(), Y / Y.norm()
