"""From settings and data to a `Problem`: each default is chosen, and noted with its reason."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from operator import attrgetter
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.catalogue import CatalogueSettings
from bayesfault._config.settings import Priors, Reference, Settings, Surface
from bayesfault._data.catalogue import selection
from bayesfault._data.catalogue.events import Events
from bayesfault._data.catalogue.mechanisms import Mechanisms
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import Dataset
from bayesfault._data.event_record import EventRecord
from bayesfault._data.field import MOST_LATENT_TENSORS, TensorField
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.linear import LinearData
from bayesfault._errors import InputError
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import grid_points
from bayesfault._geometry.fault import Fault
from bayesfault._geometry.frame import Frame, plane_axes
from bayesfault._geometry.segment import Segment
from bayesfault._jobs.progress import Progress, silent
from bayesfault._readers.catalogue import Catalogue
from bayesfault._setup.anchors import choose_pins, trace_elevations, with_pins
from bayesfault._setup.catalogue_setup import ResolvedCatalogue, understand
from bayesfault._setup.choose_parts import parts_for, resolved_surface
from bayesfault._setup.discretisation import choose_splines, frame_and_grid
from bayesfault._setup.found_grid import FoundGrid, doubts_about_other_plane
from bayesfault._setup.model_plane import model_plane
from bayesfault._setup.prior_surface import known_surface
from bayesfault._setup.problem import Problem
from bayesfault._setup.reference import Family, choose_frame, doubts_about


def set_up(
    settings: Settings,
    catalogue: Catalogue | None,
    given: Sequence[Dataset],
    source: str | None = None,
    progress: Progress = silent,
) -> Problem:
    """`source` names the model file in errors."""
    records, datasets = None, Datasets(given).linear
    notes: list[str] = []
    families: list[Family] = []
    if catalogue is not None:
        records, notes = chosen_records(settings, catalogue)
    found = None
    if finds_own_grid(settings, datasets):
        if any(pin.lon is None for pin in settings.pins):
            raise InputError("without a [grid], give each pin by lon, lat and depth_km.", source)
        settings, found = _with_found_grid(settings, datasets, progress)
        given = Datasets(given).swapping(*found.changed)
        datasets, notes = given.linear, notes + found.notes
    if datasets:
        frame, x_km, y_km = frame_and_grid(settings, source)
        if records is not None:
            records = _on_grid(records, frame, x_km, y_km, notes)
        spacing_km, layout = np.array([x_km[1] - x_km[0], y_km[1] - y_km[0]]), None
        notes += [f"{dataset.name}: {note}" for dataset in datasets for note in dataset.notes]
    elif records is not None:
        frame, families, reasons = choose_frame(records, settings.reference)
        notes += reasons
    else:
        cause = "there are no data: add a [[data]] table with a path."
        if given:
            cause = "data on the surface alone need a catalogue, waveforms or geodesy beside them."
        raise InputError(cause, source)
    doubts = doubts_about(records, frame, families) if records and not datasets else []
    is_papers = (settings.surface.coupling, settings.surface.energy) == ("conditional", "paper")
    if records is not None and records.is_field and is_papers:
        records = replace(records, is_field=False)  # it weighs all cells alike, as they are given
    elif records is not None and records.is_field:
        notes.append("weights: fall with potency², since small tensors have noisy planes")
    mechanisms = None if records is None else records.in_frame(frame)
    if datasets:
        covered_km = grid_points(x_km, y_km)
    elif mechanisms is not None:
        layout, covered_km = mechanisms.layout, mechanisms.xy_km
        spacing_km = layout.spacing_km

    pins = choose_pins(settings, frame, records, datasets, float(spacing_km.min()), notes)
    covered_km = with_pins(covered_km, pins, source or (catalogue.source if catalogue else None))
    scattered = layout is not None and layout.lines_km is None
    static = any(isinstance(data, Displacements) for data in datasets)
    splines = choose_splines(settings, covered_km, spacing_km, scattered, static, notes, source)
    if layout is not None:
        x_km, y_km = layout.lines_km or (
            np.linspace(*span, 2 * count + 1)
            for span, count in zip((splines.x_km, splines.y_km), splines.intervals, strict=True)
        )
    segment = Segment(frame, splines, x_km, y_km, _guides(settings.reference, frame))
    elevations = sum((trace_elevations(entry, segment, notes) for entry in settings.traces), pins)

    chosen = list(given)
    if settings.record is not None:
        if not frame.geographic:
            raise InputError("a table of normals has no place on the map, so it takes no event.")
        chosen.append(EventRecord.on(settings.record, segment))
    if settings.prior_surface is not None:
        chosen.append(known_surface(settings.prior_surface, segment, notes))
    if records is not None and mechanisms is not None:
        chosen.insert(0, _table(records, mechanisms, frame, bool(datasets), notes))
        # The authors took their plane from such a source, which must not count twice.
        has_source = settings.record or settings.prior_surface
        if records.coplanar and not has_source and not settings.surface.is_conditional:
            chosen += _model_plane(chosen[0], segment, notes)
    data = Datasets([elevations, *chosen] if len(elevations) else chosen)
    is_field = records is not None and records.is_field
    surface = resolved_surface(settings, data, is_field, notes, source)
    knots = {"knot_spacing_km": tuple(float(spacing) for spacing in splines.spacing_km)}
    reference = settings.reference.model_copy(update=asdict(frame) if frame.geographic else {})
    settings = settings.model_copy(update={"reference": reference})
    settings = resolved(settings, surface.model_copy(update=knots), records)
    parts, idle_priors = parts_for(settings, Fault([segment]), data)
    doubts += idle_settings(settings, bool(datasets), idle_priors)
    doubts += doubts_about_other_plane(settings.other_plane)
    rivals = tuple(
        {"strike_deg": family.frame.strike_deg, "dip_deg": family.frame.dip_deg}
        | {key: value for key, value in asdict(family).items() if key != "frame"}
        for family in families
    )
    return Problem(
        segment=segment,
        settings=settings,
        parts=parts,
        notes=tuple(notes),
        catalogue=None if records is None else records.catalogue,
        tensor=records.tensor(frame) if records and frame.geographic else None,
        families=found.families if found else rivals,
        is_field=is_field,
        steepest_deg=found.steepest_deg if found else 0.0,
        warnings=(*doubts, *(found.warnings if found else ())),
    )


def finds_own_grid(settings: Settings, datasets: Sequence[LinearData]) -> bool:
    """GNSS and InSAR can find one, and so can one set of waveforms."""
    static = all(isinstance(data, Displacements) for data in datasets)
    alone = len(datasets) == 1 and datasets[0].feels_timing
    return settings.grid is None and bool(datasets) and (static or alone)


def _with_found_grid(
    settings: Settings, datasets: Any, progress: Progress
) -> tuple[Settings, FoundGrid]:
    if datasets[0].feels_timing:
        from bayesfault._setup import waveform_grid

        return waveform_grid.with_found_grid(settings, datasets[0], progress)
    from bayesfault._setup import geodetic_grid  # it loads Numba

    return geodetic_grid.with_found_grid(settings, datasets, progress)


def chosen_records(settings: Settings, catalogue: Catalogue) -> tuple[ResolvedCatalogue, list[str]]:
    own = settings.catalogue
    assert own is not None
    chosen = selection.select(catalogue, own.select)
    selection.require_surface(chosen)
    beside_geodesy = any(data.kind in ("gnss", "insar") for data in settings.data)
    records, notes = understand(selection.in_standard_order(chosen), own, beside_geodesy)
    if len(chosen) < len(catalogue):
        notes.insert(0, f"selection: keeps {len(chosen)} of {len(catalogue)} records")
    return records, [*catalogue.notes, *notes]


def _on_grid(
    records: ResolvedCatalogue, frame: Frame, x_km: Array, y_km: Array, notes: list[str]
) -> ResolvedCatalogue:
    if not records.catalogue.geographic:
        cause = "a table of normals has no place on the map, so it cannot join other data."
        raise InputError(cause, records.catalogue.source)
    x, y, _ = records.local_km(frame).T
    inside = (x >= x_km[0]) & (x <= x_km[-1]) & (y >= y_km[0]) & (y <= y_km[-1])
    if inside.sum() < selection.FEWEST_RECORDS:
        raise InputError(f"only {inside.sum()} events lie over the grid.", records.catalogue.source)
    if not inside.all():
        notes.append(f"events: {np.sum(~inside)} lie beyond the grid and are not used")
    return replace(records, catalogue=records.catalogue.take(inside), is_field=False)


def _table(
    records: ResolvedCatalogue,
    mechanisms: Mechanisms,
    frame: Frame,
    beside_others: bool,
    notes: list[str],
) -> Dataset:
    if stated := records.settings.redundancy:
        mechanisms = replace(mechanisms, redundancy=stated, redundancy_is_stated=True)
    if beside_others:
        return Events(mechanisms, "event_kappa")
    if not records.is_field:
        return Events(mechanisms)
    tensor = records.tensor(frame)
    if records.settings.tensile or len(tensor) > MOST_LATENT_TENSORS or np.isnan(tensor).any():
        notes.append("potency: taken as given (too many tensors, gaps or opening to smooth it)")
        return Events(mechanisms)
    notes.append("potency: a smooth field, seen through noise")
    return TensorField(tensors.to_coefficients(tensor), records.local_km(frame), mechanisms)


def _model_plane(table: Dataset, segment: Segment, notes: list[str]) -> list[Dataset]:
    if not isinstance(table, TensorField) or (plane := model_plane(table, segment)) is None:
        return []
    notes.append(
        f"model plane: strike {plane.event.strike_deg:g}°, dip {plane.event.dip_deg:g}°, counts as "
        "a catalogue's plane would, since there is no --event"
    )
    return [plane]


def _guides(reference: Reference, frame: Frame) -> Array:
    rows = []
    for guide in reference.guides:
        depth_km = frame.depth_km if guide.depth_km is None else guide.depth_km
        place = frame.geographic_to_local(np.array([guide.lon, guide.lat, depth_km]))
        turn = frame.turn_to_map(np.array([guide.lon]), np.array([guide.lat]))[0]
        normal = frame.axes @ turn @ plane_axes(guide.strike_deg, guide.dip_deg)[2]
        rows.append([*place[:2], *np.copysign(1, normal[2]) * normal])
    return np.reshape(rows, (-1, 5))


def idle_settings(settings: Settings, has_datasets: bool, idle_priors: list[str]) -> list[str]:
    """A warning, if any setting that was given has no effect."""
    iterates = has_datasets and settings.surface.potency == "tensors"
    used = {
        "grid": has_datasets,
        "surface.energy": settings.surface.coupling == "conditional",
        "recipe.damping": iterates and settings.surface.feedback != "marginal",
        "recipe.iterations": iterates,
        "recipe.start_path": has_datasets,
    } | {f"priors.{key}": Priors.variable_of(key) not in idle_priors for key in Priors.model_fields}
    idle = (key for key in used if not used[key])
    given = [key for key in idle if attrgetter(key)(settings) != attrgetter(key)(Settings())]
    return [f"These settings have no effect on this model: {', '.join(given)}."] * bool(given)


def resolved(settings: Settings, surface: Surface, records: ResolvedCatalogue | None) -> Settings:
    data = tuple(
        records.settings if records and isinstance(entry, CatalogueSettings) else entry
        for entry in settings.data
    )
    # With free tensors integrated out, only a few skewed hyperparameters are walked, and cheaply.
    is_cheap = (surface.coupling, surface.potency) == ("constrained", "tensors")
    # The size of the bend has a funnel, in which longer steps now and then diverge.
    is_careful = surface.coupling == "constrained" and surface.potency != "slip"
    accept = settings.sampler.target_accept or (0.95 if is_careful else 0.85)
    tune = settings.sampler.tune or (100 if is_cheap else 300)
    sampler = settings.sampler.model_copy(update={"target_accept": accept, "tune": tune})
    return settings.model_copy(update={"surface": surface, "sampler": sampler, "data": data})
