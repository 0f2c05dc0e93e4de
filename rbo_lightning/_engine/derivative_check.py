"""The inner loss's derivatives against finite differences."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import ProblemError
from ..manifolds._point import dot, norm
from ..problem import Evaluation
from ..problem._autograd import gradients_of
from ..problem._graph import depends_on_any, nodes_behind
from ..problem._host import Numbers, every, read, some
from ..problem._residuals import ProximalResidual
from ..solvers._part import Step
from ..solvers._preconditioners import probes
from ..solvers.base import KINK_REMEDY, LOOSEST_ERROR

_LIBRARY = __name__.partition(".")[0]
_STEPS = (1.0, 10.0, 0.1, 100.0, 1e3, 1e4)  # times the cube root of the precision, the best for a unit scale


def check_derivatives(
    evaluation: Evaluation, step: Step, direction: Tensor | None, inputs: Sequence[Tensor]
) -> None:
    """Warn if a derivative along `direction` is wrong. With `inputs`, that includes the cross product in them.

    Differences can judge a loss near its minimum, where it must be smooth, and any custom autograd function.
    """
    suspects, minimised = ", ".join(sorted(_custom_functions(evaluation))), step.findings.minimised
    if step.findings.model_held and not (inputs or suspects):
        return
    wrong = []
    if isinstance(evaluation, ProximalResidual) and (minimised or suspects):
        # Differences of the residual would straddle its kinks. The solver checks the map by itself.
        wrong = _wrong_derivatives(evaluation.smooth, evaluation.scale * probes(evaluation.point, 1)[0])
    elif minimised and evaluation.is_gradient:
        wrong = _wrong_derivatives(evaluation, direction, inputs)
    elif minimised:
        wrong = _wrong_derivatives(evaluation)
    elif suspects and evaluation.is_gradient:
        fresh = evaluation.problem.uncounted().inner(evaluation.point.detach(), second_order=True)
        wrong = _wrong_derivatives(fresh)
    if wrong:
        step.warn(
            "second derivative",
            "The derivatives of the inner problem differ from finite differences of its gradient or its value (in the "
            f"{' and the '.join(wrong)} product), so the hypergradient is wrong. Look for detach(), no_grad, or a "
            f"custom autograd function{suspects and f' ({suspects})'} that is once_differentiable. "
            "rbo.methods.F2SA needs no second derivative. " + KINK_REMEDY,
        )


def _custom_functions(evaluation: Evaluation) -> set[str]:
    """The user's autograd functions in a loss, by name. One of torch's own that is known to be wrong is refused."""
    custom = set()
    for node in nodes_behind([evaluation.loss]):
        function = getattr(node, "_forward_cls", None)
        if function is not None and not function.__module__.startswith(_LIBRARY):
            custom.add(function.__name__)
        elif node.name().startswith("WeightNormInterface") and depends_on_any(node, evaluation.variables):
            raise ProblemError(
                "inner_loss applies weight_norm to an inner variable, and torch's second derivative of that is "
                "wrong. Run the network through rbo.models.Adaptable, or write the division by the norm out."
            )
    return custom


def _wrong_derivatives(
    evaluation: Evaluation, direction: Tensor | None = None, inputs: Sequence[Tensor] = ()
) -> list[str]:
    """A difference can fail by rounding or by curvature. So a derivative is wrong only if it agrees at no step
    length, while two lengths agree with each other.
    """
    problem, point = evaluation.problem, evaluation.point.detach()
    random = point.project(probes(point, 1)[0])
    direction = (
        random if direction is None else torch.where(norm(direction) > 0, point.project(direction), random)
    )
    direction = direction * (torch.where(point.extent > 0, point.extent, 1) / norm(direction))
    product = evaluation.product(direction)
    # The slope vanishes at a solution, so both sides get the change in it over the whole direction as their scale.
    bend = dot(direction, product).abs()

    def in_inputs(loss: Tensor) -> Tensor:
        return torch.cat([x.reshape(1, -1) for x in gradients_of(loss, inputs)], -1)

    claimed = {"Hessian": product}
    if evaluation.is_gradient:
        claimed["gradient's"] = dot(evaluation.gradient, direction) + bend
    if inputs:
        claimed["cross"] = in_inputs(evaluation._paired(direction))
    agreed: dict[str, Numbers] = dict.fromkeys(claimed, np.False_)
    refuted = dict(agreed)
    earlier: list[dict[str, Tensor]] = []
    unit = torch.finfo(point.dtype).eps ** (1 / 3)
    for length in (multiple * unit for multiple in _STEPS if multiple * unit <= 1):
        try:
            ahead, behind = (evaluation.near(point.move(sign * length * direction)) for sign in (1, -1))
        except torch.linalg.LinAlgError:
            continue
        if not _is_symmetric(ahead, behind, evaluation, 2 * length * direction):
            continue
        there, back = (end.point.transport(end.gradient, point) for end in (ahead, behind))
        measured = {"Hessian": (there - back) / (2 * length)}
        # Across a kink the two sides differ by as much as their mean errs, and that refutes nothing.
        uneven, error, size = read(
            *map(norm, (there + back - 2 * evaluation.gradient, measured["Hessian"] - product, product))
        )
        smooth = uneven / length < np.maximum(error, LOOSEST_ERROR * size)
        if evaluation.is_gradient:
            measured["gradient's"] = (ahead.value - behind.value) / (2 * length) + bend
        if inputs:
            measured["cross"] = in_inputs((ahead.loss - behind.loss) / (2 * length))
        for name, found in measured.items():
            error, size, *gaps = read(
                norm(claimed[name] - found), norm(found), *(norm(x[name] - found) for x in earlier)
            )
            agreed[name] = agreed[name] | (error <= LOOSEST_ERROR * size)
            for gap in gaps:
                refuted[name] = refuted[name] | (
                    (gap < LOOSEST_ERROR * np.minimum(error, size))
                    & (every(smooth) if name == "cross" else smooth)
                )
        # Each process has inputs of its own, and all must take the same steps.
        if all(problem.ranks.gather(all(map(every, agreed.values())))):
            return []
        earlier.append(measured)
    wrong = [name for name in claimed if some(refuted[name] & ~agreed[name])]
    return [name for name in wrong if name != "gradient's"] or wrong


def _is_symmetric(ahead: Evaluation, behind: Evaluation, centre: Evaluation, chord: Tensor) -> bool:
    """A step that meets the edge of its manifold, such as a face of the simplex, gives no central difference."""
    if centre.point.is_flat:
        return True
    ends = zip(ahead.point.tensors.values(), behind.point.tensors.values(), strict=True)
    error, size = read(norm(centre.point.from_ambient([a - b for a, b in ends]) - chord), norm(chord))
    return every(error <= LOOSEST_ERROR * size)
