"""The outer optimiser that has nothing to tune."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._block_gain import MANY_ENTRIES, MAX_GAIN, BlockGain, cosine
from ._groups import Group, GroupedOptimizer
from .base import Objective, OuterOptimizer, point_of, take_step
from .lbfgs import LBFGS

_BASE_LR, _BETAS = 1e-3, (0.9, 0.999)  # Kingma and Ba
_MOMENTUM_WITH_DELAY = 0.5  # it adds one step to the delay, where 0.9 would add nine
_GAIN_RATE = 0.15  # a tenfold gain takes 15 steps that agree
_FLOOR_STEPS = 1000  # after about so many, the least gain falls as 1 / sqrt(steps)


@dataclass(frozen=True)
class SelfTuning(OuterOptimizer):
    """L-BFGS for a deterministic problem in `rbo.solve`; otherwise an Adam that finds its own step.

    That step grows while each new hypergradient still points along the last move, and shrinks when it points
    back. With `rbo.estimators.SingleLoop` it compares whole blocks of steps, and is held back when y cannot follow or
    the step is mostly noise. There it keeps a full matrix of second moments if x has up to 32 entries.
    """

    def build(self, parameters: Sequence[Tensor], objective: Objective) -> torch.optim.Optimizer:
        if objective.repeatable:
            return LBFGS().build(parameters, objective)
        return _SelfTuningAdam(parameters, objective, lr=_BASE_LR, betas=_BETAS)


class _SelfTuningAdam(GroupedOptimizer):
    stored_name = "SelfTuningAdam"

    def _update(self, group: Group, parameters: list[Tensor], egrads: list[Tensor]) -> None:
        point, state = point_of(parameters), BlockGain(self.state[group["params"][0]])
        gradient, lr, betas = point.gradient(egrads), group["lr"], group["betas"]

        # Coordinates on a manifold turn as the point moves, so all of a tensor's share one second moment.
        # Its step is that of a flat tensor, but capped: a manifold curves away within a length of about one.
        squares = [
            part.square() if manifold is None else _shared_square(part)
            for part, manifold in zip(point.split(gradient), point.manifolds, strict=True)
        ]
        if not state.entries:
            state.count, state.gain, state.members = 0, gradient.new_ones(1, 1), []
        self._lay_out_moments(group, squares)
        count = state.count + 1
        square = torch.lerp(state.square, point.join(squares), 1 - betas[1])
        # The tiny offset only avoids 0 / 0: the step does not depend on the scale of the loss.
        spread = (square / (1 - betas[1] ** count)).sqrt()
        spread = spread + (1e-6 * spread.amax()).clamp_min(torch.finfo(spread.dtype).tiny)

        # Noise makes short steps look best for the next batch, so the floor holds a rate that learns well.
        floor = (1 + count / _FLOOR_STEPS) ** -0.5
        if (lag := getattr(self.objective, "lag", None)) is None:
            agreement = cosine(gradient * spread.rsqrt(), state.mean * spread.rsqrt())
            gain = (state.gain * torch.exp(_GAIN_RATE * agreement)).clamp(floor, MAX_GAIN)
            mean = torch.lerp(state.mean, gradient, 1 - betas[0])
            moved = point.move(-lr * gain / (1 - betas[0] ** count) * mean / spread)
        else:
            mean = torch.lerp(state.mean, gradient, 1 - min(betas[0], _MOMENTUM_WITH_DELAY))
            gain, direction = state.advance(point, gradient, mean, spread, betas[1], lag, floor)
            moved = point.move(point.project(-lr * gain * direction))
        take_step(parameters, list(moved.tensors.values()), lr, self.objective)
        state.count, state.mean, state.square, state.gain = count, point.transport(mean, moved), square, gain

    def _lay_out_moments(self, group: Group, squares: list[Tensor]) -> None:
        """The moments are vectors over the `members` that train. A frozen parameter's share waits for it."""
        held, state = group["params"], BlockGain(self.state[group["params"][0]])
        members = [index for index, x in enumerate(held) if x.requires_grad]
        if members == state.members:
            return
        if before := [held[index] for index in state.members]:
            shares = torch.cat([state.mean, state.square]).split([x.numel() for x in before], -1)
            for x, share in zip(before, shares, strict=True):
                self.state[x]["moments"] = share.clone()
            del state.units, state.products
        # A newcomer starts at rest, as if it had always had a gradient of this size.
        seen, moments = 1 - group["betas"][1] ** state.count, []
        for index, square in zip(members, squares, strict=True):
            fresh = torch.stack([torch.zeros_like(square), seen * square]).reshape(2, -1)
            moments.append(self.state[held[index]].pop("moments", fresh))
        state.members, (state.mean, state.square) = members, torch.cat(moments, -1).split(1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for held in (group["params"] for group in self.param_groups):
            if held and self.state.get(held[0]):
                self.state[held[0]].setdefault("members", list(range(len(held))))


def _shared_square(part: Tensor) -> Tensor:
    return (part.square().sum() / min(part.numel(), MANY_ENTRIES)).expand_as(part)
