"""Small pieces of autograd and torch modes that the engine relies on."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._devices import random_states, set_random_states
from ..errors import ProblemError
from ._batches import map_tensors
from ._graph import nodes_behind
from ._rounding import rounding
from ._walks import Survey

Function = TypeVar("Function", bound=Callable[..., Any])


def pull_back(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor], create_graph: bool = False
) -> list[Tensor]:
    """The gradient of `sum(outputs * weights)`, with zeros where nothing depends on an input."""
    live = [index for index, output in enumerate(outputs) if output.requires_grad]
    if not live:
        return [torch.zeros_like(tensor) for tensor in inputs]
    gradients = torch.autograd.grad(
        [outputs[index] for index in live],
        inputs,
        [weights[index] for index in live],
        retain_graph=True,
        create_graph=create_graph,
        allow_unused=True,
    )
    return [torch.zeros_like(x) if g is None else g for g, x in zip(gradients, inputs, strict=True)]


def gradients_of(loss: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> list[Tensor]:
    """The gradient of `loss.sum()` in each input, as dense tensors."""
    return [x.to_dense() for x in pull_back([loss], inputs, [torch.ones_like(loss)], create_graph)]


def can_vectorise(outputs: Sequence[Tensor]) -> bool:
    """Custom functions and embeddings give wrong batched gradients without an error."""
    nodes = nodes_behind(outputs)
    return not any(isinstance(x, BackwardCFunction) or "Embedding" in type(x).__name__ for x in nodes)


def pull_back_each(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor], at_once: int
) -> list[Tensor] | None:
    """`pull_back` along the leading axis of `weights`. None where that cannot be done."""
    if at_once < 2 or not all(x.requires_grad for x in outputs):
        return None
    whole = len(weights[0]) <= at_once
    chunks = [weights] if whole else zip(*(x.split(at_once) for x in weights), strict=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of operations that torch then loops over
            pieces = [
                torch.autograd.grad(outputs, inputs, x, retain_graph=True, is_grads_batched=True)
                for x in chunks
            ]
    except RuntimeError:
        return None
    return [torch.cat(column) if len(column) > 1 else column[0] for column in zip(*pieces, strict=True)]


class WithGradient(torch.autograd.Function):
    """`value`, whose gradients in `sources` are the given ones."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: Sequence[Tensor | None], *sources: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return None, None, *(None if gradient is None else gradient * scale for gradient in ctx.gradients)


@contextmanager
def recording() -> Iterator[None]:
    """Autograd on, also inside the inference mode in which a Trainer evaluates."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def recordable(batch: Any) -> Any:
    """The batch without inference tensors, which autograd refuses to save. Call it under `recording`."""
    return map_tensors(lambda tensor: tensor.clone() if tensor.is_inference() else tensor, batch)


@contextmanager
def solving(survey: Survey, device: torch.device) -> Iterator[None]:
    """Autograd on, full precision, and only kernels that have a second derivative."""
    with ExitStack() as stack:
        stack.enter_context(recording())
        stack.enter_context(rounding())
        stack.enter_context(np.errstate(all="ignore"))  # on the host, too, a solver deals with NaN itself
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if "torch._dynamo" in sys.modules:  # else nothing is compiled, and the import is slow
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if survey.has_rnn or not survey.layers:
            stack.callback(_use_cudnn, torch.backends.cudnn.enabled)
            if survey.has_rnn:
                _use_cudnn(False)
            else:
                stack.enter_context(torch.nn.modules.module.register_module_forward_pre_hook(_watch_for_rnn))
        # A parameter's gradient hooks are for the whole hypergradient, and not for its parts as well.
        for parameter in survey.all_parameters.values():
            if hooks := parameter._backward_hooks:
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
        yield


@contextmanager
def second_derivatives() -> Iterator[None]:
    """Explains torch's error where a backward pass has no derivative of its own."""
    try:
        yield
    except RuntimeError as error:
        explain_missing_derivative(error)
        raise


def explain_missing_derivative(error: RuntimeError) -> None:
    if "not implemented" in str(error) or "differentiate twice" in str(error):
        raise ProblemError(
            f"inner_loss has no second derivative ({error}). Write that operation with plain tensor "
            "arithmetic, move it into embed, or use a first-order method."
        ) from error


def _watch_for_rnn(layer: torch.nn.Module, inputs: Any) -> None:
    """A closure shows its layers only by calling them."""
    if isinstance(layer, torch.nn.RNNBase):
        _use_cudnn(False)


def _use_cudnn(enabled: bool) -> None:
    # Not cudnn.flags, which turns TF32 back on.
    torch.backends.cudnn.enabled = enabled


def uncompiled(function: Function) -> Function:
    """Keeps `torch.compile` out: the solvers branch on values, and compiled graphs have no second derivative."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def either(*args: Any, **kwargs: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(Function, either)


class FixedNoise:
    """Gives each call the random numbers of the first, so that a loss with dropout is one fixed function."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._states: list[Tensor] | None = None

    def __enter__(self) -> None:
        self._outside = random_states(self._device)
        if self._states is not None:
            set_random_states(self._device, self._states)

    def __exit__(self, *exception: object) -> None:
        if self._states is None:
            self._states = self._outside
        else:
            set_random_states(self._device, self._outside)
