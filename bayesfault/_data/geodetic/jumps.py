"""Unwrapping jumps: parts of an interferogram that are offset from the rest by whole fringes.

A part's evidence is that of an offset of unknown size. Its prior is that of its border, which
turns left or right at random as it passes between neighbouring points.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array, spread_rows

#: A fringe is 1.6 to 12 cm, by the radar's band, and a jump is one or a few.
JUMP_SD_M = 0.1
_SHARE_OF_TRACKS_WITH_A_JUMP = 0.1
#: The search starts from discs about this many points, which hold these shares of all the points.
_CENTRES, _DISC_SHARES = 140, (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)


@dataclass(frozen=True, eq=False)
class JumpSearch:
    """Taking offsets o from the points adds `force` · o − o · `precision` o / 2 to the log
    likelihood. A part is (n,), one at its points and zero elsewhere."""

    points_km: Array  #: (n, 2)
    force: Array
    precision: Array

    @cached_property
    def _laplacian(self) -> Array:
        """Its quadratic form counts the pairs of neighbours that a part's border separates."""
        starts, others = Delaunay(self.points_km, qhull_options="QJ").vertex_neighbor_vertices
        neighbours = sparse.csr_array((np.ones(len(others)), others, starts))
        return np.diag(np.diff(starts)) - neighbours.toarray()

    def _log_prior(self, border: Array) -> Array:
        first_steps = np.trace(self._laplacian) / 2
        return np.log(_SHARE_OF_TRACKS_WITH_A_JUMP / first_steps) - np.log(2) * border

    def _log_odds(self, force: Array, precision: Array, border: Array) -> Array:
        weight = 1 + JUMP_SD_M**2 * precision.clip(0)
        return ((JUMP_SD_M * force) ** 2 / weight - np.log(weight)) / 2 + self._log_prior(border)

    def log_prior(self, part: Array) -> float:
        """Of a jump there, over that of none."""
        return float(self._log_prior(part @ self._laplacian @ part))

    def likeliest(self) -> Array:
        """The smaller side of a jump. It may be empty."""
        count = len(self.force)
        distance_km = cdist(self.points_km[spread_rows(count, _CENTRES)], self.points_km)
        radii_km = np.quantile(distance_km, _DISC_SHARES, axis=1, keepdims=True)
        parts, log_odds = self._grown(1.0 * (distance_km <= radii_km).reshape(-1, count))
        part = parts[log_odds.argmax()]
        return 1 - part if part.mean() > 0.5 else part

    def _grown(self, parts: Array) -> tuple[Array, Array]:
        """Points join or leave each of the (m, n) parts, while that raises its log odds."""
        forms, growing = (self.precision, self._laplacian), np.arange(len(parts))
        pulls = np.array([parts @ form for form in forms])
        diagonals = np.array([np.diag(form) for form in forms])[:, None]
        log_odds = self._log_odds(parts @ self.force, *np.sum(pulls * parts, axis=2))
        while len(growing):
            own, pull, sign = parts[growing], pulls[:, growing], 1 - 2 * parts[growing]
            squares = np.sum(pull * own, axis=2, keepdims=True) + 2 * sign * pull + diagonals
            changed = self._log_odds(own @ self.force[:, None] + sign * self.force, *squares)
            gains = changed.max(axis=1) > log_odds[growing] + 1e-9
            growing, point = growing[gains], changed.argmax(axis=1)[gains]
            log_odds[growing], step = changed[gains, point], sign[gains, point]
            parts[growing, point] += step
            pulls[:, growing] += step[:, None] * np.array([form[point] for form in forms])
        return parts, log_odds
