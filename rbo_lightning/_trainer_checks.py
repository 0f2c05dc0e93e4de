"""Trainer settings that cannot work, refused before the first step."""

import geoopt
import lightning

from ._solvable import Solvable, require_trainable
from .errors import ConfigurationError
from .optim._search import Search
from .tangent import manifold_of


def check_trainer(module: Solvable, trainer: lightning.Trainer) -> None:
    curved = {id(x): name for name, x in require_trainable(module).items() if manifold_of(x) is not None}
    for optimizer in trainer.optimizers:
        if isinstance(optimizer, Search) and (
            trainer.accumulate_grad_batches > 1 or trainer.gradient_clip_val
        ):
            raise ConfigurationError(
                "L-BFGS and Newton evaluate several points on one batch and set their own step length, so they "
                "cannot be used with accumulate_grad_batches or gradient_clip_val. Drop the setting, or choose "
                "another outer optimiser."
            )
        moved = [
            curved[id(x)] for group in optimizer.param_groups for x in group["params"] if id(x) in curved
        ]
        if (
            moved
            and type(optimizer).__module__.startswith("torch.optim")
            and not isinstance(optimizer, geoopt.optim.mixin.OptimMixin)
        ):
            raise ConfigurationError(
                f"{type(optimizer).__name__} would move {', '.join(map(repr, moved))} off the manifold. Use "
                "geoopt.optim.RiemannianAdam or RiemannianSGD, or the method's own optimiser."
            )
