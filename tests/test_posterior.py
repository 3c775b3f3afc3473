import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import synthetic
from scipy import stats

import bayesfault as bf
from bayesfault import parts
from bayesfault._backend import compat, nutpie_walk
from bayesfault._inference.fit.laplace import independent_draws
from bayesfault._inference.sampling.chains import scattered_start
from bayesfault._inference.sampling.flat_model import FlatModel
from bayesfault._inference.sampling.nuts import within_half_a_turn
from bayesfault._simulate.shapes import PAPER_GRID_KM, SHAPES

pytestmark = pytest.mark.slow


def compiled(model):
    return FlatModel(model.pymc, model.optimum.values)


def assert_gradient_is_right(flat, step=1e-5, rel=1e-4):
    rng = np.random.default_rng(0)
    position = flat.start + 0.1 * rng.normal(size=len(flat.start))
    for part in flat.slices.values():
        direction = np.zeros(len(position))
        direction[part] = rng.normal(size=len(direction[part]))
        densities = [flat.density(position + k * step * direction)[0] for k in (2, 1, -1, -2)]
        expected = np.dot(densities, [-1, 8, -8, 1]) / (12 * step)
        assert flat.density(position)[1] @ direction == pytest.approx(expected, rel=rel, abs=rel)


def test_finite_kappa_converges_to_the_dislocation_limit():
    table = synthetic.normals(noise=0.1)
    limit = bf.FaultModel(table, coupling="conditional", surface={"smoothing": "none"}).fit()
    distances = []
    for kappa in (0.1, 10, 1000):
        model = bf.FaultModel(
            table, kappa=kappa, coupling="conditional", surface={"smoothing": 0.02}
        )
        z_km = model.sample(seed=1, chains=2).idata["posterior"]["z"].values
        distances.append(np.sqrt(np.mean((z_km - limit.surface.z_km.values) ** 2)))
    assert distances[0] > 5 * distances[1] > 25 * distances[2]


def test_nuts_matches_the_closed_form_and_the_spread_goes_as_one_over_root_kappa():
    """The closed form is built here from the paper's least squares, with dense matrices."""
    table, spreads = synthetic.normals("bowl"), []
    nx, ny, nz = (table[name] for name in ("nx", "ny", "nz"))
    x, y = np.abs(PAPER_GRID_KM.T)
    root = np.sqrt(25 * nz * np.where(x == 97.5, 0.5, 1) * np.where(y == 7.5, 0.5, 1))
    perp = np.hypot(nx, ny)
    for kappa in (4.0, 400.0):
        model = bf.FaultModel(table, kappa=kappa, energy="paper", surface={"smoothing": "none"})
        run, splines = model.sample(seed=2), model.parts.segment.splines
        z, dx, dy = (splines.basis(PAPER_GRID_KM, *o).toarray() for o in [(0, 0), (1, 0), (0, 1)])
        first = (root * nz / perp)[:, None] * (nx[:, None] * dx + ny[:, None] * dy)
        second = (root / perp)[:, None] * (nx[:, None] * dy - ny[:, None] * dx)
        inverse = np.linalg.pinv(np.vstack([first, second]), rcond=1e-9)
        spread = (z - splines.basis(np.zeros((1, 2))).toarray()) @ inverse
        mean, sd = spread[:, :160] @ (-root * perp), np.linalg.norm(spread, axis=1) / np.sqrt(kappa)
        assert np.abs((run.surface.z_km.values.ravel() - mean) / sd).max() < 4.5 / np.sqrt(4000)
        # Squares mix about half as fast as the draws themselves.
        assert run.surface.z_sd_km.values.ravel() == pytest.approx(sd, rel=4.5 / np.sqrt(2 * 1500))
        spreads.append(run.summary["surface"]["z_sd_mean_km"])
    assert spreads[0] / spreads[1] == pytest.approx(10, rel=0.03)


def test_the_twist_converges_and_its_band_holds_the_truth(sampled_twist):
    diagnostics, nodes = sampled_twist.summary["diagnostics"], sampled_twist.surface
    assert diagnostics["rhat_max"] <= 1.01 and diagnostics["ess_bulk_min"] >= 400
    assert diagnostics["divergences"] == 0
    truth = SHAPES["twist"](*PAPER_GRID_KM.T).reshape(40, 4)
    assert np.abs((nodes.z_km - truth) / nodes.z_sd_km).max() < 4
    assert nodes.z_sd_km.max() < 1


