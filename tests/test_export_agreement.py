"""Every export of one run is the same fault: its posterior mean, or one draw."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import synthetic
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Proj
from test_export_slip import (
    READERS,
    buried_km2,
    cells_and_shear,
    cutde_displacement_m,
    moment_nm,
    read_nrml,
    stored,
    written,
)

import bayesfault as bf
from bayesfault._backend import compat
from bayesfault._config.event import Event
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import grid_points
from bayesfault._greens.static import static_greens
from bayesfault._output.export import export
from bayesfault._output.export.geojson import split_ring
from bayesfault._output.slip_on_cells import magnitudes, sheet_source

meshio, shapely = pytest.importorskip("meshio"), pytest.importorskip("shapely")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayesfault.FaultWarning"),
    pytest.mark.filterwarnings("ignore:overflow encountered"),  # meshio's test for binary STL
]


def to_map(frame):
    return Proj(proj="stere", lon_0=frame.lon, lat_0=frame.lat, ellps="WGS84", units="km")


def centres(table):
    """East, north and up of rectangles that are given by their top centres."""
    strike, dip = np.radians(table[["strike", "dip"]].to_numpy().T)
    down = np.c_[np.cos(strike) * np.cos(dip), -np.sin(strike) * np.cos(dip), -np.sin(dip)]
    return np.c_[table["x"], table["y"], -table["depth"]] + down * table[["width"]].to_numpy() / 2


def read_gmt(path):
    blocks = [block.splitlines() for block in path.read_text().split("\n> ")[1:]]
    rows = [dict(re.findall(r"(\w+=|-Z)(\S+)", block[0])) for block in blocks]
    table = pd.DataFrame(rows).astype(float).rename(columns=lambda name: name.strip("=-"))
    return table, [np.loadtxt(block[1:]) for block in blocks]


def read_polygons(path):
    found = [f for f in json.loads(path.read_text())["features"] if "slip_m" in f["properties"]]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in found]
    return pd.DataFrame([feature["properties"] for feature in found]), shapes


@cache
def todays_run():
    """With Laplace's draws, to spare the sampler; and the area that its potency is per unit of."""
    model, rng = synthetic.stored_data_model("geodesy"), np.random.default_rng(0)
    marginal, states = model.first_fit.slip.marginal, model.first_fit.slip.surface.draws[:20]
    each = {
        "coefficients": (["coefficient"], [own.coefficients for own in states]),
        "z": (["x_km", "y_km"], [own.cells.z_km.reshape(own.cells.shape) for own in states]),
        "potency": (
            ["cell", "component"],
            [marginal.slip(own, rng.normal(size=marginal.shape[1])) for own in states],
        ),
    }
    draws = xr.Dataset(
        {
            name: (["chain", "draw", *dims], [own[:10], own[10:]])
            for name, (dims, own) in each.items()
        }
    )
    return model.run(compat.inference_data({"posterior": draws})), marginal.cells.area_km2


