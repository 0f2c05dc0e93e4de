"""The hooks through which a user states a bilevel problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._batches import map_tensors

Variables = dict[str, Tensor]


class BilevelHooks(ABC):
    """Everything that the engine asks of a module, free of Lightning."""

    per_task: bool = False
    """False: one inner solution for all the data. True: a leading task axis, and one loss value per task."""
    warm_start: bool = True
    """Whether a shared problem's solve goes on from the last one. False calls `init_inner` at every step."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        has_residual = cls.inner_residual is not BilevelHooks.inner_residual
        if has_residual and cls.inner_loss is BilevelHooks.inner_loss:
            cls.inner_loss = _half_squared_residual  # type: ignore[method-assign, assignment]

    @abstractmethod
    def init_inner(self, batch: Any) -> Variables:
        """The starting values of the inner variables: plain tensors or `geoopt.ManifoldTensor`s."""

    @abstractmethod
    def inner_loss(self, inner: Variables, batch: Any) -> Tensor:
        """What the inner variables minimise: with `inner_prox`, its smooth part. Or see `inner_residual`."""

    @abstractmethod
    def outer_loss(self, inner: Variables, batch: Any) -> Tensor:
        """What the module's parameters minimise, at the inner solution."""

    def inner_prox(self, inner: Variables, batch: Any, step: float) -> Variables | None:
        """Optional: the kinks and constraints of the inner problem, as their proximal map for a step of this size.

        It is ordinary tensor code, such as `rbo.prox.l1(inner["w"], step * penalty)`, and may depend on the
        parameters. Variables that it leaves out are smooth, and may lie on manifolds. None means that all are.
        """
        return None

    def inner_residual(self, inner: Variables, batch: Any) -> Variables:
        """In place of `inner_loss`: tensors with the names and shapes of the inner variables, zero at the solution.

        Its Jacobian need be neither symmetric nor definite. Half its squared norm is logged as the inner loss.
        """
        raise NotImplementedError

    def embed(self, batch: Any) -> Any:
        """Whatever depends on the parameters alone. It runs once a step; the other hooks get its result."""
        return batch

    def solve_inner(self, inner: Variables, batch: Any) -> Variables | None:
        """Optional: the inner solution in closed form, or by a solver of your own that starts from `inner`.

        It need not be differentiable. Newton steps finish the work if its result is not stationary. They know
        only the constraints in `inner_prox`. None leaves the work to the method's inner solver.
        """
        return None

    def inverse_hessian(self, inner: Variables, batch: Any) -> Callable[[Variables], Variables] | None:
        """Optional: a function that applies the inverse of the inner Riemannian Hessian to tangent vectors.

        It preconditions conjugate gradients, so any positive definite approximation is safe.
        A shared problem averages it over the processes, so a solve that stops early can depend on their number.
        """
        return None

    def inner_step_sizes(self, batch: Any) -> Variables | None:
        """Optional: factors on the steps of `SGD`, `Adam` and `GradientDescent`, by inner variable.

        Each broadcasts to its variable, and one that is left out is 1. Unrolled methods differentiate them, so
        they can be learned, as in Meta-SGD.
        """
        return None

    def subsample(self, batch: Any, pick: Callable[[int], Tensor]) -> Any:
        """A mini-batch for the stochastic methods. `pick(n)` gives the indices to keep out of `n` samples.

        By default samples lie along the first axis of every tensor, or the second if `per_task`.
        """
        axis = int(self.per_task)

        def select(tensor: Tensor) -> Tensor:
            if tensor.ndim <= axis:
                return tensor
            return tensor.index_select(axis, pick(tensor.shape[axis]).to(tensor.device))

        return map_tensors(select, batch)

    def count_samples(self, batch: Any) -> tuple[int, int] | None:
        """Optional: how many samples the inner and the outer loss average over on this process.

        It weights uneven shards of a shared problem. By default the rows that each loss reads are counted.
        """
        return None

    def _embedder(self) -> Callable[[Any], Any]:
        """`embed`, in the form in which the engine is to run it."""
        return self.embed


def _half_squared_residual(self: BilevelHooks, inner: Variables, batch: Any) -> Tensor:
    parts = (x.reshape(*x.shape[: self.per_task], -1) for x in self.inner_residual(inner, batch).values())
    return sum(x.square().sum(-1) for x in parts) / 2  # type: ignore[return-value]


def overrides(hooks: BilevelHooks, hook: str) -> bool:
    return getattr(getattr(hooks, hook), "__func__", None) is not getattr(BilevelHooks, hook)
