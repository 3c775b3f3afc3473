import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from bayesfault._data.geodetic.displacement import HalfSpace
from bayesfault._data.linear import LinearData
from bayesfault._data.operator import Operator
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.tensors import from_coefficients
from bayesfault._model.slip.marginal import SlipMarginal
from bayesfault._model.slip.prior import Scales, SlipAxes, SlipPrior, learn_scales
from bayesfault._model.slip.views import view_of

CELLS = Cells.flat(Frame(30, 50, 20.0, 40.0, 8.0), np.arange(-6, 7, 3.0), np.arange(-3, 4, 2.0))
COUNT = len(CELLS)
PRIOR = SlipPrior(5.0, np.linspace(0.5, 1, COUNT), np.array([[0.3, 0.1], [0.1, 0.7]]))
SCALES = Scales(PRIOR, np.array([0.1, -0.2]), -0.3)
LEVELS = ["frozen", "linearised", "exact"]


def potency_root(normal):
    tensors = SlipAxes(normal, CELLS.frame.axes).tensors
    return np.einsum("caq,cam->cqm", tensors, PRIOR.root(CELLS).reshape(COUNT, 2, -1))


def make_data(rows, seed):
    rng = np.random.default_rng(seed)
    look = rng.normal(size=(rows, 3))
    look /= np.linalg.norm(look, axis=1, keepdims=True)
    operator = HalfSpace(*rng.normal([[20], [40]], 0.12, (2, rows)), look, 0.25)
    potency = potency_root(CELLS.normal) @ np.random.default_rng(0).normal(size=2 * COUNT)
    signal = np.einsum("rcq,cq->r", operator(CELLS), potency)
    return Operator(rng.normal(signal, 0.003), operator, sd=0.003)


class Costly(LinearData):
    """Stands for waveforms: no `Operator`, and with variance hidden in each row."""

    name = "costly"

    def __init__(self, inner):
        self.inner = inner

    def __len__(self):
        return len(self.inner)

    def system(self, cells, previous=None):
        return replace(self.inner.system(cells), hidden_variance=np.linspace(0, 3, len(self)))

    def shift(self, system, potency, moved):
        return self.inner.shift(system, potency, moved)

    def sensitivity(self, system, potency):
        return self.inner.sensitivity(system, potency)

    def predictions(self, system, potency, rng=None):
        return self.inner.predictions(system, potency, rng)


@pytest.fixture(scope="module")
def data():
    return [make_data(150, 1), make_data(12, 2)]


@pytest.fixture(scope="module")
def marginals(data):
    views = [view_of(one, CELLS) for one in data]
    built = {level: SlipMarginal(views, CELLS, SCALES, level, tolerance=0) for level in LEVELS}
    return built | {
        "held": SlipMarginal([view_of(Costly(data[0]), CELLS), views[1]], CELLS, SCALES)
    }


def state(seed, z_sd=0.4):
    rng = np.random.default_rng(seed)
    normal = CELLS.normal + 0.1 * rng.normal(size=(COUNT, 3))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return z_sd * rng.normal(size=COUNT), normal, 0.3 * rng.normal(size=2), 0.3 * rng.normal()


def dense(data, z_km, normal, log_sigma, log_rho):
    """Observed values, their covariance, and the potency's root and its image, done plainly."""
    matrix = np.concatenate([one.matrix(CELLS.lifted(z_km, CELLS.slope)) for one in data])
    root = np.exp(log_rho) * potency_root(normal)
    design = np.tensordot(matrix, root, axes=2)
    noise = np.concatenate([d.noise * np.exp(2 * s) for d, s in zip(data, log_sigma, strict=True)])
    observed = np.concatenate([one.observed for one in data])
    return observed, design @ design.T + np.diag(noise), root.reshape(5 * COUNT, -1), design


@given(seed=st.integers(0, 10_000))
def test_slip_lies_in_the_plane_and_has_unit_size(seed):
    normal = state(seed)[1]
    axes = SlipAxes(normal, CELLS.frame.axes)
    traction = np.einsum("caij,cj->cai", from_coefficients(axes.tensors), normal)
    np.testing.assert_allclose(traction, axes.directions, atol=1e-12)
    assert np.abs(axes.tensors @ axes.tensors.transpose(0, 2, 1) - np.eye(2)).max() < 1e-12


@pytest.mark.parametrize(("level", "z_sd"), [("frozen", 0), ("linearised", 0.01), ("exact", 0.5)])
def test_the_value_is_the_dense_gaussian_density(data, marginals, level, z_sd):
    point = state(3, z_sd)
    observed, covariance, _, _ = dense(data, *point)
    expected = multivariate_normal(cov=covariance).logpdf(observed)
    assert marginals[level].value_and_gradient(*point)[0] == pytest.approx(expected, abs=0.05)


