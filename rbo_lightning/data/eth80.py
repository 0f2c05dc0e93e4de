"""ETH-80 (Leibe and Schiele, 2003): 8 categories of 10 objects, each seen in 41 views."""

import re
import warnings
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..errors import ConfigurationError, DataError
from ._cache import cached
from ._download import Remote
from ._files import File
from ._images import read_images
from ._locate import PathLike, Source, locate

__all__ = ["CATEGORIES", "ObjectViews", "read_eth80"]

CATEGORIES = ("apple", "car", "cow", "cup", "dog", "horse", "pear", "tomato")

# The file name says everything in both layouts. Masks end in -map.png and do not match.
_VIEW = re.compile(rf"({'|'.join(CATEGORIES)})(\d+)-\d{{3}}-\d{{3}}\.png", re.IGNORECASE)
_SOURCE = Source(
    "ETH-80",
    r"eth.?80",
    "views such as apple1/apple1-000-000.png or 1/1/apple1-000-000.png, in folders or an archive",
    (Remote("ETH-80-master.zip", ("https://github.com/Kai-Xuan/ETH-80/archive/master.zip",)),),
    "The official archive is http://datasets.d2.mpi-inf.mpg.de/eth80/eth80-cropped-close128.tgz.",
)

_Objects = dict[tuple[int, int], list[File]]


class ObjectViews(NamedTuple):
    views: np.ndarray  # (80, 41, size, size) float32, grey, from 0 to 1
    labels: np.ndarray  # (80,) int64, into CATEGORIES
    names: list[str]  # "apple1", ...


def read_eth80(root: PathLike, size: int = 10, download: bool = False) -> ObjectViews:
    """Every object's views, each pixel being the mean grey of its part of the image."""
    if size < 1:
        raise ConfigurationError(f"size is {size}. Give the side of a view in pixels, at least 1.")
    objects = locate(root, _SOURCE, _pick, download)
    names = [f"{CATEGORIES[label]}{number}" for label, number in objects]
    counts = dict(zip(names, map(len, objects.values()), strict=True))
    usual = Counter(counts.values()).most_common(1)[0][0]
    if odd := [f"{name} has {count}" for name, count in counts.items() if count != usual]:
        raise DataError(
            f"Most objects in {root} have {usual} views, but {', '.join(odd[:10])}. Fetch a complete copy."
        )
    if (len(names), usual) != (80, 41):
        warnings.warn(
            f"{root} holds {len(names)} objects in {usual} views; all of ETH-80 is 80 in 41.", stacklevel=2
        )

    def shrink(image: Image.Image) -> np.ndarray:
        return (
            _area_weights(size, image.height)
            @ np.asarray(image.convert("F"))
            @ _area_weights(size, image.width).T
            / 255
        )

    files = [file for views in objects.values() for file in views]
    views = cached("eth80", files, size, lambda: {"views": read_images(files, shrink).clip(0, 1)})["views"]
    labels = np.array([label for label, _ in objects], np.int64)
    return ObjectViews(views.reshape(len(names), usual, size, size), labels, names)


def _area_weights(new: int, old: int) -> np.ndarray:
    """How much of each new pixel each old one covers. Pillow's box filter counts only whole pixels."""
    edges = np.arange(new + 1)[:, None] * old / new
    overlap = np.minimum(edges[1:], np.arange(1, old + 1)) - np.maximum(edges[:-1], np.arange(old))
    return (overlap.clip(0) * new / old).astype(np.float32)


def _pick(files: list[File]) -> _Objects | None:
    """The fullest copy. Copies differ in their cropping, so they are never mixed."""
    copies: dict[tuple[str, ...], _Objects] = defaultdict(lambda: defaultdict(list))
    for file in files:
        if match := _VIEW.fullmatch(file.name):
            folder = file.parts[:-1]
            while len(folder) > 1 and re.fullmatch(rf"(?i){match[1]}\d*|\d+", folder[-1]):
                folder = folder[:-1]
            copies[folder][CATEGORIES.index(match[1].lower()), int(match[2])].append(file)
    fullest = max(copies.values(), key=lambda objects: sum(map(len, objects.values())), default=None)
    return fullest and dict(sorted(fullest.items()))
