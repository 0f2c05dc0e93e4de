"""One problem through evaluation, training and `rbo.solve`, judged by its closed form in float64."""

import copy
import warnings
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import lightning
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

import rbo_lightning as rbo

from .problems import DOUBLE, TABLES, Case

TRAINING_STEPS = 6
EPOCHS = 32


@dataclass
class Verdict:
    case: Case
    resolvable: bool
    """Whether the dtype's precision times the condition number is within a thousandth."""
    errors: dict[str, float] = field(default_factory=dict)
    """Each as a multiple of what is allowed."""
    complaints: list[str] = field(default_factory=list)
    silent: list[str] = field(default_factory=list)
    """The errors of the stages that did not complain."""

    out_of_time: bool = False

    @property
    def outcome(self) -> str:
        if self.silent:
            return "wrong, no warning"
        if self.out_of_time:
            return "out of time"
        return "warned" if self.complaints else "solved"


class OutOfTime(BaseException):
    """Raise it, from a signal handler, to end a trial."""


class _Truth:
    def __init__(self, module: Any, data: tuple[Tensor, ...]) -> None:
        self.module, self.twin, self.data = (
            module,
            copy.deepcopy(module).double(),
            tuple(x.double() for x in data),
        )

    def value(self, x: Tensor | None = None) -> Tensor:
        self.twin.x.data = (self.module.x if x is None else x).detach().to(DOUBLE, copy=True)
        return self.twin.outer_loss(self.twin.exact_inner(self.data), self.data).mean()

    def gradient_error(self, egrad: Tensor) -> float:
        (right,) = torch.autograd.grad(self.value(), self.twin.x)
        found, x = egrad.double(), self.twin.x
        if hasattr(x, "manifold"):
            found, right = (x.manifold.proju(x.detach(), each) for each in (found, right))
        return float((found - right).norm() / right.norm())

    def _least_nearby(self) -> float:
        unit, scale, on_sphere = self.twin.outer_unit, self.value().item(), hasattr(self.twin.x, "manifold")

        def objective(natural: Any) -> float:
            x = torch.tensor(natural)
            return self.value(x / x.norm() if on_sphere else unit * x).item() / scale

        start = self.module.x.detach().double().numpy() / unit
        bounds = [(entry - 0.3, entry + 0.3) for entry in start]
        return (
            scale * minimize(objective, start, method="L-BFGS-B", jac="3-point", bounds=bounds, tol=1e-14).fun
        )

    def share_left(self, first: float) -> float:
        """Of the way from the first value down to the least nearby. For a table, of the value itself."""
        value, best = self.value().item(), self.twin.optimum()
        if best is not None:
            least = self.value(best).item()
            # Some problems have a second minimum, which is as right an answer.
            least = least if value - least < 1e-7 * (first - least) else self._least_nearby()
            return (value - least) / (first - least)
        least = value
        for sign in (-1, 1):
            for shift in (0.01, 0.1, 0.3, 1):
                # Beyond a rise lies another minimum.
                if (there := self.value(self.module.x + sign * shift).item()) > value:
                    break
                least = min(least, there)
        return (value - least) / value


def _fit(module: Any, loader: DataLoader, epochs: int, *callbacks: lightning.Callback) -> None:
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer = lightning.Trainer(
        accelerator="cpu", devices=1, max_epochs=epochs, callbacks=list(callbacks), **quiet
    )  # type: ignore[arg-type]
    trainer.fit(module, loader)


def _evaluation(module: Any, data: Any, truth: _Truth) -> dict[str, float]:
    found = module.outer_loss(*module.adapt(data)).mean().item()
    return {"outer loss": abs(found / truth.value().item() - 1) / (1e-4 if module.dtype == DOUBLE else 1e-3)}


def _training(module: Any, data: Any, truth: _Truth) -> dict[str, float]:
    errors = []

    class Watch(lightning.Callback):
        def on_after_backward(self, *_: Any) -> None:
            errors.append(truth.gradient_error(module.x.grad))

    _fit(module, DataLoader([data], batch_size=None), TRAINING_STEPS, Watch())
    return {"hypergradient": max(errors) / 0.1}


def _solve(module: Any, data: Any, truth: _Truth) -> dict[str, float]:
    values: list[float] = []
    result = rbo.solve(module, data, max_steps=100, callback=lambda _: values.append(truth.value().item()))
    if not result.converged:
        warnings.warn(f"rbo.solve ended as {result.status}", rbo.ConvergenceWarning, stacklevel=1)
    rounding = 1e-9 if module.dtype == DOUBLE else 1e-4
    rise = max((after / before - 1 for before, after in pairwise(values)), default=0)
    return {
        "optimum": truth.share_left(values[0]) / (1e-6 if module.dtype == DOUBLE else 1e-4),
        "rise": rise / rounding,
    }


def _mini_batches(module: Any, data: Any, truth: _Truth) -> dict[str, float]:
    first = truth.value().item()
    _fit(module, DataLoader(TensorDataset(*data), 32, shuffle=True), EPOCHS * 512 // len(data[0]))
    left, twin = truth.share_left(first), truth.twin
    truth.value()
    found = {name: x.double() for name, x in module.inner_solution.items()}
    excess = (
        twin.inner_loss(found, truth.data) / twin.inner_loss(twin.exact_inner(truth.data), truth.data) - 1
    )
    return {"optimum": left / 0.01, "inner loss": excess.item() / 0.02}


def run(seed: int, kind: str = "smooth") -> Verdict:
    case = Case.draw(seed, kind)
    verdict = None
    for stage in (
        (_evaluation, _mini_batches) if case.batching == "mini-batches" else (_evaluation, _training, _solve)
    ):
        module, data = case.build()
        verdict = verdict or Verdict(case, module.condition * torch.finfo(case.dtype).eps <= 1e-3)
        errors, complaints = {}, []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rbo.ConvergenceWarning)
            try:
                errors = stage(module, data, _Truth(module, data))
            except rbo.BilevelError as error:
                complaints.append(str(error))
            except OutOfTime:
                verdict.out_of_time = True
                break
        complaints += [str(x.message) for x in caught if x.category is rbo.ConvergenceWarning]
        # A table's best penalty may well be none. Being told so excuses no error.
        complaints = [x for x in complaints if not (case.spectrum in TABLES and "running away" in x)]
        verdict.errors |= errors
        verdict.complaints += complaints
        verdict.silent += [name for name, error in errors.items() if not error <= 1 and not complaints]
    assert verdict is not None
    return verdict
