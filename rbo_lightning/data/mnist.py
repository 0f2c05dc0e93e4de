"""MNIST (LeCun, Cortes and Burges) and Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), from IDX files."""

import hashlib
import math
import re
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .._validation import require_count
from ..errors import ConfigurationError, DataError
from ._files.cache import Arrays, cached
from ._files.download import Remote
from ._files.file import File, unreadable
from ._files.locate import PathLike, Source, locate, together
from .labelled import LabelledDataModule, Samples

__all__ = ["MNIST", "FashionMNIST", "LabelledImages", "read_fashion_mnist", "read_mnist"]


class LabelledImages(NamedTuple):
    train_images: np.ndarray  # (60000, 28, 28) uint8
    train_labels: np.ndarray  # (60000,) int64
    test_images: np.ndarray
    test_labels: np.ndarray


_NAMES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_PATTERNS = {
    field: name.replace("-idx", "[-.]idx") + r"(\.gz)?"
    for field, name in zip(LabelledImages._fields, _NAMES, strict=True)
}
# For each of those files, its MD5 as published in gzip, and once unpacked.
_CHECKSUMS = {
    "MNIST": (
        ("f68b3c2dcbeaaa9fbdd348bbdeb94873", "6bbc9ace898e44ae57da46a324031adb"),
        ("d53e105ee54ea40749a09fcbcd1e9432", "a25bea736e30d166cdddb491f175f624"),
        ("9fb629c4189551a2d022fa330f9573f3", "2646ac647ad5339dbf082846283269ea"),
        ("ec29112dd5afa0611ce80d1b7f02629c", "27ae3e4e09519cfbb04c329615203637"),
    ),
    "Fashion-MNIST": (
        ("8d4fb7e6c68d591d4c3dfef9ec88bf0d", "f4a8712d7a061bf5bd6d2ca38dc4d50a"),
        ("25c81989df183df01b3e8a0aad5dffbe", "9018921c3c673c538a1fc5bad174d6f9"),
        ("bef4ecab320f06d8554ea6380940ec79", "8181f5470baa50b63fa0f6fddb340f0a"),
        ("bb300cfdad3c16e7a12a480ee83cd310", "15d484375f8d13e6eb1aabb0c3f46965"),
    ),
}
# The two sets share their file names and shapes, so only the content tells them apart.
_OWNERS = {unpacked: name for name, files in _CHECKSUMS.items() for _, unpacked in files}


def _source(name: str, hint: str, mirrors: list[str], advice: str = "") -> Source:
    remotes = tuple(
        Remote(f"{file}.gz", tuple(f"{mirror}/{file}.gz" for mirror in mirrors), f"md5:{packed}")
        for file, (packed, _) in zip(_NAMES, _CHECKSUMS[name], strict=True)
    )
    return Source(name, hint, f"{', '.join(_NAMES)} (each plain or .gz)", remotes, advice)


_MNIST = _source(
    "MNIST",
    r"^(?!.*fashion).*(?<![a-z])mnist",
    ["https://ossci-datasets.s3.amazonaws.com/mnist", "https://raw.githubusercontent.com/fgnt/mnist/master"],
)
_FASHION = _source(
    "Fashion-MNIST",
    "fashion",
    ["http://fashion-mnist.s3-website.eu-central-1.amazonaws.com"],
    "The Debian package dataset-fashion-mnist puts it in /usr/share/datasets/fashion-mnist.",
)


def read_mnist(root: PathLike, download: bool = False) -> LabelledImages:
    """MNIST from its four IDX files, anywhere under `root`."""
    return _read(root, _MNIST, download)


def read_fashion_mnist(root: PathLike, download: bool = False) -> LabelledImages:
    """Fashion-MNIST from its four IDX files, anywhere under `root`. They have MNIST's names, so content decides."""
    return _read(root, _FASHION, download)


def _owner(data: bytes) -> str | None:
    return _OWNERS.get(hashlib.md5(data, usedforsecurity=False).hexdigest())


def _read(root: PathLike, source: Source, download: bool) -> LabelledImages:
    def pick(files: list[File]) -> dict[str, File] | None:
        by_folder = sorted(files, key=lambda file: (len(file.parts), file.parts))
        for folder, group in groupby(by_folder, key=lambda file: file.parts[:-1]):
            if found := together(group, _PATTERNS):
                owner = _owner(found["train_labels"].read_unpacked())
                # Other sets in this format, such as KMNIST, are taken only when pointed at.
                meant = folder[1:] in ((), ("raw",)) or any(
                    re.search(source.hint, part, re.I) for part in folder[1:]
                )
                if owner == source.name or (owner is None and meant):
                    return found
                if owner and meant and not download:
                    raise _other_set(found["train_labels"], owner, source)
        return None

    files = locate(root, source, pick, download)
    return LabelledImages(**cached("idx", list(files.values()), source.name, lambda: _decode(files, source)))


def _other_set(file: File, owner: str, source: Source) -> DataError:
    return DataError(f"{file} belongs to {owner}, not to {source.name}. Give the folder of {source.name}.")


