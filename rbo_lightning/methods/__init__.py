"""Named choices of parts. Every argument has a default."""

from ._auto import Auto, Newton
from ._riemannian import RHGD, RSHGD, AdaRHD, RieBO, RieSBO
from ._secant import QNBO

__all__ = ["QNBO", "RHGD", "RSHGD", "AdaRHD", "Auto", "Newton", "RieBO", "RieSBO"]
