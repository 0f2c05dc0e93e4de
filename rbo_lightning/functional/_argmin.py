"""Minimisers and roots as differentiable functions, for plain PyTorch code."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from .._engine.derivative_check import check_derivatives
from .._engine.engine import Engine
from .._engine.prepare import device_of
from .._engine.state import SolverState
from .._validation import require_count
from ..errors import ConfigurationError
from ..methods import Auto
from ..problem import Evaluation
from ..problem._autograd import recordable, recording, solving, uncompiled
from ..problem._graph import depends_on_any, leaves_behind, nodes_behind
from ..problem._hooks import BilevelHooks, Variables
from ..solvers import ConjugateGradient, InnerSolution

Hook = Callable[..., Any]
Solve = Callable[[Tensor, bool], Tensor]


class _Closure(BilevelHooks):
    """Functions of the inner variables in place of a module's hooks. The start stands for the batch."""

    def __init__(self, per_task: bool, **hooks: Hook) -> None:
        vars(self).update(hooks, per_task=per_task)

    def init_inner(self, batch: Variables) -> Variables:
        return batch

    def inner_loss(self, inner: Variables, batch: Any) -> Tensor:
        raise NotImplementedError

    outer_loss = inner_loss


class _Inverse(torch.autograd.Function):
    """A fixed linear operator, `solve(vector, transposed)`. It refuses derivatives beyond `order`."""

    @staticmethod
    def forward(
        ctx: Any, vector: Tensor, solve: Solve, transposed: bool, order: int, at_rest: bool
    ) -> Tensor:
        ctx.solve, ctx.transposed, ctx.order = solve, transposed, order
        return torch.zeros_like(vector) if at_rest else solve(vector, transposed)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        _refuse_transforms()
        _refuse_batched(gradient)
        if torch.is_grad_enabled() and ctx.order == 1:
            raise ConfigurationError(
                "create_graph=True, which torch.autograd.functional's jvp, hvp and hessian use too, asks for a "
                "higher derivative of rbo.argmin or rbo.root than its `order` makes exact. Raise order by one."
            )
        solved = _Inverse.apply(gradient, ctx.solve, not ctx.transposed, ctx.order - 1, False)
        return solved, None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        _refuse_batched(tangent)
        return ctx.solve(tangent, ctx.transposed)


class _Recordable(TorchFunctionMode):
    """Copies the inference tensors that a closure hands to torch, since autograd refuses to save them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*recordable(args), **recordable(kwargs or {}))


def _refuse_transforms() -> None:
    if (transform := torch._C._functorch.peek_interpreter_stack()) is not None:
        raise ConfigurationError(
            f"rbo.argmin cannot run under a torch.func transform (here {transform.key().name.lower()}), because its "
            "solvers branch on values. Use per_task=True in place of vmap, and torch.autograd.grad, "
            "torch.autograd.forward_ad or torch.autograd.functional in place of grad, jvp, jacrev and jacfwd."
        )


def _refuse_batched(vector: Tensor) -> None:
    # torch.autograd batches with an older vmap, which is not on torch.func's stack.
    if torch._C._functorch.is_legacy_batchedtensor(vector):
        raise ConfigurationError(
            "rbo.argmin takes one derivative at a time, because its solvers branch on values. "
            "Leave out vectorize=True or is_grads_batched=True."
        )


@uncompiled
def argmin(
    loss: Callable[..., Tensor],
    start: Tensor | Variables,
    *args: Any,
    per_task: bool = False,
    tol: float | None = None,
    order: int = 1,
    prox: Callable[[Any, float], Any] | None = None,
) -> Any:
    """The minimiser of `loss(y, *args)`, differentiable in `args` and in every tensor that `loss` closes over.

    A call that can be differentiated compares second derivatives with finite differences, and warns if they differ.

    Args:
        loss: Returns a scalar, or one value per task.
        start: A tensor or a dict of them, plain or `geoopt.ManifoldTensor`. `y` and the result take its form.
        args: Passed on to `loss`.
        per_task: Solve the problems along the leading axis independently.
        tol: Bounds the gradient and residual norms. None means working precision.
        order: The highest derivative that will be taken. Forward mode works; `torch.func` transforms are refused.
        prox: `prox(y, step)` is the proximal map of a further term with kinks or constraints; see `rbo.prox`. For a
            dict, it may leave out the smooth variables.

    Example:
        >>> x = torch.tensor(4.0, requires_grad=True)
        >>> y = rbo.argmin(lambda y: y.exp() - x * y, torch.tensor(0.0))  # log(x)
        >>> y.backward()
        >>> round(x.grad.item(), 3)
        0.25
    """
    require_count("argmin", 1, order=order)
    hooks = {"inner_loss": _as_hook(loss, start, args, returns_variables=False)}
    if prox is not None:
        hooks["inner_prox"] = _as_hook(prox, start, ())
    return _differentiable_solution(start, hooks, per_task, tol, order)


@uncompiled
def root(
    residual: Callable[..., Any],
    start: Tensor | Variables,
    *args: Any,
    per_task: bool = False,
    tol: float | None = None,
    order: int = 1,
) -> Any:
    """The solution of `residual(y, *args) = 0`, differentiable in `args` and in every tensor that it closes over.

    The Jacobian need be neither symmetric nor definite. Of several roots it finds one, usually near the start.

    Args:
        residual: Returns the form and the shapes of `y`. For a fixed point of f, return `y - f(y)`.
        start: A tensor or a dict of them, plain or `geoopt.ManifoldTensor`. `y` and the result take its form.
        args: Passed on to `residual`.
        per_task: Solve the problems along the leading axis independently.
        tol: Bounds the norms of the residual and of the linear system's. None means working precision.
        order: The highest derivative that will be taken.

    Example:
        >>> x = torch.tensor(8.0, requires_grad=True)
        >>> y = rbo.root(lambda y: y**3 - x, torch.tensor(1.0))
        >>> y.backward()
        >>> round(y.item(), 3), round(x.grad.item(), 3)
        (2.0, 0.083)
    """
    require_count("root", 1, order=order)
    hooks = {"inner_residual": _as_hook(residual, start, args)}
    return _differentiable_solution(start, hooks, per_task, tol, order)


def _as_hook(function: Hook, start: Any, args: Any, returns_variables: bool = True) -> Hook:
    """A user's function of `y`, as a hook on named variables."""
    named, copying = isinstance(start, Mapping), torch.is_inference_mode_enabled()
    with recording():
        args = recordable(args)

    def hook(inner: Variables, batch: Any, *step: float) -> Any:
        with _Recordable() if copying else nullcontext():
            result = function(inner if named else inner["y"], *step, *args)
        return {"y": result} if returns_variables and not named else result

    return hook


