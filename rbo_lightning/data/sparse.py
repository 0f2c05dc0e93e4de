"""Two-class data, sparse or dense, split for tuning a logistic regression."""

import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigurationError, DataError
from ._files.account import listing
from ._files.cells import spelling_key
from ._files.listing import is_archive
from ._files.locate import PathLike
from .arrays import Names, as_list
from .full_batch import FullBatchDataModule
from .labelled import LabelledBatch, LabelledFiles, Provenance, standardise
from .libsvm import SETS, SparseSamples, is_libsvm, read_20news, read_libsvm, read_libsvm_set, renumbered

__all__ = ["SparseBinary"]

_FEWEST_HELD = 50
_WIDEST_KEPT = 2**24  # past this, as with hashed features, the columns that no sample uses are dropped


class SparseBinary(LabelledFiles, FullBatchDataModule):
    """20 Newsgroups, a LIBSVM file, a table or arrays, in float64.

    Sparse data becomes sparse COO tensors as it is. Dense data is standardised.

    Args:
        root: A file, or the folder of the set `name`, or one above it.
        name: "20news", "real-sim", "news20", "news20.binary", or the name of another LIBSVM file in `root`.
        positive: The label or labels that count as the positive class. None means the greater of two, and the last ten
            groups of 20 Newsgroups.
        held_share: The share of the samples for the outer loss, and as many again for the test. A small file
            gives each at least 50 samples, or else a fifth.
        download: Fetch a published set if it is missing.
        seed: Chooses the split.
        test: A file of samples for the test. `root` then holds out only those of the outer loss.
        labels: The labels of `root`, if they are in a file of their own.
        test_labels: Likewise for `test`.
        features_key: The variable that holds the samples, or a table's columns.
        labels_key: The variable or column of the labels. None looks for a usual name, such as y.
        ignore_columns: Columns of a table that are no features.

    Example:
        >>> torch.save({"X": torch.randn(500, 3), "y": torch.arange(500) % 2}, "samples.pt")
        >>> batch = rbo.data.SparseBinary("samples.pt", held_share=0.2).batch("train")
        >>> len(batch.labels), len(batch.held_labels)
        (300, 100)
    """

    columns: np.ndarray | None = None
    """Of sparse data with more than 2^24 columns, the ones that are in use, from 0. A batch has only those."""

    def __init__(
        self,
        root: PathLike = "data",
        name: str = "20news",
        positive: Names | float | list[str | float] | None = None,
        held_share: float = 0.05,
        download: bool = False,
        seed: int = 0,
        *,
        test: PathLike | None = None,
        labels: PathLike | None = None,
        test_labels: PathLike | None = None,
        features_key: Names | None = None,
        labels_key: str | None = None,
        ignore_columns: Names = (),
    ) -> None:
        super().__init__()
        if not 0 < held_share <= 0.4:
            raise ConfigurationError(f"held_share is {held_share}. Give a share above 0, up to 0.4.")
        self.root, self.set_name, self.positive = Path(root).expanduser(), name, positive
        self.held_share, self.download, self.seed = held_share, download, seed
        if test is None and test_labels is not None:
            raise ConfigurationError("test_labels needs its samples. Add --data.test FILE.")
        self.test, self.labels, self.test_labels = test, labels, test_labels
        self.features_key, self.labels_key, self.ignore_columns = features_key, labels_key, ignore_columns

    def prepare_data(self) -> None:
        if self.download:
            self._read()

    def batch(self, stage: str) -> LabelledBatch:
        (inner, outer, test), provenance = self._parts
        return LabelledBatch(*inner, *(test if stage == "test" else outer), classes=2, provenance=provenance)

    def _read(self) -> tuple[list[SparseSamples], list[float | str] | None]:
        """The samples, those of `test` if there is one, and the set's own choice of positive labels."""
        root, name = self.root, self.set_name
        if root.is_file() and not is_archive(root.name):
            return self._read_files(root), None
        if self.test is not None and name in ("20news", *SETS):
            raise ConfigurationError(
                "A file for the test needs one for training. Give it as --data.root FILE."
            )
        if name == "20news":
            from scipy.sparse import vstack

            features, labels = zip(*read_20news(root, self.download), strict=True)
            return [SparseSamples(vstack(features, "csr"), np.concatenate(labels))], list(range(10, 20))
        if name in SETS:
            return [read_libsvm_set(root, name, self.download)], None
        candidates = (root / name, *sorted(folder / name for folder in root.glob("*/")))
        if (file := next(filter(Path.is_file, candidates), None)) is None:
            raise DataError(
                f"There is no file {name!r} in {root} or its folders. Give a LIBSVM file as the root "
                f"(--data.root FILE), or name one of 20news, {', '.join(SETS)}."
            )
        return self._read_files(file), None

    def _read_files(self, file: Path) -> list[SparseSamples]:
        files = [file] if self.test is None else [file, Path(self.test).expanduser()]
        kinds, parts = set(map(is_libsvm, files)), []
        if kinds == {True}:
            return read_libsvm(*files)
        if kinds == {False}:
            read = partial(self._read_labelled, like=file, keep_sparse=True)
            parts.append(read(file, self.labels, "labels", None))
            if self.test is not None:
                parts.append(read(files[1], self.test_labels, "test_labels", parts[0][1]))
        if len({(x.shape[1:], isinstance(x, np.ndarray)) for x, _ in parts}) != 1:
            raise DataError(
                f"{file} and {self.test} differ in their format or their columns. Save both alike."
            )
        return [SparseSamples(*part) for part in parts]

    @cached_property
    def _parts(self) -> tuple[list[tuple[Tensor, Tensor]], Provenance]:
        ((features, labels), *separate), usual = self._read()
        positive, count = self._positive(labels, as_list(self.positive) or as_list(usual)), len(labels)
        held = max(self.held_share * count, min(_FEWEST_HELD, count // 5))
        if held < 1:
            raise DataError(f"{self.root} has {count} samples, too few to hold some out. Give at least 5.")
        order = np.random.default_rng(self.seed).permutation(count)
        cuts = np.cumsum([0 if separate else math.floor(held), math.ceil(held)])
        rows = list(map(np.sort, np.split(order, cuts)))
        test, outer, inner = (SparseSamples(features[x], labels[x]) for x in rows)
        if separate:
            (test,) = separate
            if unknown := sorted(set(test.labels.tolist()) - set(labels.tolist())):
                raise DataError(
                    f"{self.test} has the labels {unknown[:10]}, which {self.root} lacks. Name the classes alike."
                )
        parts = inner, outer, test
        if isinstance(features, np.ndarray):
            inputs = list(map(torch.from_numpy, standardise([x.features for x in parts], "float64")))
        else:
            matrices = [x.features for x in parts]
            if features.shape[1] > _WIDEST_KEPT:
                self.columns = self._feature_names = np.unique(np.concatenate([x.indices for x in matrices]))
                # A column of zeros gets the weight zero, so dropping it changes no result.
                matrices = [
                    renumbered(x, self.columns.searchsorted(x.indices), len(self.columns)) for x in matrices
                ]
            inputs = list(map(_to_tensor, matrices))
        binary = (torch.from_numpy(np.isin(x.labels, positive).astype(np.int64)) for x in parts)
        provenance = Provenance(rows[-1], np.arange(2), features, None, self._feature_names)
        return list(zip(inputs, binary, strict=True)), provenance

    def _positive(self, labels: np.ndarray, wanted: list[str]) -> list[float | str]:
        values = np.unique(labels).tolist()
        if not wanted and len(values) == 2:
            return values[1:]
        # The label as written, or else the only one that is spelt nearly so: "yes" for "Yes", or "1.0" for 1.
        found = [
            [x for x in values if _show(x) == name]
            or [x for x in values if spelling_key(_show(x)) == spelling_key(name)]
            for name in wanted
        ]
        positive = sorted({x for matches in found for x in matches})
        if set(map(len, found)) != {1} or len(positive) == len(values):
            raise DataError(
                f"The labels in {self.root} are {listing(list(map(_show, values)), 25)}, and two classes are "
                "needed. List some of them, but not all, as the positive class: --data.positive '[1, 2]'."
            )
        return positive


def _show(label: float | str) -> str:
    return label if isinstance(label, str) else f"{label:.15g}"


def _to_tensor(matrix: Any) -> Tensor:
    matrix.sum_duplicates()
    entries = matrix.tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col], dtype=np.int64))
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.sparse_coo_tensor(
            indices, torch.from_numpy(entries.data).double(), matrix.shape, is_coalesced=True
        )
