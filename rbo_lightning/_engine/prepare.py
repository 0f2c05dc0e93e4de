"""From a module and a raw batch to a problem and its starting point."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._devices import forked_random_state
from ..errors import ConfigurationError, ProblemError
from ..manifolds._point import Point
from ..manifolds._registry import check_point, is_on_a_face
from ..problem import Counts, Problem
from ..problem._batches import map_tensors, tensors_in
from ..problem._hook_checks import initial_variables
from ..problem._hooks import BilevelHooks, Variables
from ..problem._ranks import ALONE, Ranks, shard_weights
from ..problem._walks import Survey
from .batch_norm import RunningStatistics
from .state import SolverState


def trainable(hooks: BilevelHooks) -> Variables:
    """The outer variables by name."""
    return Survey(hooks).parameters


def device_of(*trees: Any) -> torch.device:
    return next((tensor.device for tree in trees for tensor in tensors_in(tree)), torch.device("cpu"))


@dataclass
class Embedding:
    """`embed`'s result, cut from its graph, so that the solvers' many backward passes stop short of it."""

    batch: Any
    sources: list[Tensor]
    leaves: list[Tensor]

    @classmethod
    def of(cls, hooks: BilevelHooks, raw: Any, cut: bool = True) -> "Embedding":
        embedding = cls(None, [], [])

        def prepare(tensor: Tensor) -> Tensor:
            if tensor.dtype in (torch.float16, torch.bfloat16):
                tensor = tensor.float()
            if not (cut and tensor.requires_grad):
                return tensor
            embedding.sources.append(tensor)
            embedding.leaves.append(tensor.detach().requires_grad_())
            return embedding.leaves[-1]

        embedding.batch = map_tensors(prepare, hooks._embedder()(raw))
        return embedding


@dataclass
class PreparedProblem:
    problem: Problem
    start: Point
    previous: Point | None
    """The last inner solution, if `start` is a warm start."""
    signature: Any


def prepare_problem(
    hooks: BilevelHooks, raw: Any, batch: Any, parameters: Variables, state: SolverState, ranks: Ranks
) -> PreparedProblem:
    device = device_of(parameters, batch)
    problem = Problem(hooks, batch, device, state.counts, ALONE if hooks.per_task else ranks)
    signature = [(x.shape, x.dtype, x.device) for x in tensors_in([batch, parameters]) if not is_lazy(x)]
    previous, solution = (state.point, state.solution) if hooks.warm_start else (None, None)
    # Processes must agree on whether to communicate, so a distributed step takes no short cut.
    if previous is None or signature != state.signature or ranks.size > 1:
        # init_inner is asked only for its manifolds after a resume, and must then draw no random numbers.
        with nullcontext() if solution is None else forked_random_state(device):
            initial = initial_variables(hooks, batch, parameters)
        fresh = Point.of(initial, hooks.per_task)
        previous = _stored(solution, fresh)
        if previous is None:
            for (name, tensor), manifold in zip(fresh.tensors.items(), fresh.manifolds, strict=True):
                if manifold is not None and signature != state.signature:
                    check_point(manifold, tensor, name)
                    remedy = "keep to the constraint with rbo.prox.simplex"
                    warn_of_face(manifold, tensor, name, state, remedy)
            start = fresh.at(map(problem.ranks.first, fresh.tensors.values()))
            problem.initial = initial
            if problem.ranks.size > 1:
                # The first process's values, with this one's way back to the parameters.
                problem.initial = {
                    name: start.tensors[name] + (x - x.detach()) for name, x in initial.items()
                }
        elif previous is not state.point:
            state.memory = map_tensors(partial(_convert, like=fresh.zeros()), state.memory)
    if previous is not None:
        start = _stored(state.start, previous) or previous
    if problem.ranks.size > 1:
        problem.weights = dict(zip(problem.weights, _weights(problem, raw, start), strict=True))
    problem.classify(start)
    return PreparedProblem(problem, start, previous, signature)


def warn_of_face(manifold: Any, start: Tensor, name: str, state: SolverState, remedy: str) -> None:
    if is_on_a_face(manifold, start):
        state.warn(
            "face",
            f"{name!r} starts with entries at zero, which no step on {type(manifold).__name__} can move, so the "
            f"best point may be out of its reach. Start with positive entries, or {remedy}.",
        )


def prepare_trained(
    hooks: BilevelHooks, raw: Any, batch: Any, parameters: Variables, state: SolverState, ranks: Ranks
) -> tuple[Point, Problem]:
    """The last inner solution, or the start if there is none yet, and a problem with an outer loss alone."""
    if hooks.per_task:
        raise ConfigurationError(
            "adapt_in_evaluation = False evaluates the inner solution that training left, and with "
            "per_task = True there is none. Drop one of the two."
        )
    problem = Problem(hooks, batch, device_of(parameters, batch), Counts(), ranks)
    del problem.weights["inner_loss"]
    with forked_random_state(problem.device):
        fresh = Point.of(initial_variables(hooks, batch, parameters))
    point = _stored(state.solution, fresh)
    if state.solution is None:
        point = fresh.at(map(ranks.first, fresh.tensors.values()))
    if point is None:
        raise ProblemError(
            "The trained inner solution does not have the names and shapes that init_inner gives for this "
            "batch. Make init_inner independent of the batch, or set adapt_in_evaluation = True."
        )
    if ranks.size > 1:
        problem.weights["outer_loss"] = _weights(problem, raw, point)[-1]
    return point, problem


def _stored(tensors: Variables | None, like: Point) -> Point | None:
    """Stored values as a point, if they still fit the problem."""
    if tensors is None or like.per_task:
        return None
    if {name: x.shape for name, x in tensors.items()} != {name: x.shape for name, x in like.tensors.items()}:
        return None
    return like.at(tensors[name].to(tensor) for name, tensor in like.tensors.items())


def _convert(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)


def _weights(problem: Problem, raw: Any, start: Point) -> Sequence[float]:
    like = start.zeros()
    if (counts := problem.hooks.count_samples(problem.batch)) is not None:
        own = like.new_tensor(counts)
        return (own / problem.ranks.mean(own)).tolist()
    losses = [partial(problem.loss, hook, start.tensors, start) for hook in problem.weights]
    with RunningStatistics(problem.hooks):
        return shard_weights(problem.ranks, raw, problem.batch, losses, like)
