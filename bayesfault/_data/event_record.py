"""What an earthquake's catalogue record says of its fault: a place and an attitude, with errors.

The errors are Student's t, since a catalogue is now and then far off, and a hypocentre may lie on
a splay. docs/model.md gives the source of each size.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfault._arrays import Array
from bayesfault._backend.lazy import graph, pm
from bayesfault._config.event import Event
from bayesfault._data.dataset import Dataset, LogLikelihood, State, Unknowns, observed_data
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.simulated_errors import SimulatedErrors
from bayesfault._data.variables import VarianceFactors
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame, plane_axes, strike_and_dip
from bayesfault._geometry.rupture_size import is_megathrust, rupture_size_km
from bayesfault._geometry.segment import Segment

FREEDOM = 4.0
#: Horizontal and vertical.
CENTROID_ERROR_KM, HYPOCENTRE_ERROR_KM = (10.0, 5.0), (7.0, 10.0)
#: Splays fan out over a tenth of their fault's length (Perrin and others 2016), so half each way.
_SPLAY_SHARE = 0.05
_STRIKE_ERROR_DEG = 8.0
#: Of a level plane, and of a vertical one.
_DIP_ERROR_DEG = (3.0, 10.0)
#: A plate interface steepens with depth: its curvature down dip, and the spread among them.
_INTERFACE_CURVATURE_PER_KM = (2e-3, 1.5e-3)
#: At its top it dips between zero and its mean: the share that it has lost, and the spread of that.
_FLATTER_AT_THE_TOP = (0.5, 0.3)


def nodal_planes(event: Event) -> list[Event]:
    """The record once for each plane that may have broken, the stated one first."""
    if not event.either_plane:
        return [event]
    axes, rake = plane_axes(event.strike_deg, event.dip_deg), np.radians(event.rake_deg)
    slip = np.cos(rake) * axes[0] + np.sin(rake) * axes[1]
    return [event, event.model_copy(update=plane_and_rake(tensor_of(event), slip))]


def plane_and_rake(tensor: Array, normal: Array) -> dict[str, float]:
    """The keys of `[event]` for one of a tensor's nodal normals."""
    strike, dip = strike_and_dip(normal)
    axes = plane_axes(strike, dip)
    along, up = axes[:2] @ tensor @ axes[2]
    angles = np.round([strike, dip, np.degrees(np.arctan2(up, along))], 1).tolist()
    return dict(zip(("strike_deg", "dip_deg", "rake_deg"), angles, strict=True))


def tensor_of(event: Event) -> Array:
    """(3, 3) of unit slip, in east-north-up axes."""
    return tensors.double_couple(event.strike_deg, event.dip_deg, event.rake_deg)


def frame_of(event: Event) -> Frame:
    """The stated plane, through the centroid."""
    return Frame(event.strike_deg % 360, event.dip_deg, *event.centroid)


def size_km(event: Event) -> tuple[float, float]:
    return rupture_size_km(event.mw, event.dip_deg, event.rake_deg)


def hypocentre_error_km(event: Event) -> Array:
    """Horizontal and vertical, from the main fault."""
    return np.hypot(HYPOCENTRE_ERROR_KM, [_SPLAY_SHARE * size_km(event)[0], 0])


def nearer_plane(event: Event, strike_deg: float, dip_deg: float) -> Event:
    normal = plane_axes(strike_deg, dip_deg)[2]
    return max(nodal_planes(event), key=lambda own: abs(frame_of(own).axes[2] @ normal))


