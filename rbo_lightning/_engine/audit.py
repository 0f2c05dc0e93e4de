"""Ways in which autograd returns a wrong hypergradient without an error, found from its graphs."""

from collections.abc import Iterable

from torch import Tensor

from .._devices import forked_random_state
from ..estimators import Estimate, Estimator
from ..problem import Problem
from ..problem._graph import ids_behind
from ..solvers import InnerSolution
from ..solvers._part import Step
from .derivative_check import check_derivatives
from .state import SolverState


def audit(
    problem: Problem,
    inner: InnerSolution,
    estimate: Estimate,
    estimator: Estimator,
    step: Step,
    state: SolverState,
    second_order: bool,
) -> None:
    """Look once at a fresh start and once at a warm one: later steps build the same graphs."""
    kind = (problem.initial is None, second_order, estimator)
    if kind in state.audited:
        return
    if len(estimate.outer.unused) == len(inner.point.tensors):
        step.warn(
            "outer unused",
            "outer_loss does not depend on the inner variables, so the inner problem has no effect. Compute "
            "it from the `inner` argument, without detach() or item().",
        )
    # The check of a minimum counts as oracle calls, so a resumed run must not make it again.
    if second_order and not (step.findings.minimised and state.control.conditioning):
        x, direction = problem.outer_variables, None if estimate.linear is None else estimate.linear.vector
        assert x is not None
        check_derivatives(inner.latest, step, direction, [*x.leaves, *x.parameters.values()])
    _check_reach(problem, inner, estimate, estimator, state)
    state.audited = (*state.audited, kind)


def _check_reach(
    problem: Problem, inner: InnerSolution, estimate: Estimate, estimator: Estimator, state: SolverState
) -> None:
    x = problem.outer_variables
    assert x is not None
    parameters, hooks = x.parameters, problem.hooks

    def behind(tensors: Iterable[Tensor]) -> set[str]:
        found = ids_behind(tensors)
        cut = zip(x.leaves, x.sources, strict=True)
        found |= ids_behind([source for leaf, source in cut if id(leaf) in found])
        return {name for name, parameter in parameters.items() if id(parameter) in found}

    def warn(lost: set[str], cause: str) -> None:
        if lost:
            names = ", ".join(map(repr, sorted(lost)[:3])) + (" and others" if len(lost) > 3 else "")
            state.warn("no hypergradient", f"The hypergradient of {names} is zero, since {cause}")

    initial = problem.initial
    if initial is None:
        with forked_random_state(problem.device):
            initial = hooks.init_inner(problem.batch)
    in_start, in_steps = behind(initial.values()), behind(problem.step_factors.values())
    first_order = getattr(estimator, "first_order", False)
    if not (in_start or in_steps or first_order):
        return
    in_outer, in_inner = behind([estimate.outer.loss]), behind([inner.latest.loss])
    warn(
        in_start - in_outer - in_inner,
        "it only sets the start of the inner solve, "
        + (
            "and each solve starts where the last one ended. To learn a start, set warm_start = False or "
            "per_task = True."
            if problem.initial is None
            else f"which {type(estimator).__name__} does not differentiate. To learn a start, use "
            "rbo.methods.MAML, or pull inner_loss towards it as iMAML does."
        )
        + " To train one network, use Adaptable(network, learn_start=False).",
    )
    warn(
        in_steps - in_outer - in_inner,
        "it only sets the inner step sizes. Learn those with rbo.methods.MAML or LookAhead.",
    )
    if first_order:
        warn(in_inner - in_outer, "first_order ignores how inner_loss depends on it. Drop first_order.")
