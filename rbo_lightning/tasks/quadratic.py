"""The quadratic toy problem of the qNBO paper."""

from collections.abc import Callable

import torch
from torch import Tensor

from .full_batch import ClosedFormTask

__all__ = ["Quadratic"]

Batch = tuple[Tensor, Tensor]


class Quadratic(ClosedFormTask):
    """Minimise ½‖x - z‖² + ½ yᵀAy over x, where y minimises ½ yᵀAy - xᵀy. A batch is (A, z).

    The test logs `test/distance`, the relative distance of x from the optimum (A⁻¹ + I)⁻¹ z.

    References:
        Fang, Liu, Yao, Yu and Zhang, *qNBO: Quasi-Newton Meets Bilevel Optimization*,
        <https://arxiv.org/abs/2502.01076>.
    """

    x: Tensor

    def init_outer(self, batch: Batch) -> dict[str, Tensor]:
        return {"x": torch.full_like(batch[1], 2.0)}

    def init_inner(self, batch: Batch) -> dict[str, Tensor]:
        return {"y": torch.full_like(batch[1], 2.0)}

    def inner_loss(self, inner: dict[str, Tensor], batch: Batch) -> Tensor:
        A, y = batch[0], inner["y"]
        return y @ (0.5 * (A @ y) - self.x)

    def outer_loss(self, inner: dict[str, Tensor], batch: Batch) -> Tensor:
        (A, z), y = batch, inner["y"]
        return 0.5 * ((self.x - z).square().sum() + y @ (A @ y))

    def exact_inner(self, batch: Batch) -> dict[str, Tensor]:
        return {"y": torch.cholesky_solve(self.x[:, None], torch.linalg.cholesky(batch[0]))[:, 0]}

    def subsample(self, batch: Batch, pick: Callable[[int], Tensor]) -> Batch:
        """There are no samples, so stochastic methods see the whole problem."""
        return batch

    def compute_metrics(self, inner: dict[str, Tensor], batch: Batch) -> dict[str, Tensor]:
        if self.stage == "train":
            return {}
        A, z = batch
        optimum = torch.linalg.solve(A + torch.ones_like(z).diag(), A @ z)
        distance = (self.x - optimum).norm() / optimum.norm()
        return {"distance": distance} | super().compute_metrics(inner, batch)
