"""The likelihood with slip integrated out, against dense Gaussian formulas."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm
from synthetic import kagan_angle_deg

from bayesfault._config.event import Event
from bayesfault._config.geodesy import GnssSettings, InsarSettings
from bayesfault._data.collection import Datasets
from bayesfault._data.event_record import EventRecord
from bayesfault._data.geodetic.earth import ElasticEarth
from bayesfault._data.geodetic.gnss import Gnss
from bayesfault._data.geodetic.insar import Insar
from bayesfault._data.linear import LinearData
from bayesfault._data.operator import Operator
from bayesfault._data.variables import centre_of
from bayesfault._geometry import tensors
from bayesfault._model.slip.axes import slip_tensors
from bayesfault._model.slip.field import tilt_priors
from bayesfault._model.slip.guess import first_marginal
from bayesfault._model.slip.prior import SegmentSlip
from bayesfault._model.slip.rupture import rupture_values, rupture_vector, tilt_area_km2
from bayesfault.parts import Gaussian, Segment, Slip, State

PLANE = {"strike_deg": 30, "dip_deg": 50, "lon": 20.0, "lat": 40.0, "depth_km": 8.0}
SEGMENT = Segment.on_grid(np.arange(-6, 7, 3.0), np.arange(-3, 4, 2.0), **PLANE)
CELLS, FLAT = SEGMENT.cells, np.zeros(SEGMENT.splines.size)
TAPER = 0.7 * np.exp(-np.sum((CELLS.xy_km / [6, 4]) ** 2, axis=1))
TRUTH = np.outer(TAPER, tensors.to_coefficients(tensors.double_couple(30, 50, 70.0)))
LEVELS = ["frozen", "linearised", "exact"]


def make_data(rows, seed):
    rng = np.random.default_rng(seed)
    look = rng.normal(size=(rows, 3))
    look /= np.linalg.norm(look, axis=1, keepdims=True)
    operator = ElasticEarth(*rng.normal([[20], [40]], 0.12, (2, rows)), look)
    observed = rng.normal(np.tensordot(operator(CELLS), TRUTH), 0.003)
    return Operator(observed, operator, sd=0.003, name=f"rows-{rows}")


def make_network(count=10):
    rng = np.random.default_rng(3)
    lon, lat = rng.normal([[20], [40]], 0.12, (2, count))
    earth = ElasticEarth(np.repeat(lon, 3), np.repeat(lat, 3), np.tile(np.eye(3), (count, 1)))
    offset_m = rng.normal(np.tensordot(earth(CELLS), TRUTH), 0.003).reshape(-1, 3)
    return Gnss(lon, lat, offset_m, np.full((count, 3), 0.003), GnssSettings(path="gnss.csv"))


def make_track(folder):
    lon, lat = np.random.default_rng(4).normal([[20], [40]], 0.12, (2, 50))
    look = np.tile([0.6, 0.0, 0.8], (50, 1))
    rows = np.c_[lon, lat, np.tensordot(ElasticEarth(lon, lat, look)(CELLS), TRUTH), look]
    header = "lon,lat,los_m,look_e,look_n,look_u"
    np.savetxt(path := folder / "track.csv", rows, delimiter=",", header=header, comments="")
    return Insar.load(InsarSettings(path=path, ramp="none"))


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


def marginal_of(datasets, feedback="exact"):
    priors = Slip().hyperpriors_for(data := Datasets(datasets)) | tilt_priors(SEGMENT)
    centres = {name: centre_of(prior) for name, prior in priors.items()}
    return first_marginal(data, State(SEGMENT, FLAT, centres), feedback)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    plain, track = [make_data(90, 1), make_data(12, 2)], make_track(tmp_path_factory.mktemp("t"))
    record = EventRecord.on(Event(mw=5.8, rake_deg=60, **PLANE), SEGMENT)
    return dict.fromkeys(LEVELS, plain) | {
        "large": [make_data(400, 1), plain[1]],
        "held": [Costly(plain[0]), plain[1]],
        "network": [make_network(), plain[1]],
        "track": [track, plain[1]],
        "all": [make_network(20), track, record],
    }


@pytest.fixture(scope="module")
def marginals(data):
    return {k: marginal_of(own, k if k in LEVELS else "exact") for k, own in data.items()}


def state_of(marginal, seed, z_sd=0.3, kept=()):
    """Near the first guess, but for the hyperparameters that are `kept`."""
    rng, layout = np.random.default_rng(seed), marginal.layout
    first = {name: np.asarray(own, float) for name, own in marginal.about.values.items()}
    first |= layout.values(layout.vector(first))
    values = {k: v * np.exp(0.1 * rng.normal(size=v.shape)) for k, v in first.items()}
    values |= {name: own for name, own in first.items() if name.endswith(kept)}
    return State(SEGMENT, z_sd * rng.normal(size=len(FLAT)), values)


def potency_modes(marginal, state):
    """(5 · cells, 1 + modes): the prior's mean, and a root of its covariance."""
    scales, count = marginal.layout.vector(state.values), marginal.prior.size
    apparent = state.coefficients - marginal.offset.at(state.values)
    units = np.vstack([np.zeros(count), np.eye(count)])
    found = np.array([marginal.potency(apparent, scales, u)[0].ravel() for u in units])
    return np.vstack([found[0], found[1:] - found[0]]).T


