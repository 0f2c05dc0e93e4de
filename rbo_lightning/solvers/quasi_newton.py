"""Quasi-Newton steps on the inner loss, and two ways to reuse the recursion for the linear system."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from .._validation import require_choice
from ..errors import ConfigurationError
from ..manifolds._point import Point, finest_accuracy, norm
from ..problem import Evaluation, Problem
from ..problem._hook_checks import require_finite
from ._part import Part, Schedule, Step, setting_at
from ._reports import require_convergent
from ._secants import Secants
from .base import InnerSolution, InnerSolver, LinearSolution, LinearSolver


@dataclass(frozen=True)
class _Recursion(Part):
    update: str = "bfgs"
    initial_scale: float | None = None
    memory: int | None = None

    def __post_init__(self) -> None:
        require_choice(self, "update", self.update, "bfgs", "sr1")
        self._require_positive("initial_scale", "memory")

    def _secants(self, evaluation: Evaluation, step: Step) -> Secants:
        # Each recursion measures for itself: the stiffest direction differs between a start and its solution.
        scope = "inner secants" if isinstance(self, InnerSolver) else "linear secants"
        scale = self.initial_scale or 1 / _largest_curvature(evaluation, step.scoped(scope))
        return Secants(self.update, scale, self.memory)


def probe_length(point: Point) -> Tensor:
    """Short enough for a difference of gradients to act as a derivative, and long enough for rounding."""
    return torch.finfo(point.dtype).eps ** 0.5 * point.extent.clamp_min(1)


def _largest_curvature(evaluation: Evaluation, step: Step) -> Tensor:
    """The Hessian's largest eigenvalue, roughly, by a power iteration that goes on from step to step."""
    point, length = evaluation.point, probe_length(evaluation.point)
    vector, probes = step.memory.get("stiffest direction"), 1
    if vector is None:
        vector, probes = (point.zeros() + 1).cumsum(-1).square().cos(), 8
    for _ in range(probes):
        vector = point.project(vector)
        vector = gradient_change(evaluation, length / norm(vector) * vector) / length
    step.memory["stiffest direction"] = vector
    return norm(vector)


@dataclass(frozen=True)
class QuasiNewtonSteps(_Recursion):
    """The positional settings of `QuasiNewton`, after which a subclass can put its own."""

    lr: float = 1.0
    steps: int | Schedule = 15
    warmup_lr: float = 0.1
    warmup_steps: int = 1


@dataclass(frozen=True)
class QuasiNewton(QuasiNewtonSteps, InnerSolver):
    """A few gradient steps, then quasi-Newton steps of fixed size. The pairs travel with the iterate.

    A step is `-lr W gradient`, where W estimates the inverse Hessian. A move s and the change d that it causes in the
    gradient are a secant pair. With ρ = 1 / sᵀd, BFGS turns W into `(I - ρ s dᵀ) W (I - ρ d sᵀ) + ρ s sᵀ`. With
    u = s - W d, the symmetric rank-one formula (SR1) adds `u uᵀ / uᵀd` to it. Only the pairs are stored.

    Args:
        update: "bfgs" or "sr1".
        initial_scale: The first estimate of the inverse Hessian, as a multiple of the identity. None
            measures one over the largest curvature.
        memory: Keep only this many pairs.
        lr: The fraction of each quasi-Newton step to take.
        steps: The number of quasi-Newton steps.
        warmup_lr: The size of the gradient steps.
        warmup_steps: Their number.
        tol: Stop a task's quasi-Newton steps at this gradient norm.
        keep_pairs: Start from the pairs of the previous outer step. It needs a `memory`.

    References:
        Fang, Liu, Yao, Yu and Zhang, *qNBO: Quasi-Newton Meets Bilevel Optimization*,
        <https://arxiv.org/abs/2502.01076>.
    """

    tol: float | Schedule | None = field(default=None, kw_only=True)
    keep_pairs: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("lr", "steps", "warmup_lr", "tol")
        self._require_positive("warmup_steps", or_zero=True)
        if self.keep_pairs and self.memory is None:
            raise ConfigurationError("With keep_pairs the pairs would pile up without end. Set memory too.")

    def step_sizes(self) -> dict[str, float]:
        sizes = {"inner_lr": self.lr, "warmup_lr": self.warmup_lr}
        return sizes | ({"initial_scale": self.initial_scale} if self.initial_scale else {})

    def solve(self, problem: Problem, start: Point, step: Step) -> InnerSolution:
        current = problem.inner(start)
        current.require_finite()
        scale = step.peak("inner gradient", current.gradient_norm)
        # Below this the change in the gradient is rounding, and a pair made of it would spoil the estimate.
        floor = finest_accuracy(start.dtype) * scale
        if self.tol is not None:
            floor = floor.clamp_min(setting_at(self.tol, step))
        secants, iterations = self._secants(current, step), self.warmup_steps
        try:
            for _ in range(self.warmup_steps):
                current = problem.inner(current.point.move(-self.warmup_lr * current.gradient))
            if self.keep_pairs and step.previous is not None and step.memory.get("pairs") is not None:
                secants.replace(step.previous.transport(step.memory["pairs"], current.point))
            for index in range(int(setting_at(self.steps, step))):
                active = current.gradient_norm > floor
                if not active.any():
                    break
                iterations += 1
                self._prepare(secants, current, index, step)
                current = _advance(current, -self.lr * secants.apply(current.gradient) * active, secants)
            last = current.gradient_norm + 0 * current.value
        except torch.linalg.LinAlgError:
            last = torch.full_like(scale, torch.nan)
        require_convergent("quasi-Newton inner solve", self.step_sizes(), last, scale)
        if self.keep_pairs:
            step.memory["pairs"] = secants.pairs
        return InnerSolution(current, iterations, secants)

    def _prepare(self, secants: Secants, current: Evaluation, index: int, step: Step) -> None:
        """A subclass's chance to add pairs before quasi-Newton step `index`."""


