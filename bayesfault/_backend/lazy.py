"""PyMC and PyTensor, imported when first used: they take seconds, and `fit` does without them."""

from importlib import import_module
from typing import Any

from bayesfault._backend import compat


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._module_name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        compat.arviz()  # before PyMC imports it, with a notice that is not for our users
        return getattr(import_module(self._module_name), attribute)


pm: Any = _LazyModule("pymc")
pt: Any = _LazyModule("pytensor.tensor")
graph: Any = _LazyModule("bayesfault._backend.graph")
numpy_op: Any = _LazyModule("bayesfault._backend.numpy_op")
