"""Omniglot (Lake, Salakhutdinov and Tenenbaum, 2015): 1,623 characters, each drawn by 20 people."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Literal

from .._validation import require_choice
from ..errors import DataError
from ._episodes.stored import SPLITS, Splits, StoredEpisodes, decode_classes, divide, shuffled
from ._files.download import Remote
from ._files.file import File
from ._files.locate import PathLike, Source, locate
from .episodes import Preprocessing, Split

__all__ = ["Omniglot"]

_CHARACTERS, _DRAWINGS = 1623, 20
_DRAWING = re.compile(r"character\d\d/\d{4}_\d\d\.png", re.IGNORECASE)
_SITE = "https://raw.githubusercontent.com/brendenlake/omniglot/master/python"
_SOURCE = Source(
    "Omniglot",
    "omniglot|images_(background|evaluation)",
    "the 1,623 characters of images_background and images_evaluation, as zips or as folders of "
    "<alphabet>/characterNN/*.png",
    (
        Remote(
            "images_background.zip",
            (f"{_SITE}/images_background.zip",),
            "md5:68d2efa1b9178cc56df9314c21c6e718",
        ),
        Remote(
            "images_evaluation.zip",
            (f"{_SITE}/images_evaluation.zip",),
            "md5:6b91aef0f799c5bb55b94e3f2daec811",
        ),
    ),
    "To use only some alphabets, read them as a folder (--config few_shot/folder).",
)

# The split of Vinyals et al. (2016) goes by alphabet, but for the last four characters of Gurmukhi.
_VINYALS_VAL = {"Armenian", "Bengali", "Early_Aramaic", "Hebrew", "Mkhedruli_(Georgian)"}
_VINYALS_TEST = {
    *("Kannada", "Keble", "Malayalam", "Manipuri", "Mongolian", "Old_Church_Slavonic_(Cyrillic)"),
    *("Oriya", "Sylheti", "Syriac_(Serto)", "Tengwar", "Tibetan", "ULOG"),
    *(f"Gurmukhi/character{number}" for number in range(42, 46)),
}


class Omniglot(StoredEpisodes):
    """Episodes of handwritten characters, white on black. A character's group is its alphabet.

    Args:
        root: Holds images_background and images_evaluation, packed or not, at any depth.
        split: "random" cuts the shuffled characters into 1100, 100 and 423. "vinyals" is the fixed
            1028, 172 and 423, whose published results also use `eval_rotations`.
        split_seed: Decides the random split.
        image_size: The side that drawings are scaled to.
        rotations: Make each quarter turn of a training character a class of its own.
        download: Fetch the data into `root` if it is not there.

    References:
        Lake, Salakhutdinov and Tenenbaum, *Human-Level Concept Learning through Probabilistic Program
        Induction*, <https://doi.org/10.1126/science.aab3050>.
    """

    def __init__(
        self,
        root: PathLike = "data",
        *,
        split: Literal["random", "vinyals"] = "random",
        split_seed: int = 0,
        image_size: int = 28,
        rotations: bool = True,
        download: bool = False,
        **kwargs: Any,
    ) -> None:
        require_choice(self, "split", split, "random", "vinyals")
        decoding = Preprocessing(image_size, 1, invert=True)
        super().__init__(root, decoding, download, rotations=rotations, **kwargs)
        self._split, self._split_seed = split, split_seed

    def _read(self) -> Splits:
        characters = locate(self.root, _SOURCE, _pick, self._download)
        if short := [name for name, files in characters.items() if len(files) != _DRAWINGS]:
            warnings.warn(
                f"{len(short)} characters in {self.root}, such as {short[0]}, do not have {_DRAWINGS} drawings. "
                "Fetch Omniglot again to compare with published results.",
                stacklevel=1,
            )
        data = decode_classes(characters, self._decoding)
        names = _vinyals(data.names) if self._split == "vinyals" else _random(data.names, self._split_seed)
        return divide(data, names, lambda name: name.split("/")[0])


def _pick(files: list[File]) -> dict[str, list[File]] | None:
    # By name, since the five-alphabet archives repeat drawings.
    characters: dict[str, dict[str, File]] = defaultdict(dict)
    for file in files:
        if len(file.parts) > 2 and _DRAWING.fullmatch("/".join(file.parts[-2:])):
            characters["/".join(file.parts[-3:-1])].setdefault(file.name, file)
    if len(characters) != _CHARACTERS:
        return None
    return {name: [found[key] for key in sorted(found)] for name, found in sorted(characters.items())}


def _random(names: Iterable[str], seed: int) -> dict[Split, list[str]]:
    order = shuffled(names, seed)
    return {"train": order[:1100], "val": order[1100:1200], "test": order[1200:]}


def _vinyals(names: Iterable[str]) -> dict[Split, list[str]]:
    splits: dict[Split, list[str]] = {split: [] for split in SPLITS}
    for name in names:
        keys = {name, name.split("/")[0]}
        splits["test" if keys & _VINYALS_TEST else "val" if keys & _VINYALS_VAL else "train"].append(name)
    if (sizes := [len(members) for members in splits.values()]) != [1028, 172, 423]:
        raise DataError(
            f"The Vinyals split comes to {sizes} characters, not [1028, 172, 423]. "
            "Give the alphabets' folders their original names."
        )
    return splits
