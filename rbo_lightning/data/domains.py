"""Pairs of a labelled source domain and a target domain, for adaptation."""

from abc import abstractmethod
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigurationError, DataError
from .arrays import read_features, read_labels
from .full_batch import FullBatchDataModule
from .office_caltech import DOMAINS, read_office_caltech

__all__ = ["DomainArrays", "DomainPair", "OfficeCaltech"]

# Training keeps about twenty arrays of a coupling's size, which is 8 GB at this limit.
_MOST_COUPLED = 50_000_000

_DomainName = Literal["amazon", "caltech", "dslr", "webcam"]


class DomainPair(NamedTuple):
    source: Tensor  # (n, d)
    source_labels: Tensor  # (n,)
    target: Tensor  # (m, d)
    target_labels: Tensor | None = None  # (m,), only for the score
    name: str = "source_to_target"


class _Domains(FullBatchDataModule):
    """Reduces each pair to its leading principal components. Only the test batch has target labels."""

    def __init__(self, dimension: int, unit_rows: bool) -> None:
        super().__init__()
        if dimension < 1:
            raise ConfigurationError(f"dimension is {dimension}. Give a positive number.")
        self.dimension, self.unit_rows = dimension, unit_rows
        self._pairs: list[DomainPair] = []

    @abstractmethod
    def _read(self) -> list[DomainPair]: ...

    def batch(self, stage: str) -> list[DomainPair]:
        if not self._pairs:
            pairs = self._read()
            dimension = min(self.dimension, *(len(pair.source) + len(pair.target) for pair in pairs))
            self._pairs = [self._reduce(pair, dimension) for pair in pairs]
        return [pair if stage == "test" else pair._replace(target_labels=None) for pair in self._pairs]

    def _reduce(self, pair: DomainPair, dimension: int) -> DomainPair:
        rows = torch.cat([pair.source, pair.target]).double()
        if self.unit_rows:
            lengths = rows.norm(dim=1, keepdim=True)
            rows = rows / lengths.where(lengths > 0, 1.0)
        if (rows == rows[0]).all():
            raise DataError("All rows of the source and the target are the same. Check the features.")
        rows = rows - rows.mean(0)
        if dimension < rows.shape[1]:
            wide = rows.shape[1] > len(rows)
            values, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
            values, vectors = values[-dimension:], vectors[:, -dimension:]
            rows = vectors * values.relu().sqrt() if wide else rows @ vectors
        return pair._replace(source=rows[: len(pair.source)], target=rows[len(pair.source) :])


class OfficeCaltech(_Domains):
    """Ordered pairs of the four Office-Caltech domains: all twelve by default.

    Args:
        root: The folder with the .mat files, or its parent.
        source: Keep only the pairs with this source.
        target: Keep only the pairs with this target.
        features: "surf", "decaf6", "caffenet" or "googlenet". None means the first of these that is there.
        dimension: The number of principal components to keep.
        unit_rows: First scale each row to length 1.
        download: Fetch the SURF features if they are missing.
    """

    def __init__(
        self,
        root: str | Path = "data",
        source: _DomainName | None = None,
        target: _DomainName | None = None,
        features: str | None = None,
        dimension: int = 128,
        unit_rows: bool = True,
        download: bool = False,
    ) -> None:
        super().__init__(dimension, unit_rows)
        self.root, self.features, self.download = root, features, download
        self._names = [
            (a, b)
            for a, b in product(DOMAINS, repeat=2)
            if a != b and source in (None, a) and target in (None, b)
        ]
        if not self._names:
            raise ConfigurationError(
                f"source is {source!r} and target {target!r}. Choose two different ones of {', '.join(DOMAINS)}."
            )
        self._domains = sorted({name for pair in self._names for name in pair})

    def prepare_data(self) -> None:
        if self.download:
            read_office_caltech(self.root, self._domains, self.features, download=True)

    def _read(self) -> list[DomainPair]:
        read = read_office_caltech(self.root, self._domains, self.features, download=self.download)
        X = {name: torch.tensor(domain.features) for name, domain in read.items()}
        y = {name: torch.tensor(domain.labels) for name, domain in read.items()}
        return [DomainPair(X[a], y[a], X[b], y[b], f"{a}_to_{b}") for a, b in self._names]


class DomainArrays(_Domains):
    """Your own pair of domains, from .npy, .npz or .mat files. `classes[label]` is a label as it was saved.

    Args:
        source: The source's features, one row for each sample.
        target: The target's features.
        source_labels: The source's labels. None means that they are in the file of its features.
        target_labels: The target's labels, if you have any. They are used for the test score only.
        keys: The variable to read for any of those four, where a file leaves a choice: `{source: Xs}`.
        dimension: The most principal components to keep.
        unit_rows: First scale each row to length 1.
    """

    def __init__(
        self,
        source: str | Path,
        target: str | Path,
        source_labels: str | Path | None = None,
        target_labels: str | Path | None = None,
        keys: dict[str, str] | None = None,
        dimension: int = 128,
        unit_rows: bool = False,
    ) -> None:
        super().__init__(dimension, unit_rows)
        self.source, self.target, self.keys = source, target, keys or {}
        self.source_labels = source_labels or source
        self.target_labels = target_labels or (target if "target_labels" in self.keys else None)
        if unknown := self.keys.keys() - {"source", "target", "source_labels", "target_labels"}:
            raise ConfigurationError(
                f"keys has {', '.join(unknown)}. It takes source, target, source_labels and target_labels."
            )

    @property
    def classes(self) -> np.ndarray:
        return read_labels(self.source_labels, self.keys.get("source_labels")).classes

    def _read(self) -> list[DomainPair]:
        labels = torch.tensor(read_labels(self.source_labels, self.keys.get("source_labels")).indices)
        truth = None if self.target_labels is None else self._read_truth(self.target_labels)
        source, target = self._rows("source", labels), self._rows("target", truth)
        if source.shape[1] != target.shape[1] or min(len(source), len(target)) < 2:
            raise DataError(
                f"{self.source} has shape {tuple(source.shape)} and {self.target} {tuple(target.shape)}. Both "
                "need the same features as columns, and at least two samples as rows."
            )
        if len(source) * len(target) > _MOST_COUPLED:
            raise DataError(
                f"A coupling of {len(source):,} with {len(target):,} rows is past the limit of "
                f"{_MOST_COUPLED:,} entries. Use a sample of the source, or the target in parts."
            )
        return [DomainPair(source, labels, target, truth)]

    def _rows(self, side: str, labels: Tensor | None) -> Tensor:
        rows = read_features(
            getattr(self, side), self.keys.get(side), None if labels is None else len(labels)
        )
        return torch.from_numpy(rows.astype(np.float64)).flatten(1)

    def _read_truth(self, path: str | Path) -> Tensor:
        """In the source's numbering, although the target may lack some classes."""
        truth = read_labels(path, self.keys.get("target_labels"))
        numbers = {name: number for number, name in enumerate(self.classes.tolist())}
        if unknown := [name for name in truth.classes.tolist() if name not in numbers]:
            raise DataError(
                f"{path} has the labels {unknown[:10]}, which the source lacks: it has {list(numbers)[:10]}. "
                "Name the classes alike, and drop target rows of other classes."
            )
        return torch.tensor([numbers[name] for name in truth.classes.tolist()])[truth.indices]
