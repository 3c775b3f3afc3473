"""GNSS and InSAR from the files alone: the search, the fit, and the warnings."""

import json
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
import tomli_w

import bayesfault as bf
from bayesfault._config.geodesy import GnssSettings
from bayesfault._data.geodetic.gnss import Gnss
from bayesfault._geometry.frame import Frame, plane_axes, strike_and_dip
from bayesfault._geometry.tensors import double_couple
from bayesfault._inference.fit.rectangles import RectangleSearch
from bayesfault._setup.found_grid import FoundGrid, weighed

FRAME = Frame(40, 60, 179.95, -20.0, 6.0)
GRID = {"x_km": (-10, 10), "y_km": (-4, 4), "spacing_km": (2.5, 2)}
PLANE = {"strike_deg": 40, "dip_deg": 60, "lon": 179.95, "lat": -20.0, "depth_km": 6.0}


def moved_m(points_km, frame, half_km, slip_m, shift_km=(0, 0, 0)):
    """(n, 3) by cutde, for uniform strike slip and dip slip on a rectangle."""
    halfspace = pytest.importorskip("cutde.halfspace")
    from cutde.geometry import compute_efcs_to_tdcs_rotations

    around = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]) * [*half_km, 0]
    triangles = (frame.local_to_map(around) + shift_km)[[[0, 1, 2], [0, 2, 3]]]
    slip = compute_efcs_to_tdcs_rotations(triangles) @ (np.array(slip_m) @ frame.axes[:2])
    return halfspace.disp_free(points_km, triangles, np.ascontiguousarray(slip), 0.25)


def write_network(path, seed=0, count=60, factor=1.0, second=False, away_km=0.0):
    rng = np.random.default_rng(seed)
    points_km = np.pad(rng.normal(0, 12, (count, 2)), [(0, 0), (0, 1)])
    offset_m = moved_m(points_km, FRAME, (7, 3), (0.3, 1.0))
    if second:
        offset_m += moved_m(points_km, Frame(130, 89, depth_km=3), (5, 2.5), (1, 0), (14, -14, 0))
    place = FRAME.map_to_geographic(points_km + np.array([away_km, 0, 0]))[:, :2]
    rows = np.column_stack([place, factor * rng.normal(offset_m, 0.002)])
    np.savetxt(path, rows, "%.6f", ",", header="lon,lat,east_m,north_m,up_m", comments="")
    return path


def warnings_of(data, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.FaultWarning)
        run = bf.FaultModel(data, **({"reference": PLANE, "grid": GRID} | keys)).fit()
    return " ".join(run.summary["warnings"])


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_a_rectangle_astride_the_date_line(tmp_path, seed):
    data = Gnss.load(GnssSettings(path=write_network(tmp_path / "gnss.csv", seed)))
    best = RectangleSearch([data.before_any_fit()]).families()[0]
    assert abs(best.frame.axes[2] @ FRAME.axes[2]) > np.cos(np.radians(5))
    assert (
        np.linalg.norm(FRAME.geographic_to_local(best.frame.local_to_geographic(np.zeros(3)))) < 1
    )
    assert best.slip_m * best.length_km * best.width_km == pytest.approx(84 * 1.04, rel=0.15)


def test_bare_files_are_told_by_their_content_and_counted(cli, tmp_path):
    network, track = write_network(tmp_path / "a.txt"), tmp_path / "b.txt"
    rows = [f"{179 + k / 50} -20.{k % 7} {'nan' if k < 2 else k} 0.6 0 0.8" for k in range(40)]
    track.write_text("\n".join(["lon lat los_mm look_e look_n look_u", *rows]))
    status, said, _ = cli("check", network, track)
    assert status == 0 and "records: 98" in said and "will be found from the data" in said
    status, _, error = cli("check", network, "--layers", track)
    assert status == 2 and "b.txt" in error and "thickness_km" in error
    (events := tmp_path / "events.csv").write_text("lon,lat,depth_km,strike,dip,rake\n1,2,3,4,5,6")
    assert "--layers applies to" in cli("check", events, "--layers", track)[2]


@pytest.mark.slow
def test_a_bare_file_gives_the_fault_and_a_model_file_that_repeats_it(cli, tmp_path):
    status, said, _ = cli("fit", write_network(tmp_path / "gnss.csv"), "--out", tmp_path / "a")
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    found = [summary["surface"][name] for name in ("strike_deg", "dip_deg")]
    assert status == 0 and "grid: " in said and not summary["warnings"]
    assert found == pytest.approx([40, 60], abs=4) and summary["families"][0]["probability"] > 0.99
    assert summary["mw"] == pytest.approx((np.log10(30e9 * 84e6 * 1.04) - 9.1) / 1.5, abs=0.05)
    assert "grid" in tomllib.loads((tmp_path / "a/model.toml").read_text())
    assert cli("fit", tmp_path / "a/model.toml", "--out", tmp_path / "b")[0] == 0
    assert (tmp_path / "a/surface.csv").read_text() == (tmp_path / "b/surface.csv").read_text()


