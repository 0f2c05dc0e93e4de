"""Episodes from any map-style `Dataset`, read as they are needed."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from PIL import Image
from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, IterableDataset, Subset
from tqdm.auto import tqdm

from ..errors import ConfigurationError, DataError
from ..module._patches.optional_hooks import overlook
from ._episodes.examples import LazyExamples, seeded
from .episodes import ClassImages, EpisodicDataModule, Preprocessing, Split

__all__ = ["DatasetEpisodes"]

_DEFAULT_SIZE = 84
_LABELS_CHECKED = 8


class DatasetEpisodes(EpisodicDataModule):
    """Episodes from map-style data sets. Only an episode's own examples are read, so a set may exceed memory.

    An item is `(example, label)`, or a dict with "label" or "labels". The dict's example is its "image", or else
    all its other entries. A PIL or uint8 image is scaled and standardised. Any other tensor, array or list of
    numbers, or a dict or tuple of tensors, is served as it is. Labels come from the data set's `targets` or
    `labels`, or else from one pass over it. The other arguments are those of `EpisodicDataModule`.

    Args:
        train: The training classes.
        val: Other classes, or None for no validation.
        test: Yet others, or None for no test.
        image_size: The side that images are scaled to. None means a pretrained backbone's own, or else 84.
        channels: 1 for grey, 3 for colour.
        collate_fn: Pads or tokenizes. It gets the examples of a whole batch, untouched and without labels, as a
            list. It returns a tensor or a dict of tensors, with the examples along the first axis.
            A padded length therefore depends on `tasks_per_batch`.

    Example:
        >>> import torch
        >>> vectors = torch.utils.data.TensorDataset(torch.randn(60, 8), torch.arange(60) % 6)
        >>> next(iter(DatasetEpisodes(vectors).train_dataloader())).support.shape
        torch.Size([16, 25, 8])
    """

    def __init__(
        self,
        train: Dataset,
        val: Dataset | None = None,
        test: Dataset | None = None,
        *,
        image_size: int | None = None,
        channels: int = 3,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._datasets: dict[Split, Any] = {"train": train, "val": val, "test": test}
        for split, dataset in self._datasets.items():
            if dataset is None and split != "train":
                self._counts[split] = 0
                overlook(self, f"{split}_dataloader", LightningDataModule)
            elif isinstance(dataset, IterableDataset | str) or not hasattr(dataset, "__len__"):
                raise ConfigurationError(
                    f"{split} is a {type(dataset).__name__}. Give a Dataset with __len__ and __getitem__."
                )
        self._collate_fn, self._fallback_size = collate_fn, _DEFAULT_SIZE if image_size is None else None
        size = _DEFAULT_SIZE if image_size is None else image_size
        self.preprocessing = self._decoding = Preprocessing(size, channels)

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        if self.preprocessing is None and self._pretrained is not None:
            # Floats for a pretrained backbone are pixels from 0 to 1, so `classify` can make them from files.
            state["preprocessing"] = asdict(self._decoding)
        return state

    def load_split(self, split: Split) -> ClassImages:
        dataset = self._datasets[split]
        if not len(dataset):
            raise DataError(f"The {split} data set is empty. Give one with examples.")
        with seeded(0):
            values, labels = np.unique(_labels_of(dataset), return_inverse=True)
        read = partial(_example, dataset, self._decoding if self._collate_fn is None else None)
        examples: Any = LazyExamples(len(dataset), read, self._collate_fn)
        return ClassImages(examples, labels, [self._class_name(split, value) for value in values.tolist()])

    def _class_name(self, split: Split, label: Any) -> str:
        """Separate data sets may each count from 0, so a bare number names a class only within its own."""
        whole = _whole(self._datasets[split])
        classes = () if getattr(whole, "target_transform", None) else getattr(whole, "classes", ())
        if isinstance(label, str) or label in range(len(classes)):
            return label if isinstance(label, str) else str(classes[int(label)])
        return f"{next(key for key, other in self._datasets.items() if _whole(other) is whole)}/{label}"


def _whole(dataset: Any) -> Any:
    return _whole(dataset.dataset) if isinstance(dataset, Subset) else dataset


def _item(dataset: Any, row: int) -> tuple[Any, Any]:
    item = dataset[row]
    if isinstance(item, Mapping) and (key := next((x for x in ("label", "labels") if x in item), None)):
        example = item["image"] if "image" in item else {name: x for name, x in item.items() if name != key}
        item = example, item[key]
    if not (isinstance(item, tuple | list) and len(item) >= 2 and np.shape(item[1]) in ((), (1,))):
        raise DataError(
            f"Item {row} of {type(dataset).__name__} is not (example, label) with one label, nor a dict with "
            "one 'label'. Wrap the data set so that it is."
        )
    return item[0], np.asarray(item[1]).item()


def _labels_of(dataset: Any) -> list[Any]:
    count, listed = len(dataset), _listed_labels(dataset)
    # A wrapper may have changed what the list says.
    rows = np.linspace(0, count - 1, _LABELS_CHECKED).astype(int).tolist()
    if listed is not None and all(listed[row] == _item(dataset, row)[1] for row in rows):
        return listed
    every = tqdm(range(count), "Reading labels", leave=False, delay=2, disable=None)
    return [_item(dataset, row)[1] for row in every]


def _listed_labels(dataset: Any) -> list[Any] | None:
    if isinstance(dataset, Subset):
        whole = _listed_labels(dataset.dataset)
        return whole and [whole[row] for row in dataset.indices]
    if isinstance(dataset, ConcatDataset):
        parts = [_listed_labels(part) for part in dataset.datasets]
        return None if None in parts else [label for part in parts for label in part or ()]
    for name in () if getattr(dataset, "target_transform", None) else ("targets", "labels"):
        if (labels := np.asarray(getattr(dataset, name, None))).shape == (len(dataset),):
            return labels.tolist()
    return None


def _example(dataset: Any, preprocessing: Preprocessing | None, row: int) -> Any:
    """Images and float arrays as NumPy arrays, and all else in another form. Untouched without `preprocessing`."""
    example = _item(dataset, row)[0]
    if preprocessing is None:
        return example
    if isinstance(example, Tensor) and example.dtype != torch.bfloat16:  # which NumPy lacks
        example = example.numpy(force=True)
    if isinstance(example, np.ndarray) and example.dtype.kind != "f":
        if example.dtype != np.uint8 or example.ndim not in (2, 3):
            return torch.tensor(example) if example.dtype.kind in "biuc" else example.tolist()
        # Imported here because it takes seconds, which other tasks should not pay.
        from torchvision.transforms.v2.functional import to_pil_image

        channels_last = example.ndim == 2 or example.shape[0] not in (1, 3)
        example = to_pil_image(example if channels_last else example.transpose(1, 2, 0))
    if not isinstance(example, Image.Image):
        return example
    if example.mode.startswith(("I", "F")):
        raise DataError(
            f"Example {row} is an image of mode {example.mode}. Give 8-bit images, or float tensors."
        )
    return preprocessing(example)
