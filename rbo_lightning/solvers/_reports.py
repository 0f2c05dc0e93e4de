"""The errors and warnings that several solvers share."""

from collections.abc import Mapping

from torch import Tensor

from ..problem._hook_checks import TaskFailure
from ..problem._host import Numbers
from ._part import Schedule, Step
from .base import GROWTH_WHEN_DIVERGING, KINK_REMEDY


def divergence(solve: str, step_sizes: Mapping[str, float], tasks: Tensor) -> TaskFailure:
    settings = ", ".join(f"{name}={value:g}" for name, value in step_sizes.items())
    return TaskFailure(
        f"The {solve} diverged with {settings}. Lower {'them' if len(step_sizes) > 1 else 'it'}, and check that "
        "inner_loss has a minimum.",
        tasks,
    )


def require_convergent(
    solve: str, step_sizes: Mapping[str, float], last: Tensor, scale: Tensor | float
) -> None:
    """Fail the tasks whose `last` residual norm is not finite, or far above a positive `scale`."""
    diverged = ~last.isfinite() | ((last > GROWTH_WHEN_DIVERGING * scale) & (scale > 0))
    if diverged.any():
        raise divergence(solve, step_sizes, diverged)


def warn_if_missed(
    step: Step,
    solve: str,
    reached: Tensor | Numbers,
    tol: float | Schedule | None,
    remedy: str = "Raise tol or use float64.",
) -> None:
    """Report a tolerance that the user set and a solve did not meet. None and a schedule promise nothing."""
    if tol is not None and not isinstance(tol, Schedule) and not (worst := float(reached.max())) <= tol:
        step.warn("tolerance", f"The {solve} stopped at a norm of {worst:.2e}, above tol={tol:g}. {remedy}")


def warn_of_curvature(step: Step, negative: bool) -> None:
    if negative:
        step.warn(
            "negative curvature",
            "The inner Hessian has negative curvature, so the inner solution is not a minimum and the "
            "hypergradient is unreliable. Make inner_loss strongly convex (add a regulariser), or start "
            "init_inner elsewhere.",
        )
    else:
        step.warn(
            "singular",
            "The inner Hessian is singular to working precision, or slightly indefinite, so the "
            "hypergradient is unreliable. Centre the features, add a regulariser to inner_loss, or use float64. "
            + KINK_REMEDY,
        )
