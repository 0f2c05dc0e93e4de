"""Estimators of the hypergradient."""

from .base import Estimate, Estimator
from .envelope import Envelope
from .implicit import Implicit
from .unrolled import Unrolled

__all__ = ["Envelope", "Estimate", "Estimator", "Implicit", "Unrolled"]
