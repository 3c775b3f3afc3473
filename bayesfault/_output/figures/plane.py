"""Maps on the reference plane: the surface's own fields, the slopes, and the two checks."""

from collections.abc import Mapping

import numpy as np

from bayesfault._arrays import Array, spread_rows
from bayesfault._inference.fit.sheet_checks import INCOMPATIBLE, TEAR_DEG
from bayesfault._output.export.mesh import node_values
from bayesfault._output.figures.canvas import RED, Canvas, Spec, dots, slip_palette, thinning_note
from bayesfault._output.figures.profiles import (
    FIRM_WEIGHT,
    node_fields,
    pale_note,
    slip_fields,
    slipping_cells,
    x_label,
)
from bayesfault._output.figures.segments import for_each_segment
from bayesfault._output.results import Results

_MOST_RECORDS = 1500
_MOST_LINES = 120
_SHAPE = {
    "z_km": ("Distance from the reference plane", "z (km)"),
    "band_km": ("Uncertainty of z: width of the 90% band", "width (km)"),
    "dip": ("Dip", "dip (°)"),
}
_VEIL = [[0, "rgba(255,255,255,0.65)"], [1, "rgba(255,255,255,0.65)"]]


def _canvas(run: Results, rows: int, columns: int) -> Canvas:
    length_km, width_km = np.ptp(run.sheet.bounds_km, axis=0)
    return Canvas(rows, columns, float(np.clip(820 / columns * width_km / length_km, 115, 260)))


def _panel(canvas: Canvas, run: Results, index: int, title: str) -> None:
    frame = run.sheet.frame
    labels = (x_label(frame), "y, up dip (km)") if frame.geographic else ("x (km)", "y (km)")
    x, y = (
        {"title": label, "range": ends.tolist(), "showgrid": False, "constrain": "domain"}
        for label, ends in zip(labels, run.sheet.bounds_km.T, strict=True)
    )
    if np.ptp(x["range"]) < 8 * np.ptp(y["range"]):
        canvas.panel(index, title, x, y, y_per_x=1)
    else:
        canvas.panel(index, f"{title} (y stretched)", x, y)


