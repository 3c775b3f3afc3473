"""The tilt n* − n as a Gaussian field: the paper's generalised prior Q, with a correlation length.

Each of its two components has covariance m² [(Matérn₃⁄₂(r / ℓ) + η² δ) / √(wᵢ wⱼ) + β²], for
weights w. On cells of area A, 1/κ = m² (A (1 + η² + β²) + 2πℓ²): the variance times the area over
which it is shared. So ℓ, η and β only divide up what κ allows. With ℓ and β at zero, that is the
von Mises–Fisher prior to second order. The tilt is linearised in the surface and in the potency,
so both can be integrated out.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array, Symbolic
from bayesfault._data.field import matern
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import normal_from_slope
from bayesfault._geometry.segment import Segment
from bayesfault._model.couplings.conditional import nodal_normal
from bayesfault._model.potency_prior import PotencyModes

#: Only this many of the smoothest patterns of each component are used, so that neither the cost
#: nor what is learned depends on how finely a field was sampled.
MOST_PATTERNS = 48
#: Below this share of the largest potency, a cell's planes grow no worse.
_LEAST_POTENCY = 0.15
#: A tensor has less if its plane is 30° from the surface, or its rake is 60° from the fault's.
_LEAST_SLIP_SHARE = 0.5
_LOG_LENGTH_STEP = 0.3
TILT_HYPERPARAMETERS = ("kappa", "tilt_length", "tilt_noise", "shared_tilt", "shared_rotation")


def tilt_weights(potency: Array, counted: Array | bool = True) -> Array:
    """(n,) for (n, 5) potency: planes err more where little slipped.

    A typical cell has one, and a cell that is not `counted` has none.
    """
    size = np.linalg.norm(potency, axis=1) * counted
    square = size**2 + (_LEAST_POTENCY * size.max()) ** 2
    return counted * square / np.average(square, weights=size)


def _tangents(normal: Array) -> Array:
    """(2, n, 3) the x and y axes, turned with z onto each normal."""
    return np.eye(3)[:2, None] - normal.T[:2, :, None] * (normal + np.eye(3)[2]) / (
        1 + normal[:, 2:]
    )


def slips_with_fault(segment: Segment, xy_km: Array, potency: Array, normal: Array) -> Array:
    """(n,) whether each tensor is mostly slip on the surface, in its segment's mean direction.

    The others are noise, or another fault's. The better half of the potency always counts.
    """
    axes, owner = segment.axes_at(xy_km), segment.splines.owner(xy_km)
    tensor = axes @ tensors.from_coefficients(potency) @ axes.mT
    slip = np.einsum("tni,nij,nj->nt", _tangents(normal), tensor, normal)
    size, counted = np.linalg.norm(potency, axis=1) + 1e-300, np.ones(len(potency), bool)
    for own in (owner == index for index in np.unique(owner)):
        mean = slip[own].sum(axis=0)
        share = slip[own] @ mean / (np.linalg.norm(mean) + 1e-300) / size[own]
        median = np.quantile(share, 0.5, weights=size[own], method="inverted_cdf")
        counted[own] = share >= min(_LEAST_SLIP_SHARE, median)
    return counted


def smooth_patterns(xy_km: Array, count: int, span_km: float) -> Array:
    """(count, n) orthonormal, of the longest wavelengths on points that span this distance."""
    if count >= len(xy_km):
        return np.eye(len(xy_km))
    kernel = np.exp(-cdist(xy_km, xy_km) / span_km)
    return linalg.eigh(kernel, subset_by_index=[len(kernel) - count, len(kernel) - 1])[1].T


def _all_parts(values: Mapping[str, Any]) -> Symbolic:
    return 1 + values["tilt_noise"] ** 2 + values["shared_tilt"] ** 2


@dataclass(frozen=True, eq=False)
class TiltCovariance:
    """That of one component's patterns, as a sum of tabulated matrices."""

    xy_km: Array  #: (n, 2)
    cell_area_km2: float
    span_km: float  #: the diagonal of the points; on several segments, as if they were overlaid
    counted: Array  #: (n,) whether each cell has a say

    @cached_property
    def patterns(self) -> Array:
        own = smooth_patterns(self.xy_km[self.counted], MOST_PATTERNS, self.span_km)
        patterns = np.zeros((len(own), len(self.xy_km)))
        patterns[:, self.counted] = own
        return patterns

    @cached_property
    def log_lengths(self) -> Array:
        """From where neighbours are independent to where the whole field tilts as one."""
        ends_km = np.sqrt(self.cell_area_km2) / 16, 4 * self.span_km
        shortest, longest = np.log(ends_km)
        return np.arange(shortest, longest, _LOG_LENGTH_STEP)

    @cached_property
    def _correlations(self) -> list[Array]:
        distance_km, patterns = cdist(self.xy_km, self.xy_km), self.patterns
        return [patterns @ matern(distance_km, np.exp(k)) @ patterns.T for k in self.log_lengths]

    def table(self, root_weights: Array) -> Array:
        """(lengths + 2, patterns²): the correlation at each length, the shared part, the white."""
        shared = self.patterns @ root_weights
        matrices = [*self._correlations, np.outer(shared, shared), np.eye(len(shared))]
        return np.reshape(matrices, (len(matrices), -1))

    def _smooth_variance(self, values: Mapping[str, Any], array: Any) -> Symbolic:
        """m², in rad²."""
        own_km2 = array(self.cell_area_km2) * _all_parts(values)
        return 1 / (values["kappa"] * (own_km2 + 2 * np.pi * values["tilt_length"] ** 2))

    def variance(self, values: Mapping[str, Any]) -> Symbolic:
        """Of a typical cell's tilt, in rad². It is at most 1 / (κ A)."""
        return self._smooth_variance(values, np.asarray) * _all_parts(values)

    def strengths(
        self, values: Mapping[str, Any], xp: Any = np, array: Any = np.asarray
    ) -> Symbolic:
        """The weights of `table`. Nearby lengths are blended, which is smooth in ℓ."""
        steps = (xp.log(values["tilt_length"] + 1e-30) - array(self.log_lengths)) / _LOG_LENGTH_STEP
        energy = steps**2 / (2 * 0.6**2)
        blend = xp.exp(energy.min() - energy)
        variance = self._smooth_variance(values, array)
        turn_rad = values.get("shared_rotation", 0) * np.pi / 180
        shared = values["shared_tilt"] ** 2 + turn_rad**2 / variance
        others = xp.stack([shared, values["tilt_noise"] ** 2])
        total = blend.sum() + 1e-30  # or PyTensor would swap in SciPy's softmax, which is slow
        return variance * xp.concatenate([blend / total, others])

    def between(self, first_km: Array, second_km: Array, values: Mapping[str, Any]) -> Array:
        """The covariance of one component at two sets of points, of the Matérn part alone."""
        strengths, distance_km = self.strengths(values)[:-2], cdist(first_km, second_km)
        used = strengths > 1e-12 * strengths.max()
        pairs = zip(strengths[used], np.exp(self.log_lengths[used]), strict=True)
        return np.sum([share * matern(distance_km, length) for share, length in pairs], axis=0)


