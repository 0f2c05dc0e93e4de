"""Mini-batches of a batch that is spread over processes."""

from collections.abc import Callable
from functools import cached_property
from itertools import count as count_up
from typing import Any

import torch.distributed as dist
from torch import Tensor

from ._batches import tensors_in
from ._hooks import BilevelHooks
from ._ranks import Ranks

Pick = Callable[[int], Tensor]
_COMPARED_ENTRIES = 1000


class Shards:
    """The processes' batches, laid end to end, so that they draw the mini-batch that one process would."""

    def __init__(self, hooks: BilevelHooks, batch: Any, ranks: Ranks) -> None:
        self._hooks, self.batch, self._ranks = hooks, batch, ranks
        self._counts: list[list[int]] = []  # every process's, for each of the calls that `subsample` makes

    @cached_property
    def differ(self) -> bool:
        """Processes that all hold the whole batch draw the same samples from it."""
        if self._ranks.size == 1:
            return False
        own = repr(list(map(_fingerprint, tensors_in(self.batch))))
        return any(other != own for other in self._ranks.gather(own))

    def subsample(self, pick: Pick) -> Any:
        """This process's part of what `pick` chooses among all the samples."""
        if not self.differ:
            return self._hooks.subsample(self.batch, pick)
        calls, rank = count_up(), dist.get_rank()

        def own(count: int) -> Tensor:
            if (call := next(calls)) == len(self._counts):
                self._counts.append(self._ranks.gather(count))
            counts = self._counts[call]
            rows = pick(sum(counts)) - sum(counts[:rank])
            return rows[(rows >= 0) & (rows < count)]

        return self._hooks.subsample(self.batch, own)


def _fingerprint(tensor: Tensor) -> tuple[Any, ...]:
    entries = tensor.detach()
    entries = (entries.coalesce().values() if entries.is_sparse else entries).flatten()
    return *tensor.shape, entries[:: 1 + len(entries) // _COMPARED_ENTRIES].tolist()
