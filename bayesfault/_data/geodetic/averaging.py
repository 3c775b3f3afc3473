"""A whole interferogram, or a dense network, as the means of a few hundred cells."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesfault._arrays import Array

# The variation, as a share of the track's own, that even a flat cell counts as having: it keeps
# cells in the far field, which fix the ramp.
_BACKGROUND = 0.1
#: A cell's mean is predicted from the centres of at most this many parts of it.
_PARTS_PER_CELL = 6


@dataclass(frozen=True, eq=False)
class Averaging:
    """Pixels are grouped into parts, and parts into cells. Each row of a matrix sums to one."""

    parts: sparse.csr_array  #: (parts, pixels)
    cells: sparse.csr_array  #: (cells, parts)
    pixel_count: Array  #: (cells,)

    @property
    def whole(self) -> sparse.csr_array:
        """(cells, pixels)"""
        return self.cells @ self.parts


def average(points_km: Array, los_m: Array, most_cells: int) -> Averaging:
    """Cells are smallest where the displacement varies. With few enough pixels, each is a cell."""
    pixels = np.arange(len(los_m))
    cells = list(pixels[:, None])
    if len(pixels) > most_cells:
        cells = _split(points_km, los_m, pixels, most_cells, _BACKGROUND * los_m.std() + 1e-12)
    groups = [_split(points_km, los_m, own, _PARTS_PER_CELL, np.inf) for own in cells]
    parts = [part for group in groups for part in group]
    sizes, counts = np.array([len(part) for part in parts]), np.array([len(c) for c in cells])
    part_of = np.repeat(np.arange(len(parts)), sizes)
    cell_of = np.repeat(np.arange(len(cells)), [len(group) for group in groups])
    return Averaging(
        sparse.csr_array((1 / sizes[part_of], (part_of, np.concatenate(parts)))),
        sparse.csr_array((sizes / counts[cell_of], (cell_of, np.arange(len(parts))))),
        counts,
    )


def _split(
    points_km: Array, los_m: Array, members: Array, count: int, background_m: float
) -> list[Array]:
    """Halve the group of largest width × variation until there are `count`."""

    def group(own: Array) -> tuple[float, int, int, Array]:
        width_km = [np.ptp(points_km[own, axis]) for axis in (0, 1)]
        urgency = max(width_km) * (1 + los_m[own].std() / background_m)
        return -urgency, int(own[0]), int(np.argmax(width_km)), own

    groups = [group(members)]
    while len(groups) < count and groups[0][0] < -1e-9:
        _, _, axis, own = heapq.heappop(groups)
        along = points_km[own, axis]
        lower = along < (along.min() + along.max()) / 2
        heapq.heappush(groups, group(own[lower]))
        heapq.heappush(groups, group(own[~lower]))
    return [own for *_, own in sorted(groups, key=lambda entry: entry[1])]