@dataclass(frozen=True, eq=False)
class LinearTilt:
    """√w (n* − n) = `observed` + `by_potency` · (a − â) − `by_surface` c, in radians."""

    observed: Array  #: (2, n)
    by_surface: Array  #: (2, n, K)
    by_potency: Array  #: (2, n, 5) each by the potency of its own cell
    root_weights: Array  #: (n,) √w

    @classmethod
    def about(
        cls,
        segment: Segment,
        xy_km: Array,
        coefficients: Array,
        modes: PotencyModes,
        reference: Array,
        weights: Array,
    ) -> "LinearTilt":
        design, axes, potency = segment.splines.at(xy_km), segment.axes_at(xy_km), modes.potency
        own = normal_from_slope(design.slope(coefficients))
        # Two axes in each tangent plane, so that a steep surface does not foreshorten the angles.
        tangents = _tangents(own)
        # A tensor of no size has no planes. One this small has none that the data could hold.
        blank = np.linalg.norm(potency, axis=1, keepdims=True) == 0
        potency = potency + blank * 1e-9 * np.abs(potency).max() * np.eye(5)[0]
        normal, pull_back = nodal_normal(axes, reference, potency)
        by_surface = sum(
            (-own[:, 2] * tangents[..., k])[..., None] * slope.toarray()
            for k, slope in enumerate((design.dx, design.dy))
        )
        observed = np.sum(tangents * normal, axis=-1) + by_surface @ coefficients
        by_potency = np.array([pull_back(tangent)[0] for tangent in tangents])
        rows = np.dstack([observed, by_surface])
        if modes.systems:
            # An inversion smooths a bend away. So its tensors are compared with what it would
            # have given, had each of them been turned onto the surface.
            spin = tangents[..., :, None] * own[:, None, :]
            spin = axes.mT @ (spin - spin.mT) @ axes
            by_turn = 2 * tensors.to_coefficients(spin @ tensors.from_coefficients(potency))
            change = np.einsum("tnq,tnk->nqk", by_turn, rows)
            change[..., 0] -= potency
            rows = np.einsum("tnq,nqk->tnk", by_potency, modes.resolved(change))
        rows, by_potency = (part * np.sqrt(weights)[:, None] for part in (rows, by_potency))
        return cls(rows[..., 0], rows[..., 1:], by_potency, np.sqrt(weights))

    def by_modes(self, patterns: Array, modes: PotencyModes) -> Array:
        """(2 · patterns, modes · columns) for one posterior standard deviation of each weight."""
        vectors = modes.vectors * modes.spread.T
        by_cell = patterns[None, :, :, None] * self.by_potency[:, None]
        if modes.information_vector.shape[1] == 1:
            return by_cell.reshape(2 * len(patterns), -1) @ vectors
        return (vectors.T @ by_cell).reshape(2 * len(patterns), -1)
