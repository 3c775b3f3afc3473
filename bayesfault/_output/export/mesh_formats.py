"""The triangle formats: VTK, STL and GOCAD TSurf."""

import struct

import numpy as np

from bayesfault._arrays import Array
from bayesfault._errors import InputError
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.sheet import Sheet
from bayesfault._output.export.mesh import (
    ABOVE_GROUND,
    Mesh,
    node_values,
    triangulate,
    unwrapped_lon_lat,
)
from bayesfault._output.results import Results

#: The columns of `surface.csv` that go with the mean surface, and their units.
_COLUMNS = {"z_sd_km": "km", "constrained": "unitless", "potency_m": "m", "slip_m": "m"}
_UNITS = _COLUMNS | {"lon": "deg", "lat": "deg", "depth_km": "km"}


def projection(frame: Frame, unit: str) -> str:
    """The PROJ string of the map axes."""
    return f"+proj=stere +lat_0={frame.lat:.6f} +lon_0={frame.lon:.6f} +datum=WGS84 +units={unit}"


def _axes(frame: Frame, unit: str) -> str:
    if frame.geographic:
        return f"east, north, up in {unit}: {projection(frame, unit)}"
    return f"local x, y, z in {unit}"


def _mesh(run: Results, sheet: Sheet) -> Mesh:
    names = [name for name in _COLUMNS if name in run.surface]
    mesh = triangulate(sheet, {name: node_values(run, name) for name in names})
    if not len(mesh.triangles):
        raise InputError(ABOVE_GROUND)
    mesh.values["constrained"] = mesh.values["constrained"].round()
    if sheet.frame.geographic:
        lon, lat = unwrapped_lon_lat(sheet.frame, mesh.points_km)
        mesh.values.update(lon=lon, lat=lat, depth_km=0 - mesh.points_km[:, 2])
    return mesh


def _rows(values: Array, start: str = "") -> list[str]:
    table = values.reshape(len(values), -1).tolist()
    return [start + " ".join(f"{value:.12g}" for value in row) for row in table]


def vtk(run: Results, sheet: Sheet, label: str) -> str:
    """Legacy VTK: an unstructured grid, which more programs read than polygonal data."""
    mesh = _mesh(run, sheet)
    points, cells = len(mesh.points_km), len(mesh.triangles)
    lines = ["# vtk DataFile Version 3.0", f"bayesfault {label}; {_axes(sheet.frame, 'km')}"]
    lines += ["ASCII", "DATASET UNSTRUCTURED_GRID", f"POINTS {points} double"]
    lines += [*_rows(mesh.points_km), f"CELLS {cells} {4 * cells}", *_rows(mesh.triangles, "3 ")]
    lines += [f"CELL_TYPES {cells}", *["5"] * cells]
    lines += [f"POINT_DATA {points}", f"FIELD values {len(mesh.values)}"]
    for name, values in mesh.values.items():
        lines += [f"{name} 1 {points} double", *_rows(values)]
    return "\n".join(lines) + "\n"


def stl(run: Results, sheet: Sheet, label: str) -> bytes:
    """Binary STL, whose header of 80 bytes has room for the axes and no more."""
    mesh, frame = _mesh(run, sheet), sheet.frame
    corners = mesh.points_km[mesh.triangles]
    normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("", "<u2")])
    facets["normal"] = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    facets["corners"] = corners
    header = projection(frame, "km") if frame.geographic else _axes(frame, "km")
    return struct.pack("<80sI", header.ljust(80).encode(), len(facets)) + facets.tobytes()


def tsurf(run: Results, sheet: Sheet, label: str) -> str:
    """In metres with z up, as community fault models are."""
    mesh = _mesh(run, sheet)
    table = np.column_stack([1000 * mesh.points_km, *mesh.values.values()])
    lines = [
        "GOCAD TSurf 1",
        "HEADER {",
        f"name: bayesfault {label}",
        "}",
        f"# {_axes(sheet.frame, 'm')}",
        "GOCAD_ORIGINAL_COORDINATE_SYSTEM",
        "NAME Default",
        'AXIS_NAME "X" "Y" "Z"',
        'AXIS_UNIT "m" "m" "m"',
        "ZPOSITIVE Elevation",
        "END_ORIGINAL_COORDINATE_SYSTEM",
        "GEOLOGICAL_TYPE fault",
        "PROPERTIES " + " ".join(mesh.values),
        "ESIZES" + " 1" * len(mesh.values),
        "UNITS " + " ".join(_UNITS[name] for name in mesh.values),
        "TFACE",
        *_rows(np.column_stack([np.arange(1, len(table) + 1), table]), "PVRTX "),
        *_rows(mesh.triangles + 1, "TRGL "),
        "END",
    ]
    return "\n".join(lines) + "\n"
