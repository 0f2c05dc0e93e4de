"""Riemannian hypergradient descent as a textbook states it, in plain PyTorch, for one SPD inner variable."""

from collections.abc import Callable

import torch
from torch import Tensor

Loss = Callable[[Tensor, Tensor], Tensor]


def sym(a: Tensor) -> Tensor:
    return (a + a.T) / 2


def spd_step(M: Tensor, egrad: Tensor, lr: float) -> Tensor:
    """The retraction M + U + U M⁻¹ U / 2 at U = -lr M sym(egrad) M, which needs no inverse."""
    half = -lr * M @ sym(egrad)
    U = half @ M
    return sym(M + U + half @ U / 2)


def stiefel_step(W: Tensor, egrad: Tensor, lr: float) -> Tensor:
    Q, R = torch.linalg.qr(W - lr * (egrad - W @ sym(W.T @ egrad)))
    return Q * R.diagonal().sign()


def conjugate_gradient(
    hessian: Callable[[Tensor], Tensor],
    rhs: Tensor,
    inner: Callable[[Tensor, Tensor], Tensor] = lambda a, b: (a * b).sum(),
    steps: int = 50,
    tol: float = 1e-10,
) -> Tensor:
    v, residual, direction, squared = torch.zeros_like(rhs), rhs, rhs, inner(rhs, rhs)
    for _ in range(steps):
        if squared.sqrt() <= tol:
            break
        product = hessian(direction)
        size = squared / inner(direction, product)
        v, residual = v + size * direction, residual - size * product
        previous, squared = squared, inner(residual, residual)
        direction = residual + squared / previous * direction
    return v


def solve_hessian(M: Tensor, egrad: Tensor, rhs: Tensor) -> Tensor:
    """Conjugate gradients in the tangent space at M. `egrad` carries its graph."""
    point, gradient = M.detach(), sym(egrad.detach())
    inverse = point.inverse()

    def inner(U: Tensor, V: Tensor) -> Tensor:
        return (inverse @ U @ inverse * V).sum()

    def hessian(U: Tensor) -> Tensor:
        (ehess,) = torch.autograd.grad(egrad, M, U, retain_graph=True)
        return point @ sym(ehess) @ point + sym(U @ gradient @ point)

    return conjugate_gradient(hessian, rhs, inner)


def rhgd(
    inner_loss: Loss, outer_loss: Loss, W: Tensor, M: Tensor, steps: int, inner_steps: int, lr: float
) -> Tensor:
    """The outer variable W on Stiefel after `steps` steps. The losses take (W, M)."""
    for _ in range(steps):
        for _ in range(inner_steps):
            M = M.detach().requires_grad_()
            (egrad,) = torch.autograd.grad(inner_loss(W, M), M)
            M = spd_step(M.detach(), egrad, lr)
        W, M = W.detach().requires_grad_(), M.requires_grad_()
        direct, outer_egrad = torch.autograd.grad(outer_loss(W, M), (W, M))
        (egrad,) = torch.autograd.grad(inner_loss(W, M), M, create_graph=True)
        v = solve_hessian(M, egrad, M.detach() @ sym(outer_egrad) @ M.detach())
        (cross,) = torch.autograd.grad(egrad, W, v)
        W = stiefel_step(W.detach(), direct - cross, lr)
    return W
