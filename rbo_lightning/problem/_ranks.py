"""Agreement between the processes of a distributed run."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import DivergenceError, ProblemError
from ._batches import tensors_in


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total / dist.get_world_size()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return _Mean.apply(gradient)


@dataclass(frozen=True)
class Ranks:
    """The default process group, or one process by itself."""

    size: int = 1

    def mean(self, tensor: Tensor) -> Tensor:
        """The same bits on every process, so that all take the same decisions from them."""
        return tensor if self.size == 1 else _Mean.apply(tensor)

    def mean_each(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The means of several tensors, in one message."""
        if self.size == 1:
            return list(tensors)
        means = self.mean(torch.cat([tensor.reshape(-1) for tensor in tensors]))
        pieces = means.split([tensor.numel() for tensor in tensors])
        return [piece.reshape(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]

    def first(self, tensor: Tensor) -> Tensor:
        """The first process's value."""
        if self.size == 1:
            return tensor
        shared = tensor.detach().clone(memory_format=torch.contiguous_format)
        dist.broadcast(shared, src=0)
        return shared

    def gather(self, value: Any) -> list[Any]:
        """Every process's value."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


ALONE = Ranks()


class PeerFailure(DivergenceError):
    """Another process could not solve its tasks."""


@dataclass(frozen=True)
class WatchfulRanks(Ranks):
    """Processes that ask before each mean whether all have come this far, so that they can give up together."""

    def mean(self, tensor: Tensor) -> Tensor:
        if super().mean(tensor.new_zeros(())) > 0:
            raise PeerFailure
        return super().mean(tensor)

    def give_up(self, like: Tensor) -> None:
        """Answer the question that the others will ask next."""
        super().mean(like.new_ones(()))


class _Touched(TorchFunctionMode):
    """Records which tensors a piece of code hands to torch."""

    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if tensors_in(result):
            self.ids.update(id(tensor) for tensor in tensors_in([args, kwargs]))
        return result


def rows_read(loss: Callable[[], Tensor], embedded: Any, raw: Any) -> tuple[Tensor, int]:
    """A loss, and the commonest length among the tensors that it reads: its likely number of samples."""
    with _Touched() as touched:
        value = loss()
    lengths = [len(x) for x in tensors_in(embedded) if x.ndim and id(x) in touched.ids]
    lengths = lengths or [len(x) for x in tensors_in(raw) if x.ndim] or [1]
    return value, Counter(lengths).most_common(1)[0][0]


def _touched_by(losses: Sequence[Callable[[], Any]], ranks: Ranks, like: Tensor) -> list[set[int]]:
    """The tensors that each loss reads. Where a factorisation fails on one process, all give up together."""
    found, failure = [], None
    try:
        for loss in losses:
            with _Touched() as touched:
                loss()
            found.append(touched.ids)
    except torch.linalg.LinAlgError as error:
        failure = error
    if ranks.mean(like.new_tensor(float(failure is not None))) > 0:
        raise DivergenceError(
            f"A loss failed at the start of the inner solve: {failure or 'see the other processes.'}"
        ) from failure
    return found


def shard_weights(
    ranks: Ranks, raw: Any, embedded: Any, losses: Sequence[Callable[[], Any]], like: Tensor
) -> list[float]:
    """For each loss, this process's number of samples over the mean of all processes.

    A loss is a mean over the rows of the tensors that it reads, so those tell the size of its shard.
    """
    batches = [[tensor for tensor in tensors_in(batch) if tensor.ndim] for batch in (raw, embedded)]
    rows = like.new_tensor([len(tensor) for batch in batches for tensor in batch], dtype=torch.int64)
    if not len(rows):
        return [1.0] * len(losses)
    gathered = [torch.empty_like(rows) for _ in range(ranks.size)]
    dist.all_gather(gathered, rows)
    sizes = [tuple(column) for column in torch.stack(gathered, 1).tolist()]
    if all(len(set(column)) == 1 for column in sizes):
        return [1.0] * len(losses)

    shares = [tuple(ranks.size * count / max(sum(column), 1) for count in column) for column in sizes]
    even = (1.0,) * ranks.size
    raw_shares, embedded_shares = shares[: len(batches[0])], shares[len(batches[0]) :]
    weights = []
    for touched in _touched_by(losses, ranks, like):
        read = {share for x, share in zip(batches[1], embedded_shares, strict=True) if id(x) in touched}
        candidates = read - {even}
        if not candidates:
            # If embed summed the rows away, only the raw batch can tell how many there were.
            candidates = set(raw_shares) if set(raw_shares) - set(embedded_shares) - {even} else {even}
        if len(candidates) > 1:
            raise ProblemError(
                f"The processes hold shards of different sizes ({sizes[: len(raw_shares)]} rows), and the number "
                "of samples behind each loss is ambiguous. Override count_samples(batch) to state it."
            )
        weights.append(candidates.pop()[dist.get_rank()])
    return weights
