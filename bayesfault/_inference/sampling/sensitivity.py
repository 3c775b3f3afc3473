"""How far the surface and its band depend on each hyperprior, by power-scaling the draws."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfault._arrays import Array
from bayesfault._backend import compat

#: Powers of a prior's density: they multiply its standard deviation by √2 and by 1/√2.
_POWERS = {"wider": 0.5, "narrower": 2.0}
#: A band that changes by more than this share is set by the prior.
_PRIOR_LED_SHARE = 0.15
#: Errors that all the data share, and heavy tails. They are there to widen the band.
_NEVER_LEARNED = ("depth_offset", "epicentre_offset", "apparent_depth", "_variance_factor")
_MOST_NODES = 200
FEWEST_DRAWS = 400


def _mean_and_band(z_km: Array, order: Array, weights: Array) -> tuple[Array, Array]:
    """(nodes,) each. `order` sorts the (draws, nodes) values."""
    below, ranked = np.cumsum(weights[order], axis=0), np.take_along_axis(z_km, order, axis=0)
    nodes = np.arange(z_km.shape[1])
    low, high = (ranked[np.argmax(below >= share, axis=0), nodes] for share in (0.05, 0.95))
    return weights @ z_km, high - low


def prior_sensitivity(groups: dict[str, xr.Dataset], constrained: Array) -> list[dict[str, Any]]:
    """A row for each hyperprior and power, with medians over the `constrained` nodes."""
    z_km = groups["posterior"]["z"].values.reshape(-1, constrained.size)
    if "log_prior" not in groups or len(z_km) < FEWEST_DRAWS:
        return []
    nodes = np.flatnonzero(constrained | ~constrained.any())
    z_km = z_km[:, nodes[:: len(nodes) // _MOST_NODES + 1]]
    order, rows = np.argsort(z_km, axis=0), []
    mean_km, band_km = _mean_and_band(z_km, order, np.full(len(z_km), 1 / len(z_km)))
    for name, log_prior in groups["log_prior"].data_vars.items():
        for label, power in _POWERS.items():
            weights, pareto_k = compat.smoothed_weights((power - 1) * log_prior.values.ravel())
            moved_km, scaled_km = _mean_and_band(z_km, order, weights)
            rows.append(
                {
                    "variable": str(name),
                    "prior": label,
                    "surface_shift_km": float(np.median(np.abs(moved_km - mean_km))),
                    "band_change": float(np.median(scaled_km / band_km) - 1),
                    "pareto_k": pareto_k,
                }
            )
    return rows


def sensitivity_warnings(rows: list[dict[str, Any]]) -> list[str]:
    # Beyond this Pareto k, a few draws carry the weights, and the change is their noise.
    largest = sorted(
        (row for row in rows if row["pareto_k"] < 0.7), key=lambda row: abs(row["band_change"])
    )
    led = {row["variable"]: row for row in largest if abs(row["band_change"]) > _PRIOR_LED_SHARE}
    return [
        f"The prior of {name}, and not the data, sets the error bars: with that prior 1.4 times "
        f"{row['prior']}, the 90% band changes by {row['band_change']:+.0%}. Set it under [priors] "
        "from what you know, or add data."
        for name, row in led.items()
        if not name.endswith(_NEVER_LEARNED)
    ]
