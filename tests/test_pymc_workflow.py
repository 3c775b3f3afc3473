"""For each kind of data, `model.pymc` is an ordinary PyMC model, and the one that we sample."""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import synthetic
import xarray as xr
from scipy import optimize
from synthetic import STORED
from tape_mode import on_tape

import bayesfault as bf
from bayesfault import parts
from bayesfault._backend import compat
from bayesfault._backend.compiling import NumpyFunction, interpreted
from bayesfault._geometry.cells import grid_points
from bayesfault._inference.sampling.flat_model import FlatModel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The effect of Potentials")]
KINDS = ("events", "field", "conditional field", "waveforms", "geodesy")


def small_model(kind):
    if kind == "events":
        return bf.FaultModel(synthetic.events(40), catalogue={"depth_offset_sd_km": 1})
    if kind == "field":
        xy_km = grid_points(np.arange(-25.0, 26, 10), np.arange(-15.0, 16, 10))
        return bf.FaultModel(synthetic.tilted_field(0, xy_km=xy_km), reference=synthetic.PLANE)
    if kind == "conditional field":
        return bf.FaultModel(STORED / "field/inputs/tensors.csv", coupling="conditional")
    if kind == "waveforms":
        grid = {"spacing_km": (47.5, 15)}
        return synthetic.stored_data_model(kind, grid=grid, sampler={"tune": 300})
    reference = {"strike_deg": 140, "dip_deg": 60, "lon": 20, "lat": 40, "depth_km": 8.5}
    grid = {"x_km": (-20, 20), "y_km": (-7.5, 7.5), "spacing_km": (10, 7.5)}
    with TemporaryDirectory() as folder:
        for name, every in (("gnss.csv", 2), ("insar-ascending.csv", 30)):
            rows = pd.read_csv(STORED / "geodesy/inputs" / name)[::every]
            rows.to_csv(Path(folder) / name, index=False)
        return bf.FaultModel(sorted(Path(folder).iterdir()), reference=reference, grid=grid)


@cache
def sampled(kind):
    model = small_model(kind)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.FaultWarning)
        run = model.sample(seed=1, chains=2, draws=400)
    observed = [variable.name for variable in model.pymc.observed_RVs if variable.name != "pins"]
    return model, run, observed


@pytest.fixture(params=KINDS)
def case(request):
    return sampled(request.param)


def few_draws(run, every=20):
    groups = compat.groups_of(run.idata)
    kept = {name: groups[name] for name in ("constant_data", "observed_data") if name in groups}
    return compat.inference_data(kept | {"posterior": groups["posterior"].thin(draw=every)})


def plain_logp(model):
    return model.compile_logp(**interpreted())


def point_of(model, run, draw):
    values = run.idata["posterior"]
    point = {}
    for variable in model.free_RVs:
        value = values[variable.name].values[0, draw].astype(float)
        if (transform := model.rvs_to_transforms[variable]) is not None:
            value = transform.forward(value, *variable.owner.inputs).eval(mode="FAST_COMPILE")
        point[model.rvs_to_values[variable].name] = value
    return point


def test_posterior_predictions_are_near_the_data_and_prior_ones_are_not(case):
    model, run, names = case
    options = {"model": model.pymc, "random_seed": 1, "compile_kwargs": interpreted()}
    after = pm.sample_posterior_predictive(few_draws(run), progressbar=False, **options)
    before = pm.sample_prior_predictive(100, **options)
    assert len(model.pymc.observed_RVs) == len(set(model.pymc.observed_RVs))
    for name in names:
        observed = run.idata["observed_data"][name].values
        column = np.s_[..., 6] if name == "mechanisms" else ...  # z; the planes have no order
        posterior, prior = (
            np.sqrt(np.median(np.mean((drawn[name].values - observed)[column] ** 2, axis=-1)))
            for drawn in (after["posterior_predictive"], before["prior_predictive"])
        )
        assert posterior < prior / 2


def test_prior_draws_have_the_priors_own_size_whatever_the_coordinates(case):
    model, _, _ = case
    fixed = {
        k: v for k, v in model.optimum.values.items() if k in model.parts.surface_prior.typical
    }
    fixed |= {"rho": 0.5} if "rho" in model.pymc.named_vars else {}
    # The fault is then the apparent surface.
    fixed |= {"undulation": 0.0, "undulation_per_depth": 0.0, "apparent_depth": 1.0}
    fixed = {name: value for name, value in fixed.items() if name in model.pymc.named_vars}
    names = ["coefficients", *(["potency"] if "rho" in fixed else [])]
    drawn = pm.sample_prior_predictive(
        60, pm.do(model.pymc, fixed), names, random_seed=1, compile_kwargs=interpreted()
    )["prior"]
    if not isinstance(model.parts.coupling, parts.Conditional):
        prior = model.parts.surface_prior
        weights = drawn["coefficients"].values[0] @ prior.weights_of.T
        assert np.std(weights * np.sqrt(prior.precisions(fixed))) == pytest.approx(1, abs=0.1)
    if isinstance(model.parts.potency_prior, parts.FreeTensors):
        assert float(drawn["potency"].std()) == pytest.approx(0.5, rel=0.2)


