from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from obspy.imaging.beachball import aux_plane
from pyproj import Geod
from scipy import sparse
from scipy.interpolate import NdBSpline

from bayesfault._geometry import tensors
from bayesfault._geometry.cells import grid_points, normal_from_slope
from bayesfault._geometry.energy import SurfaceSolver, energy_density
from bayesfault._geometry.frame import Frame, plane_axes, strike_and_dip
from bayesfault._geometry.sheet import Sheet
from bayesfault._geometry.splines import Splines
from bayesfault._model.surface_prior import mean_square

strikes, dips, rakes = st.floats(0, 359), st.floats(1, 89), st.floats(-179, 179)
seeds = st.integers(0, 2**32 - 1)
SPLINES = Splines((-30.0, 30.0), (-10.0, 10.0), (8, 4))


def sheet_of(function, frame):
    xy = grid_points(np.linspace(-30, 30, 41), np.linspace(-10, 10, 21))
    coefficients = np.linalg.lstsq(SPLINES.basis(xy).toarray(), function(*xy.T))[0]
    return Sheet(
        frame, SPLINES, np.linspace(-30, 30, 31), np.linspace(-10, 10, 11), coefficients[None]
    )


@given(strikes, st.floats(0, 90), st.floats(-180, 180), st.floats(-85, 85))
def test_local_and_geographic_coordinates_convert_back_and_forth(strike, dip, lon, lat):
    frame, points = Frame(strike, dip, lon, lat, 20.0), np.array([[300.0, -40, 5], [-300, 10, 0]])
    assert frame.geographic_to_local(frame.local_to_geographic(points)) == pytest.approx(
        points, abs=1e-6
    )


@pytest.mark.parametrize(("lon", "lat"), [(179.5, 52.0), (-70.0, -35.0), (10.0, 80.0)])
def test_far_from_the_centre_a_strike_points_along_the_geodesic_of_that_azimuth(lon, lat):
    frame, globe = Frame(lon=lon, lat=lat), Geod(ellps="WGS84")
    far = globe.fwd(lon, lat, 80, 500e3)[:2]
    ends = frame.geographic_to_map(np.array([[*far, 0], [*globe.fwd(*far, 33, 100)[:2], 0]]))
    along = frame.turn_to_map(np.array(far[:1]), np.array(far[1:]))[0] @ plane_axes(33, 50)[0]
    assert np.linalg.norm(ends[0]) == pytest.approx(500, rel=2e-3)
    assert along == pytest.approx((ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0]), abs=1e-4)


@given(strikes, dips, rakes.filter(lambda rake: abs(rake) > 1))
def test_nodal_planes_are_the_plane_and_obspys_auxiliary_plane(strike, dip, rake):
    planes = tensors.nodal_normals(tensors.double_couple(strike, dip, rake))
    for expected in ((strike, dip), aux_plane(strike, dip, rake)[:2]):
        normal = plane_axes(*expected)[2]
        assert tensors.nearer_normal(planes, normal) == pytest.approx(normal, abs=1e-6)
    assert strike_and_dip(plane_axes(strike, dip)[2])[1] == pytest.approx(dip)


def test_a_non_double_couple_part_leaves_the_planes_and_opening_gives_its_own_normal():
    along, updip, normal = plane_axes(40, 60)
    clvd = np.eye(3) - 3 * np.outer(updip, updip)
    planes = tensors.nodal_normals(tensors.dislocation(along, normal) + 0.2 * clvd)
    assert tensors.nearer_normal(planes, normal) == pytest.approx(normal)
    for sign in (1, -1):
        opening = tensors.nodal_normals(sign * tensors.dislocation(normal, normal), tensile=True)
        assert np.abs(opening @ normal) == pytest.approx([1, 1])


