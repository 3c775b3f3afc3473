"""The map: trace, depth contours, events and mechanisms."""

import numpy as np

from bayesfault._arrays import Array, spread_rows
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame
from bayesfault._output.export.contours import depth_contours, depth_levels_km, trace_bounds_km
from bayesfault._output.export.mesh import in_axes_of, node_values, surface_points_km
from bayesfault._output.figures import beachballs
from bayesfault._output.figures.basemap import add_epicentre, map_panel, on_map, outlines
from bayesfault._output.figures.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    Canvas,
    Spec,
    area,
    dots,
    joined,
    line,
    plain,
    thinning_note,
)
from bayesfault._output.figures.profiles import (
    FIRM_WEIGHT,
    cross_profiles,
    located_records,
    pale_note,
    pins_km,
)
from bayesfault._output.figures.segments import event_groups, name_places_km, placed
from bayesfault._output.figures.stations import gnss_sites
from bayesfault._output.results import Results

_MOST_BALLS, _FEWEST_SITES, _MOST_NAMED_SITES = 50, 6, 40
#: The room that a station's name takes, in shares of the map's width and height.
_NAME_SHARES = 0.06, 0.025
_VIRIDIS = np.array([[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]])


def map_view(run: Results) -> Spec | None:
    home = run.sheet.frame
    if not home.geographic:
        return None
    canvas = Canvas(1, 1, 700)
    edges, (sites, codes) = outlines(run), gnss_sites(run)
    # A whole network would leave the fault a speck, so the view takes in the nearest stations.
    apart_km = np.linalg.norm(home.geographic_to_map(np.pad(sites, [(0, 0), (0, 1)])), axis=1)
    view = np.vstack([edges, sites[np.argsort(apart_km)[:_FEWEST_SITES]]])
    low, high = map_panel(canvas, 0, "", home, view)
    _add_contours(canvas, run)
    add_epicentre(canvas, 0, run)
    groups, note = event_groups(run, GREY)
    note += pale_note(run)
    seen = int(np.all((sites >= low) & (sites <= high), axis=1).sum())
    note += f"{seen} of {len(sites)} GNSS stations are in view. " * (seen < len(sites))
    marks = dots(sites, "GNSS stations", BLUE, 9, symbol="triangle-up") | {"text": list(codes)}
    canvas.add(0, marks | {"hoverinfo": "text", "zorder": 3})
    if seen <= _MOST_NAMED_SITES:
        rows = beachballs.spaced(sites / (high - low) / _NAME_SHARES, -apart_km, 1, len(sites))
        named = {"mode": "text", "textposition": "bottom center", "textfont": {"size": 10}}
        named |= {"text": [codes[row] for row in rows], "hoverinfo": "skip"}
        canvas.add(0, dots(sites[rows], "", INK) | named)
    for events in groups:
        labels = {"text": events.labels, "hoverinfo": "text"}
        canvas.add(0, dots(on_map(home, events.points_km), events.name, events.colour, 4) | labels)
    radius_km = (high - low)[1] * 111.2 / 70
    balls = np.zeros(2, int)
    for own in run.each.values():
        _add_sections(canvas, own, home)
        add_trace(canvas, 0, own, home, RED)
        balls += _add_beachballs(canvas, own, home, radius_km)
        if "pins" in own.details:
            pins = on_map(home, placed(home, own.sheet.frame, pins_km(own)))
            canvas.add(0, dots(pins, "pins", RED, 6, symbol="diamond-open"))
    names = {"mode": "text", "text": [f"<b>{plain(name)}</b>" for name in run.segments]}
    style = {"textposition": "top center", "textfont": {"size": 15, "shadow": "auto"}, "zorder": 3}
    canvas.add(0, dots(on_map(home, name_places_km(run)), "", INK) | names | style)
    return canvas.figure(note + thinning_note(balls[0], balls[1], "mechanisms"))


def _add_sections(canvas: Canvas, run: Results, home: Frame) -> None:
    for profile in cross_profiles(run):
        cut_km = surface_points_km(run.sheet, profile.xy_km[np.isfinite(profile.centre[:, 0])])
        ends = on_map(home, in_axes_of(home, run.sheet.frame, cut_km[spread_rows(len(cut_km), 2)]))
        label = {"mode": "lines+text", "text": [f"<b>{profile.title[0]}</b>", ""]}
        canvas.add(0, line(ends, "sections", GREY, 1, "dash") | label)


