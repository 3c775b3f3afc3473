"""Parts of an interferogram that stand whole fringes from the rest."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_slip_recipe import FRAME, GRID, PLANE, moved_m

import bayesfault as bf
from bayesfault._data.geodetic.jumps import JumpSearch
from bayesfault._simulate.geodetic import turbulence_m

TWO_FRINGES_M = 0.056


def search_in_white_noise(points_km, residual_m, sd_m=0.005):
    """For a track whose mean is unknown."""
    precision = (np.eye(len(points_km)) - 1 / len(points_km)) / sd_m**2
    return JumpSearch(points_km, precision @ residual_m, precision)


@given(st.integers(0, 10**6), st.sampled_from([-1, 1]))
def test_the_search_follows_a_border_that_is_no_circle(seed, sign):
    rng = np.random.default_rng(seed)
    points_km = rng.uniform(-1, 1, (120, 2))
    beyond = points_km[:, 0] > 0.5 + 0.2 * np.sin(4 * points_km[:, 1])
    residual_m = rng.normal(sign * TWO_FRINGES_M * beyond, 0.005)
    assert np.array_equal(search_in_white_noise(points_km, residual_m).likeliest(), beyond)


def test_a_long_border_is_less_likely_than_a_short_one():
    rng = np.random.default_rng(0)
    search = search_in_white_noise(points_km := rng.uniform(-1, 1, (120, 2)), np.zeros(120))
    half = 1.0 * (points_km[:, 0] > 0)
    assert search.log_prior(rng.permutation(half)) + 50 < search.log_prior(half) < 0


def write_tracks(folder, seed, jump_m):
    """The jump is in the second, and covers the hanging wall's far side."""
    rng, paths = np.random.default_rng(seed), [folder / "ascending.csv", folder / "descending.csv"]
    for path, east, own_jump_m in zip(paths, (-0.6, 0.6), (0, jump_m), strict=True):
        points_km = np.pad(rng.uniform(-25, 25, (140, 2)), [(0, 0), (0, 1)])
        los_m = moved_m(points_km, FRAME, (7, 3), (0.3, 1.0)) @ [east, 0, 0.8]
        beyond = (points_km[:, 0] > 3) & (points_km[:, 1] < -3)
        los_m += turbulence_m(points_km[:, :2], rng) / 3 + own_jump_m * beyond
        lon, lat, _ = FRAME.map_to_geographic(points_km).T
        look = {"look_e": east, "look_n": 0, "look_u": 0.8}
        pd.DataFrame({"lon": lon, "lat": lat, "los_m": los_m} | look).to_csv(path, index=False)
    return paths, beyond


@pytest.mark.slow
def test_a_jump_is_named_and_leaves_the_fault_where_it_was(tmp_path):
    keys = {"reference": PLANE, "grid": GRID}
    clean = bf.FaultModel(write_tracks(tmp_path, 0, 0)[0], **keys).fit()
    assert "unwrapping" not in " ".join(clean.warnings)
    paths, beyond = write_tracks(tmp_path, 0, TWO_FRINGES_M)
    with pytest.warns(
        bf.FaultWarning, match=r"descending: .* offset of \+[56](\.\d)? cm from the rest"
    ):
        run = bf.FaultModel(paths, **keys).fit()
    run.save(tmp_path / "run")
    marked = pd.read_csv(tmp_path / "run/residuals.csv").jump.dropna()
    assert np.mean(marked == beyond) > 0.98
    assert "jumps" in [own["name"] for own in run.summary["held"]]
    moved_sd = (run.surface.z_km - clean.surface.z_km) / clean.surface.z_sd_km
    assert abs(moved_sd).mean() < 0.5
