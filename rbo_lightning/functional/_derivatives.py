"""Derivatives of a module's outer objective and inner solution, on one batch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._engine.base import BilevelBase, build_lazy_layers, require_trainable
from .._engine.batch_norm import RunningStatistics
from .._engine.engine import Engine
from .._engine.second_order import SecondOrder
from ..errors import ConfigurationError
from ..manifolds._point import Point, norm
from ..methods import Auto
from ..methods._method import Method
from ..problem._autograd import gradients_of, recordable, recording
from ..problem._hook_checks import matching, require_finite
from ..problem._hooks import Variables
from ..solvers import ConjugateGradient, ExactInverse, LinearSolver
from ..solvers.dense import require_dense_fits

Blocks = dict[str, Variables]


def hypergradient(
    module: BilevelBase, batch: Any, tol: float | None = None, method: Method | None = None
) -> Variables:
    """The Riemannian hypergradient by parameter name. The module, its warm start and `.grad` stay as they are.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        tol: Solve until the inner gradient and the linear residual are at most this, whatever the method.
        method: Without `tol`, whose estimate to return. None means the module's. `Auto` solves to working
            precision here; a method with fixed budgets gives what one of its steps would use.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic().build(batch)
        >>> gradient = rbo.hypergradient(task, batch)["x"]
        >>> matrix, target = batch
        >>> torch.allclose(gradient, task.x - target + torch.linalg.solve(matrix, task.x))
        True
    """
    if tol is not None and method is not None:
        raise ConfigurationError(
            "hypergradient got both tol and method. Give tol for the exact value, or a method."
        )
    parameters = require_trainable(module)
    method = Auto(tol) if tol is not None else method or module.method
    state = replace(module._state.scratch(exact=True), seed=None, warned=set())
    with recording(), RunningStatistics(module):
        loss = Engine(module, method, state).evaluate(batch).loss
        point = Point.of(parameters)
        gradient = point.gradient(gradients_of(loss, list(parameters.values())))
    require_finite(
        norm(gradient),
        "The hypergradient is not finite. Check any log, sqrt, norm or eigendecomposition of the parameters.",
    )
    return point.named(point.to_ambient(gradient))


def hyperhessian_product(
    module: BilevelBase, batch: Any, direction: Variables, tol: float | None = None, shift: float = 0.0
) -> Variables:
    """The Riemannian Hessian of the outer objective applied to a tangent vector, by parameter name.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        direction: The tangent vector by parameter name. A parameter that it leaves out stands still.
        tol: Bounds the inner gradient and the linear residuals. None means working precision.
        shift: Added to the inner Hessian's eigenvalues.

    References:
        Dyro, Schmerling, Aréchiga and Pavone, *Second-Order Sensitivity Analysis for Bilevel Optimization*,
        <https://arxiv.org/abs/2205.02329>.
    """
    parameters = require_trainable(build_lazy_layers(module, batch))
    given = {name: torch.zeros_like(parameter) for name, parameter in parameters.items()} | dict(direction)
    ambient = matching("direction", given, parameters)
    second = _second_order(module, batch, tol, ConjugateGradient(tol, shift=shift))
    point = second.outer_point
    return point.named(point.to_ambient(second.hessian()(point.from_ambient(ambient))))


def hyperhessian(module: BilevelBase, batch: Any, tol: float | None = None, shift: float = 0.0) -> Blocks:
    """The Riemannian Hessian of the outer objective as dense blocks, from one factorisation.

    `result[a][b]` has the shape `(*a.shape, *b.shape)`. Contracted with a tangent vector of parameter `b`, it
    gives that vector's term in `hyperhessian_product(...)[a]`.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        tol: Bounds the inner gradient and the linear residuals. None means working precision.
        shift: Added to the inner Hessian's eigenvalues.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic().build(batch)
        >>> rbo.hyperhessian(task, batch)["x"]["x"].shape
        torch.Size([3, 3])
    """
    size = _size(require_trainable(build_lazy_layers(module, batch)))
    require_dense_fits("Hessian of the outer objective", size**2, "Use rbo.hyperhessian_product.")
    second = _second_order(module, batch, tol, ExactInverse(shift))
    return _blocks(second.hessian(), second.outer_point, second.outer_point)


def solution_jacobian(
    module: BilevelBase, batch: Any, tol: float | None = None, shift: float = 0.0
) -> Blocks:
    """The derivative of the inner solution as dense blocks.

    `result[y][a]` has the shape `(*y.shape, *a.shape)`. Contracted with a tangent vector of parameter `a`, it
    gives the velocity of inner variable `y`.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        tol: Bounds the inner gradient and the linear residuals. None means working precision.
        shift: Added to the inner Hessian's eigenvalues.

    Example:
        >>> batch = rbo.data.RandomQuadratic(dimension=3).batch("train")
        >>> task = rbo.tasks.Quadratic().build(batch)
        >>> torch.allclose(rbo.solution_jacobian(task, batch)["y"]["x"], batch[0].inverse())
        True
    """
    second = _second_order(module, batch, tol, ExactInverse(shift))
    entries = _size(second.chart.tensors) * _size(second.outer_point.tensors)
    require_dense_fits("Jacobian of the inner solution", entries, "Use rbo.argmin and backpropagate.")
    return _blocks(second.solution_derivative, second.outer_point, second.chart.detach())


def solution_hessian(
    module: BilevelBase, batch: Any, tol: float | None = None, shift: float = 0.0
) -> dict[str, Blocks]:
    """The Riemannian Hessian of every entry of the inner solution.

    `result[y][a][b]` has the shape `(*y.shape, *a.shape, *b.shape)`. Contracted twice with a tangent vector,
    it gives the acceleration of `y`'s entries as the parameters follow the geodesic in that direction.

    Args:
        module: A `BilevelModule`.
        batch: What `embed` takes.
        tol: Bounds the inner gradient and the linear residuals. None means working precision.
        shift: Added to the inner Hessian's eigenvalues.
    """
    second = _second_order(module, batch, tol, ExactInverse(shift))
    outer = second.outer_point
    entries = _size(second.chart.tensors) * _size(outer.tensors) ** 2
    require_dense_fits("Hessian of the inner solution", entries, "Use rbo.argmin(order=2) and backpropagate.")
    basis = torch.cat([outer.from_ambient(unit) for unit in _units(outer)])
    result = {}
    for name, variable in second.chart.tensors.items():
        with recording():
            products = [second.hessian(entry) for entry in variable.flatten()]
        forms = torch.stack([basis @ torch.cat([product(u[None]) for u in basis]).mT for product in products])
        result[name] = _cut(forms, variable.shape, outer, outer)
    return result


def _second_order(module: BilevelBase, batch: Any, tol: float | None, linear: LinearSolver) -> SecondOrder:
    require_trainable(module)
    engine = Engine(module, Auto(tol), replace(module._state.scratch(exact=True), warned=set()))
    with recording():
        batch = recordable(batch)
        return SecondOrder(engine, batch, engine.adapt(batch)[0].point, linear)


def _size(variables: Variables) -> int:
    return sum(tensor.numel() for tensor in variables.values())


def _units(point: Point) -> Iterator[list[Tensor]]:
    """The ambient unit vectors, one after another."""
    for index in range(_size(point.tensors)):
        unit = point.zeros()
        unit[0, index] = 1
        yield point.split(unit)


def _blocks(operator: Callable[[Tensor], Tensor], source: Point, target: Point) -> Blocks:
    """The ambient matrix of a map between tangent spaces."""
    images = (target.to_ambient(operator(source.from_ambient(unit))) for unit in _units(source))
    columns = [torch.cat([part.flatten() for part in image]) for image in images]
    return _cut(torch.stack(columns, -1), (), target, source)


def _cut(matrix: Tensor, lead: tuple[int, ...], rows: Point, columns: Point) -> Blocks:
    def pieces(tensor: Tensor, point: Point, axis: int) -> Iterator[tuple[tuple[str, Tensor], Tensor]]:
        sizes = [variable.numel() for variable in point.tensors.values()]
        return zip(point.tensors.items(), tensor.split(sizes, axis), strict=True)

    return {
        a: {b: block.reshape((*lead, *x.shape, *y.shape)) for (b, y), block in pieces(band, columns, -1)}
        for (a, x), band in pieces(matrix, rows, -2)
    }
