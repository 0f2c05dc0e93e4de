"""Inverse optimal control: which trajectory was the expert tracking? (Dyro et al., 2022)"""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import prox
from ..data import Demonstration
from ..errors import ConfigurationError
from ._linear import Variables
from .full_batch import ClosedFormTask, FullBatchTask

__all__ = ["ConstrainedInverseControl", "InverseControl"]


class _Tracking(FullBatchTask):
    reference: Tensor

    def init_outer(self, batch: Demonstration) -> Variables:
        """The first guess is that the expert was where it wanted to be."""
        return {"reference": _positions(batch.controls, batch)}

    def init_inner(self, batch: Demonstration) -> Variables:
        return {"controls": torch.zeros_like(batch.controls)}

    def inner_loss(self, inner: Variables, batch: Demonstration) -> Tensor:
        controls = inner["controls"]
        errors = _positions(controls, batch) - self.reference
        return errors.square().sum() + batch.effort * controls.square().sum()

    def outer_loss(self, inner: Variables, batch: Demonstration) -> Tensor:
        difference = inner["controls"] - batch.controls
        return _positions(difference, batch).square().sum() + difference.square().sum()

    def inverse_hessian(self, inner: Variables, batch: Demonstration) -> Callable[[Variables], Variables]:
        diagonal = self._control_curvature(inner["controls"], batch).flatten()
        factor = torch.linalg.cholesky(2 * batch.response.T @ batch.response + diagonal.diag())
        shape = batch.controls.shape
        return lambda u: {"controls": torch.cholesky_solve(u["controls"].reshape(-1, 1), factor).view(shape)}

    def _control_curvature(self, controls: Tensor, batch: Demonstration) -> Tensor:
        return torch.full_like(controls, 2 * batch.effort)

    def subsample(self, batch: Demonstration, pick: Callable[[int], Tensor]) -> Demonstration:
        """One drive is one sample, so stochastic methods see all of it."""
        return batch

    def compute_metrics(self, inner: Variables, batch: Demonstration) -> Variables:
        metrics = super().compute_metrics(inner, batch)
        if batch.reference is None:
            return metrics
        return {"reference_error": (self.reference - batch.reference).norm(dim=1).max()} | metrics


class InverseControl(_Tracking, ClosedFormTask):
    """Finds the `reference` for which the optimal controls and positions are the expert's.

    The optimal controls minimise the squared distances from the reference plus their own weighted squares.
    A batch is a `rbo.data.Demonstration`. If it has the true reference, the largest distance from that is
    logged as `reference_error`. Only positions are tracked: if all reference states and controls were free, as in
    Dyro et al., many references would explain one drive.

    References:
        Dyro, Schmerling, Aréchiga and Pavone, *Second-Order Sensitivity Analysis for Bilevel Optimization*,
        <https://arxiv.org/abs/2205.02329>.
    """

    def embed(self, batch: Demonstration) -> Demonstration:
        if batch.limit is not None:
            raise ConfigurationError(
                "The expert's controls have a limit. Use ConstrainedInverseControl (control/constrained)."
            )
        return batch

    def exact_inner(self, batch: Demonstration) -> Variables:
        pull = 2 * batch.response.T @ self.reference.flatten()
        return self.inverse_hessian(self.init_inner(batch), batch)({"controls": pull})


class ConstrainedInverseControl(_Tracking):
    """`InverseControl` with each control within the demonstration's limit.

    A log barrier keeps it there, or if the demonstration's `sharpness` is None, an exact bound. Many references
    then explain the same drive, since a control at its limit does not show how hard it is pushed.
    Under the barrier, a control near its limit shows little of that, which makes the outer problem badly conditioned.
    """

    def inner_prox(self, inner: Variables, batch: Demonstration, step: float) -> Variables | None:
        if batch.sharpness is not None:
            return None
        return {"controls": prox.box(inner["controls"], -_limit(batch), _limit(batch))}

    def inner_loss(self, inner: Variables, batch: Demonstration) -> Tensor:
        if batch.sharpness is None:
            return super().inner_loss(inner, batch)
        barrier = -(batch.sharpness * _gaps(inner["controls"], batch)).log().sum() / batch.sharpness
        return super().inner_loss(inner, batch) + barrier

    def _control_curvature(self, controls: Tensor, batch: Demonstration) -> Tensor:
        barrier = (_gaps(controls, batch) ** -2).sum(0) / batch.sharpness if batch.sharpness else 0
        return super()._control_curvature(controls, batch) + barrier


def _positions(controls: Tensor, batch: Demonstration) -> Tensor:
    return (batch.response @ controls.flatten()).view(len(controls), -1)


def _limit(batch: Demonstration) -> float:
    if batch.limit is None:
        raise ConfigurationError("The expert's controls have no limit. Use InverseControl (control/inverse).")
    return batch.limit


def _gaps(controls: Tensor, batch: Demonstration) -> Tensor:
    return torch.stack([_limit(batch) - controls, _limit(batch) + controls])
