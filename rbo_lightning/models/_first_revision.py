"""The features of 0.2.0, for the classifiers and checkpoints that were fitted to them."""

from typing import Any

from torch import nn

from . import _hub
from ._pixels import IMAGENET, Pixels
from ._pooling import Pooled


def revert(name: str, network: Any) -> Pixels:
    """Change `network` in place to compute as it did, and return how its pixels were treated."""
    folder = _hub.folder_of(name)
    if not isinstance(network, Pooled):
        architecture = _hub.settings_in(folder / "config.json")["architecture"]
        if "quickgelu" in name and "quickgelu" not in architecture and not _hub.local_folder(name):
            for layer in network.modules():
                if type(getattr(layer, "act", None)).__name__ == "QuickGELU":
                    layer.act = nn.GELU()
        return Pixels.of_timm(network)
    network.first_revision = True
    network._modules.pop("head", None)
    path = folder / "preprocessor_config.json"
    settings = _hub.settings_in(path) if path.exists() else {}
    cropped = settings.get("do_center_crop") and settings.get("crop_size")
    size = cropped or settings.get("size", IMAGENET.side)
    side = min(filter(None, size.values())) if isinstance(size, dict) else size
    if not settings.get("do_normalize", True):
        return Pixels(side, (0.0,), (1.0,))
    return Pixels(side, settings.get("image_mean", IMAGENET.mean), settings.get("image_std", IMAGENET.std))
