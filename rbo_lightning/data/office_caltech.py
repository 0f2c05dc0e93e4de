"""Features of the ten classes that Office and Caltech-256 share (Gong, Shi, Sha and Grauman, 2012)."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch

from .._validation import require_choice
from ..errors import ConfigurationError, DataError
from ._domains import DomainPair, Domains, Reduction
from ._files.arrays import ArrayFile, real_numbers
from ._files.download import Remote
from ._files.file import File
from ._files.locate import PathLike, Source, locate

__all__ = ["DOMAINS", "Domain", "OfficeCaltech", "read_office_caltech"]

DOMAINS = ("amazon", "caltech", "dslr", "webcam")

# File names do not tell the variants apart, but the key and width of the features do. In order of preference.
_VARIANTS = {
    ("fts", 800): "surf",
    ("feas", 800): "surf",
    ("feas", 4096): "decaf6",
    ("fts", 4096): "caffenet",
    ("fts", 1024): "googlenet",
}
_FILE = re.compile(rf"({'|'.join(DOMAINS)})(10)?([_-].*)?\.mat", re.IGNORECASE)
_MIRROR = "https://raw.githubusercontent.com/LeoGautheron/ECML2018-FeatureSelectionOptimalTransport/097f519e"
_SURF = {
    "amazon": "df32548b994e18d364c99e1f317e1fae100597259f0423a41b90f4f68187bb1f",
    "caltech10": "4f9334c8ced489d5054de97a5fd51a61f017f3bcd1f38c9a85c6d78cb9d7bda5",
    "dslr": "44d673c68e1d07b837893aa74dba3b986e4a6cc3fd66f0dd357683bdef059216",
    "webcam": "a6a9c78b4b7181dfbb58bcfd351d4ebd737f171c31247b8884948aa156d3f700",
}
_SOURCE = Source(
    "Office-Caltech",
    "office|caltech|surf|decaf|caffenet|googlenet",
    "",
    tuple(
        Remote(f"{name}_SURF_L10.mat", (f"{_MIRROR}/features/surf/{name}.mat",), f"sha256:{checksum}")
        for name, checksum in _SURF.items()
    ),
    "Deep features are in the GitHub repositories jindongwang/transferlearning and PythonOT/COOT.",
)


class Domain(NamedTuple):
    features: np.ndarray  # (n, width) float64
    labels: np.ndarray  # (n,) int64, from 0 to 9


def read_office_caltech(
    root: PathLike,
    domains: Sequence[str] = DOMAINS,
    features: str | None = None,
    standardize: bool = True,
    download: bool = False,
) -> dict[str, Domain]:
    """The `domains`, all with one kind of features.

    Args:
        features: "surf", "decaf6", "caffenet" or "googlenet". By default the first of these that is there.
        standardize: prepare SURF counts as is usual: each row divided by its sum, then each column
            z-scored within its domain. Other features are returned as stored.
    """
    if isinstance(domains, str) or not domains or not set(domains) <= set(DOMAINS):
        raise ConfigurationError(f"domains is {domains!r}. Give a list of some of {', '.join(DOMAINS)}.")
    kinds = list(dict.fromkeys(_VARIANTS.values()))
    require_choice("read_office_caltech", "features", features, *kinds, None)

    def pick(files: list[File]) -> tuple[tuple[str, int], dict[str, File]] | None:
        found: dict[tuple[str, int], dict[str, File]] = defaultdict(dict)
        problems = []
        for file in files:
            if (match := _FILE.fullmatch(file.name)) and match[1].lower() in domains:
                try:
                    found[_variant(file)].setdefault(match[1].lower(), file)
                except DataError as error:
                    problems.append(error)
        complete = [
            v for v, kind in _VARIANTS.items() if features in (None, kind) and set(found[v]) == set(domains)
        ]
        # Left to choose, do not fall back on other features because one file is damaged.
        if problems and (not complete or (features is None and _VARIANTS[complete[0]] != "surf")):
            raise problems[0]
        return (complete[0], found[complete[0]]) if complete else None

    layouts = (
        f"{features or 'one kind of'} features in a .mat file for each of {', '.join(domains)}, "
        "named like dslr_SURF_L10.mat or dslr.mat"
    )
    source = replace(_SOURCE, layouts=layouts, remotes=_SOURCE.remotes if features in (None, "surf") else ())
    variant, files = locate(root, source, pick, download)
    return {name: _read(files[name], variant[0], standardize and variant == ("fts", 800)) for name in domains}


def _variant(file: File) -> tuple[str, int]:
    arrays = ArrayFile(file)
    for key, width in _VARIANTS:
        if arrays.shapes.get(key, ())[1:] == (width,):
            return key, width
    raise DataError(
        f"{file} holds {arrays.shapes}, not fts or feas with 800, 1024 or 4096 columns. "
        "Read features of your own as arrays."
    )


def _read(file: File, key: str, standardize: bool) -> Domain:
    arrays = ArrayFile(file)
    label_key = "label" if "label" in arrays.shapes else "labels"
    if label_key not in arrays.shapes:
        raise DataError(f"{file} has no labels; it has {', '.join(arrays.shapes)}. Use the published file.")
    features, labels = (real_numbers(x.value, x.name) for x in map(arrays.variable, (key, label_key)))
    features, labels = features.astype(np.float64), labels.ravel()
    if len(labels) != len(features) or not np.isin(labels, range(1, 11)).all():
        raise DataError(
            f"{file} has {len(labels)} labels from {labels.min()} to {labels.max()} "
            f"for {len(features)} rows. Each row needs one from 1 to 10."
        )
    if standardize:
        from sklearn.preprocessing import normalize, scale

        features = scale(normalize(features, "l1"))
    return Domain(features, labels.astype(np.int64) - 1)


_DomainName = Literal["amazon", "caltech", "dslr", "webcam"]


class OfficeCaltech(Domains):
    """Ordered pairs of the four Office-Caltech domains: all twelve by default.

    Args:
        root: The folder with the .mat files, or its parent.
        source: Keep only the pairs with this source.
        target: Keep only the pairs with this target.
        features: "surf", "decaf6", "caffenet" or "googlenet". None means the first of these that is there.
        dimension: The number of columns to keep.
        unit_rows: First scale each row to length 1.
        download: Fetch the SURF features if they are missing.
        reduction: Centre the rows and keep their principal "components", or take the "means" of groups of
            neighbouring columns without centring, as Han et al. do.

    References:
        Gong, Shi, Sha and Grauman, *Geodesic Flow Kernel for Unsupervised Domain Adaptation*,
        <https://doi.org/10.1109/CVPR.2012.6247911>.
    """

    def __init__(
        self,
        root: str | Path = "data",
        source: _DomainName | None = None,
        target: _DomainName | None = None,
        features: str | None = None,
        dimension: int = 128,
        unit_rows: bool = True,
        download: bool = False,
        *,
        reduction: Reduction = "components",
    ) -> None:
        super().__init__(dimension, unit_rows, reduction=reduction)
        self.root, self.features, self.download = root, features, download
        self._names = [
            (a, b)
            for a, b in product(DOMAINS, repeat=2)
            if a != b and source in (None, a) and target in (None, b)
        ]
        if not self._names:
            raise ConfigurationError(
                f"source is {source!r} and target {target!r}. Choose two different ones of {', '.join(DOMAINS)}."
            )
        self._domains = sorted({name for pair in self._names for name in pair})

    def prepare_data(self) -> None:
        if self.download:
            read_office_caltech(self.root, self._domains, self.features, download=True)

    def _read(self) -> list[DomainPair]:
        read = read_office_caltech(self.root, self._domains, self.features, download=self.download)
        X = {name: torch.tensor(domain.features) for name, domain in read.items()}
        y = {name: torch.tensor(domain.labels) for name, domain in read.items()}
        return [DomainPair(X[a], y[a], X[b], y[b], f"{a}_to_{b}") for a, b in self._names]
