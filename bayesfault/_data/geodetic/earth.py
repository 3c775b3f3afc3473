"""The elastic earth that takes potency to displacements of the ground."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayesfault._arrays import Array
from bayesfault._config.geodesy import StaticSettings
from bayesfault._data.structure import read_layers
from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import Frame, geographic_centre
from bayesfault._greens.layers import Layers

# The ground over a cell is a mean of the heights of this many of the nearest points.
_GROUND_POINTS = 8
#: Boore and Joyner's (1997) generic rock, over the speeds of ak135's crust and mantle.
TYPICAL_CRUST = Layers.from_rows(
    [
        (1.0, 3.64, 2.1, 2.3),
        (3.0, 5.2, 3.0, 2.55),
        (16.0, 5.8, 3.46, 2.72),
        (15.0, 6.5, 3.85, 2.92),
        (0.0, 8.04, 4.48, 3.32),
    ]
)
#: That crust is only a guess, so its table need be no finer than 1%.
_TYPICAL_LOG_STEP = 0.1


@dataclass(frozen=True, eq=False)
class ElasticEarth:
    """H for displacements along `look` (n, 3), in true east-north-up, at `lon` and `lat`.

    It is a uniform half-space, plus `layering` times what the solid `layers` add to it. Without
    them the half-space has this `poisson`, and the layers are those of a typical crust.
    """

    lon: Array
    lat: Array
    look: Array
    poisson: float = 0.25
    layers: Layers | None = None
    height_km: Array | None = None  #: (n,) above sea level
    averaging: sparse.csr_array | None = None  #: (rows, n), where rows are means over points
    layering: float = 1.0
    _in_map_axes: dict[Frame, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def __call__(self, cells: Cells) -> Array:
        return self.of_patches(cells.frame, cells.centre_km, cells.edges_km)

    def of_patches(self, frame: Frame, centre_km: Array, edges_km: Array) -> Array:
        """(rows, patches, 5) for parallelograms in the map axes of `frame`."""
        from bayesfault._greens.static import static_greens
        from bayesfault._greens.static_layered import layered_excess

        place, poisson = (*self._in_axes_of(frame), centre_km, edges_km), self.poisson
        if self.layers is not None:
            ratio = (self.layers.vp_km_s[0] / self.layers.vs_km_s[0]) ** 2
            poisson = float((ratio - 2) / (2 * ratio - 2))
        height_km = 0.0 if self.height_km is None else self.height_km
        greens = static_greens(*place, poisson, height_km, self.ground_km(frame, centre_km))
        if self.layering and self.layers is None:
            greens += self.layering * layered_excess(TYPICAL_CRUST.rows, _TYPICAL_LOG_STEP)(*place)
        elif self.layering and self.layers is not None and len(self.layers.top_km) > 1:
            greens += self.layering * layered_excess(self.layers.rows)(*place)
        return self._averaged(greens)

    def _averaged(self, values: Array) -> Array:
        if self.averaging is None:
            return values
        from bayesfault._greens.static import averaged

        return averaged(self.averaging, values)

    def ground_km(self, frame: Frame, over_km: Array) -> Array:
        """(n,) the height of the ground over (n, 3) points in map axes."""
        if self.height_km is None:
            return np.zeros(len(over_km))
        counts = range(1, min(_GROUND_POINTS, len(self.lon)) + 1)
        distance_km, nearest = KDTree(self._in_axes_of(frame)[0]).query(over_km[:, :2], counts)
        return np.average(self.height_km[nearest], axis=1, weights=1 / (distance_km**2 + 1))

    def _in_axes_of(self, frame: Frame) -> tuple[Array, Array]:
        if not frame.geographic:
            raise InputError("GNSS and InSAR need a reference plane with lon and lat.")
        if frame not in self._in_map_axes:
            look = np.einsum("rij,rj->ri", frame.turn_to_map(self.lon, self.lat), self.look)
            self._in_map_axes[frame] = map_points_km(self.lon, self.lat, frame), look
        return self._in_map_axes[frame]


def solid_layers(settings: StaticSettings) -> Layers | None:
    if settings.source_structure_path is None and settings.source_layers is None:
        return None
    layers = read_layers("source", settings.source_structure_path, settings.source_layers)
    return without_water(layers)


def without_water(layers: Layers) -> Layers:
    """Rock takes the place of any water, which bears no static load."""
    rows = np.array(layers.rows[layers.first_solid :])
    rows[0, 0] += layers.ground_km * (len(rows) > 1)
    return Layers.from_rows(rows)


def centred_on(lon: Array, lat: Array) -> Frame:
    centre_lon, centre_lat = geographic_centre(lon, lat)
    return Frame(lon=centre_lon, lat=centre_lat)


def map_points_km(lon: Array, lat: Array, frame: Frame | None = None) -> Array:
    """(n, 2) east and north, about the frame's epicentre or else the points' own centre."""
    frame = frame or centred_on(lon, lat)
    return frame.geographic_to_map(np.column_stack([lon, lat, np.zeros_like(lon)]))[:, :2]
