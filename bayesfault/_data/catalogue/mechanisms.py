"""Mechanisms, tensor fields and normals: data that give the fault's orientation directly."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._geometry import tensors
from bayesfault._geometry.layout import Layout, layout_of

if TYPE_CHECKING:
    from bayesfault._geometry.segment import Segment

#: The log density of a place where no event can be.
NOWHERE = -300.0
#: The weight of a record without a mechanism: small enough to say nothing, and safe to divide by.
_NO_WEIGHT = 1e-12
#: How far a plane scatters about its fault, at the centre of the default prior of κ.
TYPICAL_ANGLE_DEG = 10.0
#: The error that rounding gives any record: in angle, and in place as a share of their spacing.
ROUNDING_RAD, _ROUNDING_SPACINGS = float(np.radians(0.01)), 1e-3


@dataclass(frozen=True, eq=False)
class Mechanisms:
    """Records in the local frame, with what is assumed about their errors."""

    xy_km: Array  #: (n, 2)
    #: (n, 2, 3) normals of both nodal planes, each the other's slip; zero if there is no mechanism
    planes: Array
    weight: Array  #: (n,) relative to a typical record
    layout: Layout
    z_km: Array  #: (n,) NaN where the position says nothing about the fault
    z_sd_km: Array  #: (n,) the location error across the fault
    #: (n,) log density of each location for an event off the fault; None without such a class
    outlier_log_density: Array | None = None
    bias_sd_rad: float = 0.0  #: prior for the rotation that all mechanisms share
    #: how many neighbouring records make one independent observation
    redundancy: float = 1.0
    redundancy_is_stated: bool = False
    #: (n, 3, 3) from the first segment's axes, in which the bias is given, to each record's own
    bias_axes: Array | None = None
    #: how many records in a row are one event, on each of the segments that it might belong to
    candidates: int = 1
    #: (n,) there, the log probability of that segment, times the density of x and y on it
    place_log_density: Array | float = 0.0
    #: priors for the errors that all hypocentres share: in each level direction, and in depth
    offset_sd_km: tuple[float, float] = (0.0, 0.0)
    #: (n, 3) the `lift_of` each one's reference plane
    lift: Array | float = 0.0
    #: how many segments each have a direction of slip that their events share; zero to ignore it
    slip_directions: int = 0
    segment: Array | int = 0  #: (n,) which of those each record has

    @classmethod
    def of_potency(cls, segment: "Segment", xy_km: Array, potency: Array) -> "Mechanisms":
        """The nodal planes, in local axes, of (n, 5) potency in map axes."""
        tensor, count = tensors.from_coefficients(potency.reshape(-1, 5)), len(xy_km)
        planes, nowhere = planes_of(tensor, segment.axes_at(xy_km)), np.full(count, np.nan)
        layout = layout_of(xy_km, segment.splines.owner(xy_km))
        return cls(xy_km, planes, potency_weight(tensor), layout, nowhere, np.zeros(count))

    def __len__(self) -> int:
        return len(self.xy_km)

    @property
    def located(self) -> Array:
        return ~np.isnan(self.z_km)

    @property
    def are_shared(self) -> bool:
        """Whether these are events that the segments share out, each with a place density."""
        return np.ndim(self.place_log_density) > 0

    @property
    def is_candidate(self) -> Array:
        """False where a record only fills an event's row, and lies far from that segment."""
        return np.broadcast_to(np.greater(self.place_log_density, NOWHERE), len(self))

    def own_bias(self, bias_rad: Array) -> tuple[Any, Any, Any]:
        """The components of the shared rotation in each record's own axes."""
        if self.bias_axes is None:
            return bias_rad[0], bias_rad[1], bias_rad[2]
        x, y, z = (self.bias_axes @ bias_rad).T
        return x, y, z

    @cached_property
    def oriented(self) -> Array:
        return np.any(self.planes[:, 0] != 0, axis=1)

    @property
    def independent_area_km2(self) -> float:
        """The patch of fault that one independent observation stands for."""
        return self.layout.cell_area_km2 * self.redundancy

    @cached_property
    def area_km2(self) -> Array:
        """(n,) what multiplies κ to give each record's von Mises–Fisher concentration."""
        return np.maximum(self.weight * self.oriented, _NO_WEIGHT) * self.independent_area_km2

    @cached_property
    def z_variance_km2(self) -> Array:
        """(n,) of each location, apart from the scatter that is learned."""
        return self.z_sd_km**2 + _ROUNDING_SPACINGS**2 * self.layout.cell_area_km2

    def kappa_of(self, angle_deg: float) -> float:
        """The κ at which a typical record's normal scatters by this angle, in each direction."""
        return float(1 / (np.radians(angle_deg) ** 2 * self.independent_area_km2))

    def take(self, rows: Array) -> "Mechanisms":
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        columns: Any = {k: v[rows] for k, v in own.items() if isinstance(v, np.ndarray)}
        layout = replace(self.layout, trapezoid=self.layout.trapezoid[rows])
        return replace(self, layout=layout, **columns)


def lift_of(axes: Array) -> Array:
    """(..., 3) by how much z is too low, for each km that an event is too far east, north, down."""
    return axes[..., 2, :] * [-1, -1, 1]


def potency_weight(tensor: Array) -> Array:
    """Weights that fall as potency² where little slipped, and level off where much did.

    A fixed error in a small tensor is a large error in its planes; a large tensor's planes are
    limited by the fault's own roughness instead.
    """
    slip = tensors.size(tensor)
    typical = np.sum(slip**2) / np.sum(slip)
    return 1.25 * slip**2 / (slip**2 + (typical / 2) ** 2)


def planes_of(tensor: Array, axes: Array, tensile: bool = False) -> Array:
    """(n, 2, 3) nodal normals in local `axes`, in an order and sign that the file cannot affect."""
    present = np.nan_to_num(tensors.size(tensor)) > 0
    planes = np.zeros((len(tensor), 2, 3))
    planes[present] = tensors.nodal_normals(tensor[present], tensile)
    is_reversed = np.einsum("ni,nij,nj->n", planes[:, 0], np.nan_to_num(tensor), planes[:, 1]) < 0
    planes[is_reversed & (not tensile), 1] *= -1
    planes = planes @ axes.mT
    height = np.abs(planes[..., 2:])
    planes = np.where(height[:, :1] < height[:, 1:], planes[:, ::-1], planes)
    return planes * np.where(planes[:, :1, 2:] < 0, -1, 1)


def rake_vectors(planes: Array) -> Array:
    """(n, 2, 2) the slip of the side toward +z on each plane, once that is turned to lie flat."""
    side = np.where(planes[..., 2:] < 0, -1, 1)
    normal, slip = side * planes, side * planes[:, ::-1]
    return slip[..., :2] - slip[..., 2:] * normal[..., :2] / (1 + normal[..., 2:])


def slip_along(rake_rad: Array, normal: Array) -> Array:
    """(n, 3) the inverse of `rake_vectors`, for normals that face +z."""
    flat = np.column_stack([np.cos(rake_rad), np.sin(rake_rad), 0 * rake_rad])
    lean = np.sum(flat * normal, axis=1, keepdims=True) / (1 + normal[:, 2:])
    return flat - lean * (normal + np.eye(3)[2])
