"""The one reader of images."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import TypeVar

import numpy as np
from PIL import Image
from tqdm.auto import tqdm

from ...errors import DataError
from .account import listing
from .bit_depth import Levels, stored_pixels
from .file import GIB, File, read_each, unreadable
from .listing import is_archive
from .memory import require_memory
from .metadata import in_srgb, load_upright, without_notes
from .preprocessing import Preprocessing

MAX_PIXELS = 170_000_000
MAX_DECODED = 32 * GIB
_LARGEST_UNNAMED_IMAGE = GIB // 8  # larger files, such as videos, are not opened

# Pillow knows more, but some of its formats start other programs.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "JPEG2000", "AVIF")
_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".pnm", ".jp2", ".avif"),
    *(".heic", ".heif"),  # not readable, but to pass over a phone's photos without a word would be worse
)
_NOTES = (".txt", ".md", ".csv", ".tsv", ".json", ".xml", ".xmp", ".yaml", ".yml", ".xlsx")

_T = TypeVar("_T")
_Opener = Callable[[], Image.Image]


def is_image(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES)


def images_among(files: Sequence[File]) -> list[File]:
    """Those that are images by suffix or by content. A warning names all others but archives and notes."""
    unknown = [
        x for x in files if not (is_image(x.name) or is_archive(x.name) or x.name.lower().endswith(_NOTES))
    ]
    small = [file for file in unknown if file.size <= _LARGEST_UNNAMED_IMAGE]
    found = {small[index] for index, _ in _decode_each(small, lambda open_image, _: open_image(), {})}
    if others := [str(file) for file in unknown if file not in found]:
        warnings.warn(
            f"These files are not images, so they are left out: {listing(others, 5)}.", stacklevel=1
        )
    return [file for file in files if is_image(file.name) or file in found]


def _open(data: bytes, info: dict[str, bytes]) -> Image.Image:
    Image.init()
    image = Image.open(io.BytesIO(data), formats=[kind for kind in _FORMATS if kind in Image.OPEN])
    if image.width * image.height > MAX_PIXELS:
        raise Image.DecompressionBombError
    image.info.update(info)
    return image


def _decode(data: bytes, name: object, use: Callable[[_Opener, object], _T]) -> _T:
    """`use` of the image, without its metadata if that is in the way. Any failure names the file."""
    if data[4:12] in (b"ftypheic", b"ftypheix", b"ftypmif1"):
        raise DataError(f"{name} is a HEIF photo, which Pillow cannot read. Convert it to JPEG or PNG.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # the size is checked here
            warnings.simplefilter("ignore", UserWarning)  # about odd metadata
            with suppress(Exception):
                return use(partial(_open, data, {}), name)
            return use(partial(_open, *without_notes(data)), name)
    except DataError:
        raise
    except Image.DecompressionBombError:
        raise DataError(f"{name} has more than the limit of {MAX_PIXELS:,} pixels. Scale it down.") from None
    except Exception as error:  # decoders raise many kinds
        cause = "its format is unknown" if isinstance(error, Image.UnidentifiedImageError) else error
        raise unreadable(name, data[:1024], "an image", cause) from None


def _decode_each(
    files: Sequence[File], use: Callable[[_Opener, object], _T], problems: dict[File, str]
) -> Iterator[tuple[int, _T]]:
    """(index, `use` of the image) for each file that can be read. The others go into `problems`."""
    left = dict(enumerate(files))

    def attempt(index: int, data: bytes | None = None) -> Iterator[tuple[int, _T]]:
        file = left.pop(index)
        try:
            yield index, _decode(file.read() if data is None else data, file, use)
        except DataError as error:
            problems[file] = str(error)

    with suppress(DataError):  # a file that cannot be opened ends the joint pass
        for index, data in read_each(files):
            yield from attempt(index, data)
    for index in list(left):
        yield from attempt(index)


def measure_levels(files: Sequence[File]) -> Levels | None:
    """The range that the 16-bit images among `files` share, if there are any."""

    def extremes(open_image: _Opener, name: object) -> list[int]:
        pixels = stored_pixels(open_image(), open_image, name)
        if pixels is None or pixels.dtype.kind == "f":
            return []
        colours = np.atleast_3d(pixels)[..., :3]
        return [int(colours.min()), int(colours.max())]

    found = [x for _, pair in _decode_each(files, extremes, {}) for x in pair]
    return Levels.spanning(min(found), max(found)) if found else None


class _Reader:
    """Decodes the images of one set to upright, opaque 8-bit ones of mode "L" or "RGB", and notes what they lose.

    Given the `side` that it will be scaled to, a large JPEG is decoded at a fraction of its size.
    """

    def __init__(self, side: int | None, levels: Callable[[], Levels | None]) -> None:
        self._side, self._levels = side, cache(levels)
        self._paged: list[str] = []
        self._spoilt: list[str] = []

    def read(self, open_image: _Opener, name: object) -> Image.Image:
        image = opened = open_image()
        # A phone's JPEG may carry a preview or a depth map as a further frame.
        is_paged = image.format != "MPO" and getattr(image, "is_animated", False)
        if (pixels := stored_pixels(image, open_image, name)) is not None:
            image = self._eight_bit(pixels, opened.info.get("transparency"), name)
        else:
            if self._side is not None:
                image.draft(None, (4 * self._side, 4 * self._side))
            image = load_upright(image)
        self._paged += [str(name)] * is_paged
        mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
        return in_srgb(image if image.mode == "CMYK" else _opaque(image, mode), opened.info).convert(mode)

    def warn(self) -> None:
        if self._paged:
            warnings.warn(
                f"Only the first page or frame of these files is read: {listing(self._paged, 5)}. "
                "Save each page that you need as a file of its own.",
                stacklevel=1,
            )
        if self._spoilt:
            warnings.warn(
                f"These 16-bit images lose most of their detail on the range of their set, {self._levels()}: "
                f"{listing(self._spoilt, 5)}. Save all images with one bit depth, and without stray bright pixels.",
                stacklevel=1,
            )

    def _eight_bit(self, pixels: np.ndarray, clear: object, name: object) -> Image.Image:
        """`clear` is the value that a PNG marks as transparent, if any."""
        if pixels.dtype.kind == "f":
            return Image.fromarray(Levels(0, 1).eight_bit(pixels))
        colours, opacity = np.split(np.atleast_3d(pixels), [3], 2)
        if clear is not None:
            opacity = 65535 * (colours != clear).any(2, keepdims=True)
        levels = self._levels() or Levels.spanning(int(colours.min()), int(colours.max()))
        self._spoilt += [str(name)] * levels.spoil(colours)
        bands = np.dstack([levels.eight_bit(colours), (opacity >> 8).astype(np.uint8)])
        return Image.fromarray(bands if bands.shape[2] > 1 else bands[..., 0])


def _opaque(image: Image.Image, mode: str) -> Image.Image:
    if not image.has_transparency_data:
        return image.convert(mode)
    image = image.convert("RGBA")
    for paper in ("white", "black"):  # white ink needs black paper
        flat = Image.alpha_composite(Image.new("RGBA", image.size, paper), image).convert(mode)
        if np.asarray(flat).min() < 255:
            break
    return flat


def read_images(
    files: Sequence[File],
    prepare: Callable[[Image.Image], np.ndarray],
    levels: Levels | None = None,
    skipped: dict[File, str] | None = None,
) -> np.ndarray:
    """Stack `prepare` of each image. One error names the unreadable ones together.

    16-bit images are scaled by `levels`, or else by the range that they have together. Given `skipped`,
    unreadable images are left out instead, and entered there with the reason.
    """
    stack, problems = np.empty(0), dict[File, str]()
    side = prepare.size if isinstance(prepare, Preprocessing) else None
    reader = _Reader(side, lambda: levels or measure_levels(files))
    images = _decode_each(files, reader.read, problems)
    # The bar appears only when the wait is long, and only in a terminal.
    for index, image in tqdm(images, "Decoding images", len(files), leave=False, delay=2, disable=None):
        pixels = prepare(image)
        if not len(stack):
            what = f"A set of {len(files):,} images of shape {pixels.shape}"
            if len(files) * pixels.nbytes > MAX_DECODED:
                raise DataError(
                    f"{what} exceeds the limit of {MAX_DECODED / GIB:g} GiB in memory. Choose a smaller image size."
                )
            require_memory(len(files) * pixels.nbytes, what, "Choose a smaller image_size")
            stack = np.empty((len(files), *pixels.shape), pixels.dtype)
        stack[index] = pixels
    if skipped is not None:
        skipped |= problems
    elif problems or not files:
        raise DataError(describe(problems) or "There are no images to read.")
    reader.warn()
    return stack[[file not in problems for file in files]] if problems and len(stack) else stack


def describe(problems: dict[File, str], limit: int = 20) -> str:
    heading = [f"{len(problems)} images cannot be read:"] * (len(problems) > 1)
    more = [f"and {len(problems) - limit} more."] * (len(problems) > limit)
    return "\n  ".join([*heading, *list(problems.values())[:limit], *more])
