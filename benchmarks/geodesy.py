"""GNSS and InSAR against evidence that the fit never saw: python geodesy.py [CASE ...]

The cases are the earthquakes of `EARTHQUAKES`, `bend:SEED`, `ramp:SEED`, `layered:SEED`,
`finer:NAME` and `denser:NAME` for an earthquake, and `million`.
Runs are kept under runs/validation.
"""

import sys
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from earthquakes import OUT, run_of
from harness import MODELS, SCRATCH, command, data

import bayesfault as bf
from bayesfault._geometry.frame import Frame

PLACE = ["lon", "lat", "depth_km"]
#: The evidence's own error, km.
TRACE, AFTERSHOCKS, SLAB = 0.5, 1.0, 3.0
Evidence = list[tuple[str, pd.DataFrame, float]]


def table(name: str) -> pd.DataFrame:
    return pd.read_csv(data(name))


def trace(event: str, strand: str) -> pd.DataFrame:
    return thinned(table(f"geodetic/{event}/trace.csv").query("segment == @strand"))


def thinned(points: pd.DataFrame) -> pd.DataFrame:
    """One point in each km², at a depth of 0.2 km."""
    points = points.assign(depth_km=0.2)
    frame = Frame(lon=points.lon.mean(), lat=points.lat.mean())
    squares = np.floor(frame.geographic_to_map(points[PLACE].values))
    return points.iloc[np.unique(squares, axis=0, return_index=True)[1]]


def aftershocks(event: str, query: str = "depth_km > 0") -> pd.DataFrame:
    return table(f"geodetic/{event}/aftershocks.csv").query(query)


def under_slip(run: bf.Run, points: pd.DataFrame) -> pd.DataFrame:
    """Those whose nearest node on the map slipped a fifth of the most."""
    nodes = run.surface.to_dataframe()
    gaps = points[["lon", "lat"]].values[:, None] - nodes[["lon", "lat"]].values
    slip_m = nodes.slip_m.values[np.argmin(np.sum(gaps**2, axis=2), axis=1)]
    return points[slip_m > 0.2 * nodes.slip_m.max()]


#: The catalogue's plane, its Mw, and the evidence.
EARTHQUAKES: dict[str, tuple[Frame, float, Callable[[bf.Run], Evidence]]] = {
    "ridgecrest-2019": (
        Frame(321, 81, -117.599, 35.770, 8),
        7.1,
        lambda _: [
            ("trace", trace("ridgecrest-2019", "mainshock-1"), TRACE),
            ("aftershocks below 7 km", aftershocks("ridgecrest-2019", "depth_km > 7"), AFTERSHOCKS),
        ],
    ),
    "napa-2014": (
        Frame(157, 83, -122.312, 38.215, 11.1),
        6.0,
        lambda _: [("trace", trace("napa-2014", "main"), TRACE)],
    ),
    "tohoku-2011": (
        Frame(203, 10, 143.05, 37.52, 20),
        9.08,
        lambda _: [
            (
                "Slab2",
                table("slab2/japan-kuril.csv").query("36 <= lat <= 40 and depth_km < 50"),
                SLAB,
            )
        ],
    ),
    "illapel-2015-geodesy": (
        Frame(7, 19, -72.09, -31.13, 17.4),
        8.27,
        lambda run: [
            (
                "Slab2",
                under_slip(
                    run, table("slab2/chile.csv").query("-33 < lat < -29 and depth_km < 60")
                ),
                SLAB,
            )
        ],
    ),
    "gorkha-2015": (
        Frame(287, 6, 85.33, 27.91, 12),
        7.88,
        lambda run: [
            (
                "published surface",
                under_slip(run, table("geodetic/gorkha-2015/published-surface.csv")),
                SLAB,
            ),
            ("aftershocks", under_slip(run, aftershocks("gorkha-2015")), AFTERSHOCKS),
        ],
    ),
    "laquila-2009": (Frame(120, 54, 13.35, 42.29, 12), 6.31, lambda _: []),
    "parkfield-2004": (Frame(321, 72, -120.371, 35.819, 8.3), 5.96, lambda _: []),
    "hualien-2024": (
        Frame(28, 69, 121.58, 23.86, 22.5),
        7.4,
        lambda _: [
            ("aftershocks", aftershocks("hualien-2024", "time < '2024-04-22'"), AFTERSHOCKS)
        ],
    ),
}


