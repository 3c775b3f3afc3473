"""PyTensor graphs as NumPy functions, with no compiler."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.tracing import Traced, traced

_BEFORE_FUSION = 48.7  # a place in the sequence of PyTensor's rewrites
#: A decorator. PyTensor would note where each node was made, a sixth of the time to build a graph.
without_tracebacks = pytensor.config.change_flags(traceback__limit=0)


class NumpyFunction:
    """From a list of the values of `variables`, of any shapes, to a list of `outputs`."""

    def __init__(self, variables: Sequence[Symbolic], outputs: Sequence[Symbolic]) -> None:
        self._graph = variables, outputs
        self._by_shapes: dict[tuple[Any, ...], Traced] = {}

    def __call__(self, values: Sequence[Any]) -> list[Array]:
        values = [np.asarray(own, float) for own in values]
        shapes = tuple(own.shape for own in values)
        if shapes not in self._by_shapes:
            self._by_shapes[shapes] = traced(*self._graph, values)
        return self._by_shapes[shapes](values)


def stable(outputs: Sequence[Symbolic]) -> list[Symbolic]:
    """Copies in forms that do not overflow, as PyMC makes them: log(1 + x) as log1p(x)."""
    return rewrite_graph(clone_replace(list(outputs)), ("canonicalize", "stabilize", "merge"))


def with_gradients(density: Symbolic, variables: Sequence[Symbolic]) -> list[Symbolic]:
    """The density, and then its gradient by each variable."""
    (density,) = stable([density])
    return stable([density, *pytensor.grad(density, variables, disconnected_inputs="ignore")])


def initial_point(model: Any) -> dict[str, Array]:
    """PyMC's. It would compile this one call, and leave the source in the temporary folder."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return model.initial_point(0)


def depends_on(output: Symbolic, variable: Symbolic) -> bool:
    return variable in set(ancestors([output]))


@node_rewriter([pt.add, pt.mul])
def _two_at_a_time(graph: Any, node: Any) -> list[Symbolic] | None:
    """NumPy has no sum or product of three arrays, so one would be run element by element."""
    return [reduce(node.op, node.inputs)] if len(node.inputs) > 2 else None


def interpreted() -> dict[str, Any]:
    """`compile_kwargs` for PyMC's forward sampling, where a few draws are not worth compiling."""
    return {"mode": Mode("py", "fast_compile").register((in2out(_two_at_a_time), _BEFORE_FUSION))}
