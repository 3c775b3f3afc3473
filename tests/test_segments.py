"""Several segments in one model, and the search for them."""

import json
from dataclasses import asdict, replace

import meshio
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import synthetic
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bayesfault as bf
from bayesfault import parts
from bayesfault._config.settings import Seam
from bayesfault._data.catalogue.density import Density
from bayesfault._data.catalogue.record_misfit import misfit_of
from bayesfault._data.collection import Datasets
from bayesfault._data.geodetic.earth import ElasticEarth
from bayesfault._data.seams import Seams
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.frame import Frame, plane_axes
from bayesfault._jobs.checkpoint import Checkpoint
from bayesfault._model.slip.guess import first_marginal
from bayesfault._model.slip.offset import NO_UNDULATION
from bayesfault._model.slip.rupture import rupture_values, tilt_area_km2
from bayesfault._setup.segments.meetings import Footprint, are_one_sheet

pytestmark = pytest.mark.slow
MAIN, CROSS = Frame(320, 85, 20.0, 60.0, 10), Frame(50, 70, 20.1, 60.02, 10)
PLACE = ["lon", "lat", "depth_km"]


def fault_of(*frames):
    lines = np.arange(-10.0, 11, 4), np.arange(-4.0, 5, 4)
    return parts.Fault([parts.Segment.on_grid(*lines, **asdict(own)) for own in frames])


def events_on(frames, count=150, seed=0, shape=lambda x, y: 0 * x):
    """0.2 km from each plane in turn, with mechanisms 5° off; the first tenth lie anywhere."""
    rng, tables = np.random.default_rng(seed), []
    for frame in frames:
        xy_km = rng.uniform(-1, 1, (count, 2)) * [12, 5]
        z_km = shape(*xy_km.T) + 0.2 * rng.normal(size=count)
        normal = synthetic.true_normal(shape, xy_km) + 0.09 * rng.normal(size=(count, 3))
        z_km[: count // 10] = rng.uniform(-6, 6, count // 10)
        tensor = synthetic.shear(frame, normal, along=0)
        tables.append(pd.DataFrame(synthetic.tensor_table(frame, np.c_[xy_km, z_km], tensor)))
    return pd.concat(tables, ignore_index=True)


def stated(*frames):
    grid = {"x_km": [-12, 12], "y_km": [-5, 5], "spacing_km": [4, 2.5]}
    return [
        {"name": n, "reference": asdict(f), "grid": grid}
        for n, f in zip("abc", frames, strict=False)
    ]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0, 360), st.floats(10, 90), st.floats(-1, 1), st.floats(-0.5, 0.5))
def test_joined_cells_move_the_ground_as_each_segment_does_alone(strike, dip, east, north):
    fault, rng = (
        fault_of(MAIN, Frame(strike, dip, 20 + east, 60 + north, 10)),
        np.random.default_rng(0),
    )
    whole, look = fault.segment, np.tile([0.6, 0, 0.8], (20, 1))
    earth = ElasticEarth(rng.uniform(19, 21, 20), rng.uniform(59.5, 60.5, 20), look)
    coefficients = 0.3 * rng.normal(size=whole.splines.size)

    def moved(cells):
        along = cells.edges_km[:, 0] / np.linalg.norm(cells.edges_km[:, 0], axis=1, keepdims=True)
        return np.tensordot(
            earth(cells), tensors.to_coefficients(tensors.dislocation(along, cells.normal))
        )

    pairs = zip(fault.segments, whole.splines.slices, strict=True)
    alone = sum(moved(own.cells_on(coefficients[rows])) for own, rows in pairs)
    assert moved(whole.cells_on(coefficients)) == pytest.approx(
        alone, abs=1e-3 * np.abs(alone).max()
    )


@pytest.mark.parametrize("kind", [parts.BentPlane, parts.ThirdDifference])
def test_the_surface_prior_of_several_segments_is_each_ones_own(kind):
    fault = fault_of(MAIN, CROSS)
    prior, (first, second) = kind(fault.segment), fault.segment.splines.slices
    precision = prior.precision(prior.typical).toarray()
    alone = kind(fault.segments[1]).precision(prior.typical).toarray()
    assert precision[second, second] == pytest.approx(alone, abs=1e-9 * alone.max())
    assert np.abs(precision[first, second]).max() < 1e-9 * alone.max()