@pytest.mark.parametrize("draw", [None, 0])
@pytest.mark.parametrize("name", ["2/geodesy", "2/waveforms", "today"])
def test_every_format_has_the_same_surface_and_moment(tmp_path, name, draw):
    run, draws = todays_run()[0] if name == "today" else stored(name), int(draw is not None)
    (cells, shear_m), sheet, frame = cells_and_shear(run, draw), run.sheet, run.sheet.frame
    mw, stiffer = run.summary["mw"], 1
    if name == "today":
        shear_m *= (todays_run()[1] / run.details["source"]["area_km2"].values.ravel())[:, None]
        if draw is not None:
            mw, stiffer = (
                run.groups["posterior"][k].values.flat[draw] for k in ("mw", "rigidity_factor")
            )
    coefficients = sheet.mean if draw is None else sheet.draws[draw]
    points_km, moments_nm = {}, {}

    def path_of(format):
        return export(run, format, tmp_path / f"fault.{format}", draws)[0]

    def mapped(lon, lat, depth_km):
        return np.c_[*to_map(frame)(lon, lat), -np.asarray(depth_km)]

    for format in READERS:
        timing = {"hypocentre": (frame.lon, frame.lat, frame.depth_km)} if format == "srf" else {}
        (table,) = written(run, format, tmp_path, draws, **timing)
        if format != "coulomb":
            table["x"], table["y"] = to_map(frame)(table["longitude"], table["latitude"])
        points_km[format] = centres(table.assign(width=0) if format == "srf" else table)
        moments_nm[format] = moment_nm(table)
    fsp = path_of("fsp")
    points_km["fsp"] = mapped(*bf.read(fsp).position.T)
    moments_nm["fsp"] = np.loadtxt(fsp, comments="%")[:, -1].sum()
    table, rings = read_gmt(path_of("gmt"))
    points_km["gmt"], moments_nm["gmt"] = mapped(*np.vstack(rings).T), table["moment_nm"].sum()
    table, shapes = read_polygons(geojson := path_of("geojson"))
    for shape, ring in zip(shapes, rings, strict=True):
        np.testing.assert_allclose(shape.exterior.coords, ring[:, :2], atol=2e-6)
    contours = [
        [*place, line["properties"]["depth_km"]]
        for line in json.loads(geojson.read_text())["features"]
        if line["properties"]["kind"] == "contour"
        for place in line["geometry"]["coordinates"]
    ]
    points_km["geojson"] = mapped(*np.transpose(contours))
    moments_nm["geojson"] = table["moment_nm"].sum()
    rupture, (net,) = read_nrml(path_of("nrml"))
    points_km["nrml"] = mapped(*net.reshape(-1, 3).T)
    mesh = meshio.read(path_of("vtk"))
    points_km["vtk"], points_km["stl"] = mesh.points, meshio.read(path_of("stl")).points
    rows = [row.split()[2:5] for row in path_of("tsurf").read_text().splitlines() if "VRTX" in row]
    points_km["tsurf"] = np.array(rows, float) / 1e3
    grid = xr.load_dataset(path_of("grid")).to_dataframe().dropna().reset_index()
    if "depth" in grid:
        points_km["grid"] = mapped(grid["lon"], grid["lat"], grid["depth"])
    else:
        points_km["grid"] = frame.local_to_map(grid[["x", "y", "z"]].to_numpy())

    for format, own_km in points_km.items():
        xy_km, z_km = np.split(frame.map_to_local(own_km), [2], axis=1)
        expected_km = sheet.splines.basis(xy_km) @ coefficients
        if format in (*READERS, "fsp"):  # subfaults lie in the tangent planes of their cells
            cell = np.linalg.norm(xy_km[:, None] - cells.xy_km, axis=2).argmin(axis=1)
            rise_km = np.sum((xy_km - cells.xy_km[cell]) * cells.slope[cell], axis=1)
            expected_km = cells.z_km[cell] + rise_km
        assert np.sqrt(np.mean((z_km[:, 0] - expected_km) ** 2)) < 0.05, format
    assert len(points_km) == 11
    slip_m, per_m = np.linalg.norm(shear_m, axis=1), run.details["source"]["moment_per_m"]
    for format, own_nm in moments_nm.items():
        assert own_nm == pytest.approx(moments_nm["geoclaw"], rel=1e-3), format
    assert moments_nm["geoclaw"] == pytest.approx(stiffer * per_m.values.ravel() @ slip_m, rel=0.02)
    assert float(rupture[0].text) == pytest.approx(mw, abs=0.01)
    fsp_mw, fsp_nm = map(float, re.search(r"Mw = (\S+) +Mo = (\S+)", fsp.read_text()).groups())
    assert (np.log10(fsp_nm) - 9.1) / 1.5 == pytest.approx(float(rupture[0].text), abs=3e-4)
    assert fsp_mw == pytest.approx(float(rupture[0].text), abs=0.0051)  # it has two decimals
    gap_km = np.linalg.norm(mesh.points[:, None] - cells.centre_km, axis=2)
    vertex, cell = np.nonzero(gap_km < 1e-6)
    assert len(cell) > len(cells) / 2
    np.testing.assert_allclose(mesh.point_data["slip_m"].ravel()[vertex], slip_m[cell], rtol=1e-5)


@pytest.mark.parametrize("draw", [None, 0, -1])
@pytest.mark.parametrize("name", ["2/geodesy", "2/waveforms"])
def test_geoclaw_lifts_the_ground_as_the_slip_on_the_curved_surface_does(tmp_path, name, draw):
    """cutde on the file's rectangles, against our Green's functions on the polygons' slip."""
    run, draws = stored(name), 0 if draw is None else 2
    cells, frame = cells_and_shear(run, draw)[0], run.sheet.frame
    table = written(run, "geoclaw", tmp_path, draws)[draw or 0]
    table["x"], table["y"] = to_map(frame)(table["longitude"], table["latitude"])
    factors = to_map(frame).get_factors(table["longitude"], table["latitude"])
    table["strike"] -= factors.meridian_convergence
    polygons, rings = read_gmt(export(run, "gmt", tmp_path / "slip.gmt", draws)[draw or 0])
    local_km = frame.geographic_to_local(np.array([ring[:-1].mean(axis=0) for ring in rings]))
    owner = np.linalg.norm(local_km[:, None, :2] - cells.xy_km, axis=2).argmin(axis=1)
    strike = (
        polygons["strike"]
        - to_map(frame)
        .get_factors(*frame.map_to_geographic(cells.centre_km[owner]).T[:2])
        .meridian_convergence
    )
    unit = tensors.double_couple(strike.values, polygons["dip"].values, polygons["rake"].values)
    potency = tensors.to_coefficients(unit) * polygons[["Z"]].to_numpy()
    reach_km = 0.7 * np.ptp(cells.centre_km, axis=0).max()
    ground_km = grid_points(*[np.linspace(-reach_km, reach_km, 18)] * 2)
    up = np.tile([0.0, 0, 1], (len(ground_km), 1))
    greens = static_greens(ground_km, up, cells.centre_km[owner], cells.edges_km[owner])
    ours = np.tensordot(greens, potency)
    theirs = cutde_displacement_m(table, np.pad(ground_km, [(0, 0), (0, 1)]))[:, 2]
    assert np.linalg.norm(theirs - ours) < 0.03 * np.linalg.norm(ours)


