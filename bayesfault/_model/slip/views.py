"""A data set as the slip model sees it: independent rows, on any nearby surface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array
from bayesfault._data.abic import covariance_root, invert
from bayesfault._data.collection import Datasets
from bayesfault._data.event_record import EventRecord, tensor_of
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.geodetic.jumps import JUMP_SD_M
from bayesfault._data.geodetic.noise import ROUGH, SMOOTH
from bayesfault._data.linear import LinearData, LinearSystem, Potency
from bayesfault._data.moment import moment_per_slip
from bayesfault._data.operator import Operator
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import plane_axes

#: A network's correlated error keeps this many patterns. The rest counts as independent.
_MOST_PATTERNS = 36
#: Of the moment, which is 0.1 in Mw, and of the rake in radians.
_MOMENT_ERROR, _RAKE_ERROR = 0.35, np.radians(15)
#: From cells and the earth's `layering`, to (rows, cells, 5).
Greens = Callable[[Cells, float], Array]


@dataclass(frozen=True, eq=False)
class View:
    """`observed` = `operator` a + Σ value · `patterns` · standard normals + independent noise.

    The noise's variance is Σ value² · `variances`, times a factor for each `station`. The keys
    name the hyperparameters that have those values; "" stands for one.
    """

    name: str
    observed: Array  #: (rows,)
    operator: Greens
    variances: Mapping[str, Array]  #: (rows,)
    patterns: Mapping[str, Array] = field(default_factory=dict)  #: (n, rows)
    station: Array | None = None  #: (rows,) numbers from 0
    whitening: Array | None = None  #: (rows, points) from the data's own points, if it has some
    #: (rows, cells) the change of the prediction per km of z that `operator` leaves out
    drift: Array | None = None
    #: where the rows are a few combinations of others: those, and the (others, rows) weights
    compressed_from: tuple[Array, Array] | None = None
    #: of waveforms: their equation, and the inversion about which they are linearised
    inversion: tuple[LinearSystem, Potency] | None = None
    #: (points,) each part of a track that has an offset of its own, among the `patterns`
    jumps: tuple[Array, ...] = ()

    @property
    def stations(self) -> int:
        return 0 if self.station is None else int(self.station.max()) + 1

    def with_jump(self, part: Array) -> "View":
        assert self.whitening is not None
        jumps = (*self.jumps, part)
        offsets = JUMP_SD_M * np.array(jumps) @ self.whitening.T
        return replace(self, patterns={**self.patterns, "": offsets}, jumps=jumps)

    def along(self, basis: Array) -> "View":
        """Its components along orthonormal columns. All its rows must have one variance, σ²."""
        return replace(
            self,
            observed=self.observed @ basis,
            operator=partial(_projected, basis.T, self.operator),
            variances={"sigma": np.ones(basis.shape[1])},
            drift=None if self.drift is None else basis.T @ self.drift,
            compressed_from=(self.observed, basis),
        )


def _matrix(data: Operator, cells: Cells, layering: float) -> Array:
    return (data.with_layering(layering) if isinstance(data, Displacements) else data).matrix(cells)


def _projected(projection: Array, operator: Greens, cells: Cells, layering: float) -> Array:
    matrix = operator(cells, layering)
    return (projection @ matrix.reshape(len(matrix), -1)).reshape(len(projection), -1, 5)


def view_of(data: LinearData, cells: Cells, last: View | None = None) -> View:
    """Only costly data depend on `cells`. Their errors follow the inversion of the `last` view."""
    if isinstance(data, Displacements):
        return _of_track(data) if data.errors.station is None else _of_network(data)
    if isinstance(data, Operator):
        return _whitened(data, data.whitening, {"sigma": np.ones(len(data.whitening))})
    return _linearised(data, data.system(cells, last.inversion if last else None), cells)


def _whitened(data: Operator, whitening: Array, variances: Mapping[str, Array]) -> View:
    operator = partial(_projected, whitening, partial(_matrix, data))
    return View(data.name, whitening @ data.observed, operator, variances, whitening=whitening)


def _of_track(data: Displacements) -> View:
    """Its rows are the combinations that tell the errors apart. They are exactly independent
    while the model's two errors, and the measurement's two, keep their typical ratios."""
    errors, whitening = data.errors, data.whitening
    parts = {name: np.diag(own) if own.ndim == 1 else own for name, own in errors.parts.items()}
    # Unequal marks, so that rows which only one part reaches are not mixed with the others.
    marks = {SMOOTH: 1.0, ROUGH: 0.6, "sigma": 0.2}
    contrast = sum(mark * errors.typical[name] ** 2 * parts[name] for name, mark in marks.items())
    whitening = linalg.eigh(whitening @ contrast @ whitening.T, driver="evd")[1].T @ whitening
    variances = {k: np.sum(whitening @ own * whitening, 1).clip(0) for k, own in parts.items()}
    return _whitened(data, whitening, variances)


def _of_network(data: Displacements) -> View:
    """Its rows stay those of stations, so that each can have heavy tails."""
    errors = data.errors
    variances = {name: own for name, own in errors.parts.items() if own.ndim == 1}
    sd = np.sqrt(sum(errors.typical[name] ** 2 * own for name, own in variances.items()))
    patterns = {}
    for name in errors.parts.keys() - variances.keys():
        values, vectors = linalg.eigh(errors.parts[name] / np.outer(sd, sd), driver="evd")
        kept = np.flatnonzero(values > 1e-9 * values[-1])[-_MOST_PATTERNS:]
        patterns[name] = (vectors[:, kept] * np.sqrt(values[kept])).T * sd
        variances[name] = (np.diag(errors.parts[name]) - np.sum(patterns[name] ** 2, 0)).clip(0)
    names = sorted(patterns)
    patterns = {name: patterns[name] for name in names}
    rows = data.observed, partial(_matrix, data), variances, patterns, errors.station
    return View(data.name, *rows, whitening=np.eye(len(sd)))


def _linearised(data: LinearData, system: LinearSystem, cells: Cells) -> View:
    """Costly data, such as waveforms, to first order in z about their own inversion on `cells`.

    The variance of what they integrate out is held at that inversion's ratio of ρ to σ.
    """
    if system.prior_covariance is None:
        distance = cdist(cells.xy_km, cells.xy_km) / np.ptp(cells.each[0].xy_km, 0).mean()
        root = np.kron(covariance_root(np.exp(-4 * distance)), np.eye(5))
    else:
        root = covariance_root(system.prior_covariance)
    potency = invert([system], root).seen_by(0)
    hidden = np.broadcast_to(system.hidden_variance, system.observed.shape)
    weight = (1 + (potency.rho / potency.sigma) ** 2 * hidden)[:, None] ** -0.5
    drift = weight * data.sensitivity(system, potency)
    return View(
        data.name,
        weight[:, 0] * system.observed + drift @ cells.z_km,
        partial(_fixed, (weight * system.operator).reshape(-1, len(cells), 5)),
        {"sigma": np.ones(len(weight))},
        drift=drift,
        inversion=(system, potency),
    )


def _fixed(matrix: Array, cells: Cells, layering: float) -> Array:
    return matrix


def moment_view(record: EventRecord, data: Datasets) -> View:
    """The catalogue's moment and rake, as two components of the total tensor over its moment."""
    event = record.event
    axes = plane_axes(event.strike_deg, event.dip_deg)
    across = tensors.dislocation(np.cross(axes[2], tensor_of(event) @ axes[2]), axes[2])
    directions = tensors.to_coefficients(np.array([tensor_of(event), across]))
    operator = partial(_of_moment, directions / tensors.moment_from_magnitude(event.mw), data)
    variances = {"": np.array([_MOMENT_ERROR, _RAKE_ERROR]) ** 2}
    return View(
        f"{record.name}_moment", np.array([1.0, 0.0]), operator, variances, {}, np.zeros(2, int)
    )


def _of_moment(directions: Array, data: Datasets, cells: Cells, layering: float) -> Array:
    return directions[:, None] * moment_per_slip(data, cells)[:, None]
