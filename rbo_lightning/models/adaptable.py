"""A whole network as the inner variable."""

from collections.abc import Mapping
from typing import Any

import geoopt
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class Adaptable(nn.Module):
    """Runs `network` with inner variables in place of its trainable parameters, as iMAML and MAML need.

    The network's own parameters stay outer variables: the shared starting point.

    Args:
        network: Any module.
        batch_statistics: BatchNorm layers normalise by the task's own inputs, in training and evaluation
            alike. False leaves them to use their stored statistics, which then never change.
        vectorise: Run the tasks together with `torch.vmap`. False loops, for code that vmap cannot trace.
    """

    def __init__(self, network: nn.Module, batch_statistics: bool = True, vectorise: bool = True) -> None:
        super().__init__()
        self.network = network
        self.batch_statistics = batch_statistics
        self.vectorise = vectorise and not any(isinstance(layer, nn.RNNBase) for layer in network.modules())

    def _trainable(self) -> dict[str, Tensor]:
        return {name: x for name, x in self.network.named_parameters() if x.requires_grad}

    def initial(self, tasks: int | None = None) -> dict[str, Tensor]:
        """The result for `init_inner`: the parameters, with a leading axis of `tasks` if given."""
        variables = {}
        for name, parameter in self._trainable().items():
            value = parameter.clone() if tasks is None else parameter.expand(tasks, *parameter.shape).clone()
            if isinstance(parameter, geoopt.ManifoldTensor):
                value = value.as_subclass(geoopt.ManifoldTensor)
                value.manifold = parameter.manifold  # type: ignore[attr-defined]
            variables[name] = value
        return variables

    def squared_distance(self, inner: Mapping[str, Tensor]) -> Tensor:
        """The squared Euclidean distance from the parameters, per task if `inner` has a task axis."""
        squares = [
            (inner[name] - x).square().reshape(*inner[name].shape[: inner[name].ndim - x.ndim], -1).sum(-1)
            for name, x in self._trainable().items()
        ]
        return torch.stack(squares).sum(0)

    def forward(self, inner: Mapping[str, Tensor], inputs: Tensor, support: Tensor | None = None) -> Tensor:
        """The network's output under `inner`, task by task if `inner` has a task axis.

        With `support`, BatchNorm takes its statistics from those inputs, so that a query's output does not
        depend on the other queries.
        """
        parameters = self._trainable()
        weights = {name: inner[name] for name in parameters}
        normalises = any(isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in self.modules())
        passes = (
            (support, inputs) if support is not None and normalises and self.batch_statistics else (inputs,)
        )
        if all(weights[name].ndim == x.ndim for name, x in parameters.items()):
            return self._run(weights, *passes)
        if self.vectorise:
            return torch.vmap(self._run, randomness="different")(weights, *passes)
        return torch.stack(
            [
                self._run({name: x[task] for name, x in weights.items()}, *(part[task] for part in passes))
                for task in range(len(inputs))
            ]
        )

    def _run(self, weights: dict[str, Tensor], *passes: Tensor) -> Tensor:
        counters = {name: x.clone() for name, x in self.network.named_buffers() if "num_batches" in name}
        with _Normalisation(self.batch_statistics) as normalisation:
            for inputs in passes:
                output = torch.func.functional_call(self.network, weights | counters, (inputs,))
                normalisation.replay()
        return output


class _Normalisation(TorchFunctionMode):
    """BatchNorm without side effects, whose statistics one pass can lend to the next."""

    def __init__(self, batch_statistics: bool) -> None:
        super().__init__()
        self._batch_statistics = batch_statistics
        self._recorded: list[tuple[Tensor, Tensor]] = []
        self._lent: list[tuple[Tensor, Tensor]] = []

    def replay(self) -> None:
        self._lent, self._recorded = self._recorded, []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (self._normalise if func is nn.functional.batch_norm else func)(*args, **(kwargs or {}))

    def _normalise(
        self,
        x: Tensor,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
    ) -> Tensor:
        if self._lent:
            variance, mean = self._lent.pop(0)
        elif self._batch_statistics or running_mean is None or running_var is None:
            variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)], correction=0)
            self._recorded.append((variance, mean))
        else:
            variance, mean = running_var, running_mean
        scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
        offset = (0 if bias is None else bias) - mean * scale
        shape = (-1,) + (1,) * (x.ndim - 2)
        return x * scale.reshape(shape) + offset.reshape(shape)
