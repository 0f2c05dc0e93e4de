"""A user's own images, in any tree whose leaf folders are classes."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from .._validation import require_choice
from ..errors import ConfigurationError, DataError
from ..models import Pretrained
from ._episodes.stored import SPLITS, Splits, StoredEpisodes, decode_classes, divide, shuffled
from ._files.file import File
from ._files.images import images_among, listing
from ._files.listing import archive_stem, is_archive, list_files, subfolders
from ._files.locate import PathLike
from .episodes import Preprocessing, Split
from .features import image_features

__all__ = ["ImageFolder"]

_SPLIT_FOLDERS: dict[str, Split] = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
    "testing": "test",
}

_DEFAULT_SIZE = 32

_Folders = dict[tuple[str, ...], list[File]]


class ImageFolder(StoredEpisodes):
    """Episodes from a folder or archive whose leaf folders are classes. A class's group is its parent folder.

    Args:
        root: The folder, or a zip or tar archive of it.
        split: "auto" follows top folders named train, val and test if there are such, and otherwise is
            "class". "class" deals out the classes at random, "group" whole groups; both pool such folders.
        val_share: Of the classes, where they are dealt out. It is raised to fill an episode.
        test_share: Likewise.
        split_seed: Decides which classes are held out.
        image_size: The side that images are scaled to. None means a pretrained backbone's own, or else 32.
        channels: 1 for grey, 3 for colour.
        invert: Swap black and white.
        crop: Cut the central square out of an oblong image, rather than squeeze it.

    Example:
        >>> photos = rbo.data.ImageFolder("birds", image_size=84)  # doctest: +SKIP
        >>> next(iter(photos.train_dataloader())).support.shape  # doctest: +SKIP
        torch.Size([16, 25, 3, 84, 84])
    """

    def __init__(
        self,
        root: PathLike,
        *,
        split: Literal["auto", "class", "group"] = "auto",
        val_share: float = 0.1,
        test_share: float = 0.1,
        split_seed: int = 0,
        image_size: int | None = None,
        channels: int = 3,
        invert: bool = False,
        crop: bool = False,
        **kwargs: Any,
    ) -> None:
        require_choice(self, "split", split, "auto", "class", "group")
        if not (val_share >= 0 and test_share >= 0 and val_share + test_share < 1):
            raise ConfigurationError(
                f"val_share and test_share are {val_share} and {test_share}. Give shares that sum to less than 1."
            )
        size = _DEFAULT_SIZE if image_size is None else image_size
        super().__init__(root, Preprocessing(size, channels, invert, crop), download=False, **kwargs)
        self._fallback_size = size if image_size is None else None
        self._split, self._split_seed = split, split_seed
        self._shares: dict[Split, float] = {"test": test_share, "val": val_share}

    def _read(self) -> Splits:
        classes, names = _classes(_leaf_folders(self.root), follow_splits=self._split == "auto")
        self._hold_out(names)
        splits = divide(decode_classes(classes, self._decoding), names, _group)
        _warn_of_copies(splits)
        return splits

    def _hold_out(self, names: dict[Split, list[str]]) -> None:
        """Move training classes to each split that is in use and has none."""
        wanted = [split for split in self._shares if self._counts[split] and not names[split]]
        units = defaultdict(list)
        for name in names["train"]:
            units[_group(name) if self._split == "group" else name].append(name)
        total, order = len(names["train"]), shuffled(units, self._split_seed)
        if wanted and (total < 4 or len(units) < 2):
            raise DataError(
                f"{self.root} has {total} classes to train on ({listing(names['train'])})"
                f"{' in one group' if total >= 4 else ''}, too few to hold some out. "
                "Add more, or set val_episodes and test_episodes to 0."
            )
        least = max(2, min(self._eval_shape.ways, total // (len(wanted) + 1)))
        left = total
        for split in wanted:
            size = min(max(least, round(self._shares[split] * total)), left - least)
            while size >= 2 and len(names[split]) < size and len(order) > 1:
                names[split] += units[order.pop()]
            left -= len(names[split])
        names["train"] = [name for unit in order for name in units[unit]]


def embed_class_folders(root: PathLike, backbone: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The path, the class and the features of each image. A class is named by its folder, less train or val."""
    folders = _classes(_leaf_folders(root), follow_splits=False)[0]
    files = [file for images in folders.values() for file in images]
    names = [name for name, images in folders.items() for _ in images]
    features = image_features(Pretrained() if backbone is None else Pretrained(backbone), files)
    return np.array(list(map(str, files))), np.array(names), features.numpy()


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _by_folder(files: Sequence[File]) -> _Folders:
    folders = defaultdict(list)
    for file in images_among(files):
        folders[file.parts[:-1]].append(file)
    return folders


