"""A known surface as data: its files, its errors, and what a run says of it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import synthetic
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from synthetic import FRAME, slab

import bayesfault as bf
from bayesfault._config.prior_surface import PriorSurface
from bayesfault._data.dataset import Dataset, State
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.fault import Fault
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.segment import Segment
from bayesfault._output.wording import answer_table
from bayesfault._setup.prior_surface import known_surface
from bayesfault._setup.surface_file import surface_table

pytestmark = pytest.mark.slow
UTM = "EPSG:32760"
LINES_KM = np.arange(-80, 81, 2.0), np.arange(-40, 35, 2.0)


def segment_of(step_km=10, frame=FRAME):
    lines = (np.arange(-half, half + 1, step_km) for half in (60, 20))
    return Segment.on_grid(*lines, **{k: getattr(frame, k) for k in synthetic.PLANE})


def places_on(shape=slab, lines_km=LINES_KM, frame=FRAME):
    xy_km = grid_points(*lines_km)
    return frame.local_to_geographic(np.column_stack([xy_km, shape(*xy_km.T)]))


def plane(x, y):
    return 0 * x


def table(folder, places=None, **more):
    places = places_on() if places is None else places
    columns = dict(zip(("lon", "lat", "depth_km"), places.T, strict=True))
    columns |= {name: np.broadcast_to(own, len(places)) for name, own in more.items()}
    return synthetic.write_csv(folder / "known.csv", columns)


def slab2(folder, suffix=".grd"):
    """As Slab2 has them: lon from 0 to 360, negative depths, NaN outside, and errors beside."""
    from scipy.interpolate import griddata

    lon, lat, depth_km = places_on().T
    x, y = np.arange(178, 182, 0.05), np.arange(-39.5, -36.5, 0.05)
    depths = griddata((lon % 360, lat), depth_km, tuple(np.meshgrid(x, y)))
    for name, values in (("unc", 4 + 0 * depths), ("dep", -depths)):
        path = folder / f"ker_slab2_{name}_02.24.18{suffix}"
        grid = xr.Dataset({"z": (("y", "x"), values.astype("f4"))}, {"x": x, "y": y})
        if suffix == ".grd":
            grid.to_netcdf(path, engine="h5netcdf")
        else:
            rows = grid.to_dataframe(["x", "y"]).round(4)
            rows.to_csv(path, header=False, na_rep="NaN")
    return path


def tsurf(folder, places=None, columns=None, unit="m", positive="Elevation"):
    """Two objects, which number their vertices alike, as community fault models do."""
    places, columns = places_on() if places is None else places, columns or len(LINES_KM[1])
    east, north = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform(*places.T[:2])
    points = np.column_stack([east, north, places[:, 2] * (1000 if positive == "Depth" else -1000)])
    points /= 1000 if unit == "km" else 1
    index = np.arange(1, len(places) + 1).reshape(-1, columns)
    lines = []
    for corner in (index[1:, :-1], index[:-1, 1:]):
        lines += ["GOCAD TSurf 1", "HEADER {", "name:a fault", "}"]
        lines += ["GOCAD_ORIGINAL_COORDINATE_SYSTEM", "AXIS_UNIT" + f' "{unit}"' * 3]
        lines += [f"ZPOSITIVE {positive}", "END_ORIGINAL_COORDINATE_SYSTEM", "TFACE"]
        lines += [f"PVRTX {n} {x} {y} {z} 7 CNXYZ" for n, (x, y, z) in enumerate(points, 1)]
        triangles = np.stack([index[:-1, :-1], corner, index[1:, 1:]], axis=-1).reshape(-1, 3)
        lines += ["ATOM 0 1", *(f"TRGL {a * (a > 1)} {b} {c}" for a, b, c in triangles), "END"]
    (path := folder / "fault.ts").write_text("\r\n".join(lines))
    return path


def data_of(path, segment=None, **keys):
    entry = PriorSurface(**surface_table(None, {"path": path, **keys}))
    return known_surface(entry, segment or segment_of(), [])


@pytest.mark.parametrize(
    "write, keys",
    [
        (table, {}),
        (slab2, {}),
        (lambda folder: slab2(folder, ".xyz"), {}),
        (tsurf, {"crs": UTM}),
        (lambda folder: tsurf(folder, unit="km", positive="Depth"), {"crs": UTM}),
    ],
)
def test_every_format_gives_the_surface_over_any_reference_plane(write, keys, tmp_path):
    path = write(tmp_path)
    for frame in (FRAME, Frame(28, 40, 179.95, -38.02, 22)):
        [known] = data_of(path, segment_of(frame=frame), **keys).at_nodes
        places = frame.local_to_geographic(np.column_stack([known.xy_km, known.z_km]))
        x, y, z = FRAME.geographic_to_local(places).T
        # A chord of 7 km lies 0.06 km from an arc of this curvature.
        assert_allclose(z, slab(x, y), atol=0.1, equal_nan=False)


def test_an_error_of_depth_is_smaller_across_a_dipping_surface(tmp_path):
    flat = places_on(plane)
    for columns, keys, expected_km in (
        ({"depth_unc_km": 4}, {"sd_km": 9}, 4 * np.cos(np.radians(30))),
        ({"sd_km": 4}, {}, 4),
        ({}, {"sd_km": 9}, 9),
        ({}, {}, 1 + (25 - segment_of().cells.xy_km[:, 1] / 2) / 5),
    ):
        [known] = data_of(table(tmp_path, flat, **columns), **keys).at_nodes
        assert_allclose(known.sd_km, expected_km, rtol=1e-4)
    [known] = data_of(slab2(tmp_path)).at_nodes
    along_km = 4 * np.abs(np.cos(np.radians(30)) + known.xy_km[:, 1] / 100 * np.sin(np.radians(30)))
    assert_allclose(known.sd_km, along_km, rtol=0.03)


def test_two_triangles_give_a_vertical_fault(tmp_path):
    frame = replace(FRAME, dip_deg=90)
    places = places_on(lambda x, y: 1 + x / 50, ([-70.0, 70], [-22.0, 22]), frame)
    [known] = data_of(tsurf(tmp_path, places, 2), segment_of(frame=frame), crs=UTM).at_nodes
    assert_allclose(known.z_km, 1 + known.xy_km[:, 0] / 50, atol=0.01)


def test_nothing_is_known_beyond_the_surface_or_in_a_hole(tmp_path):
    x, y = grid_points(*LINES_KM).T
    path = table(tmp_path, places_on()[(x < 35) & (np.hypot(x + 30, y) > 13)])
    [known] = data_of(path).at_nodes
    x, y = known.xy_km.T
    assert np.isnan(known.z_km[(x > 35) | (np.hypot(x + 30, y) < 5)]).all()
    assert np.isfinite(known.z_km[(x < 35) & (np.hypot(x + 30, y) > 14)]).all()


def sd_of_a_shift_km(data):
    return np.sum((data.matrix.sum(axis=1) / data.sd_km) ** 2) ** -0.5


def test_it_counts_no_more_for_more_points_or_knots_or_for_ragged_errors(tmp_path):
    coarse = tuple(own[::3] for own in LINES_KM)
    usual = sd_of_a_shift_km(data_of(table(tmp_path, places_on(plane, coarse), sd_km=4)))
    path = table(tmp_path, places_on(plane), sd_km=4)
    assert 4 / np.sqrt(3) < usual < 4  # the fault is one and a half correlation lengths long
    assert sd_of_a_shift_km(data_of(path)) == pytest.approx(usual, rel=1e-4)
    assert sd_of_a_shift_km(data_of(path, segment_of(4))) == pytest.approx(usual, rel=0.05)
    ragged = np.random.default_rng(0).uniform(4, 8, len(places_on()))
    path = table(tmp_path, places_on(plane), sd_km=ragged)
    assert sd_of_a_shift_km(data_of(path, correlation_km=80)) > usual


def test_the_density_is_that_of_a_matern_field(tmp_path):
    segment = segment_of(20)
    data = data_of(table(tmp_path, places_on(plane), sd_km=2), segment, correlation_km=50)
    xy_km = grid_points([-60, -45, -15, 15, 45, 60], [-20, 0, 20])
    r = np.sqrt(3) * np.linalg.norm(xy_km[:, None] - xy_km, axis=2) / 50
    field = stats.multivariate_normal(cov=4 * (0.99 * (1 + r) * np.exp(-r) + 0.01 * np.eye(18)))
    state = State(segment, np.random.default_rng(0).normal(size=segment.splines.size))
    expected, observed = field.logpdf(state.at(xy_km)[0]), Dataset.log_likelihood(data, state)
    assert observed.value == pytest.approx(expected, rel=1e-3)
    quick = data.log_likelihood(state)
    assert quick.value == pytest.approx(expected - field.logpdf(np.zeros(18)), rel=1e-3)
    assert_allclose(quick.by_surface, observed.by_surface, atol=1e-9)


def test_it_holds_only_the_segment_that_it_lies_on(tmp_path):
    upper = replace(segment_of(frame=replace(FRAME, depth_km=12)), name="upper")
    whole = Fault([upper, replace(segment_of(), name="lower")]).segment
    data = data_of(table(tmp_path), whole)
    assert [np.isfinite(own.z_km).mean() for own in data.at_nodes] == [0, 1]
    assert data.matrix.shape[1] == whole.splines.size
    assert not data.matrix[:, whole.splines.slices[0]].any()


@pytest.mark.filterwarnings("ignore:One smooth surface")
def test_weak_data_return_the_known_surface_with_its_error(tmp_path):
    events = synthetic.events(12, shape=plane)
    events = {name: events[name] for name in ("lon", "lat", "depth_km")}
    events |= dict.fromkeys(("horizontal_sd_km", "depth_sd_km"), np.full(12, 60.0))
    path = table(tmp_path, places_on(lambda x, y: 5 + slab(x, y)), sd_km=2)
    keys = {"reference": (20, 30), "surface": {"prior": "third-difference"}}  # it does not flatten
    surface = bf.FaultModel(events, prior_surface=path, **keys).fit().surface
    assert abs(surface["moved_km"]).max(skipna=False) < 1
    assert 1.5 < surface["z_sd_km"].median() < 2.2


def test_a_run_says_where_the_data_move_it_and_repeats_from_its_own_copies(cli, tmp_path):
    (inputs := tmp_path / "inputs").mkdir()
    known = slab2(inputs)

    def bump(x, y):
        return 3 * np.exp(-((x - 30) ** 2) / 800)

    events = synthetic.events(shape=lambda x, y: slab(x, y) + bump(x, y))
    events = synthetic.write_csv(inputs / "events.csv", events)
    said = cli("check", events, "--prior-surface", known)[1]
    assert "prior surface: error of depth: 4 km" in said and "read as elevations" in said
    # Depths that might all be off would leave the mean of the bump to the known surface.
    (source := inputs / "a.toml").write_text(
        '[[data]]\npath = "events.csv"\ndepth_offset_sd_km = 0\nepicentre_offset_sd_km = 0'
    )
    assert cli("fit", source, "--prior-surface", known, "--out", tmp_path / "a")[0] == 0
    nodes = pd.read_csv(tmp_path / "a/surface.csv").query("constrained == 1")
    x, y, _ = FRAME.geographic_to_local(nodes[["lon", "lat", "depth_km"]].to_numpy()).T
    assert np.sqrt(np.mean((nodes["moved_km"] - bump(x, y)) ** 2)) < 0.5
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    moved = summary["prior_surface"]
    place = np.array([moved[key] for key in ("lon", "lat", "depth_km")])
    assert abs(FRAME.geographic_to_local(place)[0] - 30) < 15 and 2 < moved["moved_most_km"] < 4
    assert any("prior surface" in label for label, *_ in answer_table(summary))
    assert not any("prior surface" in warning for warning in summary["warnings"])
    shutil.rmtree(inputs)
    again = bf.FaultModel(tmp_path / "a/model.toml").fit().summary["prior_surface"]
    assert again == pytest.approx(moved, rel=1e-4)


def test_a_surface_that_the_data_contradict_is_warned_of(tmp_path):
    path = table(tmp_path, places_on(lambda x, y: slab(x, y) + 6), sd_km=1)
    with pytest.warns(bf.FaultWarning, match="prior surface by . times its error"):
        exact = {"depth_offset_sd_km": 0, "epicentre_offset_sd_km": 0}
        bf.FaultModel(synthetic.events(), prior_surface=path, catalogue=exact).fit()
    learned = bf.FaultModel(synthetic.events(), prior_surface=path).optimum.values
    assert learned["depth_offset"] == pytest.approx(6 / np.cos(np.radians(30)), abs=0.5)


def test_it_places_a_field_of_tensors_whose_positions_are_only_a_plane(tmp_path):
    xy_km = segment_of().cells.xy_km
    tensor = synthetic.shear(FRAME, synthetic.true_normal(slab, xy_km))
    field = synthetic.tensor_table(FRAME, np.pad(xy_km, [(0, 0), (0, 1)]), tensor)
    path = table(tmp_path, places_on(lambda x, y: slab(x, y) + 6), sd_km=2)
    surface = bf.FaultModel(field, prior_surface=path).fit().surface
    assert abs(surface["moved_km"]).max(skipna=False) < 0.5 and surface["z_sd_km"].min() > 0.8


def test_an_exported_tsurf_is_read_back(events_model, tmp_path):
    (run := events_model.fit()).export("tsurf", tmp_path / "own.ts")
    [known] = data_of(tmp_path / "own.ts", events_model.parts.segment).at_nodes
    covered = np.isfinite(known.z_km)
    assert covered.mean() > 0.7
    assert_allclose(known.z_km[covered], run.surface["z_km"].values.ravel()[covered], atol=0.01)


def test_another_file_takes_none_of_the_model_files_keys():
    stated = {"path": "a.ts", "crs": UTM}
    assert surface_table(stated, {"path": None, "sd_km": 2}) == stated | {"sd_km": 2}
    assert surface_table(stated, "b.csv") == {"path": "b.csv"}
    assert surface_table(None, {"path": None}) is None


def edited(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))
    return path


@pytest.mark.parametrize(
    "write, flags, expected",
    [
        (lambda at: table(at, places_on() * [1, -1, 1]), [], "known.csv: this surface does not"),
        (lambda at: table(at, places_on() + np.array([0, 0, 200])), [], "nearest point is 1"),
        (lambda at: table(at, places_on()[:30]), [], "does not lie over"),
        (
            lambda at: table(
                at,
                places_on(plane, frame=replace(FRAME, strike_deg=200, dip_deg=50))[::2]
                + np.array([0, 0, 5]),
            ),
            [],
            "give --reference 200 50",
        ),
        (lambda at: table(at, places_on() * [1, 1, 1000]), [], "line 2: depth_km is"),
        (lambda at: table(at, places_on() * [1, 1, -0.1]), [], "depth_positive"),
        (lambda at: table(at, sd_km=0), [], "line 2: sd_km is 0"),
        (tsurf, [], "fault.ts: it states no coordinate system"),
        (tsurf, ["--prior-surface-crs", "EPSG:32660"], "does not lie over"),
        (
            lambda at: edited(tsurf(at), "ATOM 0 1", "ATOM 0 x"),
            ["--prior-surface-crs", UTM],
            "fault.ts, line 3088: this ATOM",
        ),
    ],
)
def test_a_bad_surface_is_refused_with_its_cause(write, flags, expected, cli, tmp_path):
    events = synthetic.write_csv(tmp_path / "events.csv", synthetic.events(40))
    known = ["--prior-surface", write(tmp_path), *flags]
    status, _, error = cli("check", events, "--reference", 20, 30, *known)
    assert status == 2 and expected in " ".join(error.split())
