"""Derivatives of any order at a diagonal matrix, without dividing by a gap between eigenvalues.

A jet holds the mixed derivatives of a symmetric matrix along k directions. Entry `s` of the list is the
derivative along the directions whose bits are set in `s`, so the last entry is the one along all of them.
Entry 0, the value, is diagonal and kept as a column.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

Jet = list[Tensor]

# After this many halvings, four terms of a series reach rounding error for logarithms up to about 40.
_HALVINGS = 17


def seed(values: Tensor, directions: Sequence[Tensor]) -> Jet:
    """The jet of `diag(values) + t1 E1 + ... + tk Ek`."""
    jet = [values[..., None]] + [torch.zeros_like(directions[0])] * (2 ** len(directions) - 1)
    for bit, direction in enumerate(directions):
        jet[1 << bit] = direction
    return jet


def _splits(subset: int) -> list[tuple[int, int]]:
    return [(part, subset ^ part) for part in range(1, subset) if part & subset == part]


def _cross_terms(jet: Jet, subset: int) -> Tensor | float:
    """The terms of a derivative of the square that do not involve the value."""
    terms = [jet[left] @ jet[right] for left, right in _splits(subset) if left < right]
    if not terms:
        return 0.0
    half = sum(terms[1:], terms[0])
    return half + half.mT


def scale(jet: Jet, factor: float | Tensor) -> Jet:
    return [entry * factor for entry in jet]


def shift(jet: Jet, amount: float | Tensor) -> Jet:
    return [jet[0] + amount, *jet[1:]]


def product(a: Jet, b: Jet) -> Jet:
    return [a[0] * b[0]] + [
        sum((a[left] @ b[right] for left, right in _splits(s)), a[0] * b[s] + a[s] * b[0].mT)
        for s in range(1, len(a))
    ]


def sqrt(jet: Jet) -> Jet:
    root = [jet[0].sqrt()]
    sums = root[0] + root[0].mT
    for subset in range(1, len(jet)):
        root.append((jet[subset] - _cross_terms(root, subset)) / sums)
    return root


def _series(jet: Jet, coefficients: Sequence[float]) -> Jet:
    """The polynomial with no constant term and these coefficients, lowest first."""
    total = scale(jet, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = product(shift(total, coefficient), jet)
    return total


def log(jet: Jet) -> Jet:
    value = jet[0].log()
    jet = scale(jet, torch.exp(-value.mean(-2, keepdim=True)))
    for _ in range(_HALVINGS):
        jet = sqrt(jet)
    return [value, *scale(_series(shift(jet, -1.0), (1, -1 / 2, 1 / 3, -1 / 4)), 2.0**_HALVINGS)[1:]]


def exp(jet: Jet) -> Jet:
    top = jet[0].amax(-2, keepdim=True)
    small = scale(shift(jet, -top), 0.5**_HALVINGS)
    jet = _series(small, (1, 1 / 2, 1 / 6, 1 / 24))
    for step in range(_HALVINGS):
        # Squaring the value would double its rounding error each time.
        value = torch.exp(small[0] * 2.0**step)
        sums = value + value.mT
        jet = [value.square()] + [sums * jet[s] + _cross_terms(jet, s) for s in range(1, len(jet))]
    return scale(jet, top.exp())


def projector(jet: Jet, threshold: float) -> Jet:
    """The projector P onto the eigenvalues of A from `threshold` up."""
    kept = jet[0] >= threshold
    across = kept != kept.mT
    gaps = torch.where(across, jet[0] - jet[0].mT, 1.0)
    result = [kept.to(jet[0].dtype)]
    for subset in range(1, len(jet)):
        # AP = PA fixes the entries across the threshold, and PP = P fixes the others.
        mixed = sum((result[left] @ jet[right] for left, right in _splits(subset)), result[0] * jet[subset])
        within = (1 - 2 * result[0]) * _cross_terms(result, subset)
        result.append(torch.where(across, (mixed - mixed.mT) / gaps, within))
    return result
