"""One PyTensor operation: on the tape if it is small and simple, and otherwise by NumPy."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.op import HasInnerGraph
from pytensor.ifelse import IfElse
from pytensor.tensor import basic, math, subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.tape import Code, Tape

#: These only rearrange the elements of their first input.
_MOVING = (
    SpecifyShape,
    Reshape,
    basic.Alloc,
    basic.Split,
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),  # gone in PyTensor 3
)
_SETTING = (
    subtensor.IncSubtensor,
    subtensor.AdvancedIncSubtensor,
    getattr(subtensor, "AdvancedIncSubtensor1", subtensor.AdvancedIncSubtensor),
)
_PASSING = ViewOp, basic.ScalarFromTensor
_REDUCING = {math.Sum: Code.Add, math.Max: Code.Maximum, math.All: Code.AND, math.Any: Code.OR}


def keeps_shapes(op: Any, varying: Sequence[Symbolic]) -> bool:
    """Is it certain that the values of these inputs cannot change the shapes of the results?"""
    if isinstance(op, (Elemwise, CAReduce, DimShuffle, basic.MakeVector, *_PASSING)):
        return True
    known = Blockwise, math.Dot, basic.Join, *_MOVING, *_SETTING
    has_no_index = all(getattr(own, "dtype", None) == "float64" for own in varying)
    is_known = isinstance(op, known) or hasattr(op, "gufunc_signature")
    return isinstance(op, CheckParameterValue) or (is_known and has_no_index)


def on_tape(
    node: Any, tape: Tape, examples: Sequence[Any], places: Callable[[int], Array]
) -> list[Array] | None:
    """The places of the results, from those of each input; None if the tape cannot do it.

    The node keeps its shapes, so any index among its inputs is the constant in `examples`.
    """
    op, output, every = node.op, node.outputs[0], range(len(examples))
    dtype = getattr(output, "dtype", None)
    if isinstance(op, _PASSING):
        return [places(0)]
    if isinstance(op, DimShuffle):
        return _perform(node, [places(0)])
    if isinstance(op, basic.MakeVector):
        return [np.array([places(k) for k in every])]
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        holds = tape.apply(Code.AND, *map(places, every[1:]), tape.put(np.ones(())))
        return [tape.apply(Code.Switch, holds, places(0), tape.put(np.array(-np.inf)))]
    if isinstance(op, Elemwise):
        if isinstance(op.scalar_op, ps.Cast | ps.Identity | ps.Second) and dtype == "float64":
            return [np.broadcast_to(places(-1), np.broadcast(*examples).shape)]
        code = Code.__members__.get(type(op.scalar_op).__name__)
        if code and dtype == ("bool" if code > Code.Switch else "float64"):
            return [tape.apply(code, *map(places, every))]
    if type(op) in _REDUCING and dtype == node.inputs[0].dtype and np.size(examples[0]):
        axes = range(node.inputs[0].ndim) if op.axis is None else op.axis
        return [tape.reduce(_REDUCING[type(op)], places(0), tuple(axes))]
    if dtype != "float64":
        return None
    if isinstance(op, _MOVING):
        return _moved(node, [places(0), *examples[1:]])
    if isinstance(op, basic.Join):
        return _moved(node, [places(k) if np.ndim(examples[k]) else examples[k] for k in every])
    if isinstance(op, _SETTING):
        if op.set_instead_of_inc:
            return _moved(node, [places(0), places(1), *examples[2:]])
        zeros, ones = np.zeros(np.shape(examples[0]), int), np.ones(np.shape(examples[1]), int)
        if _moved(node, [zeros, ones, *examples[2:]])[0].max(initial=0) <= 1:  # no index repeats
            return [
                tape.apply(Code.Add, places(0), *_moved(node, [zeros, places(1), *examples[2:]]))
            ]
    return None


def _moved(node: Any, inputs: list[Any]) -> list[Array]:
    """PyTensor moves the places as it would the values."""
    return [np.asarray(own, int) for own in _perform(node, inputs)]


def _perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), storage)
    return [own[0] for own in storage]


def by_numpy(node: Any) -> Callable[..., list[Any]]:
    """A function from the node's inputs to its results, which holds no other node."""
    node = node.clone_with_new_inputs([own.type() for own in node.inputs])
    op, dtype = node.op, getattr(node.outputs[0], "dtype", None)
    if isinstance(op, HasInnerGraph | IfElse):  # these run only within a function
        return pytensor.function(
            node.inputs, node.outputs, "FAST_COMPILE", on_unused_input="ignore"
        )
    if isinstance(op, math.Dot):
        return lambda left, right: [np.asarray(left @ right)]
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return lambda value, *holds: [value if all(holds) else np.full_like(value, -np.inf)]
    if isinstance(op, CAReduce) and not hasattr(op.scalar_op, "nfunc_spec"):
        # Once it has run, such an operation cannot be pickled.
        return lambda terms: _perform(
            Apply(copy(op), node.inputs, [node.outputs[0].type()]), [terms]
        )
    # PyTensor's checks take longer than these do, and it adds three arrays element by element.
    named = getattr(op.scalar_op, "nfunc_spec", None) if type(op) is Elemwise else None
    ufunc = getattr(np, named[0], None) if named else None
    if isinstance(ufunc, np.ufunc) and (ufunc.nin, ufunc.nout, dtype) == (2, 1, "float64"):
        return lambda a, *rest: [np.asarray(reduce(ufunc, rest, a.astype(float, copy=False)))]
    return lambda *inputs: _perform(node, inputs)
