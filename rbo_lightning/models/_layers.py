"""Stand-ins for the torch layers whose own derivatives are wrong or missing under `vmap` or at second order."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ..errors import ProblemError
from ..problem._ranks import ALONE, Ranks


class Substitutes(TorchFunctionMode):
    """Runs a network on the stand-ins.

    Args:
        weights: The inner variables, by the id of the parameter that each replaces. This reaches a parameter
            that a layer keeps in a list or a closure.
        batch_statistics: BatchNorm normalises by its input, whatever its mode.
        running_statistics: BatchNorm is left as torch has it, and overrules `batch_statistics`.
    """

    def __init__(
        self, weights: Mapping[int, Tensor], batch_statistics: bool, running_statistics: bool
    ) -> None:
        super().__init__()
        self._weights = weights
        self._batch_statistics, self._running_statistics = batch_statistics, running_statistics
        self._recorded: list[tuple[Tensor, Tensor]] = []
        self._lent: list[tuple[Tensor, Tensor]] = []

    def lend_statistics(self) -> None:
        """The next pass is normalised by the statistics of the last."""
        self._lent, self._recorded = self._recorded, []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is functional.batch_norm and not self._running_statistics:
            func = self.normalise
        if kwargs:
            kwargs = dict(zip(kwargs, self._replaced(kwargs.values()), strict=True))
        return _STAND_INS.get(func, func)(*self._replaced(args), **kwargs or {})

    def _replaced(self, arguments: Iterable[Any]) -> list[Any]:
        weights = self._weights
        return [
            type(x)(self._replaced(x)) if type(x) in (list, tuple) else weights.get(id(x), x)
            for x in arguments
        ]

    def normalise(
        self,
        input: Tensor,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        weight: Tensor | None = None,
        bias: Tensor | None = None,
        training: bool = False,
        momentum: float = 0.1,
        eps: float = 1e-5,
        ranks: Ranks = ALONE,
    ) -> Tensor:
        """`batch_norm` over the samples of all the processes in `ranks`, to any order of derivative."""
        from_input = training if self._running_statistics else self._batch_statistics
        if self._lent:
            variance, mean = self._lent.pop(0)
        elif from_input or running_mean is None or running_var is None:
            variance, mean, count = _moments(input, ranks)
            if not self._running_statistics:
                self._recorded.append((variance, mean))
            elif running_mean is not None and running_var is not None:
                running_mean.data.lerp_(mean.detach(), momentum)
                running_var.data.lerp_(variance.detach() * count / (count - 1), momentum)
        else:
            variance, mean = running_var, running_mean
        scale = (variance + eps).rsqrt() * (1 if weight is None else weight)
        offset = (0 if bias is None else bias) - mean * scale
        shape = (-1,) + (1,) * (input.ndim - 2)
        return input * scale.reshape(shape) + offset.reshape(shape)

    def synchronised(self, layer: torch.nn.SyncBatchNorm, ranks: Ranks) -> Callable[[Tensor], Tensor]:
        """A `forward` for the layer. Its own needs a GPU, and has no second derivative."""

        def forward(input: Tensor) -> Tensor:
            momentum = layer.momentum or 0.0
            if layer.training and layer.num_batches_tracked is not None:
                layer.num_batches_tracked.add_(1)
                momentum = 1 / float(layer.num_batches_tracked) if layer.momentum is None else momentum
            tensors = (layer.running_mean, layer.running_var, layer.weight, layer.bias)
            return self.normalise(
                input, *tensors, layer.training, momentum, layer.eps, ranks if layer.training else ALONE
            )

        return forward


def _moments(x: Tensor, ranks: Ranks) -> tuple[Tensor, Tensor, Tensor | int]:
    axes, count = [0, *range(2, x.ndim)], x.numel() // x.shape[1]
    if ranks.size == 1:
        return *torch.var_mean(x, axes, correction=0), count
    total, mean_count = ranks.mean_each([x.sum(axes), x.new_tensor(count)])
    mean = total / mean_count.detach()
    squares = (x - mean.reshape(-1, *[1] * (x.ndim - 2))).square().sum(axes)
    return ranks.mean(squares) / mean_count.detach(), mean, mean_count.detach() * ranks.size


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """The fused kernel treats the norm as a constant in its second derivative."""
    axes = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    return v * (g / (torch.linalg.vector_norm(v, dim=axes, keepdim=dim != -1) if axes else v.abs()))


def _embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    """With dense gradients. Under `vmap`, torch's own keeps the padding row still for the first task only."""
    if max_norm is not None or scale_grad_by_freq:
        raise ProblemError(
            "An embedding with max_norm changes its weights in the forward pass, and one with "
            "scale_grad_by_freq reports a gradient that is no derivative. Drop the option."
        )
    rows = functional.embedding(input, weight)
    if padding_idx is None:
        return rows
    return torch.where((input == padding_idx % len(weight)).unsqueeze(-1), rows.detach(), rows)


def _embedding_bag(
    input: Tensor,
    weight: Tensor,
    offsets: Tensor | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    mode: str = "mean",
    sparse: bool = False,
    per_sample_weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding_idx: int | None = None,
) -> Tensor:
    """torch's own has no second derivative."""
    indices = input.flatten()
    positions = torch.arange(len(indices), device=indices.device)
    if offsets is None:
        count, bags = len(input), positions // input.shape[1]
    else:
        count = len(offsets) - include_last_offset
        bags = torch.bucketize(positions, offsets, right=True) - 1
    if padding_idx is not None:
        bags = torch.where(indices == padding_idx % len(weight), count, bags)
    rows = _embedding(indices, weight, None, max_norm, norm_type, scale_grad_by_freq)
    if per_sample_weights is not None:
        rows = rows * per_sample_weights.reshape(-1, 1)
    # A last bag takes the padding, and is dropped.
    empty, targets = rows.new_zeros(count + 1, rows.shape[1]), bags.unsqueeze(1).expand_as(rows)
    reduction = "amax" if mode == "max" else mode
    return empty.scatter_reduce(0, targets, rows, reduction, include_self=False)[:count]


def _hardsigmoid(input: Tensor, inplace: bool = False) -> Tensor:
    """torch's own has no second derivative."""
    result = (input / 6 + 0.5).clamp(0, 1)
    return input.copy_(result) if inplace else result


_STAND_INS: dict[Any, Callable[..., Tensor]] = {
    torch._weight_norm: _weight_norm,
    functional.hardsigmoid: _hardsigmoid,
    functional.embedding: _embedding,
    functional.embedding_bag: _embedding_bag,
}
