"""Networks."""

from .adaptable import Adaptable
from .conv4 import Conv4
from .spdnet import spd_features

__all__ = ["Adaptable", "Conv4", "spd_features"]
