"""Data beside their predictions, the moment rate, and the passes of the recipe."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayesfault._arrays import Array, spread_rows
from bayesfault._geometry.cells import grid_points
from bayesfault._output.export.contours import round_step
from bayesfault._output.export.mesh import unwrapped_lon
from bayesfault._output.figures.basemap import add_outlines, map_panel, on_map, outlines
from bayesfault._output.figures.canvas import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    Canvas,
    Spec,
    area,
    arrows,
    dots,
    joined,
    line,
    plain,
    thinning_note,
)
from bayesfault._output.figures.profiles import located_records, strike_profile
from bayesfault._output.figures.segments import for_each_segment
from bayesfault._output.results import Results

_MOST_STATIONS, _MOST_SAMPLES = 60, 400
_MOST_POINTS, _MOST_ARROWS, _PIXELS = 2000, 300, 150


def data_fit(run: Results, index: int = 0) -> Spec | None:
    fits = run.fits
    if not 0 <= index < len(fits):
        return None
    fit = fits[index]
    if "time" in fit.dims:
        return _waveforms(fit)
    if "lon" not in fit.coords or not run.sheet.frame.geographic:
        canvas = Canvas(1, 1, 380)
        return canvas.figure(_add_comparison(canvas, 0, fit))
    return _offsets(run, fit) if "component" in fit.coords else _image(run, fit)


def _waveforms(fit: xr.Dataset) -> Spec:
    # Runs that were saved before SH could be fitted have no phases.
    shear = (
        fit["phase"].values == "SH"
        if "phase" in fit.coords
        else np.zeros(fit.sizes["station"], bool)
    )
    order = np.lexsort([fit["azimuth"].values, shear])[spread_rows(len(shear), _MOST_STATIONS)]
    arrivals = " or ".join(np.unique(np.where(shear, "S", "P")))
    step = -(-fit.sizes["time"] // _MOST_SAMPLES)
    note = thinning_note(len(order), len(shear), "records" if shear.any() else "stations")
    note += f"One sample in {step} is drawn. " * (step > 1)
    fit = fit.isel(station=order)
    peak = np.nan_to_num(np.abs(fit["observed"].values)).max(axis=1) + 1e-30
    labels = [
        f"<b>{plain(code)}</b> az {azimuth:.0f}°, Δ {distance:.0f}°, {1e6 * top:.3g} µm/s"
        for code, azimuth, distance, top in zip(
            fit["station"].values, fit["azimuth"].values, fit["distance"].values, peak, strict=True
        )
    ]
    time_s, columns = fit["time"].values[::step], min(3, len(order))
    rows = -(-len(order) // columns)
    canvas = Canvas(1, columns, 64 * rows + 20)
    for column, members in enumerate(np.array_split(np.arange(len(order)), columns)):
        level = -2.6 * np.arange(len(members))
        y = {"visible": False, "range": [-2.6 * rows + 1.2, 1.9]}
        canvas.panel(
            column, "", {"title": f"time after {arrivals} (s)", "range": [0, time_s[-1]]}, y
        )
        for name, colour in (("observed", INK), ("predicted", RED)):
            wiggles = fit[name].values[members, ::step] / peak[members, None] + level[:, None]
            points = joined(np.column_stack([time_s, wiggle]) for wiggle in wiggles)
            canvas.add(column, line(points, name, colour, 1) | {"hoverinfo": "x"})
        text = {"mode": "text", "textposition": "top right", "textfont": {"size": 10}}
        places = {"x": 0 * level, "y": level + 1, "hoverinfo": "skip", "cliponaxis": False}
        canvas.add(column, text | places | {"text": [labels[k] for k in members]})
    return canvas.figure(note)


def _add_comparison(canvas: Canvas, index: int, fit: xr.Dataset) -> str:
    unit = plain(fit["observed"].attrs.get("units", "unit of the data"))
    pairs = np.column_stack([fit["observed"].values.ravel(), fit["predicted"].values.ravel()])
    rows = spread_rows(len(pairs), _MOST_POINTS)
    title = f"Every datum: variance reduction {fit.attrs['variance_reduction']:.1%}"
    canvas.panel(index, title, f"observed ({unit})", f"predicted ({unit})", y_per_x=1)
    ends = np.repeat([[np.nanmin(pairs)], [np.nanmax(pairs)]], 2, axis=1)
    points = dots(pairs[rows], "", BLUE, 4, opacity=0.6)
    if "component" in fit.coords:
        names = zip(fit["station"].values[rows], fit["component"].values[rows], strict=True)
        points["text"] = [plain(f"{station} {component}") for station, component in names]
    canvas.add(index, line(ends, "", GREY, 1), points)
    return thinning_note(len(rows), len(pairs), "data")


def nearest_datum(points: Array, pixels: Array) -> Array:
    """For each of (m, 2) pixels, the row of the nearest of (n, 2) points, or −1 in a gap.

    A datum is the mean of a cell, so it reaches about as far as its neighbours lie. A gap is
    where none reaches, since the nearest may be a small cell beside a large one.
    """
    tree = KDTree(points)
    reach = tree.query(points, [min(7, len(points))])[0][:, 0]
    apart, rows = tree.query(pixels, range(1, min(30, len(points)) + 1))
    return np.where((apart <= 0.75 * reach[rows]).any(axis=1), rows[:, 0], -1)


def _image(run: Results, fit: xr.Dataset) -> Spec:
    frame, canvas = run.sheet.frame, Canvas(2, 2, 330)
    places = np.column_stack([unwrapped_lon(frame, fit["lon"].values), fit["lat"].values])
    observed, predicted = fit["observed"].values, fit["predicted"].values
    panels = {f"Data: {plain(fit.attrs['name'])}": observed, "Model": predicted}
    panels["Residual"] = observed - predicted
    slots = 0, 1, 3  # a row's colour bar is at its right, so the residual goes there
    for index, title in zip(slots, panels, strict=True):
        corners = map_panel(canvas, index, title, frame, places)
    lon, lat = np.linspace(corners[0], corners[1], _PIXELS).T
    squeeze = np.array([np.cos(np.radians(lat.mean())), 1])
    row = nearest_datum(places * squeeze, grid_points(lon, lat) * squeeze).reshape(_PIXELS, -1).T
    for index, values in zip(slots, panels.values(), strict=True):
        if index != 1:
            label = "residual (m)" if index else "motion toward the satellite (m)"
            spanned = values if index else np.r_[observed, predicted]
            scale = canvas.colours(index, label, spanned, signed=True)
        image = {"type": "heatmap", "x": lon, "y": lat, "z": np.append(values, np.nan)[row]}
        hover = {"hovertemplate": "%{z:.3f} m", "hoverongaps": False}
        canvas.add(index, image | hover | {"coloraxis": scale})
        add_outlines(canvas, index, run, INK)
    note = "Each datum fills the ground that is nearest to it. The residual has its own scale. "
    return canvas.figure(note + _add_comparison(canvas, 2, fit))


def _arrows(start_km: Array, step_km: Array) -> Array:
    """One line through the shafts and the heads of (n, 2) arrows, as map points."""
    return joined(np.pad(arrows(start_km, step_km), [(0, 0), (0, 0), (0, 1)]), 3)


def _offsets(run: Results, fit: xr.Dataset) -> Spec:
    frame, canvas = run.sheet.frame, Canvas(2, 2, 340)
    places = np.column_stack([fit["lon"].values, fit["lat"].values, 0 * fit["lat"].values])
    places, site = np.unique(places, axis=0, return_inverse=True)
    axis = np.array([("east", "north", "up").index(name) for name in fit["component"].values])
    offset_m = np.zeros((2, len(places), 3))
    offset_m[:, site.ravel(), axis] = fit["observed"].values, fit["predicted"].values
    # Far stations that hardly moved would leave the fault a speck. They are in the last panel.
    size_m = np.linalg.norm(np.nan_to_num(offset_m), axis=2).max(axis=0)
    apart_km = np.linalg.norm(frame.geographic_to_map(places), axis=1)
    radius_km = max(0.7 * np.ptp(run.sheet.x_km), apart_km[size_m >= 0.05 * size_m.max()].max())
    near = np.flatnonzero(apart_km <= radius_km)
    shown = near[spread_rows(len(near), _MOST_ARROWS)]
    note = thinning_note(len(shown), len(places), "stations")
    offset_m, start_km = offset_m[:, shown], frame.geographic_to_map(places[shown])[:, :2]
    turn = frame.turn_to_map(*places[shown].T[:2])
    across_m = np.einsum("nij,knj->kni", turn, offset_m)[..., :2]
    upward_m = offset_m[..., 2:] * [0, 1]
    reach_km = max(np.ptp(start_km, axis=0).max(), np.ptp(run.sheet.x_km))
    residuals = {
        "horizontal residual": across_m[0] - across_m[1],
        "vertical residual": upward_m[0] - upward_m[1],
    }
    panels = [
        ("Horizontal", {"observed": across_m[0], "predicted": across_m[1]}),
        ("Vertical (uplift points north)", {"observed": upward_m[0], "predicted": upward_m[1]}),
        ("Residual", residuals),
    ]
    # The observed arrow is the broader, so that a good prediction does not hide it.
    pens = {"observed": (INK, 2.2), "predicted": (RED, 1)}
    pens |= {"horizontal residual": (BLUE, 1.4), "vertical residual": (ORANGE, 1.4)}
    for index, (title, vectors) in enumerate(panels):
        longest_m = max(np.linalg.norm(v, axis=1).max() for v in vectors.values())
        km_per_m, key_m = 0.2 * reach_km / (longest_m or 1), round_step(longest_m, 3)
        drawn = {k: on_map(frame, _arrows(start_km, km_per_m * v)) for k, v in vectors.items()}
        view = np.vstack([outlines(run), *drawn.values()])
        low, high = map_panel(canvas, index, title + ": no data" * (not longest_m), frame, view)
        add_outlines(canvas, index, run)
        if not longest_m:
            continue
        sites = np.c_[unwrapped_lon(frame, places[shown, 0]), places[shown, 1]]
        canvas.add(index, dots(sites, "", GREY, 3) | {"hoverinfo": "skip"})
        for name, strokes in drawn.items():
            canvas.add(index, line(strokes, name, *pens[name]) | {"hoverinfo": "skip"})
        corner = np.append(low + (high - low) * [0.04, 0.14], 0)
        corner_km = frame.geographic_to_map(corner[None])[:, :2]
        key = on_map(frame, _arrows(corner_km, np.array([[km_per_m * key_m, 0]])))
        label = {"mode": "lines+text", "text": [f"{key_m:g} m"], "textposition": "top right"}
        canvas.add(index, line(key, "", INK) | label | {"hoverinfo": "skip"})
    return canvas.figure(note + _add_comparison(canvas, 3, fit))


@for_each_segment
def event_distances(run: Results) -> Spec | None:
    rows, events_km = located_records(run)
    if not len(rows):
        return None
    distance_km = run.details["records"]["distance_km"].values[rows]
    counts, edges = np.histogram(distance_km, int(np.clip(2 * len(rows) ** 0.5, 8, 80)))
    canvas, label = Canvas(1, 2, 240), "distance from the surface (km)"
    canvas.panel(0, "How far the events lie from the surface", label, "events")
    bars = {"type": "bar", "x": (edges[1:] + edges[:-1]) / 2, "y": counts}
    canvas.add(0, bars | {"marker": {"color": BLUE}})
    canvas.panel(1, "The same, across the fault", "y, up dip (km)", label)
    shown = spread_rows(len(rows), _MOST_POINTS)
    canvas.add(1, dots(np.c_[events_km[:, 1], distance_km][shown], "", BLUE, 4, opacity=0.6))
    return canvas.figure(thinning_note(len(shown), len(rows), "events"))


def moment_rate(run: Results) -> Spec | None:
    fit = next((fit for fit in run.fits if "moment_rate" in fit), None)
    if fit is None:
        return None
    canvas, time_s = Canvas(1, 1, 260), fit["source_time"].values
    power = int(np.log10(max(float(fit["moment_rate"].max()), 1)))
    canvas.panel(0, "", "time after the origin (s)", f"moment rate (10<sup>{power}</sup> N m/s)")
    if "moment_rate_draws" in fit:
        rates = fit["moment_rate_draws"].transpose("draw", "source_time").values / 10.0**power
        draws = joined(np.column_stack([time_s, rate]) for rate in rates)
        canvas.add(0, line(draws, "posterior draws", BLUE, 0.6) | {"opacity": 0.6})
    best = np.column_stack([time_s, fit["moment_rate"].values / 10.0**power])
    canvas.add(0, area(np.vstack([best, [[time_s[-1], 0], [time_s[0], 0]]]), "", "#1c273318"))
    canvas.add(0, line(best, "best estimate", INK, 2))
    return canvas.figure()


@for_each_segment
def recipe(run: Results) -> Spec | None:
    if "history" not in run.details:
        return None
    sheet, history = run.sheet, run.details["history"]["coefficients"].values
    log, along = run.summary.get("recipe", {}).get("iterations", []), strike_profile(run)
    canvas, passes = Canvas(2, 2, 210), np.arange(len(history))
    canvas.panel(0, f"{along.title}, pass by pass", *along.labels, span=2)
    z_km = (sheet.splines.basis(along.xy_km) @ history.T).T
    curves = [np.column_stack([along.xy_km[:, 0], z]) for z in z_km[spread_rows(len(z_km), 40)]]
    canvas.add(
        0,
        line(curves[0], "start", GREY, dash="dash"),
        line(joined(curves[1:-1]), "passes", BLUE, 0.8),
        line(curves[-1], "last pass", INK, 2),
    )
    steps_km = sheet.splines.basis(sheet.nodes_km) @ np.diff(history, axis=0).T
    series = [("Step of the surface", "rms (km)", passes[1:], np.sqrt(np.mean(steps_km**2, 0)))]
    if log:
        passes = np.arange(len(log))
        gap_km, abic = (np.array([row[k] for row in log], float) for k in ("gap_km", "abic"))
        series = [
            ("Gap to the surface that the potency asks for", "rms (km)", passes, gap_km),
            ("ABIC (lower is better)", "change since the start", passes, abic - abic[0]),
        ]
    for index, (title, label, x, y) in enumerate(series, 2):
        axis = {"title": "pass", "dtick": max(1, round_step(len(x), 10))}
        canvas.panel(index, title, axis, label, span=3 - len(series))
        canvas.add(index, line(np.column_stack([x, y]), "", BLUE) | {"mode": "lines+markers"})
    return canvas.figure("These are the passes of the search for the best surface, as a check. ")