@dataclass(frozen=True, eq=False)
class EventRecord(Dataset):
    """Each of `observed` (n,) is Student's t about `matrix` (n, K) times the coefficients."""

    event: Event
    quantities: tuple[str, ...]
    matrix: Array
    observed: Array
    scale: Array
    name: str = "event"

    @classmethod
    def on(cls, event: Event, segment: Segment) -> "EventRecord":
        """The record's plane and centroid are means over a rupture of the usual size.

        Those of several segments lie on none of them, so there the record has no rows.
        """
        if len(segment.each) > 1:
            return cls(event, (), np.zeros((0, segment.splines.size)), np.zeros(0), np.zeros(0))
        frame, design, xy_km = segment.frame, segment.design, segment.cells.xy_km
        event = nearer_plane(event, frame.strike_deg, frame.dip_deg)
        turn = frame.turn_to_map(np.array([event.lon]), np.array([event.lat]))[0]
        normal = frame.axes @ turn @ frame_of(event).axes[2]
        slope = -normal[:2] / np.copysign(max(abs(normal[2]), 0.1), normal[2])
        centroid_km = frame.geographic_to_local(np.array(event.centroid))
        spread_km = np.hypot(np.array(size_km(event)) / np.sqrt(12), segment.cells.spacing_km)
        energy = np.sum(((xy_km - centroid_km[:2]) / spread_km) ** 2, axis=1) / 2
        weight = np.exp(energy.min() - energy) / np.exp(energy.min() - energy).sum()
        sine, cosine = np.sin(np.radians(event.dip_deg)), np.cos(np.radians(event.dip_deg))

        def row_of(point_km: Array, basis: Array, at_km: Array, error_km: Array) -> tuple:
            on_plane_km = point_km[2] + (at_km - point_km[:2]) @ slope
            return basis, on_plane_km, np.hypot(*(error_km * [sine, cosine])) * np.sqrt(stretch)

        stretch = 1 + slope @ slope
        # An error in strike hardly turns a level plane, but its two axes err alike.
        turns_deg = (
            np.hypot(_STRIKE_ERROR_DEG * sine, _DIP_ERROR_DEG[0] / 2),
            np.interp(sine, [0, 1], _DIP_ERROR_DEG),
        )
        rows = {
            "centroid": row_of(
                centroid_km, weight @ design.z, weight @ xy_km, np.array(CENTROID_ERROR_KM)
            ),
            "strike": (weight @ design.dx, slope[0], stretch * np.radians(turns_deg[0])),
            "dip": (weight @ design.dy, slope[1], stretch * np.radians(turns_deg[1])),
        }
        if event.hypocentre not in (None, event.centroid):  # one place must not count twice
            start_km = frame.geographic_to_local(np.array(event.hypocentre))
            at_km = start_km[:2].clip(*segment.bounds_km)
            basis = segment.splines.basis(at_km[None]).toarray()[0]
            rows["hypocentre"] = row_of(start_km, basis, at_km, hypocentre_error_km(event))
        if is_megathrust(event.mw, event.dip_deg, event.rake_deg):
            steepening = -weight @ segment.splines.basis(xy_km, 0, 2)
            rows["curvature"] = (steepening, *_INTERFACE_CURVATURE_PER_KM)
            # It flattens toward the trench, but does not roll over there as that curve would.
            top_km = np.column_stack([xy_km[:, 0], np.full(len(xy_km), xy_km[:, 1].max())])
            flatter = np.radians(event.dip_deg) * np.array(_FLATTER_AT_THE_TOP)
            rows["top"] = (
                weight @ segment.splines.basis(top_km, 0, 1),
                slope[1] - flatter[0],
                np.hypot(flatter[1], np.radians(_DIP_ERROR_DEG[0]) / 2),
            )
        matrix, observed, scale = map(np.array, zip(*rows.values(), strict=True))
        return cls(event, tuple(rows), matrix, observed, scale)

    @property
    def factor_name(self) -> str:
        return f"{self.name}_variance_factor"

    @property
    def factors(self) -> VarianceFactors:
        """Given these the errors are normal, so a coupling can integrate the surface out."""
        return VarianceFactors(FREEDOM, f"{self.name}_row", len(self.scale))

    def observe(self, unknowns: Unknowns) -> None:
        if not self.quantities:
            return
        graph.dimension(dim := f"{self.name}_quantity", list(self.quantities))
        mean = graph.as_model_data(self.matrix) @ unknowns.coefficients
        scale = graph.as_model_data(self.scale)
        keys = {"observed": observed_data(self.name, self.observed, dim), "dims": dim}
        if (factors := unknowns.hyperparameters.get(self.factor_name)) is None:
            pm.StudentT(self.name, nu=FREEDOM, mu=mean, sigma=scale, **keys)
        else:
            pm.Normal(self.name, mean, scale * factors**0.5, **keys)

    @cached_property
    def _standard(self) -> tuple[Array, Array]:
        return self.matrix / self.scale[:, None], self.observed / self.scale

    def misfits(self, coefficients: Array) -> Array:
        """(n,) in units of each row's scale."""
        matrix, observed = self._standard
        return observed - matrix @ coefficients

    def log_likelihood(self, state: State) -> LogLikelihood:
        misfit = self.misfits(state.coefficients)
        value = -(FREEDOM + 1) / 2 * np.log1p(misfit**2 / FREEDOM).sum()
        return LogLikelihood(float(value), misfit * _weight(misfit) @ self._standard[0], {})

    def linearise(self, state: State) -> Gaussian:
        """The normal errors that pull as hard at this surface."""
        sd = self.scale / np.sqrt(_weight(self.misfits(state.coefficients)))
        return Gaussian.from_rows(self.matrix, self.observed, sd)

    def simulate(self, truth: State, errors: SimulatedErrors) -> "EventRecord":
        error = self.scale * errors.rng.standard_t(FREEDOM, len(self.scale))
        return replace(self, observed=self.matrix @ truth.coefficients + error)


def _weight(misfit: Array) -> Array:
    return (FREEDOM + 1) / (FREEDOM + misfit**2)
