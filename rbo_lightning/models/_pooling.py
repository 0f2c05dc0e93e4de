"""From a network's last layer to one vector for each image."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import ConfigurationError


class Pooled(nn.Module):
    """A model of transformers that gives its pooled output, or else what its family's classifier reads.

    Args:
        whole: The model as it was saved, which may have a text tower or a classifier.
        classifier: The class of its family's image classifier, if there is one.
        is_untrained: Whether the file lacks weights of a submodule.
    """

    first_revision = True  # unless it was built by this one: 0.2.0 pickled whole modules

    def __init__(self, whole: Any, classifier: Any, is_untrained: Callable[[nn.Module], bool]) -> None:
        super().__init__()
        self.first_revision, is_tower = False, hasattr(whole, "vision_model")
        fine_tuned = type(whole) is classifier
        self.model = model = whole.vision_model if is_tower else whole.base_model if fine_tuned else whole
        # The dense pooler of ViT and its kin is an extra, which many files lack.
        if _has_linear(getattr(model, "pooler", None)) and is_untrained(model.pooler):
            model.pooler = None
        if model.config.model_type == "vit_mae":
            model.config.mask_ratio = 0.0
        self._prefers_head = fine_tuned and is_tower  # fine-tuning passes by the pooler of CLIP and SigLIP
        if classifier is not None and not fine_tuned:
            with torch.device("meta"):
                whole = classifier(whole.config)
        if classifier is not None:
            self.head = _Head(whole, lambda part: not fine_tuned or is_untrained(part))

    def forward(self, images: Tensor) -> Tensor:
        return self.forward_head(self.forward_features(images))

    def forward_features(self, images: Tensor) -> Any:
        config, options = self.model.config, dict[str, Any]()
        accepted = inspect.signature(self.model.forward).parameters
        if "interpolate_pos_encoding" in accepted and getattr(config, "image_size", None) != images.shape[-1]:
            options["interpolate_pos_encoding"] = True
        if config.model_type == "vit_mae":  # it would shuffle the patches at random
            count = (images.shape[-1] // config.patch_size) ** 2
            options["noise"] = torch.arange(count, device=images.device).expand(images.shape[0], -1)
        return self.model(pixel_values=images, **options)

    def forward_head(self, output: Any) -> Tensor:
        pooled, hidden = output.get("pooler_output"), output.last_hidden_state
        if hasattr(self, "head") and (pooled is None or self._prefers_head):
            return self.head(output)
        if pooled is not None:
            return pooled.flatten(1)
        if hidden.ndim == 4:
            return hidden.mean((2, 3))
        if self.first_revision or hasattr(getattr(self.model, "embeddings", None), "cls_token"):
            return hidden[:, 0]
        raise ConfigurationError(
            f"{type(self.model).__name__} has no pooled output, classifier or class token, so nothing says "
            "which vector stands for an image. Choose another backbone."
        )


class _Head(nn.Module):
    """A classifier's own code, from its network's output to what its last layer reads."""

    def __init__(self, classifier: Any, is_untrained: Callable[[nn.Module], bool]) -> None:
        super().__init__()
        self.config, self._kind = classifier.config, type(classifier)
        for name, part in classifier.named_children():
            if name in ("vision_model", classifier.base_model_prefix):
                setattr(self, name, _as_computed)
            else:
                setattr(self, name, nn.Identity() if _has_linear(part) or is_untrained(part) else part)

    def forward(self, output: Any) -> Tensor:
        return self._kind.forward(self, pixel_values=output).logits


def _as_computed(pixel_values: Any, *_: Any, **__: Any) -> Any:
    """Stands in for the network, whose output is given in place of the pixels."""
    return pixel_values


def _has_linear(part: Any) -> bool:
    return isinstance(part, nn.Module) and any(isinstance(x, nn.Linear) for x in part.modules())


class WithPatches(nn.Module):
    """A network's vector, then each feature's maximum and its standard deviation over the last layer's patches."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> Tensor:
        output = self.network.forward_features(images)
        grid = getattr(output, "last_hidden_state", output)
        if grid.ndim == 3:  # class and register tokens come before the square of patches
            grid = grid[:, -(math.isqrt(grid.shape[1]) ** 2) :]
        else:
            grid = grid.flatten(2).mT if grid.shape[2] == grid.shape[3] else grid.flatten(1, 2)
        statistics = [grid.amax(1), grid.std(1, correction=0)] if grid.shape[1] > 1 else []
        return torch.cat([self.network.forward_head(output), *statistics], 1)
