"""The verdict of a calibration neither raises false alarms nor misses narrow intervals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayesfault._studies.coverage import coverage_bounds, coverage_rows, coverage_verdict


def verdict(shares, truth="model"):
    found = [{"z_km": {"rank": 0.5, "coverage_90": share}} for share in shares]
    return coverage_verdict(coverage_rows(truth, found))


@given(st.lists(st.booleans(), min_size=2, max_size=200))
def test_all_or_nothing_replicates_give_the_clopper_pearson_interval(hits):
    exact = stats.binomtest(sum(hits), len(hits)).proportion_ci(method="exact")
    assert coverage_bounds(np.array(hits, float)) == pytest.approx(exact, abs=1e-8)


@given(st.lists(st.integers(0, 500), min_size=2, max_size=200))
def test_the_bounds_hold_the_mean_and_never_close_on_it(nodes_held):
    shares = np.array(nodes_held) / 500
    low, high = coverage_bounds(shares)
    assert 0 <= low <= shares.mean() <= high <= 1 and high - low > 1 / len(shares)


@pytest.mark.parametrize("replicates", [3, 10, 30])
def test_skewed_replicates_of_a_right_model_seldom_raise_an_alarm(replicates):
    studies = np.random.default_rng(0).beta(0.93 * 2, 0.07 * 2, (200, replicates))
    assert np.mean(["NOT" in verdict(shares) for shares in studies]) < 0.05


def test_ten_replicates_catch_intervals_that_hold_six_times_in_ten():
    studies = np.random.default_rng(0).beta(3, 2, (200, 10))
    assert np.mean(["too narrow" in verdict(shares) for shares in studies]) > 0.9


def test_it_takes_many_perfect_replicates_to_call_intervals_too_wide():
    assert verdict([1.0] * 10).startswith("Too few replicates")
    assert verdict([0.4, 0.4]).startswith("Too few replicates")
    assert "too wide" in verdict([1.0] * 100)
    assert verdict([1.0] * 100, "outliers").startswith("The error bars hold")
