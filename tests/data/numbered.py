"""Episodic data whose images say which they are."""

import numpy as np

from rbo_lightning.data.episodes import ClassImages, EpisodicDataModule

FIRST_CLASS = {"train": 0, "val": 100, "test": 200}


class Numbered(EpisodicDataModule):
    """Channel 0 holds the class, channel 1 the image's number in it, channel 2 a mark in one corner."""

    def __init__(self, classes=12, sizes=8, root=None, **kwargs):
        small = {
            "ways": 3,
            "shots": 2,
            "queries": 2,
            "eval_ways": 4,
            "eval_shots": 1,
            "eval_queries": 3,
            "tasks_per_batch": 2,
        }
        super().__init__(
            **{**small, "episodes_per_epoch": 8, "val_episodes": 4, "test_episodes": 7, **kwargs}
        )
        self.sizes = np.broadcast_to(sizes, classes)

    def load_split(self, split):
        labels = np.repeat(np.arange(len(self.sizes)), self.sizes)
        images = np.zeros((len(labels), 3, 4, 4), np.uint8)
        images[:, 0] = (labels + FIRST_CLASS[split])[:, None, None]
        images[:, 1] = np.concatenate([np.arange(size) for size in self.sizes])[:, None, None]
        images[:, 2, 0, 1] = 255
        order = np.random.default_rng(0).permutation(len(labels))
        names = [f"{split}-{label}" for label in range(len(self.sizes))]
        return ClassImages(images[order], labels[order], names, [label // 5 for label in range(len(names))])

    def decode(self, images):
        """Each image's class, number and pose."""
        pixels = (
            ((images * self.preprocessing.std + self.preprocessing.mean) * 255).round().long().flatten(-2)
        )
        return pixels[..., 0, 0], pixels[..., 1, 0], pixels[..., 2, :].argmax(-1)
