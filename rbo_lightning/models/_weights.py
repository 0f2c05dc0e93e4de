"""Choosing a network's parameters, and putting other values in their place."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils.parametrizations import _SpectralNorm
from torch.nn.utils.spectral_norm import SpectralNorm

from ..errors import ConfigurationError, ProblemError

Choice = str | Sequence[str] | Callable[[str], bool] | None

_NAMES_SHOWN = 12
_NO_CHECKPOINTING = (
    "Adaptable cannot run a network with activation checkpointing, which would recompute it with other "
    "weights. Turn that off, as with gradient_checkpointing_disable()."
)


def choose(network: nn.Module, adapt: Choice) -> list[str]:
    """The names of the parameters that `adapt` picks. A shared one is picked by any name, and has its first."""
    aliases: dict[int, list[str]] = {}
    for name, parameter in network.named_parameters(remove_duplicate=False):
        aliases.setdefault(id(parameter), []).append(name)
    every = {names[0]: names for names in aliases.values()}
    if adapt is None:
        return list(every)
    if callable(adapt):
        return [first for first, names in every.items() if any(map(adapt, names))]

    def matches(pattern: str) -> set[str]:
        forms = (pattern, f"{pattern.removesuffix('.')}.*")
        found = {x for x, names in every.items() if any(fnmatchcase(n, f) for n in names for f in forms)}
        if not found:
            shown = ", ".join(list(every)[:_NAMES_SHOWN]) + (", ..." if len(every) > _NAMES_SHOWN else "")
            raise ConfigurationError(
                f"Adaptable got the pattern {pattern!r}, which matches no parameter. Give the name of a layer "
                f"or a parameter, with * for any text. The parameters are {shown}."
            )
        return found

    patterns = [adapt] if isinstance(adapt, str) else list(adapt)
    wanted = [matches(x) for x in patterns if not x.startswith("!")]
    unwanted = [matches(x[1:]) for x in patterns if x.startswith("!")]
    chosen = (set().union(*wanted) if wanted or not unwanted else set(every)).difference(*unwanted)
    return [name for name in every if name in chosen]


def parameter_like(original: Tensor, value: Tensor, requires_grad: bool) -> nn.Parameter:
    if isinstance(original, geoopt.ManifoldTensor):
        return geoopt.ManifoldParameter(value, manifold=original.manifold, requires_grad=requires_grad)
    return nn.Parameter(value, requires_grad)


def copy_with(network: nn.Module, parameters: Mapping[int, Tensor]) -> nn.Module:
    """A deep copy that holds these parameters, given by the ids of those that they replace."""
    memo: dict[int, Any] = dict(parameters)
    # The older weight_norm keeps its result as an attribute, which deepcopy refuses while it has a graph.
    for layer in network.modules():
        memo |= {id(x): x.detach() for x in vars(layer).values() if isinstance(x, Tensor) and not x.is_leaf}
    return copy.deepcopy(network, memo)


def require_initialised(parameters: Mapping[str, Tensor]) -> None:
    for name, parameter in parameters.items():
        if is_lazy(parameter):
            raise ProblemError(
                f"{name!r} belongs to a lazy layer, and has no shape yet. Call the network on one batch first."
            )


def require_fixed_function(layer: nn.Module) -> None:
    hooks = layer._forward_pre_hooks.values()
    if layer.training and (
        isinstance(layer, _SpectralNorm) or any(isinstance(x, SpectralNorm) for x in hooks)
    ):
        raise ProblemError(
            "In training mode spectral_norm moves its singular vectors at each call, and torch leaves them out "
            "of the second derivative. Call eval() on that layer to hold them still, or divide the weight by "
            "torch.linalg.matrix_norm(weight, 2)."
        )


@contextmanager
def holding(layers: Sequence[nn.Module], weights: Mapping[int, Tensor], keep_buffers: bool) -> Iterator[None]:
    """The layers with `weights` for the parameters of those ids. Unless kept, changes to buffers are undone.

    `torch.func.functional_call` would leave the wrong tensor in a layer that has two names.
    """
    undo: list[tuple[Any, str, Any]] = []
    copies: dict[int, Tensor] = {}
    try:
        for layer in layers:
            for name, parameter in layer._parameters.items():
                if id(parameter) in weights:
                    undo.append((layer._parameters, name, parameter))
                    layer._parameters[name] = weights[id(parameter)]  # type: ignore[assignment]
            for name, buffer in () if keep_buffers else layer._buffers.items():
                if buffer is not None:
                    undo.append((layer._buffers, name, buffer))
                    layer._buffers[name] = copies.setdefault(id(buffer), buffer.clone())
            if layer._forward_pre_hooks:  # these may store what they compute from the weights
                own = vars(layer)
                undo += [(own, name, x.detach()) for name, x in own.items() if isinstance(x, Tensor)]
        # A checkpointed layer would run again in the backward pass, when the layers have their own weights back.
        with torch.autograd.graph.disable_saved_tensors_hooks(_NO_CHECKPOINTING):
            yield
    except RuntimeError as error:
        if _NO_CHECKPOINTING not in str(error):
            raise
        raise ProblemError(_NO_CHECKPOINTING) from error
    finally:
        for table, name, value in undo:
            table[name] = value
