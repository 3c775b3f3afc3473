"""Names for the array types in signatures."""

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
#: A PyTensor variable or a NumPy array: formulas that take one serve the recipe and PyMC alike.
Symbolic = Any
#: Takes the gradient by a function's output to the gradients by each of its inputs.
PullBack = Callable[[Array], Sequence[Array]]