def test_pymc_computes_the_log_likelihood_that_was_stored_and_loo_takes_it(case):
    model, run, names = case
    idata = few_draws(run, every=4)
    pm.compute_log_likelihood(
        idata, model=model.pymc, progressbar=False, compile_kwargs=interpreted()
    )
    for name in names:
        stored = run.idata["log_likelihood"][name].values[:, ::4]
        np.testing.assert_allclose(idata["log_likelihood"][name], stored, atol=2e-2, rtol=1e-3)
        assert np.isfinite(compat.pointwise_loo(idata, name)[0]).all()


def test_our_sampler_walks_the_density_of_the_pymc_model(case):
    """Its shortcuts leave out a constant, and a standard normal that it draws afterwards."""
    model, run, _ = case
    flat, logp, gaps = FlatModel(model.pymc, model.optimum.values), plain_logp(model.pymc), []
    for draw in range(0, 400, 80):
        point = point_of(model.pymc, run, draw)
        position = np.concatenate([point[name].ravel() for name in flat.slices])
        drawn_later = sum(np.sum(v**2) for name, v in point.items() if name not in flat.slices)
        gaps.append(logp(point) - flat.density(position)[0] + drawn_later / 2)
    assert np.ptp(gaps) < 0.2


def test_kappa_can_be_set_by_do_and_the_data_by_set_data(case):
    model, run, names = case
    fresh = parts.build_model(*model.parts, model.held, model.optimum)
    point, kappa = point_of(fresh, run, 0), model.optimum.values["kappa"]
    outcomes = []
    for factor in (0.01, 1, 100):  # a large κ hardly matters beside noisy tensors
        done = pm.do(fresh, {"kappa": factor * kappa})
        own = {variable.name: point[variable.name] for variable in done.value_vars}
        outcomes.append(plain_logp(done)(own))
        if "surface_white" in own and isinstance(model.parts.coupling, parts.Conditional):
            z_km = done.replace_rvs_by_values([done["z"]])
            outcomes[-1] = done.compile_fn(
                z_km, inputs=done.value_vars, on_unused_input="ignore", **interpreted()
            )(own)[0].std()
    assert np.isfinite(outcomes).all() and np.ptp(outcomes) > 1e-4 * np.abs(outcomes).max()
    logp = plain_logp(fresh)
    before, data = logp(point), f"{names[0]}_observed"
    pm.set_data({data: fresh[data].get_value()[::-1].copy()}, model=fresh)
    assert logp(point) < before - 10


def test_the_model_can_be_drawn(case):
    pytest.importorskip("graphviz", reason="graphviz is optional")
    model, _, names = case
    source = pm.model_to_graphviz(model.pymc).source
    assert all(name in source for name in ("kappa", "coefficients", *names))


def assert_pymc_agrees(plain, run, tree_depth, chains=1):
    """Short trajectories keep it quick. They cost precision, which the test measures."""
    idata = pm.sample(
        300,
        tune=200,
        chains=chains,
        cores=1,
        model=plain,
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
        var_names=[name for name in ("z", "coefficients", "potency") if name in plain.named_vars],
        init="adapt_diag",
        nuts={"early_max_treedepth": tree_depth - 1, "max_treedepth": tree_depth},
    )
    both = [xr.Dataset({"z": draws["posterior"]["z"]}) for draws in (idata, run.idata)]
    error = np.hypot(*(compat.arviz().mcse(draws)["z"].values for draws in both))
    mean, sd = (np.array([f(d["z"].values, axis=(0, 1)) for d in both]) for f in (np.mean, np.std))
    assert np.median(error / sd[1]) < 0.25  # or the comparison would say nothing
    assert np.sqrt(np.mean(((mean[0] - mean[1]) / error) ** 2)) < 2.5
    assert np.median(sd[0] / sd[1]) == pytest.approx(1, abs=0.2)
    return idata


@pytest.mark.parametrize(("kind", "tree_depth"), [*zip(KINDS, (7, 4, 7, 4, 5), strict=True)])
def test_pymc_samples_the_same_posterior_and_its_draws_become_a_run(kind, tree_depth, tmp_path):
    model, run, _ = sampled(kind)
    with on_tape():
        idata = assert_pymc_agrees(model.pymc, run, tree_depth)
    with pytest.warns(bf.FaultWarning):
        model.run(idata).save(tmp_path / "run")
    mean_km = idata["posterior"]["z"].mean(("chain", "draw")).values
    np.testing.assert_allclose(bf.load(tmp_path / "run").surface.z_km, mean_km, atol=1e-6)


