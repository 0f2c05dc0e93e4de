"""Named choices of parts. Every argument has a default.

x and f are the outer variables and loss, y and g the inner ones, and H is the inner Hessian. Most methods find a v
with `H v ≈ grad_y f`, and step x against the estimate of `rbo.estimators.Implicit`.
"""

from ._auto.presets import Auto, Newton
from ._baselines import BOME, BSG1, F2SA, PZOBO, SABA, SHINE, AmIGO
from ._networks import MAML, LookAhead
from ._riemannian import RHGD, RSHGD, AdaRHD, RieBO, RieSBO
from ._secant import QNBO
from ._single_loop import STABLE, STFBO
from ._stochastic_approximation import ALSET, BSA, TTSA, StocBiO

__all__ = [
    "ALSET",
    "BOME",
    "BSA",
    "BSG1",
    "F2SA",
    "MAML",
    "PZOBO",
    "QNBO",
    "RHGD",
    "RSHGD",
    "SABA",
    "SHINE",
    "STABLE",
    "STFBO",
    "TTSA",
    "AdaRHD",
    "AmIGO",
    "Auto",
    "LookAhead",
    "Newton",
    "RieBO",
    "RieSBO",
    "StocBiO",
]