def test_the_likelihood_of_slip_on_two_segments_is_a_normal_density_with_this_gradient():
    whole, rng = fault_of(MAIN, CROSS).segment, np.random.default_rng(0)
    cells, flat = whole.cells, np.zeros(whole.splines.size)
    data = bf.Operator(rng.normal(size=30), 0.1 * rng.normal(size=(30, len(cells), 5)), sd=1.0)
    ruptures = [[*np.log([size, 14, 9, 0.6]), 0.1, -0.2, rake] for size, rake in ((1, 3), (0.5, 0))]
    shared = {"sigma": 1.1, "slip_variation": 0.6, "apparent_depth": 1.0, "layering": 1.0}
    shared |= NO_UNDULATION
    shared["kappa"] = 1 / 0.1**2 / tilt_area_km2(whole)
    marginal = first_marginal(Datasets([data]), parts.State(whole, flat, shared), "frozen")
    scales = marginal.layout.vector(shared | rupture_values(np.ravel(ruptures)))
    mean, covariance = np.zeros(30), 1.1**2 * np.eye(30)
    for (own, rows, _), rupture in zip(marginal.prior.each, np.array(ruptures), strict=True):
        unit = np.einsum(
            "rcq,caq->arc", data.operator[:, rows], own.patch(rupture, cells.normal[rows])[0]
        )
        fields = zip([0.6, 0.2, 0.1, 0.1], unit, own.cosines, strict=True)
        root = np.hstack([sd * field @ modes for sd, field, modes in fields])
        root *= own.amplitudes(rupture)[0]
        mean, covariance = mean + unit[0].sum(axis=1), covariance + root @ root.T
    value, pull_back = marginal.log_density(flat, scales)
    expected = stats.multivariate_normal(mean, covariance).logpdf(data.observed)
    assert value - 15 * np.log(2 * np.pi) == pytest.approx(expected)
    step = 3e-3 * scales * rng.normal(size=len(scales))
    ahead, behind = (marginal.log_density(flat, scales + own)[0] for own in (step, -step))
    assert pull_back(1.0)[1] @ step == pytest.approx((ahead - behind) / 2, rel=1e-3)


@pytest.mark.parametrize("kind", ["edge", "junction"])
def test_a_seam_is_closed_by_planes_that_share_its_line_and_open_by_their_gap(kind):
    """Both move 1 km north, and then the second alone 1 km across itself."""
    whole = fault_of(Frame(90, 90, 0.0, 0.0, 10), Frame(60, 90, 0.0, 0.0, 10)).segment
    seam = Seam(between=("segment-1", "segment-2"), kind=kind, points=[(0, 0, 8), (0, 0, 12)])
    seams, sizes = Seams.of(whole, [seam]), [own.size for own in whole.splines.each]
    normals = np.array([own.frame.axes[2] for own in whole.each])
    along = normals.sum(axis=0) if kind == "edge" else normals[1]
    closed = np.repeat(normals @ along, sizes)
    assert seams.matrix @ closed == pytest.approx(seams.observed_km, abs=1e-9)
    gap_km = 1 / np.cos(np.radians(15)) if kind == "edge" else np.cos(np.radians(30))
    assert seams.matrix @ (closed - np.repeat([0, 1], sizes)) == pytest.approx(gap_km)


def test_a_smoothed_density_integrates_to_one():
    rng, bounds_km = np.random.default_rng(0), np.array([[0.0, -2], [10, 2]])
    density = Density.of(rng.normal([1, 0], 1, (300, 2)), np.ones(300), bounds_km, 0.7)
    values = np.exp(density.log_at(rng.uniform(*bounds_km, (200_000, 2))))
    assert 40 * values.mean() == pytest.approx(1, abs=0.02)


@pytest.fixture(scope="module")
def crossing():
    return bf.FaultModel(events_on([MAIN, CROSS]), segments="auto")


@pytest.mark.slow
def test_auto_finds_two_crossing_sheets_and_says_which_event_is_on_which(crossing, cli, tmp_path):
    crossing.fit().save(tmp_path / "run")
    run, events = bf.load(tmp_path / "run"), pd.read_csv(tmp_path / "run/events.csv")
    assert len(run.segments) == 2 and len(events) == 300
    assert events.filter(like="probability_").sum(axis=1).values == pytest.approx(1)
    names = []
    for frame, own in zip((MAIN, CROSS), (events[15:150], events[165:]), strict=True):
        found = run.predict(synthetic.points_on(lambda x, y: 0 * x, frame, (11, 4)))
        assert found.distance_km.abs().median() < 0.1
        names.append(found.segment.mode()[0])
        assert own[f"probability_{names[-1]}"].mean() > 0.9
    assert len(set(names)) == 2 and events.probability_none[:15].mean() > 0.6
    kept = [row["segments"] for row in run.summary["segment_search"] if row["kept"]]
    assert kept == [1, 2]
    assert cli("fit", tmp_path / "run/model.toml", "--out", tmp_path / "again")[0] == 0
    again = bf.load(tmp_path / "again").surface.z_km.values
    assert again == pytest.approx(run.surface.z_km.values, abs=1e-3)


