"""A reference plane, a grid and the timing for waveforms, from the size of the earthquake."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from bayesfault._arrays import Array
from bayesfault._config.event import Event
from bayesfault._config.settings import Grid, Settings
from bayesfault._config.waveforms import TeleseismicSettings
from bayesfault._data import event_record
from bayesfault._data.teleseismic.data import Teleseismic
from bayesfault._data.teleseismic.left_out import LeftOut, learned_on
from bayesfault._data.teleseismic.sampling import fitted_samples
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.rupture_size import GRID_ROOM
from bayesfault._jobs.progress import Progress
from bayesfault._setup.discretisation import grid_lines
from bayesfault._setup.found_grid import FoundGrid, grid_of, weighed

_LEAST_ROWS = 4
#: The speed over Vs of a slow front, or of one that first has to get going.
_SLOW_FRONT = 0.55
#: How long the depth phases of the last source take to pass.
_ECHO_S = 15.0


@dataclass(frozen=True)
class _Detail:
    cells: int
    samples: int


_FINAL, _TRIAL = _Detail(cells=120, samples=2000), _Detail(cells=60, samples=1000)


def _to_ground_km(data: Teleseismic, frame: Frame, z_km: float = 0.0) -> float:
    """The y at which a plane this far off the reference meets the ground."""
    depth_km = frame.depth_km - z_km * frame.axes[2, 2]
    return (depth_km - data.earth.source.ground_km) / max(frame.axes[1, 2], 1e-3)


def _bounds_km(data: Teleseismic, frame: Frame, event: Event) -> Array:
    """(2, 2) the lowest x and y of a rupture about the centroid, and the highest."""
    centroid_km = frame.geographic_to_local(np.array(event.centroid))
    length_km, width_km = event_record.size_km(event)
    # It reaches from the centroid to the hypocentre, and as far again.
    sides_km = GRID_ROOM * np.array([max(length_km, 2 * abs(centroid_km[0])), width_km])
    low, high = centroid_km[:2] + np.outer([-1, 1], sides_km / 2)
    low[1], high[1] = min(low[1], -width_km / 4), max(high[1], width_km / 4)
    # The fault may pass through either point. A rupture that comes near the ground may break it.
    ground_km = max(_to_ground_km(data, frame, z_km) for z_km in (0.0, centroid_km[2]))
    if high[1] + width_km / 2 > ground_km:
        low[1], high[1] = min(low[1], ground_km - width_km), ground_km
    return np.array([low, high])


def _grid(data: Teleseismic, frame: Frame, bounds_km: Array, cells: int) -> Grid:
    sides_km = bounds_km[1] - bounds_km[0]
    # Depth phases tell depths apart more finely than arrival times tell places along strike.
    aspect = 1 + frame.axes[1, 2]
    rows = max(round(np.sqrt(cells * aspect * sides_km[1] / sides_km[0])), _LEAST_ROWS)
    if bounds_km[1, 1] >= _to_ground_km(data, frame):  # so that it still does once it bends
        sides_km[1] += sides_km[1] / (2 * rows - 1)
    shape = np.array([max(cells // rows, 4), rows])
    return grid_of(bounds_km[0], sides_km / shape, shape)


def _timing(
    asked: TeleseismicSettings, data: Teleseismic, bounds_km: Array, cell_km2: float, samples: int
) -> dict[str, float]:
    """The keys of `[[data]]`, of which those that were stated stay."""
    records, shear_km_s = data.records, data.earth.shear_speed_km_s
    area_km2, speed_km_s = np.ptp(bounds_km, axis=0).prod(), data.max_rupture_speed_km_s
    crossing_s = np.sqrt(area_km2) / (_SLOW_FRONT * shear_km_s)
    duration_s = asked.slip_duration_s or min(np.ceil(crossing_s), np.floor(records.end_s.max()))
    running_s = np.linalg.norm(np.abs(bounds_km).max(axis=0)) / speed_km_s
    window_s = asked.window_s or np.ceil(running_s + duration_s + _ECHO_S)
    affordable_s = np.ceil(10 * records.until(window_s).end_s.sum() / samples) / 10
    least_s = data.finest_sampling_s(cell_km2), data.earth.t_star_s, 2 * records.interval_s
    return {
        "window_s": float(window_s),
        "sampling_s": asked.sampling_s or float(max(affordable_s, *least_s)),
        "slip_duration_s": float(duration_s),
        "max_rupture_speed_km_s": asked.max_rupture_speed_km_s or round(speed_km_s, 2),
    }


def _trial_cells(data: Teleseismic, frame: Frame, bounds_km: Array) -> Cells:
    return Cells.flat(frame, *grid_lines(_grid(data, frame, bounds_km, _TRIAL.cells)))


def _trial_data(asked: TeleseismicSettings, data: Teleseismic, bounds_km: Array) -> Teleseismic:
    unsampled = asked.model_copy(update={"sampling_s": None})
    cell_km2 = np.ptp(bounds_km, axis=0).prod() / _TRIAL.cells
    keys: Any = _timing(unsampled, data, bounds_km, cell_km2, _TRIAL.samples)
    return replace(data, records=data.records.until(keys.pop("window_s")), **keys)


def _radiating_time_s(data: Teleseismic) -> float:
    """By when the usual record of the first phase has brought nine tenths of its energy."""
    records = data.records.select(data.records.phase == data.records.phases[0])
    sampling_s = max(2 * data.earth.t_star_s, 2 * records.interval_s)
    energy = np.cumsum(fitted_samples(records, sampling_s) ** 2, axis=1)
    return sampling_s * float(1 + np.median(np.sum(energy < 0.9 * energy[:, -1:], axis=1)))


def _event_of_records(asked: TeleseismicSettings, data: Teleseismic, frame: Frame) -> Event:
    """The moment, rake and centroid on coarse cells, as far as a front runs while it radiates."""
    reach_km = data.earth.usual_front_km_s * _radiating_time_s(data)
    up_km = min(reach_km / 3, _to_ground_km(data, frame))
    # Faults in the crust end a little under the hypocentre. Deeper ones may run either way.
    down_km = max(min(reach_km / 3, 15 / max(frame.axes[1, 2], 1e-3)), up_km / 2)
    bounds_km = np.array([[-reach_km, -down_km], [reach_km, up_km]])
    cells = _trial_cells(data, frame, bounds_km)
    potency = learned_on(_trial_data(asked, data, bounds_km), cells)[1].coefficients
    moments = data.earth.moment_per_m(cells)[:, None] * potency
    total = moments.sum(axis=0)
    # Squared, since the cells that did not slip are many and none is quite still.
    centroid_km = np.average(cells.centre_km, axis=0, weights=(moments @ total).clip(0) ** 2)
    place = zip(("lon", "lat", "depth_km"), frame.map_to_geographic(centroid_km), strict=True)
    keys: Any = event_record.plane_and_rake(tensors.from_coefficients(total), frame.axes[2])
    return Event(mw=tensors.moment_magnitude(np.linalg.norm(total)), **keys, **dict(place))


def _ranked_planes(
    asked: TeleseismicSettings, data: Teleseismic, planes: dict[Frame, Event]
) -> list[tuple[Frame, float]]:
    """Two, the better first, each with its log evidence.

    Their difference in predicting stations left out is judged by its own standard error. Each
    plane must also hold both the hypocentre and the centroid.
    """
    bounds_km = {frame: _bounds_km(data, frame, event) for frame, event in planes.items()}
    coarse = _trial_data(asked, data, max(bounds_km.values(), key=lambda own: np.abs(own).max()))
    first, second = (
        LeftOut.of(*learned_on(coarse, _trial_cells(data, frame, own))).log_density
        for frame, own in bounds_km.items()
    )
    lead = np.sum(first - second) / (np.sqrt(len(first)) * np.std(first - second) + 1)
    evidence = []
    for (frame, event), own_lead in zip(planes.items(), (lead, -lead), strict=True):
        apart_km = frame.geographic_to_local(np.array(event.centroid))[2]
        errors_km = np.array(
            [event_record.CENTROID_ERROR_KM, event_record.hypocentre_error_km(event)]
        )
        scale_km = np.linalg.norm(np.multiply(errors_km, frame.axes[1:, 2]))
        on_plane = stats.t.logpdf(apart_km, event_record.FREEDOM, scale=scale_km)
        evidence.append((frame, float(on_plane + stats.t.logcdf(own_lead, len(first)))))
    return sorted(evidence, key=lambda pair: -pair[1])


def _planes(
    settings: Settings, asked: TeleseismicSettings, data: Teleseismic
) -> dict[Frame, Event]:
    """The one that was asked for, or else the event's; each with the rupture on it."""
    reference, event, hypocentre = settings.reference, settings.record, data.earth.hypocentre
    if reference.strike_deg is None or reference.dip_deg is None:
        assert event is not None
        each = event_record.nodal_planes(event)
        return {Frame(own.strike_deg % 360, own.dip_deg, *hypocentre): own for own in each}
    frame = Frame(reference.strike_deg, reference.dip_deg, *hypocentre)
    if event is None:
        return {frame: _event_of_records(asked, data, frame)}
    return {frame: event_record.nearer_plane(event, frame.strike_deg, frame.dip_deg)}


