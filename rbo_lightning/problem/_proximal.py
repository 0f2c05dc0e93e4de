"""The module's proximal map on tangent coordinates, with a step size for each entry."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from ..errors import ProblemError
from ..manifolds._point import Point, finest_accuracy
from ._hook_checks import matching
from ._oracles import Problem

_LEVEL_RATIO = 16  # between two step sizes: each costs a call, and a factor of four does little harm


class ProximalMap:
    """`inner_prox` takes one number as its step, which cannot serve entries or tasks in very different units.

    So it is called once for each of a few levels, and each entry takes its result from the call at its own level.
    Entries that the map ties together, such as those of a group, share the lowest of their levels.

    Args:
        problem: Its `inner_prox` must return variables.
        point: Any point, for its layout.
        step: The shortest step size.
        levels: For each entry, the power of `_LEVEL_RATIO` by which its step is longer.
    """

    def __init__(self, problem: Problem, point: Point, step: float, levels: Tensor) -> None:
        self.problem, self.step, self.levels = problem, step, levels
        self._masks = {level: levels == level for level in levels.unique().tolist()}
        self.steps = step * _LEVEL_RATIO**levels
        self.names = list(self._given(point.tensors, step))
        self._smooth = None
        if len(self.names) < len(point.tensors):
            marks = [torch.full_like(x, name not in self.names) for name, x in point.tensors.items()]
            self._smooth = point.join(marks) > 0

    @classmethod
    def for_curvatures(
        cls, problem: Problem, point: Point, curvatures: Tensor, size: Tensor, noise: Tensor
    ) -> Self:
        """With steps near `1 / curvatures`. `noise` is random, and `size` is beyond the map's thresholds."""
        # Counted from the median, so that entries in one unit share a level, though their curvatures are estimates.
        typical = curvatures.median()
        levels = ((typical / curvatures).log() / math.log(_LEVEL_RATIO)).round()
        stiffest, levels = typical / _LEVEL_RATIO ** levels.min(), levels - levels.min()
        # A step must keep a tangent vector tangent.
        blocks = zip((x.reshape(point.tasks, -1) for x in point.split(levels)), point.manifolds, strict=True)
        levels = torch.cat([x if m is None else x.amin(-1, True).expand_as(x) for x, m in blocks], -1)
        prox = cls(problem, point, float(1 / stiffest), levels)
        with torch.no_grad():
            for level in list(prox._masks)[:-1]:
                # Some maps tie entries together near zero, and others only far from it.
                for base in (0 * noise, size * noise):
                    ends = (base, torch.where(levels <= level, base + size * noise.roll(1, -1), base))
                    before, after = (prox._at_level(x, point, level) for x in ends)
                    levels = torch.where(before != after, levels.clamp_max(level), levels)
        return cls(problem, point, prox.step, levels)

    def retied(self, target: Tensor, point: Point) -> Self:
        """Itself, unless `target` shows ties that the probes missed, as where the map was constant.

        The step from an image back to its target is a subgradient, which a shorter step must map to the same image.
        """
        if len(self._masks) == 1:
            return self
        lowest = next(iter(self._masks))
        with torch.no_grad():
            image = self(target, point)
            near = image + (target - image) * _LEVEL_RATIO ** (lowest - self.levels)
            rounding = finest_accuracy(image.dtype) * (near.abs() + image.abs()).amax(-1, keepdim=True)
            tied = ((self._at_level(near, point, lowest) - image).abs() > rounding) & (self.levels > lowest)
        if not tied.any():
            return self
        return type(self)(self.problem, point, self.step, self.levels.masked_fill(tied, lowest))

    def scaled(self, factor: float) -> Self:
        other = copy.copy(self)
        other.step = factor * self.step
        other.steps = other.step * _LEVEL_RATIO**self.levels
        return other

    def __call__(self, target: Tensor, point: Point) -> Tensor:
        image = None
        for level, mask in self._masks.items():
            mapped = self._at_level(target, point, level)
            image = mapped if image is None else torch.where(mask, mapped, image)
        assert image is not None
        return image

    def _at_level(self, target: Tensor, point: Point, level: float) -> Tensor:
        parts = point.named(point.split(target))
        # The map sees a variable on a manifold where it stands.
        shown = parts | _curved(point)
        return point.join(list((parts | self._given(shown, self.step * _LEVEL_RATIO**level)).values()))

    def _given(self, variables: Mapping[str, Tensor], step: float) -> dict[str, Tensor]:
        given: Any = self.problem.call("inner_prox", {name: x.clone() for name, x in variables.items()}, step)
        named = isinstance(given, Mapping) and given.keys() <= variables.keys()
        like = {name: variables[name] for name in given} if named else variables
        return dict(zip(like, matching("inner_prox", given, like, detach=False), strict=True))

    def require_usable(self, point: Point) -> None:
        if curved := [name for name in _curved(point) if name in self.names]:
            raise ProblemError(
                f"inner_prox maps {curved[0]!r}, which lies on a manifold. Leave it out of the map, or make it a "
                "plain tensor and let the map keep to its constraint."
            )
        if self.problem.ranks.size > 1:
            own = self(self.position(point) + 1, point).detach()
            if any(self.problem.ranks.gather(not own.equal(self.problem.ranks.first(own)))):
                raise ProblemError(
                    "inner_prox gives each process another result, though they share the inner variables. Compute "
                    "its weights and bounds from the parameters and buffers, and not from a process's own batch."
                )

    @staticmethod
    def position(point: Point) -> Tensor:
        """The flat variables' entries. A variable on a manifold stands at the origin of its tangent space."""
        pairs = zip(point.tensors.values(), point.manifolds, strict=True)
        return point.join([x if manifold is None else torch.zeros_like(x) for x, manifold in pairs])

    @staticmethod
    def point_at(position: Tensor, point: Point) -> Point:
        """The inverse of `position`, near `point`. Flat entries are kept exactly."""
        parts = zip(point.split(position), point.manifolds, point.spaces, strict=True)
        return point.at(x if manifold is None else space.retract(x) for x, manifold, space in parts)

    def mapping(self, displacement: Tensor, gradient: Tensor) -> Tensor:
        """The gradient mapping. Smooth variables keep their gradient, free of the step's rounding."""
        mapping = displacement / self.steps
        return mapping if self._smooth is None else torch.where(self._smooth, gradient, mapping)


def _curved(point: Point) -> dict[str, Tensor]:
    """The variables that lie on manifolds."""
    return {
        name: x for (name, x), m in zip(point.tensors.items(), point.manifolds, strict=True) if m is not None
    }
