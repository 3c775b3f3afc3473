"""A figure of `Canvas` on Matplotlib's axes, so that the report and the paper show the same."""

import html
import math
import re
from collections.abc import Mapping
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, MultipleLocator

from bayesfault._arrays import Array
from bayesfault._output.figures.canvas import INK, Spec

MM_PER_INCH = 25.4
_FONT_PT = 7
#: The report's 12-pixel type becomes the journals' 7 points, and lines and marks shrink with it.
_PT_PER_PX = _FONT_PT / 12
#: Roughly what the labels of a panel, a colour bar and the legend take.
_LABELS_MM, _BAR_MM, _LEGEND_MM = 15, 13, 7
_DASHES = {"solid": "-", "dash": "--", "dot": ":"}
_MARKS = {"circle": "o", "triangle-up": "^", "diamond": "D", "star": "*", "x": "X"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE: Any = {
    "font.size": _FONT_PT,
    "axes.titlesize": _FONT_PT,
    "axes.linewidth": 0.5,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
}


def height_mm(spec: Spec, width_mm: float) -> float:
    heights_mm = _row_heights_mm(spec["layout"], width_mm)
    return sum(heights_mm) + _LABELS_MM * len(heights_mm) + _LEGEND_MM


def printed(spec: Spec, width_mm: float) -> Figure:
    """Its `axes` are the panels, along the rows. A colour bar is a child of the panel beside it."""
    layout, rows = spec["layout"], _rows(spec["layout"])
    size_inches = width_mm / MM_PER_INCH, height_mm(spec, width_mm) / MM_PER_INCH
    with rc_context(_STYLE):
        engine = ConstrainedLayoutEngine(h_pad=0.06, w_pad=0.06)
        figure = Figure(size_inches, dpi=300, facecolor="white", layout=engine)
        columns = math.lcm(*map(len, rows))
        grid = figure.add_gridspec(
            len(rows), columns, height_ratios=_row_heights_mm(layout, width_mm)
        )
        panels, scales = {}, {}
        for row, keys in enumerate(rows):
            span = columns // len(keys)
            for column, key in enumerate(keys):
                panels[key] = figure.add_subplot(grid[row, column * span : (column + 1) * span])
            for name in (f"coloraxis{key}" for key in keys if f"coloraxis{key}" in layout):
                scales[name] = _colour_bar(panels[keys[-1]], layout[name])
        for trace in spec["data"]:
            draw_trace(panels[trace["xaxis"][1:]], trace, scales)
        for key, axes in panels.items():
            _set_axes(axes, layout[f"xaxis{key}"], layout[f"yaxis{key}"])
        for key, title in _titles(layout, list(panels)).items():
            panels[key].set_title(title, loc="left", weight="bold", pad=3, wrap=True)
        if entries := legend_entries(figure.axes):
            place: Any = {"loc": "outside lower center", "frameon": False, "columnspacing": 1.2}
            figure.legend(entries.values(), entries, ncols=max(int(width_mm // 36), 1), **place)
        # Panels of fixed proportions take the layout more than one pass to settle.
        for _ in range(2):
            engine.execute(figure)
    return figure


def _titles(layout: Spec, keys: list[str]) -> dict[str, str]:
    """Several panels get the letters that a caption needs, unless they have the map's."""
    of_key = {own["xref"].removesuffix(" domain")[1:]: own["text"] for own in layout["annotations"]}
    titles = {key: _words(of_key[key]) for key in keys}
    has_letters = any(re.search(r"\b[A-Z]: ", own) for own in titles.values())
    if has_letters or not all(titles.values()) or not 1 < len(keys) <= len(ascii_lowercase):
        return titles
    return {key: f"({ascii_lowercase[k]}) {titles[key]}" for k, key in enumerate(keys)}


def legend_entries(panels: list[Axes]) -> dict[str, Any]:
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    return {label: handle for own in pairs for handle, label in own}


def _rows(layout: Spec) -> list[list[str]]:
    """The keys of the panels, from the top and from the left."""
    keys = [name.removeprefix("yaxis") for name in layout if name.startswith("yaxis")]
    keys.sort(key=lambda key: layout[f"xaxis{key}"]["domain"][0])
    top = {key: layout[f"yaxis{key}"]["domain"][1] for key in keys}
    return [[k for k in keys if top[k] == at] for at in sorted(set(top.values()), reverse=True)]


def _row_heights_mm(layout: Spec, width_mm: float) -> list[float]:
    """Panels that are drawn to scale set their row's height; others keep that of the report."""
    inner_px = layout["height"] - layout["margin"]["t"] - layout["margin"]["b"]
    has_bar, heights_mm = any(name.startswith("coloraxis") for name in layout), []
    for keys in _rows(layout):
        panel_mm = max((width_mm - _BAR_MM * has_bar) / len(keys) - _LABELS_MM, 5)
        axes = [(layout[f"xaxis{key}"], layout[f"yaxis{key}"]) for key in keys]
        to_scale = [
            panel_mm * y["scaleratio"] * np.ptp(y["range"]) / np.ptp(x["range"])
            for x, y in axes
            if "scaleratio" in y and "range" in y
        ]
        as_reported = np.ptp(axes[0][1]["domain"]) * inner_px * _PT_PER_PX * MM_PER_INCH / 72
        most_mm = max(panel_mm, as_reported)  # or a steep fault's sections would fill a page
        heights_mm.append(float(min(max(to_scale, default=as_reported), most_mm)))
    return heights_mm


def _words(marked_up: str) -> str:
    text = re.sub("<sup>(.*?)</sup>", lambda found: found[1].translate(_RAISED), marked_up)
    return html.unescape(re.sub("</?b>", "", text))


def _colour(css: str) -> Any:
    if not css.startswith("rgb"):
        return css
    red, green, blue, *alpha = map(float, re.findall(r"[\d.]+", css))
    return red / 255, green / 255, blue / 255, *alpha


def _colour_map(scale: str | list[Any]) -> Any:
    if isinstance(scale, str):
        return colormaps[scale.lower()]
    return LinearSegmentedColormap.from_list("", [(at, _colour(css)) for at, css in scale])


def _colour_bar(axes: Axes, scale: Spec) -> ScalarMappable:
    norm, bar = Normalize(scale["cmin"], scale["cmax"]), scale["colorbar"]
    colours = ScalarMappable(norm, _colour_map(scale["colorscale"]))
    place = axes.inset_axes((1.03, 0, 0.03, 1))
    axes.figure.colorbar(
        colours, place, label=_words(bar["title"]["text"]), ticks=bar.get("tickvals")
    )
    place.tick_params(labelsize=_FONT_PT, width=0.5, length=2)
    return colours


def _set_axes(axes: Axes, x: Spec, y: Spec) -> None:
    for name, axis, given in (("x", axes.xaxis, x), ("y", axes.yaxis, y)):
        axis.set_label_text(_words(given["title"]["text"]))
        if "range" in given:
            axes.set(**{f"{name}lim": given["range"]})
        elif given.get("rangemode") == "tozero":
            axes.set(**{f"{name}lim": (0, None)})
        step = given.get("dtick")
        axis.set_major_locator(
            MultipleLocator(step) if step else MaxNLocator("auto", steps=[1, 2, 5, 10])
        )
        axis.set_visible(shown := given.get("visible", True))
        axes.spines["bottom" if name == "x" else "left"].set_visible(shown)
    axes.spines[["top", "right"]].set_visible("scaleratio" in y and y.get("visible", True))
    axes.tick_params(labelsize=_FONT_PT, width=0.5, length=2)
    if "scaleratio" in y:
        axes.set_aspect(y["scaleratio"], "box" if "range" in y else "datalim")


def draw_trace(axes: Axes, trace: Spec, scales: Mapping[str, ScalarMappable]) -> None:
    """`scales` are the figure's colour scales, by name."""
    x, y, mode = np.asarray(trace["x"]), np.asarray(trace["y"]), trace.get("mode", "")
    if trace.get("type") == "heatmap":
        own: Any = scales.get(trace.get("coloraxis", "")) or ScalarMappable(
            Normalize(trace["zmin"], trace["zmax"]), _colour_map(trace["colorscale"])
        )
        # As an image, since PDF viewers show seams between cells that are drawn one by one.
        axes.pcolormesh(x, y, trace["z"], cmap=own.cmap, norm=own.norm, rasterized=True, zorder=0)
        return
    if trace.get("type") == "bar":
        axes.bar(x, y, 0.9 * np.ptp(x) / (len(x) - 1), color=trace["marker"]["color"])
        return
    if not np.isfinite(x + y).any():
        return
    shared: Spec = {
        "label": _words(trace.get("name", "")) * trace.get("showlegend", True),
        "alpha": trace.get("opacity"),
        "zorder": 1 + trace.get("zorder", 0) / 10,
    }
    if trace.get("fill") == "toself":
        fill = _colour(trace["fillcolor"])
        axes.add_patch(PathPatch(_polygons(np.c_[x, y]), facecolor=fill, linewidth=0, **shared))
    if "lines" in mode and (line := trace["line"])["width"]:
        axes.plot(
            x,
            y,
            color=_colour(line["color"]),
            linewidth=line["width"] * _PT_PER_PX,
            linestyle=_DASHES[line["dash"]],
            drawstyle="steps-mid" if "shape" in line else "default",
            solid_capstyle="butt",
            **shared,
        )
    if "markers" in mode:
        _draw_marks(axes, x, y, trace.get("marker") or trace["line"] | {"size": 6}, scales, shared)
    if "text" in mode:
        _draw_text(axes, x, y, trace)


def _polygons(points: Array) -> Path:
    """From (n, 2) outlines with NaN between them."""
    parts = np.split(points, np.flatnonzero(np.isnan(points).any(axis=1)))
    rings = (part[np.isfinite(part).all(axis=1)] for part in parts)
    return Path.make_compound_path(*(Path(np.r_[r, r[:1]], closed=True) for r in rings if len(r)))


def _draw_marks(
    axes: Axes, x: Array, y: Array, marker: Spec, scales: Mapping[str, ScalarMappable], shared: Spec
) -> None:
    symbol, rim = marker.get("symbol", "circle"), marker.get("line", {"width": 0, "color": INK})
    if "coloraxis" in marker:
        scale = scales[marker["coloraxis"]]
        style = {"c": marker["color"], "cmap": scale.cmap, "norm": scale.norm}
    elif symbol.endswith("-open"):
        style, rim = {"facecolors": "none"}, {"width": 1, "color": marker["color"]}
    else:
        style = {"color": marker["color"]}
    style |= {"linewidths": rim["width"] * _PT_PER_PX, "edgecolors": rim["color"]}
    style |= shared | {"alpha": marker.get("opacity")}
    area_pt2 = (marker["size"] * _PT_PER_PX) ** 2 * (2 if symbol == "star" else 1)
    axes.scatter(x, y, area_pt2, marker=_MARKS[symbol.removesuffix("-open")], **style)


def _draw_text(axes: Axes, x: Array, y: Array, trace: Spec) -> None:
    upward, sideways = trace.get("textposition", "middle center").split()
    anchor, offset_pt = {"top": ("bottom", 2), "middle": ("center", 0), "bottom": ("top", -3)}[
        upward
    ]
    for at, text in zip(zip(x, y, strict=True), trace["text"], strict=False):
        if text:
            axes.annotate(
                _words(text),
                at,
                (0, offset_pt),
                textcoords="offset points",
                ha={"right": "left", "center": "center"}[sideways],
                va=anchor,
                size=max(trace.get("textfont", {}).get("size", 12) * _PT_PER_PX, 5),
                weight="bold" if text.endswith("</b>") else "normal",
                bbox={"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.4},
                in_layout=False,
            )
