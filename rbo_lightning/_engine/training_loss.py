"""The loss that `training_step` returned, which may be more than the outer loss."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..optim.base import point_of
from ..problem._autograd import gradients_of, pull_back
from ..problem._graph import leaves_behind
from ..problem._ranks import Ranks

Product = Callable[[Tensor], Tensor]


class TrainingLoss:
    """`total`, read as `weight * outer + penalty`, so that a search judges what was differentiated.

    Make it before the backward pass, which must keep its graph for `hessian` to include the penalty.
    """

    def __init__(self, total: Tensor, outer: Tensor, ranks: Ranks) -> None:
        self._total, self._outer, self._ranks = total, outer, ranks
        (weight,) = gradients_of(total, [outer])
        penalised = any(True for _ in leaves_behind([total], short_of=outer))
        own = [weight, total.detach().sum() - outer.detach(), weight.new_tensor(penalised)]
        self.weight, self.excess, penalised_ranks = ranks.mean(torch.stack(own)).tolist()
        self.needs_graph, self.graph_is_kept = penalised_ranks > 0, False

    def hessian(self, of_outer: Product, parameters: Sequence[Tensor]) -> Product:
        """The total's Riemannian Hessian, from the outer objective's."""
        if not self.graph_is_kept:
            return of_outer if self.weight == 1 else lambda direction: self.weight * of_outer(direction)
        with self._penalty_alone():
            egrads = gradients_of(self._total, parameters, create_graph=True)

        def ehess(ambient: list[Tensor]) -> list[Tensor]:
            with self._penalty_alone():
                return self._ranks.mean_each(pull_back(egrads, parameters, ambient))

        of_penalty = point_of(parameters).hessian(self._ranks.mean_each([x.detach() for x in egrads]), ehess)
        return lambda direction: self.weight * of_outer(direction) + of_penalty(direction)

    @contextmanager
    def _penalty_alone(self) -> Iterator[None]:
        with torch.enable_grad(), self._outer.register_hook(torch.zeros_like):
            yield


def restricted(product: Product, parameters: Sequence[Tensor], chosen: Sequence[Tensor]) -> Product:
    """An operator on tangent vectors of `parameters`, as one on those of the `chosen` among them."""
    if list(map(id, chosen)) == list(map(id, parameters)):
        return product
    whole, part = point_of(parameters), point_of(chosen)

    def on_chosen(direction: Tensor) -> Tensor:
        given = dict(zip(chosen, part.split(direction), strict=True))
        padded = whole.join([given[x] if x in given else x.new_zeros(x.shape) for x in parameters])
        results = dict(zip(parameters, whole.split(product(padded)), strict=True))
        return part.join([results[x] for x in chosen])

    return on_chosen
