"""Drawing the episode of a given index from a set of classes."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._identities import record_identities
from ...errors import ConfigurationError, DataError
from ...problem._batches import map_tensors
from .._files.images import listing
from .._files.preprocessing import Preprocessing
from .augmentation import Augmentation
from .examples import LazyExamples, SharedExamples, indexable
from .shape import EpisodeShape, padded

# Images are normalised and augmented in pieces of this many numbers, which stay in a CPU's cache.
_CPU_PIECE = 2**18


class ClassImages(NamedTuple):
    """One split of a data set. Arrays and tensors are both accepted."""

    images: Tensor | np.ndarray
    """uint8, of shape (N, channels, height, width)."""
    labels: Tensor | np.ndarray
    """Each image's index into `names`."""
    names: Sequence[str]
    """One name per class, which no class of another split has."""
    groups: Sequence[Hashable] | None = None
    """One group per class, such as its alphabet."""


class Episodes(NamedTuple):
    """A batch of few-shot tasks.

    Attributes:
        support: The examples to learn from. Images have the shape (tasks, N, channels, height, width).
            Examples that are dicts give a dict of tensors, each of shape (tasks, N, ...).
        support_labels: Their classes, of shape (tasks, N) and counted from 0. The label -1 marks padding.
        query: The examples to be classified, laid out as `support` is.
        query_labels: Their classes.
    """

    support: Tensor
    support_labels: Tensor
    query: Tensor
    query_labels: Tensor


class Drawn(NamedTuple):
    """Episodes as they leave the host, with the support and the queries side by side."""

    examples: Any
    labels: Tensor
    support_size: int
    changes: Tensor | None = None
    """For `Augmentation.apply`."""
    numbers: np.ndarray | None = None
    """Equal for equal images, where that is known."""


class Sampler:
    """Maps indices to a batch, in two steps between which a loader may change the device. It keeps no random state."""

    def draw(self, indices: Sequence[int]) -> Any:
        raise NotImplementedError

    def finish(self, drawn: Any) -> Any:
        examples, labels, cut, _, numbers = drawn
        support = map_tensors(lambda x: x[:, :cut], examples)
        query = map_tensors(lambda x: x[:, cut:], examples)
        if numbers is not None:
            record_identities(support, self, numbers[:, :cut])
            record_identities(query, self, numbers[:, cut:])
        return Episodes(support, labels[:, :cut], query, labels[:, cut:])

    def __getitem__(self, indices: Sequence[int]) -> Any:
        return self.finish(self.draw(indices))


