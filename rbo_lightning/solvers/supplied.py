"""A module's own inner solution, checked before it is trusted."""

import torch
from torch import Tensor

from ..manifolds._point import Point, dot, finest_accuracy, norm
from ..problem import Evaluation, Problem
from ..problem._hook_checks import matching
from ..problem._hooks import overrides
from ..problem._host import read, recall, some, write
from ._curvature import Conditioning
from ._krylov import Goal
from ._newton_solve import NewtonMemory
from ._part import Step
from .base import NEGLIGIBLE_SHARE, InnerSolution, InnerSolver
from .newton import NewtonCG


def supplied_solution(
    solver: InnerSolver, problem: Problem, start: Point, step: Step
) -> InnerSolution | None:
    """The result of `solve_inner`, finished by Newton steps if it is not stationary. None if there is none."""
    if not overrides(problem.hooks, "solve_inner"):
        return None
    supplied = _call(problem, start)
    if supplied is None:
        return None
    finish = solver if isinstance(solver, NewtonCG) else NewtonCG()
    # Each process solved its own shard. Any one result is a start from which all can finish together.
    point = start.at(map(problem.ranks.first, supplied.tensors.values()))
    if problem.kind != "smooth":
        return finish.solve(problem, point, step)
    current = problem.inner(point, second_order=True)
    current.require_finite()
    if finish.tol is None:
        memory = NewtonMemory(step.memory)
        # The way from the start is the scale against which what remains counts as small.
        decrement = recall(memory.inner_decrement)
        energy = write(decrement, current.value) if some(decrement) else _twice_the_fall(start, current)
        if problem.assumptions is None:
            memory.inner_decrement = read(energy)[0].tolist()
        if _is_exact(current, energy, step):
            step.findings.minimised = step.findings.inner_follows_accuracy = step.findings.closed_form = True
            return InnerSolution(current)
    solution = finish.continue_from(current, step)
    if solution.iterations and problem.ranks.size == 1 and _differ(point, solution.point):
        # A solver that stopped early keeps a finished solution. A constraint or a wrong formula does not.
        again = _call(problem, solution.point)
        if again is not None and _differ(again, solution.point):
            step.warn(
                "supplied",
                "solve_inner's result is not a stationary point of inner_loss, so Newton steps replaced it. If it "
                "keeps to a constraint (a clamp, say), the replacement does not: state the constraint in "
                "inner_prox, or as a manifold. Otherwise check its formula, or regularise a problem that is too badly "
                "conditioned for it.",
            )
    return solution


def _twice_the_fall(start: Point, end: Evaluation) -> Tensor:
    before = end.problem.inner(start)
    before.require_finite()
    return 2 * (before.value - end.value).abs()


def _is_exact(supplied: Evaluation, energy: Tensor, step: Step) -> bool:
    """Newton's stopping test, taken on the device, where the module also has the exact inverse Hessian."""
    if (inverse := Conditioning(step.conditioning).exact_inverse(supplied, step)) is None:
        return False
    error, goal = inverse(supplied.gradient), Goal(accuracy=max(step.accuracy, finest_accuracy(energy.dtype)))
    rho = dot(supplied.gradient, error)
    return supplied.problem.holds(goal.bounds_error(norm(error), rho, 1.0, supplied.point.extent, energy))


def _call(problem: Problem, start: Point) -> Point | None:
    given = problem.hooks.solve_inner({name: x.clone() for name, x in start.tensors.items()}, problem.batch)
    return None if given is None else start.at(matching("solve_inner", given, start.tensors))


def _differ(first: Point, second: Point) -> bool:
    """By more than a solver's usual tolerance, in any one entry."""
    a, b = first.joined(), second.joined()
    tolerance = max(NEGLIGIBLE_SHARE, torch.finfo(a.dtype).eps ** 0.25)
    return bool(((a - b).abs().amax(-1) > tolerance * b.abs().amax(-1)).any())
