"""The numbers that a paper quotes of one sheet, each with its interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesfault._arrays import Array, spread_rows
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import plane_axes
from bayesfault._geometry.rupture_size import stress_drop_mpa
from bayesfault._geometry.sheet import Sheet
from bayesfault._output.slip_on_cells import SheetSource

#: By quantity: its value, the two ends of its 90% interval, and its unit.
Rows = dict[str, tuple[float, float, float, str]]
_MOST_DRAWS = 1000


def table_of(rows: Rows) -> xr.Dataset:
    columns = zip(("value", "q05", "q95", "unit"), zip(*rows.values(), strict=True), strict=True)
    named = {name: ("quantity", list(values)) for name, values in columns}
    return xr.Dataset(named, {"quantity": list(rows)})


def _stated(values: Mapping[str, Any], stem: str, suffix: str, unit: str) -> tuple:
    """As the summary has it, so that one quantity has one value."""
    return *(values.get(stem + end + suffix, np.nan) for end in ("", "_q05", "_q95")), unit


def _drawn(draws: Array, unit: str) -> tuple:
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    return (middle, low, high, unit) if len(draws) > 1 else (middle, np.nan, np.nan, unit)


def moment_rows(summary: Mapping[str, Any]) -> Rows:
    if "mw" not in summary:
        return {}
    mw = _stated(summary, "mw", "", "")
    value, low, high = map(tensors.moment_from_magnitude, mw[:3])
    return {"mw": mw, "moment": (value, low, high, "N m")}


def kappa_rows(hyperparameters: Mapping[str, Any]) -> Rows:
    return {"kappa": _stated(hyperparameters, "kappa", "", "km-2")}


def shape_rows(summary: Mapping[str, Any]) -> Rows:
    surface = summary["surface"]
    angles = [name for name in ("strike", "dip") if f"{name}_deg" in surface]
    rows = {name: _stated(surface, name, "_deg", "degree") for name in angles}
    for name, bend in summary["curvature"].items():
        rows[f"curvature_{name}"] = _stated(bend, "angle", "_deg", "degree")
    return rows | {"modelled_area": _stated(surface, "area", "_km2", "km2")}


def rake_rows(surface: Mapping[str, Any], source: SheetSource) -> Rows:
    """Of the summed tensor, on the plane of the mean strike and dip. It may pass ±180°."""
    if "strike_deg" not in surface:
        return {}
    along, up_dip, normal = plane_axes(surface["strike_deg"], surface["dip_deg"])
    slip = tensors.from_coefficients(source.moment_nm) @ normal @ (along + 1j * up_dip)
    rake_deg = np.angle(slip.mean(), deg=True) + np.angle(slip * slip.mean().conj(), deg=True)
    return {"rake": _drawn(rake_deg, "degree")}


def _autocorrelation_width_km(profile: Array, line_km: Array) -> Array:
    """(draws,) of (draws, n) slip: its width if it were uniform (Mai and Beroza 2000)."""
    return np.diff(line_km).mean() * profile.sum(axis=1) ** 2 / ((profile**2).sum(axis=1) + 1e-300)


def slip_rows(sheet: Sheet, source: SheetSource) -> Rows:
    chosen = spread_rows(len(sheet.draws), _MOST_DRAWS)
    cells, sheet = source.on_cells, sheet.thinned(_MOST_DRAWS)
    moment_per_m, area_km2 = cells["moment_per_m"].values, cells["area_km2"].values
    slip_m = source.slip_m[chosen].reshape(-1, *area_km2.shape) * (moment_per_m > 0)
    length_km = _autocorrelation_width_km(slip_m.sum(axis=2), sheet.x_km)
    width_km = _autocorrelation_width_km(slip_m.sum(axis=1), sheet.y_km)
    area_km2 = np.maximum(length_km * width_km, area_km2.mean())
    moment_nm = tensors.moment_from_magnitude(source.mw[chosen])
    stress_mpa = stress_drop_mpa(moment_nm, np.sqrt(area_km2))
    rows = {
        "peak_slip": _drawn(slip_m.max(axis=(1, 2)), "m"),
        "mean_slip": _drawn((slip_m * cells["area_km2"].values).sum(axis=(1, 2)) / area_km2, "m"),
        "stress_drop": _drawn(stress_mpa, "MPa"),
        "length": _drawn(length_km, "km"),
        "width": _drawn(width_km, "km"),
    }
    if not sheet.frame.geographic:
        return rows
    weight = (slip_m * moment_per_m).reshape(len(chosen), -1)
    centroid_km = np.einsum("dn,dni->di", weight, sheet.points_km(sheet.nodes_km))
    centroid_km /= np.maximum(weight.sum(axis=1, keepdims=True), 1.0)
    lon, lat, depth_km = sheet.frame.local_to_geographic(centroid_km).T
    lon = lon[0] + (lon - lon[0] + 180) % 360 - 180  # an interval may cross the date line
    return rows | {
        "centroid_lon": _drawn(lon, "degree"),
        "centroid_lat": _drawn(lat, "degree"),
        "centroid_depth": _drawn(depth_km, "km"),
    }
