"""Outer optimisers."""

from .base import OuterOptimizer
from .descent import Descent, ProjectedDescent
from .lbfgs import LBFGS
from .self_tuning import SelfTuning
from .stochastic import SGD, Adam
from .trust_region import TrustRegion

__all__ = [
    "LBFGS",
    "SGD",
    "Adam",
    "Descent",
    "OuterOptimizer",
    "ProjectedDescent",
    "SelfTuning",
    "TrustRegion",
]
