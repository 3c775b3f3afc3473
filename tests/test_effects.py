"""`effects` against the run's own predictions, a closed form, and cutde against our Okada kernel.

The stored runs kept no earth, so all their effects are cutde's.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w

import bayesfault
from bayesfault._backend import compat
from bayesfault._errors import FaultWarning
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import plane_axes, strike_and_dip
from bayesfault._greens.dislocations import Dislocations
from bayesfault._greens.static import static_greens
from bayesfault._output.elastic_field import best_plane
from bayesfault._output.export.member import Member
from bayesfault._output.export.options import Options
from bayesfault._output.export.slip import slip_of

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayesfault._errors.FaultWarning"),
]

STORED = Path(__file__).parent / "stored_runs"
MOTION = ["east_m", "north_m", "up_m"]


def stored(name):
    return bayesfault.load(STORED / "format-2" / name)


def slip_in(run, draw=None):
    return slip_of(Member(run, Options(), draw))["fault"]


def ring_km(radius_km, count=12):
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, count)
    return radius_km * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])


def points_at(run, map_km):
    lon, lat, depth_km = run.sheet.frame.map_to_geographic(map_km).T
    return {"lon": lon, "lat": lat, "depth_km": depth_km}


def okada_m(slip, ground_km, cells=None):
    """(n, 3) in map axes. Other `cells` get the same potency and rake."""
    cells = slip.cells if cells is None else cells
    axes = plane_axes(*strike_and_dip(cells.normal))
    vector_m = slip.vector_m * (slip.cells.area_km2 / cells.area_km2)[:, None]
    tensor = tensors.dislocation(np.einsum("na,nai->ni", vector_m, axes[:, :2]), axes[:, 2])
    looks = (np.tile(axis, (len(ground_km), 1)) for axis in np.eye(3))
    greens = [static_greens(ground_km[:, :2], k, cells.centre_km, cells.edges_km) for k in looks]
    return np.tensordot(np.array(greens), tensors.to_coefficients(tensor)).T


def turn_at(run, points):
    return run.sheet.frame.turn_to_map(points["lon"], points["lat"])


def true_axes(run, points, vectors):
    return np.einsum("...ni,nij->...nj", vectors, turn_at(run, points))


def assert_close(found, expected, share):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max(), rtol=0)


def gnss_model(stations, folder, priors=None, **keys):
    stations.to_csv(folder / "gnss.csv", index=False)
    settings = stored("geodesy").settings
    tables = {name: getattr(settings, name).model_dump() for name in ("reference", "grid")}
    data = {"kind": "gnss", "path": str(folder / "gnss.csv")} | keys
    tables = {name: {k: v for k, v in own.items() if v} for name, own in tables.items()}
    (folder / "model.toml").write_text(
        tomli_w.dumps(tables | {"data": [data], "priors": priors or {}})
    )
    return bayesfault.FaultModel(folder / "model.toml")


@pytest.fixture
def stations():
    table = pd.read_csv(STORED / "format-2/geodesy/inputs/gnss.csv")
    return table.assign(station=[f"S{number}" for number in table.index])


def predicted_m(run, stations):
    """(stations, 3) as `residuals.csv` has them."""
    rows = run.fits[0].to_dataframe().pivot(index="station", columns="component")["predicted"]
    return rows.loc[stations["station"], ["east", "north", "up"]].to_numpy()


@pytest.mark.parametrize("earth", ["typical crust", "hills", "layers under water"])
def test_the_ground_moves_at_the_stations_as_the_run_predicted(stations, tmp_path, earth):
    keys = {}
    if earth == "hills":
        stations["height_m"] = np.random.default_rng(0).uniform(500, 2500, len(stations))
    elif earth == "layers under water":
        keys["source_layers"] = [[1, 1.5, 0, 1], [3, 4, 2, 2.3], [0, 6.2, 3.6, 2.8]]
    gnss_model(stations, tmp_path, **keys).fit().save(tmp_path / "run")
    run = bayesfault.load(tmp_path / "run")
    assert_close(run.effects(stations)[MOTION], predicted_m(run, stations), 1e-3)


def test_a_uniform_earth_with_no_strays_moves_the_ground_as_cutde_does(stations, tmp_path):
    priors = {"layering": 0, "apparent_depth": 1, "kappa": {"median": 1e6, "log_sd": 0.01}}
    run = gnss_model(stations, tmp_path, priors).fit()
    ours, cutdes = (run.effects(stations.assign(depth_km=own)) for own in (0, 1e-6))
    for columns in (MOTION, [f"plane_{name}" for name in MOTION]):
        assert_close(ours[columns], cutdes[columns].to_numpy(), 0.003)


def test_each_draw_acts_on_its_own_apparent_surface_in_its_own_layers(stations, tmp_path):
    """The draws are different faults with one apparent surface; half of them have no layers."""
    model = gnss_model(stations, tmp_path)
    best, fitted, rng = model.first_fit.slip, model.fit(), np.random.default_rng(0)
    values, offset = best.state.values, best.marginal.offset
    draws = fitted.groups["posterior"][["z", "coefficients"]].squeeze(drop=True)
    draws = draws.expand_dims(chain=range(2), draw=range(10)).copy(deep=True)
    depths = rng.uniform(0.8, 1.2, (2, 10))
    for at, depth in np.ndenumerate(depths):
        draws["coefficients"][at] += offset.at(values | {"apparent_depth": depth})
    draws["coefficients"] -= offset.at(values)
    draws["apparent_depth"] = ("chain", "draw"), depths
    draws["layering"] = ("chain", "draw"), np.outer([values["layering"], 0], np.ones(10))
    potency = np.tile(best.marginal.slip(best.state), (2, 10, 1, 1))
    draws["potency"] = ("chain", "draw", "cell", "component"), potency
    found = model.run(compat.inference_data({"posterior": draws})).effects(stations)

    uniform = model.parts.data.linear[0].with_layering(0)
    cells = best.apparent_cells
    uniform_m = uniform.signal(cells, best.marginal.on_moved(potency[0, 0], cells))
    fit = fitted.fits[0].assign(predicted=("point", uniform_m))
    both = [predicted_m(own, stations) for own in (fitted, replace(fitted, details={"fit_0": fit}))]
    for end, expected in (("q05", np.min(both, axis=0)), ("q95", np.max(both, axis=0))):
        assert_close(found[[name.replace("_", f"_{end}_") for name in MOTION]], expected, 1e-3)


@pytest.mark.parametrize("lean_rad", [0, 1e-7, 1e-5, 5e-4, 2e-3])
def test_a_long_strike_slip_fault_is_a_screw_dislocation_even_if_nearly_vertical(lean_rad):
    bottom_km, rigidity_pa = 10.0, 3e10
    edges_km = np.array([[[0, 4000, 0], [14 * lean_rad, 0, 14]]])  # 4 km of it is in the air
    source = Dislocations.of_cells(np.array([[0, 0, -3.0]]), edges_km, np.array([[0, 1.0, 0]]))
    east, depth = np.random.default_rng(1).uniform([3, 0], [30, 25], (30, 2)).T
    points_km = np.column_stack([east, 0 * east, -depth])
    below, image = bottom_km - depth, bottom_km + depth
    north_m = (np.arctan(below / east) + np.arctan(image / east)) / (2 * np.pi)
    by_east = -(below / (east**2 + below**2) + image / (east**2 + image**2)) / (2 * np.pi)
    by_up = (east / (east**2 + below**2) - east / (east**2 + image**2)) / (2 * np.pi)
    stress_pa = source.stress_pa(points_km, 0.25, rigidity_pa)
    assert_close(source.displacement_m(points_km, 0.25)[:, 1], north_m, 0.005)
    assert_close(stress_pa[:, 1], rigidity_pa / 1000 * np.c_[by_east, 0 * east, by_up], 0.005)


@pytest.mark.parametrize(("name", "radius_km"), [("geodesy", 15), ("waveforms", 60)])
def test_the_intervals_are_those_of_okadas_displacement_in_each_draw(name, radius_km):
    run, ground_km = stored(name), ring_km(radius_km)
    points = points_at(run, ground_km)
    found = run.effects(points)
    drawn = true_axes(run, points, [okada_m(slip_in(run, k), ground_km) for k in range(20)])
    for label, quantile in [("_q05", 0.05), ("", 0.5), ("_q95", 0.95)]:
        columns = [f"{axis}{label}_m" for axis in ("east", "north", "up")]
        assert_close(found[columns], np.quantile(drawn, quantile, axis=0), 0.003)


def test_coulomb_stress_on_the_ground_follows_from_the_gradient_of_okadas_displacement():
    run, ground_km, step_km = stored("geodesy-fit"), ring_km(45), 0.5
    slip, points = slip_in(run), points_at(run, ground_km)
    strike, dip, rake = np.random.default_rng(2).uniform([0, 20, -180], [360, 90, 180], (12, 3)).T
    found = run.effects(points | {"strike": strike, "dip": dip, "rake": rake}, friction=0.6)

    steps = step_km * np.eye(3)[:2]
    changes_m = [okada_m(slip, ground_km + own) - okada_m(slip, ground_km - own) for own in steps]
    gradient = np.stack(changes_m, axis=1)[..., :2] / (2000 * step_km)
    spread = np.trace(gradient, axis1=1, axis2=2)[:, None, None] * np.eye(2)
    rigidity_pa = np.average(slip.rigidity_pa, weights=slip.moment_nm / slip.rigidity_pa)
    stress_mpa = np.zeros((12, 3, 3))  # plane stress, with Poisson's ratio 1/4
    stress_mpa[:, :2, :2] = rigidity_pa / 1e6 * (gradient + gradient.mT + 2 / 3 * spread)
    turn = turn_at(run, points)
    stress_mpa, normal = turn.mT @ stress_mpa @ turn, plane_axes(strike, dip)[:, 2]
    couple = tensors.double_couple(strike, dip, rake)
    shear_mpa = np.sum(stress_mpa * couple, axis=(1, 2)) / np.sqrt(2 * np.sum(couple[0] ** 2))
    unclamping_mpa = np.einsum("ni,nij,nj->n", normal, stress_mpa, normal)
    assert_close(found["coulomb_mpa"], shear_mpa + 0.6 * unclamping_mpa, 0.01)
    assert not [name for name in found if "q05" in name]


def test_the_plane_keeps_the_centroid_and_carries_the_same_slip():
    run, ground_km = stored("geodesy-fit"), ring_km(15)
    slip, points = slip_in(run), points_at(run, ground_km)
    plane, weight = (
        best_plane([slip.cells], [slip.moment_nm]),
        slip.moment_nm / slip.moment_nm.sum(),
    )
    assert np.linalg.matrix_rank(plane.centre_km - plane.centre_km[0], tol=1e-9) == 2
    np.testing.assert_allclose(weight @ plane.centre_km, weight @ slip.cells.centre_km)
    found = run.effects(points)
    flat_m = found[[f"plane_{name}" for name in MOTION]].to_numpy()
    expected_m = true_axes(run, points, okada_m(slip, ground_km, plane))
    # The reference keeps each rake, which is not quite the least rotation.
    assert np.abs(flat_m - expected_m).max() < 0.3 * np.abs(found[MOTION] - expected_m).max(
        axis=None
    )


def test_the_displacement_is_the_mean_of_its_draws():
    run, ground_km = stored("geodesy"), ring_km(15)
    points = points_at(run, ground_km)
    first_m, last_m = (okada_m(slip_in(run, row), ground_km) for row in (0, 19))
    expected_m = true_axes(run, points, (first_m + last_m) / 2)
    assert_close(run.effects(points, draws=2)[MOTION], expected_m, 0.003)


def test_segments_add_up_though_each_has_its_own_axes():
    west = stored("geodesy-fit")
    east = replace(west, sheet=replace(west.sheet, frame=replace(west.sheet.frame, lon=20.7)))
    points, columns = points_at(west, ring_km(120) - [0, 0, 8]), [*MOTION, "coulomb_mpa"]
    both = replace(west, segments={"west": west, "east": east})
    found = [run.effects(points, receiver=(10, 50, 80))[columns] for run in (both, west, east)]
    np.testing.assert_allclose(found[0], found[1] + found[2], equal_nan=False)


def test_stress_beside_the_fault_is_left_empty_and_a_frame_keeps_its_index():
    run = stored("geodesy-fit")
    place_km = slip_in(run).cells.centre_km[22] + np.array([[0, 0, -1], [40, 0, 0]])
    points = pd.DataFrame(points_at(run, place_km), index=["near", "far"]).assign(up_m=7)
    with pytest.warns(FaultWarning, match="1 of the points are within a cell's size"):
        found = run.effects(points, receiver=(140, 60, -90))
    assert found["coulomb_mpa"].isna().to_dict() == {"near": True, "far": False}
    assert found[MOTION].notna().all(axis=None) and list(found["input_up_m"]) == [7, 7]


def test_the_command_keeps_the_users_columns_and_replaces_only_its_own_table(cli, tmp_path):
    points, out, notes = tmp_path / "points.csv", tmp_path / "out.csv", tmp_path / "notes.csv"
    points.write_text("site,lon,lat,east_m\n007,20.50,40.1,0.10\n")
    notes.write_text("mine\n")
    command = "effects", STORED / "format-2/geodesy", points, "--receiver", 140, 60, -90, "--out"
    for _ in range(2):
        status, _, errors = cli(*command, out)
        assert status == 0 and "did NOT converge" in errors
    [row] = pd.read_csv(out, dtype=str).to_dict("records")
    assert (row["site"], row["lon"], row["input_east_m"]) == ("007", "20.50", "0.10")
    assert float(row["coulomb_q05_mpa"]) < float(row["coulomb_mpa"]) < float(row["coulomb_q95_mpa"])
    assert cli(*command, notes)[0] == cli(*command, points)[0] == 2
    assert notes.read_text() == "mine\n"


def test_a_sample_that_kept_no_slip_draws_gives_its_best_fit():
    found = bayesfault.load(STORED / "format-1/geodesy").effects({"lon": [20.2], "lat": [40.0]})
    assert found["slip_model"][0].startswith("bayesfault best fit") and "up_q05_m" not in found


@pytest.mark.parametrize(
    ("name", "text", "flags", "cause"),
    [
        ("field", "lon,lat\n20,40", [], "effects need slip"),
        ("geodesy", "x_km,y_km\n1,2", [], "no column lon"),
        ("geodesy", "lon,lat,depth_km\n20,40,1\n20,40,-5", [], "line 3: depth_km is -5"),
        ("geodesy", "lon,lat,strike,dip\n20,40,10,50", [], "no column rake"),
        ("geodesy", "lon,lat,strike,dip,rake\n20,40,50,140,0", [], "line 2: dip is 140"),
        ("geodesy", "lon,lat\n20,40", ["--receiver", 50, 140, 0], "in that order"),
        ("geodesy", "lon,lat\n20,40", ["--friction", "nan"], "friction is nan"),
    ],
)
def test_bad_input_is_refused_with_its_cause(cli, tmp_path, name, text, flags, cause):
    (points := tmp_path / "points.csv").write_text(text + "\n")
    out = tmp_path / "out.csv"
    status, _, errors = cli("effects", STORED / "format-2" / name, points, "--out", out, *flags)
    assert status == 2 and cause in errors and not out.exists()