def dense(datasets, marginal, state):
    """Observed less mean values, their covariance, and the image of the potency's modes."""
    values = state.values
    # A plane that rises by 1 km moves cos(dip) along its normal.
    rise_km = (values["apparent_depth"] - 1) * CELLS.centre_km[:, 2] * np.cos(np.radians(50))
    z_km = marginal.cells.z_km if marginal.feedback == "frozen" else state.cells.z_km + rise_km
    datasets = [
        own.with_layering(values["layering"]) if hasattr(own, "earth") else own for own in datasets
    ]
    matrix = np.concatenate([own.matrix(CELLS.lifted(z_km, CELLS.slope)) for own in datasets])
    design = matrix.reshape(len(matrix), -1) @ potency_modes(marginal, state)
    covariance, first = design[:, 1:] @ design[:, 1:].T, 0
    for own, sigma in zip(datasets, values["sigma"], strict=True):
        rows = slice(first, first := first + len(own.observed))
        if hasattr(own, "errors"):
            factors = values.get(f"{own.name}_variance_factor")
            covariance[rows, rows] += own.errors.covariance(values | {"sigma": sigma}, factors)
        else:
            covariance[rows, rows] += np.diag(sigma**2 * own.noise)
    return np.concatenate([own.observed for own in datasets]) - design[:, 0], covariance, design


@given(seed=st.integers(0, 1000))
def test_slip_lies_in_the_plane_and_has_unit_size(seed):
    normal = CELLS.normal + 0.3 * np.random.default_rng(seed).normal(size=(len(CELLS), 3))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    unit = slip_tensors(normal, CELLS.axes)[0]
    np.testing.assert_allclose(unit @ unit.mT, np.broadcast_to(np.eye(2), (20, 2, 2)), atol=1e-12)
    across = np.eye(3) - normal[:, :, None] * normal[:, None]
    incompatible = across[:, None] @ tensors.from_coefficients(unit) @ across[:, None]
    assert np.abs(incompatible).max() < 1e-12


@given(seed=st.integers(0, 1000), segments=st.integers(1, 3))
def test_a_rupture_is_the_same_by_name_and_as_a_vector(seed, segments):
    vector = np.random.default_rng(seed).normal(size=7 * segments)
    np.testing.assert_allclose(rupture_vector(rupture_values(vector)), vector, atol=1e-12)


def test_the_fault_strays_from_its_slip_as_far_as_slopes_of_kappa_would_take_it(marginals):
    marginal, angle, area_km2 = marginals["exact"], np.radians(7), tilt_area_km2(SEGMENT)
    values = marginal.about.values | {"kappa": 1 / (angle**2 * area_km2), "undulation_per_depth": 0}
    each = [marginal.offset.at(values | {"undulation_white": unit}) for unit in np.eye(9)]
    rms_km = np.sqrt(np.sum(np.square(SEGMENT.design.z @ np.transpose(each)), axis=1).mean())
    assert rms_km == pytest.approx(angle * np.sqrt(area_km2) / (2 * np.pi), rel=0.1)


def test_the_fault_strays_further_where_it_is_deeper(marginals):
    marginal = marginals["exact"]
    values = marginal.about.values | {"undulation": 0, "undulation_per_depth": 0.1}
    each = [marginal.offset.at(values | {"undulation_white": unit}) for unit in np.eye(9)]
    variance_km2 = np.sum(np.square(SEGMENT.design.z @ np.transpose(each)), axis=1)
    rms_km = np.sqrt(variance_km2.reshape(CELLS.shape).mean(axis=0))
    depth_km = -CELLS.centre_km[:, 2].reshape(CELLS.shape)[0]
    assert rms_km == pytest.approx(0.1 * depth_km, rel=0.2)


def test_the_slip_that_the_cosines_lack_is_the_tail_of_von_karmans_spectrum():
    """Its share beyond a wavenumber k is (1 + k² a²)^-H, for a correlation length a."""
    line_km = np.arange(-19, 20, 2.0)
    prior = SegmentSlip(Segment.on_grid(line_km, line_km, **PLANE | {"depth_km": 20}).cells, 0)
    rupture = np.array([0, np.log(1e4), np.log(1e4), np.log(2 * 2 / 1e4), 0, 0, 0])
    kept = np.pi / 2 * np.sqrt(4 * 0.5 / np.pi)  # half of the cells' own cosines
    followed = 4 * np.pi / 2 * np.sqrt(4 / np.pi)
    beyond, lost = (1 + np.square([2 * kept, 2 * followed])) ** -0.75
    expected = np.sqrt((beyond - lost) / (1 - beyond))
    assert prior.unresolved_m(rupture) == pytest.approx(expected, rel=0.1)


