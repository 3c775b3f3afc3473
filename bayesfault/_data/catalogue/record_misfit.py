"""How records lie about one surface, and their likelihood to second order."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesfault._arrays import Array
from bayesfault._data.catalogue.mechanisms import ROUNDING_RAD, Mechanisms
from bayesfault._data.gaussian import Gaussian, Scaled
from bayesfault._geometry import scatter
from bayesfault._geometry.splines import Design, Splines
from bayesfault._geometry.tensors import nearer_normal

#: The errors that all records share: the three angles of the bias, and the three offsets.
_SHARED = 6


@dataclass(frozen=True, eq=False)
class Scatter:
    """Records, a surface, and how widely they scatter about it."""

    mechanisms: Mechanisms
    coefficients: Array  #: (K,)
    bias_rad: Array  #: (3,) rotation from the fault to the mechanisms, in local axes
    kappa: float
    scatter_km: float
    outlier_share: float
    _: KW_ONLY
    offset_km: Any = (0.0, 0.0, 0.0)  #: by which the catalogue is too far east, north and down
    #: (2,) or (segments, 2) along x and y. Its length is the concentration of the rakes.
    slip_direction: Any = 0.0

    @property
    def _slip(self) -> Array:
        count = self.mechanisms.slip_directions
        return self.slip_direction + np.zeros((count, 2) if count > 1 else 2)

    @property
    def lowered_km(self) -> Array:
        """(n,) how far the offset has moved each record against z."""
        return np.broadcast_to(self.mechanisms.lift, (len(self.mechanisms), 3)) @ self.offset_km

    @property
    def scales(self) -> Array:
        """As one vector, for `EventLikelihood`."""
        numbers = self.kappa, self.scatter_km, self.outlier_share
        return np.concatenate([numbers, self.bias_rad, self.offset_km, self._slip.ravel()])

    def values(self, kappa_name: str = "kappa") -> dict[str, Any]:
        """Those that the model has, by their names in the posterior."""
        records, values = self.mechanisms, dict[str, Any]({kappa_name: self.kappa})
        if records.located.any():
            values["scatter"] = self.scatter_km
        if records.outlier_log_density is not None:
            values["outlier_share"] = self.outlier_share
        if records.offset_sd_km[0]:
            values["epicentre_offset"] = np.array(self.offset_km[:2])
        if records.offset_sd_km[1]:
            values["depth_offset"] = float(self.offset_km[2])
        if records.bias_sd_rad:
            values["bias"] = np.degrees(self.bias_rad)
        if records.slip_directions:
            values["slip_direction"] = self._slip
        return values


def scatter_at(
    records: Mechanisms, coefficients: Array, values: Mapping[str, Any], kappa_name: str = "kappa"
) -> Scatter:
    """The inverse of `Scatter.values`. What is not among them is at the centre of its prior."""
    off, on = scatter.OUTLIER_PRIOR
    share = values.get("outlier_share", off / (off + on))
    return Scatter(
        records,
        coefficients,
        np.radians(values.get("bias", np.zeros(3))),
        float(values[kappa_name]),
        float(values.get("scatter", 1.0)),
        0.0 if records.outlier_log_density is None else float(share),
        offset_km=np.append(
            values.get("epicentre_offset", (0, 0)), values.get("depth_offset", 0.0)
        ),
        slip_direction=values.get("slip_direction", 0.0),
    )


@dataclass(frozen=True, eq=False)
class Misfit:
    """How the records lie about one surface."""

    normal: Array  #: (n, 3) of the surface
    distance_km: Array  #: (n,) from it, less the offset; zero where there is no location
    log_density: Array  #: (n,) each record's share of its event's, before the redundancy divides it
    probability: Array  #: (n, 3) that the fault is the first plane, the second, or neither
    #: (K + 6,) of the log likelihood: by the coefficients, the bias and the offset
    gradient: Array


def misfit_of(fit: Scatter, design: Design) -> Misfit:
    from bayesfault._data.catalogue.event_likelihood import EventLikelihood  # it loads Numba

    records, normal = fit.mechanisms, design.normal(fit.coefficients)
    found = EventLikelihood(records, design).evaluate(fit.coefficients, fit.scales)
    z_km = records.z_km + fit.lowered_km
    # To be off this segment is also to be on another.
    off = (1 - found.probability.sum(axis=1)).clip(0) * (records.outlier_log_density is not None)
    return Misfit(
        normal,
        np.nan_to_num(z_km - design.elevation(fit.coefficients)) * normal[:, 2],
        np.repeat(found.log_density / records.candidates, records.candidates),
        np.column_stack([found.probability, off]),
        np.append(found.by_coefficients, found.by_scales[3 : 3 + _SHARED]),
    )


class _Quadratic(NamedTuple):
    """A log likelihood about one fit, in the coefficients and then the shared errors."""

    precision: Array
    gradient: Array


def _with_shared(surface: Any, shared: Array) -> sparse.csr_array:
    return sparse.hstack([surface, sparse.csr_array(shared)], format="csr")


def _normal_by_coefficients(normal: Array, design: Design, along: Array) -> sparse.csr_array:
    """(n, K) the derivative of each normal's component `along` (n, 3)."""
    by_slope = normal[:, 2:] * (np.sum(along * normal, axis=1)[:, None] * normal - along)
    values = by_slope[:, :1] * design.dx.data.reshape(-1, 9)
    values += by_slope[:, 1:2] * design.dy.data.reshape(-1, 9)
    return sparse.csr_array((values.ravel(), design.z.indices, design.z.indptr), design.z.shape)


