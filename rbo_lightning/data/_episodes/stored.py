"""What the few-shot sets that live in files have in common."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from ...errors import DataError
from .._files.cache import Arrays, cached
from .._files.file import File
from .._files.images import listing, read_images
from .._files.locate import PathLike
from .._files.pickles import read_pickle
from ..episodes import SPLITS, ClassImages, EpisodicDataModule, Preprocessing, Split

Splits = dict[Split, ClassImages]


class StoredEpisodes(EpisodicDataModule):
    """`prepare_data` fills the cache once on each node; the other processes then only map it."""

    def __init__(self, root: PathLike, decoding: Preprocessing, download: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.root, self._download = root, download
        self.preprocessing = self._decoding = decoding
        self._stored: dict[Preprocessing, Splits] = {}  # for one decoding at a time
        self._trained: set[str] = set()

    def _read(self) -> Splits:
        raise NotImplementedError

    def prepare_data(self) -> None:
        self._follow_trainer()
        self.load_split("train")

    def load_split(self, split: Split) -> ClassImages:
        if self._decoding not in self._stored:
            self._stored = {self._decoding: self._read()}
        return self._stored[self._decoding][split]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"trained_classes": sorted(self._trained | self._names_in("train"))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._trained = set(state_dict.get("trained_classes", ()))
        if seen := sorted(self._trained & self._names_in("val", "test")):
            warnings.warn(
                f"The checkpoint was trained on classes that are now held out, which flatters the accuracy: "
                f"{listing(seen, 5)}. Use the data settings that it was trained with.",
                stacklevel=1,
            )

    def _names_in(self, *splits: Split) -> set[str]:
        """Empty until the files are read, which a Trainer does before it loads a checkpoint."""
        return {name for stored in self._stored.values() for split in splits for name in stored[split].names}


def shuffled(names: Iterable[str], seed: int) -> list[str]:
    """The same order on every machine and NumPy version, which new names hardly disturb."""
    return sorted(names, key=lambda name: hashlib.sha256(f"{seed}/{name}".encode(errors="replace")).digest())


def decode_classes(classes: Mapping[str, Sequence[File]], preprocessing: Preprocessing) -> ClassImages:
    files = [file for members in classes.values() for file in members]

    def decode() -> Arrays:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            pixels = read_images(files, preprocessing)
        return {"images": pixels, "warnings": np.array([str(x.message) for x in caught], str)}

    images = cached("images", files, preprocessing, decode)
    for message in images["warnings"].tolist():  # they hold for every run, not only the first
        warnings.warn(message, stacklevel=1)
    labels = np.repeat(np.arange(len(classes)), [len(members) for members in classes.values()])
    return ClassImages(images["images"], labels, list(classes))


def divide(data: ClassImages, names: Mapping[Split, Iterable[str]], group_of: Callable[[str], str]) -> Splits:
    """Into splits with the classes of these `names`."""
    data = data._replace(groups=list(map(group_of, data.names)))
    return {split: _select(data, set(names[split])) for split in SPLITS}


def _select(data: ClassImages, wanted: set[str]) -> ClassImages:
    kept = [label for label, name in enumerate(data.names) if name in wanted]
    rows = np.flatnonzero(np.isin(data.labels, kept))
    # A slice stays in the cache's mapped pages, which processes share.
    run = slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] + 1 == len(rows) else rows
    return ClassImages(
        np.asarray(data.images)[run],
        np.searchsorted(kept, np.asarray(data.labels)[rows]),
        [data.names[label] for label in kept],
        data.groups and [data.groups[label] for label in kept],
    )


def prepare_pixels(pixels: Any, file: File, preprocessing: Preprocessing) -> np.ndarray:
    """The (N, height, width, 3) images of a pickle, as `preprocessing` gives those of image files."""
    try:
        pixels = np.asarray(pixels)
    except ValueError:
        raise DataError(f"The images in {file} differ in shape. Use the published file.") from None
    if pixels.dtype != np.uint8 or pixels.ndim != 4 or pixels.shape[3] != 3 or not pixels.size:
        raise DataError(
            f"The images in {file} are {pixels.dtype} of shape {pixels.shape}, not uint8 of shape "
            "(N, height, width, 3). Use the published file."
        )
    if preprocessing == Preprocessing(pixels.shape[1], 3) and pixels.shape[1] == pixels.shape[2]:
        return pixels.transpose(0, 3, 1, 2)
    return np.stack([preprocessing(Image.fromarray(image)) for image in pixels])


def whole_numbers(values: Any, file: File, count: int | None = None) -> np.ndarray:
    """A pickle's list of labels or of row numbers."""
    listed = isinstance(values, list | tuple | np.ndarray) and count in (None, len(values))
    if not listed or not all(isinstance(v, int | np.integer) for v in values):
        raise DataError(f"{file} does not give each image a class by a whole number. Use the published file.")
    return np.array(values, np.int64)


def read_labelled_pickles(files: Mapping[str, File], preprocessing: Preprocessing) -> Splits:
    """A pickle of `data` and `labels` for each split."""

    def read(file: File) -> Arrays:
        pixels, labels = read_pickle(file, "data", "labels")
        images = prepare_pixels(pixels, file, preprocessing)
        return {"images": images, "labels": whole_numbers(labels, file, len(images))}

    arrays = {x: cached("labelled", [files[x]], preprocessing, partial(read, files[x])) for x in SPLITS}
    splits = {}
    for split in SPLITS:
        numbers, labels = np.unique(arrays[split]["labels"], return_inverse=True)
        # Only the training classes are known to be numbered apart from the others.
        if split != "train" and np.isin(numbers, arrays["train"]["labels"]).any():
            raise DataError(
                f"{files[split]} shares classes with {files['train']}. Check that neither was renamed."
            )
        splits[split] = ClassImages(arrays[split]["images"], labels, [f"{split}/{n}" for n in numbers])
    return splits