class ExampleSource:
    """A split's examples: gathered on the host, where pixels have 8 bits, and prepared on any device.

    Each pose makes examples of its own. An example's number is its row, plus `count` times its pose's index.
    """

    def __init__(
        self,
        data: ClassImages,
        shape: EpisodeShape,
        preprocessing: Preprocessing | None,
        augmentation: Augmentation,
    ) -> None:
        images = indexable(data.images)
        _require_images(images, shape, augmentation)
        self.count, self.poses, self.augmentation = len(images), shape.poses, augmentation
        self.examples = images if isinstance(images, LazyExamples) else SharedExamples(images)
        self.collated, self._embedded = images.dtype == object, False
        self._preprocessing = preprocessing if images.dtype == np.uint8 else None

    @property
    def repeats(self) -> bool:
        """Whether equal numbers give equal images. A data set's own transforms may be random."""
        stored = isinstance(self.examples, SharedExamples)
        return stored and self._preprocessing is not None and not self.augmentation

    def serve_features(self, embed: Callable[[int, Callable[[np.ndarray], np.ndarray]], Tensor]) -> None:
        """Serve each image's features in its place. `embed` takes a count and a reader of rows."""

        def in_pose(pose: tuple[int, bool]) -> Tensor:
            return embed(self.count, lambda rows: _posed(self.examples.draw(rows), *pose))

        self.examples = SharedExamples(torch.cat([in_pose(pose) for pose in self.poses]).numpy())
        self._embedded, self._preprocessing = True, None

    def gather(self, numbers: np.ndarray, key: tuple[int, ...]) -> np.ndarray:
        if self._embedded:
            return self.examples.draw(numbers)
        pose_of, rows = np.divmod(numbers, self.count)
        examples = self.examples.draw(rows, *key)
        for pose in range(1, len(self.poses)):
            examples[pose_of == pose] = _posed(examples[pose_of == pose], *self.poses[pose])
        return examples

    def collate(self, examples: np.ndarray, key: tuple[int, ...]) -> Any:
        """Gathered examples of shape (batches, N, ...) as tensors with those two axes."""
        if not (isinstance(self.examples, LazyExamples) and self.collated):
            return torch.from_numpy(examples)
        flat = self.examples.collate(examples.ravel().tolist(), *key)
        return map_tensors(lambda x: x.unflatten(0, examples.shape), flat)

    def prepare(self, examples: Any, changes: Tensor) -> Any:
        """Normalise and augment collated examples, wherever they are."""
        if self._preprocessing is None and not self.augmentation:
            return examples
        pixels, changes = examples.flatten(0, 1), changes.flatten(0, 1)
        images = torch.empty_like(pixels, dtype=torch.float32 if self._preprocessing else None)
        size = max(_CPU_PIECE // pixels[0].numel(), 1) if pixels.is_cpu else len(pixels)
        for piece, change, out in zip(*(x.split(size) for x in (pixels, changes, images)), strict=True):
            normalised = self._preprocessing.normalise(piece) if self._preprocessing else piece
            out.copy_(self.augmentation.apply(normalised, change))
        return images.view_as(examples)


class EpisodeSampler(Sampler):
    """Draws examples and their augmentation. Preparing them finishes a batch."""

    def __init__(
        self,
        data: ClassImages,
        source: ExampleSource,
        split: str,
        shape: EpisodeShape,
        shrink: bool,
        seed: int,
    ) -> None:
        self.source, self._stream = source, (seed, *split.encode())
        labels = np.asarray(data.labels, np.int64)
        self._sizes = np.bincount(labels, minlength=len(data.names))
        self._rows = np.argsort(labels, kind="stable")
        self._starts = np.cumsum(self._sizes) - self._sizes
        self.shape, self._pools = _plan(data, self._sizes, split, shape, shrink)

    def draw(self, indices: Sequence[int]) -> Drawn:
        examples, labels, changes, numbers = map(np.stack, zip(*map(self._draw, indices), strict=True))
        return Drawn(
            self.source.collate(examples, (*self._stream, indices[0])),
            torch.from_numpy(labels),
            self.shape.support_size,
            torch.from_numpy(changes),
            numbers if self.source.repeats else None,
        )

    @torch.inference_mode(False)  # or the images would not count their changes, which `identities` looks at
    def finish(self, drawn: Drawn) -> Episodes:
        assert drawn.changes is not None
        return super().finish(drawn._replace(examples=self.source.prepare(drawn.examples, drawn.changes)))

    def _draw(self, index: int) -> tuple[np.ndarray, ...]:
        """One episode's examples, and the label, augmentation and number of each."""
        source, key = self.source, (*self._stream, index)
        random = np.random.default_rng(key)
        pool = self._pools[random.integers(len(self._pools))]
        labels, classes, picks = self.shape.draw(random, self._sizes[pool].repeat(len(source.poses)))
        members, pose_of = np.divmod(classes, len(source.poses))
        numbers = self._rows[self._starts[pool[members]] + picks] + pose_of * source.count
        examples = padded(source.gather(numbers, key), labels)
        return examples, labels, source.augmentation.draw(examples, random), padded(numbers, labels)


def _require_images(
    examples: LazyExamples | np.ndarray, shape: EpisodeShape, augmentation: Augmentation
) -> None:
    if (examples.dtype == object and len(shape.poses) > 1) or (augmentation and len(examples.shape) != 4):
        raise ConfigurationError(
            "rotations, mirrors and the augment_ options need images of shape (channels, height, width), and no "
            "collate_fn. Turn them off, or let the data set change its examples."
        )
    if shape.rotations and examples.shape[-1] != examples.shape[-2]:
        raise ConfigurationError("Only square images can be rotated. Turn rotations off.")


def _posed(pixels: np.ndarray, turns: int, mirrored: bool) -> np.ndarray:
    turned = np.rot90(pixels, turns, (-2, -1)) if turns else pixels
    return turned[..., ::-1] if mirrored else turned


def _plan(
    data: ClassImages, sizes: np.ndarray, split: str, asked: EpisodeShape, shrink: bool
) -> tuple[EpisodeShape, list[np.ndarray]]:
    """The shape that episodes will have, and the sets of classes that one episode may mix."""
    prefix = "" if split == "train" else "eval_"
    shape = _fewer_images(asked, int(np.median(sizes))) if shrink else asked
    needed = shape.shots + shape.queries
    if small := [f"{name} ({size})" for name, size in zip(data.names, sizes, strict=True) if size < needed]:
        fault = f"These {split} classes have fewer than the {needed} images that an episode needs: "
        if not shrink:
            raise DataError(
                f"{fault}{listing(small)}. Add images, or lower {prefix}shots or {prefix}queries."
            )
        warnings.warn(f"{fault}{listing(small)}. They are left out.", stacklevel=2)

    if shape.within_group and data.groups is None:
        raise DataError(f"The {split} classes have no groups. Set {prefix}within_group to false.")
    pools: dict[Hashable, list[int]] = {}
    for label in np.flatnonzero(sizes >= needed).tolist():
        group = data.groups[label] if shape.within_group and data.groups is not None else None
        pools.setdefault(group, []).append(label)
    most = max(map(len, pools.values()), default=0) * len(shape.poses)
    if shrink:
        shape = replace(shape, ways=max(2, min(shape.ways, most)))
    if most < shape.ways:
        where = f"largest group of the {split} split" if shape.within_group else f"{split} split"
        remedy = f"Add classes, or lower {prefix}ways." if most > 1 else "Add classes."
        raise DataError(f"An episode needs {shape.ways} classes, but the {where} offers {most}. {remedy}")
    usable = [np.array(pool) for pool in pools.values() if len(pool) * len(shape.poses) >= shape.ways]
    shape = shape.fitted(most, int(sizes[np.concatenate(usable)].max()), shrink)
    if shape != asked:
        warnings.warn(f"The {split} split is too small for {asked}; it gets {shape}.", stacklevel=2)
    return shape, usable


def _fewer_images(shape: EpisodeShape, available: int) -> EpisodeShape:
    """Queries go first, because the number of shots decides what an accuracy means."""
    shots = max(1, min(shape.shots, available - 1))
    return replace(shape, shots=shots, queries=max(1, min(shape.queries, available - shots)))