def _decode(files: dict[str, File], source: Source) -> Arrays:
    arrays = {}
    for field, file in files.items():
        data = file.read_unpacked()
        if (owner := _owner(data)) and owner != source.name:
            raise _other_set(file, owner, source)
        arrays[field] = _parse_idx(data, file, 3 if "images" in field else 1)
    for part in ("train", "test"):
        images, labels = f"{part}_images", f"{part}_labels"
        if len(arrays[images]) != len(arrays[labels]):
            raise DataError(
                f"{files[images]} has {len(arrays[images])} images, but {files[labels]} has "
                f"{len(arrays[labels])} labels. Check that neither was renamed."
            )
        arrays[labels] = arrays[labels].astype(np.int64)
    return {field: np.require(array, requirements="W") for field, array in arrays.items()}


def _parse_idx(data: bytes, name: object, axes: int) -> np.ndarray:
    expected = f"an IDX file of {'images' if axes == 3 else 'labels'}"
    start = 4 + 4 * axes
    if data[:4] != bytes([0, 0, 8, axes]) or len(data) < start:
        raise unreadable(name, data, expected, "its header is wrong")
    shape = np.frombuffer(data, ">u4", axes, 4).tolist()
    if len(data) - start != math.prod(shape):
        raise unreadable(name, data, expected, f"it has {len(data) - start} bytes for the shape {shape}")
    return np.frombuffer(data, np.uint8, offset=start).reshape(shape)


def draw_rows(random: np.random.Generator, count: int, sizes: dict[str, int], options: str) -> Arrays:
    """Disjoint samples of `count` training images. `options` names the arguments that set the `sizes`."""
    ends = np.cumsum(list(sizes.values()))
    if ends[-1] > count:
        raise ConfigurationError(
            f"{options} add up to {ends[-1]}, but there are {count} training images. Lower them."
        )
    return dict(zip(sizes, np.split(random.permutation(count), ends), strict=False))


class MNIST(LabelledDataModule):
    """Both levels and the validation draw on the training images. The test has the test images to itself.

    Args:
        root: The set's folder, or one above it.
        inner_samples: The images that the inner level trains on.
        outer_samples: The images that the outer loss is taken on.
        val_samples: The images for a validation loop. Without any, there is no such loop.
        pooling: Average squares of this many pixels a side: 2 gives 14×14 images.
        download: Fetch the files if they are missing.

    References:
        LeCun, Cortes and Burges, *The MNIST Database of Handwritten Digits*,
        <http://yann.lecun.com/exdb/mnist/>.
    """

    class_names = tuple("0123456789")

    def __init__(
        self,
        root: PathLike = "data",
        inner_samples: int = 50000,
        outer_samples: int = 5000,
        val_samples: int = 0,
        pooling: int = 1,
        download: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_count(self, 1, inner_samples=inner_samples, outer_samples=outer_samples, pooling=pooling)
        require_count(self, 0, val_samples=val_samples)
        self.root, self.pooling, self.download = root, pooling, download
        self.sizes = {"inner": inner_samples, "train": outer_samples, "val": val_samples}
        if val_samples:  # Lightning warns about a validation loop without data
            self.val_dataloader = partial(self.loader, "val")  # type: ignore[method-assign]

    def read(self) -> LabelledImages:
        return read_mnist(self.root, self.download)

    def prepare_data(self) -> None:
        self.read()

    def split(self, random: np.random.Generator) -> tuple[dict[str, Samples], np.ndarray]:
        images, labels, test_images, test_labels = self.read()
        drawn = draw_rows(random, len(labels), self.sizes, "inner_samples, outer_samples and val_samples")
        ordered = {name: np.sort(rows) for name, rows in drawn.items()}
        parts = {name: Samples(images, rows, labels[rows]) for name, rows in ordered.items()}
        parts["test"] = Samples(test_images, np.arange(len(test_labels)), test_labels)
        # Other sets in this format, such as EMNIST, have more classes.
        count = max(labels.max(), test_labels.max()) + 1
        return parts, np.array(self.class_names) if count == len(self.class_names) else np.arange(count)

    def transform(self, samples: np.ndarray) -> np.ndarray:
        (count, height, width), side = samples.shape, self.pooling
        if height % side or width % side:
            raise ConfigurationError(f"pooling is {side}. Give a number that divides {height} and {width}.")
        if side == 1:
            return samples
        return samples.reshape(count, height // side, side, width // side, side).mean((2, 4), self.dtype)


class FashionMNIST(MNIST):
    """Fashion-MNIST, with the arguments of `MNIST`.

    References:
        Xiao, Rasul and Vollgraf, *Fashion-MNIST: a Novel Image Dataset for Benchmarking Machine Learning
        Algorithms*, <https://arxiv.org/abs/1708.07747>.
    """

    class_names = (
        "T-shirt",
        "trouser",
        "pullover",
        "dress",
        "coat",
        "sandal",
        "shirt",
        "sneaker",
        "bag",
        "boot",
    )

    def read(self) -> LabelledImages:
        return read_fashion_mnist(self.root, self.download)
