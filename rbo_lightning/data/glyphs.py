"""Characters as classes, drawn in the typefaces that come with matplotlib."""

import unicodedata
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from ..errors import DataError
from ._episodes.augmentation import Augmentation
from .episodes import ClassImages, EpisodicDataModule, Preprocessing, Split

# The other fonts there put symbols at the code points of letters, or hold only placeholders.
_TYPEFACES = (
    *(
        f"DejaVuSans{width}{style}"
        for width in ("", "Mono")
        for style in ("", "-Bold", "-Oblique", "-BoldOblique")
    ),
    *(f"DejaVuSerif{style}" for style in ("", "-Bold", "-Italic", "-BoldItalic")),
    *(f"STIXGeneral{style}" for style in ("", "Bol", "Italic", "BolIta")),
)
_FEWEST_TYPEFACES = 12
_SIDE = 28
_LOOK_ALIKE = 0.9  # the correlation of two drawings in one typeface
# Upright and centred, characters can be told apart by their pixels, and there is little to learn.
_DISTORTION = Augmentation(shift=0.12, warp=0.35)


class Glyphs(EpisodicDataModule):
    """Letters and digits of several scripts, 12 to 16 drawings of each. Nothing is downloaded.

    There are about 240, without accents, in the DejaVu and STIX typefaces that come with matplotlib.
    Each drawing is in another typeface, and has a fixed random slant, size and position.
    Of characters that look alike, such as Latin, Greek and Cyrillic A, only one is kept.

    Example:
        >>> data = rbo.data.Glyphs(ways=3, shots=2, tasks_per_batch=4)
        >>> next(iter(data.train_dataloader())).support_labels.shape  # tasks, examples
        torch.Size([4, 6])
    """

    def __init__(self, *, eval_queries: int = 5, **kwargs: Any) -> None:
        super().__init__(eval_queries=eval_queries, **kwargs)
        self.preprocessing = Preprocessing(_SIDE, 1, invert=True)

    def load_split(self, split: Split) -> ClassImages:
        drawings = {name: images for name, images in _distinct_drawings().items() if _split_of(name) == split}
        labels = np.repeat(np.arange(len(drawings)), [len(images) for images in drawings.values()])
        return ClassImages(np.concatenate(list(drawings.values()))[:, None], labels, list(drawings))


def _split_of(character: str) -> Split:
    """By a hash, so that fonts which gain characters move no other."""
    share = zlib.crc32(character.encode()) % 100
    return "train" if share < 70 else "val" if share < 82 else "test"


@cache
def _distinct_drawings() -> dict[str, np.ndarray]:
    fonts = _load_fonts()
    characters = [
        character
        for character in sorted(set().union(*(known for _, known in fonts)))
        if _is_basic(character) and sum(character in known for _, known in fonts) >= _FEWEST_TYPEFACES
    ]
    drawings = np.zeros((len(characters), len(fonts), _SIDE, _SIDE), np.uint8)
    alike: np.ndarray = np.zeros((len(characters), len(characters)), bool)
    for column, (font, known) in enumerate(fonts):
        for row, character in enumerate(characters):
            if character in known:
                drawings[row, column] = _draw(character, font)
        alike |= _correlations(drawings[:, column]) > _LOOK_ALIKE
    inked = np.asarray(drawings.any((2, 3)))
    kept: list[int] = []
    for row in np.flatnonzero(inked.sum(1) >= _FEWEST_TYPEFACES).tolist():
        if not alike[row, kept].any():
            kept.append(row)
    return {characters[row]: _distort(drawings[row, inked[row]], characters[row]) for row in kept}


def _distort(drawings: np.ndarray, character: str) -> np.ndarray:
    images = torch.from_numpy(drawings).float().unsqueeze(1)
    return _DISTORTION(images, np.random.default_rng(ord(character))).squeeze(1).round().byte().numpy()


def _load_fonts() -> list[tuple[ImageFont.FreeTypeFont, set[str]]]:
    """Each typeface, and the characters that it has."""
    import matplotlib  # slow to load, and only this data set needs it
    from matplotlib.ft2font import FT2Font

    fonts = []
    for name in _TYPEFACES:
        path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf")
        if not path.is_file():
            raise DataError(f"This matplotlib comes without {path}. Install matplotlib from PyPI.")
        font = ImageFont.truetype(path, 2 * _SIDE, layout_engine=ImageFont.Layout.BASIC)
        fonts.append((font, set(map(chr, FT2Font(str(path)).get_charmap()))))
    return fonts


def _is_basic(character: str) -> bool:
    """A letter or digit that is not another one with an accent, a hook or a change of size."""
    name = unicodedata.name(character, "")
    return (
        unicodedata.category(character) in ("Lu", "Ll", "Lo", "Nd")
        and not unicodedata.decomposition(character)
        and not any(word in name for word in (" WITH ", "SMALL CAPITAL"))
    )


def _draw(character: str, font: ImageFont.FreeTypeFont) -> np.ndarray:
    """White on black, centred, and scaled to fill the square but for a margin."""
    left, top, right, bottom = font.getbbox(character)
    page = Image.new("L", (int(right - left), int(bottom - top)))
    ImageDraw.Draw(page).text((-left, -top), character, 255, font)
    ink = page.crop(page.getbbox())
    side = round(1.3 * max(*ink.size, 1))
    square = Image.new("L", (side, side))
    square.paste(ink, ((side - ink.width) // 2, (side - ink.height) // 2))
    return np.asarray(square.resize((_SIDE, _SIDE), Image.Resampling.BILINEAR))


def _correlations(drawings: np.ndarray) -> np.ndarray:
    rows = drawings.reshape(len(drawings), -1).astype(np.float64)
    rows -= rows.mean(1, keepdims=True)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1)
    return rows @ rows.T