def test_a_tapered_field_converges_and_its_error_bars_widen_at_the_edges(
    sampled_listric, listric_folder
):
    assert sampled_listric.converged
    assert {"z", "sigma", "rho", "kappa", "potency"} <= set(sampled_listric.idata["posterior"])
    truth = pd.read_csv(listric_folder / "truth.csv")
    found = sampled_listric.predict(truth)
    width_km = found.distance_q95_km - found.distance_q05_km
    assert width_km[truth.potency < 0.05].mean() > 2 * width_km[truth.potency > 1].mean()
    assert found.distance_km[truth.potency > 0.5].abs().mean() < 0.5
    assert sampled_listric.summary["hyperparameters"]["sigma"] == pytest.approx(0.1, rel=0.1)


def test_the_two_parts_of_the_variance_add_up(sampled_listric):
    nodes = sampled_listric.surface
    both = np.hypot(nodes.z_sd_tensors_km, nodes.z_sd_kappa_km).values
    assert both == pytest.approx(nodes.z_sd_km.values, rel=0.1)
    assert nodes.z_sd_tensors_km.mean() > 0.1 * nodes.z_sd_km.mean()


def test_independent_draws_agree_with_nuts():
    model = bf.FaultModel(synthetic.STORED / "field/inputs/tensors.csv", coupling="conditional")
    nodes = model.sample(seed=1).surface
    z_km = model.parts.segment.design.elevation(
        independent_draws(model.first_fit, 1000, np.random.default_rng(0))
    )
    assert z_km.std(axis=0) == pytest.approx(nodes.z_sd_km.values.ravel(), rel=0.12)


def test_a_tensor_field_has_the_right_gradient(listric_folder):
    assert_gradient_is_right(compiled(bf.FaultModel(listric_folder / "model.toml")))


def test_linearised_waveforms_have_the_right_gradient(waveform_model):
    ready = waveform_model.parts
    changes = {"potency_prior": parts.FreeTensors("linearised"), "coupling": parts.Conditional()}
    model = parts.build_model(
        *replace(ready, **changes), waveform_model.held, waveform_model.optimum
    )
    flat = FlatModel(model, waveform_model.optimum.values)
    assert "kappa_log__" in flat.slices  # the surface's derivative by κ is tested too
    assert_gradient_is_right(flat, step=1e-2, rel=5e-3)  # H is in single precision


def test_geodesy_with_exact_feedback_has_the_right_gradient(geodesy_model):
    """H is in single precision, so the slope is that of a polynomial through many densities."""
    flat, rng = compiled(geodesy_model), np.random.default_rng(0)
    position, steps = (
        flat.start + 0.1 * rng.normal(size=len(flat.start)),
        np.linspace(-1, 1, 121) / 10,
    )
    for part in flat.slices.values():
        direction = np.zeros(len(position))
        direction[part] = rng.normal(size=len(direction[part]))
        direction /= np.linalg.norm(direction)
        densities = [flat.density(position + step * direction)[0] for step in steps]
        expected = np.polynomial.Polynomial.fit(steps, densities, 6).deriv()(0)
        assert flat.density(position)[1] @ direction == pytest.approx(expected, rel=2e-3, abs=2e-3)


def test_the_surface_prior_is_the_stated_normal_density(twist_model):
    """In the sampler's coordinates, against SciPy's density of the coefficients."""
    flat, surface_prior = compiled(twist_model), twist_model.parts.surface_prior
    model, rng, differences = twist_model.pymc, np.random.default_rng(0), []
    prior = model.compile_logp(model["surface_white"], mode="FAST_COMPILE")
    for _ in range(3):
        position = flat.start + 0.3 * rng.normal(size=len(flat.start))
        steps = np.eye(len(position))[flat.slices["surface_white"]]
        values = flat.results(np.vstack([position, position + steps]))
        coefficients = values["posterior/coefficients"]
        shape = {name: values[f"posterior/{name}"][0] for name in surface_prior.typical}
        precision = surface_prior.precision(shape).toarray()
        density = stats.multivariate_normal(cov=stats.Covariance.from_precision(precision))
        jacobian = np.linalg.slogdet(coefficients[1:] - coefficients[0])[1]
        own = prior(dict(zip(flat.slices, flat.split(position), strict=True)))
        differences.append(own - density.logpdf(coefficients[0]) - jacobian)
    assert np.ptp(differences) < 1e-3


