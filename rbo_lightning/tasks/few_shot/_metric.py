"""What is meta-learned on top of features that are good already."""

import math
from typing import Any

import geoopt
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from ...errors import ConfigurationError
from ...manifolds import SPD, Stiefel

_FIRST_DAMPING = 0.1
# A small subspace keeps what the training classes need, and loses what new ones do.
_DROPPED_SHARE = 0.02


class _Linear(nn.Module):
    """A linear map of features of unit length, with one parameter, whose rows are as many as the features.

    Without a `width` it has none yet, and takes its size from a checkpoint.
    """

    def __init__(self, width: int | None) -> None:
        super().__init__()
        self.width = width

    def forward(self, features: Tensor) -> Tensor:
        if features.shape[1] != self.width:
            raise ConfigurationError(
                f"A metric needs the number of features. The backbone gives {features.shape[1]}, and states "
                f"{self.width or 'none'}. Set backbone.num_features = {features.shape[1]} before you make the task, "
                "use Pretrained or ResNet12, or drop the metric (--model.metric null)."
            )
        return self._map(normalize(features, dim=-1))

    def matrix(self) -> Tensor:
        (parameter,) = self.parameters()
        return self._map(torch.eye(len(parameter), dtype=parameter.dtype, device=parameter.device))

    def _map(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        ((name, parameter),) = self.named_parameters()
        if self.width is None and (stored := state_dict.get(prefix + name)) is not None:
            parameter.data, self.width = parameter.data.new_empty(stored.shape), len(stored)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Metric(_Linear):
    """Compares features of unit length by xᵀ (I + A)⁻¹ y, where the positive definite A is learned.

    Such a metric can only damp directions, and so learns what varies within any class. A free one stretches
    the directions that tell the training classes apart, which harms new classes.
    """

    def __init__(self, width: int | None) -> None:
        super().__init__(width)
        self.damping = geoopt.ManifoldParameter(_FIRST_DAMPING * torch.eye(width or 1), manifold=SPD())

    def _map(self, rows: Tensor) -> Tensor:
        identity = torch.eye(len(self.damping), dtype=rows.dtype, device=rows.device)
        factor = torch.linalg.cholesky_ex(identity + self.damping).L  # the check would wait for the device
        return torch.linalg.solve_triangular(factor, rows.T, upper=False).T


class Subspace(_Linear):
    """Keeps the features' part in a subspace, whose orthonormal basis is random at first."""

    def __init__(self, width: int | None, rank: int | None) -> None:
        super().__init__(width)
        shape = (width, rank or max(width - math.ceil(width * _DROPPED_SHARE), 1)) if width else (1, 1)
        self.basis = geoopt.ManifoldParameter(nn.init.orthogonal_(torch.empty(shape)), manifold=Stiefel())

    def _map(self, rows: Tensor) -> Tensor:
        return rows @ self.basis


def learned_metric(kind: str | None, backbone: nn.Module, rank: int | None) -> _Linear | None:
    if rank is not None and kind != "stiefel":
        raise ConfigurationError("FewShot's rank is that of a subspace. Set metric to stiefel, or drop rank.")
    if kind is None:
        return None
    # An attribute that the user set on the backbone is gone when a checkpoint rebuilds it, so its lack is no error yet.
    width = width if isinstance(width := getattr(backbone, "num_features", None), int) else None
    if rank is not None and width is not None and rank > width:
        raise ConfigurationError(f"FewShot got rank={rank}. Give at most the backbone's {width} features.")
    return Metric(width) if kind == "spd" else Subspace(width, rank)
