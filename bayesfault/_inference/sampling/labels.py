"""The chains' arrays as ArviZ's groups, with names, coordinates and units."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesfault._backend.graph import data_values, observed_value
from bayesfault._jobs.checkpoint import Block

_UNITS = {
    "z": "km",
    "coefficients": "km",
    "limit_coefficients": "km",
    "x_km": "km",
    "y_km": "km",
    "kappa": "km-2",
    "event_kappa": "km-2",
    "roughness": "km-1",
    "scatter": "km",
    "depth_offset": "km",
    "epicentre_offset": "km",
    "tensor_coefficients": "km",
    "strike_bend": "degree",
    "dip_bend": "degree",
    "bend_length": "km",
    "tilt_length": "km",
    "shared_rotation": "degree",
    "bias": "degree",
    "rupture_length": "km",
    "rupture_width": "km",
    "mean_rake": "degree",
    "potency": "m",
    "rho": "m",
}
#: A field of tensors comes in any unit. Its σ is the noise itself, and not a factor on errors.
_FIELD_UNITS = dict.fromkeys(("potency", "rho", "sigma"), "the unit of the input tensors")


def labelled(model: pm.Model, values: Block) -> dict[str, xr.Dataset]:
    groups: dict[str, dict[str, Any]] = {}
    for key, array in values.items():
        group, name = key.split("/", 1)
        dims = (
            () if group in ("sample_stats", "log_prior") else model.named_vars_to_dims.get(name, ())
        )
        dims = [*dims, *(f"{name}_dim_{k}" for k in range(len(dims), array.ndim - 2))]
        groups.setdefault(group, {})[name] = (("chain", "draw", *dims[: array.ndim - 2]), array)
    for variable in model.observed_RVs:
        observed = observed_value(model, variable)
        dims = model.named_vars_to_dims.get(variable.name)
        dims = dims or [f"{variable.name}_dim_{k}" for k in range(observed.ndim)]
        groups.setdefault("observed_data", {})[variable.name] = (dims, observed)
    # PyMC takes data that are not recorded here to have changed, and would redraw what they touch.
    observations = {f"{variable.name}_observed" for variable in model.observed_RVs}
    for name, value in data_values(model).items():
        if name not in observations:
            dims = model.named_vars_to_dims.get(name) or [
                f"{name}_dim_{k}" for k in range(value.ndim)
            ]
            groups.setdefault("constant_data", {})[name] = (dims, value)
    datasets = {group: xr.Dataset(variables) for group, variables in groups.items()}
    units = _UNITS | (_FIELD_UNITS if "tensors" in model.named_vars else {})
    for group, dataset in datasets.items():
        for dim, size in dataset.sizes.items():
            dataset.coords[dim] = np.array(model.coords.get(dim) or np.arange(size))
        for label in map(str, dataset.variables) if group == "posterior" else ():
            if label not in dataset.dims or label in _UNITS:
                dataset[label].attrs["units"] = units.get(
                    label, "m" if label.endswith("_atmosphere") else "1"
                )
    return datasets
