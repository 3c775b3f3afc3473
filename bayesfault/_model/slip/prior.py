"""The prior of slip: a patch that slips one way, times a rough field of mean one.

potency = ρ · envelope · [(1 + field) along the mean rake + field across it + two more fields].
The envelope is 1 / (1 + q²), where q is 1 on an ellipse. Each field is a sum of cosines with normal
weights. The last two tilt n* from n, across the rake and along it, and the slip turns with it.
This is the von Mises–Fisher prior to second order, in the form of the paper's Appendix A.
A lean that a whole rupture shares belongs to the surface, so the tilts have the spectrum of a
rough surface's slopes, which grows with the wavenumber.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesfault._arrays import Array, PullBack, slices_of
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.tensors import BASIS
from bayesfault._greens.pieces import kernel
from bayesfault._model.slip.axes import slip_tensors
from bayesfault._model.slip.rupture import RUPTURE_SIZE

FIELDS = 4
#: In axes along the slip, across it and normal to it: the change of unit slip's tensor, per radian
#: of a turn about the slip, and of one about the null axis.
_TURNED = np.array([[[0, 1, 0], [1, 0, 0], [0, 0, 0]], np.diag([2, 0, -2])], dtype=float)
_TO_COEFFICIENTS = BASIS.reshape(5, 9).T / 2
#: Von Kármán's Hurst exponent in published slip models (Mai and Beroza 2002, JGR 107, 2308).
_HURST = 0.75
#: Cosines per cell in each field, and at most.
_MODES_PER_CELL, _MOST_MODES = (0.5, 0.1, 0.1, 0.1), (320, 40, 16, 16)
#: The spectrum of slip is followed to this many times the cells' own wavenumber.
_FINER = 4


@kernel
def _amplitudes(squared: Array, ends: Array, rupture: Array) -> tuple[Array, Array]:
    power, slopes = np.zeros(len(squared)), np.zeros((len(squared), len(rupture)))
    x_km2, y_km2 = (np.exp(2 * (rupture[1] + rupture[3])), np.exp(2 * (rupture[2] + rupture[3])))
    for field in range(len(ends)):
        first, end = ends[field - 1] if field else 0, ends[field]
        total = by_x = by_y = 0.0
        for mode in range(first, end):
            x, y = squared[mode, 0] * x_km2 / 4, squared[mode, 1] * y_km2 / 4
            power[mode], rate = (1 + x + y) ** -(1 + _HURST), -(1 + _HURST) / (1 + x + y)
            slopes[mode, 1], slopes[mode, 2] = rate * x, rate * y
            total += power[mode]
            by_x += power[mode] * rate * x
            by_y += power[mode] * rate * y
        for mode in range(first, end):  # so that the field's variance stays the same
            power[mode] /= total
            slopes[mode, 1] -= by_x / total
            slopes[mode, 2] -= by_y / total
            slopes[mode, 3] = slopes[mode, 1] + slopes[mode, 2]
    return np.sqrt(power), slopes


@kernel
def _envelope(
    place_km: Array, half_km: Array, spacing_km: Array, rupture: Array
) -> tuple[Array, Array]:
    q, slopes = np.zeros(len(place_km)), np.zeros((len(place_km), len(rupture)))
    for axis in range(2):
        # The cells blur it, so that a rupture smaller than one of them cannot fall between two.
        own_km2 = np.exp(2 * rupture[1 + axis]) / 4
        squared_km2 = own_km2 + spacing_km[axis] ** 2 / 4
        for cell in range(len(q)):
            offset_km = place_km[cell, axis] - rupture[4 + axis] * half_km[axis]
            q[cell] += offset_km**2 / squared_km2
            slopes[cell, 1 + axis] = offset_km**2 * own_km2 / squared_km2**2
            slopes[cell, 4 + axis] = offset_km * half_km[axis] / squared_km2
    envelope_m, rho = np.empty(len(q)), np.exp(rupture[0])
    for cell in range(len(q)):
        envelope = 1 / (1 + q[cell] ** 2)
        for column in range(1, 6):
            slopes[cell, column] *= 4 * q[cell] * envelope
        envelope_m[cell], slopes[cell, 0] = rho * envelope, 1
    return envelope_m, slopes


@dataclass(frozen=True, eq=False)
class SegmentSlip:
    """`SlipPrior` on one segment."""

    cells: Cells
    #: about which the tilts are expanded. If they followed the mean rake, that would turn to either
    #: side to let them imitate faults of another mechanism.
    rake_rad: float

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """(FIELDS,) counts; (cells, modes) cosines; (modes, 2) wavenumbers²."""
        shape = np.array(self.cells.shape)
        orders = np.argwhere(np.ones(shape))
        order = np.argsort(np.sum((orders / shape) ** 2, axis=1), kind="stable")
        counts = np.minimum(np.ceil(np.multiply(_MODES_PER_CELL, len(order))), _MOST_MODES)
        counts = counts.astype(int)
        firsts = zip((0, 0, 1, 1), counts, strict=True)  # the tilts have no constant
        kept = orders[np.concatenate([order[first:][:count] for first, count in firsts])]
        cosines = np.cos(np.pi * (orders[:, None] + 0.5) * kept / shape).prod(axis=-1)
        cosines /= np.sqrt(np.mean(cosines**2, axis=0))
        squared = (np.pi * kept / (shape * self.cells.spacing_km)) ** 2
        return counts, cosines, squared

    @property
    def cosines(self) -> list[Array]:
        """(cells, modes) of each field."""
        return np.split(self._modes[1], np.cumsum(self._modes[0])[:-1], axis=1)

    @cached_property
    def _place(self) -> tuple[Array, Array]:
        """(cells, 2) from the grid's centre, and its half-widths, in km."""
        cells = self.cells
        return cells.xy_km - cells.xy_km.mean(axis=0), cells.spacing_km * cells.shape / 2

    def amplitudes(self, rupture: Array) -> tuple[Array, Array]:
        """(modes,) for fields of unit variance, and the derivatives of their logs by `rupture`."""
        counts, _, squared = self._modes
        ends = np.cumsum(counts[:2])
        amplitudes, slopes = _amplitudes(squared, ends, rupture)
        amplitudes[ends[1] :] = self._tilt_amplitudes
        return amplitudes, slopes

    @cached_property
    def _tilt_amplitudes(self) -> Array:
        counts, _, squared = self._modes
        power = squared[-counts[-1] :].sum(axis=1)
        return np.tile(np.sqrt(power / power.sum()), 2)

    def unresolved_m(self, rupture: Array) -> Array:
        """(cells,) the standard deviation of slip too fine for the cosines, if theirs is one."""
        counts, _, squared = self._modes
        orders = np.argwhere(np.ones(_FINER * np.array(self.cells.shape)))
        finer = (np.pi * orders / (self.cells.spacing_km * self.cells.shape)) ** 2
        # The constant has the same power in both, and each spectrum sums to one.
        kept, whole = (
            _amplitudes(own, np.array([len(own)]), rupture)[0][0]
            for own in (squared[: counts[0]], finer)
        )
        envelope_m = _envelope(*self._place, self.cells.spacing_km, rupture)[0]
        return envelope_m * np.sqrt((kept / whole) ** 2 - 1)

    def _axes(self, rake_rad: float) -> Array:
        cos, sin = np.cos(rake_rad), np.sin(rake_rad)
        return np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ self.cells.frame.axes

    @cached_property
    def _turned(self) -> Array:
        axes = self._axes(self.rake_rad)
        return (axes.T @ _TURNED @ axes).reshape(2, 9) @ _TO_COEFFICIENTS

    def envelope(self, rupture: Array) -> Array:
        """(cells,) one at the patch's centre."""
        return _envelope(*self._place, self.cells.spacing_km, rupture)[0] / np.exp(rupture[0])

    def patch(self, rupture: Array, normal: Array) -> tuple[Array, PullBack]:
        """(cells, FIELDS, 5) the potency of each field, under the envelope and with ρ in it.

        `normal` is (cells, 3) in map axes. The pull-back gives gradients by both arguments.
        """
        envelope, slopes = _envelope(*self._place, self.cells.spacing_km, rupture)
        tensors, tensors_back = slip_tensors(normal, self._axes(rupture[6]))
        patch = np.empty((len(normal), FIELDS, 5))
        patch[:, :2], patch[:, 2:] = tensors, self._turned
        patch *= envelope[:, None, None]

        def pull_back(by_patch: Array) -> list[Array]:
            by_rupture = np.einsum("caq,caq->c", by_patch, patch) @ slopes
            along, across = by_patch[:, 0], by_patch[:, 1]
            by_rupture[6] = np.vdot(along, patch[:, 1]) - np.vdot(across, patch[:, 0])
            return [by_rupture, envelope[:, None] * tensors_back(by_patch[:, :2])[0]]

        return patch, pull_back

    def rupture_like(self, slip_m: Array) -> Array:
        """Hyperparameters under which (cells, 2) strike slip and dip slip would be ordinary."""
        (offset_km, half_km), size_m = self._place, np.hypot(*slip_m.T) + 1e-12
        strike, dip = size_m @ slip_m
        along_m = (slip_m @ [strike, dip] / (np.hypot(strike, dip) + 1e-300)).clip(1e-12)
        centre_km = np.average(offset_km, axis=0, weights=along_m**2)
        spread_km2 = np.average((offset_km - centre_km) ** 2, axis=0, weights=along_m**2)
        axes_km = 4 * np.sqrt(spread_km2 + self.cells.spacing_km**2 / 12)
        logs = np.log([np.average(along_m, weights=along_m), *axes_km, 0.6])
        return np.array([*logs, *centre_km / half_km, np.arctan2(dip, strike)])


