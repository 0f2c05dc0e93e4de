"""A preconditioner for the Hessian of a linear classifier: one factor for the classes, one for the inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._linear import Variables, with_ones

_DIRECTIONS = 200
_SKETCH_SAMPLES = 2000


def sketch(count: int) -> slice:
    """Evenly spaced samples, enough to estimate a preconditioner from."""
    return slice(None, None, max(count // _SKETCH_SAMPLES, 1))


def principal_directions(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Estimates of the largest eigenvalues of the inputs' second moment, rising, and their eigenvectors."""
    rows = with_ones(inputs[sketch(len(inputs))])
    basis = rows[:: max(len(rows) // _DIRECTIONS, 1)][:_DIRECTIONS].T
    basis = torch.linalg.qr(rows.T @ (rows @ torch.linalg.qr(basis).Q)).Q
    projected = rows @ basis
    values, vectors = torch.linalg.eigh(projected.T @ projected / len(rows))
    return values.clamp_min(0), basis @ vectors


def kronecker_inverse(
    curvature: Tensor, directions: tuple[Tensor, Tensor], ridge: float | Tensor
) -> Callable[[Variables], Variables]:
    """Inverts the Hessian that a loss would have if every sample had this `curvature` in its scores."""
    class_values, class_vectors = torch.linalg.eigh(curvature)
    input_values, input_vectors = directions
    gains = 1 / (class_values.clamp_min(0)[:, None] * input_values + ridge)
    rest = gains[:, :1]  # the directions that were left out count as the weakest that was kept

    def apply(vector: Variables) -> Variables:
        turned = class_vectors.T @ vector["classifier"]
        scaled = rest * turned + (gains - rest) * (turned @ input_vectors) @ input_vectors.T
        return {"classifier": class_vectors @ scaled}

    return apply
