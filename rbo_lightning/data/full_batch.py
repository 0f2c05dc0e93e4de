"""The base of datamodules whose every step sees all the data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import lightning

__all__ = ["FullBatchDataModule"]


class FullBatchDataModule(lightning.LightningDataModule, ABC):
    """Override `batch`. An epoch is one step, and under DDP every process gets the whole batch.

    There is no validation loop, which would solve the inner problem again after every step. To have one,
    define `val_dataloader` to return `self.loader("val")`.

    Example:
        >>> class Line(rbo.data.FullBatchDataModule):
        ...     def batch(self, stage):  # "train", "val" or "test"
        ...         x = torch.linspace(0, 1, 50 if stage == "train" else 10)
        ...         return x, 2 * x
        >>> [len(x) for x, y in Line().train_dataloader()]
        [50]
    """

    def __init__(self) -> None:
        super().__init__()
        self._batches: dict[str, Any] = {}

    @abstractmethod
    def batch(self, stage: str) -> Any:
        """All the data of "train", "val" or "test". It needs no `setup`, and is the same in every process."""

    def loader(self, stage: str) -> "_Once":
        """Yields `batch(stage)` as it is. That is made once and kept."""
        if stage not in self._batches:
            self._batches[stage] = self.batch(stage)
        return _Once(self._batches[stage])

    def train_dataloader(self) -> Any:
        return self.loader("train")

    def test_dataloader(self) -> Any:
        return self.loader("test")

    def predict_dataloader(self) -> Any:
        return self.loader("test")


class _Once:
    """Not a DataLoader, to which Lightning would add a sampler, nor a list, which it takes for many loaders."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Any]:
        yield self._batch
