"""The oracles of one batch: gradients, Hessian and cross products, counted and agreed between processes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, Literal, Self

import torch
from torch import Tensor

from ..errors import ConfigurationError, ProblemError
from ..manifolds._point import Point, norm
from ._autograd import FixedNoise, can_vectorise, explain_missing_derivative, pull_back, pull_back_each
from ._batches import map_tensors, tensors_in
from ._graph import depends_on_any
from ._hook_checks import check_loss, explain_dtype_clash, matching, require_finite
from ._hooks import BilevelHooks, Variables, overrides
from ._outer_variables import OuterVariables
from ._ranks import ALONE, Ranks, rows_read
from ._sampling import Shards

_MOST_VECTORISED = 2**23
_NOT_FINITE = (
    "{} or its gradient is not finite (NaN or infinity). Check the data, and any log, sqrt, norm or division "
    "at zero. For matrix functions use rbo.linalg, whose derivatives stay finite at repeated eigenvalues."
)


@dataclass
class Counts:
    """Oracle calls. One call serves all the tasks of a batch."""

    outer_gradients: int = 0
    inner_gradients: int = 0
    hessian_products: int = 0
    cross_products: int = 0
    inner_solves: int = 0


class Problem:
    """A module's two losses on one embedded batch. The library builds it and hands it to the parts.

    Args:
        statement: The module, or whatever else has its hooks.
        batch: What `embed` returned.
        device: Where the losses are computed.
        counts: The running totals, which each evaluation adds to.
        ranks: The processes that share the inner variables. The attribute `weights` holds this one's shares of
            the two losses.
    """

    weight_decay = 0.0
    """An inner solver's. It counts in the inner loss's derivatives, and not in its value."""
    inner_share = 1.0
    """The weight of the module's inner loss, and so of the decay, in what `inner` evaluates."""
    assumptions: list[Tensor] | None = None
    """Where a list, `holds` adds to it and does not wait for the device. The engine reads it after the step."""
    kind: Literal["smooth", "prox", "root"] = "smooth"
    """Whether the module has `inner_prox` or `inner_residual`. A part that knows neither is refused."""
    method_name = "This method"
    _at_once: int | None = None

    def __init__(
        self, statement: BilevelHooks, batch: Any, device: torch.device, counts: Counts, ranks: Ranks = ALONE
    ) -> None:
        self.hooks = self.statement = statement
        self.batch = batch
        self.device = device
        self.counts = counts
        self.ranks = ranks
        self.weights = {"inner_loss": 1.0, "outer_loss": 1.0}
        self.initial: Variables | None = None
        """What `init_inner` returned, graph included. None after a warm start."""
        self.outer_variables: OuterVariables | None = None
        """None where only the inner solution is wanted, as in validation."""
        self.earlier_batch: Any = None
        """The batch embedded with the parameters of the step before, if the estimator asked for that."""
        self._shards = Shards(statement, batch, ranks)
        self._unweighed: frozenset[str] = frozenset()
        self._noise: dict[str, FixedNoise] = {}

    def classify(self, start: Point) -> None:
        has_prox = overrides(self.hooks, "inner_prox")
        if has_prox:
            with torch.no_grad():
                has_prox = self.call("inner_prox", map_tensors(Tensor.clone, start.tensors), 1.0) is not None
        if overrides(self.hooks, "inner_residual"):
            if has_prox:
                raise ProblemError(
                    "The module has both inner_prox and inner_residual. Keep inner_loss with inner_prox, or put the "
                    "map into the residual, as in y - prox(y - residual)."
                )
            self.kind = "root"
        elif has_prox:
            self.kind = "prox"

    def refusal(self) -> ConfigurationError:
        hook = "inner_prox" if self.kind == "prox" else "inner_residual"
        return ConfigurationError(
            f"{self.method_name} cannot solve a problem with {hook}. rbo.methods.Auto and Newton can, as can any "
            "Method of NewtonCG and Implicit with ConjugateGradient or ExactInverse, on whole batches. An estimator "
            "that wraps Implicit must set takes_any_residual = True."
        )

    def call(self, hook: str, variables: Variables, *arguments: Any) -> Any:
        """A loss, the proximal map or the residual, with the same random numbers at each call."""
        if hook not in self._noise:
            self._noise[hook] = FixedNoise(self.device)
        try:
            with self._noise[hook]:
                return getattr(self.hooks, hook)(dict(variables), self.batch, *arguments)
        except RuntimeError as error:
            explain_dtype_clash(hook, error)
            raise

    def loss(self, hook: str, variables: Variables, point: Point) -> Tensor:
        """This process's part of "inner_loss" or "outer_loss", with shape `(tasks, 1)` and its graph."""
        call = partial(self.call, hook, variables)
        loss = self._weigh(hook, call, point.zeros()) if hook in self._unweighed else call()
        check_loss(hook, loss, point)
        weight = self.weights[hook]
        if weight == 0:
            loss = loss.nan_to_num()  # the mean over an empty shard
        return (loss if weight == 1 else weight * loss).reshape(-1, 1)

    def inner(self, point: Point, second_order: bool = False, differentiable: bool = False) -> "Evaluation":
        """The inner loss at `point`.

        `second_order` says that Hessian or cross products will follow, and saves a second pass.
        `differentiable` keeps the graph from the gradient back through `point`, for unrolling.
        """
        if self.kind != "smooth":
            raise self.refusal()
        return self.smooth_part(point, second_order, differentiable)

    def smooth_part(
        self, point: Point, second_order: bool = False, differentiable: bool = False
    ) -> "Evaluation":
        """Like `inner`, for a solver that deals with `inner_prox` itself."""
        self.counts.inner_gradients += 1
        evaluation = Evaluation(self, "inner_loss", point, second_order or differentiable, differentiable)
        if evaluation.unused and self.kind == "smooth":
            raise ProblemError(
                f"inner_loss does not depend on the inner variable {', '.join(map(repr, evaluation.unused))}. "
                "Compute it from the `inner` argument, without detach() or item(), or drop the variable "
                "from init_inner."
            )
        return evaluation

    def outer(self, point: Point, differentiable: bool = False) -> "Evaluation":
        """The outer loss at `point`, with its gradient in the inner variables."""
        self.counts.outer_gradients += 1
        evaluation = Evaluation(self, "outer_loss", point, False, differentiable)
        evaluation.require_finite()
        return evaluation

    def outer_value(self, point: Point) -> "Evaluation":
        """The outer loss with its graph through `point`, for one backward pass that goes all the way."""
        self.counts.outer_gradients += 1
        evaluation = _Value(self, "outer_loss", point, False, True)
        require_finite(evaluation.value, _NOT_FINITE.format("outer_loss"))
        return evaluation

    @cached_property
    def step_factors(self) -> Variables:
        """The result of `inner_step_sizes`, with its graph only if a hypergradient is wanted."""
        with torch.set_grad_enabled(self.outer_variables is not None):
            factors = self.hooks.inner_step_sizes(self.batch) or {}
            return {name: torch.as_tensor(x, device=self.device) * 1 for name, x in factors.items()}

    def scale_step(self, point: Point, vector: Tensor) -> Tensor:
        """An inner step times the module's `inner_step_sizes`."""
        if not (factors := self.step_factors):
            return vector
        parts = point.named(point.split(vector))
        for name, factor in factors.items():
            try:
                parts[name] = parts[name] * factor.to(vector.dtype).expand_as(parts[name])
            except (KeyError, RuntimeError) as error:
                shapes = {name: tuple(x.shape) for name, x in point.tensors.items()}
                raise ProblemError(
                    f"inner_step_sizes gave {name!r} of shape {tuple(factor.shape)}. Give factors that "
                    f"broadcast to the inner variables, by their names: {shapes}."
                ) from error
        return point.project(point.join(list(parts.values())))

    def holds(self, condition: Tensor) -> bool:
        """Whether it is true for all tasks, or is assumed to be. A step whose assumption fails is taken again."""
        if self.assumptions is None:
            return bool(condition.all())
        self.assumptions.append(condition.all())
        return True

    def require_finite(self, values: Tensor, cause: str) -> None:
        if self.assumptions is None:
            require_finite(values, cause)
        else:
            self.holds(values.isfinite())

    def _vectorised_products(self, egrads: list[Tensor], entries: int) -> int:
        """How many Hessian products to take in one pass. All evaluations of a problem have the same graph."""
        if self._at_once is None:
            # The graph's size is unknown, so the batch's stands for it.
            entries += sum(x.numel() for x in tensors_in(self.batch))
            self._at_once = _MOST_VECTORISED // entries if can_vectorise(egrads) else 1
        return self._at_once

    def uncounted(self) -> "Problem":
        """The same problem with the same noise, for checks that are no part of a method's cost."""
        other = copy.copy(self)
        other.counts = Counts()
        return other

    def part(self, index: int, parts: int) -> "Problem":
        """The problem on one of several consecutive runs of the samples. Too few samples are used again."""

        def pick(count: int) -> Tensor:
            runs = max(1, min(parts, count))
            return torch.arange(count, device="cpu").tensor_split(runs)[index % runs]

        return self.on(self.hooks.subsample(self.batch, pick))

    def on(self, batch: Any) -> "Problem":
        """The same problem on another embedded batch."""
        other = copy.copy(self)
        other.batch = batch
        other._noise = {}
        return other

    def sample(self, size: int | None, generator: torch.Generator) -> "Problem":
        """The problem on `size` samples, drawn anew at each call. None keeps the whole batch."""
        if size is None:
            return self
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))

        @cache
        def pick(count: int) -> Tensor:
            return torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu")[:size]

        return self.subsampled(pick)

    def subsampled(self, pick: Callable[[int], Tensor]) -> "Problem":
        """The problem on the samples that `pick(n)` chooses among the `n` of all processes together."""
        if self._shards.batch is not self.batch:
            self._shards = Shards(self.hooks, self.batch, self.ranks)
        other = self.on(self._shards.subsample(pick))
        if self._shards.differ:
            other.weights, other._unweighed = dict(self.weights), frozenset(self.weights)
        return other

    def _weigh(self, hook: str, loss: Callable[[], Tensor], like: Tensor) -> Tensor:
        """Evaluate a loss, and learn from it this process's share of a mini-batch."""
        rows = 0
        try:
            value, rows = rows_read(loss, self.batch, None)
        finally:  # the other processes are waiting, even if this one's loss fails
            if (stated := self.hooks.count_samples(self.batch)) is not None:
                rows = stated[hook == "outer_loss"]
            self.weights[hook] = rows / (float(self.ranks.mean(like.new_tensor(rows))) or 1.0)
            self._unweighed -= {hook}
        return value


