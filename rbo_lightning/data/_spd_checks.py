"""Telling whether matrices are SPD, and why not."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError
from ._files.account import listing
from ._files.arrays import real_numbers


def check_spd(matrices: ArrayLike, name: str = "the data") -> None:
    """Raise a `DataError` that names the first of the (n, d, d) `matrices` that is not SPD.

    Each is judged against its own diagonal and the precision it came in, so the unit makes no difference.

    Args:
        matrices: An array or a tensor.
        name: What the message calls them.
    """
    stack = np.asarray(matrices)
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2]:
        raise DataError(
            f"{name} has shape {stack.shape}. Save square matrices, stacked as (n, d, d), or a table "
            "with the d² entries of one in each row and no other numbers."
        )
    stack = real_numbers(stack, name)
    precision = float(np.finfo(stack.dtype if stack.dtype.kind == "f" else np.float64).eps)
    faults = [(index, fault) for index, matrix in enumerate(stack) if (fault := _fault(matrix, precision))]
    if faults:
        (index, fault), others = faults[0], [str(index) for index, _ in faults[1:]]
        also = f" {len(others)} more are not SPD either: {listing(others, 10)}."
        raise DataError(f"Matrix {index} (counting from 0) of {name} {fault}{also if others else ''}")


def _fault(matrix: np.ndarray, precision: float) -> str | None:
    matrix = matrix.astype(np.float64)
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return (
            f"is {'singular' if diagonal.min() == 0 else 'not positive definite'}: diagonal entry "
            f"{diagonal.argmin()} is {diagonal.min():.3g}. Drop that channel, or this matrix."
        )
    scale = np.sqrt(diagonal)
    unitless = matrix / scale / scale[:, None]
    # Loose enough for a matrix that was computed in float32 and saved in float64.
    if (asymmetry := np.abs(unitless - unitless.T).max()) > max(1e-5, 8 * precision):
        return (
            f"is not symmetric: it differs from its transpose by a relative {asymmetry:.2g}. "
            "If that is rounding, replace C by (C + C.T) / 2."
        )
    slack = 8 + len(matrix) ** 0.5
    smallest, largest = np.linalg.eigvalsh(unitless)[[0, -1]]
    if smallest <= slack * precision * largest:
        state = "singular" if smallest > -1e-5 * largest else "not positive definite"
        return (
            f"is {state}: its smallest eigenvalue is a relative {smallest / largest:.2g}. A covariance needs "
            "more samples than channels, and no channel that is a sum of others (as after an average "
            "reference). Drop such a channel, or shrink: C + 1e-3 * trace(C) / d * I."
        )
    if smallest * diagonal.min() / (largest * diagonal.max()) < slack * np.finfo(np.float64).eps:
        extremes = np.linalg.eigvalsh(matrix / diagonal.max())[[0, -1]]
        if extremes[0] <= slack * np.finfo(np.float64).eps * extremes[1]:
            return (
                f"is singular in float64, because its diagonal runs from {diagonal.min():.2g} to "
                f"{diagonal.max():.2g}. Bring the channels to a common unit."
            )
    return None
