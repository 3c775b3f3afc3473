"""The one likelihood of a catalogue, against SciPy's densities and against its own slope."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp

from bayesfault._data.catalogue.event_likelihood import EventLikelihood
from bayesfault._data.catalogue.mechanisms import ROUNDING_RAD, Mechanisms, planes_of, rake_vectors
from bayesfault._data.catalogue.record_misfit import Scatter
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import plane_axes
from bayesfault._geometry.layout import layout_of
from bayesfault._geometry.splines import Splines

COUNT = 12
CASES = given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.sampled_from([3, 20, 90]))


def scatter_of(rng, candidates, outliers, angle_deg):
    """Some records have no mechanism, and some no location."""
    xy_km = rng.uniform(-10, 10, (COUNT, 2))
    planes = Rotation.random(COUNT, rng=rng).as_matrix()[:, :2] * (rng.random((COUNT, 1, 1)) > 0.2)
    z_km = np.where(rng.random(COUNT) > 0.2, rng.normal(size=COUNT), np.nan)
    (weight, sd_km), lift = rng.uniform(0.5, 1, (2, COUNT)), rng.uniform(-1, 1, (COUNT, 3))
    records = Mechanisms(xy_km, planes, weight, layout_of(xy_km), z_km, sd_km, redundancy=1.7)
    records = replace(records, lift=lift, slip_directions=2, segment=rng.integers(2, size=COUNT))
    if outliers:
        records = replace(records, outlier_log_density=rng.normal(-3, 1, COUNT))
    if candidates > 1:
        axes, place = Rotation.random(COUNT, rng=rng).as_matrix(), rng.normal(size=COUNT)
        records = replace(records, candidates=candidates, bias_axes=axes, place_log_density=place)
    splines = Splines.covering(xy_km, 7.0)
    noise = rng.normal(0, 0.2, 3), records.kappa_of(angle_deg), 0.7, 0.2 * outliers
    shared = {"offset_km": (0.3, -0.4, 0.6), "slip_direction": rng.normal(0, 3, (2, 2))}
    return Scatter(records, rng.normal(size=splines.size), *noise, **shared), splines.at(xy_km)


def on_fault_log_density(fit, row, z_km, normal):
    records, total = fit.mechanisms, 0.0
    if records.located[row]:
        sd_km = np.sqrt(fit.scatter_km**2 + records.z_variance_km2[row]) / normal[2]
        centre_km = z_km - records.lift[row] @ fit.offset_km
        total += stats.norm(centre_km, sd_km).logpdf(records.z_km[row])
    if not records.oriented[row]:
        return total
    bias = fit.bias_rad if records.bias_axes is None else records.bias_axes[row] @ fit.bias_rad
    expected = Rotation.from_quat([*bias / 2, 1]).apply(normal)
    concentration = 1 / (1 / (fit.kappa * records.area_km2[row]) + ROUNDING_RAD**2)
    shared, each = fit.slip_direction[records.segment[row]], []
    for plane, slip in (records.planes[row], records.planes[row, ::-1]):
        laid_flat = Rotation.align_vectors([0, 0, 1], np.sign(plane[2]) * plane)[0]
        x, y, _ = laid_flat.apply(np.sign(plane[2]) * slip)
        rakes = stats.vonmises(np.hypot(*shared), np.arctan2(shared[1], shared[0]))
        of_plane = stats.vonmises_fisher(expected, concentration).logpdf(
            plane * np.sign(plane @ expected)
        )
        each.append(of_plane + np.log1p(np.exp(-concentration)) + rakes.logpdf(np.arctan2(y, x)))
    return total + logsumexp(each) + np.log((2 * np.pi) ** 2 / 2)


@CASES
def test_it_is_a_mixture_of_scipys_densities(seed, candidates, outliers, angle_deg):
    fit, design = scatter_of(np.random.default_rng(seed), candidates, outliers, angle_deg)
    records, surface = fit.mechanisms, fit.coefficients
    rows = zip(range(COUNT), design.elevation(surface), design.normal(surface), strict=True)
    on = np.array([on_fault_log_density(fit, *row) for row in rows]) + records.place_log_density
    expected = logsumexp(on.reshape(-1, candidates), axis=1) + np.log1p(-fit.outlier_share)
    if outliers:
        off = np.log(fit.outlier_share) + records.outlier_log_density[::candidates]
        expected = np.logaddexp(expected, off)
    found = EventLikelihood(records, design).pointwise(surface, fit.scales)[0]
    assert found * records.redundancy == pytest.approx(expected, rel=1e-8, abs=1e-8)


@CASES
def test_its_gradient_is_its_slope(seed, candidates, outliers, angle_deg):
    rng = np.random.default_rng(seed)
    fit, design = scatter_of(rng, candidates, outliers, angle_deg)
    likelihood, at = EventLikelihood(fit.mechanisms, design), (fit.coefficients, fit.scales)
    steps = [1e-6 * own * rng.normal(size=len(own)) for own in at]
    for function, by in (
        (likelihood, 1.0),
        (likelihood.pointwise, rng.random(COUNT // candidates)),
    ):
        ahead, behind = (function(at[0] + k * steps[0], at[1] + k * steps[1])[0] for k in (1, -1))
        slope = sum(own @ step for own, step in zip(function(*at)[1](by), steps, strict=True))
        assert slope == pytest.approx(np.sum(by * (ahead - behind)) / 2, rel=1e-4, abs=1e-9)


@given(st.floats(0, 360), st.floats(1, 90), st.floats(-180, 180))
def test_the_rake_on_the_reference_plane_is_aki_and_richards(strike, dip, rake):
    planes = planes_of(tensors.double_couple([strike], [dip], [rake]), plane_axes(strike, dip))
    expected = np.cos(np.radians(rake)), np.sin(np.radians(rake))
    assert rake_vectors(planes)[0, 0] == pytest.approx(expected, abs=1e-7)