def _leaf_folders(root: PathLike) -> _Folders:
    """The images of each leaf folder, by its path below the folders that all of them share."""
    files = list_files(root, unpack=lambda archive: False)
    folders = _by_folder(files)
    archives = [file for file in files if is_archive(file.name)]
    # An archive beside class folders is usually a copy of them, which would put one class in two splits.
    if archives and len(folders) < 2:
        folders, archives = _by_folder(list_files(root)), []
    parents = {folder[:depth] for folder in folders for depth in range(len(folder))}
    leaves = {folder: images for folder, images in folders.items() if folder not in parents}
    if len(leaves) < 2:
        raise DataError(
            f"{root} has {'images in only one leaf folder' if leaves else 'no images'}. "
            "Put each class in a folder of its own, as in cats/1.jpg and dogs/1.png."
        )
    outside = [file for folder in folders if folder in parents for file in folders[folder]]
    outside += [
        file for file in archives if (*file.parts[:-1], archive_stem(file.name)) not in {*parents, *leaves}
    ]
    if outside:
        warnings.warn(
            f"Only images in leaf folders belong to a class, so these are left out: "
            f"{listing(list(map(str, outside)), 5)}.",
            stacklevel=1,
        )
    if bare := _without_images(files, leaves, parents):
        warnings.warn(f"These folders hold no images, so they are no classes: {listing(bare)}.", stacklevel=1)
    shared = next(depth for depth, names in enumerate(zip(*leaves, strict=False)) if len(set(names)) > 1)
    return {folder[shared:]: images for folder, images in leaves.items()}


def _without_images(files: Sequence[File], leaves: _Folders, parents: set[tuple[str, ...]]) -> list[str]:
    """Folders that lie beside classes but hold no images."""
    groups = {folder[:-1]: images[0] for folder, images in leaves.items()}
    folders = {file.parts[:-1] for file in files if file.parts[:-2] in groups}
    for group, image in groups.items():
        if image.archive is None:  # a listing of files does not show empty folders
            folders |= {(*group, name) for name in subfolders(image.disk.parent.parent)}
    return sorted("/".join(folder) for folder in folders - parents - set(leaves))


def _classes(folders: _Folders, follow_splits: bool) -> tuple[dict[str, list[File]], dict[Split, list[str]]]:
    """Each class's images, and the classes of each split."""
    tops = {folder[0] for folder in folders}
    marked = {folder[0] for folder in folders if len(folder) > 1 and folder[0].lower() in _SPLIT_FOLDERS}
    has_splits = marked == tops and any(_SPLIT_FOLDERS[top.lower()] == "train" for top in tops)
    if follow_splits and not has_splits and len(marked) > 1:
        raise DataError(
            f"The top folders are {listing(sorted(tops))}. To give the splits, have train and otherwise "
            "only val and test there. To have the classes dealt out, set split to class."
        )
    classes: dict[str, list[File]] = defaultdict(list)
    homes: dict[str, Split] = {}
    for folder, images in folders.items():
        name = "/".join(folder[1:] if folder[0] in marked and (has_splits or len(marked) > 1) else folder)
        split = _SPLIT_FOLDERS[folder[0].lower()] if has_splits and follow_splits else "train"
        classes[name] += images
        if homes.setdefault(name, split) != split:
            raise DataError(
                f"The class {name} is in both {homes[name]} and {split}, but few-shot accuracy is measured on "
                "unseen classes. Keep each class in one split, or set split to class to pool the folders."
            )
    return dict(sorted(classes.items())), {s: [name for name in homes if homes[name] == s] for s in SPLITS}


def _warn_of_copies(splits: Mapping[Split, Any]) -> None:
    trained = splits["train"]
    seen = {hash(image.tobytes()): label for image, label in zip(trained.images, trained.labels, strict=True)}
    pairs = {
        f"{data.names[label]} and {trained.names[seen[key]]}"
        for data in (splits["val"], splits["test"])
        for image, label in zip(data.images, data.labels, strict=True)
        if (key := hash(image.tobytes())) in seen and np.ptp(image)
    }
    if pairs:
        warnings.warn(
            f"Held-out and training classes share images, which flatters the accuracy: {listing(sorted(pairs), 5)}. "
            "Remove the copies.",
            stacklevel=1,
        )
