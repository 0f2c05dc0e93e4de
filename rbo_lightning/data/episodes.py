"""The base of datamodules that serve few-shot episodes."""

import inspect
import os
import warnings
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.parsing import collect_init_args

from .._validation import require_between, require_count
from ..errors import CheckpointError, ConfigurationError
from ..models import Pretrained
from ..module._patches.internals import set_hyperparameters
from ..module._patches.optional_hooks import overlook
from ._episodes.augmentation import Augmentation
from ._episodes.loaders import EvaluationLoader, Position, TrainingLoader, stop_workers
from ._episodes.sampler import ClassImages, Episodes, EpisodeSampler, ExampleSource, Sampler
from ._episodes.shape import EpisodeShape
from ._episodes.splits import check_splits, measured
from ._episodes.supervised import LabelledBatches, TwoStageLoader
from ._files.preprocessing import Preprocessing
from .features import embed

__all__ = ["ClassImages", "Episodes", "EpisodicDataModule", "Preprocessing"]

Split = Literal["train", "val", "test"]
SPLITS: tuple[Split, ...] = ("train", "val", "test")
_FORMAT_VERSION = 1


class EpisodicDataModule(LightningDataModule):
    """Serves batches of `Episodes` from three splits with disjoint classes.

    A subclass implements `load_split`, passes its other arguments on as `**kwargs`, and sets
    `self.preprocessing` (in its constructor or in `load_split`) to what turned its files into arrays.
    An episode depends on the seed, the split and its index alone.

    Under a Trainer, 8-bit pixels go to the task's GPU, and are standardised and augmented there. That happens on the
    CPU instead on Apple's GPU, or if `on_before_batch_transfer` or `transfer_batch_to_device` is overridden.

    Args:
        ways: Classes in a training episode.
        shots: Support images of each class in a training episode.
        queries: Query images of each class in a training episode.
        max_ways: Each training episode draws its ways from `ways` up to this, as far as its group has classes.
        max_shots: Each of its classes draws its shots from `shots` up to this, as far as it has images. With
            either, every episode has the size of the largest, and the label -1 marks the padding.
        eval_ways: Classes in a validation or test episode.
        eval_shots: Support images of each class in a validation or test episode.
        eval_queries: Query images of each class in a validation or test episode.
        tasks_per_batch: Training episodes in each process's batch.
        eval_tasks_per_batch: Validation or test episodes in each process's batch.
        episodes_per_epoch: Over all processes, rounded up to whole steps. No episode comes twice.
        val_episodes: 0 turns validation off.
        test_episodes: 0 turns testing off.
        seed: Decides the episodes and their augmentation.
        rotations: Make each quarter turn of a training class a class of its own.
        eval_rotations: The same for validation and test classes.
        mirrors: Make the mirror image of a training class a class of its own.
        within_group: Draw the classes of a training episode from one group, such as an alphabet.
        eval_within_group: The same for validation and test episodes.
        augment_shift: Move each training image by up to this share of its side.
        augment_warp: Turn, scale and shear it: each entry of the linear map changes by up to this.
        augment_flip: Mirror half of the training images.
        augment_colour: Change contrast, brightness and tint by up to this share.
        shrink_episodes: Where a split is too small, warn and make smaller episodes instead of failing.
        num_workers: Processes that prepare batches ahead of time. They stay from one epoch to the next.
    """

    preprocessing: Preprocessing | None = None
    # How files are decoded. Unlike `preprocessing`, it gets no mean and deviation, which must not key a cache.
    _decoding: Preprocessing
    # If set, images have no size of their own. They take a pretrained backbone's, or else this one.
    _fallback_size: int | None = None
    _pretrained: Pretrained | None = None
    _serves_features = False
    _supervised: Any = None

    def __init__(
        self,
        *,
        ways: int = 5,
        shots: int = 5,
        queries: int = 5,
        max_ways: int | None = None,
        max_shots: int | None = None,
        eval_ways: int = 5,
        eval_shots: int = 5,
        eval_queries: int = 15,
        tasks_per_batch: int = 16,
        eval_tasks_per_batch: int = 16,
        episodes_per_epoch: int = 1600,
        val_episodes: int = 200,
        test_episodes: int = 600,
        seed: int = 0,
        rotations: bool = False,
        eval_rotations: bool = False,
        mirrors: bool = False,
        within_group: bool = False,
        eval_within_group: bool = False,
        augment_shift: float = 0.0,
        augment_warp: float = 0.0,
        augment_flip: bool = False,
        augment_colour: float = 0.0,
        shrink_episodes: bool = False,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        require_count(self, 2, ways=ways, eval_ways=eval_ways)
        require_count(self, 1, shots=shots, queries=queries, eval_shots=eval_shots, eval_queries=eval_queries)
        require_count(self, ways, max_ways=max_ways)
        require_count(self, shots, max_shots=max_shots)
        require_count(self, 1, tasks_per_batch=tasks_per_batch, eval_tasks_per_batch=eval_tasks_per_batch)
        require_count(self, 1, episodes_per_epoch=episodes_per_epoch)
        require_count(self, 0, val_episodes=val_episodes, test_episodes=test_episodes)
        require_count(self, 0, seed=seed, num_workers=num_workers)
        require_between(self, 0, 0.5, augment_shift=augment_shift, augment_warp=augment_warp)
        require_between(self, 0, 0.5, augment_colour=augment_colour)
        if mirrors and augment_flip:
            raise ConfigurationError("augment_flip mixes the classes that mirrors tells apart. Choose one.")
        self.seed = seed
        self._train_shape = EpisodeShape(
            ways, shots, queries, within_group, rotations, mirrors, max_ways, max_shots
        )
        self._eval_shape = EpisodeShape(
            eval_ways, eval_shots, eval_queries, eval_within_group, eval_rotations
        )
        self._augmentation = Augmentation(augment_shift, augment_warp, augment_flip, augment_colour)
        self._counts = {"train": episodes_per_epoch, "val": val_episodes, "test": test_episodes}
        overlook(self, "val_dataloader", LightningDataModule, not val_episodes)
        overlook(self, "test_dataloader", LightningDataModule, not test_episodes)
        self._tasks_per_batch, self._eval_tasks_per_batch = tasks_per_batch, eval_tasks_per_batch
        self._shrink, self._workers = shrink_episodes, num_workers
        self._splits: dict[Split, ClassImages] = {}
        self._position = Position()
        self._record_arguments(inspect.currentframe())

    def load_split(self, split: Split) -> ClassImages:
        """The images of the "train", "val" or "test" classes."""
        raise ConfigurationError(f"{type(self).__name__} has no data. Use a subclass with load_split.")

    def prepare_for(self, task: torch.nn.Module) -> None:
        """Suit the episodes to a task. Under a Trainer this happens by itself.

        A `Pretrained` backbone gets pixels from 0 to 1. If it is the task's `frozen_backbone`, each image is
        embedded once, into the data cache, and episodes hold the features.
        """
        self._pretrained = next((x for x in task.modules() if isinstance(x, Pretrained)), None)
        self._serves_features = getattr(task, "frozen_backbone", None) is not None
        self._supervised = getattr(task, "supervised_stage", None)
        size = self._fallback_size and getattr(self._pretrained, "image_size", self._fallback_size)
        if size and size != self._decoding.size:
            self.preprocessing = self._decoding = replace(self._decoding, size=size)
            self._splits = {}

    def _follow_trainer(self) -> None:
        if (task := getattr(self.trainer, "lightning_module", None)) is not None:
            self.prepare_for(task)

    def setup(self, stage: str | None = None) -> None:
        self._follow_trainer()
        self._position.rewind(stage, self.trainer)
        if self._splits:
            return
        splits = {split: self.load_split(split) for split in SPLITS if self._counts[split]}
        check_splits(splits)
        self.preprocessing = measured(self.preprocessing, splits["train"])
        self._splits = splits

    def teardown(self, stage: str) -> None:
        stop_workers(self.trainer)

    def train_dataloader(self) -> TrainingLoader:
        common = self._sampler("train"), self._counts["train"], self._tasks_per_batch, self._workers
        if self._supervised is None or self.trainer is None:
            return TrainingLoader(*common, self.trainer, self._position)
        labelled = self._labelled_batches()
        return TwoStageLoader(*common, self.trainer, self._position, labelled, self._supervised)

    def val_dataloader(self) -> Any:
        return self._evaluation_loader("val")

    def test_dataloader(self) -> Any:
        return self._evaluation_loader("test")

    def predict_dataloader(self) -> Any:
        return self._evaluation_loader("test")

    def state_dict(self) -> dict[str, Any]:
        return {
            "episodes_format_version": _FORMAT_VERSION,
            "episodes": self._position.finished(self.trainer),
            "preprocessing": self.preprocessing and asdict(self.preprocessing),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved = _stored_preprocessing(state_dict)
        self._position.resume(state_dict)
        if saved and self.preprocessing:
            # The network knows the scale of its own training images, whatever data it sees now.
            self.preprocessing = replace(self.preprocessing, mean=saved.mean, std=saved.std)
            if self.preprocessing != saved:
                warnings.warn(
                    f"The checkpoint was trained with {saved}, not {self.preprocessing}.", stacklevel=1
                )

    @staticmethod
    def saved_preprocessing(checkpoint: dict[str, Any]) -> Preprocessing | None:
        """The preprocessing that a loaded checkpoint was trained with, if it records one."""
        for state in checkpoint.values():
            if isinstance(state, dict) and "episodes_format_version" in state:
                return _stored_preprocessing(state)
        return None

    def _episode_shape(self, split: Split) -> EpisodeShape:
        return self._train_shape if split == "train" else self._eval_shape

    def _split_source(self, split: Split) -> ExampleSource:
        preprocessing = self.preprocessing
        augmentation = self._augmentation if split == "train" else Augmentation()
        if self._pretrained is not None and preprocessing is not None:  # it standardises its input by itself
            preprocessing = replace(preprocessing, mean=0.0, std=1.0)
            augmentation = replace(augmentation, unit_range=True)
        return ExampleSource(self._splits[split], self._episode_shape(split), preprocessing, augmentation)

    def _sampler(self, split: Split) -> Sampler:
        self.setup()
        source, shape = self._split_source(split), self._episode_shape(split)
        sampler = EpisodeSampler(self._splits[split], source, split, shape, self._shrink, self.seed)
        if self._serves_features and self._pretrained is not None and not source.collated:
            if source.augmentation:
                warnings.warn(
                    "Augmented images cannot be cached, so the frozen backbone embeds each one anew. For a much "
                    "faster run, turn the augment_ options off.",
                    stacklevel=1,
                )
            else:
                start = self.trainer.global_rank / self.trainer.world_size if self.trainer else 0.0
                source.serve_features(partial(embed, self._pretrained, start=start))
        return sampler

    def _labelled_batches(self) -> LabelledBatches:
        if "train" not in self._splits:
            raise ConfigurationError(
                f"{type(self).__name__} serves only episodes, and a supervised stage needs labelled images. "
                "Give the data set to DatasetEpisodes, or use FewShot."
            )
        return LabelledBatches(self._splits["train"], self._split_source("train"), self.seed)

    def _evaluation_loader(self, split: Split) -> Any:
        self.setup()
        if split not in self._splits:
            return []
        if self._shrink and len(self._splits[split].names) < 2:
            warnings.warn(f"The {split} split has fewer than two classes, so it is skipped.", stacklevel=1)
            return []
        sampler, count = self._sampler(split), self._counts[split]
        return EvaluationLoader(sampler, count, self._eval_tasks_per_batch, self._workers, self.trainer)

    def _record_arguments(self, frame: Any) -> None:
        """Keep the subclass's arguments, as far as `weights_only=True` can load them."""
        given = collect_init_args(frame, [], classes=(type(self),))[-1]
        given = {name: os.fspath(v) if isinstance(v, os.PathLike) else v for name, v in given.items()}
        set_hyperparameters(self, {name: value for name, value in given.items() if _is_plain(value)})


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _stored_preprocessing(state: dict[str, Any]) -> Preprocessing | None:
    if state["episodes_format_version"] > _FORMAT_VERSION:
        raise CheckpointError("The checkpoint comes from a newer rbo-lightning. Upgrade to read it.")
    return state["preprocessing"] and Preprocessing(**state["preprocessing"])
