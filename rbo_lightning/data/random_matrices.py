"""The random data of the papers' synthetic problems."""

import torch
from torch import Tensor

from .. import linalg
from .._validation import require_between, require_count
from ..models import spd_features
from ._spd_splits import SPDBatch
from .full_batch import FullBatchDataModule

__all__ = ["RandomGaussian", "RandomMatrixPair", "RandomQuadratic", "RandomSPD", "RandomSPDRegression"]


class _Random(FullBatchDataModule):
    """Draws in float64 from a generator of its own, so that every process and stage gets the same."""

    def __init__(self, samples: int, dimension: int, seed: int, rank: int = 1) -> None:
        super().__init__()
        require_count(self, 1, samples=samples, rank=rank)
        require_count(self, rank, dimension=dimension)
        self.samples, self.dimension, self.seed, self.rank = samples, dimension, seed, rank

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def _spd(generator: torch.Generator, count: int, size: int, spread: float = 1.0) -> Tensor:
    """The logarithms of the eigenvalues reach about ±1.4 `spread`, whatever the size."""
    return linalg.expm(_normal(generator, count, size, size) * spread / size**0.5)


class RandomMatrixPair(_Random):
    """Gaussian X (samples × dimension) and Y (samples × rank), each of unit Frobenius norm.

    Args:
        samples: The rows of both.
        dimension: The columns of X.
        rank: The columns of Y.
        seed: Fixes the draw.
    """

    def __init__(self, samples: int = 100, dimension: int = 50, rank: int = 20, seed: int = 0) -> None:
        super().__init__(samples, dimension, seed, rank)

    def batch(self, stage: str) -> tuple[Tensor, Tensor]:
        generator = self._generator()
        X, Y = (_normal(generator, self.samples, width) for width in (self.dimension, self.rank))
        return X / X.norm(), Y / Y.norm()


class RandomSPD(_Random):
    """A stack of SPD matrices: exponentials of symmetric Gaussian ones.

    Args:
        samples: The number of matrices.
        dimension: Their size.
        seed: Fixes the draw.
    """

    def __init__(self, samples: int = 50, dimension: int = 100, seed: int = 0) -> None:
        super().__init__(samples, dimension, seed)

    def batch(self, stage: str) -> Tensor:
        return _spd(self._generator(), self.samples, self.dimension)


class RandomGaussian(_Random):
    """Rows from a Gaussian with mean zero and a random covariance.

    Args:
        samples: The number of rows.
        dimension: Their length.
        seed: Fixes the draw.
    """

    def __init__(self, samples: int = 100, dimension: int = 50, seed: int = 0) -> None:
        super().__init__(samples, dimension, seed)

    def batch(self, stage: str) -> Tensor:
        generator = self._generator()
        root = linalg.sqrtm(_spd(generator, 1, self.dimension)[0])
        return _normal(generator, self.samples, self.dimension) @ root


class RandomSPDRegression(_Random):
    """Random SPD matrices D with targets <log(AᵀDA), β> plus noise, for a hidden A and β.

    Args:
        samples: Half go to each level. The test draws half as many again.
        dimension: The side of the matrices.
        rank: The number of A's orthonormal columns.
        noise: The standard deviation of the noise, relative to that of the signal.
        seed: Chooses the data.
    """

    def __init__(
        self, samples: int = 1000, dimension: int = 50, rank: int = 10, noise: float = 0.1, seed: int = 0
    ) -> None:
        super().__init__(samples, dimension, seed, rank)
        require_count(self, 4, samples=samples)
        self.noise = noise

    def batch(self, stage: str) -> SPDBatch:
        generator, n = self._generator(), self.samples
        hidden = torch.linalg.qr(_normal(generator, self.dimension, self.rank)).Q
        matrices = _spd(generator, n + n // 2, self.dimension, spread=3.5)
        features = spd_features(matrices, [hidden])
        signal = features @ _normal(generator, features.shape[1])
        targets = signal + self.noise * signal.std() * _normal(generator, len(signal))
        inner, outer = (slice(n // 2), slice(n // 2, n)) if stage == "train" else (slice(n), slice(n, None))
        return SPDBatch(matrices[inner], targets[inner], matrices[outer], targets[outer])


class RandomQuadratic(FullBatchDataModule):
    """A positive definite matrix with random eigenvectors, and a Gaussian vector, in float64.

    Args:
        dimension: The side of the matrix.
        condition: Its condition number. The logarithms of its eigenvalues are evenly spread around zero.
        seed: Chooses the data.
    """

    def __init__(self, dimension: int = 1000, condition: float = 10.0, seed: int = 0) -> None:
        super().__init__()
        require_count(self, 1, dimension=dimension)
        require_between(self, 1, 1e12, condition=condition)
        self.dimension, self.condition, self.seed = dimension, condition, seed

    def batch(self, stage: str) -> tuple[Tensor, Tensor]:
        n = self.dimension
        normal = _normal(torch.Generator().manual_seed(self.seed), n + 1, n)
        basis = torch.linalg.qr(normal[:n]).Q
        exponents = torch.linspace(-0.5, 0.5, n, dtype=normal.dtype, device=normal.device)
        matrix = basis * self.condition**exponents @ basis.T
        return (matrix + matrix.T) / 2, normal[n].clone()
