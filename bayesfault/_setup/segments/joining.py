"""One problem from the segments that a model file states."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesfault._config.settings import Segment, Settings
from bayesfault._data.catalogue.events import Events
from bayesfault._data.catalogue.mechanisms import NOWHERE, Mechanisms
from bayesfault._data.catalogue.shared_events import SharedEvents
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import Dataset
from bayesfault._data.elevations import NO_ELEVATIONS, Elevations
from bayesfault._data.event_record import EventRecord
from bayesfault._data.field import MOST_LATENT_TENSORS, TensorField
from bayesfault._data.seams import Seams
from bayesfault._errors import InputError
from bayesfault._geometry import segment as geometry
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.fault import Fault
from bayesfault._geometry.joined import laid_out, nearest_segment, side_by_side
from bayesfault._geometry.layout import joined_layout
from bayesfault._inference.fit.membership_fit import fit_cloud
from bayesfault._setup.anchors import trace_elevations, with_pins
from bayesfault._setup.choose_parts import parts_for, resolved_surface
from bayesfault._setup.discretisation import choose_splines, frame_and_grid
from bayesfault._setup.inputs import Inputs, records_of
from bayesfault._setup.prior_surface import known_surface
from bayesfault._setup.problem import Piece, Problem
from bayesfault._setup.segments.of_catalogue import cloud_of
from bayesfault._setup.setup import chosen_records, idle_settings, resolved, set_up

_PLACE_ROUNDS = 5


def join_segments(inputs: Inputs) -> Problem:
    settings, given = inputs.settings, Datasets(inputs.datasets)
    stated, notes = settings.segments, list[str]()
    by_selection = stated[0].select is not None
    found = [_piece(inputs, own, by_selection) for own in stated]
    pieces = tuple(piece for piece, _ in found)
    fault = Fault([own.segment for own in pieces])
    whole, chosen, records = fault.segment, list(given), None
    if by_selection:
        chosen.insert(0, _joined_table([data for _, data in found], whole))
    elif inputs.catalogue is not None:
        records, notes = chosen_records(settings, inputs.catalogue)
        if not (records.catalogue.geographic and records.are_hypocentres):
            cause = "these rows are not hypocentres, so each segment needs `select` for its own."
            raise InputError(cause, inputs.source)
        if not records.settings.outliers:
            cause = "where segments share a catalogue, some events are always on none."
            raise InputError(f"{cause} Remove outliers = false.", inputs.source)
        cloud = cloud_of(records := records.located())
        first = fit_cloud(cloud, whole, _PLACE_ROUNDS)
        name = "event_kappa" if given.linear else "kappa"
        redundancy = first.fit.mechanisms.redundancy
        chosen.insert(0, SharedEvents.of(cloud, whole, first.events.places, name, redundancy))
        notes.append(
            "events: each belongs to one segment or to none; where they are dense is smoothed "
            f"over {cloud.smoothing_km:.2g} km"
        )
    placed = set[int]()
    if settings.prior_surface is not None:
        chosen.append(known := known_surface(settings.prior_surface, whole, notes))
        placed = {index for index, own in enumerate(known.at_nodes) if len(own.known.z_km)}
    elevations = _elevations(settings, whole, [data.pins for _, data in found], placed, notes)
    chosen += [Seams.of(whole, settings.seams)] if settings.seams else []
    chosen += [EventRecord.on(settings.record, whole)] if settings.record else []
    data = Datasets([elevations, *chosen] if len(elevations) else chosen)
    notes += [f"{own.name}: {note}" for own in given.linear for note in own.notes]
    is_field = any(own.is_field for own in pieces)
    surface = resolved_surface(settings, data, is_field, notes, inputs.source)
    settings = resolved(settings, surface, records)
    parts, idle_priors = parts_for(settings, fault, data)
    idle = idle_settings(settings, bool(given.linear), idle_priors)
    doubts = (
        f"{own.segment.name}: {text}" for own in pieces for text in own.warnings if text not in idle
    )
    own_notes = (f"{own.segment.name}: {note}" for own in pieces for note in own.notes)
    return Problem(
        segment=whole,
        settings=settings,
        parts=parts,
        notes=(*own_notes, *notes),
        catalogue=None if records is None else records.catalogue,
        tensor=None if records is None else records.tensor(whole.frame),
        warnings=(*idle, *doubts),
        pieces=pieces,
    )


def _piece(inputs: Inputs, stated: Segment, by_selection: bool) -> tuple[Piece, Datasets]:
    """The segment as if it were alone, and the data that are then its own."""
    whole, catalogue = inputs.settings, None
    changes: dict[str, Any] = {"segments": (), "seams": (), "prior_surface": None, "event": None}
    changes |= {key: getattr(stated, key) for key in ("reference", "grid", "pins", "traces")}
    settings = whole.model_copy(update=changes | {"title": f"{whole.title} {stated.name}".strip()})
    if by_selection:
        catalogue = records_of(inputs, stated)
    elif stated.grid is None or None in (stated.reference.lon, stated.reference.strike_deg):
        raise InputError(
            f"segment {stated.name} needs a [grid] and a whole [reference], or `select` for a "
            "catalogue's rows. Or leave the segments out, and use --segments auto.",
            inputs.source,
        )
    elif not Datasets(inputs.datasets).linear:
        return _of_grid(settings, stated), Datasets([])
    try:
        alone = set_up(settings, catalogue, Datasets(inputs.datasets).linear, inputs.source)
    except InputError as error:
        raise InputError(f"segment {stated.name}: {error.cause}", inputs.source) from None
    data = alone.parts.data
    shared: tuple[str, ...] = ("coupling:", "geometry feedback:", "potency:", "model plane:")
    shared += tuple(f"{own.name}:" for own in data.linear)
    notes = tuple(note for note in alone.notes if not note.startswith(shared))
    return replace(alone, segment=replace(alone.segment, name=stated.name), notes=notes), data


def _of_grid(settings: Settings, stated: Segment) -> Piece:
    if stated.pins or stated.traces:
        raise InputError("where segments share a catalogue, give pins and traces at the top.")
    frame, x_km, y_km = frame_and_grid(settings, None)
    flat = Cells.flat(frame, x_km, y_km)
    splines = choose_splines(settings, flat.xy_km, flat.spacing_km, False, True, [], None)
    segment = geometry.Segment(frame, splines, x_km, y_km, name=stated.name)
    return Piece(segment=segment, settings=settings)


def _of_whole_fault(settings: Settings, whole: geometry.Segment, notes: list[str]) -> Elevations:
    """The pins and traces at the top of the model file, each on the nearest segment."""
    elevations = NO_ELEVATIONS
    if any(pin.lon is None for pin in settings.pins):
        raise InputError("with segments, give each pin at the top by lon, lat and depth_km.")
    for pin in settings.pins:
        [index], point_km = nearest_segment(whole, np.array([[pin.lon, pin.lat, pin.depth_km]]))
        sd_km = np.array([pin.sd_km])
        with_pins(
            whole.each[index].cells.xy_km, Elevations(laid_out(-index, point_km), sd_km), None
        )
        elevations += Elevations(point_km, sd_km)
    return sum((trace_elevations(entry, whole, notes) for entry in settings.traces), elevations)


def _elevations(
    settings: Settings,
    whole: geometry.Segment,
    own: Sequence[Elevations],
    placed: set[int],
    notes: list[str],
) -> Elevations:
    """Those of the whole fault, and each segment's own. A prior surface has `placed` some."""
    elevations = _of_whole_fault(settings, whole, notes)
    placed = placed | set(whole.splines.owner(elevations.points_km))
    followers = [seam.between[1] for seam in settings.seams]
    for index, (stated, pins) in enumerate(zip(settings.segments, own, strict=True)):
        if len(pins) == 1 and not stated.pins and (index in placed or stated.name in followers):
            # The default pin would fight those, so it is loosened until it only keeps z finite.
            pins = replace(pins, sd_km=whole.splines.each[index].extent_km.max(keepdims=True))
            notes.append(f"{stated.name}: its pin is loosened, since something else places it")
        elevations += replace(pins, points_km=laid_out(index, pins.points_km))
    return elevations