def test_a_run_that_describes_its_posterior_exports_the_slip_of_that_description(tmp_path):
    """Its slip is per unit area of the mean surface, whatever area the draws are per unit of."""
    run = stored("2/geodesy")
    cells = cells_and_shear(run)[0]
    draws = run.groups["posterior"]["potency"].values.reshape(-1, len(cells), 5)
    draws = draws * np.linspace(0.8, 1.2, len(cells))[:, None]
    per_m = 30e15 * buried_km2(cells)
    source = sheet_source(cells, draws, draws, per_m).on_cells
    run = replace(run, details=run.details | {"source": source})
    (table,) = written(run, "geoclaw", tmp_path)
    assert moment_nm(table) == pytest.approx(per_m @ source["slip_m"].values.ravel(), rel=1e-3)
    assert table["slip"].max() == pytest.approx(source["slip_m"].max().item(), rel=1e-4)
    rupture = read_nrml(*export(run, "nrml", tmp_path / "rupture.xml"))[0]
    assert float(rupture[0].text) == pytest.approx(magnitudes(per_m, draws)[0], abs=1e-3)


@pytest.mark.parametrize(("lon", "is_used"), [(20.02, True), (21.0, False)])
def test_a_rupture_starts_from_the_events_hypocentre_if_that_is_near(tmp_path, lon, is_used):
    run, keys = stored("2/geodesy"), {"mw": 6.7, "strike_deg": 140, "dip_deg": 60, "rake_deg": -90}
    start = {"hypocentre_lon": lon, "hypocentre_lat": 40, "hypocentre_depth_km": 9}
    event = Event(lon=20, lat=40, depth_km=8, **keys, **start)
    run = replace(run, settings=run.settings.model_copy(update={"event": event}))
    [path] = export(run, "nrml", tmp_path / "rupture.xml")
    assert ("The hypocentre is not known" not in path.read_text()) == is_used
    assert (float(read_nrml(path)[0][2].get("lon")) == pytest.approx(lon)) == is_used


def with_slip(run, pattern):
    """The run with one mechanism, and the (nx, ny) slip `pattern`, on its reference plane."""
    frame, posterior = run.sheet.frame, run.groups["posterior"]
    unit = tensors.to_coefficients(tensors.double_couple(frame.strike_deg, frame.dip_deg, 90))
    potency = np.broadcast_to(pattern.reshape(-1, 1) * unit, posterior["potency"].shape)
    posterior = posterior.assign(potency=posterior["potency"].copy(data=potency))
    sheet = replace(run.sheet, draws=0 * run.sheet.draws)
    return replace(run, sheet=sheet, groups=run.groups | {"posterior": posterior})


@pytest.mark.parametrize("patch", [np.s_[2:6, 1:3], np.s_[7:8, 0:1], np.s_[0:9, 0:3]])
def test_nrml_covers_the_cells_that_slipped(tmp_path, patch):
    pattern = np.full((9, 5), 1e-3)
    pattern[patch] = 2
    run = with_slip(stored("2/geodesy"), pattern)
    (net,) = read_nrml(*export(run, "nrml", tmp_path / "rupture.xml"))[1]
    local_km = run.sheet.frame.geographic_to_local(net.reshape(-1, 3))
    lines_km = run.sheet.x_km, run.sheet.y_km
    for line_km, span, found_km in zip(lines_km, patch, local_km.T, strict=False):
        expected_km = line_km[span][[0, -1]] + np.diff(line_km)[0] * np.array([-0.5, 0.5])
        np.testing.assert_allclose([found_km.min(), found_km.max()], expected_km, atol=0.01)


