"""Covariances of the AFEW video clips (Dhall et al.), as prepared for SPDNet (Huang and Van Gool, 2017)."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from tqdm.auto import tqdm

from .._validation import require_choice
from ..errors import ConfigurationError, DataError
from ._files.arrays import ArrayFile, real_numbers
from ._files.cache import cached
from ._files.download import Remote
from ._files.file import File, read_each
from ._files.locate import PathLike, Source, locate
from ._spd_splits import SPDBatch, assemble
from .full_batch import FullBatchDataModule

__all__ = ["AFEW", "ClipCovariances", "read_afew"]

_INDEX = "spddb_afew_train_spd400_int_histeq.mat"
_SOURCE = Source(
    "AFEW",
    "afew|spdface",
    "train/ and val/ with <1..7>/<clip>_<k>.mat (SPDNet) or with <name>_<label>.npy",
    (
        Remote(
            "AFEW_SPD_data.zip",
            ("https://data.vision.ee.ethz.ch/zzhiwu/ManifoldNetData/SPDData/AFEW_SPD_data.zip",),
        ),
    ),
    "The videos themselves are given out by AFEW's organisers on request.",
)
_LAYOUTS = (
    re.compile(r"(?P<home>.*)/(?P<split>train|val)/(?P<label>[1-7])/(?P<piece>[^/]+)\.mat", re.IGNORECASE),
    re.compile(r"(?P<home>.*)/(?P<split>train|val)/(?P<piece>[^/]+)_(?P<label>\d+)\.npy", re.IGNORECASE),
)


class ClipCovariances(NamedTuple):
    matrices: np.ndarray  # (2118, 400, 400), mapped from the cache: only the rows in use take memory
    labels: np.ndarray  # (2118,) int64, from 0
    clips: np.ndarray  # (2118,) int64, equal for pieces of one clip, which belong in one split
    is_val: np.ndarray  # (2118,) bool, true for the published validation set


class _Piece(NamedTuple):
    is_val: bool
    label: int
    clip: str
    file: File


def read_afew(root: PathLike, dtype: DTypeLike = "float32", download: bool = False) -> ClipCovariances:
    """The matrices, checked to be finite and symmetric. All of them take 1.4 GB in float32."""
    kind = np.dtype(dtype)
    require_choice("read_afew", "dtype", kind.name, "float32", "float64")
    pieces = locate(root, _SOURCE, _pick, download)
    files = [piece.file for piece in pieces]
    matrices = cached("afew", files, kind.name, lambda: {"matrices": _decode(files, kind)})["matrices"]
    labels = np.array([piece.label for piece in pieces], np.int64)
    # Folders count from 1. File names count from 0, unless there is a 7 and no 0.
    if files[0].name.lower().endswith(".mat") or (labels.min(), labels.max()) == (1, 7):
        labels -= 1
    numbers: dict[tuple[bool, int, str], int] = {}
    clips = np.array([numbers.setdefault(piece[:3], len(numbers)) for piece in pieces], np.int64)
    return ClipCovariances(matrices, labels, clips, np.array([piece.is_val for piece in pieces]))


def _pick(files: list[File]) -> list[_Piece] | None:
    for layout in _LAYOUTS:
        copies = defaultdict(list)
        for file in files:
            if match := layout.fullmatch("/".join(file.parts)):
                clip = re.sub(r"^(.*\d.*)_\d+$", r"\1", match["piece"])
                copies[match["home"]].append(
                    _Piece(match["split"].lower() == "val", int(match["label"]), clip, file)
                )
        complete = [pieces for pieces in copies.values() if len({piece.is_val for piece in pieces}) == 2]
        if complete:
            pieces = max(complete, key=len)
            index = next((file for file in files if file.name == _INDEX), None)
            return _listed(pieces, index) if index and layout is _LAYOUTS[0] else pieces
    return None


def _listed(pieces: list[_Piece], index: File) -> list[_Piece]:
    """The pieces that SPDNet's index names, which must all be there."""
    arrays = ArrayFile(index)
    try:
        names = [
            str(x.item()).replace("\\", "/") for x in arrays.variable("spd_train.spd.name").value.ravel()
        ]
    except (DataError, ValueError, AttributeError):
        raise DataError(f"{index} is not SPDNet's index: it has no spd_train.spd.name. Remove it.") from None
    present = {"/".join(piece.file.parts[-3:]): piece for piece in pieces}
    if missing := [name for name in names if name not in present]:
        raise DataError(
            f"{len(missing)} of the {len(names)} files listed in {index} are missing, such as {missing[0]}. "
            "Fetch them, or move the index away to use those that are there."
        )
    listed = set(names)
    return [piece for name, piece in present.items() if name in listed]


