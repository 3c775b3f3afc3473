"""The displacement and stress that one segment's slip causes, on its surfaces and on a plane."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from bayesfault._arrays import Array
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells, grid_points
from bayesfault._geometry.frame import plane_axes, strike_and_dip
from bayesfault._geometry.sheet import Sheet
from bayesfault._greens.dislocations import Dislocations
from bayesfault._output.export.slip import Slip
from bayesfault._output.own_earth import StoredEarth

#: Points within a cell, in shares of its edges, from which distances are measured.
_WITHIN_CELL = grid_points(*[np.linspace(-0.5, 0.5, 5)] * 2)


@dataclass(frozen=True, eq=False)
class Rupture:
    """One segment in one draw, as shear on the fault in a uniform half-space."""

    cells: Cells
    slip_m: Array  #: (cells, 3) of the +z side, in map axes

    @classmethod
    def of(cls, slip: Slip) -> "Rupture":
        normal = slip.cells.normal
        axes = plane_axes(*strike_and_dip(normal))
        hanging_wall_m = np.einsum("na,nai->ni", slip.vector_m, axes[:, :2])
        side = np.sign(np.sum(axes[:, 2] * normal, axis=1, keepdims=True))
        return cls(slip.cells, side * hanging_wall_m)

    def laid_on(self, plane: Cells) -> "Rupture":
        """Each cell keeps its potency, and its slip turns with it by the least rotation."""
        turned_m = np.einsum("nij,nj->ni", _least_rotation(self.cells, plane), self.slip_m)
        return Rupture(plane, turned_m * (self.cells.area_km2 / plane.area_km2)[:, None])

    def displacement_m(self, points_km: Array, poisson: float) -> Array:
        """(points, 3)."""
        source = Dislocations.of_cells(self.cells.centre_km, self.cells.edges_km, self.slip_m)
        return source.displacement_m(points_km, poisson)

    def stress_pa(self, points_km: Array, poisson: float, rigidity_pa: float) -> Array:
        """(points, 3, 3)."""
        source = Dislocations.of_cells(self.cells.centre_km, self.cells.edges_km, self.slip_m)
        return source.stress_pa(points_km, poisson, rigidity_pa)

    def is_near(self, points_km: Array) -> Array:
        """Within a cell's size of the fault, where the steps between cells govern the stress."""
        fault_km = (self.cells.centre_km[:, None] + _WITHIN_CELL @ self.cells.edges_km).reshape(
            -1, 3
        )
        distance_km = KDTree(fault_km[fault_km[:, 2] <= 0]).query(points_km)[0]
        return distance_km < np.sqrt(self.cells.spacing_km.prod())


@dataclass(frozen=True, eq=False)
class ApparentSource:
    """One segment in one draw, as its data saw it: whole tensors on the apparent surface."""

    cells: Cells
    potency_m_km2: Array  #: (cells, 3, 3) times the area, in map axes
    layering: float

    @classmethod
    def of(cls, slip: Slip, sheet: Sheet, earth: xr.Dataset) -> "ApparentSource":
        """`earth` is that draw of `details["earth"]`."""
        assert slip.potency_m is not None
        fault, offset_km = slip.cells, earth["offset_km"].values
        design = sheet.splines.at(fault.xy_km)
        z_km, slope = design.elevation(offset_km), design.slope(offset_km)
        cells = fault.lifted(fault.z_km - z_km, fault.slope - slope)
        return cls(cells, slip.potency_m * fault.area_km2[:, None, None], float(earth["layering"]))

    def laid_on(self, plane: Cells) -> "ApparentSource":
        turn = _least_rotation(self.cells, plane)
        return ApparentSource(plane, turn @ self.potency_m_km2 @ turn.mT, self.layering)

    def displacement_m(self, earth: StoredEarth) -> Array:
        """(points, 3) on the ground, in true east, north and up."""
        potency_m = tensors.to_coefficients(self.potency_m_km2) / self.cells.area_km2[:, None]
        greens = replace(earth, layering=self.layering)(self.cells)
        return np.tensordot(greens, potency_m).reshape(-1, 3)


def _least_rotation(cells: Cells, onto: Cells) -> Array:
    """(cells, 3, 3) that turns each normal to the other's: two reflections."""
    old, new = cells.normal[:, :, None], onto.normal[:, :, None]
    between = old + new
    return np.eye(3) - between @ between.mT / (1 + old.mT @ new) + 2 * new @ old.mT


def best_plane(draws: Sequence[Cells], moments_nm: Sequence[Array]) -> Cells:
    """Through the centroid of these draws, with their mean slope. Both are weighted by moment."""
    cells, weight = draws[0], np.concatenate(moments_nm)
    rows = [np.column_stack([own.xy_km, own.z_km, own.slope]) for own in draws]
    centroid_km, slope = np.split(np.average(np.concatenate(rows), axis=0, weights=weight), [3])
    z_km = centroid_km[2] + (cells.xy_km - centroid_km[:2]) @ slope
    return cells.lifted(z_km, np.tile(slope, (len(cells), 1)))
