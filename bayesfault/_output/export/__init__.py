"""The surface in the formats of other programs."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from pathlib import Path

from bayesfault._directory import write_atomically
from bayesfault._errors import InputError
from bayesfault._geometry.sheet import Sheet
from bayesfault._output.export import fsp, geojson, grid, mesh_formats
from bayesfault._output.results import Results

#: Each takes the run, its sheet or one draw of that, and words that say which.
_WRITERS: dict[str, Callable[[Results, Sheet, str], str | bytes]] = {
    "vtk": mesh_formats.vtk,
    "stl": mesh_formats.stl,
    "tsurf": mesh_formats.tsurf,
    "geojson": geojson.geojson,
    "grid": grid.grid,
    "fsp": fsp.fsp,
}


def export(run: Results, format: str, path: Path, draws: int = 0) -> list[Path]:
    """Write the mean surface to `path`, or `draws` posterior surfaces to numbered files by it."""
    if format not in _WRITERS:
        raise InputError(f"there is no format {format!r}; choose from {', '.join(_WRITERS)}.")
    if path.is_dir():
        raise InputError("this is a folder; give the name of a file.", path)
    sheet, doubt = run.sheet, "" if run.converged else " (NOT CONVERGED)"
    _check_draws(draws, len(sheet.draws))
    members = {path: (sheet, "posterior mean" if len(sheet.draws) > 1 else "best fit")}
    if draws:
        members = {
            path.with_stem(f"{path.stem}_{number:0{max(3, len(str(draws)))}}"): (
                replace(sheet, draws=coefficients[None]),
                f"posterior draw {number} of {draws}",
            )
            for number, coefficients in enumerate(sheet.thinned(draws).draws, 1)
        }
    for target, (member, label) in members.items():
        content = _WRITERS[format](run, member, label + doubt)
        try:
            write_atomically(target, content)
        except (PermissionError, NotADirectoryError, FileExistsError, IsADirectoryError) as error:
            raise InputError(f"this cannot be written ({error.strerror}).", target) from None
    return list(members)


def _check_draws(wanted: object, available: int) -> None:
    if not isinstance(wanted, Integral) or int(wanted) < 0:
        raise InputError(f"draws is {wanted!r}; it must be a whole number, zero or more.")
    if wanted and available == 1:
        raise InputError("a fit has one surface and no draws. Run `sample` for an ensemble.")
    if int(wanted) > available:
        raise InputError(f"the run has {available} draws, fewer than the {wanted} asked for.")