def _heatmap(run: Results, values: Array, firm: Array, scale: str) -> list[Spec]:
    """(nx, ny) values at the nodes, under a veil where they are not `firm`."""
    sheet = run.sheet
    x, y = (slice(None, None, -(-count // _MOST_LINES)) for count in values.shape)
    grid = {"type": "heatmap", "x": sheet.x_km[x], "y": sheet.y_km[y]}
    hover = {"hovertemplate": "x %{x:.1f} km, y %{y:.1f} km: %{z:.3g}", "hoverongaps": False}
    veil = {"colorscale": _VEIL, "showscale": False, "hoverinfo": "skip", "zmin": 0, "zmax": 1}
    traces = [grid | hover | {"z": values[x, y].T, "coloraxis": scale}]
    if not firm.all():
        traces.append(grid | veil | {"z": np.where(firm, np.nan, 1)[x, y].T})
    return traces


def faces(
    run: Results, shown: Mapping[str, tuple[str, str]], largest_m: Mapping[str, float]
) -> Canvas:
    """A panel for each field, with its title and label. `largest_m` tops slip's scales."""
    known, canvas = node_fields(run), _canvas(run, len(shown), 1)
    in_air = node_values(run, "depth_km") < 0 if "depth_km" in run.surface else False
    for index, (name, (title, label)) in enumerate(shown.items()):
        values, firm = np.where(in_air, np.nan, known[name]), node_values(run, "constrained") > 0
        _panel(canvas, run, index, title)
        if name.startswith("slip"):
            # Slip near zero is as much a finding as the rest, so nothing is faded.
            values = np.where(slipping_cells(run), known[name], np.nan)
            ends_m, firm = np.array([0, largest_m.get(name, known[name].max())]), firm | True
            scale = canvas.colours(index, label, ends_m, palette=slip_palette(name))
        elif name == "dip":
            # A scale that spans a degree would make a plane look warped.
            ends = np.median(known[name]) + np.array([-5, 5])
            scale = canvas.colours(index, label, np.append(values, ends.clip(0, 90)))
        else:
            scale = canvas.colours(index, label, values, signed=name == "z_km")
        canvas.add(index, *_heatmap(run, values, firm, scale))
    return canvas


def _fields(run: Results, more: Mapping[str, tuple[str, str]]) -> Spec:
    fields = node_fields(run)
    shown = {name: words for name, words in _SHAPE.items() if name in fields}
    thinned = max(run.surface.sizes.values()) > _MOST_LINES
    note = f"At most {_MOST_LINES} nodes a side are shown. " * thinned
    note += pale_note(run)
    return faces(run, shown | dict(more), {}).figure(note)


@for_each_segment
def shape(run: Results) -> Spec:
    spread = {"dip_width": ("Uncertainty of dip: width of the 90% interval", "width (°)")}
    return _fields(run, spread if "dip_q05" in run.surface else {})


@for_each_segment
def fields(run: Results) -> Spec:
    return _fields(run, slip_fields(run))


class _RecordMap:
    """Draws a value of each record: as cells if there is one on each node, and else as dots."""

    def __init__(self, run: Results) -> None:
        self._run, self.table, sheet = run, run.details["normals"], run.sheet
        self.xy_km = np.column_stack([self.table["x_km"].values, self.table["y_km"].values])
        self.firm = self.table["weight"].values > FIRM_WEIGHT
        self._shape = len(sheet.x_km), len(sheet.y_km)
        cell_km = np.ptp(sheet.bounds_km, axis=0) / self._shape
        place = (self.xy_km - sheet.nodes_km[0]) / cell_km
        node = place.round() @ [self._shape[1], 1]
        self._order = np.argsort(node)
        self._gridded = np.abs(place - place.round()).max() < 0.3 and np.array_equal(
            node[self._order], np.arange(len(sheet.nodes_km))
        )
        self.shown = spread_rows(len(node), _MOST_RECORDS)
        self.note = "" if self._gridded else thinning_note(len(self.shown), len(node), "records")

    def traces(self, values: Array, scale: str) -> list[Spec]:
        values = np.where(np.isfinite(values), values, np.nan)
        if self._gridded:
            on_nodes = (field[self._order].reshape(self._shape) for field in (values, self.firm))
            return _heatmap(self._run, next(on_nodes), next(on_nodes), scale)
        rows = self.shown[np.isfinite(values[self.shown])]
        hover = {"hovertemplate": "x %{x:.1f} km, y %{y:.1f} km: %{marker.color:.3g}"}
        return [
            dots(self.xy_km[kept], "", values[kept], 6, coloraxis=scale, opacity=opacity) | hover
            for kept, opacity in ((rows[~self.firm[rows]], 0.3), (rows[self.firm[rows]], 1))
        ]


@for_each_segment
def slopes(run: Results) -> Spec | None:
    if "misfit_deg" not in run.details.get("normals", ()):
        return None
    records, canvas = _RecordMap(run), _canvas(run, 3, 2)
    given, fitted = (
        np.array([records.table[f"{kind}_slope_{axis}"].values for axis in "xy"])
        for kind in ("input", "fitted")
    )
    given = np.where(np.isfinite(records.table["misfit_deg"].values), given, np.nan)
    residual = given - fitted
    rows = (("Input", given, given), ("Fit", fitted, given), ("Residual", residual, residual))
    for row, (title, values, scaled_by) in enumerate(rows):
        for column, axis in enumerate("xy"):
            _panel(canvas, run, 2 * row + column, f"{title} ∂z/∂{axis}")
        # The steepest are left to saturate, or one wild slope would blank the rest.
        sizes = np.sort(np.abs(scaled_by[np.isfinite(scaled_by) & records.firm]))
        sizes = sizes[: round(0.95 * len(sizes))]
        scale = canvas.colours(2 * row, "slope (km/km)", sizes, signed=True)
        for column in (0, 1):
            canvas.add(2 * row + column, *records.traces(values[column], scale))
    return canvas.figure(records.note)


@for_each_segment
def sheet_checks(run: Results) -> Spec | None:
    checks = [
        ("misfit_deg", "", 0, 0, "Angle between each plane and the surface", "angle (°)"),
        (
            "integrability_deg",
            "integrability_noise_deg",
            1,
            TEAR_DEG,
            "Integrability: the coherent turn that no surface can follow",
            "angle (°)",
        ),
        (
            "incompatibility",
            "incompatibility_noise",
            2,  # its level is a root mean square, which noise often passes
            INCOMPATIBLE,
            "Incompatibility: the part of the tensor that is not slip across the surface",
            "share (0 to 1)",
        ),
    ]
    checks = [check for check in checks if check[0] in run.details.get("normals", ())]
    if not checks:
        return None
    records, canvas = _RecordMap(run), _canvas(run, len(checks), 1)
    for index, (name, noise, factor, floor, title, label) in enumerate(checks):
        values = records.table[name].values
        level = factor * records.table[noise].values if noise else np.full(len(values), np.nan)
        known = level[records.firm & np.isfinite(level)]
        if len(known):
            title += f" (noise reaches {np.median(known):.2g}{'°' * name.endswith('deg')})"
        _panel(canvas, run, index, title)
        # The scale reaches the level that matters, so that noise alone does not look alarming.
        top = max(floor, np.median(known) if len(known) else 0)
        scale = canvas.colours(index, label, np.r_[0, top, values[records.firm]])
        beyond = records.xy_km[(values > level) & (values > floor) & records.firm]
        canvas.add(index, *records.traces(values, scale))
        beyond = beyond[spread_rows(len(beyond), _MOST_RECORDS)]
        marks = dots(beyond, "large, and beyond the noise", RED, 9, symbol="circle-open")
        canvas.add(index, marks | {"hoverinfo": "skip"})
    return canvas.figure(records.note)
