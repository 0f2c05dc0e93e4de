"""Bilevel optimisation on Riemannian manifolds, as a PyTorch Lightning plugin."""

import importlib
import warnings
from typing import TYPE_CHECKING, Any

from .errors import (
    BilevelError,
    CheckpointError,
    ConfigurationError,
    ConvergenceWarning,
    DataError,
    DivergenceError,
    ManifoldError,
    ProblemError,
)

if TYPE_CHECKING:
    from . import data, estimators, linalg, manifolds, methods, models, optim, solvers, tasks
    from ._argmin import argmin
    from ._support.recipe import Recorded
    from .check import check_hypergradient
    from .driver import Result, Status, solve
    from .functional import (
        hypergradient,
        hyperhessian,
        hyperhessian_product,
        solution_hessian,
        solution_jacobian,
    )
    from .method import Method
    from .module import BilevelModule

__version__ = "0.1.0"

__all__ = [
    "BilevelError",
    "BilevelModule",
    "CheckpointError",
    "ConfigurationError",
    "ConvergenceWarning",
    "DataError",
    "DivergenceError",
    "ManifoldError",
    "Method",
    "ProblemError",
    "Recorded",
    "Result",
    "Status",
    "argmin",
    "check_hypergradient",
    "data",
    "estimators",
    "hypergradient",
    "hyperhessian",
    "hyperhessian_product",
    "linalg",
    "manifolds",
    "methods",
    "models",
    "optim",
    "solution_hessian",
    "solution_jacobian",
    "solve",
    "solvers",
    "tasks",
]

# geoopt triggers this at import, and a user can do nothing about it.
warnings.filterwarnings("ignore", message=r".*torch\.jit\.script.*")

# Names load on first use, so that `rbo --help` does not wait for torch.
_HOMES = {
    "BilevelModule": "module",
    "Method": "method",
    "Recorded": "_support.recipe",
    "Result": "driver",
    "Status": "driver",
    "argmin": "_argmin",
    "check_hypergradient": "check",
    "hypergradient": "functional",
    "hyperhessian": "functional",
    "hyperhessian_product": "functional",
    "solution_hessian": "functional",
    "solution_jacobian": "functional",
    "solve": "driver",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
