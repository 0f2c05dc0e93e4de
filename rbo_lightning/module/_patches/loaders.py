"""What can be known and mended in a plain DataLoader: its order, and its shards."""

import math
from itertools import islice
from typing import Any

import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset


def _sampler_of(loader: DataLoader) -> Any:
    """What decides the order, below the wrappers that batch and shard it."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    while type(sampler) in (BatchSampler, DistributedSamplerWrapper):
        sampler = (
            sampler.sampler if type(sampler) is BatchSampler else getattr(sampler.dataset, "_sampler", None)
        )
    return sampler


def first_batches(loaders: Any, count: int) -> list[Any]:
    """Of one loader, or of several that are combined as for training."""
    combined = loaders if isinstance(loaders, CombinedLoader) else CombinedLoader(loaders, "max_size_cycle")
    return [batch for batch, *_ in islice(combined, count)] if combined.flattened else []


def keeps_position(loader: Any) -> bool:
    """Lightning saves and restores such a loader's state."""
    return hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict")


def is_replayable(loader: Any) -> bool:
    """Whether the same random state makes it serve the same epoch again."""
    return (
        isinstance(loader, DataLoader)
        and not keeps_position(loader)
        and not isinstance(loader.dataset, IterableDataset)
        and type(_sampler_of(loader)).__module__.startswith("torch.utils.data")
    )


def generators_of(loaders: list[Any]) -> list[torch.Generator]:
    owners = [owner for x in loaders if isinstance(x, DataLoader) for owner in (x, _sampler_of(x))]
    found = [getattr(owner, "generator", None) for owner in owners]
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def drop_padding(sampler: DistributedSampler, loader: DataLoader, in_step: bool) -> None:
    """Stop `sampler` from repeating samples to make the shards equal.

    If the processes must stay `in_step`, it is done only where all keep the same number of batches.
    """
    total, ranks = len(sampler.dataset), sampler.num_replicas  # type: ignore[arg-type]
    size = getattr(loader.batch_sampler, "batch_size", 1)
    count = math.floor if getattr(loader.batch_sampler, "drop_last", False) else math.ceil
    fewest, most = count(total // ranks / size), count(math.ceil(total / ranks) / size)
    if fewest > 0 and (fewest == most or not in_step) and not sampler.drop_last:
        sampler.total_size, sampler.num_samples = total, len(range(sampler.rank, total, ranks))
