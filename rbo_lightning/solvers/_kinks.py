"""Recognising a network with kinks, which no Newton method can solve, from the graph of its loss."""

from graphlib import TopologicalSorter
from typing import Any

from ..problem import Evaluation
from ..problem._graph import nodes_behind
from ._curvature import Conditioning
from ._part import Step

_KINKS = (
    "Relu",
    "LeakyRelu",
    "Prelu",
    "Hardtanh",
    "Threshold",
    "Clamp",
    "MaxPool",
    "AdaptiveMaxPool",
    "Maximum",
)
_LAYERS = ("Mm", "Addmm", "Bmm", "Baddbmm", "Mv", "Addmv", "Dot", "Linear", "Matmul", "Convolution")
_SMOOTH, _KINKED = 1, 2


def warn_of_network(evaluation: Evaluation, step: Step) -> bool:
    """Whether inner weights act on the result of a kink in other inner weights."""
    known = Conditioning(step.conditioning)
    if step.inspect and _is_network(evaluation):
        known.network = True
    if known.network:
        step.warn(
            "network",
            "The inner problem is a network with kinks (ReLU or max pooling). It has no smooth minimum, so "
            "implicit differentiation is unreliable. Use rbo.methods.LookAhead, or rbo.methods.MAML if per_task.",
        )
    return known.network


def _is_network(evaluation: Evaluation) -> bool:
    inner = {id(x) for x in evaluation.variables}
    depends: dict[Any, int] = {None: 0}
    inputs = {node: [source for source, _ in node.next_functions] for node in nodes_behind([evaluation.loss])}
    for node in filter(None, TopologicalSorter(inputs).static_order()):
        kinds, name = {depends[source] for source in inputs[node]}, type(node).__name__
        if name.startswith(_LAYERS) and {_SMOOTH, _KINKED} <= kinds:
            return True
        found = _SMOOTH if id(getattr(node, "variable", None)) in inner else max(kinds, default=0)
        depends[node] = _KINKED if found and name.startswith(_KINKS) else found
    return False
