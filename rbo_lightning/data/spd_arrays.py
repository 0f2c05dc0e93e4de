"""SPD matrices from files of your own."""

import re
import warnings
from pathlib import Path

import numpy as np

from ..errors import DataError
from ._files.arrays import ArrayFile
from ._spd_splits import RandomSplits
from .arrays import Names, open_file, read_groups, read_labels, read_spd, read_targets

_GROUP_NAME = re.compile(r"(?i)(subj(ect)?|participant|patient|person|session|recording|group)s?[ _]?(ids?)?")


class SPDArrays(RandomSplits):
    """Your own SPD matrices, in any unit, from a file of arrays or a table.

    Args:
        matrices: (n, d, d), MATLAB's (d, d, n), a cell array, or rows of d² numbers.
        targets: A label or number for each matrix. None means that they are in the same file.
        matrices_key: The variable or columns to read, where the file leaves a choice.
        targets_key: The same for the targets.
        regression: The targets are quantities, not classes.
        splits: How many random splits to train side by side.
        test_share: The share of each class that only the test sees.
        val_share: The share of each class that only validation sees.
        split_seed: Chooses the splits.
        folds: Cross-validate in this many folds, so that every training matrix serves both levels. None gives
            each level half of them.
        groups: A file with a subject or a recording for each matrix. No split or fold then divides a group,
            and the shares count groups.
        groups_key: The variable or column of the groups. Without `groups`, it is in the file of the targets.

    Example:
        >>> signals = torch.randn(16, 4, 50)
        >>> torch.save({"X": signals @ signals.mT / 50, "y": torch.arange(16) % 2}, "trials.pt")
        >>> rbo.data.SPDArrays("trials.pt", splits=2, folds=3).batch("train").matrices.shape
        torch.Size([2, 12, 4, 4])
    """

    def __init__(
        self,
        matrices: str | Path,
        targets: str | Path | None = None,
        matrices_key: Names | None = None,
        targets_key: str | None = None,
        regression: bool = False,
        splits: int = 5,
        test_share: float = 0.25,
        val_share: float = 0.0,
        split_seed: int = 0,
        *,
        folds: int | None = None,
        groups: str | Path | None = None,
        groups_key: str | None = None,
    ) -> None:
        super().__init__(splits, test_share, val_share, split_seed, folds=folds)
        self.groups, self.groups_key = groups, groups_key
        self.matrices, self.matrices_key = matrices, matrices_key
        self.targets, self.targets_key, self.regression = targets or matrices, targets_key, regression

    @property
    def classes(self) -> np.ndarray:
        """The labels as they were saved, in the order of their indices."""
        return read_labels(self.targets, self.targets_key).classes

    def _name_of(self, label: int) -> object:
        return self.classes[label].item()

    def _read_groups(self, count: int) -> np.ndarray | None:
        if self.groups is None and self.groups_key is None:
            self._warn_of_unused_groups()
            return None
        return read_groups(self.groups or self.targets, self.groups_key, count).indices

    def _warn_of_unused_groups(self) -> None:
        file = open_file(self.targets)
        for name in filter(
            _GROUP_NAME.fullmatch, file.shapes if isinstance(file, ArrayFile) else file.headings
        ):
            if name.casefold() != (self.targets_key or "").casefold():
                warnings.warn(
                    f"{self.targets} has {name!r}, but the splits ignore it, which can flatter the score. To test "
                    f"on groups that training has not seen, set groups_key to {name!r}.",
                    stacklevel=1,
                )
                return

    def _read(self) -> tuple[np.ndarray, np.ndarray]:
        groups = (
            [self.groups_key] if self.groups_key and (self.groups or self.targets) == self.matrices else []
        )
        labels_key = self.targets_key if self.targets == self.matrices else None
        matrices = read_spd(self.matrices, self.matrices_key, labels_key=labels_key, ignore_columns=groups)
        if self.regression:
            targets = read_targets(self.targets, self.targets_key)
        else:
            targets = read_labels(self.targets, self.targets_key, len(matrices)).indices
        if targets.shape != (len(matrices),):
            raise DataError(
                f"The targets in {self.targets} have shape {targets.shape}. Save one number for each of the "
                f"{len(matrices)} matrices."
            )
        if targets.min() == targets.max():
            raise DataError(f"All targets in {self.targets} are the same, so there is nothing to learn.")
        return matrices, targets
