"""What the interactive figures and the still picture both show: a mesh, and cuts through it."""

from dataclasses import dataclass

import numpy as np

from bayesfault._arrays import Array, spread_rows
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.frame import Frame
from bayesfault._output.export.mesh import Mesh, between_nodes, node_values, triangulate
from bayesfault._output.export.polygons import clipped
from bayesfault._output.results import Results

_DRAWS_FOR_BANDS = 1000
_DRAWS_SHOWN = 12
_POINTS = 80
_CUTS = "ABCD"
_MOST_PINS = 500
#: Records of less weight than this are faded, or left out.
FIRM_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Profile:
    """A cut through the surface. Points are (..., 2) km in the cut's own two axes."""

    title: str
    labels: tuple[str, str]
    downward: bool  #: whether the second axis is depth
    xy_km: Array  #: (n, 2) where it runs on the reference plane
    centre: Array  #: (n, 2), NaN above the ground
    constrained: Array  #: (n,) bool
    band: Array | None  #: the outline of the 90% interval
    draws: Array  #: (draws, n, 2)
    events: Array  #: (events, 2) the hypocentres near the cut
    approximate: bool  #: whether the band and the draws are Laplace's

    @property
    def constrained_centre(self) -> Array:
        """`centre`, with NaN where the data do not constrain it."""
        return np.where(self.constrained[:, None], self.centre, np.nan)


def x_label(frame: Frame) -> str:
    """With its direction, since a fault seen face on may lie the other way from the map."""
    return "x, along strike" + f" toward {frame.strike_deg % 360:.0f}°" * frame.geographic + " (km)"


def pale_note(run: Results) -> str:
    return "Pale parts are not constrained. " * (not run.surface["constrained"].all())


def colouring(run: Results) -> tuple[str, str]:
    """The column that colours the surface, and its label: the uncertainty, where there is one."""
    if all("z_q05_km" in own.surface for own in run.each.values()):
        return "band_km", "width of the 90% band (km)"
    return "z_km", "z, off the reference plane (km)"


def node_fields(run: Results) -> dict[str, Array]:
    """(nx, ny) each: the columns of `surface.csv`, and the spread of the slip if it was drawn."""
    fields = {str(name): node_values(run, str(name)) for name in run.surface}
    if "potency_sd_m" in run.details.get("source", ()):
        fields["slip_sd_m"] = run.details["source"]["potency_sd_m"].transpose("x_km", "y_km").values
    if "slip_q05_m" in fields:
        fields["slip_width_m"] = fields["slip_q95_m"] - fields["slip_q05_m"]
    if "z_q05_km" in fields:
        fields["band_km"] = fields["z_q95_km"] - fields["z_q05_km"]
    if "dip_q05" in fields:
        fields["dip_width"] = fields["dip_q95"] - fields["dip_q05"]
    return fields


def slipping_cells(run: Results) -> Array:
    """(nx, ny) those with any part under the ground. Their nodes may lie above it."""
    return run.details["source"]["moment_per_m"].transpose("x_km", "y_km").values > 0


def slip_fields(run: Results) -> dict[str, tuple[str, str]]:
    """The title and the label of the slip, and of the best measure of its uncertainty, if any."""
    known = set.intersection(*(set(node_fields(own)) for own in run.each.values()))
    if "slip_m" not in known:
        return {}
    if "slip_width_m" in known:
        return {
            "slip_m": ("Slip: posterior mean", "slip (m)"),
            "slip_width_m": ("Uncertainty of the slip: width of the 90% interval", "width (m)"),
        }
    spread = {"slip_sd_m": ("Uncertainty of the slip: one standard deviation", "sd of slip (m)")}
    return {"slip_m": ("Slip: best fit", "slip (m)")} | (spread if "slip_sd_m" in known else {})


def display_mesh(run: Results, vertices: int) -> Mesh:
    """With about so many vertices, however fine or coarse the grid is."""
    sheet = run.sheet
    extent_km = sheet.nodes_km[-1] - sheet.nodes_km[0]
    nx, ny = np.clip(extent_km / np.sqrt(extent_km.prod() / vertices), 8, vertices / 8).astype(int)
    lines_km = (
        np.linspace(sheet.x_km[0], sheet.x_km[-1], nx),
        np.linspace(sheet.y_km[0], sheet.y_km[-1], ny),
    )
    names = "z_km", "band_km", "slip_m", "slip_sd_m", "slip_width_m", "constrained"
    columns = {name: values for name, values in node_fields(run).items() if name in names}
    return triangulate(sheet, columns, lines_km)


def located_records(run: Results) -> tuple[Array, Array]:
    """The rows of the records that are hypocentres, and their (n, 3) places in local axes."""
    if "records" not in run.details:
        return np.zeros(0, dtype=int), np.zeros((0, 3))
    records = run.details["records"]
    rows = np.flatnonzero(np.isfinite(records["distance_km"].values))
    return rows, np.column_stack([records[name].values[rows] for name in ("x_km", "y_km", "z_km")])


