"""What a run holds of one sheet: its nodes, its records, and whether one surface suits them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesfault._arrays import Array
from bayesfault._data.catalogue.mechanisms import potency_weight
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import strike_and_dip
from bayesfault._geometry.segment import Segment
from bayesfault._geometry.sheet import Sheet
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._inference.fit.sheet_checks import check_sheet
from bayesfault._output import estimates, quantities
from bayesfault._output.bends import bends_of
from bayesfault._output.estimates import Rows
from bayesfault._output.record_tables import normals_table, records_table
from bayesfault._output.slip_on_cells import SheetSource
from bayesfault._setup.problem import Piece

#: The variables that hold the part of the coefficients which follows the tensors.
_TENSOR_PARTS = ("limit_coefficients", "tensor_coefficients")


@dataclass(frozen=True, eq=False)
class SheetDetails:
    sheet: Sheet
    draws: xr.Dataset
    weight: Array  #: by node
    details: dict[str, xr.Dataset]
    summary: dict[str, Any]
    warnings: list[str]
    estimates: Rows


def describe_sheet(
    piece: Piece,
    optimum: Optimum,
    draws: xr.Dataset,
    source: SheetSource | None,
    laplace: Array | None,
    discrepancy: Array,
    prior_root: Array | None,
) -> SheetDetails:
    """All the arguments are those of this sheet alone. `prior_root` is as in `bends_of`."""
    segment, frame, tensor = piece.segment, piece.segment.frame, piece.tensor
    sheet = segment.sheet(draws["coefficients"].values.reshape(-1, segment.splines.size))
    sheet = replace(sheet, laplace=laplace, discrepancy=discrepancy if len(discrepancy) else None)
    angles = quantities.attitudes_deg(sheet.uncertain, sheet.nodes_km) if frame.geographic else None
    columns, weight = quantities.node_columns(sheet, angles), node_weight(optimum)
    details, summary, warnings = dict[str, xr.Dataset](), dict[str, Any](), list[str]()
    if source is not None:
        assert optimum.state.potency is not None
        details["source"], tensor = (
            source.on_cells,
            tensors.from_coefficients(optimum.state.potency),
        )
        slipped_on = sheet.mean if len(sheet.draws) > 1 else optimum.history[-1]
        columns |= _slip_columns(source.on_cells, segment.cells_on(slipped_on), columns["strike"])
    if (fit := optimum.orientations) is not None:
        local = None if tensor is None else frame.axes @ tensor @ frame.axes.T
        checks = check_sheet(segment.splines, fit, local, piece.settings.surface.kappa != "auto")
        summary["one_sheet"], warnings = checks.summary, checks.warnings
        details["normals"] = normals_table(sheet, fit, tensor, checks.maps)
    if piece.catalogue is not None and optimum.catalogue_fit is not None:
        details["records"] = records_table(piece.catalogue, optimum.catalogue_fit, sheet)
    buried = columns.get("depth_km", np.inf) + optimum.data.ground_km(segment.cells) > -1e-3
    reached = _above_the_deepest_event(sheet, details.get("records")) | (source is not None)
    columns["constrained"] = ((weight > 0.1) & buried & reached).astype(np.int8)
    if len(sheet.draws) > 1 and optimum.following is not None:
        columns |= _variance_split(segment, draws)
    details["surface"] = xr.Dataset(
        {k: (("x_km", "y_km"), v.reshape(segment.cells.shape)) for k, v in columns.items()},
        {"x_km": segment.x_km, "y_km": segment.y_km},
    )
    if laplace is not None:
        details["laplace"] = xr.Dataset({"departures": (("draw", "coefficient"), laplace)})
    if len(discrepancy):
        details["discrepancy"] = xr.Dataset({"root": (("move", "coefficient"), discrepancy)})
    if optimum.history:
        details["history"] = xr.Dataset(
            {"coefficients": (("iteration", "coefficient"), np.array(optimum.history))}
        )
    if len(elevations := optimum.data.pins):
        pins = np.column_stack([elevations.points_km, elevations.sd_km])
        names = "x_km", "y_km", "z_km", "sd_km"
        details["pins"] = xr.Dataset({k: ("pin", v) for k, v in zip(names, pins.T, strict=True)})
    summary["surface"] = quantities.overall(sheet, weight + 1e-9) | spread_of([details["surface"]])
    summary["curvature"] = bends_of(sheet, weight + 1e-9, prior_root)
    rows = estimates.shape_rows(summary)
    if source is not None:
        own_mw = quantities.interval("mw", "", source.mw, np.array(source.mean_mw))
        summary |= {name: float(value) for name, value in own_mw.items()}
        rows |= estimates.rake_rows(summary["surface"], source)
        rows |= estimates.moment_rows(summary) | estimates.slip_rows(sheet, source)
    if angles is not None and laplace is not None:  # a fit's one draw is the fit itself
        angles = np.array([columns["strike"], columns["dip"]])
    elif angles is not None and len(discrepancy):  # which widens the band, and not the draws
        angles = quantities.attitudes_deg(sheet, sheet.nodes_km)
    draws = _with_derived(draws, angles, source)
    return SheetDetails(sheet, draws, weight, details, summary, warnings, rows)


def _slip_columns(source: xr.Dataset, slipped_on: Cells, strike: Array) -> dict[str, Array]:
    names = "potency_m", "slip_m", "slip_q05_m", "slip_q95_m", "rake", "rake_q05", "rake_q95"
    columns = {name: source[name].values.ravel() for name in names if name in source}
    # On a steep fault, the surface that is reported may lean the other way from those cells.
    sign = np.sign(np.cos(np.radians(strike - strike_and_dip(slipped_on.normal)[0])))
    if "rake_q05" in columns:
        ends = np.sort([sign * columns["rake_q05"], sign * columns["rake_q95"]], axis=0)
        columns["rake_q05"], columns["rake_q95"] = ends
    return columns | {"rake": sign * columns["rake"]}


def _above_the_deepest_event(sheet: Sheet, events: xr.Dataset | None) -> Array | bool:
    """(nodes,) to within half a row. A knot may reach much further than the events do."""
    if events is None or not sheet.frame.geographic:
        return True
    on_fault = events["p_outlier"].values < 0.5
    nodes_km = sheet.frame.local_to_map(sheet.averaged().points_km(sheet.nodes_km)[0])
    half_row_km = np.diff(sheet.y_km).mean() * sheet.frame.axes[1, 2] / 2
    deepest_km = np.nanmax(events["depth_km"].values[on_fault], initial=-np.inf)
    return -nodes_km[:, 2] <= deepest_km + half_row_km


def _with_derived(
    draws: xr.Dataset, angles: Array | None, source: SheetSource | None
) -> xr.Dataset:
    """With the strike, dip and slip at each node, and Mw."""
    derived, z = {}, draws["z"]
    if angles is not None:
        derived = {"strike": (angles[0], "degree"), "dip": (angles[1], "degree")}
    if source is not None:
        derived["slip"] = source.slip_m, "m"
        draws = draws.assign(mw=(z.dims[:2], source.mw.reshape(z.shape[:2]), {"units": "1"}))
    return draws.assign(
        {
            name: (z.dims, values.reshape(z.shape).astype(np.float32), {"units": unit})
            for name, (values, unit) in derived.items()
        }
    )


def of_all_nodes(surfaces: list[xr.Dataset], name: str) -> Array:
    return np.concatenate([own[name].values.ravel() for own in surfaces])


def spread_of(surfaces: list[xr.Dataset]) -> dict[str, float]:
    if "z_sd_km" not in surfaces[0]:
        return {}
    spread_km = of_all_nodes(surfaces, "z_sd_km")
    constrained = of_all_nodes(surfaces, "constrained") > 0
    width_km = of_all_nodes(surfaces, "z_q95_km") - of_all_nodes(surfaces, "z_q05_km")
    return {
        "band_width_km": float(np.median(width_km[constrained | ~constrained.any()])),
        "z_sd_mean_km": float(spread_km.mean()),
        "z_sd_constrained_km": float(np.median(spread_km[constrained | ~constrained.any()])),
        "z_sd_max_km": float(spread_km.max()),
    }


def node_weight(optimum: Optimum) -> Array:
    """About one at a node that slipped, or is within a knot of a record; zero in the air."""
    segment, fit = optimum.state.segment, optimum.orientations
    if fit is not None and not optimum.data.linear:
        knots, knot_km = (
            fit.mechanisms.xy_km / segment.splines.spacing_km,
            segment.splines.spacing_km,
        )
        on_fault = fit.mechanisms.weight * (1 - fit.probability[:, 2])
        weight = np.array(
            [
                np.max(on_fault * np.exp(-2 * np.sum((knots - node) ** 2, axis=1)), initial=0)
                for node in segment.cells.xy_km / knot_km
            ]
        )
    else:
        assert optimum.state.potency is not None
        weight = potency_weight(tensors.from_coefficients(optimum.state.potency))
    if segment.frame.geographic:
        weight = weight * (
            optimum.state.cells.centre_km[:, 2] <= optimum.data.ground_km(segment.cells)
        )
    return weight


def _variance_split(segment: Segment, draws: xr.Dataset) -> dict[str, Array]:
    """The law of total variance: that of the mean surface for each potency, and that about it."""
    whole = draws["coefficients"].values
    part = next((draws[name].values for name in _TENSOR_PARTS if name in draws), 0 * whole)
    tensors_km, kappa_km = (
        segment.design.elevation(c).std(axis=(0, 1)) for c in (part, whole - part)
    )
    return {"z_sd_tensors_km": tensors_km, "z_sd_kappa_km": kappa_km}
