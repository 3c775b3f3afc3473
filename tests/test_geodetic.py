import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from bayesfault._config.geodesy import GnssSettings, InsarSettings
from bayesfault._data.geodetic.contradictions import contradictions
from bayesfault._data.geodetic.displacement import HalfSpace
from bayesfault._data.geodetic.gnss import Gnss
from bayesfault._data.geodetic.insar import Insar
from bayesfault._data.geodetic.noise import ExponentialNoise, atmosphere_parts, weigh_parts
from bayesfault._data.geodetic.thinning import thin
from bayesfault._data.linear import Potency
from bayesfault._data.operator import Operator
from bayesfault._errors import FaultWarning, InputError
from bayesfault._geometry.cells import Cells, grid_points
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.tensors import double_couple, to_coefficients

FRAME = Frame(30, 50, 20.0, 60.0, 8.0)
CELLS = Cells.flat(FRAME, np.arange(-6, 7, 3.0), np.arange(-4, 5, 2.0))
THRUST = np.tile(to_coefficients(double_couple(30, 50, 90.0)), (len(CELLS), 1))
HEADER = "lon,lat,los_m,look_e,look_n,look_u"


def track_rows(count=60):
    rng = np.random.default_rng(1)
    lon, lat = rng.normal([[20], [60]], [[0.4], [0.2]], (2, count))
    look = np.tile([0.6, 0.0, 0.8], (count, 1))
    los = np.einsum("rcq,cq->r", HalfSpace(lon, lat, look, 0.25)(CELLS), THRUST)
    return np.column_stack([lon, lat, los, look])


def load_track(folder, rows, **settings):
    np.savetxt(folder / "track.csv", rows, delimiter=",", header=HEADER, comments="")
    return Insar.load(InsarSettings(path=folder / "track.csv", **settings))


def test_gnss_keeps_the_components_that_are_there_and_says_what_it_assumed(tmp_path):
    path = tmp_path / "gnss.csv"
    path.write_text(
        "station,lon,lat,east_m,north_m,up_m,east_sd_m,north_sd_m\n"
        "A,20.1,60,0.3,0.4,,0.001,0.001\nB,20.2,60,0.01,0.02,0.03,,0.004\n"
    )
    data = Gnss.load(GnssSettings(path=path, floor_m=0.002, model_error=0.02))
    explained = data.predictions(data.system(CELLS), Potency(THRUST, 1.0, 1.0))
    assert len(data) == 2
    assert list(explained.component.values) == ["east", "north", "east", "north", "up"]
    assert list(explained.station.values) == list("AABBB")
    assert explained.sd[0] == pytest.approx(np.sqrt(0.001**2 + 0.002**2 + 0.01**2))
    assert "1 of 2 stations have no up offset." in data.notes
    assert "1 east offsets have no error; 1 mm was assumed." in data.notes


@pytest.mark.parametrize(
    ("row", "cause"), [("20,60,450,0.1", "unit"), ("20,60,0.1,-1", "must be positive")]
)
def test_a_bad_gnss_row_is_refused_with_its_line(tmp_path, row, cause):
    path = tmp_path / "gnss.csv"
    path.write_text(f"lon,lat,east_m,east_sd_m\n20.1,60,0.1,0.1\n{row}\n")
    with pytest.raises(InputError, match=f"line 3.*{cause}"):
        Gnss.load(GnssSettings(path=path))


def test_far_from_the_centre_true_north_is_not_map_north():
    from pyproj import Geod

    # A vertical dipole moves the ground straight along the geodesic from its epicentre.
    lon, lat, back_azimuth = Geod(ellps="WGS84").fwd(20, 60, 90, 400e3)
    operator = HalfSpace(np.full(2, lon), np.full(2, lat), np.eye(3)[:2], 0.25)
    east, north = operator(Cells.flat(FRAME, *np.array([[-0.1, 0.1]] * 2)))[:, :, 4].sum(axis=1)
    assert abs(back_azimuth + 90) > 5
    assert np.degrees(np.arctan(east / north)) % 180 == pytest.approx(back_azimuth % 180, abs=0.1)