def test_an_unknown_offset_adds_its_covariance_to_what_the_data_say(marginals):
    offset, values = marginals["exact"].offset, marginals["exact"].about.values
    apparent = np.random.default_rng(0).normal(size=len(FLAT))
    moved = values | {"apparent_depth": 0.9}
    seen = Gaussian.from_rows(np.eye(len(FLAT)), apparent + offset.at(moved), 0.05)
    found = offset.blurring(seen, moved, 0.1)
    each = [offset.at(values | {"undulation_white": unit}) for unit in np.eye(9)]
    root = np.array([*each, offset.at(moved)])
    covariance = np.linalg.inv(found.precision.toarray())
    np.testing.assert_allclose(covariance, root.T @ root + 0.05**2 * np.eye(len(FLAT)), atol=1e-9)
    np.testing.assert_allclose(covariance @ found.information_vector, apparent, atol=1e-8)


def test_the_priors_planes_scatter_about_the_surface_as_kappa_says(marginals):
    marginal, angle = marginals["exact"], np.radians(4)
    kappa = 1 / (angle**2 * tilt_area_km2(SEGMENT))
    values = marginal.about.values | {"mean_rake": 70, "kappa": kappa, "slip_variation": 1e-3}
    modes = potency_modes(marginal, State(SEGMENT, FLAT, values))
    mean = modes[:, 0].reshape(-1, 5)
    assert kagan_angle_deg(*tensors.from_coefficients(np.array([mean, TRUTH]))).max() < 0.01
    drawn = (
        mean.ravel()
        + np.random.default_rng(0).normal(size=(300, modes.shape[1] - 1)) @ modes[:, 1:].T
    )
    planes = tensors.nodal_normals(tensors.from_coefficients(drawn.reshape(-1, 5)))
    tilt = tensors.nearer_normal(planes, CELLS.normal[0]) @ CELLS.axes[:2].T
    assert np.sqrt(np.mean(tilt**2)) == pytest.approx(angle, rel=0.15)


# A table of H errs by a thousandth. A track's rows are exactly independent only where its errors
# keep their typical sizes.
@pytest.mark.parametrize(
    ("kind", "kept", "within"),
    [
        ("frozen", (), 0.01),
        ("exact", (), 0.5),
        ("large", (), 0.2),
        ("network", (), 0.05),
        ("track", ("sigma", "_scale", "_atmosphere"), 0.05),
        ("track", (), 0.5),
    ],
)
def test_the_value_is_the_dense_gaussian_density(data, kind, kept, within):
    marginal, gaps, values = marginal_of(data[kind], kind if kind in LEVELS else "frozen"), [], []
    for seed in range(4):
        state = state_of(marginal, seed, 0.1, kept)
        residual, covariance, _ = dense(data[kind], marginal, state)
        values.append(marginal.log_likelihood(state).value)
        gaps.append(values[-1] - multivariate_normal(cov=covariance).logpdf(residual))
    assert np.ptp(gaps) < within < np.ptp(values) / 2
    assert (marginal.shape[0] < len(residual) / 2) == (kind == "large")


@pytest.mark.parametrize("kind", [*LEVELS, "large", "held", "all"])
def test_gradients_match_finite_differences(marginals, kind):
    marginal, rng = marginals[kind], np.random.default_rng(1)
    state = state_of(marginal, 0)
    state.values["undulation_white"] = rng.normal(size=9)
    found = marginal.log_likelihood(state)

    def change(coefficients, name, step):
        """By five points, since some slopes are small beside their third derivative."""
        moved = (
            State(
                SEGMENT,
                state.coefficients + times * coefficients,
                state.values | {name: state.values[name] + times * step},
            )
            for times in (2, 1, -1, -2)
        )
        return np.dot([marginal.log_likelihood(own).value for own in moved], [-1, 8, -8, 1]) / 12

    step = 0.01 * rng.normal(size=len(FLAT))
    assert change(step, "rho", 0) == pytest.approx(found.by_surface @ step, rel=0.01, abs=1e-4)
    for name, value in state.values.items():
        step = 0.01 * value * rng.uniform(0.5, 1, value.shape)
        expected = np.vdot(found.by_values[name], step)
        assert change(0, name, step) == pytest.approx(expected, rel=0.01, abs=1e-4), name


