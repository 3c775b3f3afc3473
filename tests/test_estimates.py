"""What is read off the draws: slip, attitude, bends, and the tables of estimates and residuals."""

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr

import bayesfault as bf
from bayesfault._backend import compat
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells, grid_points
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.sheet import Sheet
from bayesfault._geometry.splines import Splines
from bayesfault._output.bends import bends_of
from bayesfault._output.estimates import rake_rows, slip_rows
from bayesfault._output.quantities import values_on
from bayesfault._output.slip_on_cells import sheet_source

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesfault.FaultWarning")]
X_KM, Y_KM = np.arange(-19.5, 20), np.arange(-9.5, 10)
FRAME = Frame(30, 50, 179.99, 10, 20)


def sheet_of(*surfaces):
    splines, xy = Splines((-20, 20), (-10, 10), (6, 4)), grid_points(X_KM, Y_KM)
    z = np.column_stack([own(*xy.T) for own in surfaces])
    return Sheet(FRAME, splines, X_KM, Y_KM, np.linalg.lstsq(splines.basis(xy).toarray(), z)[0].T)


@pytest.mark.parametrize("seed", range(3))
def test_bends_are_the_changes_of_strike_and_dip_between_the_edges(seed):
    a, b, c = np.random.default_rng(seed).normal(0, 0.003, 3)
    sheet = sheet_of(lambda x, y: a * x * x + b * y * y + c * x * y)
    found = {k: v["angle_deg"] for k, v in bends_of(sheet, np.ones(800), None).items()}
    along, down, twist = np.degrees(2 * np.arctan([40 * a, -20 * b, 20 * c]))
    assert found == pytest.approx(
        {"along_strike": along, "down_dip": down, "twist": twist}, rel=0.01
    )
    top, bottom = values_on(sheet, xr.Dataset(), np.array([[0, 10.0], [0, -10.0]]))["dip"]
    assert bottom - top == pytest.approx(found["down_dip"], abs=0.5)


def test_the_evidence_favours_only_the_bend_that_is_there():
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 2e-4, (200, 2))
    sheet = sheet_of(*(lambda x, y, e=e: (0.003 + e[0]) * x * x + e[1] * y * y for e in errors))
    prior = sheet_of(lambda x, y: 0.004 * x * x, lambda x, y: 0.004 * y * y, lambda x, y: x * y)
    found = bends_of(sheet, np.ones(800), prior.draws.T)
    assert found["along_strike"]["log_evidence"] > 50
    assert found["down_dip"]["log_evidence"] == pytest.approx(np.log(2e-4 / 0.004), abs=0.2)


def test_a_rectangle_of_uniform_slip_gives_back_its_size_and_its_centroid():
    sheet = sheet_of(lambda x, y: 0 * x, lambda x, y: 0 * x)
    cells = Cells(FRAME, X_KM, Y_KM, np.zeros(800), np.zeros((800, 2)))
    x, y = cells.xy_km.T
    slip_m = 2.0 * ((np.abs(x - 2) < 10) & (np.abs(y + 1) < 4))
    potency = np.outer(slip_m, tensors.to_coefficients(tensors.double_couple(30, 50, -70)))
    potency = np.array([0.9 * potency, 1.1 * potency])
    source = sheet_source(cells, potency, potency, np.full(800, 3e16))
    assert source.on_cells["slip_m"].values.ravel() == pytest.approx(slip_m)
    assert source.on_cells["rake"].values.ravel()[slip_m > 0] == pytest.approx(-70)
    found = {name: row[0] for name, row in slip_rows(sheet, source).items()}
    lon, lat, depth_km = FRAME.local_to_geographic(np.array([2.0, -1, 0]))
    stress_mpa = 7 / 16 * 3e10 * 160e6 * 2 / (160e6 / np.pi) ** 1.5 / 1e6
    assert found == pytest.approx(
        {"peak_slip": 2, "mean_slip": 2, "stress_drop": stress_mpa, "length": 20, "width": 8}
        | {"centroid_lon": lon, "centroid_lat": lat, "centroid_depth": depth_km}
    )


@pytest.mark.parametrize("rake_deg", [-70, 0, 179])
def test_the_rake_has_the_interval_of_its_draws_even_across_180(rake_deg):
    cells = Cells(FRAME, X_KM, Y_KM, np.zeros(800), np.zeros((800, 2)))
    couples = [tensors.double_couple(30, 50, rake_deg + turn) for turn in np.linspace(-10, 10, 21)]
    potency = tensors.to_coefficients(np.array(couples))[:, None].repeat(800, axis=1)
    source = sheet_source(cells, potency, potency, np.full(800, 3e16))
    found = rake_rows({"strike_deg": 30, "dip_deg": 50}, source)["rake"]
    assert found[:3] == pytest.approx([rake_deg, rake_deg - 9, rake_deg + 9], abs=1e-9)


