"""The quasi-Newton recursion, shared by the inner solver, the linear solver and the outer optimiser."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tangent import dot, norm


class Secants:
    """An inverse Hessian estimate per task: `scale` times the identity, updated by BFGS or SR1.

    A pair that fails its task's safeguard gets zero weight in that task.
    """

    def __init__(self, update: str, scale: float | Tensor, memory: int | None = None) -> None:
        self.update = update
        self.scale = scale
        self.memory = memory
        self.steps: list[Tensor] = []
        self.changes: list[Tensor] = []
        self._weights: list[Tensor] = []
        self._corrections: list[Tensor] = []

    def add(self, step: Tensor, change: Tensor) -> None:
        """Learn that the gradient changed by `change` over `step`."""
        self.steps.append(step)
        self.changes.append(change)
        if self.memory is not None and len(self.steps) > self.memory:
            self.replace(self.steps[1:], self.changes[1:])
        elif self.update == "bfgs":
            self._weights.append(_safe_reciprocal(step, change, signed=True))
        else:
            correction = step - self.apply(change)
            self._weights.append(_safe_reciprocal(correction, change, signed=False))
            self._corrections.append(correction)

    def replace(self, steps: list[Tensor], changes: list[Tensor]) -> None:
        self.steps, self.changes, self._weights, self._corrections = [], [], [], []
        if self.update == "bfgs" and steps:
            self.steps, self.changes = steps, changes
            self._weights = list(_safe_reciprocal(torch.stack(steps), torch.stack(changes), signed=True))
            return
        for step, change in zip(steps, changes, strict=True):
            self.add(step, change)

    def transport(self, carry: Callable[[Tensor], Tensor]) -> None:
        """Move all pairs into another tangent space."""
        if not self.steps:
            return
        pairs = torch.stack(self.steps + self.changes)
        carried = carry(pairs)
        if carried is not pairs:
            vectors = list(carried)
            self.replace(vectors[: len(self.steps)], vectors[len(self.steps) :])

    def apply(self, vector: Tensor) -> Tensor:
        """The estimate of the inverse Hessian, applied to `vector`."""
        if self.update == "sr1":
            result = self.scale * vector
            for correction, weight in zip(self._corrections, self._weights, strict=True):
                result = torch.addcmul(result, weight * dot(correction, vector), correction)
            return result
        pairs = list(zip(self.steps, self.changes, self._weights, strict=True))
        coefficients = []
        for step, change, weight in reversed(pairs):
            coefficients.append(weight * dot(step, vector))
            vector = torch.addcmul(vector, coefficients[-1], change, value=-1)
        vector = self.scale * vector
        for step, change, weight in pairs:
            vector = torch.addcmul(vector, coefficients.pop() - weight * dot(change, vector), step)
        return vector


def _safe_reciprocal(first: Tensor, second: Tensor, signed: bool) -> Tensor:
    """`1 / <first, second>`, or zero where the two are nearly orthogonal (or opposed, if `signed`)."""
    product = dot(first, second)
    limits = torch.finfo(first.dtype)
    margin = (limits.eps**0.5 * norm(first) * norm(second)).clamp_min(limits.tiny / limits.eps)
    return torch.where((product if signed else product.abs()) > margin, product.reciprocal(), 0)
