"""GNSS and InSAR of a curved fault, from triangular dislocations that the inversion never uses."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.model_file import Tables
from bayesfault._data.geodetic.noise import ExponentialNoise
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.frame import Frame
from bayesfault._simulate.columns import write_columns

_HALF_LENGTH_KM, _HALF_WIDTH_KM = 18.0, 9.0
_MESH_NODES = (31, 17)
_PEAK_SLIP_M = 2.5
_GNSS_STATIONS, _GNSS_SD_M = 25, np.array([0.002, 0.002, 0.005])
_TRACK_POINTS = 450
_TRACK_NOISE = ExponentialNoise(sd_m=0.008, length_km=10.0, white_share=0.05)
_LOOKS = {"ascending": (-0.61, -0.11, 0.785), "descending": (0.61, -0.11, 0.785)}


@dataclass(frozen=True)
class _Fault:
    frame: Frame
    elevation_km: Callable[[Array, Array], Array]
    rake_deg: float
    dip_error_deg: float  #: of the plane in the model file


_FAULTS = {
    # A normal fault whose dip falls from 69° at the top to 21° at the bottom.
    "listric": _Fault(Frame(140, 45, 20.0, 40.0, 8.5), lambda x, y: y**2 / 40, -90, 15),
    # A strike-slip fault whose dip changes by 48° from one end to the other.
    "twisted": _Fault(Frame(50, 65, 20.0, 40.0, 10.5), lambda x, y: x * y / 40, 10, -15),
}
SHAPES = tuple(_FAULTS)


def simulate_geodetic(shape: str, out: Path, rng: np.random.Generator) -> Tables:
    """Write gnss.csv, two insar-*.csv and truth.csv in `out`, and return the model file's tables.

    The model's reference plane is 15° off the fault's mean plane, and its paths are relative.
    """
    fault = _FAULTS[shape]
    frame = fault.frame
    nodes_km, triangles_km, slip_m = _mesh(fault)

    def observe(count: int) -> tuple[Array, Array, Array]:
        # Denser near the fault, as a network or a quadtree would be.
        points_km = rng.normal(size=(count, 2)) * rng.choice([11.0, 25.0], size=(count, 1))
        ground = np.column_stack([points_km, np.zeros(count)])
        lon_lat = frame.map_to_geographic(ground)[:, :2]
        moved_m = _displacement(ground, triangles_km, slip_m)
        return points_km, lon_lat, np.einsum("nij,ni->nj", frame.turn_to_map(*lon_lat.T), moved_m)

    _, lon_lat, moved_m = observe(_GNSS_STATIONS)
    sd_m = np.broadcast_to(_GNSS_SD_M, moved_m.shape)
    out.mkdir(parents=True, exist_ok=True)
    header = "lon lat east_m north_m up_m east_sd_m north_sd_m up_sd_m"
    write_columns(out / "gnss.csv", header, lon_lat, rng.normal(moved_m, sd_m), sd_m, decimals=6)
    data = [{"kind": "gnss", "path": "gnss.csv"}]
    for track, direction in _LOOKS.items():
        points_km, lon_lat, moved_m = observe(_TRACK_POINTS)
        look = np.tile(np.array(direction) / np.linalg.norm(direction), (_TRACK_POINTS, 1))
        root = np.linalg.cholesky(_TRACK_NOISE.covariance(points_km))
        ramp_m = rng.normal(0, 0.03) + points_km @ rng.normal(0, 3e-4, 2)
        los_m = moved_m @ look[0] + ramp_m + root @ rng.normal(size=_TRACK_POINTS)
        name = f"insar-{track}.csv"
        write_columns(
            out / name, "lon lat los_m look_e look_n look_u", lon_lat, los_m, look, decimals=6
        )
        data.append({"kind": "insar", "path": name})
    truth = frame.local_to_geographic(nodes_km)
    write_columns(
        out / "truth.csv", "lon lat depth_km potency", truth, _slip_m(nodes_km), decimals=6
    )
    return {
        "reference": asdict(replace(frame, dip_deg=frame.dip_deg + fault.dip_error_deg)),
        "grid": {"x_km": [-20.0, 20.0], "y_km": [-10.0, 10.0], "spacing_km": [2.5, 2.0]},
        "data": data,
    }


def _slip_m(local_km: Array) -> Array:
    """Falls to zero at the edges of the mesh, and is larger toward one end."""
    x, y = local_km[:, 0] / _HALF_LENGTH_KM, local_km[:, 1] / _HALF_WIDTH_KM
    return _PEAK_SLIP_M * (1 - x**2) * (1 - y**2) * (1 + 0.3 * np.sin(np.pi * x))


def _mesh(fault: _Fault) -> tuple[Array, Array, Array]:
    """Nodes (n, 3) in local axes; triangles (t, 3, 3) and their slip vectors (t, 3) in map axes."""
    xy_km = grid_points(
        np.linspace(-_HALF_LENGTH_KM, _HALF_LENGTH_KM, _MESH_NODES[0]),
        np.linspace(-_HALF_WIDTH_KM, _HALF_WIDTH_KM, _MESH_NODES[1]),
    )
    nodes_km = np.column_stack([xy_km, fault.elevation_km(*xy_km.T)])
    stride = _MESH_NODES[1]
    corner = np.arange(len(xy_km)).reshape(_MESH_NODES)[:-1, :-1].reshape(-1, 1, 1)
    halves = np.array([[0, stride, stride + 1], [0, stride + 1, 1]])
    local_km = nodes_km[(corner + halves).reshape(-1, 3)]
    normal = np.cross(local_km[:, 1] - local_km[:, 0], local_km[:, 2] - local_km[:, 0])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    rake = np.radians(fault.rake_deg)
    direction = np.array([np.cos(rake), np.sin(rake), 0.0])
    direction = direction - normal * (normal @ direction)[:, None]
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    slip_m = _slip_m(local_km.mean(axis=1))[:, None] * direction @ fault.frame.axes
    return nodes_km, fault.frame.local_to_map(local_km), slip_m


def _displacement(ground_km: Array, triangles_km: Array, slip_m: Array) -> Array:
    from cutde.geometry import compute_efcs_to_tdcs_rotations
    from cutde.halfspace import disp_free

    own_axes = np.einsum("tij,tj->ti", compute_efcs_to_tdcs_rotations(triangles_km), slip_m)
    return disp_free(ground_km, triangles_km, np.ascontiguousarray(own_axes), 0.25)
