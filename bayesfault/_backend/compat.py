"""Everything that differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any


def arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces version 1 on import
        import arviz

    return arviz


def _is_arviz_1() -> bool:
    return not arviz().__version__.startswith("0.")


def inference_data(groups: Mapping[str, Any]) -> Any:
    """What this ArviZ takes: an `InferenceData` or an `xarray.DataTree`."""
    if _is_arviz_1():
        import xarray as xr

        return xr.DataTree.from_dict(dict(groups))
    return arviz().InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, Any]:
    """The groups as plain `xarray.Dataset`s."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def pointwise_loo(idata: Any, name: str) -> tuple[Any, Any]:
    """PSIS-LOO's score and Pareto k for each observation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller judges the Pareto k
        loo = arviz().loo(idata, var_name=name, pointwise=True, reff=1.0)
    return (loo.elpd_i if _is_arviz_1() else loo.loo_i).values, loo.pareto_k.values


def smoothed_weights(log_weights: Any) -> tuple[Any, float]:
    """Pareto-smoothed importance weights that sum to one, and their Pareto k."""
    import numpy as np

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller judges the Pareto k
        if _is_arviz_1():
            from arviz_stats.base import array_stats

            smoothed, pareto_k = array_stats.psislw(-log_weights)  # it takes log likelihoods
        else:
            smoothed, pareto_k = arviz().psislw(log_weights.copy())
    return np.exp(smoothed) / np.exp(smoothed).sum(), float(pareto_k)


def gradient_method(op_class: type) -> type:
    """Let an Op define `pullback`, which PyTensor 2 calls `L_op`."""
    if not hasattr(op_class.__mro__[1], "pullback"):
        op_class.L_op = lambda op, *arguments: op.pullback(*arguments)  # type: ignore[attr-defined]
    return op_class
