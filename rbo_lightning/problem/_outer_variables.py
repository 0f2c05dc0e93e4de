"""The outer variables, for the estimators that must do arithmetic with vectors of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import ConfigurationError
from ..manifolds._point import Point, dot
from ._autograd import pull_back
from ._hooks import Variables
from ._ranks import Ranks


@dataclass
class OuterVariables:
    """The parameters and the way from them to the embedded batch. Its tangent vectors are one task."""

    parameters: Variables
    sources: Sequence[Tensor]
    """The results of `embed`, with their graph."""
    leaves: Sequence[Tensor]
    """What stands for them in the batch."""
    embed: Callable[[], Any]
    """Embeds the batch again."""
    ranks: Ranks

    @cached_property
    def point(self) -> Point:
        if not self.parameters:
            raise ConfigurationError(
                "This estimator works on a module's trainable parameters, and there are none. Use Implicit."
            )
        return Point.of(self.parameters)

    def gradient(self, part: Tensor) -> Tensor:
        """The Riemannian gradient of the mean over processes of the scalar `part`."""
        point, parameters, cut = self.point, list(self.parameters.values()), len(self.leaves)
        found = pull_back([part], [*self.leaves, *parameters], [torch.ones_like(part)])
        through_embed = pull_back(self.sources, parameters, found[:cut])
        egrads = [a.to_dense() + b.to_dense() for a, b in zip(found[cut:], through_embed, strict=True)]
        return point.gradient(self.ranks.mean_each(egrads))

    def surrogate(self, vector: Tensor) -> Tensor:
        """A scalar whose Riemannian gradient is `vector`."""
        return dot(vector.detach(), self.point.from_ambient(list(self.parameters.values()))).sum()

    def moved(self, vector: Tensor) -> AbstractContextManager[None]:
        """Hold the parameters a step away."""
        return holding(self.parameters, self.point.move(vector).tensors)


@contextmanager
def holding(parameters: Variables, values: Variables) -> Iterator[None]:
    """Give the parameters other values for a while. Swapping `.data` leaves the graphs that saved them valid."""
    originals = {
        name: x.data for name, x in parameters.items() if name in values and values[name].shape == x.shape
    }
    try:
        for name, original in originals.items():
            parameters[name].data = values[name].to(original)
        yield
    finally:
        for name, original in originals.items():
            parameters[name].data = original
