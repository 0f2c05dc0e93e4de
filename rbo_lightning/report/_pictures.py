"""Sheets of small images with captions."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from .._storage.atomic import write_atomically
from ..data._files.images import read_images
from ..tasks.few_shot._classify import Labelling

_COLUMNS = 8
_WIDTH, _HEIGHT, _TOP = 1.6, 2.1, 0.4  # inches, of a cell and of the room for the title
_CHARACTERS = 22
_UNCERTAIN, _SIDE = 16, 200  # how many are shown, and their pixels


def draw_sheet(path: Path, title: str, images: np.ndarray, captions: Sequence[Sequence[str]]) -> None:
    """The first line of a caption stands above its image, and up to two more below. Grey runs from 0 to 1."""
    from matplotlib.figure import Figure  # matplotlib loads slowly

    columns = min(_COLUMNS, max(len(images), 3))
    rows = math.ceil(len(images) / columns)
    height = _HEIGHT * rows + _TOP
    figure = Figure((_WIDTH * columns, height))
    figure.subplots_adjust(0.01, 0.1 / height, 0.99, 1 - _TOP / height, wspace=0.1, hspace=0)
    figure.suptitle(title, y=1 - 0.1 / height)
    for place, (image, (heading, *notes)) in enumerate(zip(images, captions, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place, xticks=[], yticks=[], frame_on=False)
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(_shortened(heading, 18), fontsize=9, fontweight="bold", pad=3, parse_math=False)
        axes.set_xlabel("\n".join(map(_shortened, notes)), fontsize=8, parse_math=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of letters that the font lacks
        write_atomically(path, partial(figure.savefig, format="png", dpi=100))


def draw_least_certain(path: Path, labelling: Labelling) -> None:
    """The images that `rbo classify` is least certain of, each with its two likeliest labels."""
    chances, labels = labelling.probabilities.topk(2)
    order = chances[:, 0].argsort(stable=True)[:_UNCERTAIN].tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they were given at the first reading
        images = read_images([labelling.files[row] for row in order], _thumbnail, labelling.levels)
    captions = []
    for row in order:
        first, second = (
            f"{_shortened(labelling.names[label], _CHARACTERS - 9)} {chance:.0%}"
            for label, chance in zip(labels[row].tolist(), chances[row].tolist(), strict=True)
        )
        captions.append((first, f"or {second}", labelling.files[row].name))
    draw_sheet(path, f"The {len(order)} least certain of {len(chances)}", images, captions)


def _thumbnail(image: Image.Image) -> np.ndarray:
    return np.asarray(ImageOps.pad(image.convert("RGB"), (_SIDE, _SIDE), color="white"))


def _shortened(name: str, limit: int = _CHARACTERS) -> str:
    name = name.encode(errors="replace").decode()
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[-(limit // 2) :]}"