def score(
    run: bf.Run, label: str, points: pd.DataFrame, error_km: float, plane: Frame | None
) -> None:
    found = run.predict(points[PLACE])
    covered, found = found.distance_km.notna().mean(), found.dropna()
    low, high = found.distance_q05_km, found.distance_q95_km
    held, flat = ((low <= error_km) & (high >= -error_km)).mean(), ""
    if plane is not None:
        off_km = plane.geographic_to_local(found[PLACE].values)[:, 2]
        flat = f" (plane {np.median(np.abs(off_km)):.2f})"
    print(
        f"  {label}: {found.distance_km.abs().median():.2f} km off{flat}; a band "
        f"{(high - low).median():.2f} km wide holds {held:.0%}; {covered:.0%} is covered"
    )


def earthquake(name: str) -> None:
    plane, mw, evidence = EARTHQUAKES[name]
    run = run_of("sample", MODELS / f"{name}.toml", name)
    print(
        f"  Mw {run.summary['mw']:.2f} for {mw}; slip up to {float(run.surface.slip_m.max()):.3g} m"
    )
    for label, points, error_km in evidence(run):
        score(run, label, points, error_km, plane)


def truth_of(source: Path) -> pd.DataFrame:
    truth = pd.read_csv(source.parent / "truth.csv")
    return truth[truth.potency > 0.1 * truth.potency.max()]


def simulated(shape: str, seed: int) -> None:
    name = f"geodetic-{shape}-{seed}"
    source = bf.simulate(f"geodetic-{shape}", OUT / f"{name}-data", seed=seed, force=True)
    score(run_of("sample", source, name), "truth", truth_of(source), 0, None)
    if shape == "layered":
        run = run_of("sample", source, f"{name}-known", "--layers", source.parent / "layers.csv")
        score(run, "truth, with the layers", truth_of(source), 0, None)


def refined(how: str, name: str) -> None:
    """How far the best surface moves with cells half as wide, or four times the points."""
    run = run_of("sample", MODELS / f"{name}.toml", name)
    tables = tomllib.loads((OUT / name / "model.toml").read_text())
    for entry in tables["data"]:
        entry |= {
            key: str((OUT / name / value).resolve())
            for key, value in entry.items()
            if key.endswith("path")
        }
        if how == "denser" and entry["kind"] == "insar":
            entry["max_points"] *= 4
    if how == "finer":
        grid = tables["grid"]
        for key, spacing in zip(("x_km", "y_km"), grid["spacing_km"], strict=True):
            grid[key] = [grid[key][0] - spacing / 4, grid[key][1] + spacing / 4]
        grid["spacing_km"] = [spacing / 2 for spacing in grid["spacing_km"]]
        del tables["surface"]["knot_spacing_km"]
    (source := OUT / f"{name}-{how}.toml").write_text(tomli_w.dumps(tables))
    nodes = run_of("fit", source, f"{name}-{how}").surface.to_dataframe()
    score(run, "the new surface, where it slipped", nodes[nodes.constrained == 1], 0, None)


def million() -> None:
    """The time and memory to read and average a track of a million pixels."""
    lon, lat = (own.ravel() for own in np.meshgrid(*[np.linspace(-0.5, 0.5, 1000)] * 2))
    los_m = lon * np.exp(-(lon**2 + lat**2) / 0.02) + np.random.default_rng(0).normal(
        0, 0.01, len(lon)
    )
    rows = np.column_stack([lon, lat, los_m, np.tile([0.6, 0, 0.8], (len(lon), 1))])
    header = "lon,lat,los_m,look_e,look_n,look_u"
    np.savetxt(SCRATCH / "track.csv", rows, "%.6f", ",", header=header, comments="")
    print("  cost:", command("check", SCRATCH / "track.csv"))


def run_case(case: str) -> None:
    kind, _, which = case.partition(":")
    if kind in ("finer", "denser"):
        refined(kind, which)
    elif which:
        simulated(kind, int(which))
    elif kind == "million":
        million()
    else:
        earthquake(kind)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.FaultWarning)
    everything = [*EARTHQUAKES, *(f"{s}:{seed}" for s in ("bend", "ramp") for seed in range(1, 11))]
    everything += ["layered:1", "layered:2", "million"]
    everything += [
        f"{how}:{name}"
        for how in ("finer", "denser")
        for name in ("illapel-2015-geodesy", "napa-2014")
    ]
    for case in sys.argv[1:] or everything:
        print(f"{case}:", flush=True)
        run_case(case)
