"""Autograd for functions of symmetric matrices.

f(A) = Q f(QᵀAQ) Qᵀ holds for any constant orthogonal Q. With Q the eigenvectors at the point of evaluation,
autograd handles the rotations, and only the derivatives of f at a diagonal matrix are left to supply.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import ProblemError
from . import _jets
from ._functions import Function, LogOverX, Smooth

# Below this relative gap a limit replaces a quotient. Both then err by about 1e-10.
_CLOSE = 1e-5


class _Derivatives:
    """The derivatives of a function at `diag(values)`. Tables are built once, on first use."""

    def __init__(self, function: Function, values: Tensor) -> None:
        self.function = function
        self.values = values

    def along(self, *directions: Tensor) -> Tensor:
        if not directions:
            return torch.diag_embed(self.function.value(self.values))
        if len(directions) == 1:
            return self._slopes * directions[0]
        if len(directions) == 2 and isinstance(self.function, Smooth):
            return self._second(*directions)
        return self.function.jet(_jets.seed(self.values, directions))[-1]

    @cached_property
    def _slopes(self) -> Tensor:
        x, y = self.values[..., :, None], self.values[..., None, :]
        return self.function.slope(torch.minimum(x, y), torch.maximum(x, y))

    @cached_property
    def _second_tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which pairs are close, their gaps, and the divided differences f[x, x, y]."""
        assert isinstance(self.function, Smooth)
        x, y = self.values[..., :, None], self.values[..., None, :]
        gaps = x - y
        close = gaps.abs() <= _CLOSE * self.function.reach(torch.maximum(x, y))
        quotient = (self.function.slope(x, x) - self._slopes) / gaps
        return close, gaps, torch.where(close, self.function.second(x - gaps / 3) / 2, quotient)

    def _second(self, e: Tensor, g: Tensor) -> Tensor:
        """Σ_k f[i, k, j] (e_ik g_kj + g_ik e_kj), by matrix products.

        f[i, k, j] is (f[i, k] - f[k, j]) / gap, or the mean of f[i, i, k] and f[j, j, k] for a close pair.
        """
        close, gaps, confluent = self._second_tables
        far, near = ((table * e) @ g + (table * g) @ e for table in (self._slopes, confluent))
        return torch.where(close, (near + near.mT) * 0.5, (far - far.mT) / gaps)


class _Derivative(torch.autograd.Function):
    """The k-th derivative along k symmetric directions. `diagonal` only stands for the matrix in the graph.

    Paired with a cotangent, it is symmetric in all k + 1 matrices, so its gradients are again derivatives.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(derivatives: _Derivatives, values: Tensor, diagonal: Tensor, *directions: Tensor) -> Tensor:
        if values is not derivatives.values:  # torch.func has rewrapped the tensors
            derivatives = _Derivatives(derivatives.function, values)
        return derivatives.along(*directions)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.derivatives = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def _vary(ctx: Any, saved: tuple[Tensor, ...], index: int, change: Tensor) -> Tensor:
        """The derivative along `change` in the matrix (index 0) or in one of the directions."""
        values, diagonal, *directions = saved
        others = [direction for i, direction in enumerate(directions, 1) if i != index]
        return _Derivative.apply(ctx.derivatives, values, diagonal, *others, change)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        saved, change = ctx.saved_tensors, _sym(cotangent)
        needs = enumerate(ctx.needs_input_grad[2:])
        return None, None, *(_Derivative._vary(ctx, saved, i, change) if need else None for i, need in needs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        saved = ctx.saved_tensors
        terms = [_Derivative._vary(ctx, saved, i, _sym(t)) for i, t in enumerate(tangents[2:])]
        return sum(terms[1:], terms[0])


def _sym(matrix: Tensor) -> Tensor:
    return (matrix + matrix.transpose(-1, -2)) * 0.5


def check_square(matrix: Tensor, caller: str) -> None:
    if not isinstance(matrix, Tensor):
        raise ProblemError(f"{caller} got a {type(matrix).__name__}. Convert it with torch.as_tensor.")
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ProblemError(f"{caller} got shape {tuple(matrix.shape)}. Pass square matrices, (..., n, n).")
    if not matrix.is_floating_point():
        raise ProblemError(f"{caller} got dtype {matrix.dtype}. Pass real floating-point matrices.")


def widen(tensor: Tensor) -> Tensor:
    """The tensor in float64, which autocast leaves alone. Apple's GPUs lack it, so the CPU stands in."""
    return (tensor.cpu() if tensor.is_mps else tensor).double()


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower Cholesky factor, or NaN for a matrix that has none."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failed.bool()[..., None, None], torch.nan)


def _decompose(matrix: Tensor, function: Function) -> tuple[Tensor, Tensor]:
    """Constant eigenvalues and eigenvectors, NaN outside the function's domain."""
    matrix = _sym(matrix.detach())
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    valid = matrix.sum((-2, -1)).isfinite()[..., None]
    if function.needs_positive:
        valid = valid & (values[..., :1] > 0)
    poison = torch.where(valid, 1.0, torch.nan)
    return values * poison, vectors * poison[..., None]


def matrix_function(matrix: Tensor, function: Function, caller: str) -> Tensor:
    check_square(matrix, caller)
    wide = widen(matrix)
    values, vectors = _decompose(wide, function)
    inner = _Derivative.apply(_Derivatives(function, values), values, vectors.mT @ wide @ vectors)
    return _sym(vectors @ inner @ vectors.mT).to(matrix)


class _SquaredLog(torch.autograd.Function):
    """The trace of log², whose gradient is a matrix function: each derivative needs one order less."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, diagonal: Tensor) -> Tensor:
        return values.log().square().sum(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def _half_gradient(ctx: Any) -> Tensor:
        values, diagonal = ctx.saved_tensors
        return _Derivative.apply(_Derivatives(LogOverX(), values), values, diagonal)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor]:
        return None, 2 * cotangent[..., None, None] * _SquaredLog._half_gradient(ctx)

    @staticmethod
    def jvp(ctx: Any, _: Tensor, tangent: Tensor) -> Tensor:
        return 2 * (tangent * _SquaredLog._half_gradient(ctx)).sum((-2, -1))


def squared_log_ratio(x: Tensor, y: Tensor, caller: str) -> Tensor:
    """The sum of the squared logarithms of the eigenvalues of x⁻¹y."""
    check_square(x, caller)
    check_square(y, caller)
    if x.shape[-1] != y.shape[-1]:
        raise ProblemError(f"{caller} got shapes {tuple(x.shape)} and {tuple(y.shape)}. Match their sizes.")
    if x.requires_grad and not y.requires_grad:
        # The result is symmetric, and derivatives in the matrix that is not factorised are cheaper.
        x, y = y, x
    factor, wide = cholesky(_sym(widen(x))), widen(y)
    whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    values, vectors = _decompose(whitener.detach() @ wide.detach() @ whitener.detach().mT, LogOverX())
    basis = whitener.mT @ vectors
    return _SquaredLog.apply(values, basis.mT @ wide @ basis).to(x.device, torch.result_type(x, y))