def test_nrml_leaves_out_a_segment_that_hardly_slipped(tmp_path):
    quiet, main = (with_slip(stored("2/geodesy"), np.full((9, 5), slip_m)) for slip_m in (0.1, 2))
    main = replace(main, sheet=replace(main.sheet, frame=replace(main.sheet.frame, lat=41)))
    run = replace(quiet, segments={"quiet": quiet, "main": main})
    (net,) = read_nrml(*export(run, "nrml", tmp_path / "rupture.xml"))[1]
    assert net[..., 1].min() > 40.5


@pytest.mark.parametrize("lift_km", [4.9, 12, 12.4, 20])
def test_moment_from_the_air_piles_no_slip_on_a_sliver(tmp_path, lift_km):
    run = with_slip(stored("2/waveforms"), np.ones((11, 3)))
    frame = replace(run.sheet.frame, depth_km=run.sheet.frame.depth_km - lift_km)
    run = replace(run, sheet=replace(run.sheet, frame=frame))
    (table,) = written(run, "geoclaw", tmp_path)
    source = run.details["source"]
    assert moment_nm(table) == pytest.approx(float(source["moment_per_m"].sum()), rel=1e-3)
    assert table["slip"].max() < 2 * np.average(table["slip"], weights=table["area"])


def test_rectangles_cover_their_cells_where_the_strike_runs_across_the_grid(tmp_path):
    sheet = (run := stored("2/waveforms")).sheet
    xy_km = grid_points(*np.linspace(*sheet.bounds_km, 30).T)
    tilt = np.linalg.lstsq(sheet.splines.basis(xy_km).toarray(), 0.02 * xy_km[:, 0])[0]
    sheet = replace(sheet, frame=replace(sheet.frame, dip_deg=0.01), draws=tilt[None])
    (table,) = written(replace(run, sheet=sheet), "geoclaw", tmp_path, slip_m=1, rake_deg=90)
    along_x_km, along_y_km = np.diff(sheet.x_km)[0], np.diff(sheet.y_km)[0]
    assert along_x_km > 2 * along_y_km
    aspect = np.median(table["length"] / table["width"])
    assert aspect == pytest.approx(along_y_km / along_x_km, rel=0.01)


def test_polygons_tile_the_map_and_are_cut_at_the_date_line(tmp_path):
    run, uniform = stored("1/events"), {"slip_m": 2, "rake_deg": 90}
    table, shapes = read_polygons(*export(run, "geojson", tmp_path / "slip.geojson", **uniform))
    parts = shapely.get_parts(shapes)
    assert len(parts) > len(shapes) and shapely.is_valid(shapes).all()
    assert all(part.exterior.is_ccw for part in parts)
    assert shapely.total_bounds(shapes)[[0, 2]].tolist() == [-180, 180]
    rings = read_gmt(*export(run, "gmt", tmp_path / "slip.gmt", **uniform))[1]
    whole = shapely.union_all([shapely.Polygon(ring[:, :2]) for ring in rings])
    assert whole.geom_type == "Polygon" and not whole.interiors
    assert whole.area == pytest.approx(shapely.area(shapes).sum(), rel=1e-4)
    assert set(table["slip_m"]) == {2}


@given(st.floats(-200, 200) | st.sampled_from([-181.0, -180.0, 179.0, 180.0]), st.floats(0.1, 3))
def test_cutting_a_ring_at_the_date_line_keeps_its_area(west, size):
    ring = np.array([[0.5, 0], [1, 0.3], [0.8, 1], [0, 0.6]]) * size + [west, 0]
    parts = [shapely.Polygon(part) for part in split_ring(ring)]
    assert shapely.area(parts).sum() == pytest.approx(shapely.Polygon(ring).area)
    assert np.abs(shapely.total_bounds(parts)).max() <= 180 + 1e-9


@pytest.mark.parametrize("name", ["2/geodesy", "1/segments", "1/normals"])
def test_a_mesh_has_the_spacing_that_was_asked_for(tmp_path, name):
    def sides_and_area(**options):
        mesh = meshio.read(export(stored(name), "vtk", tmp_path / "fault.vtk", **options)[0])
        corners = mesh.points[mesh.cells_dict["triangle"]]
        sides = corners - np.roll(corners, 1, axis=1)
        area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
        return np.sort(np.linalg.norm(sides, axis=2))[:, 1], area

    coarse_km, area_km2 = sides_and_area()
    spacing_km = float(np.median(coarse_km)) / 3
    fine_km, fine_km2 = sides_and_area(spacing_km=spacing_km)
    assert 0.7 * spacing_km < np.median(fine_km) <= spacing_km
    assert fine_km.max() < 1.5 * spacing_km and fine_km2 == pytest.approx(area_km2, rel=0.02)
    with pytest.raises(bf.InputError, match="Raise --spacing"):
        sides_and_area(spacing_km=0.001)
