"""The two few-shot splits of CIFAR-100 (Krizhevsky, 2009): FC100 by superclass, and CIFAR-FS by class."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..errors import DataError
from ._episodes.stored import (
    SPLITS,
    Splits,
    StoredEpisodes,
    decode_classes,
    divide,
    prepare_pixels,
    read_labelled_pickles,
    whole_numbers,
)
from ._files.cache import Arrays, cached
from ._files.download import Remote
from ._files.file import File
from ._files.images import is_image
from ._files.locate import PathLike, Source, locate, together
from ._files.pickles import read_pickle
from .episodes import ClassImages, Preprocessing

__all__ = ["CIFARFS", "FC100"]

_SUPERCLASSES = {
    "train": {
        "fish": "aquarium_fish flatfish ray shark trout",
        "flowers": "orchid poppy rose sunflower tulip",
        "food_containers": "bottle bowl can cup plate",
        "fruit_and_vegetables": "apple mushroom orange pear sweet_pepper",
        "household_electrical_devices": "clock keyboard lamp telephone television",
        "household_furniture": "bed chair couch table wardrobe",
        "large_man-made_outdoor_things": "bridge castle house road skyscraper",
        "large_natural_outdoor_scenes": "cloud forest mountain plain sea",
        "reptiles": "crocodile dinosaur lizard snake turtle",
        "trees": "maple_tree oak_tree palm_tree pine_tree willow_tree",
        "vehicles_1": "bicycle bus motorcycle pickup_truck train",
        "vehicles_2": "lawn_mower rocket streetcar tank tractor",
    },
    "val": {
        "large_carnivores": "bear leopard lion tiger wolf",
        "large_omnivores_and_herbivores": "camel cattle chimpanzee elephant kangaroo",
        "non-insect_invertebrates": "crab lobster snail spider worm",
        "small_mammals": "hamster mouse rabbit shrew squirrel",
    },
    "test": {
        "aquatic_mammals": "beaver dolphin otter seal whale",
        "insects": "bee beetle butterfly caterpillar cockroach",
        "medium_mammals": "fox porcupine possum raccoon skunk",
        "people": "baby boy girl man woman",
    },
}
# Each class's split in FC100, and its superclass. CIFAR-100 numbers the classes in alphabetical order.
_CLASSES = dict(
    sorted(
        (name, (split, group))
        for split, groups in _SUPERCLASSES.items()
        for group, names in groups.items()
        for name in names.split()
    )
)
_CIFAR_FS_HELD_OUT = {
    "val": "beaver beetle butterfly camel cattle crab crocodile flatfish lamp maple_tree motorcycle otter sea "
    "shark television tractor",
    "test": "baby bed bicycle chimpanzee fox leopard man pickup_truck plain poppy rocket rose snail "
    "sweet_pepper table telephone wardrobe whale woman worm",
}
_ARCHIVE = Remote(
    "cifar-100-python.tar.gz",
    ("https://www.cs.toronto.edu/~kriz/cifar-100-python.tar.gz",),
    "md5:eb9058c3a382ffc7106e4002c42a8d85",
)


class _CIFAR100(StoredEpisodes):
    _name: ClassVar[str]
    """As it stands in the names of the split's own pickles."""
    _split_of: ClassVar[dict[str, str]]

    def __init__(
        self, root: PathLike = "data", *, image_size: int = 32, download: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(root, Preprocessing(image_size, 3), download, **kwargs)

    def _read(self) -> Splits:
        layouts = (
            f"{self._name}_{{train,val,test}}.pickle, CIFAR-100's pickles (train, test and meta), or a folder "
            "of PNGs for each of its 100 classes (train/apple/*.png)"
        )
        source = Source(self._name, "fc.?100|cifar.?(100|fs)", layouts, (_ARCHIVE,))
        return locate(self.root, source, self._pick, self._download)(self._decoding)

    def _pick(self, files: list[File]) -> Callable[[Preprocessing], Splits] | None:
        if found := together(files, {"train": "train", "test": "test", "meta": "meta"}):
            return lambda decoding: self._split(_read_cifar([found["train"], found["test"]], decoding))
        if pickles := together(files, {split: rf"{self._name}_{split}\.(pickle|pkl)" for split in SPLITS}):
            return partial(read_labelled_pickles, pickles)
        if classes := _png_folders(files):
            return lambda decoding: self._split(decode_classes(classes, decoding))
        return None

    def _split(self, data: ClassImages) -> Splits:
        names = {split: [x for x in _CLASSES if self._split_of[x] == split] for split in SPLITS}
        return divide(data, names, lambda name: _CLASSES[name][1])


class FC100(_CIFAR100):
    """Episodes of small colour images from 60, 20 and 20 classes.

    A class's group is its superclass. FC100's own pickles do not name those, so `within_group` needs CIFAR-100.

    Args:
        root: Holds FC100's pickles, CIFAR-100's, or its PNG folders, packed or not, at any depth.
        image_size: The side that images are scaled to.
        download: Fetch CIFAR-100 into `root` if no data is there.

    References:
        Oreshkin, Rodríguez and Lacoste, *TADAM: Task Dependent Adaptive Metric for Improved Few-Shot
        Learning*, <https://arxiv.org/abs/1805.10123>.
    """

    _name = "FC100"
    _split_of: ClassVar = {name: split for name, (split, _) in _CLASSES.items()}


class CIFARFS(_CIFAR100):
    """The same images as `FC100` in 64, 16 and 20 classes. The splits share superclasses, so it is easier.

    Args:
        root: Holds CIFAR-FS's pickles, CIFAR-100's, or its PNG folders, packed or not, at any depth.
        image_size: The side that images are scaled to.
        download: Fetch CIFAR-100 into `root` if no data is there.

    References:
        Bertinetto, Henriques, Torr and Vedaldi, *Meta-Learning with Differentiable Closed-Form Solvers*,
        <https://arxiv.org/abs/1805.08136>.
    """

    _name = "CIFAR_FS"
    _split_of: ClassVar = dict.fromkeys(_CLASSES, "train") | {
        name: split for split, names in _CIFAR_FS_HELD_OUT.items() for name in names.split()
    }


def _png_folders(files: list[File]) -> dict[str, list[File]]:
    """The files of each class, from the fullest copy that has all classes."""
    levels = {*SPLITS, *(group for _, group in _CLASSES.values())}
    copies: dict[tuple[str, ...], dict[str, list[File]]] = defaultdict(lambda: defaultdict(list))
    for file in files:
        if len(file.parts) > 2 and file.parts[-2] in _CLASSES and is_image(file.name):
            home = tuple(part for part in file.parts[:-2] if part not in levels)
            copies[home][file.parts[-2]].append(file)
    complete = [classes for classes in copies.values() if len(classes) == len(_CLASSES)]
    fullest = max(complete, key=lambda classes: sum(map(len, classes.values())), default={})
    return dict(sorted(fullest.items()))


def _read_cifar(files: list[File], preprocessing: Preprocessing) -> ClassImages:
    def build() -> Arrays:
        images, labels = [], []
        for file in files:
            rows, numbers = read_pickle(file, "data", "fine_labels")
            if not isinstance(rows, np.ndarray) or rows.shape[1:] != (3072,):
                raise DataError(
                    f"The data in {file} is not CIFAR-100's rows of 3072 bytes. Use the published file."
                )
            pixels = rows.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
            images.append(prepare_pixels(pixels, file, preprocessing))
            labels.append(whole_numbers(numbers, file, len(rows)))
            if not np.isin(labels[-1], range(len(_CLASSES))).all():
                raise DataError(f"{file} has labels outside 0 to 99. Use the published file.")
        return {"images": np.concatenate(images), "labels": np.concatenate(labels)}

    arrays = cached("cifar100", files, preprocessing, build)
    return ClassImages(arrays["images"], arrays["labels"], list(_CLASSES))
