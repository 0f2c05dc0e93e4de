"""A user's own samples, each with a number to predict."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import ConfigurationError, DataError
from ._files.locate import PathLike
from .arrays import read_features, read_targets
from .full_batch import FullBatchDataModule

__all__ = ["RegressionArrays", "RegressionBatch"]


class RegressionBatch(NamedTuple):
    """Samples in their own units.

    Attributes:
        inputs: Of shape (samples, features).
        targets: One number for each sample.
        test_inputs: Further samples, which only the metrics read.
        test_targets: Their numbers.
        feature_names: A name for each feature, if they have names.
    """

    inputs: Tensor
    targets: Tensor
    test_inputs: Tensor | None = None
    test_targets: Tensor | None = None
    feature_names: np.ndarray | None = None


class RegressionArrays(FullBatchDataModule):
    """A table (CSV, xlsx, Parquet) or arrays (.npy, .npz, .mat, .pt), in float64 and in a random order.

    Args:
        root: The file of samples.
        targets: The file of the numbers to predict, if they are not in `root`.
        features_key: The variable that holds the samples, or a table's columns with commas between. None looks
            for a usual name, such as X, and takes a table's other columns.
        targets_key: The variable or column to predict. None looks for a usual name, such as y or target.
        ignore_columns: Columns of a table that are no features.
        test_share: The share of the rows that is kept for the test. With 0, all rows are fitted.
        seed: Chooses the test's rows, and the order of the others.
    """

    def __init__(
        self,
        root: PathLike | None = None,
        *,
        targets: PathLike | None = None,
        features_key: str | None = None,
        targets_key: str | None = None,
        ignore_columns: Sequence[str] = (),
        test_share: float = 0.2,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if root is None:
            raise ConfigurationError("Give the table or arrays with your samples: --data.root FILE.")
        if targets is None and str(root).lower().endswith(".npy"):
            raise ConfigurationError(f"{root} holds one array. Give the targets too: --data.targets FILE.")
        if not 0 <= test_share < 1:
            raise ConfigurationError(f"test_share is {test_share}. It must be at least 0, and below 1.")
        self.root, self.targets = root, targets
        self.features_key, self.targets_key = features_key, targets_key
        self.ignore_columns, self.test_share, self.seed = ignore_columns, test_share, seed

    def batch(self, stage: str) -> RegressionBatch:
        whole = self._whole
        return whole if stage == "test" else whole._replace(test_inputs=None, test_targets=None)

    @cached_property
    def _whole(self) -> RegressionBatch:
        targets = read_targets(self.targets or self.root, self.targets_key)
        if targets.ndim != 1:
            raise DataError(
                f"The targets in {self.targets or self.root} have shape {targets.shape}. Give one number for each "
                "of several samples."
            )
        inputs, names = read_features(
            self.root,
            self.features_key,
            len(targets),
            labels_key=self.targets_key,
            ignore_columns=self.ignore_columns,
            return_names=True,
        )
        order = np.random.default_rng(self.seed).permutation(len(targets))
        test, fitted = np.split(order, [int(self.test_share * len(order))])
        x, y, test_x, test_y = (
            torch.from_numpy(array[rows].astype(np.float64, copy=False))
            for rows in (fitted, test)
            for array in (inputs.reshape(len(inputs), -1), targets)
        )
        batch = RegressionBatch(x, y, feature_names=np.array(names, object) if names else None)
        return batch._replace(test_inputs=test_x, test_targets=test_y) if len(test) else batch
