"""A backbone that was trained elsewhere."""

import hashlib
import os
import warnings
from contextlib import nullcontext, suppress
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from .._devices import has_bfloat16
from .._storage.arguments import Recorded
from .._validation import require_choice, require_count
from ..errors import CheckpointError, ConfigurationError
from . import _first_revision, _hub
from ._adapters import Adapters
from ._pixels import Pixels
from ._pooling import WithPatches

__all__ = ["Pretrained"]

_HASH_KEY, _REVISION_KEY = "frozen_sha256", "revision"
# Of the way from pixels to features. A state without the key is of revision 1.
_REVISION = 2
# Resampling and rounding may take pixels a little outside 0 to 1.
_PIXEL_SLACK = 0.25
_CPU_PIXELS_AT_ONCE = 8 * 224 * 224


class Pretrained(Recorded, nn.Module):
    """A pretrained image network without its classifier: from images to one feature vector each.

    It takes images of shape (N, 1 or 3, height, width), as floats from 0 to 1 or as uint8. It scales the whole
    picture to its own size, and takes the order of the colours, the normalisation and the pooling from the
    model's library. It needs the extra `pretrained`, and never runs code that comes with a model.

    Frozen weights stay out of the state dict. Their hash takes their place, and loading checks it.

    Args:
        name: A timm name, a Hugging Face id, or a folder with a model of timm or transformers.
            The default is DINOv2-S (Oquab et al., "DINOv2: Learning Robust Visual Features without
            Supervision", https://arxiv.org/abs/2304.07193).
        train: "none" freezes the network. "adapters" trains a low-rank change to each layer (Hu et al., "LoRA",
            https://arxiv.org/abs/2106.09685), here with factors on the Stiefel manifold. "all" trains everything.
        rank: Of the adapters.
        image_size: The side that images are scaled to. None means the one that the model was trained with.
        bfloat16: Compute in bfloat16 where the processor has instructions for that.

    Example:
        >>> backbone = Pretrained("resnet18", image_size=64)  # doctest: +SKIP
        >>> backbone(torch.rand(2, 3, 48, 80)).shape  # doctest: +SKIP
        torch.Size([2, 512])
    """

    mean: Tensor
    std: Tensor
    # Whole modules that 0.2.0 pickled lack these.
    _revision, _recipe, _patch_width = 1, "", 0
    _channels: tuple[int, ...] = (0, 1, 2)

    def __init__(
        self,
        name: str = "facebook/dinov2-small",
        *,
        train: Literal["none", "adapters", "all"] = "none",
        rank: int = 8,
        image_size: int | None = None,
        bfloat16: bool = False,
    ) -> None:
        super().__init__()
        require_choice(self, "train", train, "none", "adapters", "all")
        require_count(self, 1, rank=rank, image_size=image_size)
        self.name = str(_hub.local_folder(os.fspath(name)) or name)
        # A checkpoint finds a local folder from any working directory.
        self._call = ((), self._call[1] | {"name": self.name})
        self.network, pixels, self._recipe = _hub.load(self.name, image_size)
        self._revision, self._chosen_size = _REVISION, image_size
        for key, parameter in self.network.eval().named_parameters():
            # Only pretraining uses a mask token, and DDP refuses a parameter without a gradient.
            parameter.requires_grad_(train == "all" and not key.endswith("mask_token"))
        self.adapters = Adapters(self.network, rank) if train == "adapters" else None
        self._trains_all, self._prefers_bfloat16 = train == "all", bfloat16
        self.to(torch.get_default_dtype())._adopt(pixels)
        self.train()
        self.register_state_dict_post_hook(_store_revision)
        self.register_load_state_dict_pre_hook(_restore_revision)
        if not self._trains_all:
            self.register_state_dict_post_hook(_store_hash)
            self.register_load_state_dict_pre_hook(_check_hash)

    @property
    def frozen(self) -> bool:
        """Whether an image's features stay the same throughout training."""
        return not self.network.training and not any(x.requires_grad for x in self.parameters())

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.train(mode and self._trains_all)  # BatchNorm's statistics are frozen with the weights
        return self

    def forward(self, images: Tensor, *, patches: bool = False) -> Tensor:
        """With `patches`, each feature's maximum and then its deviation over the patches follow the vector.

        They are left out where the network has no grid of patches, or a grid of one.
        """
        if not isinstance(images, Tensor):
            raise ConfigurationError(
                f"Pretrained got images of type {type(images).__name__}. It needs a tensor of shape "
                "(N, 1 or 3, height, width)."
            )
        if images.ndim != 4 or images.shape[1] not in (1, 3):
            raise ConfigurationError(
                f"Pretrained got images of shape {tuple(images.shape)}. It needs (N, 1 or 3, height, width)."
            )
        changed = self.adapters(self.network) if self.adapters else {}
        if torch.compiler.is_compiling():
            # An exported program scales only its example's dtype rightly. The conversion makes it refuse others.
            return self._features(images.to(images.dtype), changed, patches)
        _warn_of_range(images)
        in_pieces = images.is_cpu and not self.network.training
        size = max(1, _CPU_PIXELS_AT_ONCE // self.image_size**2 if in_pieces else len(images))
        with torch.autocast(images.device.type, torch.bfloat16) if self._in_bfloat16() else nullcontext():
            return torch.cat([self._features(piece, changed, patches) for piece in images.split(size)])

    def fingerprint(self) -> str:
        """A hash of all that decides an image's features."""
        weights = [_digest(x) for x in (*self.parameters(), *self.buffers())]
        precision = torch.bfloat16 if self._in_bfloat16() else self.mean.dtype
        settings = (self._revision, self._recipe, self.image_size, self._channels, precision)
        return hashlib.sha256(repr((self, weights, settings)).encode()).hexdigest()

    def _in_bfloat16(self) -> bool:
        wanted = self._prefers_bfloat16 and self.mean.dtype == torch.float32
        return wanted and has_bfloat16(self.mean.device.type)

    def _features(self, images: Tensor, changed: dict[str, Tensor], patches: bool) -> Tensor:
        # Imported here because it takes seconds, which other tasks should not pay.
        from torchvision.transforms.v2 import InterpolationMode, functional

        images = functional.to_dtype(images, self.mean.dtype, scale=True)
        if images.shape[-2:] != (self.image_size, self.image_size):
            images = functional.resize(images, [self.image_size] * 2, InterpolationMode.BICUBIC)
        images = (images.expand(-1, 3, -1, -1)[:, list(self._channels)] - self.mean) / self.std
        network = self.network
        if patches and self._patch_width:
            network, changed = WithPatches(network), {f"network.{key}": x for key, x in changed.items()}
        features = torch.func.functional_call(network, changed, images) if changed else network(images)
        return features.to(self.mean.dtype)

    def _adopt(self, pixels: Pixels) -> None:
        """Treat pixels so, and measure the widths of the features."""
        self.image_size, self._channels = self._chosen_size or pixels.side, pixels.channels
        like = next(self.network.parameters())
        for key, values in (("mean", pixels.mean), ("std", pixels.std)):
            self.register_buffer(key, like.new_tensor(values).view(-1, 1, 1), persistent=False)
        try:
            features = self._probe()
        except (RuntimeError, ValueError, AssertionError, AttributeError, TypeError) as error:
            raise ConfigurationError(
                f"{self.name} gives no features for images of side {self.image_size}: {error} Choose another "
                "image_size or backbone."
            ) from error
        if features.ndim != 2:
            raise ConfigurationError(
                f"{self.name} gives no single vector for an image. Choose another backbone."
            )
        self.num_features, self._patch_width = features.shape[1], 1
        with suppress(RuntimeError, ValueError, AttributeError, TypeError):
            extended = self._probe(patches=True)
            # A subclass with a forward of its own has features of its own.
            unchanged = type(self).forward is Pretrained.forward
            if unchanged and _agree(extended[:, : self.num_features], features):
                self._patch_width = (extended.shape[1] - self.num_features) // 2
                return
        self._patch_width = 0
        if not _agree(self._probe(), features):
            raise ConfigurationError(
                f"{self.name} gives other features at each call. Choose another backbone."
            )

    def _probe(self, patches: bool = False) -> Tensor:
        """The features of a fixed picture."""
        picture = torch.arange(3 * self.image_size**2).remainder(251).view(1, 3, self.image_size, -1) / 251
        training = self.training
        try:
            with torch.no_grad(), torch.autocast(self.mean.device.type, enabled=False):
                return Pretrained.train(self, False)._features(picture.to(self.mean), {}, patches)
        finally:
            Pretrained.train(self, training)


def _agree(first: Tensor, second: Tensor) -> bool:
    """But for rounding. NaN counts as agreeing: it is reported where features are used."""
    return first.shape == second.shape and not (first - second).norm() > 1e-4 * second.norm()


def _warn_of_range(images: Tensor) -> None:
    if images.is_floating_point() and images.numel() and not torch._C._are_functorch_transforms_active():
        lowest, highest = images.detach().aminmax()
        if lowest < -_PIXEL_SLACK or highest > 1 + _PIXEL_SLACK:
            warnings.warn(
                "Pretrained got pixels outside 0 to 1, so its features will be poor. It normalises images itself: "
                "drop your own normalisation. Outside a Trainer, call prepare_for(task) on an episodic datamodule.",
                stacklevel=1,
            )


def _digest(tensor: Tensor) -> bytes:
    return hashlib.sha256(tensor.detach().to("cpu", torch.float32).contiguous().numpy().data).digest()


def _hash_of(network: nn.Module) -> bytes:
    """Without the weights' names and order, which the libraries change between releases."""
    digests = sorted(_digest(x) for x in network.state_dict().values() if x.is_floating_point())
    return hashlib.sha256(b"".join(digests)).digest()


def _store_revision(module: Pretrained, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    state[prefix + _REVISION_KEY] = torch.tensor(module._revision)


def _restore_revision(module: Pretrained, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """What was trained on the features of revision 1 needs those features, right or wrong."""
    if not any(key.startswith(prefix) for key in state):
        return
    stored = int(state.pop(prefix + _REVISION_KEY, 1))
    if stored > module._revision:
        raise CheckpointError(
            f"This state of {module.name} is from a newer rbo-lightning than the backbone or its last state. "
            "Load it into a new backbone, or upgrade."
        )
    if stored < module._revision:
        corrected = module._probe()
        module._adopt(_first_revision.revert(module.name, module.network))
        if not _agree(module._probe(), corrected):
            module._revision = stored
            warnings.warn(
                f"This file was made with rbo-lightning 0.2.0, whose features of {module.name} were not its "
                "makers'. It keeps those, and so its answers. Fit or train again for the right ones.",
                stacklevel=1,
            )


def _store_hash(module: Pretrained, state: dict[str, Any], prefix: str, metadata: Any) -> None:
    for key in [key for key in state if key.startswith(f"{prefix}network.")]:
        del state[key]
    state[prefix + _HASH_KEY] = torch.tensor(list(_hash_of(module.network)), dtype=torch.uint8)


def _check_hash(module: Pretrained, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if (stored := state.pop(prefix + _HASH_KEY, None)) is None:
        return
    if bytes(stored.tolist()) != _hash_of(module.network):
        raise CheckpointError(
            f"The weights of {module.name} differ from the frozen ones that the checkpoint was trained on. "
            "Give a folder with the original weights as the backbone's name, or train again."
        )
    state.update(module.network.state_dict(prefix=f"{prefix}network."))