class Evaluation:
    """One loss at one point.

    `value`, `gradient` and `gradient_norm` are detached and the same on all processes. `loss` is this process's
    part, with its graph towards the outer variables.

    `Problem.inner` and `Problem.outer` make one.

    Args:
        problem: The problem that the loss belongs to.
        hook: "inner_loss" or "outer_loss".
        point: The inner variables.
        second_order: Keep the gradient's graph, because Hessian or cross products will follow.
        differentiable: Keep the graph through the point too, as unrolling needs.
    """

    is_gradient = True
    """Whether `gradient` is that of a loss, so that its Jacobian is symmetric."""

    def __init__(
        self, problem: Problem, hook: str, point: Point, second_order: bool, differentiable: bool
    ) -> None:
        self.problem = problem
        self.point = point
        self.factorisations: dict[Any, Any] = {}
        self._hook = hook
        self._second_order = second_order
        self.variables = [
            x.view_as(x) if differentiable and x.requires_grad else x.detach().requires_grad_()
            for x in point.tensors.values()
        ]
        try:
            self.loss = problem.loss(hook, point.named(self.variables), point)
        except torch.linalg.LinAlgError:
            if problem.ranks.size == 1:
                raise
            # The other processes are waiting for this one's part. NaN tells them that the point is unusable.
            self.loss = torch.nan * point.join(self.variables).sum(-1, keepdim=True)
        self._differentiate(differentiable)

    def _differentiate(self, differentiable: bool) -> None:
        problem, point = self.problem, self.point
        found: Any = [None] * len(self.variables)
        if self.loss.requires_grad:
            found = torch.autograd.grad(
                self.loss,
                self.variables,
                None if point.tasks == 1 else torch.ones_like(self.loss),
                retain_graph=True,
                create_graph=self._second_order,
                allow_unused=True,
            )
        self.unused = [name for name, egrad in zip(point.tensors, found, strict=True) if egrad is None]
        pairs = zip(found, self.variables, strict=True)
        self._own_egrads = [torch.zeros_like(x) if egrad is None else egrad for egrad, x in pairs]
        if self._hook == "inner_loss" and (decay := problem.weight_decay * problem.inner_share):
            pairs = zip(self._own_egrads, self.variables, strict=True)
            self._own_egrads = [egrad.add(x, alpha=decay) for egrad, x in pairs]
        egrads = self._own_egrads if differentiable else [egrad.detach() for egrad in self._own_egrads]
        value, *self.egrads = problem.ranks.mean_each([self.loss.detach(), *egrads])
        self.value = value.detach() if differentiable else value

    @cached_property
    def gradient(self) -> Tensor:
        with torch.enable_grad():
            return self.point.gradient(self.egrads)

    @cached_property
    def gradient_norm(self) -> Tensor:
        # Unrolled steps may never need the one vector.
        if self.point.is_flat and self.egrads[0].requires_grad:
            return norm(torch.cat([norm(x.detach().reshape(self.point.tasks, -1)) for x in self.egrads], -1))
        return norm(self.gradient.detach())

    def require_finite(self) -> None:
        values = torch.cat([self.value, self.gradient_norm], -1)
        self.problem.require_finite(values, _NOT_FINITE.format(self._hook))

    @property
    def _curved(self) -> "Evaluation":
        return self if self._second_order else self._again

    @cached_property
    def _again(self) -> "Evaluation":
        return self.problem.inner(self.point, second_order=True)

    @cached_property
    def _hessian(self) -> Callable[[Tensor], Tensor]:
        # No reference to self: a cycle would keep the graph alive until the next garbage collection.
        egrads, variables, ranks = self._curved._own_egrads, self._curved.variables, self.problem.ranks
        return self.point.hessian(self.egrads, lambda u: ranks.mean_each(pull_back(egrads, variables, u)))

    def hessian(self, vector: Tensor) -> Tensor:
        """The Riemannian Hessian of the inner loss, applied to `vector`."""
        self.problem.counts.hessian_products += 1
        try:
            return self._hessian(vector)
        except RuntimeError as error:
            explain_missing_derivative(error)
            raise

    def product(self, vector: Tensor) -> Tensor:
        """The Jacobian of `gradient`, applied to `vector`."""
        return self.hessian(vector)

    @property
    def flipped(self) -> Self:
        """The same, for a linear solve in the transposed Jacobian."""
        return self

    def near(self, point: Point) -> "Evaluation":
        """The same kind of evaluation at another point."""
        return self.problem.smooth_part(point, second_order=True)

    def hessians(self, vectors: Tensor) -> Tensor:
        """`hessian` of each of several vectors, in one backward pass where torch can vectorise it."""
        egrads, variables = self._curved._own_egrads, self._curved.variables
        at_once = self.problem._vectorised_products(egrads, vectors[0].numel()) if len(vectors) > 2 else 1
        found = pull_back_each(egrads, variables, self.point.to_ambient(vectors), at_once)
        if self.problem.ranks.size > 1 and self.problem.ranks.mean(self.value.new_tensor(found is None)) > 0:
            found = None
        if found is None:
            return torch.stack([self.hessian(vector) for vector in vectors])
        self.problem.counts.hessian_products += len(vectors)
        return self.point.hessian(self.egrads, lambda _: self.problem.ranks.mean_each(found))(vectors)

    def cross(self, vector: Tensor) -> Tensor:
        """`<gradient, vector>` summed over tasks. Its gradient in the outer variables is the cross product."""
        self.problem.counts.cross_products += 1
        return self._paired(vector)

    def _paired(self, vector: Tensor) -> Tensor:
        pairs = zip(self._curved._own_egrads, self.point.to_ambient(vector.detach()), strict=True)
        return torch.stack([(egrad * direction).sum() for egrad, direction in pairs]).sum()

    def residual_at(self, shift: Tensor | None = None) -> Tensor:
        """What vanishes at the solution, a step away. Its graph leads to `shift` and to the outer variables."""
        if shift is None:
            return self.point.gradient(self._curved._own_egrads)
        loss = self.problem.loss("inner_loss", self.point.move(shift).tensors, self.point)
        return pull_back([loss], [shift], [torch.ones_like(loss)], create_graph=True)[0]

    @cached_property
    def inverse_hessian(self) -> Callable[[Tensor], Tensor] | None:
        """The module's own approximate inverse, if it has one."""
        hooks, point, ranks = self.problem.hooks, self.point, self.problem.ranks
        if not overrides(hooks, "inverse_hessian"):
            return None
        with torch.no_grad():
            inverse = hooks.inverse_hessian(dict(point.tensors), self.problem.batch)
        if inverse is None:
            return None

        def apply(vector: Tensor) -> Tensor:
            with torch.no_grad():
                result = inverse(point.named(point.to_ambient(vector)))
            return ranks.mean(point.from_ambient(matching("inverse_hessian", result, point.tensors)))

        return apply


class _Value(Evaluation):
    """An evaluation without its gradient."""

    def _differentiate(self, differentiable: bool) -> None:
        self.value = self.problem.ranks.mean(self.loss.detach())

    @cached_property
    def unused(self) -> list[str]:  # type: ignore[override]
        return [] if depends_on_any(self.loss, self.variables) else list(self.point.tensors)
