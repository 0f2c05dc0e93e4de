"""A user's own samples and labels, for hyper-cleaning and hyperparameter tuning."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ConfigurationError, DataError
from ._files.locate import PathLike
from .arrays import Names
from .folder import embed_class_folders
from .labelled import LabelledDataModule, LabelledFiles, Samples

__all__ = ["LabelledArrays"]


class LabelledArrays(LabelledFiles, LabelledDataModule):
    """Samples whose labels are in doubt, and a smaller set whose labels are trusted.

    Each file is a table (CSV, xlsx, Parquet) or holds arrays (.npy, .npz, .mat, .pt), with the samples along
    the first axis. A folder of images, with a folder for each class, gives a pretrained backbone's features.

    Args:
        root: The file of samples that the inner level trains on.
        trusted: The file of samples for the outer loss and the test. None draws them from `root`, which suits
            tuning; cleaning is only as good as their labels.
        labels: The labels of `root`, if they are in a file of their own.
        trusted_labels: Likewise for `trusted`.
        features_key: The variable that holds the samples, or a table's columns. None looks for
            a usual name, such as X, and takes a table's other columns.
        labels_key: The variable or column of the labels. None looks for a usual name, such as y.
        trusted_share: Without `trusted`, the share of `root` that takes its place. 0 holds nothing out,
            and `HyperCleaning` then cross-validates.
        test_share: The share of the trusted samples that is kept for the test.
        ignore_columns: Columns of a table that are no features.
        backbone: For images, the name that `rbo.models.Pretrained` takes. None is its default.

    Example:
        >>> torch.save({"X": torch.randn(40, 3), "y": torch.arange(40) % 2}, "samples.pt")
        >>> batch = rbo.data.LabelledArrays("samples.pt").batch("train")
        >>> batch.inputs.shape, batch.classes
        (torch.Size([30, 3]), 2)
    """

    def __init__(
        self,
        root: PathLike | None = None,
        trusted: PathLike | None = None,
        labels: PathLike | None = None,
        trusted_labels: PathLike | None = None,
        features_key: Names | None = None,
        labels_key: str | None = None,
        trusted_share: float = 0.25,
        test_share: float = 0.2,
        *,
        ignore_columns: Names = (),
        backbone: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if root is None:
            raise ConfigurationError(
                "Give the table, arrays or folder of images with your samples: --data.root FILE."
            )
        if trusted is None and trusted_labels is not None:
            raise ConfigurationError("trusted_labels needs its samples. Add --data.trusted FILE.")
        if not (0 <= trusted_share < 1 and 0 < test_share < 1):
            raise ConfigurationError(
                f"trusted_share is {trusted_share} and test_share {test_share}. Both must lie between 0 and 1."
            )
        self.root, self.trusted, self.labels, self.trusted_labels = root, trusted, labels, trusted_labels
        self.features_key, self.labels_key = features_key, labels_key
        self.trusted_share, self.test_share = trusted_share, test_share
        self.ignore_columns, self.backbone = ignore_columns, backbone
        self._image_features: dict[str, np.ndarray] = {}

    def split(self, random: np.random.Generator) -> tuple[dict[str, Samples], np.ndarray]:
        inner = self._read(self.root, self.labels)
        if self.trusted is None and not self.trusted_share:
            trusted = inner._replace(rows=inner.rows[:0], labels=inner.labels[:0])
        elif self.trusted is None:
            inner, trusted = _divide(inner, self.trusted_share, random, self.root)
        else:
            trusted = self._read(self.trusted, self.trusted_labels, inner.labels)
            self._check_alike(inner, trusted)
        names = np.union1d(inner.labels, trusted.labels)
        if not 2 <= len(names) <= len(inner.labels) / 2:
            raise DataError(
                f"{self.labels or self.root} has {len(names)} different labels for {len(inner.labels)} training "
                "samples. Give at least two classes, with several samples in each."
            )
        outer, test = _divide(trusted, self.test_share, random, self.trusted or self.root)
        parts = {"inner": inner, "train": outer, "test": test}
        return {key: x._replace(labels=np.searchsorted(names, x.labels)) for key, x in parts.items()}, names

    def transform(self, samples: np.ndarray) -> np.ndarray:
        if samples.dtype.kind != "U":
            return samples
        width = len(next(iter(self._image_features.values())))
        return np.array([self._image_features[path] for path in samples], np.float32).reshape(-1, width)

    def _read(self, samples: PathLike, labels: PathLike | None, like: np.ndarray | None = None) -> Samples:
        if Path(samples).expanduser().is_dir():
            if labels is not None:
                raise ConfigurationError(
                    f"The folders in {samples} name the classes. Leave out the file of labels."
                )
            paths, names, features = embed_class_folders(samples, self.backbone)
            self._image_features.update(zip(paths, features, strict=True))
            return Samples(paths, np.arange(len(paths)), names)
        option = "labels" if samples is self.root else "trusted_labels"
        first = self.root if Path(self.root).expanduser().is_file() else None
        source, values = self._read_labelled(samples, labels, option, like, like=first)
        return Samples(source, np.arange(len(values)), values)

    def _check_alike(self, inner: Samples, trusted: Samples) -> None:
        if inner.source.shape[1:] != trusted.source.shape[1:]:
            raise DataError(
                f"A sample has shape {inner.source.shape[1:]} in {self.root}, but {trusted.source.shape[1:]} in "
                f"{self.trusted}. Save both alike."
            )
        ours, theirs = set(inner.labels.tolist()), set(trusted.labels.tolist())
        if ours != theirs:
            raise DataError(
                f"The classes {sorted(ours ^ theirs, key=str)[:10]} are in only one of {self.root} and "
                f"{self.trusted}. Name the classes alike, and give trusted samples of each."
            )


def _divide(
    samples: Samples, share: float, random: np.random.Generator, name: PathLike
) -> tuple[Samples, Samples]:
    """The second set gets `share` of each class, rounded down, so that the first keeps every class."""
    second = np.zeros(len(samples.rows), bool)
    for label in np.unique(samples.labels):
        members = random.permutation(np.flatnonzero(samples.labels == label))
        second[members[: int(share * len(members))]] = True
    if len(second) and not second.any():
        raise DataError(
            f"{name} has too few samples in each class to hold out a share of {share}. Give more samples, or "
            "raise trusted_share or test_share."
        )
    source, rows, labels = samples
    return Samples(source, rows[~second], labels[~second]), Samples(source, rows[second], labels[second])
