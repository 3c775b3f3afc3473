"""How far the fault lies from the apparent surface, on which its slip seems to act.

The data that see slip cannot tell the two apart, so only a trace or aftershocks narrow this.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesfault._arrays import Array, Symbolic
from bayesfault._config.settings import LogNormal
from bayesfault._data.collection import Datasets
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.variables import Hyperprior, Normal
from bayesfault._geometry.segment import Segment

#: What flat layers leave out: water, relief, and rock that changes sideways.
APPARENT_DEPTH = LogNormal(median=1, log_sd=0.09)
#: The part of that shift which changes from place to place, across a fault of any dip.
_PER_DEPTH = 0.05
_WHITE = "undulation_white"
_MODES_PER_SEGMENT = 9
#: The hyperpriors of a fault that must be flat.
NO_UNDULATION = {"undulation": 0.0, "undulation_per_depth": 0.0, _WHITE: 0.0}


def undulation_priors(segment: Segment) -> dict[str, Hyperprior]:
    """Slip leans from the surface by θ = 1/√(κA) over patches of area A. So strands and bends that
    the surface lacks stray from it by θ √A / 2π, which is `undulation` over √κ."""
    modes = {"undulation_mode": np.arange(_MODES_PER_SEGMENT * len(segment.each))}
    sizes = {"undulation": 1 / (2 * np.pi), "undulation_per_depth": _PER_DEPTH}
    return sizes | {_WHITE: Normal(0.0, 1.0, modes)}


def _cosines(segment: Segment) -> Array:
    """(K, modes) the smoothest, whose squares sum to one on average."""
    low_km, high_km = segment.bounds_km
    orders = np.argwhere(np.ones((_MODES_PER_SEGMENT,) * 2))
    wavenumbers = np.pi * orders / (high_km - low_km)
    kept = np.argsort(np.hypot(*wavenumbers.T), kind="stable")[:_MODES_PER_SEGMENT]
    phases = (segment.splines.control_points_km - low_km)[:, None] * wavenumbers[kept]
    cosines = np.cos(phases).prod(axis=-1)
    return cosines / np.sqrt(len(kept) * np.mean((segment.design.z @ cosines) ** 2, axis=0))


@dataclass(frozen=True, eq=False)
class Offset:
    """The coefficients of the fault, less those of the apparent surface."""

    depth_km: Array  #: (K,) of the reference plane, below the ground
    rise_km: Array  #: (K,) what would take that plane up by its depth
    cosines: Array  #: (K, modes)

    @classmethod
    def of(cls, segment: Segment, data: Datasets) -> "Offset":
        grounds_km, depths_km, rises_km = data.ground_km(segment.cells), [], []
        for own, cells in zip(segment.each, segment.cells.slices, strict=True):
            points_km = np.pad(own.splines.control_points_km, [(0, 0), (0, 1)])
            depths_km.append(grounds_km[cells].mean() - own.frame.local_to_map(points_km)[:, 2])
            rises_km.append(depths_km[-1] * own.frame.axes[2, 2])  # slip absorbs a move within it
        cosines = linalg.block_diag(*map(_cosines, segment.each))
        return cls(np.concatenate(depths_km), np.concatenate(rises_km), cosines)

    def _size_km(self, values: Mapping[str, Any], array: Any = np.asarray) -> Symbolic:
        """(K,) the undulation's standard deviation. It is never quite zero, to have a slope."""
        at_depth_km2 = values["undulation_per_depth"] ** 2 * array(self.depth_km**2)
        return (values["undulation"] ** 2 / values["kappa"] + at_depth_km2 + 1e-24) ** 0.5

    def _shape(self, values: Mapping[str, Any], array: Any = np.asarray) -> Symbolic:
        return array(self.cosines) @ (values[_WHITE] + array(0 * self.cosines[0]))

    def at(self, values: Mapping[str, Any], array: Any = np.asarray) -> Symbolic:
        """(K,) in km. `array` makes an array fit to be combined with `values`."""
        undulation_km = self._size_km(values, array) * self._shape(values, array)
        return (values["apparent_depth"] - 1) * array(self.rise_km) + undulation_km

    def pull_back(self, values: Mapping[str, Any], by_offset: Array) -> dict[str, Any]:
        size_km = self._size_km(values)
        by_half_variance = by_offset * self._shape(values) / size_km
        by_undulation = by_half_variance.sum() * values["undulation"] / values["kappa"]
        by_per_depth = by_half_variance @ self.depth_km**2 * values["undulation_per_depth"]
        return {
            "apparent_depth": by_offset @ self.rise_km,
            "undulation": by_undulation,
            "undulation_per_depth": by_per_depth,
            "kappa": -by_undulation * values["undulation"] / (2 * values["kappa"]),
            _WHITE: by_offset * size_km @ self.cosines,
        }

    def blurring(self, seen: Gaussian, values: Mapping[str, Any], depth_sd: float) -> Gaussian:
        """What data that see the apparent surface say of the fault, with the offset unknown.

        `seen` is their likelihood of the fault at `values`; `depth_sd` is `apparent_depth`'s.
        """
        size_km = self._size_km(values)[:, None]
        root = np.column_stack([depth_sd * self.rise_km, size_km * self.cosines])
        apparent = seen.less(self.at(values))
        pull = apparent.precision @ root
        absorbed = np.linalg.solve(np.eye(root.shape[1]) + root.T @ pull, pull.T)
        information = apparent.information_vector - apparent.information_vector @ root @ absorbed
        return Gaussian(sparse.csr_array(apparent.precision - pull @ absorbed), information)
