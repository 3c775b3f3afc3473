"""Events that each belong to one of several segments, or to none.

An event on a segment has a place on it, drawn from a smooth density, and scatters about it as in
`Events`. One on no segment is drawn from the smoothed cloud. Both densities are smoothed alike, so
a segment gains nothing from events that cluster, and only from events that form a thin sheet.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.catalogue.density import Density
from bayesfault._data.catalogue.events import Events
from bayesfault._data.catalogue.mechanisms import NOWHERE, Mechanisms, lift_of
from bayesfault._data.catalogue.record_misfit import misfit_of
from bayesfault._data.dataset import State
from bayesfault._data.simulated_errors import SimulatedErrors
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.joined import PlacedFrame, laid_out
from bayesfault._geometry.layout import Layout
from bayesfault._geometry.segment import Segment

#: Each event is weighed on this many segments, so the cost does not grow with their number.
_MOST_CANDIDATES = 3
#: How far a surface may lie from its plane, in its own lengths. It only ranks the candidates.
_REACH = 0.1


@dataclass(frozen=True, eq=False)
class Cloud:
    """A catalogue in the map axes of `frame`."""

    frame: Frame
    position_km: Array  #: (n, 3)
    position_sd_km: Array  #: (n, 3)
    planes: Array  #: (n, 2, 3) nodal normals; zero where there is no mechanism
    weight: Array  #: (n,) of each mechanism
    bias_sd_rad: float
    smoothing_km: float  #: of the densities
    redundancy: float | None = None  #: if it is stated
    offset_sd_km: tuple[float, float] = (0.0, 0.0)
    shares_slip: bool = False  #: whether the events of a segment slip alike

    def __len__(self) -> int:
        return len(self.weight)

    def take(self, rows: Array) -> "Cloud":
        columns: Any = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns)

    @cached_property
    def density(self) -> Density:
        bounds_km = np.quantile(self.position_km, [0.002, 0.998], axis=0)
        bounds_km += np.array([[-1], [1]]) * self.smoothing_km
        return Density.of(self.position_km, np.ones(len(self)), bounds_km, self.smoothing_km)

    def frames_of(self, whole: Segment) -> list[Frame]:
        """Each segment's reference plane, in these map axes."""
        planes = ({k: getattr(own.frame, k) for k in asdict(self.frame)} for own in whole.each)
        return [PlacedFrame(**own, map_of=self.frame) for own in planes]

    def local_km(self, whole: Segment) -> Array:
        """(segments, n, 3)."""
        return np.array([own.map_to_local(self.position_km) for own in self.frames_of(whole)])


@dataclass(frozen=True, eq=False)
class Places:
    """Where events occur: on each segment, with its share of them, and off all of them."""

    on: Sequence[Density]
    shares: Array
    off: Density

    @classmethod
    def of(cls, cloud: Cloud, whole: Segment, membership: Array) -> "Places":
        """`membership` (n, segments) is the probability that each event is on each."""
        rows = zip(whole.each, cloud.local_km(whole), membership.T, strict=True)
        on = [
            Density.of(local_km[:, :2], weight, segment.bounds_km, cloud.smoothing_km)
            for segment, local_km, weight in rows
        ]
        counts = membership.sum(axis=0) + 1
        return cls(on, counts / counts.sum(), cloud.density)


@dataclass(frozen=True, eq=False)
class SharedEvents(Events):
    """`records` has each event once for every segment that it might belong to."""

    cloud: Cloud = field(kw_only=True)
    places: Places = field(kw_only=True)

    @classmethod
    def of(
        cls,
        cloud: Cloud,
        whole: Segment,
        places: Places,
        kappa_name: str = "kappa",
        redundancy: float = 1.0,
    ) -> "SharedEvents":
        """`redundancy` serves unless the cloud states one."""
        local_km, log_density = cloud.local_km(whole), []
        for density, share, own in zip(places.on, places.shares, local_km[..., :2], strict=True):
            log_density.append(
                np.where(density.holds(own), density.log_at(own) + np.log(share), NOWHERE)
            )
            own[:] = own.clip(*density.bounds_km)
        reach_km = _REACH * np.array([own.extent_km.max() for own in whole.splines.each])[:, None]
        count = min(len(whole.each), _MOST_CANDIDATES)
        ranked = np.argsort((local_km[..., 2] / reach_km) ** 2 / 2 - log_density, axis=0)
        owner, event = ranked[:count].T.ravel(), np.repeat(np.arange(len(cloud)), count)
        axes = np.array([own.axes for own in cloud.frames_of(whole)])
        area_km2 = sum(np.prod(own.extent_km) for own in whole.splines.each)
        records = Mechanisms(
            laid_out(owner, local_km[owner, event, :2]),
            cloud.planes[event] @ axes[owner].mT,
            cloud.weight[event],
            Layout(np.full(2, np.sqrt(area_km2 / len(cloud))), None, np.ones(len(event))),
            local_km[owner, event, 2],
            np.linalg.norm(cloud.position_sd_km[event] * axes[owner, 2], axis=1),
            places.off.log_at(cloud.position_km)[event],
            cloud.bias_sd_rad,
            cloud.redundancy or redundancy,
            cloud.redundancy is not None,
            bias_axes=(axes @ axes[0].T)[owner] if cloud.bias_sd_rad else None,
            candidates=count,
            place_log_density=np.array(log_density)[owner, event],
            offset_sd_km=cloud.offset_sd_km,
            lift=lift_of(axes[owner]),
            slip_directions=cloud.shares_slip * len(axes),
            segment=cloud.shares_slip * owner,
        )
        return cls(records, kappa_name, cloud=cloud, places=places)

    def simulate(self, truth: State, errors: SimulatedErrors) -> "SharedEvents":
        """Each event keeps its place on a segment, drawn by its probabilities, or stays off."""
        whole, records, cloud = truth.segment, self.records, self.cloud
        fit = self.scatter_in(truth)
        off = misfit_of(fit, whole.splines.at(records.xy_km)).probability[:, 2]
        drawn = errors.rng.random((len(cloud), 1))
        choice = np.sum(np.cumsum(1 - off.reshape(len(cloud), -1), axis=1) < drawn, axis=1)
        events = np.flatnonzero(choice < records.candidates)
        own = records.take(events * records.candidates + choice[events])
        own = replace(own, candidates=1, outlier_log_density=None)
        own = Events(own, self.kappa_name).simulate(truth, errors).records
        owner, frames = whole.splines.owner(own.xy_km), cloud.frames_of(whole)
        local_km = np.column_stack([whole.splines.within(own.xy_km), own.z_km])
        position_km, planes = cloud.position_km.copy(), cloud.planes.copy()
        for index, frame in enumerate(frames):
            position_km[events[owner == index]] = frame.local_to_map(local_km[owner == index])
            planes[events[owner == index]] = own.planes[owner == index] @ frame.axes
        cloud = replace(cloud, position_km=position_km, planes=planes)
        return SharedEvents.of(cloud, whole, self.places, self.kappa_name)


def membership_of(records: Mechanisms, probability: Array, whole: Segment) -> Array:
    """(events, segments), from a fit's `probability` for each record."""
    membership = np.zeros((len(records) // records.candidates, len(whole.each)))
    event = np.arange(len(records)) // records.candidates
    membership[event, whole.splines.owner(records.xy_km)] = 1 - probability[:, 2]
    return membership
