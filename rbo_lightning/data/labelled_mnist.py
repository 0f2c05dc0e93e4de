"""MNIST and Fashion-MNIST, split for hyper-cleaning and hyperparameter tuning."""

from functools import partial
from typing import Any

import numpy as np

from ..errors import ConfigurationError
from ._locate import PathLike
from .labelled import LabelledDataModule, Samples
from .mnist import LabelledImages, read_fashion_mnist, read_mnist

__all__ = ["MNIST", "FashionMNIST"]


class MNIST(LabelledDataModule):
    """Both levels and the validation draw on the training images. The test has the test images to itself.

    Args:
        root: The set's folder, or one above it.
        inner_samples: The images that the inner level trains on.
        outer_samples: The images that the outer loss is taken on.
        val_samples: The images for a validation loop. Without any, there is no such loop.
        pooling: Average squares of this many pixels a side: 2 gives 14×14 images.
        download: Fetch the files if they are missing.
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
        if min(inner_samples, outer_samples, pooling) < 1 or val_samples < 0:
            raise ConfigurationError(
                f"inner_samples is {inner_samples}, outer_samples {outer_samples}, pooling {pooling} and "
                f"val_samples {val_samples}. The first three must be positive, and the last not negative."
            )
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
        ends = np.cumsum(list(self.sizes.values()))
        if ends[-1] > len(labels):
            raise ConfigurationError(
                f"inner_samples, outer_samples and val_samples add up to {ends[-1]}, but there are "
                f"{len(labels)} training images. Lower them."
            )
        groups = map(np.sort, np.split(random.permutation(len(labels)), ends)[:-1])
        parts = {
            name: Samples(images, rows, labels[rows]) for name, rows in zip(self.sizes, groups, strict=True)
        }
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
    """Fashion-MNIST, with the arguments of `MNIST`."""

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
