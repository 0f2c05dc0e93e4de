"""Released import paths whose code lives elsewhere."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ALIASES = {
    "check": "functional._check",
    "data.domains": "data",
    "data.labelled_mnist": "data",
    "data.random_quadratic": "data.random_matrices",
    "data.spd": "data",
    "driver": "functional._solve",
    "method": "methods._method",
    "parts": "solvers._part",
    "tangent": "manifolds._point",
}
_HOMES = {f"{__package__}.{alias}": f"{__package__}.{home}" for alias, home in _ALIASES.items()}


class _AliasImporter:
    def find_spec(self: Any, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_HOMES[module.__name__])


sys.meta_path.append(_AliasImporter())