def test_an_offset_and_ramp_change_nothing_and_come_back_in_the_prediction(tmp_path):
    rows = track_rows()
    plain = load_track(tmp_path, rows, model_error=0)
    rows[:, 2] += plain.nuisance @ [0.3, -0.1, 0.2]
    tilted = load_track(tmp_path, rows, model_error=0)
    system = tilted.system(CELLS)
    np.testing.assert_allclose(system.observed, plain.system(CELLS).observed, atol=1e-8)
    explained = tilted.predictions(system, Potency(THRUST, 1.0, 1.0))
    np.testing.assert_allclose(explained.predicted, rows[:, 2], atol=1e-9)
    np.testing.assert_allclose(explained.lon, rows[:, 0])


def test_sign_reverses_the_track(tmp_path):
    rows = track_rows()
    np.testing.assert_allclose(load_track(tmp_path, rows, sign=-1).observed, -rows[:, 2])


@pytest.mark.parametrize(
    ("look", "cause"), [((-0.6, 0, -0.8), "must point up"), ((0.6, 0, 38), "length 1")]
)
def test_a_bad_look_vector_is_refused_with_its_line(tmp_path, look, cause):
    rows = track_rows()
    rows[4, 3:] = look
    with pytest.raises(InputError, match=f"line 6.*{cause}"):
        load_track(tmp_path, rows)


def test_a_slightly_indefinite_covariance_is_repaired_with_a_warning(tmp_path):
    covariance = 1e-4 * np.eye(60)
    covariance[0, 1] = covariance[1, 0] = 1.05e-4
    np.save(tmp_path / "c.npy", covariance)
    with pytest.warns(FaultWarning, match="not positive definite"):
        data = load_track(tmp_path, track_rows(), covariance_path=tmp_path / "c.npy", model_error=0)
    assert np.linalg.eigvalsh(data.noise)[0] > 0
    assert np.abs(data.noise - covariance).max() < 1e-5


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (np.array([{"a": 1}], dtype=object), "pickles are never read"),
        (np.eye(59), "60 × 60"),
        (np.tril(np.ones((60, 60))), "not symmetric"),
        (2 * np.eye(60) - 1, "far from positive definite"),
    ],
)
def test_a_file_that_is_no_covariance_is_refused(tmp_path, stored, cause):
    np.save(tmp_path / "c.npy", stored)
    with pytest.raises(InputError, match=cause):
        load_track(tmp_path, track_rows(), covariance_path=tmp_path / "c.npy")


def test_gaps_and_thinning_keep_the_covariance_with_its_rows(tmp_path):
    rows, variance = track_rows(), np.linspace(1e-4, 2e-4, 60)
    rows[7, 2] = np.nan
    np.save(tmp_path / "c.npy", np.diag(variance))
    data = load_track(
        tmp_path, rows, covariance_path=tmp_path / "c.npy", max_points=25, model_error=0
    )
    source = [np.argmin(np.abs(rows[:, 0] - lon)) for lon in data.lon]
    np.testing.assert_allclose(np.diag(data.noise), variance[source])
    assert "59 points were thinned to 25 (max_points)." in data.notes
    assert "1 points with an empty los_m were left out." in data.notes


@given(budget=st.integers(60, 300), centre=st.floats(-25, 25))
def test_thinning_meets_its_budget_and_favours_the_deformation(budget, centre):
    points = grid_points(*[np.linspace(-50, 50, 60)] * 2)
    distance = np.hypot(points[:, 0] - centre, points[:, 1])
    kept = thin(points, np.exp(-((distance / 10) ** 2)), budget)
    assert len(set(kept)) == budget
    assert np.mean(distance[kept] < 20) > 2 * np.mean(distance < 20)


