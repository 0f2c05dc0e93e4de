"""Checks on what a user's hooks return, with messages that name the remedy."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import DivergenceError, ManifoldError, ProblemError
from ..manifolds._point import Point, manifold_of
from ..manifolds._registry import check_point
from ._hooks import BilevelHooks, Variables
from ._host import Numbers, every

_ONE_DTYPE = (
    "Use one floating dtype for the parameters, the inner variables and the batch: convert them with "
    ".float() or .double(), and make new tensors with new_zeros or dtype=."
)


class TaskFailure(DivergenceError):
    """The problem cannot be solved for the tasks that `failed` marks."""

    def __init__(self, cause: str, failed: Tensor | Numbers | None = None) -> None:
        marks = [] if failed is None else failed.flatten().tolist()
        self.tasks, self.total = [task for task, mark in enumerate(marks) if mark], len(marks)
        where = f"In task {', '.join(map(str, self.tasks))} of the batch: " if self.total > 1 else ""
        super().__init__(where + cause)


def require(sound: Numbers, cause: str) -> None:
    if not every(sound):
        raise TaskFailure(cause, ~sound)


def require_finite(values: Tensor, cause: str) -> None:
    """Fail the tasks whose row of `values` is not finite."""
    if math.isfinite(values.detach().sum().item()):  # then so is every term
        return
    failed = ~values.isfinite().all(-1)
    if failed.any():
        raise TaskFailure(cause, failed)


def check_parameters(parameters: Mapping[str, Tensor]) -> None:
    for name, parameter in parameters.items():
        if torch.nn.parameter.is_lazy(parameter):
            continue
        if not parameter.isfinite().all():
            raise ProblemError(f"The parameter {name!r} holds NaN or infinity. Give it finite values.")
        if (manifold := manifold_of(parameter)) is not None:
            check_point(manifold, parameter.detach(), name)


def initial_variables(hooks: BilevelHooks, batch: Any, parameters: Mapping[str, Tensor]) -> Variables:
    """The result of `init_inner`, checked."""
    try:
        inner = hooks.init_inner(batch)
    except ValueError as error:
        if "not lying on" not in str(error) or isinstance(error, ManifoldError):
            raise
        raise ManifoldError(
            f"init_inner made a starting point off its manifold. Pass it through manifold.projx first. {error}"
        ) from error
    if not isinstance(inner, Mapping) or not inner:
        raise ProblemError(
            f"init_inner returned {_describe(inner)}. Return a dict with at least one tensor, such as "
            "{'w': torch.zeros(3)}."
        )
    for name, tensor in inner.items():
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point() or not tensor.numel():
            raise ProblemError(
                f"init_inner returned {_describe(tensor)} for {name!r}. Return a floating-point tensor "
                "that is not empty."
            )
    _check_dtypes({**{f"inner[{name!r}]": tensor for name, tensor in inner.items()}, **parameters})
    leading = {tensor.shape[:1] for tensor in inner.values()}
    if hooks.per_task and (len(leading) > 1 or () in leading):
        shapes = {name: tuple(tensor.shape) for name, tensor in inner.items()}
        raise ProblemError(
            f"init_inner returned shapes {shapes}, but per_task is True. Give every inner variable the same "
            "leading task axis."
        )
    return dict(inner)


def _check_dtypes(variables: Mapping[str, Tensor]) -> None:
    examples = {tensor.dtype: name for name, tensor in variables.items()}
    if len(examples) > 1:
        found = ", ".join(f"{name} is {dtype}" for dtype, name in examples.items())
        raise ProblemError(f"The variables have mixed dtypes: {found}. {_ONE_DTYPE}")
    if not examples.keys() <= {torch.float32, torch.float64}:
        raise ProblemError(
            f"The variables are {next(iter(examples))}, but the solves need float32 or float64. For a "
            "backbone in low precision, use Trainer(precision='bf16-mixed')."
        )


def explain_dtype_clash(hook: str, error: RuntimeError) -> None:
    """Raise our error in place of torch's, if that one is about mixed floating dtypes."""
    text = str(error).lower()
    if ("double" in text or "float64" in text) and "float" in text.replace("float64", ""):
        raise ProblemError(f"{hook} met mixed dtypes ({error}). {_ONE_DTYPE}") from error


def check_loss(hook: str, loss: Any, point: Point) -> None:
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        raise ProblemError(f"{hook} returned {_describe(loss)}. Return a floating-point tensor.")
    shape = tuple(loss.shape)
    if point.per_task and shape != (point.tasks,):
        raise ProblemError(
            f"{hook} returned shape {shape}, but per_task is True and there are {point.tasks} tasks. "
            f"Return one value per task, shape ({point.tasks},), unless all share their inner variables: then "
            "set per_task = False."
        )
    if not point.per_task and shape not in ((), (1,)):
        raise ProblemError(
            f"{hook} returned shape {shape}, but per_task is False. Return a scalar, or set per_task = True."
        )
    if loss.dtype != point.dtype:
        raise ProblemError(
            f"{hook} returned dtype {loss.dtype}, but the variables are {point.dtype}. {_ONE_DTYPE}"
        )


def matching(source: str, given: Any, like: Mapping[str, Tensor], detach: bool = True) -> list[Tensor]:
    """The tensors of `given` in the order of `like`, which they must match in names and shapes."""
    wanted = {name: tuple(tensor.shape) for name, tensor in like.items()}
    found: Any = _describe(given)
    if isinstance(given, Mapping):
        found = {name: tuple(x.shape) if isinstance(x, Tensor) else _describe(x) for name, x in given.items()}
    if found != wanted:
        raise ProblemError(f"{source} gave {found}. Give a dict of tensors with these shapes: {wanted}.")
    return [(given[name].detach() if detach else given[name]).to(tensor) for name, tensor in like.items()]


def _describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    return "None" if value is None else f"a {type(value).__name__}"