def with_found_grid(
    settings: Settings, data: Teleseismic, progress: Progress
) -> tuple[Settings, FoundGrid]:
    """Settings that state all that was chosen, so that they repeat the run."""
    progress("Finding the rupture", 0, None)
    asked = next(own for own in settings.data if isinstance(own, TeleseismicSettings))
    planes = _planes(settings, asked, data)
    ranked = _ranked_planes(asked, data, planes) if len(planes) > 1 else [(next(iter(planes)), 0.0)]
    order, families = weighed(ranked, event_record.tensor_of(planes[ranked[0][0]]))
    frame = ranked[order[0]][0]
    event = planes[frame]
    bounds_km = _bounds_km(data, frame, event)
    grid = _grid(data, frame, bounds_km, _FINAL.cells)
    timing = _timing(asked, data, bounds_km, float(np.prod(grid.spacing_km)), _FINAL.samples)
    entry = asked.model_copy(update=timing)
    data = Teleseismic.load(entry, data.earth.hypocentre, settings.record)
    notes = [
        f"reference plane: strike {frame.strike_deg:g}°, dip {frame.dip_deg:g}°, for a rupture of "
        "about {:.0f} × {:.0f} km, as is usual at ".format(*event_record.size_km(event))
        + f"{'the event' if settings.record else 'a coarse fit'}'s Mw {event.mw:.1f}",
        "timing: a window of {window_s:g} s, fitted every {sampling_s:g} s; a front at "
        "{max_rupture_speed_km_s:g} km/s at most; {slip_duration_s:g} s of slip".format(**timing),
    ]
    changes = {
        "reference": settings.reference.model_copy(update=asdict(frame)),
        "grid": grid,
        "data": tuple(entry if own is asked else own for own in settings.data),
    }
    found = FoundGrid(frame, grid, [data], families, notes)
    return settings.model_copy(update=changes), found
