"""Conjugate gradients and GMRES (Saad and Schultz), with each task's own coefficients and stopping test."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..manifolds._point import dot, norm, rounding_level
from ..problem._hook_checks import require
from ..problem._host import Numbers, choose, read, scale, some, write
from ._preconditioners import SINGULAR_BELOW
from .base import NON_FINITE_HESSIAN

Operator = Callable[[Tensor], Tensor]

# Of the residual, before an estimate of the error is believed. So a warm start that is good enough still
# improves, and no error lingers from step to step.
_LEAST_REDUCTION = 0.3


@dataclass
class Goal:
    """When a solve of `H x = b` with the preconditioner M may stop. Any one of the three tests is enough.

    With the least eigenvalue λ of M⁻¹H, a residual r leaves an error of about `|M⁻¹ r| / λ`, whose energy is at
    most `<r, M⁻¹ r> / λ`. The distance sees the soft directions of H, and the energy the stiff ones.
    """

    residual: Numbers = 0.0
    """A bound on `|r|`."""
    reduction: Numbers = 0.0
    """A bound on r as a share of b, in the norm of M⁻¹."""
    accuracy: Numbers = 0.0
    """A bound on the relative error, in distance and in energy."""
    extent: Numbers = 0.0
    """The error's distance is relative to this, or to the solution's norm if that is more."""
    energy: Numbers = 0.0
    """Likewise for its energy."""
    least: Numbers = np.nan
    """λ, as far as it is known before the solve."""

    def bounds_error(
        self, distance: Numbers, rho: Numbers, least: Numbers, extent: Numbers, energy: Numbers
    ) -> Numbers:
        allowed = least * self.accuracy
        return (distance <= allowed * extent) & (rho <= allowed * self.accuracy * energy)


@dataclass
class Krylov:
    """Where conjugate gradients stopped."""

    solution: Tensor
    residual: Tensor
    solution_norm: Numbers
    residual_norm: Numbers
    rho: Numbers
    """`<residual, direction>`."""
    energy: Numbers
    """`<b, solution>`."""
    least: Numbers
    """The least positive Rayleigh quotient of `M⁻¹ H` that it met, which bounds λ from above."""
    direction: Tensor
    curvature: Numbers
    """`<direction, H direction>` for the blocked tasks."""
    blocked: Numbers
    """The tasks that met a direction without positive curvature, or the edge of the trust region."""
    negative: Numbers
    """Those among them whose curvature is negative beyond rounding."""
    unfinished: Numbers
    """The tasks that ran out of iterations."""
    iterations: int = 0
    coefficients: list[tuple[Numbers, Numbers]] = field(default_factory=list)
    """The alpha and beta of each iteration."""

    def ritz_values(self) -> Numbers:
        """Lanczos's estimates of the eigenvalues of `M⁻¹ H`, a row for each task. An early stop leaves NaNs."""
        alpha, beta = torch.from_numpy(np.array(self.coefficients)).permute(1, 2, 0)
        taken = alpha > 0
        diagonal, beside = 1 / alpha, (beta.sqrt() / alpha)[:, :-1]
        diagonal[:, 1:] += (beta / alpha)[:, :-1]
        unit = torch.where(taken[:, :1], diagonal[:, :1], 1)
        matrix = torch.where(taken, diagonal / unit, -1).diag_embed()
        matrix += torch.where(taken[:, 1:], beside / unit, 0).diag_embed(-1)
        values = torch.linalg.eigvalsh(matrix.nan_to_num(0, 0, 0))
        return torch.where(values > -0.5, values * unit, torch.nan).numpy()


