"""The problems. Each is made in float64 on the CPU, from the random state that it finds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor, nn

from .. import linalg, manifolds, methods, optim, solvers
from ..methods._method import Method
from ..module import BilevelModule
from ..problem._hooks import Variables

Batch = tuple[Tensor, Tensor]
_SAMPLES, _FEATURES = 32, 8


def make_batch(*tasks: int) -> Batch:
    inputs = torch.randn(*tasks, _SAMPLES, _FEATURES, dtype=torch.float64)
    return inputs, inputs.sum(-1).sin()


def _accurate() -> Method:
    auto = methods.Auto(tol=1e-5)
    return Method(auto.inner, auto.estimator, optim.Descent(0.05))


class Ridge(BilevelModule):
    """A ridge head on an orthonormal projection. Even samples train it, and odd ones judge it."""

    def __init__(self, method: Method | None = None, per_task: bool = False, dropout: float = 0.0) -> None:
        super().__init__(method or _accurate())
        self.per_task, self.dropout = per_task, dropout
        self.frame = geoopt.ManifoldParameter(torch.eye(_FEATURES, 3).double(), manifolds.Stiefel())
        self.log_penalty = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def embed(self, batch: Batch) -> Any:
        features = nn.functional.dropout(batch[0] @ self.frame, self.dropout)
        return features[..., ::2, :], batch[1][..., ::2], features[..., 1::2, :], batch[1][..., 1::2]

    def init_inner(self, batch: Any) -> Variables:
        return {"head": torch.zeros_like(batch[0][..., 0, :])}

    def inner_loss(self, inner: Variables, batch: Any) -> Tensor:
        return _error(inner, *batch[:2]) + self.log_penalty.exp() * inner["head"].square().sum(-1)

    def outer_loss(self, inner: Variables, batch: Any) -> Tensor:
        return _error(inner, *batch[2:])


def _error(inner: Variables, features: Tensor, targets: Tensor) -> Tensor:
    return ((features @ inner["head"][..., None])[..., 0] - targets).square().mean(-1)


class Nearest(BilevelModule):
    """Both levels on one manifold: the inner variable is the point nearest to the outer one, shifted."""

    shift: Tensor

    def __init__(self, manifold: Any, *shape: int, view: Callable[[Tensor], Tensor] = torch.clone) -> None:
        super().__init__(_accurate())
        if isinstance(manifold, manifolds.Manifold):
            start = manifold.random(*shape, dtype=torch.float64)
        else:
            start = manifold.projx(0.2 * torch.randn(shape, dtype=torch.float64))
        self.point = geoopt.ManifoldParameter(start, manifold)
        self.view, seen = view, view(self.point.detach())
        self.register_buffer("shift", 0.1 * seen * torch.randn_like(seen))

    def init_inner(self, batch: Any) -> Variables:
        return {"near": geoopt.ManifoldTensor(self.point.detach().clone(), manifold=self.point.manifold)}

    def inner_loss(self, inner: Variables, batch: Any) -> Tensor:
        return (self.view(inner["near"]) - self.view(self.point) - self.shift).square().sum()

    def outer_loss(self, inner: Variables, batch: Any) -> Tensor:
        return (self.view(inner["near"]) * self.shift.flip(-1)).sum() / self.shift.norm()


class Code(BilevelModule):
    """The inner variable is a layer's input, so the solvers differentiate that layer twice."""

    def __init__(self, layer: Callable[[], nn.Module]) -> None:
        super().__init__(_accurate())
        self.layer = layer().double()

    def init_inner(self, batch: Batch) -> Variables:
        return {"code": torch.zeros_like(batch[0])}

    def inner_loss(self, inner: Variables, batch: Batch) -> Tensor:
        output = self.layer(inner["code"].reshape(4, -1, _FEATURES))
        output = output[0] if isinstance(output, tuple) else output
        return (0.2 * output.tanh().sum() + (inner["code"] - batch[0]).square().sum()) / _SAMPLES

    def outer_loss(self, inner: Variables, batch: Batch) -> Tensor:
        return (inner["code"].sum(-1) - batch[1]).square().mean()


class _Attention(nn.MultiheadAttention):
    def forward(self, x: Tensor) -> Any:  # type: ignore[override]
        return super().forward(x, x, x, need_weights=False)


CASES: dict[str, Callable[[], BilevelModule]] = {
    "Stiefel": lambda: Nearest(manifolds.Stiefel(), 5, 3),
    "Grassmann": lambda: Nearest(manifolds.Grassmann(), 5, 2, view=lambda x: x @ x.mT),
    "SPD": lambda: Nearest(manifolds.SPD(), 3, 3, view=linalg.logm),
    "Sphere": lambda: Nearest(manifolds.Sphere(), 5),
    "Simplex": lambda: Nearest(manifolds.Simplex(), 5, view=torch.log),
    "DoublyStochastic": lambda: Nearest(manifolds.DoublyStochastic(), 3, 3, view=torch.log),
    "PoincareBall": lambda: Nearest(geoopt.PoincareBall(), 4),
    "Lorentz": lambda: Nearest(geoopt.Lorentz(), 4),
    "convolution": lambda: Code(partial(nn.Conv2d, 4, 8, 3)),
    "recurrent layer": lambda: Code(partial(nn.LSTM, _FEATURES, 8)),
    "attention": lambda: Code(partial(_Attention, _FEATURES, 2)),
    "per-task": lambda: Ridge(per_task=True),
    "Auto": lambda: Ridge(methods.Auto()),
    "Auto, L-BFGS": lambda: Ridge(methods.Auto(full_batch=True)),
    "Newton": lambda: Ridge(methods.Newton()),
    "AdaRHD": lambda: Ridge(methods.AdaRHD()),
    "QNBO": lambda: Ridge(methods.QNBO()),
    "RHGD": lambda: Ridge(methods.RHGD(outer_lr=0.1, inner_lr=0.1)),
    "RieSBO": lambda: Ridge(methods.RieSBO(outer_lr=0.1, inner_lr=0.1, batch_size=8)),
    "LookAhead": lambda: Ridge(methods.LookAhead(inner=solvers.SGD(0.1), outer_lr=0.01)),
}
# These methods pick their own tolerances, which depend on the dtype.
INEXACT = ("Auto", "Auto, L-BFGS", "Newton", "AdaRHD", "QNBO")


def with_dropout_inside() -> BilevelModule:
    return Code(lambda: nn.Sequential(nn.Linear(_FEATURES, 8), nn.Dropout(0.5)))
