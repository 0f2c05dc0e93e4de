"""A user's own arrays and tables: .npy, .npz (dense or SciPy's sparse), .mat, .pt, CSV, xlsx and Parquet.

`key` names a variable or a column; "data.X" reaches into a MATLAB struct. It may be left out when the file has
one variable, or exactly one with a usual name such as X or labels.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import DataError
from ._files import encoding
from ._files.arrays import ArrayFile, Variable, real_numbers
from ._files.file import File
from ._files.formats import ARRAY_FORMATS, format_of
from ._files.locate import PathLike
from ._spd_checks import check_spd

if TYPE_CHECKING:
    from ._files.tables import Table

__all__ = ["Labels", "check_spd", "read_array", "read_features", "read_labels", "read_spd"]

_FEATURE_KEYS = ("x", "features", "data", "fts", "feas", "images", "samples", "inputs")
_MATRIX_KEYS = ("x", "matrices", "covariances", "covs", "cov", "data")
_LABEL_KEYS = ("y", "labels", "label", "targets", "target")

Names = str | Sequence[str]
"""A column's name or position, several with commas between, or a list."""


class Labels(NamedTuple):
    indices: np.ndarray  # (n,) int64, from 0
    classes: np.ndarray  # the sorted values in the file: classes[indices] gives them back


def as_list(names: Any) -> list[str]:
    """An option that takes one name or several."""
    return [] if names is None else list(map(str, [names] if np.isscalar(names) else names))


def open_file(path: PathLike) -> "ArrayFile | Table":
    file = File.on_disk(Path(path).expanduser())
    if (kind := format_of(file)) in ARRAY_FORMATS:
        return ArrayFile(file)
    from ._files.sheets import read_table  # pandas loads slowly

    return read_table(file.disk, kind, file.size, file.stamp)


def _find(
    path: PathLike,
    key: Names | None,
    labels_key: str | None,
    *usual: Sequence[str],
    keep_sparse: bool = False,
) -> "Variable | Table":
    """The variable that is meant in a file of arrays, or else the whole table."""
    if isinstance(source := open_file(path), ArrayFile):
        return source.variable(",".join(as_list(key)) or None, *usual, keep_sparse=keep_sparse)
    source.warn_of_layout(labels_key)
    return source


def _find_numbers(
    path: PathLike, key: Names | None, labels_key: str | None, usual: Sequence[str], ignore: Names = ()
) -> Variable:
    if isinstance(found := _find(path, key, labels_key, usual), Variable):
        return found
    places = encoding.feature_columns(found, as_list(key), labels_key, as_list(ignore))
    return Variable(encoding.numbers(found, places), found.name)


def _stack_cells(value: np.ndarray, name: str) -> np.ndarray:
    cells = [np.asarray(cell) for cell in value.ravel(order="F")]
    for index, cell in enumerate(cells):
        if cell.shape != cells[0].shape:
            raise DataError(
                f"Cell {index} of {name} has shape {cell.shape}, but cell 0 has {cells[0].shape}. "
                "Make them equal."
            )
    return np.array(cells)


def _numbers(variable: Variable) -> np.ndarray:
    value, name = variable[:2]
    return real_numbers(_stack_cells(value, name) if value.dtype == object else value, name)


def read_array(path: PathLike, key: Names | None = None) -> np.ndarray:
    """A real, finite array as it is stored. MATLAB's cells are stacked along a new first axis."""
    return _numbers(_find_numbers(path, key, None, _FEATURE_KEYS))


def read_targets(path: PathLike, key: str | None = None) -> np.ndarray:
    """Quantities to predict, in float64."""
    found = _find(path, key, key, ("y",), _LABEL_KEYS + _FEATURE_KEYS[1:])
    variable = found if isinstance(found, Variable) else Variable(*encoding.targets(found, key))
    return _numbers(variable).astype(np.float64).squeeze()