@pytest.mark.slow
def test_a_pin_in_the_axes_of_the_one_sheet_keeps_its_place_among_the_segments():
    reference = {key: getattr(MAIN, key) for key in ("strike_deg", "dip_deg", *PLACE)}
    pins = [{"x_km": 5, "y_km": 1, "z_km": 0, "sd_km": 1}]
    model = bf.FaultModel(events_on([MAIN, CROSS]), segments="auto", reference=reference, pins=pins)
    settings = model.problem.settings
    place = np.array([getattr(settings.pins[0], key) for key in PLACE])
    assert len(settings.segments) == 2
    assert MAIN.geographic_to_local(place) == pytest.approx([5, 1, 0], abs=1e-3)


@pytest.mark.slow
def test_crossing_faults_get_no_seam(crossing):
    assert not crossing.problem.settings.seams


@pytest.mark.slow
def test_a_branch_that_is_found_ends_on_the_main_fault_in_the_mesh(tmp_path):
    branch = events_on([CROSS], 500, seed=1)
    branch = branch[MAIN.geographic_to_local(branch[PLACE].values)[:, 2] > 0]
    run = bf.FaultModel(pd.concat([events_on([MAIN], 300), branch]), segments="auto").fit()
    [seam] = run.settings.seams
    assert seam.kind == "junction"
    for frame in (MAIN, CROSS):
        assert np.abs(frame.geographic_to_local(np.array(seam.points))[:, 2]).max() < 0.3
    mesh = meshio.read(*run.export("vtk", tmp_path / "fault.vtk"))
    triangles, owner = mesh.cells_dict["triangle"], mesh.cell_data["segment"][0].ravel()
    assert len(np.intersect1d(triangles[owner == 1], triangles[owner == 2])) > 4


@pytest.mark.slow
def test_groups_far_apart_are_searched_alone_and_a_round_swarm_is_no_fault():
    far, rng = replace(CROSS, lon=22.0), np.random.default_rng(0)
    swarm = replace(MAIN, lat=61.0).local_to_geographic(rng.uniform(-3, 3, (200, 3)))
    tables = [events_on([MAIN, far], 200)[PLACE], pd.DataFrame(swarm, columns=PLACE)]
    run = bf.FaultModel(pd.concat(tables), segments="auto").fit()
    groups = {row["proposal"].split(":")[0] for row in run.summary["segment_search"]}
    assert groups == {"group 1", "group 2", "group 3"} and len(run.segments) == 2
    for frame in (MAIN, far):
        found = run.predict(synthetic.points_on(lambda x, y: 0 * x, frame, (11, 4)))
        assert found.distance_km.abs().median() < 0.1


def test_events_that_come_in_clusters_count_as_fewer():
    """Five events within 20 m of each other say about as much as one."""
    events = events_on([MAIN, CROSS], 400)[PLACE]
    jitter = np.random.default_rng(0).normal(0, [2e-4, 1e-4, 0.01], (5 * len(events), 3))
    alone, clustered = (
        bf.FaultModel(own, segments=stated(MAIN, CROSS)).fit().summary
        for own in (events, pd.concat([events] * 5) + jitter)
    )
    assert alone["hyperparameters"]["redundancy"] == 1
    assert 2 < clustered["hyperparameters"]["redundancy"] < 7


def test_auto_keeps_one_sheet_that_is_curved_and_whose_events_cluster():
    events = events_on([MAIN], 500, shape=lambda x, y: x**2 / 60)
    x_km = MAIN.geographic_to_local(events[PLACE].values)[:, 0]
    model = bf.FaultModel(events[np.abs(np.sin(x_km / 2)) > 0.6], segments="auto")
    assert len(model.parts.fault.segments) == 1
    assert any(note.startswith("segments: 1,") for note in model.defaults)


