"""A pair of domains from files of your own."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigurationError, DataError
from ._domains import DomainPair, Domains, Reduction
from ._files.memory import require_memory
from .arrays import Names, read_features, read_labels

_COPIES = 20  # of a coupling, that training keeps. That is 8 GB at the limit
_MOST_COUPLED = 50_000_000


class DomainArrays(Domains):
    """Your own pair of domains, from arrays or tables. `classes[label]` is a label as it was saved.

    Args:
        source: The source's features, one row for each sample.
        target: The target's features.
        source_labels: The source's labels. None means that they are in the file of its features.
        target_labels: The target's labels, if you have any. They are used for the test score only.
        keys: The variable or column to read for any of those four, where a file leaves a choice: `{source: Xs}`.
        dimension: The most principal components to keep.
        unit_rows: First scale each row to length 1.
        ignore_columns: Columns of a table that are no features.
        reduction: Centre the rows and keep their principal "components", or take the "means" of groups of
            neighbouring columns without centring.

    Example:
        >>> torch.save({"X": torch.randn(20, 6), "y": torch.arange(20) % 2}, "source.pt")
        >>> torch.save(torch.randn(30, 6), "target.pt")
        >>> (pair,) = rbo.data.DomainArrays("source.pt", "target.pt", dimension=2, reduction="means").batch("train")
        >>> pair.target.shape
        torch.Size([30, 2])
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
        *,
        ignore_columns: Names = (),
        reduction: Reduction = "components",
    ) -> None:
        super().__init__(dimension, unit_rows, reduction=reduction)
        self.source, self.target, self.keys = source, target, keys or {}
        self.ignore_columns = ignore_columns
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
        entries, coupling = (
            len(source) * len(target),
            f"A coupling of {len(source):,} with {len(target):,} rows",
        )
        remedy = "Use a sample of the source, or the target in parts"
        if entries > _MOST_COUPLED:
            raise DataError(f"{coupling} is past the limit of {_MOST_COUPLED:,} entries. {remedy}.")
        require_memory(_COPIES * entries * source.element_size(), coupling, remedy)
        return [DomainPair(source, labels, target, truth)]

    def _rows(self, side: str, labels: Tensor | None) -> Tensor:
        rows = read_features(
            getattr(self, side),
            self.keys.get(side),
            None if labels is None else len(labels),
            labels_key=self.keys.get("source_labels"),
            ignore_columns=self.ignore_columns,
            like=self.source if side == "target" else None,
        )
        return torch.from_numpy(rows.astype(np.float64)).flatten(1)

    def _read_truth(self, path: str | Path) -> Tensor:
        """In the source's numbering, although the target may lack some classes."""
        truth = read_labels(path, self.keys.get("target_labels"), like=self.classes)
        numbers = {name: number for number, name in enumerate(self.classes.tolist())}
        if unknown := [name for name in truth.classes.tolist() if name not in numbers]:
            raise DataError(
                f"{path} has the labels {unknown[:10]}, which the source lacks: it has {list(numbers)[:10]}. "
                "Name the classes alike, and drop target rows of other classes."
            )
        return torch.tensor([numbers[name] for name in truth.classes.tolist()])[truth.indices]
