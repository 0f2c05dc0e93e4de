"""Small pieces of arithmetic that several manifolds share.

Functions of a length take its square, so that they are smooth where the length is zero.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_COS = [(-1) ** n / math.factorial(2 * n) for n in range(8)]
_SINC = [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)]
_ARCTANC = [(-1) ** n / (2 * n + 1) for n in range(10)]
_ARCSINHC = [(-1) ** n * math.comb(2 * n, n) / (4**n * (2 * n + 1)) for n in range(10)]


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def add_product(base: Tensor, a: Tensor, b: Tensor, weight: float = 1.0) -> Tensor:
    """`base + weight * a @ b`, in one operation where there are no batch axes."""
    if base.ndim == a.ndim == b.ndim == 2:
        return torch.addmm(base, a, b, alpha=weight)
    return torch.add(base, a @ b, alpha=weight)


def _polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def cos_sinc(square: Tensor) -> tuple[Tensor, Tensor]:
    """cos(r) and sin(r) / r, given r². A negative square gives the hyperbolic functions."""
    small, negative = square.abs() < 0.25, square < 0
    near = torch.where(small, square, 0.0)
    r = torch.where(small, 1.0, square).abs().sqrt()
    hyperbolic = torch.where(negative, r, 0.0)
    cos = torch.where(negative, hyperbolic.cosh(), r.cos())
    sinc = torch.where(negative, hyperbolic.sinh(), r.sin()) / r
    near_cos, near_sinc = _polynomial(near, _COS), _polynomial(near, _SINC)
    return torch.where(small, near_cos, cos), torch.where(small, near_sinc, sinc)


def tanc(square: Tensor) -> Tensor:
    """tan(r) / r, given r². A negative square gives tanh."""
    far = square < -1
    cos, sinc = cos_sinc(torch.where(far, 0.0, square))
    r = torch.where(far, -square, 1.0).sqrt()
    return torch.where(far, r.tanh() / r, sinc / cos)


def arctanc(square: Tensor) -> Tensor:
    """arctan(r) / r, given r²."""
    small = square < 0.01
    r = torch.where(small, 1.0, square).sqrt()
    return torch.where(small, _polynomial(torch.where(small, square, 0.0), _ARCTANC), r.atan() / r)


def arcsinhc(square: Tensor) -> Tensor:
    """arcsinh(r) / r, given r²."""
    small = square < 0.01
    r = torch.where(small, 1.0, square).sqrt()
    return torch.where(small, _polynomial(torch.where(small, square, 0.0), _ARCSINHC), r.asinh() / r)