def test_events_have_log_likelihood_and_predictive_draws(events_model, sampled_events):
    assert sampled_events.converged
    score, _ = compat.pointwise_loo(sampled_events.idata, "mechanisms")
    assert score.shape == (150,) and score.sum() > 0
    with pytest.warns(bf.FaultWarning, match="NOT CONVERGED"):
        groups = events_model.sample(seed=1, draws=100, chains=2, predictive=True).groups
    observed = sampled_events.groups["observed_data"]["mechanisms"].values[:, 6]
    after, before = (
        groups[k]["mechanisms"].values[..., 6] for k in ("posterior_predictive", "prior_predictive")
    )
    assert 0.5 < np.median(np.abs(after - observed)) < 2 < 10 < np.median(np.abs(before - observed))
    assert after.shape[:2] == groups["posterior"]["z"].shape[:2]
    idata, arviz = compat.inference_data(groups), compat.arviz()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pareto's k, of so few draws
        if hasattr(idata, "children"):
            shares = arviz.loo_pit(idata, var_names="hypocentres")["hypocentres"].values
        else:
            shares = np.asarray(arviz.loo_pit(idata, y="hypocentres"))
    assert 0.35 < np.mean((shares > 0.25) & (shares < 0.75)) < 0.65


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_hyperpriors_can_be_set_and_fixed(listric_folder):
    priors = {"sigma": 0.3, "rho": {"median": 0.2, "log_sd": 0.001}}
    keys = {"priors": priors, "sampler": synthetic.SHORT_CHAINS}
    run = bf.FaultModel(listric_folder / "model.toml", **keys).sample()
    assert "sigma" not in run.groups["posterior"]
    assert run.summary["hyperparameters"]["rho"] == pytest.approx(0.2, rel=0.01)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_what_a_user_adds_to_the_pymc_model_is_sampled():
    model = bf.FaultModel(synthetic.normals(), coupling="conditional")
    with model.pymc:
        pm.Normal("borehole", model.pymc["z"][39, 0], 0.02, observed=3.0)
    assert float(model.sample(seed=1, draws=200, chains=1).surface.z_km[39, 0]) == pytest.approx(
        3, abs=0.05
    )


def test_the_draws_depend_on_the_seed_and_not_on_the_cores():
    model = bf.FaultModel(synthetic.normals(), sampler=synthetic.SHORT_CHAINS | {"chains": 3})
    with pytest.warns(bf.FaultWarning, match="NOT CONVERGED"):
        one, two, other = (
            model.sample(seed=seed, cores=cores).groups["posterior"]
            for seed, cores in ((5, 1), (5, 2), (6, 2))
        )
    assert one.equals(two) and not one.equals(other)


def test_a_chain_never_starts_where_the_density_overflows():
    def density(position):
        return -np.sum(np.exp(5000 * position)), -5000 * np.exp(5000 * position)

    start = scattered_start(density, 10, np.random.default_rng(0))
    assert np.isfinite(density(start)[1]).all() and np.abs(start).max() > 0.05


def test_chains_start_wider_apart_than_draws_lie():
    starts = scattered_start(lambda x: (-x @ x / 2, -x), 1000, np.random.default_rng(0))
    assert starts.std() > 1.5


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_trajectories_that_stop_at_the_largest_depth_are_reported(twist_model, monkeypatch):
    monkeypatch.setattr(nutpie_walk, "MOST_TREE_DEPTH", 1)
    with pytest.warns(bf.FaultWarning, match="stopped at the largest tree depth"):
        run = twist_model.sample(seed=1, draws=20, cores=1)
    assert run.summary["diagnostics"]["reached_max_treedepth"] > 40


def test_rakes_a_whole_turn_apart_are_one_rake():
    found = within_half_a_turn(np.array([[170.0, 5.0], [-185.0, 365.0]]), np.array([178.0, 0.0]))
    np.testing.assert_allclose(found, [[170, 5], [175, 5]])
