"""What torch's schedulers and Lightning's callbacks expect of an optimiser's parameter groups."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .base import Objective, egrads_of

Group = dict[str, Any]


class GroupedOptimizer(torch.optim.Optimizer):
    """Leaves frozen parameters where they are, and takes no step if no parameter has a gradient."""

    objective: Any = None  # a copy of a torch optimiser drops its attributes

    def __init__(self, parameters: Sequence[Tensor], objective: Objective, **defaults: Any) -> None:
        super().__init__(parameters, {**defaults, "weight_decay": 0.0})
        self.objective = objective

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            parameters = [x for x in group["params"] if x.requires_grad]
            if any(x.grad is not None for x in parameters):
                egrads = egrads_of(parameters)
                if decay := group["weight_decay"]:
                    egrads = [g + decay * x.detach() for g, x in zip(egrads, parameters, strict=True)]
                self._update(group, parameters, egrads)
        return loss

    def _update(self, group: Group, parameters: list[Tensor], egrads: list[Tensor]) -> None:
        """Move those `parameters` of the group that are not frozen."""
        raise NotImplementedError

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A checkpoint may be older than a setting.
        for group in self.param_groups:
            group.update(self.defaults | group)


def count_steps_in_integers(optimizer: torch.optim.Optimizer) -> None:
    """Loading makes the counts of geoopt's Adam float32 tensors, which round its bias corrections."""
    for state in optimizer.state.values():
        if isinstance(state.get("step"), Tensor):
            state["step"] = int(state["step"])
