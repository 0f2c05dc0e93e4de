"""The residual network of the few-shot literature."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._storage.arguments import Recorded
from .._validation import require_between, require_count
from ..errors import ConfigurationError

__all__ = ["ResNet12"]

_LEAK = 0.1


class ResNet12(Recorded, nn.Module):
    """Four residual blocks of three 3×3 convolutions with BatchNorm, each block pooled 2×2, then the mean over space.

    From Oreshkin, Rodríguez and Lacoste, "TADAM" (https://arxiv.org/abs/1805.10123), with the widths of Lee et
    al., "Meta-Learning with Differentiable Convex Optimization" (https://arxiv.org/abs/1904.03758).

    Args:
        channels: Of the images. Grey ones are always accepted.
        widths: Of the blocks.
        dropout: The share of channels that training drops after each block.
        block_size: After the last two blocks, drop squares of this side instead of channels, as in Ghiasi, Lin
            and Le, "DropBlock" (https://arxiv.org/abs/1810.12890).
        levels: Join the features of this many last blocks, each scaled to unit length if they are several. Earlier
            blocks are less tied to the training classes.
        bands: Take the mean over each of this many horizontal bands, which keeps what is above and what below.
        mirror: In evaluation, average an image's features with those of its mirror image, at twice the cost.

    Example:
        >>> ResNet12(widths=(8, 8, 16, 16))(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 16])
    """

    levels, bands, mirror = 1, 1, False  # whole modules that 0.2.0 pickled lack these

    def __init__(
        self,
        channels: int = 3,
        *,
        widths: Sequence[int] = (64, 160, 320, 640),
        dropout: float = 0.1,
        block_size: int | None = None,
        levels: int = 1,
        bands: int = 1,
        mirror: bool = False,
    ) -> None:
        super().__init__()
        require_count(self, 1, channels=channels, widths=min(widths, default=0), block_size=block_size)
        require_between(self, 0, 0.9, dropout=dropout)
        require_count(self, 1, levels=levels, bands=bands)
        require_between(self, 1, len(widths), levels=levels)
        self.channels, self.num_features = channels, bands * sum(widths[-levels:])
        self.levels, self.bands, self.mirror = levels, bands, mirror
        self.blocks = nn.Sequential()
        for depth, sizes in enumerate(pairwise([channels, *widths]), -len(widths)):
            drop = _DropBlock(dropout, block_size) if block_size and depth >= -2 else nn.Dropout2d(dropout)
            self.blocks.append(_Block(*sizes, drop))

    def forward(self, images: Tensor) -> Tensor:
        features = self._features(images)
        return (
            (features + self._features(images.flip(3))) / 2 if self.mirror and not self.training else features
        )

    def pre_logits(self, images: Tensor) -> Tensor:
        """The last block's mean over space, which a supervised stage classifies."""
        return self.blocks(self._checked(images)).mean((2, 3))

    def _features(self, images: Tensor) -> Tensor:
        x, levels = self.blocks[: -self.levels](self._checked(images)), []
        for block in self.blocks[-self.levels :]:
            x = block(x)
            levels.append(_band_means(x, self.bands))
        return levels[0] if self.levels == 1 else torch.cat([functional.normalize(x) for x in levels], 1)

    def _checked(self, images: Tensor) -> Tensor:
        if images.ndim != 4 or images.shape[1] not in (1, self.channels):
            raise ConfigurationError(
                f"ResNet12 has channels={self.channels} and got images of shape {tuple(images.shape)}. "
                "It needs (N, channels, height, width): set its channels to those of the data."
            )
        return images.expand(-1, self.channels, -1, -1).contiguous(memory_format=torch.channels_last)


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, dropout: nn.Module) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            *_normalised(inputs, outputs, 3),
            nn.LeakyReLU(_LEAK, inplace=True),
            *_normalised(outputs, outputs, 3),
            nn.LeakyReLU(_LEAK, inplace=True),
            *_normalised(outputs, outputs, 3),
        )
        self.shortcut = nn.Sequential(*_normalised(inputs, outputs, 1))
        self.dropout = dropout

    def forward(self, x: Tensor) -> Tensor:
        pooled = functional.max_pool2d(self.residual(x) + self.shortcut(x), 2, ceil_mode=True)
        return self.dropout(functional.leaky_relu(pooled, _LEAK))


class _DropBlock(nn.Module):
    """Zeroes squares in each channel that cover about `share` of it, and scales the rest to keep the mean."""

    def __init__(self, share: float, side: int) -> None:
        super().__init__()
        self.share, self.side = share, side

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or not self.share:
            return x
        count, channels, height, width = x.shape
        side = min(self.side, height, width)
        rows, columns = height - side + 1, width - side + 1
        rate = self.share * height * width / (side**2 * rows * columns)
        corners = (torch.rand(count, channels, rows, columns, device=x.device) < rate).float()
        kept = 1 - functional.max_pool2d(functional.pad(corners, [side - 1] * 4), side, stride=1)
        return x * (kept * (kept.numel() / kept.sum().clamp(min=1))).to(x.dtype)


def _band_means(x: Tensor, count: int) -> Tensor:
    """As adaptive average pooling, whose backward pass is not deterministic on a GPU."""
    height = x.shape[2]
    bands = [x[:, :, n * height // count : -(-(n + 1) * height // count)] for n in range(count)]
    return torch.cat([band.mean((2, 3)) for band in bands], 1)


def _normalised(inputs: int, outputs: int, side: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, side, padding=side // 2, bias=False), nn.BatchNorm2d(outputs)]