@pytest.mark.slow
def test_a_reference_picks_the_nodal_plane_and_the_data_object(tmp_path):
    model = bf.FaultModel(write_network(tmp_path / "gnss.csv"), reference=(240, 35))
    problem = model.problem
    assert problem.segment.frame.axes[2] @ Frame(240, 35).axes[2] > np.cos(np.radians(20))
    assert "--reference" in problem.warnings[0] and problem.families[1]["probability"] > 0.9


@pytest.mark.slow
def test_a_bend_that_breaks_the_ground_is_found_under_a_turbulent_atmosphere(tmp_path):
    pytest.importorskip("cutde")
    model = bf.FaultModel(bf.simulate("geodetic-bend", tmp_path))
    run, truth = model.fit(), pd.read_csv(tmp_path / "truth.csv")
    found = run.predict(truth[truth.potency > 0.1 * truth.potency.max()]).distance_km
    assert run.converged and found.notna().mean() > 0.9 and found.abs().mean() < 0.3
    assert run.summary["recipe"]["log_evidence_over_plane"] > 10
    assert run.summary["hyperparameters"]["layering"] < 0.5  # its earth is uniform


@pytest.mark.slow
def test_layers_that_nobody_stated_are_found_and_the_band_holds_the_fault(tmp_path):
    pytest.importorskip("cutde")
    run = bf.FaultModel(bf.simulate("geodetic-layered", tmp_path)).fit()
    truth = pd.read_csv(tmp_path / "truth.csv")
    found = run.predict(truth[truth.potency > 0.1 * truth.potency.max()])
    assert run.summary["hyperparameters"]["layering"] > 0.8
    assert found.distance_km.abs().median() < 0.25
    assert ((found.distance_q05_km < 0) & (found.distance_q95_km > 0)).mean() > 0.8


@pytest.mark.slow
def test_each_unbelievable_result_is_named(tmp_path):
    sound = write_network(tmp_path / "sound.csv")
    assert warnings_of(sound) == ""
    in_cm = write_network(tmp_path / "cm.csv", 1, 10, factor=100)
    assert " is about 100 times " in warnings_of([sound, in_cm])
    assert "out of range for Mw" in warnings_of(write_network(tmp_path / "all.csv", factor=100))
    assert "edge of the grid" in warnings_of(sound, grid=GRID | {"x_km": (-10, 2.5)})
    far = write_network(tmp_path / "far.csv", 1, 10, away_km=900)
    assert "nearest point of far" in warnings_of([sound, far])
    two = write_network(tmp_path / "two.csv", count=140, second=True)
    assert "a second fault near lon -179.9" in warnings_of(two)


def test_a_pin_holds_the_surface_and_a_cheaper_level_can_be_returned(tmp_path):
    pins = [{"x_km": -10, "y_km": -4, "z_km": 1.0, "sd_km": 0.01}]
    keys = {"reference": PLANE, "grid": GRID, "pins": pins, "surface": {"feedback": "frozen"}}
    model = bf.FaultModel(write_network(tmp_path / "gnss.csv"), **keys)
    assert model.optimum.cells.z_km[0] == pytest.approx(1, abs=0.03)
    assert model.held.slip[1].feedback == "frozen"


def test_a_grid_above_the_ground_is_refused(tmp_path):
    with pytest.raises(bf.InputError, match="above the ground"):
        warnings_of(write_network(tmp_path / "gnss.csv"), reference=PLANE | {"depth_km": -20})


@pytest.mark.slow
def test_a_wild_station_is_named_and_hardly_moves_the_fault(tmp_path):
    table = pd.read_csv(sound := write_network(tmp_path / "sound.csv", count=25))
    offsets = ["east_m", "north_m", "up_m"]
    table["station"] = [f"S{number}" for number in table.index]
    table.loc[wild := np.linalg.norm(table[offsets], axis=1).argsort()[-2], offsets] *= 10
    table.to_csv(tmp_path / "wild.csv", index=False)
    grid = GRID | {"y_km": (-6, 4)}  # so few stations spread the slip further
    clean = bf.FaultModel(sound, reference=PLANE, grid=grid).fit().surface
    with pytest.warns(bf.FaultWarning) as said:
        found = bf.FaultModel(tmp_path / "wild.csv", reference=PLANE, grid=grid).fit().surface
    assert [f"contradict S{wild}, so" in str(own.message) for own in said] == [True]
    assert np.sqrt(np.mean(((found.z_km - clean.z_km) / clean.z_sd_km) ** 2)) < 0.5


