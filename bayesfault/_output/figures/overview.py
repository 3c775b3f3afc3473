"""One still picture of the surface and its uncertainty."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from bayesfault._geometry.sheet import Sheet
from bayesfault._output.export.mesh import in_axes_of, surface_points_km
from bayesfault._output.figures.canvas import GREY, INK, RED
from bayesfault._output.figures.printed import MM_PER_INCH, draw_trace, legend_entries
from bayesfault._output.figures.profiles import (
    Profile,
    colouring,
    common_limits,
    cross_profiles,
    viewpoint,
)
from bayesfault._output.figures.segments import event_groups, name_places_km, whole_mesh
from bayesfault._output.figures.shape import cut_traces
from bayesfault._output.results import Results
from bayesfault._output.title import title

_FADE = 0.6
_SCREEN_MM = 11 * MM_PER_INCH


def overview(run: Results, width_mm: float = _SCREEN_MM) -> Figure:
    """The type is in proportion to the width: 7 points on a journal's page."""
    with rc_context({"font.size": 7 * width_mm / 190, "axes.linewidth": 0.5}):
        return _overview(run, width_mm)


def _overview(run: Results, width_mm: float) -> Figure:
    cuts = _cuts(run)
    profiles = [profile for _, profile in cuts]
    limits = common_limits(profiles)
    figure = Figure(
        figsize=(width_mm / MM_PER_INCH, 7.6 * width_mm / _SCREEN_MM), dpi=130, facecolor="white"
    )
    _solid(figure, run, cuts, width_mm / _SCREEN_MM)
    grid = figure.add_gridspec(1, len(profiles), left=0.07, right=0.98, bottom=0.12, top=0.33)
    for index, profile in enumerate(profiles):
        axes = figure.add_subplot(grid[index])
        for trace in cut_traces(profile):
            draw_trace(axes, trace, {})
        axes.set(xlabel=profile.labels[0], aspect="equal")
        axes.set_title(profile.title, loc="left", size="medium", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=axes.xaxis.label.get_fontsize())
        depth = limits[::-1, 1] if profile.downward else limits[:, 1]
        axes.set(xlim=limits[:, 0], ylim=depth, ylabel="" if index else profile.labels[1])
    entries = legend_entries(figure.axes)
    figure.legend(entries.values(), entries, loc="lower center", ncols=6, frameon=False)
    heading = title(run)
    heading += "" if run.converged else " (NOT CONVERGED)"
    colour = INK if run.converged else RED
    figure.text(0.03, 0.955, heading, size="large", weight="bold", color=colour, parse_math=False)
    return figure


def _cuts(run: Results) -> list[tuple[Sheet, Profile]]:
    """Four sections, shared out among the first four segments."""
    shown, cuts = list(run.each.items())[:4], list[tuple[Sheet, Profile]]()
    for name, own in shown:
        for profile in cross_profiles(own)[
            {1: slice(4), 2: slice(1, 3)}.get(len(shown), slice(1, 2))
        ]:
            label = profile.title[0] + f", {name}" * bool(run.segments) + profile.title[1:]
            cuts.append((own.sheet, replace(profile, title=label)))
    return cuts


def _solid(figure: Figure, run: Results, cuts: list[tuple[Sheet, Profile]], zoom: float) -> None:
    home, mesh, (name, label) = run.sheet.frame, whole_mesh(run, 9000), colouring(run)
    axes: Any = figure.add_axes((0.0, 0.36, 0.88, 0.62), projection="3d", computed_zorder=False)
    scale = ScalarMappable(Normalize(), colormaps["viridis"])
    colours = np.asarray(scale.to_rgba(mesh.values[name][mesh.triangles].mean(axis=1)))
    faded = mesh.values["constrained"][mesh.triangles].mean(axis=1) < 0.5
    colours[faded] += _FADE * (1 - colours[faded])
    corners = mesh.points_km[mesh.triangles]
    axes.add_collection3d(
        Poly3DCollection(corners, facecolors=colours, antialiased=False, lw=0, clip_on=False)
    )
    geographic = home.geographic
    for sheet, profile in cuts:
        inside = (profile.xy_km[:, 1] >= sheet.y_km[0]) & np.isfinite(profile.centre[:, 0])
        line = in_axes_of(home, sheet.frame, surface_points_km(sheet, profile.xy_km[inside]))
        if len(line):
            axes.plot(*line.T, color="white", lw=1.2, zorder=3, clip_on=False)
            box = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": GREY}
            axes.text(*line[-1], profile.title[0], ha="center", va="bottom", bbox=box, zorder=6)
    for sheet in (own.sheet for own in run.each.values() if geographic):
        trace_km = in_axes_of(home, sheet.frame, sheet.averaged().contour_km()[0])
        named = "trace" * int(np.isfinite(trace_km).any())
        axes.plot(*trace_km.T, color=RED, lw=2, zorder=4, clip_on=False, label=named)
    for events in event_groups(run, INK)[0]:
        style = {"color": events.colour, "ms": 2, "alpha": 0.6, "zorder": 5, "clip_on": False}
        axes.plot(*events.points_km.T, ".", **style)
    for word, place_km in zip(run.segments, name_places_km(run), strict=True):
        axes.text(*place_km, f"{word}\n\n", ha="center", va="bottom", weight="bold", zorder=7)

    if len(mesh.points_km):
        low, high = mesh.points_km.min(axis=0), mesh.points_km.max(axis=0)
        span = np.maximum(high - low, 0.15 * np.max(high - low))
        low, high = (low + high - span) / 2, (low + high + span) / 2
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
        axes.set_box_aspect(span, zoom=1.05 + 0.55 * (1 - span[2] / span.max()) ** 3)
        for axis, length in zip((axes.xaxis, axes.yaxis, axes.zaxis), span, strict=True):
            axis.set_major_locator(
                MaxNLocator(max(2, round(7 * length / span.max())), steps=[1, 2, 5, 10])
            )
            # Matplotlib sets labels off by a share of the box's own depth.
            axis.labelpad = zoom * (
                12 if length == span.max() else 6 if length > span.max() / 2 else -4
            )
            axis.set_tick_params(pad=4 if length > span.max() / 2 else -1)
            axis.set_pane_color((0.97, 0.97, 0.98, 1))
            axis.pane.set_clip_on(False)
    east, north, up = viewpoint(run)
    axes.view_init(np.degrees(np.arcsin(up)), np.degrees(np.arctan2(north, east)))
    names = ("east", "north", "depth") if geographic else "xyz"
    for axis, word in zip((axes.xaxis, axes.yaxis, axes.zaxis), names, strict=True):
        axis.set_label_text(f"{word} (km)")
    if geographic:
        axes.zaxis.set_major_formatter(lambda up_km, _: f"{0 - up_km:g}")
    axes.tick_params(labelsize=9 * zoom)
    axes.set_facecolor("none")
    bar = figure.colorbar(scale, figure.add_axes((0.9, 0.48, 0.016, 0.4)), label=label)
    bar.ax.spines[:].set_visible(False)
    bar.ax.tick_params(labelsize=10 * zoom)