def _differentiable_solution(
    start: Any, hooks: dict[str, Hook], per_task: bool, tol: float | None, order: int
) -> Any:
    _refuse_transforms()
    named, device = isinstance(start, Mapping), device_of(start)
    differentiate, forward_mode = torch.is_grad_enabled(), forward_ad._current_level >= 0
    engine = Engine(_Closure(per_task, **hooks), _method(tol), SolverState.exact())
    with solving(engine.survey, device):
        with forward_ad._set_fwd_grad_enabled(False):
            inner, _, step = engine.solve_inner(None, start if named else {"y": start})
            point, evaluation = inner.point, inner.evaluation
            backward_mode = differentiate and any(True for _ in _other_leaves(evaluation))
            if backward_mode or forward_mode:
                check_derivatives(evaluation, step, None, _behind_custom_functions(evaluation))

        def solve(vector: Tensor, transposed: bool) -> Tensor:
            with solving(engine.survey, device), forward_ad._set_fwd_grad_enabled(False):
                rhs = point.project(vector.detach())
                finite = None if math.isfinite(rhs.sum()) else rhs.isfinite().all(-1, keepdim=True)
                if finite is not None and not finite.all():
                    return torch.where(finite, solve(torch.where(finite, rhs, 0), transposed), torch.nan)
                system = InnerSolution(evaluation if transposed else evaluation.flipped)
                return ConjugateGradient(tol).solve(system, rhs, None, step.exact()).vector

        tensors = point.tensors
        if backward_mode or forward_mode:
            # Newton steps with the Jacobian frozen stay where they are, and each makes one more derivative exact.
            shift = point.zeros().requires_grad_()
            for _ in range(order):
                residual = evaluation.residual_at(shift if order > 1 or forward_mode else None)
                shift = shift - _Inverse.apply(residual, solve, False, order, True)
            tensors = point.move(shift).tensors
            if not backward_mode:
                tensors = {name: _without_graph(x) for name, x in tensors.items()}
    return dict(tensors) if named else tensors["y"]


_method = lru_cache(Auto)  # a layer is called often, and a method records its arguments


def _behind_custom_functions(evaluation: Evaluation) -> list[Tensor]:
    """The tensors in which to check the cross product. That takes a pass through all that made the loss's inputs."""
    for node in nodes_behind([evaluation.loss]):
        if isinstance(node, BackwardCFunction) and depends_on_any(node, evaluation.variables):
            return list(_other_leaves(evaluation))
    return []


def _without_graph(dual: Tensor) -> Tensor:
    primal, tangent = forward_ad.unpack_dual(dual)
    return primal.detach() if tangent is None else forward_ad.make_dual(primal.detach(), tangent.detach())


def _other_leaves(evaluation: Evaluation) -> Iterator[Tensor]:
    own = set(map(id, evaluation.variables))
    return (x for x in leaves_behind([evaluation.loss]) if id(x) not in own)