@pytest.mark.slow
def test_a_fault_that_turns_too_far_for_one_sheet_is_split_without_being_asked():
    rng = np.random.default_rng(0)
    turn, radius_km = np.radians(rng.uniform(-100, 100, 600)), rng.normal(10, 0.2, 600)
    points_km = np.c_[radius_km * np.sin(turn), radius_km * np.cos(turn), -rng.uniform(2, 12, 600)]
    events = pd.DataFrame(MAIN.map_to_geographic(points_km), columns=PLACE)
    run = bf.FaultModel(events).fit()
    assert len(run.segments) > 1 and run.predict(events).distance_km.abs().quantile(0.9) < 0.5
    assert "edge" in {seam.kind for seam in run.settings.seams}
    assert not bf.FaultModel(events, reference=(90, 90)).fit().segments


@pytest.mark.slow
def test_the_models_mixture_is_the_recipes_and_a_users_term_reaches_one_segment():
    class Borehole(parts.Dataset):
        name = "borehole"

        def observe(self, unknowns):
            pm.Normal(self.name, unknowns.on("b").at(np.zeros((1, 2)))[0], 0.01, observed=[0.3])

        def linearise(self, state):
            rows = np.zeros((1, len(state.coefficients)))
            rows[:, state.segment.splines.slices[1]] = (
                state.on("b").segment.splines.basis(np.zeros((1, 2))).toarray()
            )
            return parts.Gaussian.from_rows(rows, [0.3], 0.01)

    model = bf.FaultModel(
        [events_on([MAIN, CROSS], 40), Borehole()],
        segments=stated(MAIN, CROSS),
        sampler={"tune": 50},
    )
    assert model.optimum.on("b").at(np.zeros((1, 2)))[0] == pytest.approx(0.3, abs=0.03)
    run = model.sample(seed=1, draws=20, chains=1)
    draw = run.idata["posterior"].isel(chain=0, draw=3)
    values = {name: draw[name].values for name in model.optimum.values}
    state, events = (
        replace(model.optimum, coefficients=draw["coefficients"].values, values=values),
        model.parts.data.events,
    )
    expected = misfit_of(
        events.scatter_in(state), state.segment.splines.at(events.records.xy_km)
    ).log_density
    found = run.idata["log_likelihood"]["mechanisms"].values[0, 3]
    assert found * events.records.redundancy == pytest.approx(
        expected.reshape(80, 2).sum(axis=1), abs=1e-3
    )
    assert draw["b::z"].values.ravel() == pytest.approx(draw["z"].values[-draw["b::z"].size :])


@pytest.mark.long
def test_a_run_of_segments_resumes_and_is_compared(cli, tmp_path, monkeypatch):
    events_on([MAIN, CROSS], 40).to_csv(tmp_path / "events.csv", index=False)
    tables = {"data": [{"path": "events.csv"}], "segments": stated(MAIN, CROSS)}
    tables["sampler"] = {"seed": 1, "draws": 20, "chains": 2, "tune": 50}
    (source := tmp_path / "model.toml").write_text(tomli_w.dumps(tables))
    cli("sample", source, "--cores", 1, "--out", tmp_path / "whole")

    def save_and_stop(self, name, block, save=Checkpoint.save):
        save(self, name, block)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        assert cli("sample", source, "--cores", 1, "--out", tmp_path / "cut")[0] == 130
    cli("sample", source, "--cores", 1, "--out", tmp_path / "cut", "--resume")
    whole, cut = (bf.load(tmp_path / name).idata["posterior"] for name in ("whole", "cut"))
    assert np.array_equal(whole["b::z"], cut["b::z"])

    kappa = float(whole["kappa"].median())
    kappas = [round(kappa / 30, 3), round(kappa, 3)]
    cli("compare", source, "--kappa", *kappas, "--cores", 1, "--out", tmp_path / "kappas")
    scores = pd.read_csv(tmp_path / "kappas/compare.csv").score
    assert scores[1] > scores[0] + 10


@pytest.mark.slow
def test_calibrate_works_on_the_whole_fault(crossing, tmp_path):
    result = bf.calibrate(crossing, tmp_path, replicates=6, quick=True)
    row = next(row for row in result["rows"] if row["quantity"] == "z_km")
    assert 0.7 < row["coverage_90"] <= 1


