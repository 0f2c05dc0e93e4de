"""What a model's own image processor does to pixels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from ..errors import ConfigurationError


class Pixels(NamedTuple):
    """The network takes (pixels[channels] - mean) / std, for pixels from 0 to 1 on a square of this side."""

    side: int
    mean: Sequence[float]
    std: Sequence[float]
    channels: tuple[int, ...] = (0, 1, 2)

    @classmethod
    def of_timm(cls, network: Any) -> "Pixels":
        config = network.pretrained_cfg
        return cls(config["input_size"][-1], config["mean"], config["std"])


IMAGENET = Pixels(224, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
# Black and the primaries fix the treatment, and the others check it.
_COLOURS = ((0, 0, 0), (255, 0, 0), (0, 255, 0), (0, 0, 255), (40, 130, 220), (255, 255, 255))


def measure(processor: Any) -> Pixels:
    """From what `processor` makes of plain colours, which no crop or filter changes.

    Calling it on every image would crop, and would rule out gradients and export.
    """
    pictures = [Image.new("RGB", (IMAGENET.side,) * 2, colour) for colour in _COLOURS]
    made = np.asarray(processor(images=pictures, return_tensors="pt").get("pixel_values", ()), float)
    if made.ndim == 4 and made.shape[1] == 3:
        values = made[:, :, made.shape[2] // 2, made.shape[3] // 2]
        slopes = values[1:4] - values[0]
        channels, gain = np.abs(slopes).argmax(0), slopes.sum(0)
        expected = np.array(_COLOURS)[:, channels] / 255
        if gain.all() and np.allclose((values - values[0]) / gain, expected, atol=1e-5):
            mean, std = -values[0] / gain, 1 / gain
            return Pixels(min(made.shape[2:]), mean.tolist(), std.tolist(), tuple(channels.tolist()))
    raise ConfigurationError(
        f"{type(processor).__name__} does more to a picture than to scale it and its three colours, which "
        "Pretrained cannot match. Choose another backbone."
    )