@dataclass(frozen=True, eq=False)
class SlipPrior:
    """Slip is `patch` times (`cosines` · `amplitudes`) u, for u = (1, standard normals).

    `rupture` holds RUPTURE_SIZE hyperparameters for each segment in turn.
    """

    cells: Cells
    about: Array  #: the rupture about which the tilts are expanded

    @cached_property
    def each(self) -> list[tuple[SegmentSlip, slice, slice]]:
        """Each segment's own prior, and where its cells and its hyperparameters are."""
        priors = list(map(SegmentSlip, self.cells.each, self.about[6::RUPTURE_SIZE]))
        places = self.cells.slices, slices_of([RUPTURE_SIZE] * len(priors))
        return list(zip(priors, *places, strict=True))

    @cached_property
    def cosines(self) -> list[Array]:
        """(cells, modes) of each field. The first of all is the mean slip."""
        along, *others = (
            linalg.block_diag(*(own.cosines[way] for own, *_ in self.each)) for way in range(FIELDS)
        )
        return [np.asfortranarray(own) for own in (np.c_[np.ones(len(along)), along], *others)]

    @cached_property
    def field_slices(self) -> list[slice]:
        """Where each field's modes are in u."""
        return slices_of(own.shape[1] for own in self.cosines)

    @cached_property
    def size(self) -> int:
        """How many standard normals there are."""
        return sum(own.shape[1] for own in self.cosines) - 1

    @cached_property
    def _rows(self) -> list[Array]:
        """Where each segment's modes are in u."""
        sizes = [own.cosines[way].shape[1] for way in range(FIELDS) for own, *_ in self.each]
        places, count = slices_of(sizes), len(self.each)
        return [1 + np.r_[*places[index::count]] for index in range(count)]

    def amplitudes(self, rupture: Array) -> tuple[Array, Array]:
        """(1 + size,) and the derivatives of their logs by `rupture`."""
        amplitudes, slopes = np.ones(1 + self.size), np.zeros((1 + self.size, len(rupture)))
        for (own, _, scales), rows in zip(self.each, self._rows, strict=True):
            amplitudes[rows], slopes[rows, scales] = own.amplitudes(rupture[scales])
        return amplitudes, slopes

    def patch(self, rupture: Array, normal: Array) -> tuple[Array, PullBack]:
        """That of `SegmentSlip`, for all the cells."""
        found = [own.patch(rupture[scales], normal[cells]) for own, cells, scales in self.each]

        def pull_back(by_patch: Array) -> list[Array]:
            pairs = zip(found, self.each, strict=True)
            gradients = [back(by_patch[cells]) for (_, back), (_, cells, _) in pairs]
            return [np.concatenate(own) for own in zip(*gradients, strict=True)]

        return np.concatenate([patch for patch, _ in found]), pull_back

    def unresolved_m(self, rupture: Array) -> Array:
        return np.concatenate([own.unresolved_m(rupture[scales]) for own, _, scales in self.each])

    def envelope(self, rupture: Array) -> Array:
        return np.concatenate([own.envelope(rupture[scales]) for own, _, scales in self.each])

    def fields(self, weights: Array) -> Array:
        """(cells, FIELDS) from (1 + size,) weights of the cosines."""
        pairs = zip(self.cosines, self.field_slices, strict=True)
        return np.column_stack([own @ weights[modes] for own, modes in pairs])

    def of_modes(self, response: Array) -> Array:
        """(1 + size, ...) from the (FIELDS, cells, ...) response to each cell's `patch`."""
        cosines = self._single_cosines if response.dtype == np.float32 else self.cosines
        return np.concatenate([own.T @ part for own, part in zip(cosines, response, strict=True)])

    def of_cells(self, by_modes: Array) -> Array:
        """The transpose of `of_modes`, in single precision."""
        by_cell = np.empty((FIELDS, len(self.cells), by_modes.shape[1]), np.float32)
        for field, modes in enumerate(self.field_slices):
            np.matmul(self._single_cosines[field], by_modes[modes], out=by_cell[field])
        return by_cell

    @cached_property
    def _single_cosines(self) -> list[Array]:
        return [own.astype(np.float32) for own in self.cosines]
