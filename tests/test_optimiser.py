"""The optimiser, Laplace's approximation, and the priors that they share with PyMC."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayesfault as bf
from bayesfault import parts
from bayesfault._data import variables
from bayesfault._data.dataset import Dataset
from bayesfault._inference.fit.optimiser import Posterior, find_mode
from bayesfault._inference.fit.surface_fit import SurfaceDensity, fit_surface

SEGMENT = parts.Segment.on_grid(np.arange(-20, 21, 5), np.arange(-10, 11, 5))


@pytest.mark.parametrize("seed", range(3))
def test_laplace_is_exact_for_a_linear_model(seed):
    rng = np.random.default_rng(seed)
    design, observed = rng.normal(size=(9, 5)) * [1, 30, 0.1, 5, 1], rng.normal(size=9)

    def likelihood(values):
        residual = observed - design @ values["weights"]
        return stats.norm.logpdf(residual).sum(), {"weights": residual @ design}

    priors = {"weights": variables.Normal(0.0, 2.0)}
    found = find_mode(Posterior(likelihood, priors, {"weights": np.ones(5)}))
    covariance = np.linalg.inv(design.T @ design + np.eye(5) / 4)
    evidence = stats.multivariate_normal(cov=np.eye(9) + 4 * design @ design.T).logpdf(observed)
    assert found.converged and found.log_evidence == pytest.approx(evidence, abs=1e-3)
    assert found.position == pytest.approx(covariance @ design.T @ observed, abs=1e-2)
    assert found.root @ found.root.T == pytest.approx(covariance, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: parts.LogNormal(median=2, log_sd=0.7),
        lambda: variables.Normal(1.0, 3.0),
        lambda: variables.Beta(1.5, 6),
        lambda: variables.VarianceFactors(4, "station", 1),
        lambda: pm.Uniform.dist(1, 3),
        lambda: pm.Gamma.dist(3, 2),
    ],
)
def test_each_prior_has_pymcs_density_in_pymcs_coordinates(make):
    variable = variables.variable_of(variables.as_hyperprior(make()))
    with pm.Model() as model:
        variable.register("x", None)
    [name], shape = (own.name for own in model.value_vars), np.shape(variable.centre)
    density = model.compile_logp(mode="FAST_COMPILE")
    for position in (np.full(shape, own) for own in (-0.8, 1.1)):
        found, above = variable.at(position), variable.at(position + 1e-6)
        assert found.log_prior.sum() == pytest.approx(density({name: position}))
        assert variable.coordinates(found.value) == pytest.approx(position)
        assert found.slope == pytest.approx((above.value - found.value) / 1e-6, rel=1e-4)
        change = (above.log_prior - found.log_prior) / 1e-6
        assert found.log_prior_slope == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("make", [pm.Normal.dist, lambda: pm.Poisson.dist(3), lambda: "wide"])
def test_a_hyperprior_that_is_not_of_a_positive_number_is_refused(make):
    with pytest.raises(bf.InputError, match="positive"):
        variables.as_hyperprior(make())


class Heights(Dataset):
    name = "heights"

    def __init__(self, xy_km, z_km):
        self.xy_km, self.z_km = xy_km, z_km

    def hyperpriors(self):
        return {"noise": parts.LogNormal(median=1, log_sd=2)}

    def observe(self, unknowns):
        z_km, noise = unknowns.at(self.xy_km)[0], unknowns.hyperparameters["noise"]
        pm.Normal(self.name, z_km, noise, observed=self.z_km)


def test_the_hyperparameters_lie_at_the_optimum_of_their_evidence():
    """The data set has one method. Its evidence has a closed form, as it is linear."""
    rng, prior = np.random.default_rng(0), parts.BentPlane(SEGMENT)
    xy_km = rng.uniform([-20, -10], [20, 10], (60, 2))
    data = Heights(xy_km, xy_km[:, 0] ** 2 / 100 + 0.2 * rng.normal(size=60))
    priors = prior.hyperpriors() | data.hyperpriors()
    flat = parts.State(SEGMENT, np.zeros(SEGMENT.splines.size))
    fit = fit_surface(SurfaceDensity([data], prior, priors, flat))
    design = SEGMENT.splines.basis(xy_km) @ prior.modes

    def log_evidence(values):
        covariance = design / prior.precisions(values) @ design.T
        covariance += values["noise"] ** 2 * np.eye(60)
        logs = [np.log(values[k] / own.median) / own.log_sd for k, own in priors.items()]
        return stats.multivariate_normal(cov=covariance).logpdf(data.z_km) - np.dot(logs, logs) / 2

    best = dict(fit.state.values)
    assert fit.converged and best["noise"] == pytest.approx(0.2, rel=0.25)
    for name in priors:
        for factor in (0.85, 1 / 0.85):
            assert log_evidence(best | {name: factor * best[name]}) < log_evidence(best)
