"""What waveforms do not see, and how the error bars show it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from test_teleseismic import solve
from test_timing import CELLS, coarse, folder, vars_of  # noqa: F401

import bayesfault as bf
from bayesfault._backend import compat
from bayesfault._data.geodetic.earth import ElasticEarth
from bayesfault._data.teleseismic.moment_tensor import MomentTensor
from bayesfault._data.teleseismic.unresolved import slip_factors
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.segment import Segment
from bayesfault._model.couplings.tilt import LinearTilt
from bayesfault._model.potency_prior import linear_modes
from bayesfault._output.export.member import Member
from bayesfault._output.export.options import Options
from bayesfault._output.export.slip import magnitude, slip_of

PLACE = ["lon", "lat", "depth_km"]


def test_tensors_are_compared_with_the_bend_that_an_inversion_would_show(folder):  # noqa: F811
    system, _, inversion = solve(coarse(folder), CELLS, 2)
    segment = Segment.on_grid(CELLS.x_km, CELLS.y_km, **vars_of(CELLS.frame))
    bend = 2 * np.sin(segment.splines.control_points_km[:, 0] / 15)
    bent = segment.cells_on(bend)
    along = bent.edges_km[:, 0] / np.linalg.norm(bent.edges_km[:, 0], axis=1, keepdims=True)
    potency = tensors.to_coefficients(tensors.dislocation(along, bent.normal))
    exact = replace(system, observed=system.operator @ potency.ravel())
    modes = linear_modes([exact], CELLS, 5 * inversion.sigma, inversion.rho)
    reference, misfits = segment.reference_normal(CELLS.xy_km), []
    for own in (modes, replace(modes, systems=())):
        tilt = LinearTilt.about(segment, CELLS.xy_km, bend, own, reference, np.ones(len(CELLS)))
        misfits.append(np.linalg.norm(tilt.observed - tilt.by_surface @ bend))
    assert misfits[0] < misfits[1] / 3


def test_a_cell_in_the_air_has_no_waves_and_no_moment(folder):  # noqa: F811
    data = coarse(folder)
    network, depth_km = data.system(CELLS).network, CELLS.frame.depth_km
    high = replace(CELLS, y_km=depth_km + np.array([0.0, 8]))
    in_air, full = np.arange(len(high)) % 2 == 1, 1e6 * high.area_km2 * data.rigidity_pa(high)
    share = data.earth.moment_per_m(high) / full
    assert share == pytest.approx(np.where(in_air, 0, 0.5), abs=0.03)
    strain = next(network.responses(high)).strain
    assert not strain[in_air].any() and strain[~in_air].any(axis=(1, 2)).all()


@pytest.mark.parametrize("told", [False, True], ids=["alone", "with the catalogue"])
def test_moment_intervals_hold_when_all_records_share_a_gain(told):
    rng, held, pattern = np.random.default_rng(0), [], np.outer(np.ones(len(CELLS)), np.eye(5)[0])
    for _ in range(200):
        seen = rng.lognormal(0, 0.25) * np.broadcast_to(pattern, (200, *pattern.shape))
        catalogue = MomentTensor(rng.lognormal(0, 0.15) * pattern.sum(axis=0)) if told else None
        totals = np.sum(slip_factors(CELLS, seen, catalogue, rng) * seen[..., 0], axis=1)
        held.append(np.quantile(totals, 0.05) < len(CELLS) < np.quantile(totals, 0.95))
    assert np.mean(held) == pytest.approx(0.9, abs=0.06)


def steep_field(dip_deg):
    frame, rng = Frame(0, dip_deg, 20.0, 40.0, 10.0), np.random.default_rng(0)
    x_km, y_km = (own.ravel() for own in np.mgrid[-150:151:15, -8:9:4])
    table = pd.DataFrame(frame.local_to_geographic(np.c_[x_km, y_km, 0 * x_km]), columns=PLACE)
    angles = rng.normal([[0], [dip_deg], [0]], 15, (3, len(table)))
    components = tensors.to_up_south_east(tensors.double_couple(*angles))
    return table.assign(**dict(zip(tensors.USE_NAMES, components.T, strict=True))), frame


@pytest.mark.parametrize(("size_km", "reach_km"), [(0, 1), (8, 35), (8, 18), (3, 8)])
def test_a_winding_trace_does_not_lay_the_surface_level(tmp_path, size_km, reach_km):
    (table, frame), north_km = steep_field(70), np.arange(-150.0, 151)
    on_map_km = np.c_[size_km * np.sin(north_km / reach_km) - 4, north_km, 0 * north_km]
    trace = pd.DataFrame(frame.map_to_geographic(on_map_km)[:, :2], columns=PLACE[:2])
    trace.to_csv(tmp_path / "trace.csv", index=False)
    keys = {"reference": vars_of(frame)}
    alone = bf.FaultModel(table, **keys).fit().summary["surface"]
    run = bf.FaultModel(table, traces=[{"path": str(tmp_path / "trace.csv")}], **keys).fit()
    assert run.summary["surface"]["dip_deg"] == pytest.approx(alone["dip_deg"], abs=1)


def test_pins_that_the_tensors_contradict_are_a_conflict():
    (table, frame), x_km = steep_field(70), np.array([-100.0, 0, 100])
    keys = {"reference": vars_of(frame), "kappa": 1.0, "priors": {"shared_tilt": 0.01}}
    for slope, expected in ((0, False), (0.2, True)):
        places = frame.local_to_geographic(np.c_[x_km, 0 * x_km, slope * x_km])
        pins = [dict(zip(PLACE, own, strict=True), sd_km=0.5) for own in places]
        conflicts = bf.FaultModel(table, pins=pins, **keys).fit().summary["conflicts"]
        assert (["pins", "tensors"] in [own["between"] for own in conflicts]) == expected


def test_each_exported_draw_has_the_moment_of_its_mw(waveform_model, fitted_waveforms, tmp_path):
    draws = fitted_waveforms.groups["posterior"][["z", "coefficients"]].squeeze(drop=True)
    draws = draws.expand_dims(chain=range(2), draw=range(100)).copy(deep=True)
    potency = np.tile(waveform_model.optimum.potency, (2, 100, 1, 1))
    draws["potency"] = ("chain", "draw", "cell", "component"), potency
    waveform_model.run(compat.inference_data({"posterior": draws})).save(tmp_path / "run")
    run = bf.load(tmp_path / "run")
    mw, peak = run.groups["posterior"]["mw"].values.ravel(), run.surface.slip_m.values.argmax()
    assert mw.std() == pytest.approx(0.25 / np.log(10) / 1.5, rel=0.2)
    assert run.surface.slip_q95_m.values.flat[peak] > 2 * run.surface.slip_m.values.flat[peak]
    for draw in (mw.argmin(), mw.argmax()):
        assert magnitude(slip_of(Member(run, Options(), int(draw)))) == pytest.approx(
            mw[draw], abs=0.01
        )


def test_waveforms_move_the_ground_in_their_own_layers(waveform_model, fitted_waveforms):
    [data], state = waveform_model.parts.data.linear, waveform_model.optimum
    lon, lat, _ = state.cells.frame.map_to_geographic(np.array([[40.0, -60, 0], [-90, 10, 0]])).T
    earth = ElasticEarth(lon, lat, np.eye(3)[[1, 1]], layers=data.earth.source)
    expected_m = np.tensordot(earth(state.cells), state.potency)
    found = fitted_waveforms.effects({"lon": lon, "lat": lat})
    assert found.north_m.values == pytest.approx(expected_m, rel=0.02)
