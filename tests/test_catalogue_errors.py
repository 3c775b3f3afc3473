"""What a catalogue gets wrong as a whole: its depths, its layer, and other faults' events."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import synthetic
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import bayesfault as bf
from bayesfault import parts
from bayesfault._backend import compat
from bayesfault._data.catalogue.fixed_depths import has_fixed_depth
from bayesfault._data.catalogue.seismic_layer import layer_log_density
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame
from bayesfault._inference.fit.conflicts import conflicts_among
from bayesfault._readers.catalogue import Catalogue
from bayesfault._writing import catalogue_csv

pytestmark = pytest.mark.slow
PLACE = ["lon", "lat", "depth_km"]
POINTS = pd.DataFrame(synthetic.points_on())
EXACT_DEPTHS = {"catalogue": {"depth_offset_sd_km": 0, "epicentre_offset_sd_km": 0}}


def deeper(km):
    table = pd.DataFrame(synthetic.events(80))
    return table.assign(depth_km=table.depth_km + km)


def test_the_band_holds_an_offset_that_all_depths_share():
    run = bf.FaultModel(
        deeper(4), catalogue={"depth_offset_sd_km": 3, "epicentre_offset_sd_km": 0}
    ).fit()
    found = run.predict(POINTS)
    assert ((found.distance_q05_km < 0) & (found.distance_q95_km > 0)).mean() > 0.9
    across_km = 3 * np.cos(np.radians(30))
    assert float(run.surface.z_sd_km.median()) == pytest.approx(across_km, rel=0.05)
    assert bf.FaultModel(deeper(4), **EXACT_DEPTHS).fit().surface.z_sd_km.median() < 0.5


def test_the_band_holds_an_offset_that_all_epicentres_share_and_a_pin_measures_it():
    """The fault strikes 20° and dips 30°, so it feels half of a move toward 110°."""
    table = deeper(0)
    table["lon"] += 6 / (111.2 * np.cos(np.radians(table.lat)))
    sideways = {"depth_offset_sd_km": 0, "epicentre_offset_sd_km": 8}
    run = bf.FaultModel(table, catalogue=sideways).fit()
    found = run.predict(POINTS)
    assert ((found.distance_q05_km < 0) & (found.distance_q95_km > 0)).all()
    assert float(run.surface.z_sd_km.median()) == pytest.approx(4, rel=0.1)
    pins = [own | {"sd_km": 0.2} for own in POINTS[:5].to_dict("records")]
    learned = bf.FaultModel(table, catalogue=sideways, pins=pins).optimum.values
    down_dip = np.array([np.sin(np.radians(110)), np.cos(np.radians(110))])
    assert learned["epicentre_offset"] @ down_dip == pytest.approx(6 * down_dip[0], abs=0.7)


def test_a_pin_measures_the_offset_and_conflicts_with_depths_that_have_none(tmp_path):
    pins = [POINTS.iloc[0].to_dict() | {"sd_km": 0.2}]
    run = bf.FaultModel(deeper(6), pins=pins).fit()
    assert run.summary["hyperparameters"]["depth_offset"] == pytest.approx(6, abs=1)
    assert run.predict(POINTS).distance_km.abs().mean() < 0.7 and not run.summary["conflicts"]
    with pytest.warns(bf.FaultWarning, match="pins and mechanisms disagree"):
        run = bf.FaultModel(deeper(6), pins=pins, **EXACT_DEPTHS).fit()
    assert [own["between"] for own in run.summary["conflicts"]] == [["pins", "mechanisms"]]
    run.save(tmp_path / "run")
    found = bf.load(tmp_path / "run").predict(POINTS[PLACE[:2]][:1]).iloc[0]
    assert found.depth_q05_km < pins[0]["depth_km"] < pins[0]["depth_km"] + 6 < found.depth_q95_km


def test_a_conflict_widens_exported_bands_and_draws_and_leaves_the_posterior_its_own_dips(tmp_path):
    pins = [POINTS.iloc[0].to_dict() | {"sd_km": 0.2}]
    model = bf.FaultModel(deeper(6), pins=pins, **EXACT_DEPTHS)
    best = model.fit().groups["posterior"][["z", "coefficients"]].squeeze(drop=True)
    alike = best.expand_dims(chain=range(2), draw=range(100)).copy(deep=True)
    run = model.run(compat.inference_data({"posterior": alike}))
    assert np.ptp(run.groups["posterior"]["dip"].values, axis=(0, 1)).max() < 1e-4
    run.export("grid", tmp_path / "depth.nc")
    across_km = xr.load_dataset(tmp_path / "depth.nc")["depth_sd"].median() * np.cos(np.pi / 6)
    assert float(across_km) == pytest.approx(float(run.surface.z_sd_km.median()), rel=0.2)
    drawn = [xr.load_dataset(own).depth for own in run.export("grid", tmp_path / "a.nc", draws=30)]
    across_km = xr.concat(drawn, "draw").std("draw").median() * np.cos(np.pi / 6)
    assert float(across_km) == pytest.approx(float(run.surface.z_sd_km.median()), rel=0.4)


def test_data_that_agree_are_called_a_conflict_once_in_a_hundred():
    rng, alarms = np.random.default_rng(0), {0: 0, 2: 0}
    root = np.diag(np.geomspace(10, 0.1, 12))
    rows = rng.normal(size=(20, 12)), rng.normal(size=(3, 12))
    for _ in range(1000):
        truth = root @ rng.normal(size=12)
        for shift in alarms:
            seen = {
                name: parts.Gaussian.from_rows(own, rng.normal(own @ truth + error, 0.3), 0.3)
                for name, own, error in zip("ab", rows, (0, shift), strict=True)
            }
            alarms[shift] += len(conflicts_among(seen, root))
    assert 3 <= alarms[0] <= 20 and alarms[2] > 950


@given(st.integers(0, 10**6), *map(st.sampled_from, ([30, 300, 5000], [0, 1, 3], [1, 2])))
def test_a_default_depth_is_told_from_rounding(seed, count, digits, step_km):
    rng = np.random.default_rng(seed)
    position = np.c_[rng.random((count, 2)), rng.gamma(6, 4, count).round(digits)]
    position[::2, 2] = (position[::2, 2] / step_km).round() * step_km  # found on a grid
    measured = Catalogue("", "", np.arange(count), position)
    assert has_fixed_depth(measured).mean() < 0.01
    position = np.r_[position, np.c_[rng.random((count // 2, 2)), np.full(count // 2, 33.0)]]
    found = has_fixed_depth(replace(measured, line=np.arange(len(position)), position=position))
    assert found[count:].all() and not found[position[:, 2] != 33].any()


@pytest.mark.parametrize("how", ["repeated", "flagged"])
@pytest.mark.parametrize("columns", [slice(None), PLACE], ids=["mechanisms", "locations"])
def test_fixed_depths_do_not_flatten_the_fault(how, columns):
    table = deeper(0)[columns].copy()
    is_fixed = np.arange(len(table)) < 30
    table.loc[is_fixed, "depth_km"] = 28 + (how == "flagged") * np.linspace(-1, 1, 30)
    if how == "flagged":
        table["DEPFIX"] = np.where(is_fixed, "TRUE", "")
    model = bf.FaultModel(table)
    assert any(note.startswith("depths: 30 are fixed") for note in model.defaults)
    assert model.fit().summary["surface"]["dip_deg"] == pytest.approx(30, abs=2)


def test_the_flag_of_a_fixed_depth_is_read_from_quakeml_and_kept_in_a_runs_copy(tmp_path):
    from obspy.core.event import Catalog, Event, Origin

    kinds = ["operator assigned", "from location", None]
    origins = [
        Origin(time=0, longitude=k, latitude=k, depth=9e3 + k, depth_type=kind)
        for k, kind in enumerate(kinds)
    ]
    Catalog([Event(origins=[own]) for own in origins]).write(tmp_path / "a.xml", "QUAKEML")
    (tmp_path / "a.csv").write_text(catalogue_csv(bf.read(tmp_path / "a.xml")))
    assert bf.read(tmp_path / "a.csv").depth_is_fixed.tolist() == [True, False, False]


def test_locations_whose_depths_are_all_fixed_are_refused():
    with pytest.raises(bf.InputError, match="fixed their depths"):
        bf.FaultModel(deeper(0)[PLACE].assign(depfix=True))


@pytest.mark.parametrize("dip_deg", [0, 40, 90])
def test_the_layers_density_integrates_to_one_across_any_plane(dip_deg):
    """The points of the line are among the events, which is all that the function takes."""
    frame, z_km = Frame(30, dip_deg, 0.0, 0.0, 8.0), np.linspace(-1, 1, 801) ** 9 * 200
    cloud_km = np.random.default_rng(0).normal(0, [20, 5, 3], (40_000, 3))
    line_km = np.c_[np.full((len(z_km), 2), [4.0, 1.0]), z_km]
    density = np.exp(layer_log_density(frame, np.r_[line_km, cloud_km])[: len(z_km)])
    assert integrate.trapezoid(density, z_km) == pytest.approx(1, abs=0.01)


def in_a_layer(across_km, seed=0):
    rng, count = np.random.default_rng(seed), len(across_km)
    local_km = np.c_[rng.uniform(-30, 30, count), rng.triangular(-4, 0, 4, count), across_km]
    return pd.DataFrame(
        Frame(140, 90, 20.0, 40.0, 7.0).local_to_geographic(local_km), columns=PLACE
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_layer_that_is_thinner_than_the_cloud_is_not_taken_for_the_fault(seed):
    rng = np.random.default_rng(seed)
    across_km = rng.normal(size=400) * np.repeat([0.8, 6], [300, 100])
    surface = bf.FaultModel(in_a_layer(across_km, seed)).fit().summary["surface"]
    assert surface["dip_deg"] > 80 and surface["strike_deg"] % 180 == pytest.approx(140, abs=2)


def test_a_layer_with_no_fault_in_it_is_questioned():
    table = in_a_layer(np.random.default_rng(1).normal(0, 15, 300))
    assert any("no single fault" in text for text in bf.FaultModel(table).fit().summary["warnings"])


def test_a_thin_level_fault_is_still_found():
    frame = replace(synthetic.FRAME, dip_deg=3.0)
    local_km = np.random.default_rng(0).normal(0, [15, 8, 0.2], (200, 3))
    run = bf.FaultModel(pd.DataFrame(frame.local_to_geographic(local_km), columns=PLACE)).fit()
    assert run.summary["surface"]["dip_deg"] == pytest.approx(3, abs=1)
    assert not run.summary["warnings"]


def test_events_that_slip_the_other_way_on_the_same_plane_are_off_the_fault():
    table = deeper(0)
    table.loc[:14, list(tensors.USE_NAMES)] *= -1
    off = bf.FaultModel(table).fit().details["records"].sortby("line").p_outlier.values
    assert off[:15].min() > 0.99 and off[15:].mean() < 0.05


def test_a_fixed_bend_is_honoured():
    model = bf.FaultModel(synthetic.events(outliers=20), priors={"strike_bend_deg": 0.01})
    assert model.optimum.values["strike_bend"] == 0.01
    assert model.optimum.cells.slope[:, 0].std() < np.radians(0.1)


def test_a_saved_model_keeps_the_doubt_about_the_other_nodal_plane(tmp_path):
    rng = np.random.default_rng(0)
    swarm = synthetic.FRAME.local_to_geographic(rng.normal(0, 2, (25, 3)))
    angles = dict(
        zip(("strike", "dip", "rake"), rng.normal([40, 80, 0], 3, (25, 3)).T, strict=True)
    )
    run = bf.FaultModel(pd.DataFrame(swarm, columns=PLACE).assign(**angles)).fit()
    run.save(tmp_path / "run")
    for own in (run, bf.FaultModel(tmp_path / "run/model.toml").fit()):
        assert any("do not rule out" in text for text in own.summary["warnings"])


class Boreholes(parts.Dataset):
    """It has `observe` alone, but for the size of its errors."""

    name = "boreholes"

    def __init__(self, frame):
        self.local_km = frame.geographic_to_local(POINTS.values[:40])
        self.local_km[:, 2] += np.random.default_rng(0).normal(0, 0.3, 40)

    def hyperpriors(self):
        return {"borehole_sd": pm.HalfNormal.dist(2)}

    def observe(self, unknowns):
        z_km, sd_km = unknowns.at(self.local_km[:, :2])[0], unknowns.hyperparameters["borehole_sd"]
        pm.Normal(self.name, z_km, sd_km, observed=self.local_km[:, 2])


@pytest.mark.slow
def test_a_users_data_with_a_hyperparameter_place_a_catalogue_in_fit_and_in_sample():
    reference = {key: getattr(synthetic.FRAME, key) for key in ("strike_deg", "dip_deg", *PLACE)}
    model = bf.FaultModel([deeper(3), Boreholes(synthetic.FRAME)], reference=reference)
    for run in (model.fit(), model.sample(seed=1, chains=2, draws=150, cores=1)):
        learned = run.summary["hyperparameters"]
        assert learned["borehole_sd"] == pytest.approx(0.3, rel=0.35)
        assert learned["depth_offset"] == pytest.approx(3, abs=0.5)


def test_the_auxiliary_planes_along_a_bent_trench_are_not_taken_for_a_thick_steep_fault(real_data):
    path, shallow = real_data / "catalogues/gcmt-peru/all.ndk", {"depth_km": (0, 60)}
    assert bf.FaultModel(path, catalogue={"select": shallow}).parts.segment.frame.dip_deg < 30


def test_the_real_cases_of_fixed_depths_and_of_a_layer(real_data):
    chile = pd.read_csv(real_data / "catalogues/gcmt/chile-interface.csv")
    spoilt = chile.assign(depth_km=chile.depth_km.mask(np.arange(len(chile)) % 5 < 2, 33.0))
    clean, fixed = (bf.FaultModel(own).fit().summary["surface"] for own in (chile, spoilt))
    assert clean["dip_q05_deg"] < fixed["dip_deg"] < clean["dip_q95_deg"]
    events = pd.read_csv(real_data / "geodetic/ridgecrest-2019/aftershocks.csv")[PLACE]
    run = bf.FaultModel(events.sample(600, random_state=0)).fit()
    assert run.summary["surface"]["dip_deg"] > 75


@pytest.mark.slow
def test_centroids_that_are_too_deep_do_not_drag_illapel_from_slab2(real_data):
    folder = real_data / "geodetic/illapel-2015"
    events = pd.read_csv(real_data / "catalogues/gcmt/chile-interface.csv")
    events = events.iloc[np.argsort(np.hypot(events.lon + 72.09, events.lat + 31.13))[:60]]
    data = [folder / "gnss.csv", *sorted(folder.glob("insar*.csv")), events]
    slab = pd.read_csv(real_data / "slab2/chile.csv")
    node = slab.iloc[[np.argmin(np.hypot(slab.lon + 71.8, slab.lat + 31.13))]]
    found = bf.FaultModel(data, event=folder / "catalogue.toml").fit().predict(node[PLACE[:2]])
    assert found.depth_q05_km.item() < node.depth_km.item() < found.depth_q95_km.item()


@pytest.mark.slow
def test_a_pin_that_geodesy_contradicts_is_a_conflict(tmp_path):
    from test_slip_recipe import FRAME, GRID, write_network

    place = FRAME.local_to_geographic(np.array([0.0, 0.0, 3.0]))
    pins = [dict(zip(PLACE, place, strict=True), sd_km=0.3)]
    keys = {"reference": asdict(FRAME), "grid": GRID}
    path = write_network(tmp_path / "gnss.csv", count=60)
    [conflict] = bf.FaultModel(path, pins=pins, **keys).fit().summary["conflicts"]
    assert conflict["between"] == ["pins", "gnss"]