def _joined_table(each: Sequence[Datasets], whole: geometry.Segment) -> Dataset:
    tables: Any = [data.field or data.events for data in each]
    parts: list[Mechanisms] = [own.records for own in tables]

    def column(name: str) -> Any:
        return np.concatenate([getattr(own, name) for own in parts])

    backgrounds = [own.outlier_log_density for own in parts]
    filled = [
        np.full(len(own), NOWHERE) if b is None else b
        for own, b in zip(parts, backgrounds, strict=True)
    ]
    xy_km, bias_sd_rad = (
        side_by_side([own.xy_km for own in parts]),
        max(p.bias_sd_rad for p in parts),
    )
    turns = np.array([own.frame.axes @ whole.frame.axes.T for own in whole.each])
    shares_slip = any(own.slip_directions for own in parts)
    records = replace(
        parts[0],
        xy_km=xy_km,
        layout=joined_layout([own.layout for own in parts]),
        outlier_log_density=None
        if all(own is None for own in backgrounds)
        else np.concatenate(filled),
        bias_sd_rad=bias_sd_rad,
        bias_axes=turns[whole.splines.owner(xy_km)] if bias_sd_rad else None,
        offset_sd_km=tuple(np.max([own.offset_sd_km for own in parts], axis=0).tolist()),
        slip_directions=shares_slip * len(parts),
        segment=shares_slip * whole.splines.owner(xy_km),
        **{name: column(name) for name in ("planes", "weight", "z_km", "z_sd_km", "lift")},
    )
    if len(records) > MOST_LATENT_TENSORS or not all(
        isinstance(own, TensorField) for own in tables
    ):
        return Events(records)
    pairs = zip(tables, whole.each, strict=True)
    observed = [tensors.turned(own.observed, segment.frame.turn) for own, segment in pairs]
    position_km = side_by_side([own.position_km for own in tables])
    return TensorField(np.concatenate(observed), position_km, records)
