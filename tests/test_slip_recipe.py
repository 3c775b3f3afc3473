from dataclasses import asdict, replace

import numpy as np
import pytest

from bayesfault._config.geodesy import GnssSettings, InsarSettings
from bayesfault._data.geodetic.gnss import Gnss
from bayesfault._data.geodetic.insar import Insar
from bayesfault._errors import InputError
from bayesfault._geometry.frame import Frame, strike_and_dip
from bayesfault._geometry.tensors import moment_magnitude
from bayesfault._greens.static import buried_share
from bayesfault._recipe.slip_recipe import Surfaces, fit_slip
from bayesfault._recipe.slip_validation import left_out_misfit
from bayesfault._simulate.geodetic import SHAPES, simulate_geodetic
from bayesfault.parts import BentPlane, Gaussian, Segment, Slip


def grid(frame, x_km, y_km, spacing_km):
    x, y = (np.arange(a, b + 1e-6, d) for (a, b), d in zip((x_km, y_km), spacing_km, strict=True))
    segment = Segment.on_grid(x, y, **asdict(frame))
    prior = BentPlane(segment)
    priors = Slip().hyperpriors(None) | prior.hyperpriors()
    return Surfaces(segment, prior, priors, Gaussian.nothing(segment.splines.size))


def source_of(fit):
    """Strike and dip of the mean plane, and Mw."""
    cells = fit.cells
    area_km2 = cells.area_km2 * buried_share(cells.centre_km, cells.edges_km)
    potency = np.linalg.norm(fit.potency, axis=1) * area_km2
    return *strike_and_dip(potency @ cells.normal), moment_magnitude(30e9 * 1e6 * potency.sum())


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_a_curved_fault_is_recovered_from_a_plane_15_degrees_off(shape, tmp_path):
    pytest.importorskip("cutde")
    model = simulate_geodetic(shape, tmp_path, np.random.default_rng(0))
    gnss, *tracks = (tmp_path / entry["path"] for entry in model["data"])
    data = [Gnss.load(GnssSettings(path=gnss))]
    data += [Insar.load(InsarSettings(path=path)) for path in tracks]
    surfaces = grid(Frame(**model["reference"]), **model["grid"])
    fit, cells, splines = fit_slip(data, surfaces), surfaces.segment.cells, surfaces.segment.splines
    truth = np.loadtxt(tmp_path / "truth.csv", delimiter=",", skiprows=1)
    local = cells.frame.geographic_to_local(truth[truth[:, 3] > 0.1 * truth[:, 3].max(), :3])
    basis = splines.basis(local[:, :2])
    error, plane_error = (np.abs(basis @ f.coefficients - local[:, 2]) for f in (fit, fit.plane))
    assert fit.converged
    assert error.mean() < plane_error.mean() / 3
    assert np.mean(error < 1.645 * np.linalg.norm(basis @ fit.covariance_root, axis=1)) >= 0.8
    assert fit.log_evidence > fit.plane.log_evidence + 10


@pytest.mark.slow
def test_laquila_from_the_catalogues_plane_is_the_paganica_fault(real_data):
    stems = [real_data / f"geodetic/laquila-2009/insar-envisat-{t}" for t in ("asc", "desc")]
    data = [
        Insar.load(InsarSettings(path=f"{stem}.csv", covariance_path=f"{stem}-covariance.npy"))
        for stem in stems
    ]
    frame = Frame(120, 54, 13.35, 42.29, 12)
    fit = fit_slip(data, grid(frame, (-12.5, 25), (-7.5, 17.5), (2.5, 2.5)))
    strike, dip, magnitude = source_of(fit)
    assert 130 < strike < 150
    assert 45 < dip < 60
    assert magnitude == pytest.approx(moment_magnitude(3.67e18), abs=0.15)
    assert fit.potency[:, 4].sum() < 0  # vertical shortening: a normal fault


@pytest.fixture(scope="module")
def parkfield(real_data):
    data = [Gnss.load(GnssSettings(path=real_data / "geodetic/parkfield-2004/gnss.csv"))]
    return data, grid(Frame(140, 87, -120.371, 35.819, 8.3), (-30, 9), (-6, 7.5), (3, 2.25))


@pytest.mark.slow
def test_parkfield_is_steep_and_cannot_tell_a_curve_from_a_plane(parkfield):
    fit = fit_slip(*parkfield)
    assert source_of(fit)[1] > 75
    misfit = left_out_misfit(fit, parkfield[1])
    assert misfit.rows == 42
    assert misfit.chi_square[0] > misfit.chi_square[1] - 2 * misfit.difference_error


def test_a_pin_holds_a_plane_and_a_cheaper_level_can_be_returned(parkfield):
    data, surfaces = parkfield
    splines = surfaces.segment.splines
    row = splines.basis(np.array([[-10.0, -5.0]])).toarray()[0]
    planes = replace(surfaces, known=Gaussian.from_rows([row], [2.0], 0.01), planar=True)
    start = np.zeros(splines.size)
    fit = fit_slip(data, planes, feedback="frozen", start=start)
    assert row @ fit.coefficients == pytest.approx(2.0, abs=0.03)
    assert np.ptp(fit.cells.slope, axis=0).max() < 1e-9
    assert fit.marginal.feedback == "frozen"


def test_a_grid_above_the_ground_is_refused():
    data = Gnss(np.array([0.1, 0.2]), np.zeros(2), np.ones((2, 3)), np.ones((2, 3)))
    with pytest.raises(InputError, match="above the ground"):
        fit_slip([data], grid(Frame(0, 30, 0.0, 0.0, -20), (-4, 4), (-4, 4), (2, 2)))
