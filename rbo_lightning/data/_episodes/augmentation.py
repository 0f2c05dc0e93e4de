"""Random changes to training images: drawn on the host, and applied wherever the images are."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

# Of photographs with pixels from 0 to 1.
_TYPICAL_MEAN, _TYPICAL_STD = 0.45, 0.25


@dataclass(frozen=True)
class Augmentation:
    shift: float = 0.0
    warp: float = 0.0
    flip: bool = False
    colour: float = 0.0
    unit_range: bool = False
    """Whether pixels run from 0 to 1, rather than being standardised."""

    def __bool__(self) -> bool:
        return bool(self.shift or self.warp or self.flip or self.colour)

    def __call__(self, images: Tensor, random: np.random.Generator) -> Tensor:
        return self.apply(images, torch.from_numpy(self.draw(images, random)))

    def draw(self, images: Tensor | np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A row for each image: a 2 × 3 affine map of its coordinates, a gain, and an offset for each channel."""
        count, channels = len(images), images.shape[1] if self else 0
        changes = np.zeros((count, 7 + channels))
        if self.shift or self.warp or self.flip:
            # Coordinates run from -1 to 1, so a side is 2 long.
            reach = self.warp, self.warp, 2 * self.shift
            maps = np.eye(2, 3) + random.uniform(-1, 1, (count, 2, 3)) * reach
            if self.flip:
                maps[:, 0] *= random.choice((-1, 1), (count, 1))
            changes[:, :6] = maps.reshape(count, 6)
        if self.colour:
            contrast, brightness = random.uniform(-self.colour, self.colour, (2, count, 1))
            offset = brightness + random.uniform(-self.colour, self.colour, (count, channels)) / 3
            if self.unit_range:
                offset = _TYPICAL_STD * offset - _TYPICAL_MEAN * contrast
            changes[:, 6:] = np.hstack([1 + contrast, offset])
        return changes

    def apply(self, images: Tensor, changes: Tensor) -> Tensor:
        """Change normalised images of shape (N, C, H, W), possibly in place."""
        changes = changes.to(images)[..., None, None]
        if self.shift or self.warp or self.flip:
            maps = changes[:, :6].unflatten(1, (2, 3))
            y, x = (_pixel_centres(side, images) for side in images.shape[2:])
            # A matrix product would be rounded by TF32, and may depend on the number of images.
            grid = maps[:, :, 0] * x + (maps[:, :, 1] * y[:, None] + maps[:, :, 2])
            images = grid_sample(images, grid.permute(0, 2, 3, 1), padding_mode="border", align_corners=False)
        if self.colour:
            images.mul_(changes[:, 6:7]).add_(changes[:, 7:])
            if self.unit_range:
                images.clamp_(0, 1)
        return images


def _pixel_centres(side: int, like: Tensor) -> Tensor:
    return torch.linspace(1 / side - 1, 1 - 1 / side, side, dtype=like.dtype, device=like.device)
