"""The map: trace, depth contours, events and mechanisms."""

import numpy as np

from bayesfault._arrays import Array
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame
from bayesfault._output.export.contours import depth_contours, depth_levels_km, trace_bounds_km
from bayesfault._output.export.mesh import node_values, surface_points_km, unwrapped_lon_lat
from bayesfault._output.figures import beachballs
from bayesfault._output.figures.canvas import (
    GREY,
    INK,
    ORANGE,
    RED,
    Canvas,
    Spec,
    area,
    dots,
    joined,
    line,
    thinning_note,
)
from bayesfault._output.figures.profiles import (
    FIRM_WEIGHT,
    cross_profiles,
    evenly,
    located_records,
    pins_km,
)
from bayesfault._output.figures.shape import MOST_EVENTS, event_labels
from bayesfault._output.results import Results

_MOST_BALLS = 50
_VIRIDIS = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]])


def map_panel(canvas: Canvas, index: int, title: str, frame: Frame) -> None:
    assert frame.lat is not None
    stretch = 1 / max(np.cos(np.radians(frame.lat)), 0.02)
    canvas.panel(index, title, "longitude (°E)", "latitude (°N)", y_per_x=float(stretch))


def on_map(frame: Frame, points_km: Array) -> Array:
    return np.stack(unwrapped_lon_lat(frame, points_km), axis=-1)


def map_view(run: Results) -> Spec | None:
    sheet, frame = run.sheet, run.sheet.frame
    if not frame.geographic:
        return None
    canvas = Canvas(1, 1, 700)
    map_panel(canvas, 0, "", frame)
    _add_contours(canvas, run)
    for profile in cross_profiles(run):
        cut_km = surface_points_km(sheet, profile.xy_km[np.isfinite(profile.centre[:, 0])])
        ends = on_map(frame, cut_km[evenly(len(cut_km), 2)])
        label = {"mode": "lines+text", "text": [f"<b>{profile.title[0]}</b>", ""]}
        canvas.add(0, line(ends, "sections", GREY, 1, "dash") | label)

    rows, events_km = located_records(run)
    shown = evenly(len(rows), MOST_EVENTS)
    if len(rows):
        places = on_map(frame, frame.local_to_map(events_km[shown]))
        off = run.details["records"]["p_outlier"].values[rows[shown]] > 0.5
        for name, kept, colour in (("events", ~off, GREY), ("off the fault", off, ORANGE)):
            labels = {"text": event_labels(run, rows[shown][kept]), "hoverinfo": "text"}
            canvas.add(0, dots(places[kept], name, colour, 4) | labels)
    _add_trace(canvas, run)
    note = thinning_note(len(shown), len(rows), "events") + _add_beachballs(canvas, run)
    if "pins" in run.details:
        pins = on_map(frame, frame.local_to_map(pins_km(run)))
        canvas.add(0, dots(pins, "pins", RED, 6, symbol="diamond-open"))
    return canvas.figure(note)


def _add_contours(canvas: Canvas, run: Results) -> None:
    sheet, frame = run.sheet, run.sheet.frame
    contours = depth_contours(sheet, depth_levels_km(sheet))
    if not contours:
        return
    levels, held = np.array(list(contours)), node_values(run, "constrained")
    for level, lines in contours.items():
        points_km = joined(lines, 3)
        share = (level - levels[0]) / (np.ptp(levels) or 1)
        rgb = (round(np.interp(4 * share, range(5), channel)) for channel in _VIRIDIS.T)
        colour = "rgb({},{},{})".format(*rgb)
        x_km, y_km, _ = np.nan_to_num(frame.map_to_local(points_km)).T
        nearest = (
            np.searchsorted((nodes[1:] + nodes[:-1]) / 2, at)
            for nodes, at in ((sheet.x_km, x_km), (sheet.y_km, y_km))
        )
        points, hover = on_map(frame, points_km), {"hovertemplate": f"depth {level:g} km"}
        firm = np.where(held[tuple(nearest)][:, None] > 0, points, np.nan)
        canvas.add(0, line(points, "", colour) | hover | {"opacity": 0.3})
        canvas.add(0, line(firm, "", colour, 2) | hover)
    scale = canvas.colours(0, "depth of the contours (km)", levels)
    canvas.layout[scale]["colorbar"]["tickvals"] = levels.tolist()
    # Lines cannot carry a colour bar, so an unseen point does.
    canvas.add(0, dots(points[:1], "", levels[:1], coloraxis=scale, opacity=0))


def _add_trace(canvas: Canvas, run: Results) -> None:
    sheet, frame = run.sheet, run.sheet.frame
    trace_km = sheet.averaged().contour_km()[0]
    found = np.isfinite(trace_km[:, 0])
    if not found.any():
        return
    if len(sheet.draws) > 1:
        low, high = trace_bounds_km(run, trace_km)
        stretches = np.split(np.arange(len(found)), np.flatnonzero(np.diff(found)) + 1)
        bands = [np.vstack([low[at], high[at][::-1]]) for at in stretches if found[at[0]]]
        outline = on_map(frame, joined(bands, 3))
        canvas.add(0, area(outline, "90% interval of the trace", "rgba(200,50,30,0.18)"))
    canvas.add(0, line(on_map(frame, trace_km), "trace", RED, 2.5))


def _add_beachballs(canvas: Canvas, run: Results) -> str:
    """The largest mechanisms that do not hide one another."""
    sheet, frame = run.sheet, run.sheet.frame
    table = run.details.get("source", run.details.get("normals"))
    if table is None or "mrr" not in table:
        return ""
    components = np.column_stack([table[name].values.ravel() for name in tensors.USE_NAMES])
    tensor = tensors.from_up_south_east(np.nan_to_num(components))
    priority = size = tensors.size(tensor)
    if "source" in run.details:
        points_km = surface_points_km(sheet, sheet.nodes_km)
        usable = node_values(run, "constrained").ravel() > 0
    else:
        points_km = frame.local_to_map(np.column_stack([table[f"{k}_km"].values for k in "xyz"]))
        usable, (rows, events_km) = table["weight"].values > FIRM_WEIGHT, located_records(run)
        points_km[rows] = frame.local_to_map(events_km)
        if "magnitude" in run.details["records"]:
            priority = np.nan_to_num(run.details["records"]["magnitude"].values, nan=-9)
    rows = np.flatnonzero(usable & (size > 0))
    radius_km = np.ptp(surface_points_km(sheet, sheet.nodes_km)[:, :2], axis=0).max() / 64
    chosen = rows[
        beachballs.spaced(points_km[rows, :2], priority[rows], 4 * radius_km, _MOST_BALLS)
    ]
    if not len(chosen):
        return ""

    def placed(outlines: list[tuple[int, Array]]) -> Array:
        lines = (points_km[row] + radius_km * np.c_[at, at[:, 0]] for row, at in outlines)
        return on_map(frame, joined(lines, 3))

    rims = placed([(row, beachballs.RIM) for row in chosen])
    parts = [(row, part) for row in chosen for part in beachballs.compressional_parts(tensor[row])]
    unlisted = {"showlegend": False, "hoverinfo": "skip"}
    canvas.add(0, area(placed(parts), "mechanisms", INK) | {"zorder": 2})
    canvas.add(0, area(rims, "mechanisms", "white") | line(rims, "", INK, 0.7) | unlisted)
    return thinning_note(len(chosen), len(rows), "mechanisms")