def _weighted_square(jacobian: sparse.csr_array, weight: Array) -> Array:
    rows = weight > 1e-9 * weight.max()
    return (jacobian[rows].T @ (sparse.diags_array(weight[rows]) @ jacobian[rows])).toarray()


def _of_planes(fit: Scatter, misfit: Misfit, design: Design) -> Array:
    """Gauss–Newton's precision."""
    records, normal = fit.mechanisms, misfit.normal
    expected = np.transpose(scatter.turned(tuple(normal.T), records.own_bias(fit.bias_rad)))
    cosines = np.abs(np.einsum("npi,ni->np", records.planes, expected))
    weight = np.sum(cosines * misfit.probability[:, :2], axis=1) / records.redundancy
    weight /= 1 / (fit.kappa * records.area_km2) + ROUNDING_RAD**2
    first = np.cross([0, 1, 0], normal)
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    precision = np.zeros((len(misfit.gradient),) * 2)
    for tangent in (first, np.cross(normal, first)):
        by_bias = np.cross(normal, tangent)
        if records.bias_axes is not None:
            by_bias = np.einsum("ni,nij->nj", by_bias, records.bias_axes)
        by_surface = _normal_by_coefficients(normal, design, tangent)
        by_shared = np.pad(by_bias, [(0, 0), (0, 3)])
        precision += _weighted_square(_with_shared(by_surface, by_shared), weight)
    return precision


def _location_weight(fit: Scatter, misfit: Misfit) -> Array:
    records = fit.mechanisms
    on_fault = records.located * (1 - misfit.probability[:, 2]) / records.redundancy
    return on_fault / (fit.scatter_km**2 + records.z_variance_km2)


def _of_locations(fit: Scatter, misfit: Misfit, design: Design) -> _Quadratic:
    normal, weight = misfit.normal, _location_weight(fit, misfit)
    shared = np.pad(fit.mechanisms.lift * normal[:, [2, 2, 2]], [(0, 0), (3, 0)])
    moving = _with_shared(sparse.diags_array(-normal[:, 2]) @ design.z, shared)
    return _Quadratic(_weighted_square(moving, weight), -(weight * misfit.distance_km) @ moving)


def _integrated(fit: Scatter, terms: list[_Quadratic]) -> list[Gaussian]:
    """Their sum with the shared errors integrated out, and then each one's part in that."""
    records, size = fit.mechanisms, len(fit.coefficients)
    firmness = np.repeat([records.bias_sd_rad, *records.offset_sd_km], [3, 2, 1]).clip(1e-20) ** -2
    restoring = -firmness * np.append(fit.bias_rad, fit.offset_km)
    precision, gradient = (np.sum(own, axis=0) for own in zip(*terms, strict=True))
    prior = np.diag(np.pad(firmness, (size, 0))), np.pad(restoring, (size, 0))
    total = _Quadratic(precision + prior[0], gradient + prior[1])
    following = -np.linalg.solve(total.precision[size:, size:], total.precision[size:, :size])
    each = []
    for precision, gradient in (total, *terms):
        half = precision[:, :size] + precision[:, size:] @ following
        own, force = half[:size] + following.T @ half[size:], gradient[size:] @ following
        each.append(
            Gaussian(sparse.csr_array(own), own @ fit.coefficients + gradient[:size] + force)
        )
    return each


def second_order(fit: Scatter, design: Design, kappa_name: str) -> Gaussian:
    """With the bias and the offset integrated out."""
    records, misfit = fit.mechanisms, misfit_of(fit, design)
    locations = _of_locations(fit, misfit, design)
    planes = _Quadratic(_of_planes(fit, misfit, design), misfit.gradient - locations.gradient)
    total, by_planes, by_locations = _integrated(fit, [planes, locations])
    scaled = []
    if records.oriented.any():
        rounding = ROUNDING_RAD**2 * records.independent_area_km2
        scaled.append(Scaled(by_planes, kappa_name, fit.kappa, -1, rounding))
    if records.located.any():
        stated_km2 = float(np.median(records.z_variance_km2[records.located]))
        scaled.append(Scaled(by_locations, "scatter", fit.scatter_km, 2, stated_km2))
    return Gaussian(total.precision, total.information_vector, tuple(scaled))


def hypocentre_term(fit: Scatter, splines: Splines) -> Gaussian:
    """What the locations alone say of the surface, each as much as it is likely to be on it."""
    design = splines.at(fit.mechanisms.xy_km)
    return _integrated(fit, [_of_locations(fit, misfit_of(fit, design), design)])[0]


def unbiased_normal(fit: Scatter, reference: Array) -> Array:
    """(n, 3) each record's nodal normal nearer to `reference`, with the shared bias taken out."""
    records = fit.mechanisms
    planes = np.stack(scatter.turned(tuple(records.planes.T), records.own_bias(-fit.bias_rad))).T
    return nearer_normal(planes, reference)