def _add_contours(canvas: Canvas, run: Results) -> None:
    """Every segment takes the levels of the one that spans most depth."""
    home, each = run.sheet.frame, [depth_levels_km(own.sheet) for own in run.each.values()]
    levels = max(each, key=lambda own: np.ptp(own) if len(own) else -1)
    if len(levels) > 1:
        step_km, ends = levels[1] - levels[0], np.concatenate(each)
        first, last = np.ceil(ends.min() / step_km - 1e-6), ends.max() / step_km + 1e-6
        levels = (step_km * np.arange(first, last)).round(9)
    points = np.zeros((0, 2))
    for own in run.each.values():
        sheet, frame, held = own.sheet, own.sheet.frame, node_values(own, "constrained")
        for level, lines in depth_contours(sheet, levels).items():
            points_km = joined(lines, 3)
            share = (level - levels[0]) / (np.ptp(levels) or 1)
            rgb = (round(np.interp(4 * share, range(5), channel)) for channel in _VIRIDIS.T)
            colour = "rgb({},{},{})".format(*rgb)
            x_km, y_km, _ = np.nan_to_num(frame.map_to_local(points_km)).T
            nearest = (
                np.searchsorted((nodes[1:] + nodes[:-1]) / 2, at)
                for nodes, at in ((sheet.x_km, x_km), (sheet.y_km, y_km))
            )
            points = on_map(home, in_axes_of(home, frame, points_km))
            hover = {"hovertemplate": f"depth {level:g} km"}
            firm = np.where(held[tuple(nearest)][:, None] > 0, points, np.nan)
            canvas.add(0, line(points, "", colour) | hover | {"opacity": 0.3})
            canvas.add(0, line(firm, "", colour, 2) | hover)
    if len(points):
        scale = canvas.colours(0, "depth of the contours (km)", levels)
        canvas.layout[scale]["colorbar"]["tickvals"] = levels.tolist()
        # Lines cannot carry a colour bar, so an unseen point does.
        canvas.add(0, dots(points[:1], "", levels[:1], coloraxis=scale, opacity=0))


def add_trace(canvas: Canvas, index: int, run: Results, home: Frame, colour: str) -> None:
    sheet, frame = run.sheet, run.sheet.frame
    trace_km = sheet.averaged().contour_km()[0]
    found = np.isfinite(trace_km[:, 0])
    if not found.any():
        return
    if len(sheet.uncertain.draws) > 1:
        low, high = trace_bounds_km(run, trace_km)
        stretches = np.split(np.arange(len(found)), np.flatnonzero(np.diff(found)) + 1)
        bands = [np.vstack([low[at], high[at][::-1]]) for at in stretches if found[at[0]]]
        outline = on_map(home, in_axes_of(home, frame, joined(bands, 3)))
        canvas.add(index, area(outline, "90% interval of the trace", colour) | {"opacity": 0.18})
    canvas.add(index, line(on_map(home, in_axes_of(home, frame, trace_km)), "trace", colour, 2.5))


def _add_beachballs(canvas: Canvas, run: Results, home: Frame, radius_km: float) -> tuple[int, int]:
    """The largest mechanisms that do not hide one another. Returns how many, out of how many."""
    sheet, frame = run.sheet, run.sheet.frame
    table = run.details.get("source", run.details.get("normals"))
    if table is None or "mrr" not in table:
        return 0, 0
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
    chosen = rows[
        beachballs.spaced(points_km[rows, :2], priority[rows], 4 * radius_km, _MOST_BALLS)
    ]
    if not len(chosen):
        return 0, 0

    def drawn(outlines: list[tuple[int, Array]]) -> Array:
        lines = (points_km[row] + radius_km * np.c_[at, at[:, 0]] for row, at in outlines)
        return on_map(home, in_axes_of(home, frame, joined(lines, 3)))

    rims = drawn([(row, beachballs.RIM) for row in chosen])
    parts = [(row, part) for row in chosen for part in beachballs.compressional_parts(tensor[row])]
    unlisted = {"showlegend": False, "hoverinfo": "skip"}
    name = "mechanisms of the slip" if "source" in run.details else "mechanisms"
    # The legend shows this dot, which the first ball hides.
    canvas.add(
        0, dots(drawn([(chosen[0], np.zeros((1, 2)))]), name, INK, 9) | {"hoverinfo": "skip"}
    )
    canvas.add(0, area(drawn(parts), name, INK) | {"zorder": 2})
    canvas.add(0, area(rims, name, "white") | line(rims, "", INK, 0.7) | unlisted)
    return len(chosen), len(rows)
