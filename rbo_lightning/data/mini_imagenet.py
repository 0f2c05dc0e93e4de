"""MiniImageNet (Vinyals et al., 2016), in the split of Ravi and Larochelle (2017)."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._storage.text import read_table
from ..errors import DataError
from ._episodes.stored import (
    SPLITS,
    Splits,
    StoredEpisodes,
    decode_classes,
    prepare_pixels,
    read_labelled_pickles,
    whole_numbers,
)
from ._files.cache import Arrays, cached
from ._files.download import Remote
from ._files.file import File, is_web_page, unreadable
from ._files.images import is_image
from ._files.locate import PathLike, Source, locate, together
from ._files.pickles import as_text, read_pickle
from .episodes import ClassImages, Preprocessing

__all__ = ["MiniImageNet"]

_NAMES = {"train": "train", "val": "val(?:idation)?", "test": "test"}
_WORDNET_ID = r"n\d{8}"
_DROPBOX_KEYS = {"train": "9g8c6w345s2ek03", "validation": "ip1b7se3gij3r1b", "test": "ye9jeb5tyz0x01b"}
_SOURCE = Source(
    "MiniImageNet",
    "mini.?imagenet",
    "mini-imagenet-cache-{train,validation,test}.pkl; train.csv, val.csv and test.csv with the images that "
    "they list; or <WordNet id>/*.jpg for exactly its 100 classes, in one folder or under train, val and test",
    tuple(
        Remote(
            f"mini-imagenet-cache-{split}.pkl",
            (
                f"https://zenodo.org/record/7978538/files/mini-imagenet-cache-{split}.pkl",
                f"https://www.dropbox.com/s/{key}/mini-imagenet-cache-{split}.pkl?dl=1",
            ),
        )
        for split, key in _DROPBOX_KEYS.items()
    ),
    "The images are ImageNet's, and its terms apply.",
)
# The WordNet ids of the classes.
_IDS = {
    "train": """
        n01532829 n01558993 n01704323 n01749939 n01770081 n01843383 n01910747 n02074367 n02089867 n02091831
        n02101006 n02105505 n02108089 n02108551 n02108915 n02111277 n02113712 n02120079 n02165456 n02457408
        n02606052 n02687172 n02747177 n02795169 n02823428 n02966193 n03017168 n03047690 n03062245 n03207743
        n03220513 n03337140 n03347037 n03400231 n03476684 n03527444 n03676483 n03838899 n03854065 n03888605
        n03908618 n03924679 n03998194 n04067472 n04243546 n04251144 n04258138 n04275548 n04296562 n04389033
        n04435653 n04443257 n04509417 n04515003 n04596742 n04604644 n04612504 n06794110 n07584110 n07697537
        n07747607 n09246464 n13054560 n13133613
    """,
    "val": """
        n01855672 n02091244 n02114548 n02138441 n02174001 n02950826 n02971356 n02981792 n03075370 n03417042
        n03535780 n03584254 n03770439 n03773504 n03980874 n09256479
    """,
    "test": """
        n01930112 n01981276 n02099601 n02110063 n02110341 n02116738 n02129165 n02219486 n02443484 n02871525
        n03127925 n03146219 n03272010 n03544143 n03775546 n04146614 n04149813 n04418357 n04522168 n07613480
    """,
}
_SPLIT_OF = {name: split for split, names in _IDS.items() for name in names.split()}

_Classes = dict[str, dict[str, list[File]]]  # by split, then by class


class MiniImageNet(StoredEpisodes):
    """Episodes of colour photographs from 64, 16 and 20 classes.

    Args:
        root: Holds the cache pickles, the CSV lists with their JPEGs, or a folder for each class, packed
            or not, at any depth. Classes that train, val and test folders do not keep apart get the usual split.
        image_size: The side that images are scaled to.
        download: Fetch the cache pickles into `root` if no data is there.

    References:
        Vinyals, Blundell, Lillicrap, Kavukcuoglu and Wierstra, *Matching Networks for One Shot Learning*,
        <https://arxiv.org/abs/1606.04080>.
    """

    def __init__(
        self, root: PathLike = "data", *, image_size: int = 84, download: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(root, Preprocessing(image_size, 3), download, **kwargs)

    def _read(self) -> Splits:
        splits = locate(self.root, _SOURCE, _pick, self._download)(self._decoding)
        if (sizes := [len(splits[split].names) for split in SPLITS]) != [64, 16, 20]:
            warnings.warn(
                f"The splits in {self.root} have {sizes} classes; MiniImageNet's have [64, 16, 20].",
                stacklevel=1,
            )
        return splits


def _pick(files: list[File]) -> Callable[[Preprocessing], Splits] | None:
    def one_for_each_split(pattern: str, **names: str) -> dict[str, File] | None:
        return together(files, {split: pattern.format(name) for split, name in (_NAMES | names).items()})

    if caches := one_for_each_split(r"mini-imagenet-cache-{}\.pkl"):
        return lambda preprocessing: {split: _read_cache(caches[split], preprocessing) for split in SPLITS}
    if pickles := one_for_each_split(r"miniImageNet_category_split_{}\.pickle", train="train_phase_train"):
        return partial(read_labelled_pickles, pickles)
    images = [file for file in files if is_image(file.name)]
    lists = one_for_each_split(r"{}\.csv")
    # Many data sets have such lists, so those further down a parent folder need a sign of being ours.
    if lists and len(lists["train"].parts) > 2:
        named = re.search(_SOURCE.hint, str(lists["train"]), re.IGNORECASE)
        lists = lists if named or any(re.match(_WORDNET_ID, file.name) for file in images) else None
    if classes := (lists and _listed(lists, images)) or _in_folders(images):
        return lambda decoding: {split: decode_classes(classes[split], decoding) for split in SPLITS}
    return None


def _read_cache(file: File, preprocessing: Preprocessing) -> ClassImages:
    def build() -> Arrays:
        pixels, classes = read_pickle(file, "image_data", "class_dict")
        images = prepare_pixels(pixels, file, preprocessing)
        if not isinstance(classes, dict):
            raise DataError(f"The class_dict in {file} is not a dict. Use the published file.")
        members = {as_text(name): whole_numbers(rows, file) for name, rows in classes.items()}
        names, labels = sorted(members), np.full(len(images), -1)
        for label, name in enumerate(names):
            rows = members[name]
            if ((rows < 0) | (rows >= len(images))).any() or (labels[rows] >= 0).any():
                raise DataError(
                    f"{name} in {file} lists images that are absent or in another class. Use the published file."
                )
            labels[rows] = label
        listed = slice(None) if labels.min() >= 0 else labels >= 0
        return {"images": images[listed], "labels": labels[listed], "names": np.array(names, str)}

    arrays = cached("mini-imagenet", [file], preprocessing, build)
    return ClassImages(arrays["images"], arrays["labels"], arrays["names"].tolist())


def _listed(lists: dict[str, File], images: list[File]) -> _Classes | None:
    """None if none of the listed images is there, as when the lists lie beside another layout."""
    home = lists["train"].parts[:-1]
    by_name: dict[str, File] = {}
    for file in sorted(images, key=lambda file: file.parts[: len(home)] != home):
        by_name.setdefault(file.name.lower(), file)
    classes: _Classes = {split: defaultdict(list) for split in SPLITS}
    seen: dict[str, tuple[str, str]] = {}
    missing = []
    for split, table in lists.items():
        for path, label in _rows(table):
            name = re.split(r"[/\\]", path)[-1].lower()
            if name not in seen:
                seen[name] = split, label
                if name in by_name:
                    classes[split][label].append(by_name[name])
                else:
                    missing.append(f"{path} in {table}")
            elif seen[name] != (split, label):
                raise DataError(
                    f"{table} lists {path} as {label}, but it is also listed as {'/'.join(seen[name])}. Keep one line."
                )
    if len(missing) == len(seen):
        return None
    if missing:
        raise DataError(
            f"{len(missing)} of the {len(seen)} listed images are missing, such as {missing[0]}. "
            "Fetch them or delete their lines."
        )
    return {split: dict(sorted(found.items())) for split, found in classes.items()}


def _rows(table: File) -> list[tuple[str, ...]]:
    data = table.read()
    if not data or is_web_page(data) or data.startswith((b"PK\x03\x04", b"version https")):
        raise unreadable(table, data, "a CSV list", "")
    if not (rows := read_table(data, str(table), ("filename", "label"))):
        raise DataError(f"{table} lists no images. Fetch it again.")
    return sorted(rows)


def _in_folders(images: list[File]) -> _Classes | None:
    """Folders named by WordNet id. Those above them decide the split only if they keep the classes apart."""
    copies: dict[tuple[str, ...], _Classes] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    splits = {"train": "train", "val": "val", "validation": "val", "test": "test"}
    for file in images:
        if len(file.parts) > 2 and re.fullmatch(_WORDNET_ID, file.parts[-2]):
            split = splits.get(file.parts[-3].lower(), "")
            copies[file.parts[:-3] if split else file.parts[:-2]][split][file.parts[-2]].append(file)
    for folders in copies.values():
        names = [name for classes in folders.values() for name in classes]
        if set(folders) == set(SPLITS) and len(names) == len(set(names)):
            return folders
        # The full ImageNet has these classes too, but other images of them.
        if set(names) == set(_SPLIT_OF):
            pooled: _Classes = {split: defaultdict(list) for split in SPLITS}
            for classes in folders.values():
                for name, files in classes.items():
                    pooled[_SPLIT_OF[name]][name] += files
            return {split: dict(sorted(classes.items())) for split, classes in pooled.items()}
    return None