def test_pymc_with_its_own_compiler_needs_no_first_fit():
    model, run, _ = sampled("events")
    assert_pymc_agrees(parts.build_model(*model.parts, model.held), run, tree_depth=10, chains=2)


def about_a_bad_fit(model):
    best = model.optimum
    tilted = best.coefficients + 2 + best.segment.splines.control_points_km @ [0.02, -0.03]
    values = {name: 1.5 * value for name, value in best.values.items()} | {"scatter": 3.0}
    return parts.build_model(*model.parts, model.held, parts.State(best.segment, tilted, values))


def test_pymc_samples_a_catalogue_alike_though_it_is_whitened_about_a_bad_fit():
    model, run, _ = sampled("events")
    plain = about_a_bad_fit(model)
    with on_tape():
        assert_pymc_agrees(plain, run, tree_depth=7, chains=2)


def test_a_model_whitened_about_a_bad_fit_has_the_same_posterior(case):
    """Exactly: at the same surfaces, the two densities differ by their Jacobians and a constant."""
    model, run, _ = case
    points, densities = [point_of(model.pymc, run, draw) for draw in range(0, 400, 100)], []
    surfaces = run.idata["posterior"]["coefficients"].values[0, ::100]
    for own in (model.pymc, about_a_bad_fit(model)):
        logp, graph = plain_logp(own), own.replace_rvs_by_values([own["coefficients"]])
        surface_of = NumpyFunction(own.value_vars, graph)
        for point, wanted in zip(points, surfaces, strict=True):
            white = point["surface_white"]
            moved = (point | {"surface_white": white + step} for step in (0, *np.eye(len(white))))
            here, *beside = (surface_of([at[v.name] for v in own.value_vars])[0] for at in moved)
            jacobian = (beside - here).T
            same = point | {"surface_white": white + np.linalg.lstsq(jacobian, wanted - here)[0]}
            densities.append(logp(same) - np.log(np.linalg.svdvals(jacobian)).sum())
    assert np.ptp(np.subtract(densities[:4], densities[4:])) < 1e-3 < 1 < np.ptp(densities[:4])


@pytest.mark.parametrize("data", [synthetic.events(40), synthetic.normals()], ids=["events", "n"])
def test_a_catalogues_fit_is_a_stationary_point_of_the_sampled_density(data):
    """With every hyperparameter free, Newton's step from it is a small part of the posterior."""
    model = bf.FaultModel(data)
    flat = FlatModel(model.pymc, model.optimum.values)
    steps = 1e-4 * np.eye(len(flat.start))
    surfaces = flat.results(np.vstack([flat.start, flat.start + steps]))["posterior/coefficients"]
    to_fit = np.linalg.lstsq(
        (surfaces[1:] - surfaces[0])[flat.slices["surface_white"]].T / 1e-4,
        model.optimum.coefficients - surfaces[0],
    )[0]
    position = flat.start.copy()
    position[flat.slices["surface_white"]] += to_fit
    gradient = flat.density(position)[1]
    hessian = np.array([gradient - flat.density(position + step)[1] for step in steps]) / 1e-4
    assert np.linalg.eigvalsh(hessian + hessian.T).min() > 0
    assert np.sqrt(gradient @ np.linalg.solve(hessian, gradient)) < 0.1


def test_an_optimiser_started_far_away_finds_the_surface_of_fit(case):
    """At `fit`'s hyperparameters, in coordinates made about a wrong surface."""
    model, run, _ = case
    best, rng = model.optimum, np.random.default_rng(0)
    points_km = best.segment.splines.control_points_km
    wrong = replace(best, coefficients=best.coefficients + 0.5 + points_km @ [0.02, -0.03])
    wrong = replace(wrong, whitening=None)
    plain = parts.build_model(*model.parts, model.held, wrong)
    flat = FlatModel(plain, best.values)
    # The dislocation limit has no tilt. A field that is integrated out is set by its own mode.
    free = "surface_white", "potency_white", "bias", "depth_offset"
    names = [name for name in flat.slices if name in free]
    moved = np.concatenate([np.r_[flat.slices[name]] for name in names or flat.slices])

    def position(values):
        whole = flat.start.copy()
        whole[moved] = values
        return whole

    def cost(values):
        value, gradient = flat.density(position(values))
        return -value, -gradient[moved]

    start = flat.start[moved] + 2 * rng.normal(size=len(moved))
    options = {"ftol": 1e-14, "maxiter": 3000}
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
    far, near = flat.results(np.array([position(start), position(found.x)]))["posterior/z"]
    z_km, sd_km = model.fit().surface.z_km.values, run.surface.z_sd_km.values
    assert np.abs((near - z_km) / sd_km).max() < 0.05 < 0.2 < np.abs((far - z_km) / sd_km).max()