def test_slip_and_moment_come_from_the_draws(geodesy_model, fitted_geodesy, tmp_path):
    """Draws that are about twice the best fit, as a user's own term might make them."""
    best, factors = geodesy_model.first_fit, np.linspace(1.5, 2.5, 40).reshape(2, 20)
    potency = best.slip.marginal.slip(best.state)
    draws = fitted_geodesy.groups["posterior"][["z", "coefficients"]].squeeze(drop=True)
    draws = draws.expand_dims(chain=range(2), draw=range(20)).copy(deep=True)
    draws["potency"] = ("chain", "draw", "cell", "component"), factors[..., None, None] * potency
    geodesy_model.run(compat.inference_data({"posterior": draws})).save(tmp_path / "run")
    run, fitted = bf.load(tmp_path / "run"), fitted_geodesy.surface.slip_m.values
    assert not run.converged
    assert run.summary["mw"] == pytest.approx(fitted_geodesy.summary["mw"] + 0.2007, abs=0.002)
    assert run.surface.slip_m.values == pytest.approx(2 * fitted, abs=0.01 * fitted.max())
    posterior = run.idata["posterior"]
    # Each draw has its own factor, and besides that what the cells and the data cannot see.
    fine_m = posterior["slip"].values - factors[..., None, None] * fitted
    unresolved_m = best.slip.marginal.unresolved_m(best.state.values)
    assert fine_m.std() == pytest.approx(np.sqrt(np.mean(unresolved_m**2)), rel=0.1)
    bounds_m = posterior["slip"].quantile([0.05, 0.95], ("chain", "draw")).values
    assert [run.surface.slip_q05_m, run.surface.slip_q95_m] == pytest.approx(bounds_m, abs=1e-5)
    stiffer = posterior["rigidity_factor"].values
    assert np.log(stiffer).std() == pytest.approx(0.15, rel=0.3)
    expected = fitted_geodesy.summary["mw"] + np.log10(factors * stiffer) / 1.5
    assert posterior["mw"].values == pytest.approx(expected, abs=0.002)
    assert posterior["slip"].mean(("chain", "draw")).values == pytest.approx(
        run.surface.slip_m.values, abs=1e-5
    )
    assert {"mw", "strike", "dip"} <= set(posterior.data_vars)

    nodes = pd.read_csv(tmp_path / "run/surface.csv")
    found = run.predict(nodes[["lon", "lat", "depth_km"]])
    for name in ("dip", "slip_m", "slip_q95_m"):
        assert found[name].values == pytest.approx(nodes[name].values, abs=1e-3)
    estimates = pd.read_csv(tmp_path / "run/estimates.csv", index_col="quantity")
    assert estimates.value["mw"] == pytest.approx(run.summary["mw"])
    bounded = estimates.dropna(subset="q05")
    assert ((bounded.q05 <= bounded.value + 1e-6) & (bounded.value <= bounded.q95 + 1e-6)).all()
    rows = pd.read_csv(tmp_path / "run/residuals.csv")
    explained = 1 - (rows.residual**2).sum() / (rows.observed**2).sum()
    assert explained == pytest.approx(run.summary["variance_reduction"])
    assert set(rows.unit) == {"m"}
    for mean, own in zip(run.fits, fitted_geodesy.fits, strict=True):
        signal, best_signal = ((fit.predicted - fit.ramp).values for fit in (mean, own))
        assert signal == pytest.approx(2 * best_signal, abs=0.01 * abs(signal).max())


def test_the_fit_to_the_data_is_blind_to_how_far_each_draw_strays():
    model = synthetic.stored_data_model("geodesy")
    best, fitted = model.first_fit.slip, model.fit()
    draws = fitted.groups["posterior"][["z", "coefficients"]].squeeze(drop=True)
    draws = draws.expand_dims(chain=range(2), draw=range(20)).copy(deep=True)
    kappa = best.state.values["kappa"] * np.array([[0.05], [20]]) * np.ones(20)
    white, offset = np.ones((2, 20, 9)), best.marginal.offset
    for chain in range(2):
        values = best.state.values | {"kappa": kappa[chain, 0], "undulation_white": white[0, 0]}
        draws["coefficients"][chain] += offset.at(values) - offset.at(best.state.values)
    potency = np.tile(best.marginal.slip(best.state), (2, 20, 1, 1))
    for name, own, dims in (
        ("kappa", kappa, ()),
        ("undulation_white", white, ("undulation_mode",)),
        ("potency", potency, ("cell", "component")),
    ):
        draws[name] = ("chain", "draw", *dims), own
    run = model.run(compat.inference_data({"posterior": draws}))
    signal, expected = ((fit.predicted - fit.ramp).values for fit in (run.fits[0], fitted.fits[0]))
    assert signal == pytest.approx(expected, abs=0.01 * abs(expected).max())


def test_draws_of_another_model_are_refused(geodesy_model):
    with pytest.raises(bf.InputError, match="needs 'z'"):
        geodesy_model.run(
            compat.inference_data({"posterior": xr.Dataset({"z": (("chain", "draw"), [[1.0]])})})
        )


def test_a_plane_as_the_prior_stays_flat(listric_folder):
    curved, flat = (
        bf.FaultModel(listric_folder / "model.toml", surface={"prior": prior}).fit()
        for prior in ("bent-plane", "plane")
    )
    bend = curved.summary["curvature"]["down_dip"]
    assert bend["angle_q95_deg"] < -5 and bend["log_evidence"] > 3
    assert abs(flat.summary["curvature"]["down_dip"]["angle_deg"]) < 0.05
    assert "curved" in curved.summary["answer"] and "curved" not in flat.summary["answer"]


def test_no_node_below_the_deepest_event_is_constrained():
    run = bf.FaultModel(synthetic.events()).fit()
    nodes = run.surface.to_dataframe()
    row_km = float(np.abs(run.surface.depth_km.diff("y_km")).max())
    deepest_km = float(run.details["records"]["depth_km"].max())
    assert nodes.depth_km[nodes.constrained > 0].max() < deepest_km + row_km
    assert nodes.constrained.mean() > 0.3


def test_predict_keeps_the_users_own_dip(fitted_geodesy):
    node = fitted_geodesy.surface.isel(x_km=3, y_km=2)
    found = fitted_geodesy.predict(
        {"x_km": [node.x_km.item(), 1e4], "y_km": [node.y_km.item()] * 2, "dip": [1, 2]}
    )
    assert list(found.input_dip) == [1, 2]
    assert found.dip_q05[0] < found.dip[0] == pytest.approx(node.dip.item())
    assert found.iloc[1][["dip", "slip_m"]].isna().all()
