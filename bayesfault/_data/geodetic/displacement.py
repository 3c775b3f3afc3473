"""What GNSS and InSAR share: each row is the ground's displacement along one direction."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.linear import LinearSystem, Potency
from bayesfault._data.operator import Operator
from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import Frame, geographic_centre
from bayesfault._readers.table import Table

if TYPE_CHECKING:
    import xarray as xr

# No earthquake has moved the ground this far.
_LARGEST_DISPLACEMENT_M = 60.0
# How well a grid of cells can place the trace, in cell widths.
_TRACE_BLUR_CELLS = 0.25
_OUTLIER_NOTE = "points disagree with their neighbours and were given less weight."


@dataclass(frozen=True, eq=False)
class HalfSpace:
    """H for displacements along `look` (rows, 3), in true east-north-up, at `lon` and `lat`."""

    lon: Array
    lat: Array
    look: Array
    poisson: float
    _in_map_axes: dict[Frame, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def __call__(self, cells: Cells) -> Array:
        from bayesfault._greens.static import static_greens

        frame = cells.frame
        if not frame.geographic:
            raise InputError("GNSS and InSAR need a reference plane with lon and lat.")
        if frame not in self._in_map_axes:
            look = np.einsum("rij,rj->ri", frame.turn_to_map(self.lon, self.lat), self.look)
            self._in_map_axes[frame] = map_points_km(self.lon, self.lat, frame), look
        points_km, look = self._in_map_axes[frame]
        return static_greens(points_km, look, cells.centre_km, cells.edges_km, self.poisson)


class Displacements(Operator):
    """Static displacements in metres, in a uniform half-space."""

    def __init__(self, observed_m: Array, half_space: HalfSpace, name: str, **noise: Any) -> None:
        super().__init__(observed_m, half_space, name=name, **noise)
        self.half_space = half_space
        self.lon, self.lat = half_space.lon, half_space.lat
        self._floor = self.noise
        #: how many points `retuned` gave less weight because the others contradict them
        self.outlier_count = 0

    def retuned(self, cells: Cells, coefficients: Array, prior_root: Array, located: bool) -> Self:
        """A copy whose noise has learned from a fit, with potency `coefficients` (cells, 5).

        `prior_root` (cells, 5, modes) is a root of the potency's prior covariance. A point beside
        the trace loses weight, since flat cells cannot tell on which side of it the fault passes.
        `located` is false while `cells` are only a guess at where the fault is.
        """
        step_km = _TRACE_BLUR_CELLS * cells.spacing_km.min()
        # A fourth difference along z ignores smooth change, and is of the size of any jump.
        jump_m: Any = sum(
            weight
            * self.signal(cells.lifted(cells.z_km + side * step_km, cells.slope), coefficients)
            for side, weight in ((-1, 0.25), (-0.5, -1), (0, 1.5), (0.5, -1), (1, 0.25))
        )
        signal_root = np.tensordot(self.matrix(cells), prior_root, axes=2)
        tuned = copy(self)
        tuned.noise, tuned.outlier_count = self._retuned_noise(jump_m**2, signal_root, located)
        tuned.notes = tuple(note for note in self.notes if not note.endswith(_OUTLIER_NOTE))
        if tuned.outlier_count:
            tuned.notes += (f"{tuned.outlier_count} of {len(self)} {_OUTLIER_NOTE}",)
        vars(tuned).pop("_whitening", None)
        return tuned

    def _retuned_noise(
        self, unresolved: Array, signal_root: Array, located: bool
    ) -> tuple[Array, int]:
        return self._floor + (unresolved if self._floor.ndim == 1 else np.diag(unresolved)), 0

    def _operator_of(self, kept: Array) -> Callable[[Cells], Array]:
        whole = self.half_space
        return HalfSpace(self.lon[kept], self.lat[kept], whole.look[kept], whole.poisson)

    def _spacings(self, cells: Cells) -> Array:
        points_km = map_points_km(self.lon, self.lat, cells.frame)
        return points_km / np.sqrt(np.prod(points_km.std(axis=0)) * 12 / len(points_km))

    def predictions(
        self, system: LinearSystem, potency: Potency, rng: np.random.Generator | None = None
    ) -> "xr.Dataset":
        explained = super().predictions(system, potency, rng)
        for variable in explained.data_vars.values():
            variable.attrs["units"] = "m"
        return explained.assign_coords(lon=("point", self.lon), lat=("point", self.lat))


def map_points_km(lon: Array, lat: Array, frame: Frame | None = None) -> Array:
    """(n, 2) east and north, about the frame's epicentre or else the points' own centre."""
    if frame is None:
        centre_lon, centre_lat = geographic_centre(lon, lat)
        frame = Frame(lon=centre_lon, lat=centre_lat)
    return frame.geographic_to_map(np.column_stack([lon, lat, np.zeros_like(lon)]))[:, :2]


def read_metres(table: Table, column: str) -> Array:
    """A column of displacements, with NaN where a cell is empty."""
    values = table.numbers(column, allow_empty=True)
    cause = "no earthquake moves the ground so far. Is the unit in the heading right?"
    table.refuse(np.abs(values) > _LARGEST_DISPLACEMENT_M, column, cause)
    return values
