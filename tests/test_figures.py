import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path as Outline

import bayesfault as bf
from bayesfault import figures
from bayesfault._backend import compat
from bayesfault._geometry import tensors
from bayesfault._output.figures import beachballs, chains
from bayesfault._output.figures.profiles import cross_profiles

pytestmark = pytest.mark.slow
ALWAYS = {"surface", "sections", "fields"}
PLANES = {"slopes", "sheet_checks"}
SOURCE = {"map_view", "data_fit", "recipe", "slip"}
EXPECTED = {
    "sampled_twist": ALWAYS | PLANES,
    "sampled_listric": ALWAYS | PLANES | {"map_view"},
    "sampled_events": ALWAYS | PLANES | {"map_view", "event_distances"},
    "fitted_waveforms": ALWAYS | PLANES | SOURCE | {"moment_rate", "seismic_stations"},
    "fitted_geodesy": ALWAYS | SOURCE,
}


@pytest.fixture(scope="module")
def listric(tmp_path_factory):
    return bf.FaultModel(bf.simulate("listric", tmp_path_factory.mktemp("listric"))).fit()


@pytest.mark.parametrize("kind", EXPECTED)
def test_each_figure_is_valid_plotly_or_says_what_it_needs(kind, request):
    run = request.getfixturevalue(kind)
    for name in set(figures.__all__) - {"overview", "evidence", "names", "plot", "save"}:
        if name in EXPECTED[kind] or (name, run.summary["command"]) == ("diagnostics", "sample"):
            assert getattr(figures, name)(run).data, name
        else:
            with pytest.raises(bf.InputError, match="this figure needs"):
                getattr(figures, name)(run)


def test_band_of_a_section_is_the_interval_that_predict_gives(sampled_twist):
    profile = cross_profiles(sampled_twist)[0]
    points = sampled_twist.predict(dict(zip(("x_km", "y_km"), profile.xy_km.T, strict=True)))
    low, high = np.split(profile.band[:, 1], 2)
    width = points["z_q95_km"] - points["z_q05_km"]
    # The band rests on 1,000 of the draws, whose 5% point errs by 0.02 of the interval.
    assert np.all(np.abs(low - points["z_q05_km"]) < 0.08 * width)
    assert np.all(np.abs(high[::-1] - points["z_q95_km"]) < 0.08 * width)


def test_sections_of_a_listric_fault_flatten_with_depth(listric):
    cut = next(trace for trace in figures.sections(listric).data if trace.name == "surface")
    across, depth = np.array([cut.x, cut.y])[:, np.isfinite(cut.y)]
    dip = np.degrees(np.arctan(np.diff(depth) / np.diff(across)))
    true_dip = 45 + np.degrees(np.arctan(np.exp(np.array([-16.5, 13.5]) / 40) - 1))
    np.testing.assert_allclose(dip[[0, -1]], true_dip, atol=5)
    assert depth[0] > depth[-1] >= 0


def test_nodes_that_are_not_constrained_are_faded(listric):
    veil = figures.fields(listric).data[1]
    np.testing.assert_array_equal(np.isnan(veil.z), listric.surface["constrained"].T == 1)
    opacity = {trace.name: trace.opacity for trace in figures.surface(listric).data}
    assert opacity["not constrained"] < 0.5 < opacity["surface"]


def test_residual_slopes_are_input_less_fit(listric):
    maps = [trace.z for trace in figures.slopes(listric).data if trace.coloraxis]
    np.testing.assert_allclose(maps[4], maps[0] - maps[2])
    along = np.gradient(listric.surface["z_km"].values, listric.surface["x_km"].values, axis=0)
    np.testing.assert_allclose(maps[2][:, 1:-1], along.T[:, 1:-1], atol=0.02)


def test_map_is_in_one_piece_across_the_date_line(tmp_path):
    table = pd.read_csv(bf.simulate("listric", tmp_path).with_name("tensors.csv"))
    run = bf.FaultModel(table.assign(lon=(table["lon"] + 158 + 180) % 360 - 180)).fit()
    assert np.ptp(run.surface["lon"].values) > 359
    lon = np.concatenate([trace.x for trace in figures.map_view(run).data])
    assert np.nanmax(lon) - np.nanmin(lon) < 2


@given(st.floats(0, 360), st.floats(0, 90), st.floats(-180, 180))
def test_beachball_is_dark_where_p_waves_are_compressions(strike, dip, rake):
    """Aki and Richards' radiation pattern, equation 4.89."""
    rng = np.random.default_rng(0)
    takeoff, azimuth = np.arccos(rng.uniform(0.02, 1, 200)), rng.uniform(0, 2 * np.pi, 200)
    turn, d, r = azimuth - np.radians(strike), np.radians(dip), np.radians(rake)
    radiation = (
        np.cos(r) * np.sin(d) * np.sin(takeoff) ** 2 * np.sin(2 * turn)
        - np.cos(r) * np.cos(d) * np.sin(2 * takeoff) * np.cos(turn)
        + np.sin(r) * np.sin(2 * d) * (np.cos(takeoff) ** 2 - (np.sin(takeoff) * np.sin(turn)) ** 2)
        + np.sin(r) * np.cos(2 * d) * np.sin(2 * takeoff) * np.sin(turn)
    )
    points = np.sqrt(2) * np.sin(takeoff / 2)[:, None] * np.c_[np.sin(azimuth), np.cos(azimuth)]
    parts = beachballs.compressional_parts(tensors.double_couple(strike, dip, rake))
    dark = np.any([Outline(part).contains_points(points) for part in parts], axis=0)
    clear = np.abs(radiation) > 0.05
    np.testing.assert_array_equal(dark[clear], radiation[clear] > 0)


def test_ranks_of_chains_that_never_meet_do_not_overlap():
    counts = chains.rank_counts(np.random.default_rng(0).normal([[0], [100]], 1, (2, 100)))
    assert counts.tolist() == [[10] * 10 + [0] * 10, [0] * 10 + [10] * 10]


def test_bfmi_is_that_of_arviz(sampled_twist):
    energy = sampled_twist.idata.sample_stats["energy"].values
    expected = np.asarray(compat.arviz().bfmi(energy))
    np.testing.assert_allclose(chains.fraction_of_missing_information(energy), expected, rtol=0.01)


def test_overview_shows_the_uncertainty_and_keeps_a_title_as_text(sampled_listric):
    settings = sampled_listric.settings.model_copy(update={"title": r"$\nonsense$"})
    figure = figures.overview(replace(sampled_listric, settings=settings))
    figure.savefig(io.BytesIO(), dpi=40)
    assert figure.texts[0].get_text().startswith(r"$\nonsense$")
    assert figure.axes[1].get_ylabel() == "width of the 90% band (km)"
    assert "90% interval" in [text.get_text() for text in figure.legends[0].texts]
