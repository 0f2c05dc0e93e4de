"""Functions of symmetric matrices, with derivatives that stay right at repeated eigenvalues.

Each takes a tensor of shape `(..., n, n)` and uses its symmetric part. Work is done in float64 whatever the
input's dtype and whatever autocast says. A matrix outside the function's domain gives NaN, in its own batch
entry only.

One eigendecomposition serves all derivatives, in reverse mode, forward mode and `torch.func`. The first three
are tested to a relative 1e-9 in float64 (1e-6 at condition number 1e8) and 3e-6 in float32. A third derivative
of `logm` takes over a hundred matrix products; `SPD.dist2` reaches that cost only at its fourth.
"""

import math

from torch import Tensor

from .._validation import require_between
from ._functions import Clamp, Exp, Log, Power
from ._spectral import check_square, matrix_function

__all__ = ["clamp_eigenvalues", "expm", "invsqrtm", "logm", "powm", "sqrtm", "sym"]


def sym(matrix: Tensor) -> Tensor:
    """The symmetric part.

    Args:
        matrix: Square matrices, of shape `(..., n, n)`.
    """
    check_square(matrix, "sym")
    return (matrix + matrix.mT) * 0.5


def logm(matrix: Tensor) -> Tensor:
    """The logarithm of positive definite matrices.

    Args:
        matrix: Positive definite matrices, of shape `(..., n, n)`.

    Example:
        The derivative is right at the identity, where all eigenvalues are equal.

        >>> eye = torch.eye(2, requires_grad=True)
        >>> torch.autograd.grad(rbo.linalg.logm(eye).trace(), eye)[0]
        tensor([[1., 0.],
                [0., 1.]])
    """
    return matrix_function(matrix, Log(), "logm")


def expm(matrix: Tensor) -> Tensor:
    """The exponential of symmetric matrices.

    Args:
        matrix: Symmetric matrices, of shape `(..., n, n)`.
    """
    return matrix_function(matrix, Exp(), "expm")


def sqrtm(matrix: Tensor) -> Tensor:
    """The square root of positive definite matrices.

    Args:
        matrix: Positive definite matrices, of shape `(..., n, n)`.

    Example:
        >>> rbo.linalg.sqrtm(torch.tensor([[5.0, 4.0], [4.0, 5.0]]))
        tensor([[2., 1.],
                [1., 2.]])
    """
    return matrix_function(matrix, Power(0.5), "sqrtm")


def invsqrtm(matrix: Tensor) -> Tensor:
    """The inverse square root of positive definite matrices.

    Args:
        matrix: Positive definite matrices, of shape `(..., n, n)`.
    """
    return matrix_function(matrix, Power(-0.5), "invsqrtm")


def powm(matrix: Tensor, exponent: float | Tensor) -> Tensor:
    """A real power of positive definite matrices.

    Args:
        matrix: Positive definite matrices, of shape `(..., n, n)`.
        exponent: A number, or a tensor that is broadcast against the batch axes. A tensor can be
            differentiated, and costs a second eigendecomposition.
    """
    if isinstance(exponent, Tensor):
        check_square(matrix, "powm")
        return expm(exponent.to(matrix)[..., None, None] * logm(matrix))
    return matrix_function(matrix, Power(_number(exponent, "powm", "exponent")), "powm")


def clamp_eigenvalues(matrix: Tensor, min: float) -> Tensor:
    """Raise the eigenvalues that are below `min` to it: the ReEig layer of SPDNet.

    Args:
        matrix: Symmetric matrices, of shape `(..., n, n)`.
        min: The least eigenvalue of the result.

    References:
        Huang and Van Gool, *A Riemannian Network for SPD Matrix Learning*, <https://arxiv.org/abs/1608.04233>.
    """
    return matrix_function(matrix, Clamp(_number(min, "clamp_eigenvalues", "min")), "clamp_eigenvalues")


def _number(value: float, caller: str, name: str) -> float:
    require_between(caller, -math.inf, math.inf, **{name: math.nan if value is None else value})
    return float(value)