@pytest.mark.slow
def test_auto_finds_a_step_over_in_cutdes_displacements(tmp_path):
    source = bf.simulate("geodetic-stepover", tmp_path / "data", seed=1)
    tracks = [
        {"kind": "insar", "path": str(own), "max_points": 120}
        for own in source.parent.glob("insar*")
    ]
    tracks.append({"kind": "gnss", "path": str(source.parent / "gnss.csv")})
    (source := tmp_path / "model.toml").write_text(
        tomli_w.dumps({"data": tracks, "segments": "auto"})
    )
    run, truth = bf.FaultModel(source).fit(), pd.read_csv(tmp_path / "data/truth.csv")
    found = run.predict(truth[truth.potency > 0.2 * truth.potency.max()])
    assert (
        len(run.segments) == 2
        and found.distance_km.abs().groupby(found.segment).median().max() < 0.5
    )
    moments = [10 ** (1.5 * own.summary["mw"]) for own in run.segments.values()]
    assert np.log10(sum(moments)) / 1.5 == pytest.approx(run.summary["mw"], abs=0.02)
    run.export("fsp", tmp_path / "fault.fsp")
    subfaults = pd.DataFrame(bf.read(tmp_path / "fault.fsp").position, columns=PLACE)
    assert set(run.predict(subfaults).segment.dropna()) >= set(run.segments)
    uplift = run.fits[-1].to_dataframe().query("component == 'up'")
    expected_m = pytest.approx(uplift.predicted.values, abs=1e-3 * uplift.predicted.abs().max())
    assert run.effects(uplift[["lon", "lat"]]).up_m.values == expected_m


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"segments": [{"name": "a"}, {"name": "b"}]}, "segment a needs a [grid]"),
        ({"segments": [{"name": "a", "select": {}}, stated(MAIN, CROSS)[1]]}, "or under none"),
        ({"segments": "three"}, "segments"),
    ],
)
def test_segments_that_are_not_whole_are_refused_by_name(cli, tmp_path, tables, message):
    events_on([MAIN], 30).to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "model.toml").write_text(tomli_w.dumps({"data": [{"path": "events.csv"}]} | tables))
    status, _, errors = cli("fit", tmp_path / "model.toml", "--out", tmp_path / "run")
    assert status == 2 and message in errors


def test_one_stated_segment_still_runs(cli, tmp_path):
    events_on([MAIN], 40).to_csv(tmp_path / "events.csv", index=False)
    tables = {
        "data": [{"path": "events.csv"}],
        "segments": [{"name": "only", "select": {"depth_km": [0, 99]}}],
    }
    (tmp_path / "model.toml").write_text(tomli_w.dumps(tables))
    assert cli("fit", tmp_path / "model.toml", "--out", tmp_path / "run")[0] == 0
    assert json.loads((tmp_path / "run/summary.json").read_text())["segments"] == ["only"]
    assert len(bf.load(tmp_path / "run/only").details["records"].line) == 40


def test_a_segment_that_no_event_lies_on_is_named():
    far = replace(CROSS, lon=21.5)
    model = bf.FaultModel(events_on([MAIN, CROSS], 40), segments=stated(MAIN, CROSS, far))
    with pytest.warns(bf.FaultWarning, match="c: hardly any event"):
        assert len(model.fit().segments["c"].details["records"].line) < 4


def test_a_pin_at_the_top_places_only_the_nearest_segment_of_a_field():
    xy_km = synthetic.FIELD_GRID_KM[::3]
    field = pd.DataFrame(synthetic.tilted_field(0, xy_km=xy_km))
    halves = [{"name": n, "select": {"lat": lat}} for n, lat in (("s", [0, 45]), ("n", [45, 89]))]
    pin = field.iloc[5][PLACE].to_dict() | {"sd_km": 0.1}
    pins = bf.FaultModel(field, segments=halves, pins=[pin]).parts.data.pins
    assert pins.sd_km[0] == 0.1 and pins.sd_km[1] > 20
    assert 7 <= pins.sd_km[2] <= 10  # the other keeps a hypocentre's error
    with pytest.raises(bf.InputError, match="far outside"):
        bf.FaultModel(field, segments=halves, pins=[pin | {"lat": 39}])


@pytest.mark.parametrize(
    ("step_km", "turn_deg", "is_one"), [(0, 0, 1), (0, 25, 1), (3, 0, 0), (0, 95, 0)]
)
def test_a_bend_is_one_sheet_and_a_step_or_a_corner_is_two(step_km, turn_deg, is_one):
    def footprint(strike_deg, along_km, aside_km):
        axes = plane_axes(strike_deg, 90)
        local_km = np.c_[grid_points(along_km, np.arange(-12.0, 0, 2)), np.full(36, aside_km)]
        return Footprint(MAIN, local_km @ axes, np.tile(axes[2], (36, 1)), 2.0, 2.0)

    along_km = np.arange(3.0, 15, 2)
    pair = footprint(90, -along_km, 0), footprint(90 + turn_deg, along_km, step_km)
    assert are_one_sheet(*pair, 0.12) == is_one
