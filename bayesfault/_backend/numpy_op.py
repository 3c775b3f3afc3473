"""A NumPy function with its own derivative, as a node of a PyTensor graph.

The recipe and the PyMC model thereby share one implementation of each solve.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from bayesfault._arrays import Array, PullBack, Symbolic
from bayesfault._backend.compat import gradient_method

Differentiable = Callable[..., tuple[Array, PullBack]]


@gradient_method
class NumpyOp(Op):
    def __init__(self, name: str, function: Differentiable, ndim: int) -> None:
        self.name, self.function, self.ndim = name, function, ndim
        self._last: tuple[list[Array], tuple[Array, PullBack]] | None = None

    def __str__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def evaluate(self, inputs: Sequence[Array]) -> tuple[Array, PullBack]:
        """The value and its gradient are asked for in turn, so the last evaluation is kept."""
        last = self._last
        if last is None or not all(map(np.array_equal, inputs, last[0])):
            copies = [np.array(value) for value in inputs]
            last = self._last = copies, self.function(*copies)
        return last[1]

    def make_node(self, *inputs: Symbolic) -> Apply:
        output = pt.tensor(dtype="float64", shape=(None,) * self.ndim)
        return Apply(self, [pt.as_tensor(value) for value in inputs], [output])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(self.evaluate(inputs)[0], dtype=float, order="C")

    def pullback(self, inputs: Symbolic, outputs: Symbolic, by_outputs: Symbolic) -> Symbolic:
        return PullBackOp(self)(*inputs, *by_outputs, return_list=True)


class PullBackOp(Op):
    def __init__(self, forward: NumpyOp) -> None:
        self.forward = forward

    def __str__(self) -> str:
        return f"gradient_of_{self.forward}"

    def make_node(self, *inputs: Symbolic) -> Apply:
        return Apply(self, list(inputs), [value.type() for value in inputs[:-1]])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        gradients = self.forward.evaluate(inputs[:-1])[1](inputs[-1])
        for output, gradient in zip(outputs, gradients, strict=True):
            output[0] = np.array(gradient, dtype=float, order="C")
