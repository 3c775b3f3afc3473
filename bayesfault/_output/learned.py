"""The hyperparameters of a run, as numbers and as notes on how they were found."""

from typing import Any

import numpy as np
import xarray as xr

from bayesfault._config.settings import Settings
from bayesfault._data.catalogue.shared_events import SharedEvents
from bayesfault._inference.fit.correlated_fit import CorrelatedFit
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._model.slip.rupture import tilt_area_km2
from bayesfault._output.quantities import interval


def hyperparameters(optimum: Optimum, groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """The recipe's values, replaced by posterior medians and intervals where they were sampled."""
    values, draws, fit = dict(optimum.state.values), groups["posterior"], optimum.orientations
    values |= {name: held for name, held in optimum.held.values.items() if name in values}
    values = {k: v for k, v in values.items() if not k.endswith(("_variance_factor", "_white"))}
    fixed = groups.get("constant_data", xr.Dataset())
    values |= {name: fixed[name].values for name in values if name in fixed}
    drawn = {k: draws[k].values.reshape(-1, *draws[k].shape[2:]) for k in values if k in draws}
    at_each_draw = values | drawn
    if isinstance(optimum.following, CorrelatedFit):
        variance = optimum.following.covariance.variance(at_each_draw)
    else:
        area_km2 = tilt_area_km2(optimum.state.segment)
        area_km2 = area_km2 if fit is None else fit.mechanisms.independent_area_km2
        variance = 1 / (at_each_draw["kappa"] * area_km2)
        if (table := optimum.aftershocks or fit) is not None:
            values["redundancy"] = table.mechanisms.redundancy
    for name, own in drawn.items():
        values |= interval(name, "", own, np.median(own, axis=0))
    angle_deg = np.atleast_1d(np.degrees(np.sqrt(variance)))
    values |= interval("kappa_angle", "deg", angle_deg, np.median(angle_deg, axis=0))
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def learned_notes(settings: Settings, optimum: Optimum) -> list[str]:
    surface, fit, notes = settings.surface, optimum.orientations, []
    if surface.kappa == "auto":
        how = "estimated from" if surface.coupling == "conditional" else "learned from"
        notes.append(f"kappa: {how} how far the planes lean from the surface")
    if surface.prior == "bent-plane":
        notes.append("surface: a plane plus a bend, whose size and length are learned")
    elif surface.prior == "third-difference" and surface.smoothing == "auto":
        notes.append("smoothing: learned from the data; it carries z where they say nothing")
    if isinstance(optimum.following, CorrelatedFit):
        counted = optimum.following.covariance.counted
        if not counted.all():
            notes.append(
                f"cells: {np.sum(~counted)} of {len(counted)} do not shape the surface, since "
                "their tensors are not slip on it in the fault's direction"
            )
    if fit is not None and round(fit.mechanisms.redundancy, 1) > 1:
        notes.append(
            f"errors are correlated: {fit.mechanisms.redundancy:.1f} neighbouring "
            "records count as one"
        )
    return notes


def held_by_data(optimum: Optimum) -> list[dict[str, str]]:
    if not isinstance(optimum.data.events, SharedEvents):
        return []
    return [{"name": "event_places", "meaning": "where events are dense, on each segment and off"}]
