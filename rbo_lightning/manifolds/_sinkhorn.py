"""Scaling the rows and columns of a positive matrix to given sums. Everything here is in float64.

Row sums have the shape (..., n, 1) and column sums (..., 1, m).
"""

import torch
from torch import Tensor

from ..linalg._spectral import cholesky, identity_like

_SINKHORN_ROUNDS, _SWEEPS_PER_ROUND = 10, 10
_NEWTON_STEPS, _HALVINGS = 100, 30
_EPS = torch.finfo(torch.float64).eps


def _sums(plan: Tensor) -> tuple[Tensor, Tensor]:
    return plan.sum(-1, keepdim=True), plan.sum(-2, keepdim=True)


class MarginalSolver:
    """Finds α and β for which `plan * (α + β)` has given row and column sums.

    The longer side is eliminated, which leaves the Laplacian of a graph on the shorter one.
    """

    def __init__(self, plan: Tensor, damping: Tensor | float = 0.0) -> None:
        self._flipped = plan.shape[-2] < plan.shape[-1]
        self._plan = plan.mT if self._flipped else plan
        self._rows, columns = _sums(self._plan)
        self._scale = columns.rsqrt()
        size, eye = columns.shape[-1], identity_like(columns)
        # A diagonal summed from the links has no cancellation, even next to a permutation matrix.
        links = self._plan.mT @ (self._plan / self._rows) * (1 - eye)
        laplacian = (eye * links.sum(-1, keepdim=True) - links) * self._scale * self._scale.mT
        # Constants solve the homogeneous system, and so, nearly, do blocks that share almost no mass.
        constant = (columns / columns.sum(-1, keepdim=True)).sqrt()
        self._factor = cholesky(laplacian + constant.mT * constant + (damping + 16 * _EPS * size**0.5) * eye)

    def solve(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        if self._flipped:
            rows, columns = columns.mT, rows.mT
        reduced = (columns - (rows / self._rows).mT @ self._plan) * self._scale
        half = torch.linalg.solve_triangular(self._factor.mT, reduced, upper=True, left=False)
        beta = torch.linalg.solve_triangular(self._factor, half, upper=False, left=False) * self._scale
        alpha = (rows - (beta @ self._plan.mT).mT) / self._rows
        return (beta.mT, alpha.mT) if self._flipped else (alpha, beta)


def balance(log_kernel: Tensor, rows: Tensor, columns: Tensor, tolerance: float) -> Tensor:
    """Scale `exp(log_kernel)` to these sums. Derivatives are exact up to the third."""
    plan = _balance(log_kernel.detach(), rows, columns, tolerance)
    if not log_kernel.requires_grad:
        return plan
    # Each Newton step from the solution keeps its value and doubles the order of contact.
    rows, columns = _sums(plan)
    plan = plan * torch.exp(log_kernel - log_kernel.detach())
    for _ in range(2):
        row_sums, column_sums = _sums(plan)
        alpha, beta = MarginalSolver(plan).solve(rows - row_sums, columns - column_sums)
        plan = plan * torch.exp(alpha + beta)
    return plan


def _error(plan: Tensor, columns: Tensor) -> Tensor:
    """The largest relative error of a column sum. A NaN matrix has none that could be mended."""
    return (plan.sum(-2, keepdim=True) / columns - 1).abs().amax(-1, keepdim=True).nan_to_num(0.0)


def _balance(log_kernel: Tensor, rows: Tensor, columns: Tensor, tolerance: float) -> Tensor:
    log_kernel = log_kernel - log_kernel.amax(-1, keepdim=True)
    plan = (log_kernel - log_kernel.amax(-2, keepdim=True)).clamp_min(-500).exp()
    for _ in range(_SINKHORN_ROUNDS):
        left = torch.ones_like(plan[..., :1])
        for _ in range(_SWEEPS_PER_ROUND):
            right = columns / (left.mT @ plan)
            left = rows / (right @ plan.mT).mT
        plan = left * plan * right
        if (_error(plan, columns) <= tolerance).all():
            return plan
    # Sinkhorn's iteration crawls on a nearly sparse plan.
    for _ in range(_NEWTON_STEPS):
        plan = _newton_step(plan, rows, columns)
        if (_error(plan, columns) <= tolerance).all():
            return plan
    return _round(plan, rows, columns)


def _newton_step(plan: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """A damped step on the convex dual in the column scalings. Row sums are exact before and after."""
    solver = MarginalSolver(plan, 0.01 * _error(plan, columns).clamp_max(1.0))
    step = solver.solve(torch.zeros_like(rows), columns - plan.sum(-2, keepdim=True))[1]
    step = step * (30 / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
    for _ in range(_HALVINGS):
        growth = torch.log1p(step.expm1() @ plan.mT / rows.mT)
        rise = (rows.mT * growth).sum(-1, keepdim=True) - (columns * step).sum(-1, keepdim=True)
        worse = rise > 16 * _EPS * (columns * step.abs()).sum(-1, keepdim=True)
        if not worse.any():
            break
        step = torch.where(worse, step / 2, step)
    plan = plan * step.exp()
    plan = plan * (rows / plan.sum(-1, keepdim=True))
    # One Sinkhorn sweep mends a column that is off by orders of magnitude, where Newton is slow.
    plan = plan * (columns / plan.sum(-2, keepdim=True))
    return plan * (rows / plan.sum(-1, keepdim=True))


def _round(plan: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Meet the sums by moving no more mass than they are off by: trim full columns, then spread the rest."""
    plan = plan * (columns / plan.sum(-2, keepdim=True)).clamp_max(1.0)
    row_sums, column_sums = _sums(plan)
    row_gaps, column_gaps = (rows - row_sums).relu(), (columns - column_sums).relu()
    return plan + row_gaps * column_gaps / row_gaps.sum(-2, keepdim=True).clamp_min(1e-300)
