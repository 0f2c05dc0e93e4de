"""Labelled samples, split between the two levels of a classification problem."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._validation import require_between, require_choice
from ..errors import ConfigurationError
from ._files.locate import PathLike
from ._files.memory import require_memory
from .arrays import Names, read_features, read_labels
from .full_batch import FullBatchDataModule

__all__ = ["LabelledBatch", "LabelledDataModule", "Provenance", "Samples"]


class Provenance(NamedTuple):
    """Where the inner level's samples came from. It is for reports; no loss reads it.

    Attributes:
        rows: Their positions in the source, from 0.
        class_names: The name of each class.
        source: All the source's samples, as stored. For image files, their paths.
        true_labels: The labels before any were corrupted, if known.
        feature_names: Those of a table's features. Read them as `LabelledBatch.feature_names`.
    """

    rows: np.ndarray
    class_names: np.ndarray
    source: np.ndarray
    true_labels: np.ndarray | None = None
    feature_names: np.ndarray | None = None


class LabelledBatch(NamedTuple):
    """Samples for the two levels of a classification task.

    Attributes:
        inputs: What the inner level trains on.
        labels: Their classes, as int64 from 0.
        held_inputs: What the outer loss and the metrics judge it on.
        held_labels: Their classes.
        classes: The number of classes.
        provenance: Where `inputs` came from, for reports.
    """

    inputs: Tensor
    labels: Tensor
    held_inputs: Tensor
    held_labels: Tensor
    classes: int
    provenance: Provenance | None = None

    @property
    def feature_names(self) -> list[str]:
        """For each column of the flattened inputs, a name such as "age" or "soil=clay", or else its position."""
        names = self.provenance.feature_names if self.provenance else None
        return list(map(str, range(self.inputs.shape[1:].numel()) if names is None else names))


class Samples(NamedTuple):
    """Some rows of an array, with their labels.

    Attributes:
        source: The whole array.
        rows: The positions in it that are meant.
        labels: One for each of `rows`.
    """

    source: np.ndarray
    rows: np.ndarray
    labels: np.ndarray


class LabelledFiles:
    """Mixed into the datamodules that read samples with their labels from the user's files."""

    features_key: Names | None
    labels_key: str | None
    ignore_columns: Names
    _feature_names: np.ndarray | None = None

    def _read_labelled(
        self, file: PathLike, labels: PathLike | None, option: str, known: np.ndarray | None, **options: Any
    ) -> tuple[Any, np.ndarray]:
        """The samples, and each one's label in the type of the `known` ones. `option` is what sets `labels`."""
        if labels is None and str(file).lower().endswith(".npy"):
            raise ConfigurationError(f"{file} holds one array. Give its labels too: --data.{option} FILE.")
        indices, classes = read_labels(labels or file, self.labels_key, like=known)
        options |= {"labels_key": self.labels_key, "ignore_columns": self.ignore_columns}
        samples, names = read_features(file, self.features_key, len(indices), return_names=True, **options)
        if names:
            self._feature_names = np.array(names, object)
        return samples, classes[indices]


class LabelledDataModule(FullBatchDataModule):
    """Standardises dense samples, so that their unit and origin do not matter. Override `split`.

    The columns of a table are scaled one by one, and the pixels of an image together. Both use the
    statistics of the inner level's samples alone.

    Args:
        corruption: The share of the inner level's labels to replace by uniformly random ones.
        dtype: Of the inputs, and so of the whole problem.
        seed: Chooses the split and the corruption.
    """

    _feature_names: np.ndarray | None = None  # `split` sets them if it reads a table

    def __init__(
        self, corruption: float = 0.0, dtype: Literal["float32", "float64"] = "float32", seed: int = 0
    ) -> None:
        super().__init__()
        require_between(self, 0, 1, corruption=corruption)
        require_choice(self, "dtype", dtype, "float32", "float64")
        self.corruption, self.dtype, self.seed = corruption, dtype, seed

    @abstractmethod
    def split(self, random: np.random.Generator) -> tuple[dict[str, Samples], np.ndarray]:
        """The samples of "inner", those held out for each stage, and the names of the classes."""

    def transform(self, samples: np.ndarray) -> np.ndarray:
        """Optional: whatever precedes the standardisation."""
        return samples

    def batch(self, stage: str) -> LabelledBatch:
        if stage not in self._prepared:
            raise ConfigurationError(
                f"{type(self).__name__} holds no samples for {stage!r}. Leave some over for that stage."
            )
        return self._prepared[stage]

    @cached_property
    def _prepared(self) -> dict[str, LabelledBatch]:
        random = np.random.default_rng(self.seed)
        parts, names = self.split(random)
        inner = parts.pop("inner")
        # If nothing at all is held out, the task cross-validates.
        parts = {stage: part for stage, part in parts.items() if len(part.rows)} or parts
        labels = inner.labels.copy()
        corrupted = random.permutation(len(labels))[: round(self.corruption * len(labels))]
        labels[corrupted] = random.integers(len(names), size=len(corrupted))
        true_labels = inner.labels if self.corruption else None
        provenance = Provenance(inner.rows, names, inner.source, true_labels, self._feature_names)
        arrays = [self.transform(part.source[part.rows]) for part in (inner, *parts.values())]
        inputs, *held = map(torch.from_numpy, standardise(arrays, self.dtype))
        return {
            stage: LabelledBatch(
                inputs, torch.from_numpy(labels), x, torch.from_numpy(part.labels), len(names), provenance
            )
            for (stage, part), x in zip(parts.items(), held, strict=True)
        }


def standardise(arrays: list[np.ndarray], dtype: str) -> list[np.ndarray]:
    """Zero mean and unit variance, as measured on the first array."""
    axis = 0 if arrays[0].ndim == 2 else None
    exact = np.result_type(arrays[0].dtype, dtype)
    size = sum(array.size for array in arrays) * (exact.itemsize + np.dtype(dtype).itemsize)
    require_memory(size, f"Standardising samples of shape {arrays[0].shape}", "Use fewer rows or columns")
    low, high = arrays[0].min(axis).astype(exact), arrays[0].max(axis).astype(exact)
    # The range comes first, because the squares of a tiny or huge unit would leave the dtype's range.
    span = np.where(high > low, high - low, np.inf).astype(exact)
    results = []
    for array in arrays:
        shifted = np.subtract(array, low, dtype=exact, order="C")
        results.append(np.divide(shifted, span, out=shifted).astype(dtype, copy=False))
    mean = results[0].mean(0, dtype=np.float64).astype(dtype)
    for result in results:
        result -= mean
    flat = results[0].reshape(len(results[0]), -1)
    variances = np.einsum("ij,ij->j", flat, flat) / len(flat)
    spread = np.sqrt(variances if axis == 0 else variances.mean())
    for result in results:
        result /= np.where(spread > 0, spread, 1)
    return results
