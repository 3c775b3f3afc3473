"""Slip and its uncertainty: face on, and from above."""

import numpy as np
from scipy.interpolate import LinearNDInterpolator

from bayesfault._arrays import Array
from bayesfault._geometry.cells import grid_points
from bayesfault._output.export.contours import depth_contours, depth_levels_km
from bayesfault._output.export.mesh import in_axes_of, node_values
from bayesfault._output.figures.basemap import (
    add_epicentre,
    add_outlines,
    map_panel,
    on_map,
    outlines,
)
from bayesfault._output.figures.canvas import (
    GREY,
    INK,
    Canvas,
    Spec,
    arrows,
    dots,
    joined,
    line,
    slip_palette,
)
from bayesfault._output.figures.fits import nearest_datum
from bayesfault._output.figures.plane import faces
from bayesfault._output.figures.profiles import (
    display_mesh,
    node_fields,
    slip_fields,
    slipping_cells,
)
from bayesfault._output.figures.segments import for_each_segment
from bayesfault._output.results import Results

#: A steeper fault is a sliver on a map.
_STEEPEST_DEG = 60
_PIXELS, _MOST_ARROWS_A_SIDE = 200, 32
#: Where the slip is a smaller share of its peak than this, its direction means little.
_LEAST_SHARE = 0.15


def _largest_m(run: Results, name: str) -> float:
    return max(float(np.nanmax(node_fields(own)[name])) for own in run.each.values())


def face_on(run: Results) -> Spec | None:
    """All the segments share one scale."""
    if not (shown := slip_fields(run)):
        return None
    largest_m = {name: _largest_m(run, name) for name in shown}

    @for_each_segment
    def one_sheet(own: Results) -> Spec:
        canvas = faces(own, shown, largest_m)
        if not own.sheet.frame.geographic:
            return canvas.figure()
        frame = own.sheet.frame
        trace_km = frame.map_to_local(own.sheet.averaged().contour_km()[0])
        for index in range(len(shown)):
            contours = [(frame.map_to_local(at)[:, :2], level) for at, level in _contours_km(own)]
            _add_contours(canvas, index, contours)
            canvas.add(index, line(trace_km, "trace", INK, 2.5))
        strokes = _rake_arrows(own, largest_m["slip_m"])
        # The white rim keeps an arrow in sight on the darkest slip.
        named = line(strokes, "arrows: slip of the hanging wall", INK, 1)
        canvas.add(0, line(strokes, "", "white", 2.4), named)
        return canvas.figure()

    return one_sheet(run)


def _contours_km(run: Results) -> list[tuple[Array, float]]:
    levels_km = depth_levels_km(run.sheet)
    found = depth_contours(run.sheet, levels_km[1::2] if len(levels_km) > 5 else levels_km)
    return [(points_km, level) for level, lines in found.items() for points_km in lines]


def _add_contours(canvas: Canvas, index: int, contours: list[tuple[Array, float]]) -> None:
    for count, (points, level_km) in enumerate(contours):
        label = {"mode": "text", "text": [f"{level_km:g} km"], "textfont": {"size": 10}}
        end = points[[len(points) // 12 * (-1) ** count]]  # by turns, as neighbours lie close
        canvas.add(
            index,
            line(points, "depth contours", GREY, 0.8, "dash") | {"hoverinfo": "skip"},
            dots(end, "", GREY) | label | {"hoverinfo": "skip"},
        )


def _rake_arrows(run: Results, peak_m: float) -> Array:
    sheet, slip_m = run.sheet, node_values(run, "slip_m")
    step = -(-max(slip_m.shape) // _MOST_ARROWS_A_SIDE)
    spacing_km = step * min(np.diff(sheet.x_km).mean(), np.diff(sheet.y_km).mean())
    share, rake = (
        values[::step, ::step].ravel()
        for values in (
            slipping_cells(run) * slip_m / (peak_m or 1),
            np.radians(node_values(run, "rake")),
        )
    )
    # Where the surface has overturned, its strike and its hanging wall are the reference plane's
    # opposites, and the same rake points down the page.
    turned = np.cos(np.radians(node_values(run, "strike") - sheet.frame.strike_deg)) < 0
    up = np.where(turned[::step, ::step].ravel(), -1, 1)
    step_km = 1.1 * spacing_km * share[:, None] * np.c_[np.cos(rake), up * np.sin(rake)]
    start_km = grid_points(sheet.x_km[::step], sheet.y_km[::step]) - step_km / 2
    kept = share > _LEAST_SHARE
    return joined(arrows(start_km[kept], step_km[kept]))


def from_above(run: Results) -> Spec | None:
    home, shown = run.sheet.frame, slip_fields(run)
    if not (shown and home.geographic):
        return None
    if any(np.median(node_values(own, "dip")) > _STEEPEST_DEG for own in run.each.values()):
        return None
    canvas, edges = Canvas(len(shown), 1, 520), outlines(run)
    lon, lat = np.linspace(np.nanmin(edges, axis=0), np.nanmax(edges, axis=0), _PIXELS).T
    for index, (name, (title, label)) in enumerate(shown.items()):
        map_panel(canvas, index, title, home, edges)
        scale = canvas.colours(
            index, label, np.array([0, _largest_m(run, name)]), palette=slip_palette(name)
        )
        image = {"type": "heatmap", "x": lon, "y": lat, "coloraxis": scale, "hoverongaps": False}
        canvas.add(
            index, image | {"z": _topmost(run, name, lon, lat), "hovertemplate": "%{z:.2f} m"}
        )
        add_outlines(canvas, index, run)
        add_epicentre(canvas, index, run)
        for own in run.each.values():
            # The map has the trace's band, which here would darken the slip under it.
            trace_km = in_axes_of(home, own.sheet.frame, own.sheet.averaged().contour_km()[0])
            canvas.add(index, line(on_map(home, trace_km), "trace", INK, 2.5))
            contours = [
                (on_map(home, in_axes_of(home, own.sheet.frame, at)), level)
                for at, level in _contours_km(own)
            ]
            _add_contours(canvas, index, contours)
    return canvas.figure("Where segments overlap, the shallowest is shown. " * bool(run.segments))


def _topmost(run: Results, name: str, lon: Array, lat: Array) -> Array:
    """(lat, lon) a field of the shallowest segment under each pixel, or NaN."""
    home, pixels = run.sheet.frame, grid_points(lon, lat)
    top = np.full((len(pixels), 2), [-np.inf, np.nan])
    for own in run.each.values():
        mesh = display_mesh(own, 2000)
        if len(mesh.triangles):
            places = on_map(home, in_axes_of(home, own.sheet.frame, mesh.points_km))
            found = LinearNDInterpolator(places, np.c_[mesh.points_km[:, 2], mesh.values[name]])
            here = found(pixels)
            here[nearest_datum(places, pixels) < 0] = np.nan  # the bays of a curved edge
            top = np.where(here[:, :1] > top[:, :1], here, top)
    return top[:, 1].reshape(len(lon), -1).T
