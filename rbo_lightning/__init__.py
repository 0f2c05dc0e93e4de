"""Bilevel optimisation on Riemannian manifolds, as a PyTorch Lightning plugin."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from . import _aliases, _geoopt_support  # noqa: F401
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
    from . import (
        comparison,
        data,
        estimators,
        linalg,
        manifolds,
        methods,
        models,
        optim,
        prox,
        solvers,
        tasks,
    )
    from ._storage.arguments import Recorded
    from .functional import (
        Result,
        Status,
        argmin,
        check_hypergradient,
        hypergradient,
        hyperhessian,
        hyperhessian_product,
        root,
        solution_hessian,
        solution_jacobian,
        solve,
    )
    from .manifolds._point import Point
    from .methods._method import Method
    from .module import BilevelModule
    from .problem import Evaluation, Problem
    from .solvers._part import Step

__version__ = "0.3.0"

__all__ = [
    "BilevelError",
    "BilevelModule",
    "CheckpointError",
    "ConfigurationError",
    "ConvergenceWarning",
    "DataError",
    "DivergenceError",
    "Evaluation",
    "ManifoldError",
    "Method",
    "Point",
    "Problem",
    "ProblemError",
    "Recorded",
    "Result",
    "Status",
    "Step",
    "argmin",
    "check_hypergradient",
    "comparison",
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
    "prox",
    "root",
    "solution_hessian",
    "solution_jacobian",
    "solve",
    "solvers",
    "tasks",
]

# Names load on first use, so that `rbo --help` does not wait for torch. The others are in `functional`.
_HOMES = {
    "BilevelModule": "module",
    "Evaluation": "problem",
    "Method": "methods._method",
    "Point": "manifolds._point",
    "Problem": "problem",
    "Recorded": "_storage.arguments",
    "Step": "solvers._part",
}


def __getattr__(name: str) -> Any:
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f".{name}", __name__):
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(importlib.import_module(f".{_HOMES.get(name, 'functional')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