def read_features(
    path: PathLike,
    key: Names | None = None,
    count: int | None = None,
    *,
    labels_key: str | None = None,
    ignore_columns: Names = (),
    like: PathLike | None = None,
    keep_sparse: bool = False,
    return_names: bool = False,
) -> Any:
    """Samples along the first axis, in their stored type.

    A table gives its columns but for the labels. Text becomes a column of 0 and 1 for each category, and a
    missing number the column's median. A warning names the columns that are filled in or left out.

    Args:
        path: The file.
        key: The variable, or a table's columns, as a list or with commas between.
        count: The number of labels. With it, a MATLAB array with its samples along the last axis is turned round.
        labels_key: A table's column of labels, if its name is not a usual one.
        ignore_columns: Other columns that are no features.
        like: The table whose columns, categories and medians to use, such as that of the training samples.
        keep_sparse: Give a sparse matrix as SciPy's CSR, and not as an array.
        return_names: Give a pair: the samples, and a table's name for each feature, or None for an array.
    """
    variable, names = _find(path, key, labels_key, _FEATURE_KEYS, keep_sparse=keep_sparse), None
    if not isinstance(variable, Variable):
        table, other = variable, open_file(like or path)
        model = table if isinstance(other, ArrayFile) else other
        places = encoding.feature_columns(model, as_list(key), labels_key, as_list(ignore_columns))
        encoded, names = encoding.encode(table, model, places)
        variable = Variable(encoded, table.name)
    if hasattr(variable.value, "tocsr"):
        features = variable.value.tocsr()
        real_numbers(features.data, f"The stored entries of {variable.name}")
    else:
        features = _numbers(variable)
    if features.ndim < 2:
        raise DataError(f"{variable.name} has shape {features.shape}. Save it as (samples, features).")
    if count is not None and features.shape[0] != count:
        if not variable.from_matlab or features.shape[-1] != count:
            raise DataError(
                f"{variable.name} has shape {features.shape}, but there are {count} labels. "
                "Save one sample for each label, along the first axis."
            )
        dense = isinstance(features, np.ndarray)
        features = np.ascontiguousarray(np.moveaxis(features, -1, 0)) if dense else features.T.tocsr()
    return (features, names) if return_names else features


def read_labels(
    path: PathLike, key: str | None = None, count: int | None = None, *, like: np.ndarray | None = None
) -> Labels:
    """Class labels: whole numbers from any start, or text; a vector, a row, a column or one-hot rows.

    `like` is the classes of another file, such as the training samples'. A table's labels then take their type.
    """
    return _read_classes(path, key, count, "label", like)


def read_groups(path: PathLike, key: str | None, count: int) -> Labels:
    """As `read_labels`, but a table's account lists the column as the groups."""
    return _read_classes(path, key, count, "groups", None)


def _read_classes(path: PathLike, key: str | None, count: int | None, role: str, like: Any) -> Labels:
    found = _find(path, key, key, _LABEL_KEYS)
    value, name, from_matlab = (
        found if isinstance(found, Variable) else Variable(*encoding.labels(found, key, role, like))
    )
    if value.dtype == object and not all(isinstance(x, str) for x in value.flat):
        value = _stack_cells(value, name)
    if value.dtype.kind in "SUO":
        value = np.char.decode(value, "utf-8", "replace") if value.dtype.kind == "S" else value
        value = np.char.rstrip(value) if from_matlab else value  # MATLAB pads rows of text
    else:
        value = real_numbers(value, name)
        if (fractional := value != np.floor(value.astype(np.float64))).any() and value.dtype.kind == "f":
            raise DataError(
                f"{name} holds {value[fractional][0]:g}, which is no class. Use whole numbers or text."
            )
        is_matrix = value.ndim == 2 and min(value.shape) > 1
        if is_matrix and np.isin(value, (0, 1)).all() and (value.sum(1) == 1).all():
            value = value.argmax(1)
    if value.size != max(value.shape, default=0) or value.size == 0:
        raise DataError(f"{name} has shape {value.shape}. Save one label for each sample, as a vector.")
    if count is not None and value.size != count:
        raise DataError(f"{name} has {value.size} labels for {count} samples. Save one for each.")
    classes, indices = np.unique(value.ravel(), return_inverse=True)
    plain = {"f": np.int64, "O": str}.get(classes.dtype.kind, classes.dtype)
    return Labels(indices.astype(np.int64), classes.astype(plain))


def read_spd(
    path: PathLike, key: Names | None = None, *, labels_key: str | None = None, ignore_columns: Names = ()
) -> np.ndarray:
    """Checked SPD matrices, (n, d, d) in float64.

    They are stored in that shape, as MATLAB's (d, d, n), as a cell array, or as rows of d² numbers. The other
    arguments are those of `read_features`.
    """
    variable = _find_numbers(path, key, labels_key, _MATRIX_KEYS, ignore_columns)
    matrices = _numbers(variable)
    if matrices.ndim == 2:
        rows, columns = matrices.shape
        side = math.isqrt(columns)
        if rows == columns and (side**2 != columns or np.allclose(matrices, matrices.T, 1e-4, 0)):
            matrices = matrices[None]  # MATLAB drops a last axis of length one
        elif side**2 == columns > 1:
            matrices = matrices.reshape(rows, side, side)
    elif matrices.ndim == 3 and matrices.shape[0] == matrices.shape[1]:
        turned = np.moveaxis(matrices, -1, 0)
        if matrices.shape[1] != matrices.shape[2] or _asymmetry(turned) < _asymmetry(matrices):
            matrices = turned
    check_spd(matrices, variable.name)
    matrices = matrices.astype(np.float64, order="C")
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _asymmetry(matrices: np.ndarray) -> float:
    return float(np.abs(np.subtract(matrices, matrices.swapaxes(1, 2), dtype=np.float64)).sum())