def conjugate_gradient(
    operator: Operator,
    rhs: Tensor,
    goal: Goal,
    max_steps: float,
    precondition: Operator | None = None,
    start: tuple[Tensor, Tensor] | None = None,
    radius: float = np.inf,
    rescale: bool = True,
) -> Krylov:
    """Solve `operator(x) = rhs`, from zero or from a `start` and its residual. An iteration reads once."""

    def observe(x: Tensor, r: Tensor, *more: Tensor) -> tuple[Tensor, Tensor, Numbers]:
        z = r if precondition is None else precondition(r)
        rho = dot(r, z)
        if precondition is not None:
            return z, rho, read(rho, norm(x), norm(r), norm(z), *more)
        rho_, size, *rest = read(rho, norm(x), *more)
        return z, rho, (rho_, size, root := np.sqrt(rho_), root, *rest)

    def is_solved() -> Numbers:
        solved = (rho <= floor) | (residual_norm <= goal.residual)
        if some(improved := rho <= least_reduced):
            scales = np.maximum(goal.extent, size), np.maximum(goal.energy, abs(energy))
            solved |= improved & goal.bounds_error(distance, rho, np.fmin(goal.least, least), *scales)
        return solved

    with np.errstate(all="ignore"):
        if start is None:
            x, r = torch.zeros_like(rhs), rhs
            direction, device_rho, (rho, size, residual_norm, distance) = observe(x, r)
            whole, energy = rho, size
        else:
            x, r = start
            known = dot(rhs, rhs if precondition is None else precondition(rhs)), dot(x, rhs + r)
            direction, device_rho, (rho, size, residual_norm, distance, whole, energy) = observe(x, r, *known)
        # A product of three small numbers underflows in float32, and would pass for a lack of curvature.
        safe = torch.finfo(rhs.dtype).tiny ** 0.25
        extreme = ((whole < safe) & (goal.reduction < 1)) | (whole > 1 / safe)
        if rescale and radius == np.inf and some(extreme):
            return _rescaled(operator, rhs, goal, max_steps, precondition, start)
        floor, least_reduced = goal.reduction**2 * whole, _LEAST_REDUCTION**2 * rho
        # `length` is the direction's squared norm under M.
        length, least, rounding = rho, rho * np.nan, rounding_level(rhs.dtype)
        curvature = quotient = largest = np.zeros(len(rho))
        active = unsolved = ~is_solved()
        coefficients: list[tuple[Numbers, Numbers]] = []
        while len(coefficients) < max_steps and some(active):
            product = operator(direction)
            device_curvature = dot(direction, product)
            # The step is taken before its curvature is known, and again without any task that this blocks.
            while True:
                alpha = choose(active, device_rho / device_curvature)
                next_x = torch.addcmul(x, alpha, direction)
                next_r = torch.addcmul(r, alpha, product, value=-1)
                z, next_rho, (following, size, residual_norm, distance, curvature) = observe(
                    next_x, next_r, device_curvature
                )
                quotient = curvature / length
                largest = np.fmax(largest, quotient)
                blocked = active & ~((quotient > rounding * largest) & (size < radius))
                if not some(blocked):
                    break
                require(np.isfinite(curvature) | ~active, NON_FINITE_HESSIAN)
                active = active & ~blocked
            step, beta = np.where(active, rho / curvature, 0), following / rho
            coefficients.append((step, beta))
            x, r, energy, rho = next_x, next_r, energy + step * rho, following
            least = np.fmin(least, np.where(active, quotient, np.nan))
            unsolved = unsolved & ~is_solved()
            if some(active := active & unsolved):
                # A task that has stopped keeps its last direction, which the caller may want to follow.
                direction = choose(active, torch.addcmul(z, next_rho / device_rho, direction), direction)
                length, device_rho = np.where(active, rho + beta * beta * length, length), next_rho
        blocked = unsolved & ~active
        negative = blocked & (quotient < -(rounding**0.5) * largest)
    return Krylov(
        x, r, size, residual_norm, rho, energy, least, direction, curvature, blocked, negative, active,
        len(coefficients), coefficients,
    )  # fmt: skip


