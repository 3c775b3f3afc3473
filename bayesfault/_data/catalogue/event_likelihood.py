"""The log likelihood of a catalogue and its gradient, in one pass over the events.

It is written here alone: `fit`, the PyMC model and the table of events all call it. An event is off
the fault, or on it. Then one of its planes is von Mises–Fisher about the surface, its rake is von
Mises about the shared one, and its distance from the surface is normal. Densities of mechanisms are
relative to one drawn at random.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from bayesfault._arrays import Array, PullBack
from bayesfault._data.catalogue.mechanisms import NOWHERE, ROUNDING_RAD, Mechanisms, rake_vectors
from bayesfault._geometry.splines import Design
from bayesfault._greens.pieces import kernel

#: A term whose logarithm is this far under another's does not change their sum.
_NEGLIGIBLE = 37.0
#: The columns of the kernel's table, after those of the two normals.
_RAKES, _AREA, _LOCATED, _Z, _VARIANCE, _PLACE, _OFF, _LIFT = 6, 10, 11, 12, 13, 14, 15, 16
#: In `scales`, after κ, the scatter, the share of outliers, the bias and the three offsets.
_SLIP = 9


class Evaluation(NamedTuple):
    log_density: Array  #: (events,) before the redundancy divides it
    probability: Array  #: (n, 2) that the event broke each of this record's planes
    by_coefficients: Array
    by_scales: Array


class EventLikelihood:
    """`scales` are those of `Scatter.scales`."""

    def __init__(self, records: Mechanisms, design: Design) -> None:
        count, background = len(records), records.outlier_log_density
        self._redundancy, self._candidates = records.redundancy, records.candidates
        self._columns = design.z.indices.reshape(-1, 9).astype(np.uint32)
        self._basis = np.stack([m.data.reshape(-1, 9) for m in (design.z, design.dx, design.dy)], 1)
        self._table = np.column_stack(
            [
                records.planes.reshape(-1, 6),
                rake_vectors(records.planes).reshape(-1, 4),
                records.area_km2 * records.oriented,
                records.located,
                np.nan_to_num(records.z_km),
                records.z_variance_km2,
                np.broadcast_to(records.place_log_density, count),
                np.full(count, 10 * NOWHERE) if background is None else background,
                np.broadcast_to(records.lift, (count, 3)),
            ]
        ).astype(float, order="C")
        self._has_outliers = background is not None
        axes = np.empty((0, 3, 3)) if records.bias_axes is None else records.bias_axes
        self._bias_axes = np.ascontiguousarray(axes)
        self._segment = np.zeros(count, np.uint32) + np.asarray(records.segment, np.uint32)
        self._alike = np.full(count // records.candidates, 1 / records.redundancy)

    def evaluate(
        self, coefficients: Array, scales: Array, counts: Array | None = None
    ) -> Evaluation:
        """The gradients are of the sum of the log densities, each times one of `counts`."""
        slip = scales[_SLIP:].reshape(-1, 2)
        firmness = np.hypot(slip[:, 0], slip[:, 1]) + 1e-100
        bessel, on_segment = i0e(firmness), np.zeros(len(slip))
        found = Evaluation(
            np.empty(len(self._alike)),
            np.zeros((len(self._table), 2)),
            np.zeros(len(coefficients)),
            np.zeros(len(scales)),
        )
        _sum_over_events(
            self._columns,
            self._basis,
            self._table,
            self._bias_axes,
            self._segment,
            self._candidates,
            self._has_outliers,
            self._alike if counts is None else counts,
            np.ascontiguousarray(coefficients, float),
            scales,
            np.log(bessel) + firmness,
            on_segment,
            *found,
        )
        found.by_scales[_SLIP:] -= (slip.T * on_segment * i1e(firmness) / bessel / firmness).T.flat
        return found

    def __call__(self, coefficients: Array, scales: Array) -> tuple[Array, PullBack]:
        """The sum over the events."""
        found = self.evaluate(coefficients, scales)
        value = np.asarray(found.log_density.sum() / self._redundancy)
        return value, lambda by: [by * found.by_coefficients, by * found.by_scales]

    def pointwise(self, coefficients: Array, scales: Array) -> tuple[Array, PullBack]:
        """(events,)."""
        found = self.evaluate(coefficients, scales)

        def pull_back(by: Array) -> list[Array]:
            alike = (by == 1).all()
            own = found if alike else self.evaluate(coefficients, scales, by / self._redundancy)
            return [own.by_coefficients, own.by_scales]

        return found.log_density / self._redundancy, pull_back


Vector = tuple[float, float, float]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def _mixed(p: float, a: Vector, q: float, b: Vector) -> Vector:
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@kernel
def _of_planes(
    first: Vector,
    second: Vector,
    normal: Vector,
    bias: Vector,
    concentration: float,
    of_rakes: tuple[float, float],
) -> tuple[float, float, float, float, Vector, Vector]:
    """The mean density of the two planes, as a factor and an exponent, and the first one's share.

    Then the derivatives of its logarithm: by log concentration, by the normal and by the bias.
    """
    scale, once = 1 / (1 + _dot(bias, bias) / 4), _cross(bias, normal)
    turn = _mixed(scale, once, scale / 2, _cross(bias, once))
    expected = _mixed(1.0, normal, 1.0, turn)
    one, other = _dot(first, expected), _dot(second, expected)
    of_one = concentration * (abs(one) - 1) + of_rakes[0]
    of_other = concentration * (abs(other) - 1) + of_rakes[1]
    gap = abs(of_one - of_other)
    rival = np.exp(-gap) if gap < _NEGLIGIBLE else 0.0
    share = (1.0 if of_one > of_other else rival) / (1 + rival)
    tail = 1 / np.expm1(concentration) if concentration < _NEGLIGIBLE else 0.0
    pulls = np.copysign(concentration * share, one), np.copysign(concentration * (1 - share), other)
    by_expected = _mixed(pulls[0], first, pulls[1], second)
    aligned, back = _dot(by_expected, expected), _cross(by_expected, bias)
    by_normal = _mixed(1.0, by_expected, scale, _mixed(1.0, back, 0.5, _cross(back, bias)))
    along = _mixed(_dot(bias, normal), by_expected, _dot(bias, by_expected), normal)
    by_bias = _mixed(scale, _cross(normal, by_expected), scale / 2, along)
    shrink = -scale * (_dot(normal, by_expected) + _dot(turn, by_expected) / 2)
    return (
        concentration * (1 + tail) * (1 + rival) / 2,
        max(of_one, of_other),
        share,
        1 + aligned - concentration * (1 + tail),
        by_normal,
        _mixed(1.0, by_bias, shrink, bias),
    )


@kernel
def _vector(table: Array, row: int, column: int) -> Vector:
    return table[row, column], table[row, column + 1], table[row, column + 2]


@kernel
def _sum_over_events(
    columns: Array,
    basis: Array,
    table: Array,
    bias_axes: Array,
    segment: Array,
    candidates: int,
    has_outliers: bool,
    counts: Array,
    coefficients: Array,
    scales: Array,
    log_bessel: Array,
    on_segment: Array,
    log_density: Array,
    probability: Array,
    by_coefficients: Array,
    by_scales: Array,
) -> None:
    kappa, scatter_km, share, zero = scales[0], scales[1], scales[2], (0.0, 0.0, 0.0)
    shared_bias, offset_km = (scales[3], scales[4], scales[5]), (scales[6], scales[7], scales[8])
    # For each candidate: its density's factor and exponent, and its first plane's share. Then its
    # logarithm's derivatives, by z and the two slopes, and by the scales before `_SLIP`.
    found = np.zeros((candidates, 6 + _SLIP))
    for event in range(len(counts)):
        start = event * candidates
        top = table[start, _OFF] if has_outliers else -1e300
        for index in range(candidates):
            row = start + index
            z_km = slope_x = slope_y = 0.0
            for k in range(9):
                own = coefficients[columns[row, k]]
                z_km += basis[row, 0, k] * own
                slope_x += basis[row, 1, k] * own
                slope_y += basis[row, 2, k] * own
            cosine = 1 / np.sqrt(1 + slope_x**2 + slope_y**2)
            normal = -slope_x * cosine, -slope_y * cosine, cosine
            factor, exponent, first, by_kappa, by_normal, by_bias = 1.0, 0.0, 0.5, 0.0, zero, zero
            if table[row, _AREA] > 0:
                bias, x, y, z = shared_bias, zero, zero, zero
                if len(bias_axes):
                    x = bias_axes[row, 0, 0], bias_axes[row, 0, 1], bias_axes[row, 0, 2]
                    y = bias_axes[row, 1, 0], bias_axes[row, 1, 1], bias_axes[row, 1, 2]
                    z = bias_axes[row, 2, 0], bias_axes[row, 2, 1], bias_axes[row, 2, 2]
                    bias = _dot(x, bias), _dot(y, bias), _dot(z, bias)
                along, up = scales[_SLIP + 2 * segment[row]], scales[_SLIP + 2 * segment[row] + 1]
                of_rakes = (
                    along * table[row, _RAKES] + up * table[row, _RAKES + 1],
                    along * table[row, _RAKES + 2] + up * table[row, _RAKES + 3],
                )
                learned = 1 / (1 + kappa * table[row, _AREA] * ROUNDING_RAD**2)
                factor, exponent, first, by_kappa, by_normal, by_bias = _of_planes(
                    _vector(table, row, 0),
                    _vector(table, row, 3),
                    normal,
                    bias,
                    learned * kappa * table[row, _AREA],
                    of_rakes,
                )
                exponent -= log_bessel[segment[row]]
                by_kappa *= learned / kappa
                if len(bias_axes):
                    by_bias = _mixed(1.0, _mixed(by_bias[0], x, by_bias[1], y), by_bias[2], z)
            by_z = by_scatter = by_log_cosine = 0.0
            if table[row, _LOCATED]:
                # The density is of z, and so has the factor `cosine`. Without that, a crumpled
                # surface that fills the cloud of events would win.
                firmness = 1 / (scatter_km**2 + table[row, _VARIANCE])
                gap_km = table[row, _Z] + _dot(offset_km, _vector(table, row, _LIFT)) - z_km
                by_z = gap_km * cosine**2 * firmness
                factor *= cosine * np.sqrt(firmness / (2 * np.pi))
                exponent -= gap_km * by_z / 2
                by_log_cosine = 1 - gap_km * by_z
                by_scatter = -by_log_cosine * scatter_km * firmness
            outward = _dot(by_normal, normal) + by_log_cosine
            found[index, 0], found[index, 1] = factor, exponent + table[row, _PLACE]
            found[index, 2], found[index, 3] = first, by_z
            found[index, 4] = cosine * (outward * normal[0] - by_normal[0])
            found[index, 5] = cosine * (outward * normal[1] - by_normal[1])
            found[index, 6], found[index, 7] = by_kappa, by_scatter
            for k in range(3):
                found[index, 9 + k] = by_bias[k]
                found[index, 12 + k] = -by_z * table[row, _LIFT + k]
            top = max(top, found[index, 1])
        off, on = 0.0, 0.0
        if has_outliers:
            off = 1.0 if table[start, _OFF] == top else np.exp(table[start, _OFF] - top)
        for index in range(candidates):
            below = top - found[index, 1]
            if below > 0:
                found[index, 0] *= np.exp(-below) if below < 4 * _NEGLIGIBLE else 0.0
            on += found[index, 0]
        density = (1 - share) * on + share * off
        log_density[event] = top + np.log(density)
        by_scales[2] += counts[event] * (off - on) / density
        for index in range(candidates):
            row, chance = start + index, (1 - share) * found[index, 0] / density
            if chance > 0:
                weight, first = counts[event] * chance, found[index, 2]
                probability[row, 0], probability[row, 1] = chance * first, chance * (1 - first)
                a, b, c = found[index, 3], found[index, 4], found[index, 5]
                for k in range(9):
                    pull = a * basis[row, 0, k] + b * basis[row, 1, k] + c * basis[row, 2, k]
                    by_coefficients[columns[row, k]] += weight * pull
                for k in range(_SLIP):
                    by_scales[k] += weight * found[index, 6 + k]
                on_segment[segment[row]] += weight * (table[row, _AREA] > 0)
                for k in range(2):
                    rake = first * table[row, _RAKES + k] + (1 - first) * table[row, _RAKES + 2 + k]
                    by_scales[_SLIP + 2 * segment[row] + k] += weight * rake