def write_far_network(path):
    """Six stations that barely feel the earthquake."""
    rng = np.random.default_rng(0)
    points_km = np.pad(rng.normal([70, -60], 10, (6, 2)), [(0, 0), (0, 1)])
    offset_m = rng.normal(moved_m(points_km, FRAME, (7, 3), (0.3, 1.0)), 0.002)
    rows = np.c_[FRAME.map_to_geographic(points_km)[:, :2], offset_m]
    np.savetxt(path, rows, "%.6f", ",", header="lon,lat,east_m,north_m,up_m", comments="")
    return path


@pytest.mark.slow
def test_weak_data_return_the_catalogues_plane_with_a_band_that_holds_the_fault(tmp_path):
    path = write_far_network(tmp_path / "far.csv")
    event = PLANE | {"mw": 6.2, "strike_deg": 46, "dip_deg": 53, "rake_deg": 75, "depth_km": 10.0}
    with pytest.warns(bf.FaultWarning, match="too far to show its shape"):
        run = bf.FaultModel(path, event=event).fit()
    surface = run.summary["surface"]
    assert [surface["strike_deg"], surface["dip_deg"]] == pytest.approx([46, 53], abs=4)
    found = run.predict({key: [PLANE[key]] for key in ("lon", "lat", "depth_km")})
    assert found.distance_q05_km[0] < 0 < found.distance_q95_km[0]


@pytest.mark.slow
def test_where_either_nodal_plane_may_be_the_fault_the_band_includes_both(cli, tmp_path):
    event = PLANE | {"mw": 6.2, "rake_deg": 75, "depth_km": 10.0, "either_plane": True}
    (tmp_path / "event.toml").write_text(tomli_w.dumps(event))
    path = write_far_network(tmp_path / "far.csv")
    assert cli("fit", path, "--event", tmp_path / "event.toml", "--out", tmp_path / "a")[0] == 0
    run = bf.load(tmp_path / "a")
    other = run.summary["other_plane"]
    normals = [
        plane_axes(own["strike_deg"], own["dip_deg"])[2]
        for own in (run.summary["surface"], other["surface"])
    ]
    assert 0.1 < other["probability"] <= 0.5 and abs(np.dot(*normals)) < 0.3
    points = {key: [event[key]] for key in ("lon", "lat", "depth_km")}
    both = run.predict(points)
    run.details["other_plane"]["coefficients"] += 100  # km, toward its hanging wall
    moved = run.predict(points)
    assert moved.distance_q05_km[0] < -80 and moved.distance_km[0] == both.distance_km[0]
    with pytest.warns(bf.FaultWarning) as said:
        again = bf.FaultModel(tmp_path / "a/model.toml").fit()
    assert any("do not rule out the plane" in str(own.message) for own in said)
    pd.testing.assert_frame_equal(again.predict(points), both)


@pytest.mark.parametrize(("lead", "is_open"), [(-40, True), (20, True), (40, False)])
def test_a_lead_that_chance_could_give_rules_no_plane_out(lead, is_open):
    planes = [(FRAME, lead), (Frame(220, 30), 0.0)]
    _, families = weighed(planes, double_couple(40, 60, 90), 30, first_is_asked_for=True)
    found = FoundGrid(FRAME, None, (), families, ())
    assert ("--reference 220 30" in " ".join(found.warnings)) == is_open


@pytest.mark.parametrize(
    ("dip_deg", "rake_deg", "least", "most"),
    [(12, 90, 0.95, 1), (45, 90, 0.49, 0.51), (12, -90, 0, 0.05), (85, 0, 0.49, 0.51)],
)
def test_data_that_cannot_tell_leave_a_plane_that_friction_locks(dip_deg, rake_deg, least, most):
    plane, tensor = Frame(40, dip_deg), double_couple(40, dip_deg, rake_deg)
    other = Frame(*strike_and_dip(tensor @ plane.axes[2]))
    order, families = weighed([(plane, 0.0), (other, 0.0)], tensor)
    assert least < families[order.index(0)]["probability"] < most
    assert families[0]["probability"] >= 0.5


def test_every_surface_of_a_flat_fault_is_flat(tmp_path):
    keys = {"reference": PLANE, "grid": GRID, "surface": {"prior": "plane"}}
    fit = bf.FaultModel(write_network(tmp_path / "gnss.csv"), **keys).first_fit.slip
    slopes = np.array([own.cells.slope for own in fit.surface.draws[::30]])
    assert np.ptp(slopes, axis=1).max() < 1e-3 and np.ptp(slopes, axis=0).max() > 0.02