def pins_km(run: Results) -> Array:
    """(n, 3) in local axes, the pins that are drawn."""
    points_km = np.column_stack([run.details["pins"][f"{axis}_km"].values for axis in "xyz"])
    return points_km[spread_rows(len(points_km), _MOST_PINS)]


def cross_profiles(run: Results) -> list[Profile]:
    """Cuts at right angles to the reference strike, spread over the constrained stretch."""
    sheet, events_km = run.sheet, located_records(run)[1]
    held = node_values(run, "constrained").any(axis=1)
    held_km = sheet.x_km[held | ~held.any()]
    edges_km = np.linspace(held_km[0], held_km[-1], len(_CUTS) + 1)
    reach_km = max(edges_km[1] - edges_km[0], np.diff(sheet.x_km).mean()) / 4
    y_km, profiles = np.linspace(sheet.bounds_km[0, 1], sheet.bounds_km[1, 1], _POINTS), []
    for letter, x_km in zip(_CUTS, (edges_km[1:] + edges_km[:-1]) / 2, strict=True):
        near = events_km[np.abs(events_km[:, 0] - x_km) <= reach_km]
        title = f"{letter}: x = {x_km:z.{2 if reach_km < 0.5 else 1 if reach_km < 5 else 0}f} km"
        profiles.append(_profile(run, title.replace("-", "−"), np.array([x_km]), y_km, near))
    return profiles


def strike_profile(run: Results) -> Profile:
    """z along strike, at the middle of the constrained nodes."""
    sheet, events_km = run.sheet, located_records(run)[1]
    y_km = np.average(sheet.y_km, weights=node_values(run, "constrained").sum(axis=0) + 1e-9)
    near = events_km[np.abs(events_km[:, 1] - y_km) <= np.ptp(sheet.y_km) / 8]
    x_km = np.linspace(sheet.bounds_km[0, 0], sheet.bounds_km[1, 0], 2 * _POINTS)
    title = f"Along strike, at y = {y_km:z.1f} km".replace("-", "−")
    return _profile(run, title, x_km, np.array([y_km]), near)


def _profile(run: Results, title: str, x_km: Array, y_km: Array, events_km: Array) -> Profile:
    sheet, across = run.sheet.uncertain, len(x_km) == 1
    frame, xy_km = sheet.frame, grid_points(x_km, y_km)
    downward = across and frame.geographic
    labels = "y (km)" if across else x_label(frame), "z (km)"
    if downward:
        labels = f"toward {(frame.strike_deg + 90) % 360:.0f}° (km)", "depth (km)"

    def in_cut(local_km: Array) -> Array:
        if not downward:
            return local_km[..., [int(across), 2]]
        east, north, _ = frame.axes[0]
        return frame.local_to_map(local_km) @ np.array([[north, 0], [-east, 0], [0, -1]])

    def buried(points: Array) -> Array:
        return np.where(downward & (points[..., 1:] < 0), np.nan, points)

    local_km = sheet.thinned(_DRAWS_FOR_BANDS).points_km(xy_km)
    band, shown = None, spread_rows(len(local_km), _DRAWS_SHOWN * (len(local_km) > 1))
    if len(local_km) > 1:
        low, high = np.quantile(local_km[..., 2], [0.05, 0.95], axis=0)
        band = in_cut(np.vstack([np.c_[xy_km, low], np.c_[xy_km, high][::-1]]))
        band = clipped(band, -band[:, 1]) if downward else band
    centre = buried(in_cut(sheet.averaged().points_km(xy_km)[0]))
    held = between_nodes(sheet, node_values(run, "constrained"), x_km, y_km).ravel() >= 0.5
    events = in_cut(events_km[spread_rows(len(events_km), 600)])
    draws = buried(in_cut(local_km[shown]))
    approximate = run.sheet.laplace is not None
    return Profile(title, labels, downward, xy_km, centre, held, band, draws, events, approximate)


def common_limits(profiles: list[Profile]) -> Array:
    """(2, 2) the lowest and the highest point of a box round all the cuts, with a margin."""
    points = np.vstack([p.centre if p.band is None else p.band for p in profiles])
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return np.array([[-1.0, 0], [1, 1]])
    low, high = points.min(axis=0), points.max(axis=0)
    margin = np.maximum(0.05 * np.max(high - low), (0.45 * np.max(high - low) - (high - low)) / 2)
    limits = np.array([low - margin, high + margin])
    if profiles[0].downward:
        limits[0, 1] = max(limits[0, 1], 0)
    return limits


def viewpoint(run: Results) -> Array:
    """A unit vector, in the axes of the mesh, toward an eye that sees the surface's upper face."""
    frame = run.sheet.frame
    facing = np.radians(frame.strike_deg + 90 + 25 if frame.geographic else 205)
    height = np.radians(22 if frame.geographic and frame.dip_deg > 40 and not run.segments else 30)
    return np.array([np.sin(facing), np.cos(facing), np.tan(height)]) * np.cos(height)
