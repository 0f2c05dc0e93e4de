"""Matrix similarity, written as a user would: nothing is precomputed, and no hook helps the solver."""

from collections.abc import Iterator
from functools import partial

import geoopt
import torch
from torch import Tensor

import rbo_lightning as rbo
from rbo_lightning.data import RandomMatrixPair

from ..harness import Bound, Laps, Results, Row, Settings
from ..textbook_rhgd import rhgd, sym

Pair = tuple[Tensor, Tensor]


def inner_loss(W: Tensor, M: Tensor, batch: Pair, eye: Tensor) -> Tensor:
    X, Y = batch
    B = W @ Y.T @ Y @ W.T + 0.01 * eye
    return (M * (X.T @ X)).sum() + (M.inverse() * B).sum()


def outer_loss(W: Tensor, M: Tensor, batch: Pair) -> Tensor:
    X, Y = batch
    return -torch.trace(M @ X.T @ Y @ W.T)


class Similarity(rbo.BilevelModule):
    eye: Tensor

    def __init__(self, d: int, r: int, method: rbo.Method | None = None) -> None:
        super().__init__(method=method)
        self.W = geoopt.ManifoldParameter(torch.eye(d, r), manifold=rbo.manifolds.Stiefel())
        self.register_buffer("eye", torch.eye(d))

    def init_inner(self, batch: Pair) -> dict[str, Tensor]:
        return {"M": geoopt.ManifoldTensor(self.eye.clone(), manifold=rbo.manifolds.SPD())}

    def inner_loss(self, inner: dict[str, Tensor], batch: Pair) -> Tensor:
        return inner_loss(self.W, inner["M"], batch, self.eye)

    def outer_loss(self, inner: dict[str, Tensor], batch: Pair) -> Tensor:
        return outer_loss(self.W, inner["M"], batch)


def true_gradient(W: Tensor, batch: Pair) -> Tensor:
    """The Riemannian hypergradient, through the closed form of the inner solution."""
    (X, Y), W = batch, W.detach().as_subclass(Tensor).requires_grad_()
    A, B = X.T @ X, W @ Y.T @ Y @ W.T + 0.01 * torch.eye(len(W), dtype=W.dtype)
    root, inverse_root = rbo.linalg.sqrtm(A), rbo.linalg.invsqrtm(A)
    M = inverse_root @ rbo.linalg.sqrtm(root @ B @ root) @ inverse_root
    (egrad,) = torch.autograd.grad(outer_loss(W, M, batch), W)
    return (egrad - W @ sym(W.T @ egrad)).detach()


def auto(n: int, d: int, r: int, laps: Laps) -> None:
    for seed, lap in enumerate(laps):
        batch = RandomMatrixPair(n, d, r, seed).batch("train")
        with lap:
            task = Similarity(d, r).double()
            result = rbo.solve(task, batch, tol=1e-6)
        lap.figures = {
            "true gradient norm": float(true_gradient(task.W, batch).norm()),
            "steps": result.steps,
            "Hessian products": result.counts.hessian_products,
        }


def textbook(n: int, d: int, r: int, steps: int, laps: Laps) -> None:
    eye = torch.eye(d, dtype=torch.float64)
    for seed, lap in enumerate(laps):
        batch = RandomMatrixPair(n, d, r, seed).batch("train")
        losses = partial(inner_loss, batch=batch, eye=eye), partial(outer_loss, batch=batch)
        with lap:
            W = rhgd(*losses, eye[:, :r], eye, steps, inner_steps=20, lr=0.5)
        before, after = (float(true_gradient(x, batch).norm()) for x in (eye[:, :r], W))
        lap.figures = {"stops at a gradient norm of": after, "share of the first norm": after / before}


def targets(results: Results) -> Iterator[tuple[Bound, float]]:
    ours, theirs = (result.seconds for result in results.values())
    yield Bound("times as fast as the textbook", 10, at_least=True), theirs / ours


def rows(settings: Settings) -> Iterator[Row]:
    (n, d, r), steps = ((30, 10, 4), 60) if settings.toy else ((100, 50, 20), 200)
    yield Row(
        f"n = {n}, d = {d}, r = {r}, float64; other data in each lap",
        {
            "Auto to 1e-6": partial(auto, n, d, r),
            f"{steps} textbook RHGD steps": partial(textbook, n, d, r, steps),
        },
        [Bound("true gradient norm", 1e-6), Bound("share of the first norm", 0.5)],
        targets,
    )
