"""What holds the surface in place: pins and mapped traces."""

from collections.abc import Sequence

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.settings import Settings, TraceSettings
from bayesfault._data.elevations import NO_ELEVATIONS, Elevations
from bayesfault._data.event_record import HYPOCENTRE_ERROR_KM
from bayesfault._data.linear import LinearData
from bayesfault._errors import InputError
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.joined import laid_out, nearest_segment
from bayesfault._geometry.segment import Segment
from bayesfault._setup.catalogue_setup import FEWEST_ELEVATIONS, ResolvedCatalogue
from bayesfault._setup.inputs import trace_of

_EXACT_PIN_KM = 1e-4


def choose_pins(
    settings: Settings,
    frame: Frame,
    records: ResolvedCatalogue | None,
    datasets: Sequence[LinearData],
    spacing_km: float,
    notes: list[str],
) -> Elevations:
    """The user's pins, or one where nothing else fixes the surface's position."""
    if settings.pins:
        if not frame.geographic and any(pin.lon is not None for pin in settings.pins):
            raise InputError("a table of normals needs pins with x_km, y_km and z_km.")
        points = [
            np.array([pin.x_km, pin.y_km, pin.z_km])
            if pin.lon is None
            else frame.geographic_to_local(np.array([pin.lon, pin.lat, pin.depth_km]))
            for pin in settings.pins
        ]
        return Elevations(np.array(points), np.array([pin.sd_km for pin in settings.pins]))
    if records is not None and records.are_hypocentres:
        return NO_ELEVATIONS
    if records is not None and not frame.geographic:
        return _local_pins(records, frame, notes)
    if settings.prior_surface or any(dataset.feels_position for dataset in datasets):
        return NO_ELEVATIONS
    place = f"the origin (lon {frame.lon:g}°, lat {frame.lat:g}°, depth {frame.depth_km:g} km)"
    if not settings.surface.is_conditional:
        if settings.record is not None:  # its centroid and its hypocentre place the surface
            return NO_ELEVATIONS
        dip = np.radians(frame.dip_deg)
        sd_km = np.hypot(*(np.array(HYPOCENTRE_ERROR_KM) * [np.sin(dip), np.cos(dip)]))
        reason = "the error of a hypocentre; under [[pins]] you may give a better one"
    elif settings.traces:
        sd_km, reason = spacing_km, "loose since the trace is known"
    else:
        sd_km, reason = spacing_km / 10, "as in the paper, so error bars are relative to this point"
    notes.append(f"pin: {place}, ± {sd_km:.2g} km, {reason}")
    return Elevations(np.zeros((1, 3)), np.array([sd_km]))


def _local_pins(records: ResolvedCatalogue, frame: Frame, notes: list[str]) -> Elevations:
    position = records.catalogue.position
    given = ~np.isnan(position[:, 2])
    if not given.any():
        notes.append("pin: the surface passes through the origin, since the table has no z_km")
        return Elevations(np.zeros((1, 3)), np.array([_EXACT_PIN_KM]))
    if given.sum() >= FEWEST_ELEVATIONS:
        notes.append("pin: the surface passes through the centre of the points")
        return Elevations(position[given].mean(axis=0)[None], np.array([_EXACT_PIN_KM]))
    notes.append(f"pin: the surface passes through the {given.sum()} point(s) with z_km")
    sd_km = records.in_frame(frame).z_sd_km[given]
    return Elevations(position[given], np.maximum(sd_km, _EXACT_PIN_KM))


def with_pins(xy_km: Array, pins: Elevations, source: str | None) -> Array:
    """(n, 2) the points that the splines must cover: `xy_km`, and the pins if they are near."""
    low, high = xy_km.min(axis=0), xy_km.max(axis=0)
    reach_km = np.max(high - low) / 2
    for x, y, _ in pins.points_km:
        if np.any((np.array([x, y]) < low - reach_km) | (np.array([x, y]) > high + reach_km)):
            raise InputError(
                f"the pin at x = {x:.4g} km, y = {y:.4g} km is far outside the data. Give a point "
                "of the surface among them, as z_km in one row or under [[pins]].",
                source,
            )
    return np.vstack([xy_km, pins.points_km[:, :2]])


def trace_elevations(entry: TraceSettings, whole: Segment, notes: list[str]) -> Elevations:
    """With several segments, each point is on the one that is nearest."""
    trace, elevations = trace_of(entry), NO_ELEVATIONS
    if trace.geographic != whole.frame.geographic:
        raise InputError("the trace and the data are not in the same axes.", entry.path)
    owner, points_km = np.zeros(len(trace), int), trace.position
    if trace.geographic:
        owner, points_km = nearest_segment(whole, trace.position)
    sd_km, count = np.full(len(trace), entry.sd_km), 0
    if trace.sd_km is not None:
        sd_km = np.where(trace.sd_km > 0, trace.sd_km, sd_km)
    points_km = laid_out(-owner, points_km)
    for index, splines in enumerate(whole.splines.each):
        # Potency grids stop short of the ground, so a trace may lie a knot or two above them.
        low, high = np.transpose([splines.x_km, splines.y_km])
        margin = splines.spacing_km * [0.5, 2]
        near = np.all((points_km[:, :2] >= low - margin) & (points_km[:, :2] <= high + margin), 1)
        if (near := near & (owner == index)).any():
            kept = Elevations(points_km[near], sd_km[near]).thinned(splines.spacing_km[0])
            elevations += Elevations(
                laid_out(index, kept.points_km), kept.sd_km, is_mapped=trace.geographic
            )
            count += near.sum()
    if not count:
        raise InputError("no point of the trace lies in the modelled area.", entry.path)
    notes.append(
        f"trace: {count} of {len(trace)} points lie in the modelled area, and count as "
        f"{len(elevations)}, one per knot"
    )
    return elevations