def _rescaled(
    operator: Operator,
    rhs: Tensor,
    goal: Goal,
    max_steps: float,
    precondition: Operator | None,
    start: tuple[Tensor, Tensor] | None,
) -> Krylov:
    """The same solve, in units in which `<rhs, M⁻¹ rhs>` is about one."""
    (largest,) = read(rhs.abs().amax(-1, keepdim=True))
    largest = np.where(largest > 0, largest, 1)
    moderate = rhs / write(largest, rhs)
    (rho,) = read(dot(moderate, moderate if precondition is None else precondition(moderate)))
    unit = largest * np.sqrt(np.where(rho > 0, rho, 1))
    goal = replace(
        goal, residual=goal.residual / unit, extent=goal.extent / unit, energy=goal.energy / unit**2
    )
    on_device = write(np.maximum(unit, torch.finfo(rhs.dtype).tiny), rhs)
    start = start and (start[0] / on_device, start[1] / on_device)
    run = conjugate_gradient(operator, rhs / on_device, goal, max_steps, precondition, start, rescale=False)
    run.solution, run.residual = on_device * run.solution, on_device * run.residual
    run.solution_norm, run.residual_norm = unit * run.solution_norm, unit * run.residual_norm
    # The direction and its curvature stay in the new units, in which `rho / curvature` is the step along it.
    run.rho, run.energy = unit * run.rho, unit**2 * run.energy
    return run


@dataclass
class Arnoldi:
    """Where GMRES stopped."""

    solution: Tensor
    least: Numbers
    """The least singular value that it met, other than those lost in rounding."""
    largest: Numbers
    singular: Numbers
    unfinished: Numbers
    iterations: int


def gmres(operator: Operator, rhs: Tensor, enough: Numbers, max_steps: int) -> Arnoldi:
    """From zero until the residual's norm is at most `enough`, without restarts. An iteration reads once."""
    (size,), tasks, lost_below = read(norm(rhs)), len(rhs), SINGULAR_BELOW * torch.finfo(rhs.dtype).eps
    basis = rhs.new_empty(tasks, max_steps + 1, rhs.shape[-1])
    hessenberg = np.zeros((tasks, max_steps + 1, max_steps))
    # The residual's norm is `size` over that of the Hessenberg matrix's left null vector, whose first entry is one.
    null, active, steps = np.eye(1, max_steps + 1).repeat(tasks, 0), size > enough, np.zeros(tasks, int)
    basis[:, 0], k = scale(np.where(active, 1 / size, 0), rhs), 0
    while k < max_steps and some(active):
        vector, known, overlaps = operator(basis[:, k])[:, None], basis[:, : k + 1], rhs.new_zeros(())
        for _ in range(2):  # Gram-Schmidt twice keeps the basis orthogonal to working precision
            overlap = vector @ known.mT
            vector, overlaps = vector - overlap @ known, overlaps + overlap
        column = np.where(active[:, None], read(overlaps[:, 0], norm(vector[:, 0])).T, 0)
        hessenberg[:, : k + 2, k], k, steps = column, k + 1, steps + active
        null[:, k] = np.where(active, -(null[:, :k] * column[:, :-1]).sum(-1) / column[:, -1], 0)
        exhausted = column[:, -1] <= torch.finfo(rhs.dtype).eps * np.linalg.norm(column, axis=-1)
        active = active & (size / np.linalg.norm(null, axis=-1) > enough) & ~exhausted
        basis[:, k] = scale(np.where(active, 1 / column[:, -1], 0), vector[:, 0])
    projected = np.nan_to_num(hessenberg[:, : k + 1, :k], posinf=0, neginf=0)
    left, values, right = np.linalg.svd(projected, full_matrices=False)
    largest = values.max(-1, initial=0)
    kept = values > lost_below * largest[:, None]
    weights = np.einsum("ti,tij->tj", np.where(kept, size[:, None] * left[:, 0] / values, 0), right)
    solution = (torch.from_numpy(weights).to(rhs)[:, None] @ basis[:, :k])[:, 0]
    least = np.where(kept, values, np.inf).min(-1, initial=np.inf)
    return Arnoldi(solution, least, largest, kept.sum(-1) < steps, active, k)
