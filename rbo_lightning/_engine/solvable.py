"""A problem together with its method and solver state: a BilevelModule without Lightning."""

import torch

from .._core.checks import check_parameters
from .._core.statement import Statement, Variables
from ..errors import ProblemError
from ..method import Method
from .setup import trainable
from .state import State


class Solvable(Statement, torch.nn.Module):
    method: Method
    _state: State


def require_trainable(module: Solvable) -> Variables:
    """The module's outer variables, checked."""
    if not isinstance(module, Solvable):
        raise ProblemError(f"Expected an instance of a rbo.BilevelModule subclass, and got {module!r}.")
    parameters = trainable(module)
    if not parameters:
        raise ProblemError(
            f"{type(module).__name__} has no trainable parameters, so there are no outer variables. Assign a "
            "torch.nn.Parameter or geoopt.ManifoldParameter in __init__."
        )
    check_parameters(parameters)
    return parameters
