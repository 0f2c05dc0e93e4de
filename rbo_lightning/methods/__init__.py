"""Named choices of parts. Every argument has a default."""

from ._auto import Auto, Newton
from ._baselines import BOME, BSG1, F2SA, PZOBO, SABA, SHINE, AmIGO
from ._riemannian import RHGD, RSHGD, AdaRHD, RieBO, RieSBO
from ._secant import QNBO

__all__ = [
    "BOME",
    "BSG1",
    "F2SA",
    "PZOBO",
    "QNBO",
    "RHGD",
    "RSHGD",
    "SABA",
    "SHINE",
    "AdaRHD",
    "AmIGO",
    "Auto",
    "Newton",
    "RieBO",
    "RieSBO",
]
