"""A whole network as the inner variable."""

import inspect
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import geoopt
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from .._devices import random_states, set_random_states
from ..errors import ConfigurationError, ProblemError
from ..problem._ranks import ALONE, Ranks
from ..problem._walks import Layers, layers_of, parameters_of
from . import _tasks, _weights
from ._layers import Substitutes


class _Call(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class Adaptable(nn.Module):
    """Runs `network` with inner variables in place of its parameters.

    Call it as `model(inner, *args, **kwargs)`, with the network's own arguments. If `inner` has a task axis, so
    has every tensor among the arguments and in the result.

    Args:
        network: Any module.
        batch_statistics: BatchNorm layers normalise by the task's own inputs, in training and evaluation
            alike. False leaves them to use their stored statistics, which then never change.
        vectorise: Run the tasks together with `torch.vmap`, where it can trace the network. False loops.
        adapt: Which trainable parameters become inner variables; the others stay outer ones. Give names of
            layers or parameters, with `*` for any text and a leading `!` to leave out, or a function of a
            parameter's name. None takes all.
        learn_start: The chosen parameters are outer variables too: the start that MAML and iMAML learn. False
            keeps the start fixed in a copy of the network, which shares the other parameters with it.
        running_statistics: BatchNorm works as in ordinary training: it learns its statistics from the inner
            loss's batches, and uses them in evaluation mode. It overrules `batch_statistics`.

    Example:
        >>> import torch
        >>> network = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.ReLU(), torch.nn.Linear(8, 2))
        >>> model = Adaptable(network, adapt="2")
        >>> inner = model.initial(tasks=4)
        >>> list(inner), model(inner, torch.zeros(4, 10, 3)).shape
        (['2.weight', '2.bias'], torch.Size([4, 10, 2]))
        >>> type(model.export(inner, task=0)).__name__
        'Sequential'
    """

    def __init__(
        self,
        network: nn.Module,
        batch_statistics: bool = True,
        vectorise: bool = True,
        *,
        adapt: _weights.Choice = None,
        learn_start: bool = True,
        running_statistics: bool = False,
    ) -> None:
        super().__init__()
        self.network, self.learn_start = network, learn_start
        self.batch_statistics, self.running_statistics = batch_statistics, running_statistics
        self.vectorise = vectorise and not any(isinstance(layer, nn.RNNBase) for layer in network.modules())
        self._chosen = None if adapt is None else set(_weights.choose(network, adapt))
        start = {name: x for name, x in self._start().items() if x.requires_grad}
        if not start and (adapt is not None or not learn_start):
            raise ConfigurationError(
                f"Adaptable got adapt={adapt!r}, which leaves no trainable parameter to adapt. Choose others, "
                "or call requires_grad_() on them."
            )
        if not learn_start:
            _weights.require_initialised(start)
            frozen = {id(x): _weights.parameter_like(x, x.detach().clone(), False) for x in start.values()}
            self.network = _weights.copy_with(network, {id(x): x for x in network.parameters()} | frozen)
            self._chosen = set(start)

    def _start(self, layers: Layers | None = None) -> dict[str, Tensor]:
        """The chosen parameters. A start that is learned leaves out those that are frozen by now."""
        names, every = self._chosen, parameters_of(self.network, layers)
        chosen = {name: x for name, x in every.items() if names is None or name in names}
        return {name: x for name, x in chosen.items() if x.requires_grad or not self.learn_start}

    def initial(self, tasks: int | None = None) -> dict[str, Tensor]:
        """The result for `init_inner`: the chosen parameters, with a leading axis of `tasks` if given."""
        variables, start = {}, self._start()
        _weights.require_initialised(start)
        for name, parameter in start.items():
            value = parameter.clone() if tasks is None else parameter.expand(tasks, *parameter.shape).clone()
            if isinstance(parameter, geoopt.ManifoldTensor):
                value = value.as_subclass(geoopt.ManifoldTensor)
                value.manifold = parameter.manifold  # type: ignore[attr-defined]
            variables[name] = value
        return variables

    def squared_distance(self, inner: Mapping[str, Tensor]) -> Tensor:
        """The squared Euclidean distance from the start, per task if `inner` has a task axis."""
        squares = [
            (inner[name] - x).square().reshape(*inner[name].shape[: inner[name].ndim - x.ndim], -1).sum(-1)
            for name, x in self._start().items()
        ]
        return torch.stack(squares).sum(0)

    def export(self, inner: Mapping[str, Tensor], task: int | None = None) -> nn.Module:
        """A plain copy of the network with `inner` as its parameters, which computes what this module does.

        With the default `batch_statistics`, its BatchNorm therefore normalises by the batch in evaluation mode too.

        Args:
            inner: Such as a module's `inner_solution`, or the first result of its `adapt`.
            task: Whose variables to take, if they have a task axis.
        """
        start = self._start()
        tasks = _count_tasks(inner, start)
        if (tasks is None) != (task is None) or (tasks and task is not None and not -tasks <= task < tasks):
            wanted = "Leave it out" if tasks is None else f"Give a task from 0 to {tasks - 1}"
            raise ProblemError(
                f"export got task={task}, for the variables of {tasks or 'no'} tasks. {wanted}."
            )
        with torch.inference_mode(False):
            values = {name: (inner[name] if task is None else inner[name][task]).detach() for name in start}
            trained = {
                id(x): _weights.parameter_like(x, values[name].to(x, copy=True), True)
                for name, x in start.items()
            }
            network = _weights.copy_with(self.network, trained)
        for layer in () if self.running_statistics else network.modules():
            if isinstance(layer, _BatchNorm) and self.batch_statistics:
                # These were never learned, so the layer goes on normalising by its input.
                layer.track_running_stats = False
                layer.running_mean = layer.running_var = layer.num_batches_tracked = None
            elif isinstance(layer, _BatchNorm):
                layer.eval()
        return network

    def __call__(self, inner: Mapping[str, Tensor], *args: Any, support: Any = None, **kwargs: Any) -> Any:
        given = (kwargs.pop("inputs"),) if not args and "inputs" in kwargs else args
        if len(given) == 2 and support is None and self._is_support(*given):
            support, given = given[-1], given[:1]
        inputs = _Call(given, kwargs) if kwargs or len(given) != 1 else given[-1]
        return super().__call__(inner, inputs, support)

    def forward(self, inner: Mapping[str, Tensor], inputs: Any, support: Any = None) -> Any:
        """The network's output under `inner`, task by task if `inner` has a task axis.

        With `support`, BatchNorm takes its statistics from those inputs, so that a query's output does not
        depend on the other queries. For a network of several arguments it is a tuple or a dict of them.
        """
        layers = layers_of(self.network)
        start = self._start(layers)
        tasks = _count_tasks(inner, start)
        calls = [inputs if isinstance(inputs, _Call) else _Call((inputs,), {})]
        if support is not None and self._lends_statistics():
            calls.insert(0, _like(calls[0], support, several=isinstance(inputs, _Call)))
        arguments = ([inner[name] for name in start], calls)
        distributed = tasks is None and dist.is_available() and dist.is_initialized()
        ranks = Ranks(dist.get_world_size()) if distributed else ALONE
        run = partial(self._run, list(layers), [id(x) for x in start.values()], ranks)
        if tasks is None:
            return run(arguments)
        _tasks.require_task_axis(calls, tasks)
        if not self.vectorise or self.running_statistics:
            return _tasks.looped(run, arguments, tasks)
        device = next(iter(start.values())).device
        before = random_states(device)
        try:
            return _tasks.vectorised(run, arguments)
        except RuntimeError:
            set_random_states(device, before)  # so that this call's dropout is that of later ones
        result = _tasks.looped(run, arguments, tasks)  # which raises any fault of the network's own again
        self.vectorise = False
        return result

    def _run(self, layers: list[nn.Module], ids: list[int], ranks: Ranks, arguments: Any) -> Any:
        weights, calls = dict(zip(ids, arguments[0], strict=True)), arguments[1]
        substitutes = Substitutes(weights, self.batch_statistics, self.running_statistics)
        with ExitStack() as stack:
            for layer in layers:
                _weights.require_fixed_function(layer)
                if isinstance(layer, nn.SyncBatchNorm):
                    vars(layer)["forward"] = substitutes.synchronised(layer, ranks)
                    stack.callback(vars(layer).pop, "forward")
            with _weights.holding(layers, weights, self.running_statistics), substitutes:
                for call in calls:
                    output = self.network(*call.args, **call.kwargs)
                    substitutes.lend_statistics()
        return output

    def _lends_statistics(self) -> bool:
        from_inputs = self.batch_statistics and not self.running_statistics
        return from_inputs and any(isinstance(layer, _BatchNorm) for layer in layers_of(self.network))

    def _is_support(self, first: Any, second: Any) -> bool:
        """Whether a second positional argument is `support`, and not one of the network's."""
        signature = inspect.signature(self.network.forward)
        if not _accepts(signature, 2):
            return True
        if not (_accepts(signature, 1) and isinstance(first, Tensor) and isinstance(second, Tensor)):
            return False
        alike = (first.dtype, first.ndim, first.shape[-1:]) == (second.dtype, second.ndim, second.shape[-1:])
        if support := alike and self._lends_statistics():
            warnings.warn(
                "Adaptable took its third argument as `support`, but the network could take it too. Pass it by "
                "name.",
                stacklevel=3,
            )
        return support


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _like(call: _Call, support: Any, several: bool) -> _Call:
    """The call with the support's arguments in place of the query's."""
    if several and isinstance(support, Mapping):
        return _Call(call.args, call.kwargs | dict(support))
    given = tuple(support) if several and isinstance(support, tuple | list) else (support,)
    return _Call(given + call.args[len(given) :], call.kwargs)


def _count_tasks(inner: Mapping[str, Tensor], start: Mapping[str, Tensor]) -> int | None:
    """None if the variables have no task axis."""
    if not isinstance(inner, Mapping) or not inner.keys() >= start.keys():
        raise ProblemError(
            f"Adaptable needs a dict of the inner variables {list(start)} first, as from initial(), and got "
            f"{list(inner) if isinstance(inner, Mapping) else type(inner).__name__}. A module's inner_solution "
            "is None until it has been trained, and if per_task."
        )
    for name, parameter in start.items():
        if inner[name].ndim != parameter.ndim:
            return len(inner[name])
    return None