def _advance(current: Evaluation, move: Tensor, secants: Secants) -> Evaluation:
    following = current.problem.inner(current.point.move(move))
    carry = partial(current.point.transport, target=following.point)
    if not current.point.is_flat:
        secants.transport(carry)
    carried_move, carried_gradient = carry(torch.stack([move, current.gradient]))
    secants.add(carried_move, following.gradient - carried_gradient)
    return following


def gradient_change(evaluation: Evaluation, move: Tensor) -> Tensor:
    """How the inner gradient changes over `move`, in the tangent space where the move starts."""
    probe = evaluation.problem.inner(evaluation.point.move(move))
    return probe.point.transport(probe.gradient, evaluation.point) - evaluation.gradient


def secant_product(evaluation: Evaluation, vector: Tensor, stretch: float | None = None) -> Tensor:
    """The Hessian times `vector`, from the gradient at `stretch` times it: by default, `probe_length` away."""
    factor = stretch or (probe_length(evaluation.point) / norm(vector)).nan_to_num(1, posinf=1)
    return gradient_change(evaluation, factor * vector) / factor


@dataclass(frozen=True)
class SharedSecants(LinearSolver):
    """Applies the inverse Hessian estimate that the inner solver built. It costs no oracle call.

    References:
        Ramzi, Mannel, Bai, Starck, Ciuciu and Moreau, *SHINE: SHaring the INverse Estimate from the Forward
        Pass for Bi-level Optimization and Implicit Models*, <https://arxiv.org/abs/2106.00553>.
    """

    def check(self, inner: InnerSolver) -> None:
        if not isinstance(inner, QuasiNewton):
            raise ConfigurationError(
                f"SharedSecants reuses the inner solver's secant pairs, and {type(inner).__name__} makes none. "
                "Use QuasiNewton as the inner solver, or SecantProbes as the linear one."
            )

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        assert inner.secants is not None
        return LinearSolution(inner.secants.apply(rhs), 1)


@dataclass(frozen=True)
class SecantProbes(_Recursion, LinearSolver):
    """A quasi-Newton recursion that probes along its own iterates, with gradients and no Hessian product.

    It builds an estimate W as `QuasiNewton` does. Each iterate is `W rhs`, and a move along it gives the next pair.

    Args:
        update: "bfgs" or "sr1".
        initial_scale: The first estimate of the inverse Hessian, as a multiple of the identity. None
            measures one over the largest curvature.
        memory: Keep only this many pairs.
        steps: The number of iterates, one more than the number of probes. With one, a quasi-Newton inner
            solver's pairs serve instead.
        probe: The probe as a multiple of the iterate. None keeps it short enough to act as a derivative.
        warm_start: Take the previous step's solution as the first iterate.

    References:
        Fang, Liu, Yao, Yu and Zhang, *qNBO: Quasi-Newton Meets Bilevel Optimization*,
        <https://arxiv.org/abs/2502.01076>.
    """

    steps: int | Schedule = 20
    probe: float | None = None
    warm_start: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_positive("steps", "probe")

    def solve(self, inner: InnerSolution, rhs: Tensor, start: Tensor | None, step: Step) -> LinearSolution:
        if setting_at(self.steps, step) == 1 and inner.secants is not None:
            return SharedSecants().solve(inner, rhs, start, step)
        secants, size = self._secants(inner.evaluation, step), norm(rhs)
        solution = secants.apply(rhs) if start is None else start
        resolution = torch.finfo(rhs.dtype).eps ** 0.5
        floor = size * (4 * resolution if self.probe is None else finest_accuracy(rhs.dtype))
        active, residual, iterations = size > 0, size, 1
        while iterations < setting_at(self.steps, step) and active.any():
            iterations += 1
            change = secant_product(inner.evaluation, solution, self.probe)
            residual = torch.where(active, norm(rhs - change), residual)
            active = active & (residual > floor)
            secants.add(solution, change)
            solution = torch.where(active, secants.apply(rhs), solution)
        require_finite(residual, "A probe of the inner gradient is not finite. Lower probe or initial_scale.")
        return LinearSolution(solution, iterations, residual)
