"""The figures of a run: for print with Matplotlib, and as the report shows them with Plotly.

    from bayesfault import figures

    figures.save(run, "figures", "pdf")
    [axes] = figures.plot(run, "map")
    figures.sections(run).show()

A figure that does not apply to a run raises `InputError`. Of several segments, `overview`,
`surface` and `map_view` draw all together, and the figures of one sheet draw each in turn.
"""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from bayesfault._errors import FaultWarning, InputError
from bayesfault._output.evidence import read_evidence
from bayesfault._output.figures import chains, fits, ground, plane, shape, stations
from bayesfault._output.figures.canvas import Spec
from bayesfault._output.figures.evidence import distances
from bayesfault._output.run import Run

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure
    from plotly.graph_objects import Figure

__all__ = [
    "data_fit",
    "diagnostics",
    "event_distances",
    "evidence",
    "fields",
    "map_view",
    "moment_rate",
    "names",
    "overview",
    "plot",
    "recipe",
    "save",
    "sections",
    "seismic_stations",
    "sheet_checks",
    "slip",
    "slopes",
    "surface",
]


def _plotly(spec: Spec | None, needs: str = "") -> "Figure":
    if spec is None:
        raise InputError(f"this figure needs {needs}, which the run does not have.")
    from plotly.graph_objects import Figure

    return Figure(spec["data"], spec["layout"] | {"template": "none"})


def names(run: Run) -> list[str]:
    """The figures that `plot` can draw of this run. They are also the names of `save`'s files."""
    from bayesfault._output.figures import files

    return files.names(run)


def plot(run: Run, name: str, *, width_mm: float | None = None) -> "list[matplotlib.axes.Axes]":
    """The Matplotlib axes of a figure's panels, along the rows, to restyle or draw on.

    Maps are in degrees of longitude and latitude. Save with `axes[0].figure.savefig(path)`.
    Without `width_mm`, the width is 90, 140 or 190 mm, as suits the figure.
    """
    from bayesfault._output.figures import files

    return files.draw(run, name, width_mm)[0].axes


def save(
    run: Run,
    folder: str | os.PathLike[str],
    format: str = "pdf",
    *,
    width_mm: float | None = None,
    force: bool = False,
) -> list[Path]:
    """Write each figure as pdf, png or svg, and repeat the run's warnings. Returns the files.

    `force` replaces earlier figures, and never any other file.
    """
    from bayesfault._output.figures import files

    written = files.write_figures(run, Path(folder), format, width_mm, force)
    for message in files.caveats(run):
        warnings.warn(message, FaultWarning, stacklevel=2)
    return list(written)


def overview(run: Run) -> "matplotlib.figure.Figure":
    """The surface coloured by its uncertainty, over four sections with 90% bands."""
    from bayesfault._output.figures.overview import overview

    return overview(run)


def surface(run: Run) -> "Figure":
    """The surface in three dimensions, with the data and some posterior draws."""
    return _plotly(shape.surface(run))


def map_view(run: Run) -> "Figure":
    """The trace, depth contours, events, beachballs, GNSS stations and the coast."""
    return _plotly(ground.map_view(run), "a geographic frame")


def seismic_stations(run: Run) -> "Figure":
    """The world about the epicentre, with the stations at their azimuths and distances."""
    return _plotly(stations.seismic_stations(run), "waveforms")


def slip(run: Run, *, spread: bool = False) -> "Figure":
    """The surface coloured by its slip, or with `spread` by the slip's standard deviation."""
    needs = "waveforms or displacements" + ", and draws from `sample`" * spread
    return _plotly(shape.slip(run, spread), needs)


def evidence(run: Run, path: str | os.PathLike[str]) -> "Figure":
    """How far the points of a mapped trace or a catalogue lie from the surface."""
    return _plotly(distances(run, read_evidence(run, path)))


def sections(run: Run) -> "Figure":
    """Four sections across the fault and one along it, with 90% bands."""
    return _plotly(shape.sections(run))


def fields(run: Run) -> "Figure":
    """z, its band, dip, and slip with its interval, on the reference plane."""
    return _plotly(plane.fields(run))


def slopes(run: Run) -> "Figure":
    """∂z/∂x and ∂z/∂y: as the input normals give them, as fitted, and the residual."""
    return _plotly(plane.slopes(run), "normals or tensors")


def sheet_checks(run: Run) -> "Figure":
    """Misfit, integrability and incompatibility, each beside the level of the noise."""
    return _plotly(plane.sheet_checks(run), "normals or tensors")


def event_distances(run: Run) -> "Figure":
    """How far the hypocentres lie from the surface."""
    return _plotly(fits.event_distances(run), "hypocentres")


def data_fit(run: Run, index: int = 0) -> "Figure":
    """Observed and predicted values of one set of waveforms, GNSS, InSAR or your own data."""
    return _plotly(fits.data_fit(run, index), f"a set of waveforms or displacements no. {index}")


def moment_rate(run: Run) -> "Figure":
    """The moment rate, with posterior draws of it."""
    return _plotly(fits.moment_rate(run), "waveforms")


def recipe(run: Run) -> "Figure":
    """The surface and the measures of convergence at each pass of the recipe."""
    return _plotly(fits.recipe(run), "waveforms or displacements")


def diagnostics(run: Run) -> "Figure":
    """Trace, rank and energy plots."""
    return _plotly(chains.diagnostics(run), "chains from `sample`")