def _decode(files: list[File], dtype: np.dtype) -> np.ndarray:
    stack = np.empty(0)
    for index, data in tqdm(
        read_each(files), "Decoding matrices", len(files), leave=False, delay=2, disable=None
    ):
        matrix = _matrix(files[index], data)
        if stack.size == 0:
            stack = np.empty((len(files), *matrix.shape), dtype)
        if matrix.shape != stack.shape[1:]:
            raise DataError(
                f"{files[index]} has shape {matrix.shape}, but others have {stack.shape[1:]}. Replace it."
            )
        largest, limits = np.abs(matrix).max(), np.finfo(dtype)
        if largest > limits.max or 0 < largest < limits.tiny / limits.eps:
            raise DataError(
                f"{files[index]} has entries of size {largest:.2g}, which {dtype} cannot hold. Use float64."
            )
        if np.abs(matrix - matrix.T).max() > 1e-4 * largest:
            raise DataError(f"{files[index]} is not symmetric, so it is no covariance. Replace it.")
        stack[index] = (matrix + matrix.T) / 2
    return stack


def _matrix(file: File, data: bytes) -> np.ndarray:
    arrays = ArrayFile(replace(file, content=data))
    keys = ["Y1"] if "Y1" in arrays.shapes else list(arrays.shapes)
    if len(keys) != 1:
        raise DataError(f"{file} has no Y1; it has {', '.join(keys) or 'nothing'}. Save its matrix as Y1.")
    matrix = np.squeeze(arrays.variable(keys[0]).value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"{file} has shape {matrix.shape}. It must hold one square matrix.")
    # Some copies keep the imaginary rounding error of an eigendecomposition.
    if matrix.dtype.kind == "c" and np.abs(matrix.imag).max() <= 1e-4 * np.abs(matrix.real).max():
        matrix = matrix.real
    return real_numbers(matrix, file).astype(np.float64, copy=False)


class AFEW(FullBatchDataModule):
    """AFEW's 400 × 400 covariances. The levels get different training clips; the test is the published `val`.

    Args:
        root: The set's folder or archive, or its parent.
        share: The share of each class's training clips that each level gets, up to 0.5.
        split_seed: Chooses the clips.
        dtype: Of the matrices, and so of the task.
        download: Fetch the set if it is missing.

    References:
        Dhall, Goecke, Joshi, Sikka and Gedeon, *Emotion Recognition in the Wild Challenge 2014: Baseline,
        Data and Protocol*, <https://doi.org/10.1145/2663204.2666275>.
    """

    def __init__(
        self,
        root: str | Path = "data",
        share: float = 0.05,
        split_seed: int = 0,
        dtype: Literal["float32", "float64"] = "float32",
        download: bool = False,
    ) -> None:
        super().__init__()
        if not 0 < share <= 0.5:
            raise ConfigurationError(f"share is {share}. Each level can get more than 0 and up to 0.5.")
        self.root, self.download = root, download
        self.share, self.split_seed, self.dtype = share, split_seed, dtype

    def prepare_data(self) -> None:
        read_afew(self.root, self.dtype, self.download)

    def batch(self, stage: str) -> SPDBatch:
        if stage == "val":
            raise ConfigurationError("AFEW's published validation set is its test here. Ask for 'test'.")
        matrices, labels, clips, is_val = read_afew(self.root, self.dtype, self.download)
        random = np.random.default_rng(self.split_seed)
        inner: list[int] = []
        outer: list[int] = []
        for label in np.unique(labels[~is_val]):
            own = random.permutation(np.unique(clips[~is_val & (labels == label)]))
            if len(own) < 2:
                raise DataError(f"Class {label} in {self.root} has one training clip. Each level needs one.")
            count = math.ceil(self.share * len(own))
            inner.extend(own[:count])
            outer.extend(own[count : 2 * count])
        chosen = {"inner": np.isin(clips, inner), "outer": np.isin(clips, outer), "test": is_val}
        return assemble(matrices, labels, {name: np.flatnonzero(x) for name, x in chosen.items()}, stage)
