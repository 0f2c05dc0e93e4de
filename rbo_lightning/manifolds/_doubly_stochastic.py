"""Positive matrices with given row and column sums."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor

from ..errors import ManifoldError
from ..linalg._spectral import widen
from ._base import Manifold
from ._fisher import FisherSpace, floor
from ._sinkhorn import MarginalSolver, balance
from ._space import Defects, Hessian


class CouplingSpace(FisherSpace):
    def __init__(self, point: Tensor, rows: Tensor | None = None, columns: Tensor | None = None) -> None:
        super().__init__(point)
        self._given = rows, columns

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        """Row and column sums in float64, with exactly the same total."""
        like = widen(self.point.new_empty(0))
        rows, columns = (
            like.new_ones(size) if given is None else widen(given).to(like)
            for given, size in zip(self._given, self.point.shape[-2:], strict=True)
        )
        total = (columns if self._given[0] is None and self._given[1] is not None else rows).sum()
        return (rows * (total / rows.sum()))[:, None], (columns * (total / columns.sum()))[None, :]

    @cached_property
    def _solver(self) -> MarginalSolver:
        return MarginalSolver(widen(self.point))

    def _multipliers(self, tangent: Tensor) -> Tensor:
        wide = widen(tangent)
        alpha, beta = self._solver.solve(wide.sum(-1, keepdim=True), wide.sum(-2, keepdim=True))
        return (alpha + beta).to(tangent)

    def balance(self, log_kernel: Tensor) -> Tensor:
        dtype = self.point.dtype
        plan = balance(widen(log_kernel), *self._marginals, max(torch.finfo(dtype).eps, 5e-14))
        return plan.to(self.point).clamp_min(floor(dtype))

    def retract(self, coordinates: Tensor) -> Tensor:
        return self.balance(self._log_step(coordinates))

    def defects(self, tolerance: float) -> Defects:
        yield "it has entries that are not positive", (self.point <= 0).flatten(-2).any(-1)
        for side, axis, sums in zip(("row", "column"), (-1, -2), self._marginals, strict=True):
            wrong = (widen(self.point).sum(axis, keepdim=True) / sums - 1).abs() > tolerance
            shown = ", ".join(f"{value:.4g}" for value in sums.flatten()[:3].tolist())
            yield f"its {side} sums are not ({shown}, ...)", wrong.flatten(-2).any(-1)


class BirkhoffSpace(CouplingSpace):
    """geoopt's metric for n × n doubly stochastic matrices: the Fisher metric over n."""

    @property
    def _unit(self) -> float:
        return math.sqrt(self.point.shape[-1])

    def to_ambient(self, coordinates: Tensor) -> Tensor:
        return super().to_ambient(coordinates * self._unit)

    def from_ambient(self, tangent: Tensor) -> Tensor:
        return super().from_ambient(tangent / self._unit)

    def gradient(self, egrad: Tensor) -> Tensor:
        return super().gradient(egrad * self._unit)

    def hessian(self, egrad: Tensor) -> Hessian:
        fisher = super().hessian(egrad)
        return lambda coordinates, ehess: fisher(coordinates * self._unit, ehess) * self._unit

    def retract(self, coordinates: Tensor) -> Tensor:
        return super().retract(coordinates * self._unit)


def _marginal(values: Tensor | Sequence[float] | None, name: str) -> Tensor | None:
    if values is None:
        return None
    sums = torch.as_tensor(values)
    if sums.requires_grad:
        raise ManifoldError(f"DoublyStochastic cannot learn its {name}. Pass {name}.detach().")
    if sums.ndim != 1 or not len(sums) or not (sums.isfinite() & (sums > 0)).all():
        raise ManifoldError(
            f"The {name} of DoublyStochastic must be a vector of positive, finite numbers. "
            "Leave out rows and columns that have no mass."
        )
    return sums.clone() if sums.is_floating_point() else sums.to(torch.get_default_dtype())


class DoublyStochastic(Manifold):
    """Positive n × m matrices with given row and column sums, under the Fisher metric Σ UV / X.

    By default rows sum to 1 and columns to n / m, so a square matrix is doubly stochastic in the usual sense.
    If only one side is given, the other is uniform with the same total.

    The retraction, which is also `expmap`, is the Sinkhorn scaling of X exp(U / X), limited as on `Simplex`.
    Transport is by projection, which solves a linear system of size min(n, m).

    Args:
        row_marginals: The n row sums, all positive.
        column_marginals: The m column sums, all positive and with the same total.

    References:
        Douik and Hassibi, *Manifold Optimization Over the Set of Doubly Stochastic Matrices: A Second-Order
        Geometry*, <https://arxiv.org/abs/1802.02628>.

    Example:
        >>> rbo.manifolds.DoublyStochastic([0.25, 0.75]).random(2, 3).sum(1)
        tensor([0.2500, 0.7500])
    """

    ndim = 2
    reversible = False
    row_marginals: Tensor | None
    column_marginals: Tensor | None

    def __init__(
        self,
        row_marginals: Tensor | Sequence[float] | None = None,
        column_marginals: Tensor | Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        rows = _marginal(row_marginals, "row_marginals")
        columns = _marginal(column_marginals, "column_marginals")
        if rows is not None and columns is not None:
            totals = float(rows.sum()), float(columns.sum())
            if not math.isclose(*totals, rel_tol=1e-5):
                raise ManifoldError(
                    f"The row_marginals of DoublyStochastic sum to {totals[0]:.7g}, but its column_marginals "
                    f"to {totals[1]:.7g}. Scale them to the same total."
                )
        self.register_buffer("row_marginals", rows)
        self.register_buffer("column_marginals", columns)

    def tangent_space(self, x: Tensor) -> CouplingSpace:
        self.assert_check_point(x)
        return CouplingSpace(x, self.row_marginals, self.column_marginals)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if len(shape) < 2:
            return False, f"`{name}` should be a matrix"
        for side, sums, size in (
            ("rows", self.row_marginals, shape[-2]),
            ("columns", self.column_marginals, shape[-1]),
        ):
            if sums is not None and len(sums) != size:
                return False, f"`{name}` should have {len(sums)} {side}, one for each marginal"
        return True, None

    def projx(self, x: Tensor) -> Tensor:
        """Sinkhorn scaling, which is the projection in relative entropy. Entries are first made positive."""
        size = x.detach().abs().amax((-2, -1), keepdim=True)
        relative = widen(x / torch.where(size > 0, size, 1.0))
        return self.tangent_space(x).balance(relative.clamp_min(floor(x.dtype)).log())

    def _zeros(self, size: tuple[Any, ...], dtype: Any, device: Any) -> Tensor:
        return torch.zeros(*size, dtype=dtype or self.dtype, device=self.device if device is None else device)

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        noise = self._zeros(size, dtype, device).log_normal_(0, 1)
        return geoopt.ManifoldTensor(self.projx(noise), manifold=self)

    def origin(self, *size: Any, dtype: Any = None, device: Any = None, seed: int | None = 42) -> Tensor:
        """The independent coupling: the outer product of the marginals over their total."""
        return geoopt.ManifoldTensor(self.projx(self._zeros(size, dtype, device) + 1), manifold=self)
