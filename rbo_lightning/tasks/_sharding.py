"""Dividing the work of a training step between processes that all hold the whole batch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..data import FullBatchDataModule
from ..module import BilevelModule


@dataclass
class _OnEveryRank:
    """Marks a raw batch that all processes embed together, which a call from a callback or `adapt` is not."""

    batch: Any


class Sharding(BilevelModule):
    shards_samples = False
    _together = False
    _whole: Any = None

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        shared = self.shards_samples and self._ranks().size > 1
        if shared and isinstance(getattr(self.trainer, "datamodule", None), FullBatchDataModule):
            batch = _OnEveryRank(batch)
        try:
            return super().training_step(batch, batch_idx)
        finally:
            self._whole = None

    def _shard(self, batch: Any) -> Any:
        """This process's share of an embedded batch."""
        return self.subsample(batch, lambda count: torch.arange(*self._own_range(count), device="cpu"))

    def _unsharded(self, batch: Any) -> Any:
        """Within a training step, the embedded batch of which `batch` is this process's share."""
        return batch if self._whole is None else self._whole

    def _each_sample(self, function: Callable[[Tensor], Tensor], samples: Tensor, axis: int) -> Tensor:
        """In `embed`: `function(samples)`, of which each process computes a share. `axis` counts from the front."""
        ranks, count = self._ranks(), samples.shape[axis]
        if not self._together or count < ranks.size:
            return function(samples)
        first, end = self._own_range(count)
        own = function(samples.narrow(axis, first, end - first))
        padding = (0, 0) * (own.ndim - 1 - axis) + (first, count - end)
        return ranks.mean(ranks.size * torch.nn.functional.pad(own, padding))

    def _own_range(self, count: int) -> tuple[int, int]:
        rank, size = self.global_rank, self._ranks().size
        return count * rank // size, count * (rank + 1) // size

    def _embedder(self) -> Callable[[Any], Any]:
        return partial(self._embed_and_shard, super()._embedder())

    def _embed_and_shard(self, embed: Callable[[Any], Any], raw: Any) -> Any:
        self._whole = None
        if not isinstance(raw, _OnEveryRank):
            return embed(raw)
        self._together = True
        try:
            whole = embed(raw.batch)
        finally:
            self._together = False
        self._whole = whole
        return self._shard(whole)

    def _mean_metrics(self, point: Any, batch: Any) -> dict[str, Tensor]:
        # Balanced accuracy and F1 are no means of the shards' values.
        return super()._mean_metrics(point, self._unsharded(batch))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_whole": None}
