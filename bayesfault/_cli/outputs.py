"""The commands that make synthetic data or use a finished run."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayesfault._cli.console import say
from bayesfault._cli.options import Force, Out, RunFolder
from bayesfault._directory import refuse_to_overwrite, write_atomically


def simulate(
    name: Annotated[
        str,
        Argument(
            help="twist, bowl, steep-bowl, listric, balochistan, balochistan-field, "
            "waveforms-flat, waveforms-curved, "
            "geodetic-listric, geodetic-twisted, geodetic-bend, geodetic-ramp, geodetic-layered, "
            "geodetic-crossing, geodetic-stepover, geodetic-splay"
        ),
    ],
    out: Out,
    seed: Annotated[int, Option(help="Of the noise.")] = 0,
    noise: Annotated[float | None, Option(help="Of normals or tensors. Default: 0.05.")] = None,
    force: Force = False,
) -> None:
    """Write synthetic data, their truth and a model file."""
    from bayesfault._simulate.cases import simulate

    say([f"Wrote {simulate(name, out, seed=seed, noise=noise, force=force)}."])


def predict(
    folder: RunFolder,
    points: Annotated[Path, Argument(help="x_km,y_km or lon,lat or lon,lat,depth_km.")],
    out: Annotated[Path, Option(help="The table to write.")],
) -> None:
    """Give the depth, strike, dip and slip of the surface at your own points."""
    from bayesfault._output.export.destination import check_destinations, write_output
    from bayesfault._output.loading import load
    from bayesfault._output.prediction import predict_file
    from bayesfault._output.wording import LAPLACE_CAVEAT
    from bayesfault._writing import csv_text

    refuse_to_overwrite([points], [out])
    run = load(folder)
    check_destinations(run, [out])
    found = predict_file(run, points)
    write_output(out, csv_text(found.columns))
    say([f"Wrote {out}: {found.count} points, {found.outside} of them outside the modelled area."])
    say([LAPLACE_CAVEAT] * (run.sheet.laplace is not None))
    if loose := found.unconstrained:
        cause = "the surface is above the ground or far from the data, and only extrapolated"
        say([f"WARNING: at {loose} of the points, {cause}."], error=True)
    say((f"WARNING: {warning}" for warning in run.warnings), error=True)


def effects(
    folder: RunFolder,
    points: Annotated[
        Path, Argument(help="lon,lat; depth_km, height_m, strike,dip,rake optional.")
    ],
    out: Annotated[Path, Option(help="The table to write.")],
    receiver: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="STRIKE DIP RAKE", help="The fault to resolve stress on, at every point."),
    ] = None,
    friction: Annotated[float, Option(help="The receiver's effective friction.")] = 0.4,
    draws: Annotated[int, Option(min=1, help="How many posterior faults to use.")] = 40,
) -> None:
    """Compute the displacement and Coulomb stress change at your own points."""
    from bayesfault._output.effects import effects
    from bayesfault._output.export.destination import check_destinations, write_output
    from bayesfault._output.loading import load
    from bayesfault._output.user_points import beside_own_columns
    from bayesfault._readers.table import read_table
    from bayesfault._writing import csv_text

    refuse_to_overwrite([points], [out])
    run, table = load(folder), read_table(points)
    check_destinations(run, [out])
    found = effects(run, table, receiver, friction, draws)
    write_output(out, csv_text(beside_own_columns(table, found.columns, as_text=True)))
    say([f"Wrote {out}: {len(table)} points."])
    if "up_q05_m" not in found.columns:
        say(["There are no intervals: they need several draws of slip, which `sample` gives."])
    if "coulomb_mpa" not in found.columns:
        say(["For the stress, give --receiver STRIKE DIP RAKE, or columns of those names."])
    say((f"WARNING: {warning}" for warning in found.warnings), error=True)


def report(
    folder: RunFolder,
    evidence: Annotated[
        list[Path] | None, Option(help="A trace or aftershocks to set against it. May be repeated.")
    ] = None,
    evidence_error: Annotated[
        float | None, Option(help="Its own error in km. Default: 0.5 for a trace, else 1.")
    ] = None,
) -> None:
    """Write DIR/report.html again."""
    from bayesfault._output.evidence import read_evidence
    from bayesfault._output.loading import load
    from bayesfault._output.report import report_html

    run = load(folder)
    found = [read_evidence(run, path, evidence_error) for path in evidence or ()]
    write_atomically(folder / "report.html", report_html(run, found))
    say([f"Wrote {folder / 'report.html'}."])


def plot(
    folder: RunFolder,
    out: Out,
    format: Annotated[str, Option(help="pdf, png or svg.")] = "pdf",
    width: Annotated[
        float | None, Option(help="In mm. Default: 90, 140 or 190, as suits each figure.")
    ] = None,
    force: Force = False,
) -> None:
    """Write each figure as a file, for a paper."""
    from bayesfault._output.figures.files import caveats, write_figures
    from bayesfault._output.loading import load

    run = load(folder)
    notes = write_figures(run, out, format, width, force)
    say(f"Wrote {path}. {note}".strip() for path, note in notes.items())
    say((f"WARNING: {warning}" for warning in caveats(run)), error=True)


def export(
    folder: RunFolder,
    format: Annotated[
        str, Option(help="vtk, stl, tsurf, geojson, gmt, grid, fsp, srf, nrml, coulomb or geoclaw.")
    ],
    out: Annotated[Path, Option(help="The file to write.")],
    draws: Annotated[int, Option(min=0, help="Export this many posterior faults.")] = 0,
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="The coordinates of vtk, stl and tsurf.")
    ] = None,
    magnitude: Annotated[
        float | None, Option(help="Uniform slip of this Mw, in place of the run's slip.")
    ] = None,
    slip: Annotated[float | None, Option(help="Uniform slip of this many metres.")] = None,
    rake: Annotated[float | None, Option(help="Of uniform slip, in degrees.")] = None,
    hypocentre: Annotated[
        tuple[float, float, float] | None,
        Option(metavar="LON LAT DEPTH_KM", help="For srf and nrml. Default: the waveforms'."),
    ] = None,
    rupture_speed: Annotated[float | None, Option(help="For srf, in km/s.")] = None,
    rise_time: Annotated[float | None, Option(help="For srf, in seconds.")] = None,
    spacing: Annotated[
        float | None, Option(help="Of a mesh's vertices, or of subfaults: at most this many km.")
    ] = None,
) -> None:
    """Write the fault for another program."""
    from bayesfault._output import export as exports
    from bayesfault._output.loading import load

    run = load(folder)
    paths = exports.export(
        run,
        format,
        out,
        draws,
        crs=crs,
        magnitude=magnitude,
        slip_m=slip,
        rake_deg=rake,
        hypocentre=hypocentre,
        rupture_speed_km_s=rupture_speed,
        rise_time_s=rise_time,
        spacing_km=spacing,
    )
    say([f"Wrote {paths[0]}" + (f" and {len(paths) - 1} more." if len(paths) > 1 else ".")])
