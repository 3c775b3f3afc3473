"""A panel in longitude and latitude, with the coastline and a scale."""

from functools import cache
from pathlib import Path

import numpy as np

from bayesfault._arrays import Array
from bayesfault._geometry.frame import Frame
from bayesfault._output.export.contours import round_step
from bayesfault._output.export.member import Member
from bayesfault._output.export.mesh import (
    in_axes_of,
    surface_points_km,
    unwrapped_lon,
    unwrapped_lon_lat,
)
from bayesfault._output.export.options import Options
from bayesfault._output.figures.canvas import GREY, INK, Canvas, dots, joined, line
from bayesfault._output.results import Results

COAST = "#6f9fb8"
_MOST_COAST_POINTS = 5000


@cache
def coastline() -> Array:
    """(n, 2) lon and lat, with NaN between lines. Natural Earth's, packed by docs/coastline.py."""
    with np.load(Path(__file__).with_name("coastline.npz")) as packed:
        points = np.cumsum(packed["steps"], axis=1).T * packed["step_deg"]
        return np.insert(points, packed["ends"], np.nan, axis=0)


def pieces(points: Array, kept: Array, most: int) -> Array:
    """The `kept` stretches of a line of (n, 2) points, thinned to about `most`; islets go first."""
    rows = np.flatnonzero(kept)
    step = -(-len(rows) // most) or 1
    stretches = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return joined(points[np.r_[own[:-1:step], own[-1]]] for own in stretches if len(own) > 2 * step)


def on_map(frame: Frame, points_km: Array) -> Array:
    return np.stack(unwrapped_lon_lat(frame, points_km), axis=-1)


def outlines(run: Results) -> Array:
    """(n, 2) lon and lat of the edge of each segment, with NaN between them."""
    home, rims = run.sheet.frame, []
    for sheet in (own.sheet for own in run.each.values()):
        nodes = sheet.nodes_km.reshape(len(sheet.x_km), len(sheet.y_km), 2)
        rim = np.vstack([nodes[0], nodes[:, -1], nodes[-1, ::-1], nodes[::-1, 0]])
        rims.append(in_axes_of(home, sheet.frame, surface_points_km(sheet, rim)))
    return on_map(home, joined(rims, 3))


def add_outlines(canvas: Canvas, index: int, run: Results, colour: str = GREY) -> None:
    canvas.add(index, line(outlines(run), "edge of the model", colour, 1) | {"hoverinfo": "skip"})


def add_epicentre(canvas: Canvas, index: int, run: Results) -> None:
    record = run.settings.record
    if place := Member(run, Options()).hypocentre or (record and record.hypocentre):
        point = np.c_[unwrapped_lon(run.sheet.frame, np.array(place[:1])), place[1]]
        star = dots(point, "epicentre", "white", 11, symbol="star", line={"color": INK, "width": 1})
        canvas.add(index, star | {"zorder": 4})


def map_panel(canvas: Canvas, index: int, title: str, frame: Frame, view: Array) -> Array:
    """A map that holds the (n, 2) lon and lat of `view`. Returns its lowest and highest corner."""
    low, high = np.nanmin(view, axis=0), np.nanmax(view, axis=0)
    centre = (low + high) / 2
    km_per_deg = 111.2 * np.array([max(np.cos(np.radians(centre[1])), 0.02), 1])
    shape = np.array([canvas.width_per_height, 1])
    size_km = 1.16 * max(np.max((high - low) * km_per_deg / shape), 0.01) * shape
    corners = centre + np.outer([-0.5, 0.5], size_km / km_per_deg)
    labels = "longitude (°E)", "latitude (°N)" * canvas.starts_row(index)
    x, y = (
        {"title": label, "range": ends.tolist(), "constrain": "domain"}
        for label, ends in zip(labels, corners.T, strict=True)
    )
    canvas.panel(index, title, x, y, y_per_x=float(km_per_deg[1] / km_per_deg[0]))

    coast = np.column_stack([unwrapped_lon(frame, coastline()[:, 0]), coastline()[:, 1]])
    # The margin lets a long, straight stretch enter the view, and the reader pan a little.
    near = np.all(np.abs(coast - centre) < 0.6 * np.ptp(corners, axis=0) + 0.3, axis=1)
    in_view = np.all((coast > corners[0]) & (coast < corners[1]), axis=1).any()
    shore = line(pieces(coast, near, _MOST_COAST_POINTS), "coast" * int(in_view), COAST, 1.5)
    canvas.add(index, shore | {"hoverinfo": "skip", "zorder": 1})

    length_km = round_step(size_km[0], 8)
    start = corners[0] + 0.04 * size_km[1] / km_per_deg
    bar = line(start + np.outer([0, length_km], [1 / km_per_deg[0], 0]), "", INK, 3)
    label = {"mode": "lines+text", "text": [f"{length_km:g} km", ""], "textposition": "top right"}
    canvas.add(index, bar | label | {"hoverinfo": "skip", "zorder": 3})
    return corners
