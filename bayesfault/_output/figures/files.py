"""The figures of a run for print: their names, their widths, and a file for each."""

import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from bayesfault._directory import claim, replace_files, writer
from bayesfault._errors import InputError
from bayesfault._output.figures import chains, fits, ground, plane, shape, slip, stations
from bayesfault._output.figures.canvas import RED, Spec
from bayesfault._output.figures.overview import overview
from bayesfault._output.figures.printed import height_mm, printed
from bayesfault._output.figures.profiles import pale_note
from bayesfault._output.results import Results
from bayesfault._output.wording import LAPLACE_CAVEAT

FORMATS = "pdf", "png", "svg"
#: Two columns of a journal, one and a half, and one.
_WIDTHS_MM = _PAGE, _WIDE, _COLUMN = 190, 140, 90
_PAGE_HEIGHT_MM = 230
_NARROWEST_MM, _WIDEST_MM = 80, 500


def _makers(run: Results) -> dict[str, tuple[Callable[[Results], Spec | None], int]]:
    """By name, each figure but the overview, and the most width in mm that it needs."""
    length_km, width_km = np.ptp(run.sheet.bounds_km, axis=0)
    face_mm = _PAGE if length_km > 4 * width_km else _WIDE
    makers: dict[str, tuple[Callable[[Results], Spec | None], int]] = {
        "map": (ground.map_view, _WIDE),
        "sections": (shape.sections, _PAGE),
        "shape": (plane.shape, face_mm),
        "slip": (slip.face_on, face_mm),
        "slip-map": (slip.from_above, _WIDE),
        "moment-rate": (fits.moment_rate, _COLUMN),
        "stations": (stations.seismic_stations, _COLUMN),
        "event-distances": (fits.event_distances, _PAGE),
        "slopes": (plane.slopes, _PAGE),
        "sheet-checks": (plane.sheet_checks, _PAGE),
        "recipe": (fits.recipe, _PAGE),
        "diagnostics": (chains.diagnostics, _PAGE),
    }
    for index, fit in enumerate(run.fits):
        # The number keeps apart names that a disk would not, and a name cannot leave the folder.
        words = re.findall(r"[^\W_]+", str(fit.attrs["name"]).lower()[:40])
        makers["-".join(["fit", str(index), *words])] = partial(fits.data_fit, index=index), _PAGE
    return makers


def names(run: Results) -> list[str]:
    return ["overview", *(name for name, (make, _) in _makers(run).items() if make(run))]


def caveats(run: Results) -> list[str]:
    """What whoever publishes the figures must know."""
    return run.warnings + [LAPLACE_CAVEAT] * (run.sheet.laplace is not None)


def draw(run: Results, name: str, width_mm: float | None = None) -> tuple[Figure, str]:
    """The figure, and a note of what it leaves out."""
    if width_mm is not None and not _NARROWEST_MM <= width_mm <= _WIDEST_MM:
        limits = f"between {_NARROWEST_MM} and {_WIDEST_MM} mm"
        raise InputError(f"the width is {width_mm:g}; it must lie {limits}.")
    if name == "overview":
        return overview(run, width_mm or _PAGE), pale_note(run).strip()
    make, most_mm = _makers(run).get(name, (None, 0))
    if not (spec := make and make(run)):
        raise InputError(f"this run has no figure {name!r}. It has {', '.join(names(run))}.")
    figure = printed(spec, width_mm or _width_mm(spec, most_mm))
    if not run.converged:
        figure.suptitle("NOT CONVERGED", color=RED, size=8, weight="bold")
    return figure, spec["layout"]["meta"]["note"].strip()


def _width_mm(spec: Spec, most_mm: int) -> int:
    """A tall column of panels is narrowed to fit a page. Panels side by side need their width."""
    x_axes = (axis for name, axis in spec["layout"].items() if name.startswith("xaxis"))
    if any(axis["domain"][0] > 0 for axis in x_axes):
        return most_mm
    fitting = (w for w in _WIDTHS_MM if w <= most_mm and height_mm(spec, w) <= _PAGE_HEIGHT_MM)
    return next(fitting, most_mm)


def write_figures(
    run: Results, folder: Path, format: str, width_mm: float | None, force: bool
) -> dict[Path, str]:
    """All that apply to the run, or none if one fails. Returns the note of each file."""
    if format not in FORMATS:
        raise InputError(f"the format is {format!r}; it must be one of {', '.join(FORMATS)}.")
    files, contents, notes = {name: f"{name}.{format}" for name in names(run)}, {}, {}
    # Journals ask for type that can be edited.
    with (
        claim(folder, force, files.values()),
        rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}),
    ):
        for name, file in files.items():
            figure, notes[folder / file] = draw(run, name, width_mm)
            figure.savefig(content := io.BytesIO(), format=format, dpi=300)
            contents[file] = content.getvalue()
        # Each format has its own list, so that writing one does not remove another.
        replace_files(folder, writer(contents), f"plot-{format}")
    return notes