def test_the_estimated_noise_has_the_true_variogram_and_discounts_an_outlier():
    rng = np.random.default_rng(0)
    points = rng.uniform(-40, 40, (400, 2))
    truth = ExponentialNoise(0.03, 10.0, 0.05).covariance(points)
    observed = np.linalg.cholesky(truth) @ rng.normal(size=400)
    observed[0] += 0.5
    noise, outliers = weigh_parts(
        observed, atmosphere_parts(points), np.zeros((400, 400)), points[:, :1], np.ones((400, 1))
    )
    near = np.linalg.norm(points[:, None] - points, axis=-1)[1:, 1:] < 8
    found, true = ((np.diag(c)[:, None] - c)[1:, 1:][near].mean() for c in (noise, truth))
    assert found == pytest.approx(true, rel=0.3)
    assert noise[0, 0] > 10 * np.median(np.diag(noise))
    assert 1 <= outliers < 8


def test_left_out_chi_square_is_that_of_the_conditional_gaussian():
    rng = np.random.default_rng(0)
    covariance = ExponentialNoise(1.0).covariance(rng.uniform(0, 20, (12, 2)))
    observed, kept = rng.normal(size=12), np.arange(12) < 8
    data = Operator(observed, np.zeros((12, len(CELLS), 5)), covariance=covariance)
    gain = np.linalg.solve(covariance[:8, :8], covariance[:8, 8:]).T
    law = multivariate_normal(gain @ observed[:8], covariance[8:, 8:] - gain @ covariance[:8, 8:])
    expected = 2 * (law.logpdf(law.mean) - law.logpdf(observed[8:]))
    assert data.left_out(kept, CELLS, THRUST)[1] == pytest.approx(expected)


def test_sensitivity_is_the_slope_of_shift(tmp_path):
    data, potency = load_track(tmp_path, track_rows()), Potency(THRUST, 1.0, 1.0)
    system, step = data.system(CELLS), 1e-3 * np.random.default_rng(0).normal(size=len(CELLS))
    shift = data.shift(system, potency, CELLS.lifted(step, CELLS.slope))
    linear = data.sensitivity(system, potency) @ step
    assert np.linalg.norm(linear - shift) < 0.01 * np.linalg.norm(shift)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, np.nan], np.zeros((2, 125))), "finite"),
        (([1, 2], np.zeros((2, 125)), [1, 0]), "positive"),
        (([1, 2], np.zeros((2, 100))), r"need \(2, 25, 5\)"),
    ],
)
def test_a_users_operator_is_checked(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Operator(*arguments).system(CELLS)


def real_tracks(folder, names, flipped):
    signs = {name: -1 if name in flipped else 1 for name in names}
    return [Insar.load(InsarSettings(path=folder / f"{n}.csv", sign=s)) for n, s in signs.items()]


@pytest.mark.parametrize(
    "flipped", [[], ["insar-s1-a018"], ["insar-s1-d156"], ["insar-s1-a018", "insar-s1-d156"]]
)
def test_the_flipped_illapel_track_is_the_one_flagged(real_data, flipped):
    folder = real_data / "geodetic/illapel-2015"
    data = real_tracks(folder, ["insar-s1-a018", "insar-s1-d156"], flipped)
    data.append(Gnss.load(GnssSettings(path=folder / "gnss.csv")))
    frame = Frame(7, 19, -72.09, -31.13, 17.4)
    cells = Cells.flat(frame, np.arange(-135, 136, 15.0), np.arange(-105, 46, 15.0))
    named = [message.split()[0] for message in contradictions(data, cells)]
    assert named == flipped


@pytest.mark.parametrize("flipped", [[], ["insar-envisat-asc"]])
def test_two_tracks_alone_can_only_contradict_each_other(real_data, flipped):
    names = ["insar-envisat-asc", "insar-envisat-desc"]
    data = real_tracks(real_data / "geodetic/laquila-2009", names, flipped)
    frame = Frame(120, 54, 13.35, 42.29, 12)
    cells = Cells.flat(frame, np.arange(-12.5, 26, 2.5), np.arange(-7.5, 18, 2.5))
    found = ["each other" in message for message in contradictions(data, cells)]
    assert found == ([True] if flipped else [])
