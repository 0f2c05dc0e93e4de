"""The four-block convolutional network of the few-shot literature."""

from functools import partial

import geoopt
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from .._storage.arguments import Recorded
from .._validation import require_count
from ..errors import ConfigurationError
from ..manifolds import Stiefel
from ..manifolds._keeping import KeepsManifolds

__all__ = ["Conv4"]

# Sizes count the numbers that the first convolution puts out.
_CPU_CHUNK = 1_600_000  # stays in the cache
_ACCELERATOR_CHUNK = 64_000_000
_KEPT_FOR_BACKWARD = 128_000_000  # about 1.4 GB in float32, with all later layers

_Block = tuple[Tensor, Tensor, Tensor]


class Conv4(Recorded, nn.Module):
    """Four times a 3×3 convolution, 2×2 max pooling and normalisation, with ReLU in between.

    Each image is normalised by its own statistics. So its features are the same in training and evaluation,
    in any batch and in any process, and a batch can go through in pieces that fit the cache. Activations
    beyond about 1.4 GB are recomputed in the backward pass.
    Images of side s give `width * ceil(s / 16) ** 2` features.

    Args:
        channels: Of the images. Grey ones are always accepted.
        width: Of every block.
        stiefel: Keep each kernel, as a matrix, on the Stiefel manifold.

    References:
        Vinyals, Blundell, Lillicrap, Kavukcuoglu and Wierstra, *Matching Networks for One Shot Learning*,
        <https://arxiv.org/abs/1606.04080>.

    Example:
        >>> rbo.models.Conv4(1)(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 256])
    """

    def __init__(self, channels: int = 3, width: int = 64, stiefel: bool = False) -> None:
        super().__init__()
        require_count(self, 1, channels=channels, width=width)
        self.channels, self.width = channels, width
        self.blocks = nn.ModuleList(_Parameters(n, width, stiefel) for n in (channels, width, width, width))

    def forward(self, images: Tensor) -> Tensor:
        if images.ndim != 4 or images.shape[1] not in (1, self.channels):
            raise ConfigurationError(
                f"Conv4 has channels={self.channels} and got images of shape {tuple(images.shape)}. "
                "It needs (N, channels, height, width): set its channels to those of the data."
            )
        blocks = [block() for block in self.blocks]
        images = images.expand(-1, self.channels, -1, -1)
        if torch.compiler.is_exporting():  # a number of pieces would fix the batch size
            return _features(images, blocks)
        cost = self.width * images.shape[2] * images.shape[3]
        size = max(1, (_CPU_CHUNK if images.is_cpu else _ACCELERATOR_CHUNK) // cost)
        kept = _KEPT_FOR_BACKWARD // (size * cost)
        recomputed = partial(checkpoint, _features, use_reentrant=False, preserve_rng_state=False)
        later = recomputed if torch.is_grad_enabled() else _features
        chunks = enumerate(images.split(size))
        return torch.cat([(_features if index < kept else later)(chunk, blocks) for index, chunk in chunks])


class _Parameters(KeepsManifolds):
    """One block's. The kernel is stored as a matrix with its longer side first, as Stiefel needs it."""

    def __init__(self, inputs: int, outputs: int, stiefel: bool) -> None:
        super().__init__()
        self.inputs = inputs
        kernel = nn.init.orthogonal_(torch.empty(max(9 * inputs, outputs), min(9 * inputs, outputs)))
        self.kernel = (
            geoopt.ManifoldParameter(kernel, manifold=Stiefel()) if stiefel else nn.Parameter(kernel)
        )
        self.gain = nn.Parameter(torch.ones(outputs))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self) -> _Block:
        rows = self.kernel if len(self.kernel) == len(self.gain) else self.kernel.T
        channels_last = rows.contiguous().view(-1, 3, 3, self.inputs).permute(0, 3, 1, 2)
        return channels_last, self.gain, self.bias


def _features(images: Tensor, blocks: list[_Block]) -> Tensor:
    x = images.to(memory_format=torch.channels_last)
    for index, (kernel, gain, bias) in enumerate(blocks):
        x = functional.conv2d(x.relu_() if index else x, kernel, padding=1)
        # Pooling first leaves a quarter of the work to the normalisation and the ReLU.
        x = functional.max_pool2d(x, 2, ceil_mode=True)
        x = functional.group_norm(x, 1, gain, bias)
    return x.flatten(1)
