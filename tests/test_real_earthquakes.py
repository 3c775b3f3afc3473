import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import bayesfault as bf
from bayesfault._geometry.frame import plane_axes
from bayesfault._geometry.tensors import nearer_normal
from bayesfault._inference.fit.recipe import find_optimum
from bayesfault._output.sheet_details import node_weight
from bayesfault._studies.replicates import Replicate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("region", "limit_km"), [("japan-kuril", 2.0), ("chile", 3.0)])
def test_the_subduction_interfaces_follow_slab2(real_data, region, limit_km):
    path = real_data / f"catalogues/gcmt/{region}-interface.csv"
    slab, events = pd.read_csv(real_data / f"slab2/{region}.csv"), pd.read_csv(path)
    slab = slab[KDTree(events[["lon", "lat"]]).query(slab[["lon", "lat"]])[0] < 0.2]
    gap_km = bf.FaultModel(path).fit().predict(slab[["lon", "lat"]]).depth_km - slab.depth_km
    assert gap_km.isna().mean() < 0.03
    assert (gap_km - gap_km.median()).abs().median() < limit_km


@pytest.mark.parametrize(
    ("region", "lon", "lat"),
    [("japan-kuril", (140, 145), (35.5, 41.5)), ("chile", (-76, -70), (-38, -29.5))],
)
def test_a_raw_catalogue_gives_the_interface_and_rejects_normal_faults(real_data, region, lon, lat):
    folder, select = real_data / "catalogues/gcmt", {"lon": lon, "lat": lat, "depth_km": (0, 60)}
    model = bf.FaultModel(folder / f"{region}.ndk", catalogue={"select": select})
    raw, thrusts = model.fit(), pd.read_csv(folder / f"{region}-interface.csv")
    depths = [
        run.predict(thrusts[["lon", "lat"]]).depth_km for run in (raw, bf.FaultModel(thrusts).fit())
    ]
    assert (depths[0] - depths[1]).abs().median() < 5
    steep_pressure = np.abs(np.linalg.eigh(model.problem.catalogue.tensor)[1][:, 2, 0]) > np.sin(
        np.radians(60)
    )
    assert steep_pressure.sum() > 10
    assert (raw.details["records"].p_outlier.values[steep_pressure] > 0.5).mean() > 0.9


def test_a_bent_plane_does_not_curl_up_to_the_normal_faults_of_the_outer_rise(real_data):
    model = bf.FaultModel(
        real_data / "catalogues/gcmt/japan-kuril.ndk",
        catalogue={"select": {"lon": (140, 145), "lat": (35.5, 41.5), "depth_km": (0, 60)}},
        surface={"prior": "bent-plane"},
    )
    pressure = np.linalg.eigh(model.problem.catalogue.tensor)[1][:, 2, 0]
    normal_faults = np.abs(pressure) > np.sin(np.radians(60))
    assert (model.fit().details["records"].p_outlier.values[normal_faults] > 0.5).mean() > 0.9


def test_palu_converges_and_picks_the_nodal_planes_that_its_authors_picked(real_data):
    folder = real_data / "tensor-fields/palu-2018"
    model = bf.FaultModel(folder / "tensors.csv")
    assert model.sample(seed=1).converged
    theirs = pd.read_csv(folder / "FFM_DCpreferred.txt", sep=r"\s+").iloc[
        model.problem.catalogue.line - 2
    ]
    planes = model.parts.data.field.records.planes
    ours = nearer_normal(planes, model.held.reference_normals) @ model.parts.segment.frame.axes
    cosine = np.abs(
        np.sum(ours * plane_axes(theirs.strike.values, theirs.dip.values)[:, 2], axis=1)
    )
    assert np.average(cosine > np.cos(np.radians(3)), weights=theirs.D0) > 0.95


def test_east_cape_is_not_one_surface(real_data):
    with pytest.warns(bf.FaultWarning, match="One smooth surface is the wrong model"):
        bf.FaultModel(real_data / "tensor-fields/east-cape-2021/tensors.csv").fit()


@pytest.fixture(scope="module")
def laquila(real_data, request):
    return bf.FaultModel(request.config.rootpath / "models/laquila-2009.toml").fit().summary


def test_laquila_has_the_plane_that_insar_studies_find(laquila):
    assert 130 < laquila["surface"]["strike_deg"] < 150 and 45 < laquila["surface"]["dip_deg"] < 60


def test_laquila_from_its_files_alone_is_the_paganica_fault(laquila):
    summary = laquila
    assert 90 < summary["surface"]["strike_deg"] < 180
    assert summary["mw"] == pytest.approx((np.log10(3.67e18) - 9.1) / 1.5, abs=0.15)
    assert summary["moment_tensor"]["mrr"] < 0


@pytest.fixture(scope="module")
def laquila_on_the_catalogues_plane(real_data, request):
    centroid = {"strike_deg": 120, "dip_deg": 54, "lon": 13.35, "lat": 42.29, "depth_km": 12}
    grid = {"x_km": (-12.5, 25), "y_km": (-7.5, 17.5), "spacing_km": (2.5, 2.5)}
    source = request.config.rootpath / "models/laquila-2009.toml"
    return bf.FaultModel(source, reference=centroid, grid=grid)


def test_a_noisy_interferogram_is_not_learned_as_noise(laquila_on_the_catalogues_plane):
    """With a fifth of the errors five times larger, the fit may still stray now and then."""
    model, errors_km = laquila_on_the_catalogues_plane, []
    problem, optimum = model.problem, model.first_fit
    for rng in map(np.random.default_rng, range(4)):
        replicate = Replicate(problem.parts, optimum, "outliers", rng)
        truth = replicate.truth({})
        found = find_optimum(replicate.simulate(truth), problem.settings.recipe).slip
        missed_km = np.abs(found.cells.z_km - truth.cells.z_km)
        errors_km.append(missed_km[node_weight(optimum) > 0.1].mean())
    assert np.sum(np.less(errors_km, 4)) >= 3


def test_a_few_stations_and_a_tensor_give_pagais_plate_interface(real_data):
    folder = real_data / "geodetic/pagai-2008"
    model = bf.FaultModel(folder / "gnss.csv", event=folder / "gcmt.ndk")
    assert model.parts.segment.frame.dip_deg < 20