def test_compression_drops_rows_but_keeps_the_likelihood_of_sigma(data, marginals):
    small = SlipMarginal(marginals["exact"].views, CELLS, SCALES)
    assert small.shape[0] < 0.5 * small.row_counts.sum()
    point = (CELLS.z_km, CELLS.normal, np.array([0.4, 0.0]), -0.3)
    value, gradient = small.value_and_gradient(*point)
    full_value, full_gradient = marginals["exact"].value_and_gradient(*point)
    assert value == pytest.approx(full_value, abs=1)
    np.testing.assert_allclose(gradient.log_sigma, full_gradient.log_sigma, atol=1)


@pytest.mark.parametrize("level", [*LEVELS, "held"])
@given(seed=st.integers(0, 10_000), which=st.integers(0, 3), z_sd=st.sampled_from([0.3, 20.0]))
def test_gradients_match_finite_differences(marginals, level, seed, which, z_sd):
    point, marginal = list(state(seed, z_sd)), marginals[level]
    direction = np.random.default_rng(seed + 1).normal(size=np.shape(point[which]))

    def value(step):
        moved = [x + step * direction if i == which else x for i, x in enumerate(point)]
        return marginal.value_and_gradient(*moved)[0]

    gradient = marginal.value_and_gradient(*point)[1][which]
    error = np.sum(gradient * direction) - (value(1e-5) - value(-1e-5)) / 2e-5
    assert abs(error) < 1e-3 * np.linalg.norm(gradient) + 1e-4


def test_slip_has_the_mean_and_covariance_of_the_dense_conditional(data, marginals):
    point, marginal = state(4, 0.0), marginals["frozen"]
    observed, covariance, root, design = dense(data, *point)
    gain = root @ np.linalg.solve(covariance, design).T
    mean = marginal.slip(*point)
    np.testing.assert_allclose(mean.ravel(), gain @ observed, atol=1e-3)
    spread = np.array(
        [(marginal.slip(*point, e) - mean).ravel() for e in np.eye(marginal.draw_size)]
    )
    np.testing.assert_allclose(spread.T @ spread, (root - gain @ design) @ root.T, atol=1e-4)


def test_the_jacobian_is_the_change_that_slip_cannot_mimic(data, marginals):
    point, (dz, turned, _, _) = state(5), state(6)
    turn = turned - point[1] * np.sum(turned * point[1], axis=1, keepdims=True)
    observed, covariance, _, design = dense(data, *point)
    moved = point[1] + 1e-4 * turn
    moved /= np.linalg.norm(moved, axis=1, keepdims=True)
    change = (dense(data, point[0] + 1e-4 * dz, moved, *point[2:])[3] - design) / 1e-4
    change = change @ design.T @ np.linalg.solve(covariance, observed)
    by_z, by_normal = marginals["exact"].jacobian(*point)
    found = np.sum((by_z @ dz + np.tensordot(by_normal, turn, axes=2)) ** 2)
    assert found == pytest.approx(change @ np.linalg.solve(covariance, change), rel=0.02)


def test_each_level_of_feedback_neglects_less_than_the_last(marginals):
    z_km, flat = np.full(COUNT, 0.8), np.zeros((COUNT, 2))
    frozen, linearised, exact, held = (
        marginal.neglected(z_km, flat, SCALES.log_sigma, SCALES.log_rho)
        for marginal in marginals.values()
    )
    assert frozen > linearised > 1 > exact
    assert held < frozen / 2


def test_far_beyond_the_table_the_value_is_finite_and_level(marginals):
    marginal, (_, *rest) = marginals["exact"], state(0)
    value, gradient = marginal.value_and_gradient(np.full(COUNT, -1e6), *rest)
    assert np.isfinite(value)
    assert np.abs(gradient.z_km).max() < 1e-9
    assert marginal.table.beyond(np.full(COUNT, -1e6)).all()
    assert not marginal.table.beyond(CELLS.z_km).any()
    assert marginal.value_and_gradient(CELLS.z_km, rest[0], np.full(2, -800.0), 0.0)[0] == -np.inf


def test_a_marginal_survives_the_trip_to_another_process(marginals):
    marginal = marginals["exact"]
    copy = pickle.loads(pickle.dumps(marginal))
    assert copy.value_and_gradient(*state(0))[0] == marginal.value_and_gradient(*state(0))[0]


def test_sigma_is_learned_when_the_stated_errors_are_wrong(data):
    overconfident = Operator(data[0].observed, data[0].operator, sd=0.001)
    scales = learn_scales([view_of(overconfident, CELLS)], CELLS)
    assert np.exp(scales.log_sigma[0]) == pytest.approx(3, rel=0.2)


def test_a_point_left_out_has_the_density_that_the_dense_gaussian_gives_it(data, marginals):
    point = state(4, z_sd=0)
    observed, covariance, _, _ = dense(data, *point)
    whole, expected = multivariate_normal(cov=covariance).logpdf(observed), []
    for row in range(150, 162):
        rest = np.delete(np.arange(162), row)
        without = multivariate_normal(cov=covariance[np.ix_(rest, rest)]).logpdf(observed[rest])
        expected.append(whole - without)
    found = marginals["frozen"].left_out_density(1, data[1].whiten(np.eye(12)), [point])
    assert found[0] == pytest.approx(expected, abs=1e-3)
