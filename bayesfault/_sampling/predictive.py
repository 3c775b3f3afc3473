"""Data simulated from the prior and from the posterior."""

import warnings

import pymc as pm
import xarray as xr

from bayesfault._backend import compat
from bayesfault._backend.compiling import interpreted

_PRIOR_DRAWS = 200
_THINNING = 25


def predictive_groups(
    model: pm.Model, groups: dict[str, xr.Dataset], seed: int | None
) -> dict[str, xr.Dataset]:
    """Prior, prior predictive and posterior predictive draws, by PyMC's forward sampling."""
    options = {"model": model, "random_seed": seed, "compile_kwargs": interpreted()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The effect of Potentials")
        found = compat.groups_of(pm.sample_prior_predictive(_PRIOR_DRAWS, **options))
        if model.observed_RVs:
            few = {k: v for k, v in groups.items() if k == "constant_data"}
            few["posterior"] = groups["posterior"].thin(draw=_THINNING)
            trace = compat.inference_data(few)
            found |= compat.groups_of(
                pm.sample_posterior_predictive(trace, progressbar=False, **options)
            )
    return {name: group for name, group in found.items() if name.endswith(("prior", "predictive"))}
