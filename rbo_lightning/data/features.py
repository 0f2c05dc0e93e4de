"""Images as the features of a pretrained backbone, each computed once and kept in the data cache."""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..errors import DataError
from ..models import Pretrained
from ._files.bit_depth import Levels
from ._files.feature_store import FeatureStore
from ._files.file import File
from ._files.images import measure_levels, read_images
from ._files.locate import PathLike
from ._files.preprocessing import Preprocessing

__all__ = ["image_features"]

_IMAGES_AT_ONCE = 32
# Decoded together, so that one error names all unreadable files before the long work. 300 MB at 224 pixels.
_FILES_AT_ONCE = 64 * _IMAGES_AT_ONCE


def image_features(backbone: Pretrained, files: Iterable[PathLike | File]) -> Tensor:
    """The features of image files, of shape (files, `backbone.num_features`), on the CPU.

    The cache knows an image by its pixels, so a file that was renamed or copied is not embedded again.

    Args:
        backbone: It runs in evaluation mode, on its own device, and sees the whole of each picture.
        files: The paths of the images.

    Example:
        >>> image_features(Pretrained(), sorted(Path("photos").glob("*.jpg"))).shape  # doctest: +SKIP
        torch.Size([60, 384])
    """
    listed = as_files(files)
    return embed_files(backbone, listed, measure_levels(listed))


def as_files(files: Iterable[PathLike | File]) -> list[File]:
    if isinstance(files, str | os.PathLike):
        raise DataError(f"Give a list of image files, not the single path {files}.")
    return [x if isinstance(x, File) else File.on_disk(Path(x).expanduser()) for x in files]


def embed_files(
    backbone: Pretrained,
    files: Sequence[File],
    levels: Levels | None,
    preprocessing: Preprocessing | None = None,
    *,
    patches: bool = False,
    skipped: dict[File, str] | None = None,
) -> Tensor:
    """`patches` is as for `Pretrained.forward`, and `skipped` as for `read_images`."""
    prepare = preprocessing or Preprocessing(backbone.image_size, 3)
    blocks = []
    for first in range(0, len(files), _FILES_AT_ONCE):
        pixels = read_images(files[first : first + _FILES_AT_ONCE], prepare, levels, skipped)
        blocks.append(embed(backbone, len(pixels), pixels.__getitem__, patches=patches))
    return torch.cat(blocks) if blocks else torch.empty(0, backbone.num_features)


def embed(
    backbone: Pretrained,
    count: int,
    read: Callable[[np.ndarray], np.ndarray],
    start: float = 0.0,
    *,
    patches: bool = False,
) -> Tensor:
    """The features of `count` images, which `read` gives as uint8 for some row numbers at a time.

    Processes that each `start` at another share of the way find the others' work in the cache.
    """
    store = FeatureStore("p" * patches + backbone.fingerprint())
    features = np.empty((count, backbone.num_features + 2 * patches * backbone._patch_width), np.float32)
    batches = np.split(np.arange(count), range(_IMAGES_AT_ONCE, count, _IMAGES_AT_ONCE)) if count else []
    first = int(start * len(batches))
    with tqdm(desc="Embedding images", total=count, leave=False, delay=1, disable=bool(start) or None) as bar:
        for rows in batches[first:] + batches[:first]:
            pixels = np.ascontiguousarray(read(rows))
            keys = [hashlib.sha256(repr(image.shape).encode() + image.tobytes()).digest() for image in pixels]
            known = store.get(keys)
            if new := {key: index for index, key in enumerate(keys) if key not in known}:
                vectors = _evaluate(backbone, pixels[list(new.values())], patches)
                known |= store.add(dict(zip(new, vectors, strict=True)))
            features[rows] = [known[key] for key in keys]
            bar.update(len(rows))
    return torch.from_numpy(features)


def _evaluate(backbone: Pretrained, pixels: np.ndarray, patches: bool) -> np.ndarray:
    device, training = backbone.mean.device, backbone.training
    backbone.eval()
    try:
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            images = torch.from_numpy(pixels).to(device)
            features = backbone(images, patches=True) if patches else backbone(images)
    finally:
        backbone.train(training)
    if not features.isfinite().all():
        raise DataError(f"{backbone.name} gives NaN or infinity as features. Check its weights.")
    return features.float().cpu().numpy()