@given(seeds)
def test_splines_and_their_slopes_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    coefficients, xy = rng.normal(size=SPLINES.shape), rng.uniform([-30, -10], [30, 10], (20, 2))
    other = NdBSpline(
        (-30 + 7.5 * np.arange(-2, 11), -10 + 5.0 * np.arange(-2, 7)), coefficients, 2
    )
    for order in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1)]:
        assert SPLINES.basis(xy, *order) @ coefficients.ravel() == pytest.approx(
            other(xy, nu=order)
        )


def test_the_smoothing_prior_leaves_quadratics_free_and_measures_the_third_derivative():
    rough, (x, y) = (
        mean_square(SPLINES, 3) * SPLINES.size * np.prod(SPLINES.spacing_km),
        SPLINES.control_points_km.T,
    )
    assert rough @ (x * x - 3 * x * y + y) == pytest.approx(0, abs=1e-9)
    assert x**3 @ rough @ x**3 == pytest.approx(36 * (7 * 7.5) * (6 * 5))


@given(seeds)
def test_the_energies_are_the_papers_formulas(seed):
    rng = np.random.default_rng(seed)
    slope, star = rng.normal(size=(5, 2)), normal_from_slope(rng.normal(size=(5, 2)))
    normal = normal_from_slope(slope)
    exact = (1 - np.sum(star * normal, axis=1)) / normal[:, 2]
    assert energy_density("exact", slope, star)[0] == pytest.approx(exact)
    perp, nz = np.hypot(*star.T[:2]), star[:, 2]
    (px, py), (zx, zy) = star.T[:2] / perp, slope.T
    squares = nz * (px * nz * zx + py * nz * zy + perp) ** 2 + nz * (px * zy - py * zx) ** 2
    assert energy_density("paper", slope, star)[0] == pytest.approx(squares / 2)


@pytest.mark.parametrize("energy", ["exact", "paper"])
def test_the_surfaces_gradient_by_the_normals_matches_finite_differences(energy):
    rng = np.random.default_rng(0)
    xy = rng.uniform([-30, -10], [30, 10], (90, 2))
    normal, start = normal_from_slope(0.3 * rng.normal(size=(90, 2))), np.zeros(SPLINES.size)
    solver = SurfaceSolver(energy, SPLINES.at(xy), np.full(90, 50.0), sparse.eye_array(60), start)
    probe, turn = rng.normal(size=60), np.cross(normal, rng.normal(size=(90, 3)))
    above, below = (probe @ solver.solve(normal + h * turn, start) for h in (1e-5, -1e-5))
    gradient = solver.pull_back(normal, solver.solve(normal, start), probe)
    assert np.sum(gradient * turn) == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_a_tilted_plane_has_its_closed_form_depth_dip_area_and_trace():
    sheet = sheet_of(lambda x, y: np.tan(np.radians(10)) * y, Frame(0.0, 30.0, 0.0, 0.0, 5.0))
    depth = sheet.depth_km(np.array([[4.0, 7], [-3, -20], [50, 0], [0, 50]]))[0]
    assert depth[:2] == pytest.approx(5 + np.array([4, -3]) * np.tan(np.radians(40)), abs=1e-5)
    assert np.isnan(depth[2:]).all()
    assert sheet.attitude_deg(np.zeros((1, 2)))[1] == pytest.approx(40)
    assert replace(sheet, frame=Frame()).area_km2() == pytest.approx(1200 / np.cos(np.radians(10)))
    assert sheet.contour_km(0)[0, :, 0] == pytest.approx(-5 / np.tan(np.radians(40)))


def test_a_sphere_has_its_closed_form_curvature_and_distance():
    sheet = sheet_of(lambda x, y: 100 - np.sqrt(100**2 - x**2 - y**2), Frame())
    points = np.array([[20.0, 5, 8], [-15, -4, -6]])
    assert sheet.mean_curvature_per_km(points[:, :2])[0] == pytest.approx(0.01, rel=0.02)
    radius = np.linalg.norm(points - [0, 0, 100], axis=1)
    assert sheet.distance_km(points)[0] == pytest.approx(100 - radius, abs=1e-2)