def test_the_potency_has_the_gradients_that_a_users_term_needs(marginals):
    marginal, rng = marginals["exact"], np.random.default_rng(2)
    state, by = state_of(marginal, 1), rng.normal(size=TRUTH.shape)
    inputs = [
        state.coefficients,
        marginal.layout.vector(state.values),
        rng.normal(size=marginal.shape[1]),
    ]
    for index, gradient in enumerate(marginal.potency(*inputs)[1](by)):
        step = 1e-6 * inputs[index] * rng.normal(size=len(gradient))
        above, below = (
            marginal.potency(
                *(
                    own + sign * step * (n == index) if n == index else own
                    for n, own in enumerate(inputs)
                )
            )[0]
            for sign in (1, -1)
        )
        assert np.vdot(by, above - below) / 2 == pytest.approx(gradient @ step, rel=1e-5)


def test_slip_has_the_mean_and_covariance_of_the_dense_conditional(data, marginals):
    marginal = marginals["exact"]
    state = state_of(marginal, 3, 0.05)
    (residual, covariance, design), modes = (
        dense(data["exact"], marginal, state),
        potency_modes(marginal, state),
    )
    gain = modes[:, 1:] @ np.linalg.solve(covariance, design[:, 1:]).T
    mean = marginal.slip(state).ravel()
    np.testing.assert_allclose(mean, modes[:, 0] + gain @ residual, atol=2e-3)
    root = np.array(
        [marginal.slip(state, unit).ravel() - mean for unit in np.eye(marginal.shape[1])]
    )
    expected = (modes[:, 1:] - gain @ design[:, 1:]) @ modes[:, 1:].T
    np.testing.assert_allclose(root.T @ root, expected, atol=0.01 * expected.max())


def test_the_second_order_is_the_change_that_slip_cannot_mimic(data, marginals):
    marginal = marginals["exact"]
    state, step = (
        state_of(marginal, 4, 0.05),
        1e-3 * np.random.default_rng(0).normal(size=len(FLAT)),
    )
    residual, covariance, design = dense(data["exact"], marginal, state)
    weights = np.append(1, np.linalg.solve(covariance, residual) @ design[:, 1:])
    moved = replace(state, coefficients=state.coefficients + step)
    change = (dense(data["exact"], marginal, moved)[2] - design) @ weights
    found = step @ marginal.linearise(state).precision @ step
    assert found == pytest.approx(change @ np.linalg.solve(covariance, change), rel=0.03)


def test_each_level_of_feedback_neglects_less_than_the_last(marginals):
    state = replace(marginals["exact"].about, coefficients=FLAT + 1.5)
    frozen, linearised, exact = (marginals[level].neglected(state) for level in LEVELS)
    assert frozen > 3 * linearised > 9 * exact


def test_far_beyond_the_table_the_value_is_finite_and_level(marginals):
    marginal = marginals["exact"]
    near, far = (replace(marginal.about, coefficients=FLAT - km) for km in (2e3, 4e3))
    assert marginal.table.beyond(near.cells.z_km).all()
    values = [marginal.log_likelihood(own).value for own in (near, far)]
    assert np.isfinite(values[0]) and values[0] == pytest.approx(values[1], abs=0.01)


def test_a_marginal_survives_the_trip_to_another_process(marginals):
    state = state_of(marginal := marginals["all"], 5)
    copied = pickle.loads(pickle.dumps(marginal))
    assert copied.log_likelihood(state).value == marginal.log_likelihood(state).value


def test_the_first_guess_has_the_sense_and_the_size_of_the_slip(marginals):
    values = marginals["exact"].about.values
    assert values["mean_rake"] == pytest.approx(70, abs=10) and 0.2 < values["rho"] < 0.8


def test_the_catalogues_moment_and_rake_are_two_rows(marginals):
    view = marginals["all"].views[-1]
    # A typical crust has a rigidity of 32.6 GPa between 4 and 20 km.
    ratio = 32.6e9 * TAPER.sum() * 6e6 / 10 ** (1.5 * 5.8 + 9.1)
    expected = ratio * np.array([np.cos(np.radians(10)), np.sin(np.radians(10))])
    assert np.tensordot(view.operator(CELLS, 1.0), TRUTH) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("kind", ["exact", "large", "network"])
def test_a_point_left_out_has_the_density_that_the_dense_gaussian_gives_it(data, marginals, kind):
    state = state_of(marginal := marginals[kind], 6, 0.05)
    residual, covariance, _ = dense(data[kind], marginal, state)
    [missed], [variance] = marginal.left_out(0, [state])
    precision = np.linalg.inv(covariance)
    own = np.diag(precision)[: len(missed)]
    expected = norm.logpdf((precision @ residual)[: len(missed)] / own, scale=own**-0.5)
    np.testing.assert_allclose(norm.logpdf(missed, scale=np.sqrt(variance)), expected, atol=0.05)
