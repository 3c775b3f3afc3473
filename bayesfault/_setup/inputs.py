"""From what the user names (files, a model file, or objects) to settings and loaded data."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesfault._config import model_file
from bayesfault._config.settings import Segment, Settings, TraceSettings
from bayesfault._data.catalogue import selection
from bayesfault._data.dataset import Dataset
from bayesfault._errors import InputError
from bayesfault._readers.catalogue import Catalogue
from bayesfault._readers.geodetic.read import KIND_OF_FORMAT
from bayesfault._readers.geodetic.survey import Survey
from bayesfault._readers.gis import sidecars_of
from bayesfault._readers.options import ReadOptions
from bayesfault._readers.read import read
from bayesfault._readers.trace import Trace, read_trace
from bayesfault._setup import geodetic_inputs, same_earthquake, waveform_inputs
from bayesfault._setup.column_flags import ColumnFlags, apply_columns
from bayesfault._setup.copies import Copies, checksums_of, copies_of
from bayesfault._setup.describe import describe_survey
from bayesfault._setup.event_file import read_event, refuse_record_among
from bayesfault._setup.recognise import is_one_event, kind_of
from bayesfault._setup.surface_file import surface_of, surface_table
from bayesfault._writing import catalogue_csv

#: What a catalogue that came from memory is called once it is stored with a run.
_IN_MEMORY = "catalogue.csv"
#: Variables of the PyMC model, which a data set's name must not shadow.
_RESERVED = (
    "z sigma rho kappa event_kappa roughness scatter bias potency normal pins mechanisms "
    "tensors coupling strike_bend dip_bend bend_length tilt_length tilt_noise outlier_share "
    "coefficients data cell axis x_km y_km dataset record mode column component pin "
    "rupture_length rupture_width rupture_centre mean_rake slip_correlation model_error_scale "
    "rough_error_scale network_error_scale apparent_depth slip_variation rupture_size "
    "layering undulation undulation_per_depth undulation_mode rigidity_factor "
    "epicentre_offset toward "
    "rupture_aspect event_moment shared_tilt shared_rotation segment node seams event "
    "prior_surface common_sigma model_plane potency_mode depth_offset slip_direction slip_factor"
)


@dataclass(frozen=True, eq=False)
class Inputs:
    settings: Settings
    source: str | None  #: the model file, if there is one
    catalogue: Catalogue | None
    datasets: tuple[Dataset, ...]
    checksums: dict[str, str]  #: SHA-256 by path
    copies: Copies
    described: tuple[str, ...] = ()  #: what was read of GNSS and InSAR, as `check` prints it


def gather(
    data: Any,
    changes: Mapping[str, Any],
    catalogue_keys: Mapping[str, Any],
    trace: Path | None = None,
    layers: Path | None = None,
    geodetic_flags: geodetic_inputs.Flags | None = None,
    trace_keys: Mapping[str, Any] | None = None,
    columns: ColumnFlags = (),
) -> Inputs:
    """`changes` are tables laid over the model file, and `catalogue_keys` go to its catalogue.

    `trace` joins the traces that it has, and `layers` replaces those of its geodesy and waveforms.
    `trace_keys` go to `trace`, or else to the model file's only one.
    """
    tables: model_file.Tables = {}
    keys = {key: value for key, value in catalogue_keys.items() if value is not None}
    source, catalogue, own = None, None, []
    entries: list[dict[str, Any]] = []
    geodetic_format = keys.pop("format") if keys.get("format") in KIND_OF_FORMAT else None
    for item in data if isinstance(data, list | tuple) else [data]:
        if isinstance(item, Dataset):
            own.append(item)
        elif not isinstance(item, str | os.PathLike):
            # The stored copy is of what was understood, so it is read again without the options.
            options = {key: keys.pop(key) for key in ReadOptions.model_fields if key in keys}
            catalogue = read(item, **options)
            entries.append({"kind": "catalogue", "path": _IN_MEMORY})
        elif model_file.is_model_file(item):
            if source is not None:
                raise InputError(f"a model has one model file, and {source} is that.", item)
            source, tables = os.fspath(item), model_file.tables_of(model_file.read_model_file(item))
        else:
            entries.append({"path": os.fspath(item)})
    named_trace = [] if trace is None else [{"path": os.fspath(trace)}]
    joined = [{"path": keys["mechanisms"]}] if "mechanisms" in keys else []
    files = [*tables.get("data", ()), *(entry for entry in entries if "kind" not in entry)]
    known = surface_table(tables.get("prior_surface"), changes.get("prior_surface"))
    changes, tables["prior_surface"] = {**changes, "prior_surface": None}, known
    named_surface = [known] if known and "path" in known else []
    apply_columns(
        columns, files, [*tables.get("traces", ()), *named_trace, *joined, *named_surface]
    )
    if joined and "columns" in joined[0]:
        keys["mechanisms_columns"] = joined[0]["columns"]
    for file in (entry for entry in entries if "kind" not in entry):
        file |= _kind_keys(file, "format" in keys or "columns" in keys, geodetic_format)
    if geodetic_format and not any("format" in entry for entry in entries):
        raise InputError(
            f"--format {geodetic_format}: no data file is left to apply it to.", source
        )
    geodetic_inputs.name_apart(entries)
    event = changes.get("event") or _event_beside_waveforms(tables, entries) or tables.get("event")
    tables = model_file.merged(tables, {**changes, "event": None})
    event_path = event.get("path") if isinstance(event, Mapping) else event
    if event_path is not None and isinstance(event, Mapping) and len(event) > 1:
        raise InputError("give the event by its path or by its keys, not both.", source)
    tables["event"] = event if event_path is None else read_event(event_path)
    tables["data"] = [
        model_file.merged(entry, keys) if entry.get("kind", "catalogue") == "catalogue" else entry
        for entry in [*tables.get("data", ()), *entries]
    ]
    refuse_record_among(tables["data"])
    try:
        shared = geodetic_inputs.apply_flags(tables["data"], geodetic_flags or {})
    except InputError:
        # A table that was not recognised is the likelier cause, and its refusal says what to do.
        for file in entries if catalogue is None and not keys else ():
            if file["kind"] == "catalogue":
                read(file["path"], columns=file.get("columns"))
        raise
    if layers is not None:
        layered = [
            entry for entry in tables["data"] if entry.get("kind", "catalogue") != "catalogue"
        ]
        if not layered:
            raise InputError("--layers applies to GNSS, InSAR and waveforms only.", source)
        for entry in layered:
            entry.update(source_structure_path=os.fspath(layers), source_layers=None)
    if trace is not None:
        tables["traces"] = [*tables.get("traces", ()), *named_trace]
    if given := {key: value for key, value in (trace_keys or {}).items() if value}:
        if trace is None and len(tables.get("traces", ())) != 1:
            raise InputError("--strand and --trace-crs need --trace, or one [[traces]].", source)
        tables["traces"] = [*tables["traces"][:-1], tables["traces"][-1] | given]
    settings = _with_sidecars(model_file.validated(tables))
    if keys and settings.catalogue is None:
        raise InputError(f"{', '.join(keys)}: this model has no catalogue to apply it to.", source)

    if settings.prior_surface is not None:
        surface_of(settings.prior_surface)  # so that a bad file stops before the search for a grid
    in_memory = {} if catalogue is None else {_IN_MEMORY: catalogue_csv(catalogue).encode()}
    if catalogue is None and (entry := settings.catalogue) is not None:
        catalogue = read(entry.path, **entry.model_dump(include=set(ReadOptions.model_fields)))
    same_earthquake.require_event_near(settings, catalogue, event_path or source)
    settings, loaded, described = _load(settings, source, shared)
    datasets = (*loaded, *own)
    _require_names(datasets, source)
    copies = copies_of(settings, in_memory)
    return Inputs(settings, source, catalogue, datasets, checksums_of(copies), copies, described)


def records_of(inputs: Inputs, segment: Segment) -> Catalogue:
    """Those that both the catalogue's `select` and the segment's keep."""
    whole, entry = inputs.catalogue, inputs.settings.catalogue
    assert segment.select is not None
    if inputs.datasets or whole is None or entry is None or not whole.geographic:
        cause = "`select` under a segment needs one geographic catalogue, and no other data."
        raise InputError(cause, inputs.source)
    try:
        records = selection.select(selection.select(whole, entry.select), segment.select)
        selection.require_surface(records)
    except InputError as error:
        raise InputError(f"segment {segment.name}: {error.cause}", inputs.source) from None
    return records


def trace_of(entry: TraceSettings) -> Trace:
    return read_trace(entry.path, entry.strands, entry.crs, entry.sidecar_paths, entry.columns)


def _kind_keys(
    entry: Mapping[str, Any], catalogue_format: bool, geodetic_format: str | None
) -> dict[str, Any]:
    """A format that is named goes to the files which are not plainly something else."""
    try:
        kind = kind_of(entry["path"], entry.get("columns"))
    except InputError:
        if not (catalogue_format or geodetic_format):
            raise
        kind = None
    if geodetic_format and kind in (None, KIND_OF_FORMAT[geodetic_format]):
        return {"kind": KIND_OF_FORMAT[geodetic_format], "format": geodetic_format}
    return {"kind": "catalogue" if catalogue_format or kind is None else kind}


def _with_sidecars(settings: Settings) -> Settings:
    """A shapefile's other files are named, so that they are kept with the run too."""
    tables = model_file.tables_of(settings)
    for owner in (tables, *tables["segments"]):
        for entry in owner["traces"]:
            entry.setdefault("sidecar_paths", sidecars_of(entry["path"]) or None)
    return model_file.validated(tables)


def _event_beside_waveforms(tables: model_file.Tables, named: list[dict[str, Any]]) -> str | None:
    """A file of one event there is their record and no catalogue, so it is taken out of `named`."""
    if any(entry.get("kind") == "teleseismic" for entry in (*tables.get("data", ()), *named)):
        for entry in named:
            if entry["kind"] == "catalogue" and is_one_event(entry["path"]):
                named.remove(entry)
                return str(entry["path"])
    return None


def _load(
    settings: Settings, source: str | None, shared: Mapping[str, Any]
) -> tuple[Settings, list[Dataset], tuple[str, ...]]:
    datasets: list[Dataset] = []
    surveys: dict[str, Survey] = {}
    entries, static, idle = list(settings.data), {}, set(shared)
    for index, entry in enumerate(settings.data):
        if entry.kind == "teleseismic":
            settings, entries[index], waveforms = waveform_inputs.load(settings, entry, source)
            datasets.append(waveforms)
        elif entry.kind != "catalogue":
            entries[index], static[entry.path], survey, taken = geodetic_inputs.load(entry, shared)
            surveys[entry.label] = survey
            datasets.append(static[entry.path])
            idle -= taken
    if idle:
        cause = "no file leaves it open. To overrule a file, write FILE=VALUE."
        raise InputError(f"{', '.join(sorted(idle))}: {cause}", source)
    if static:
        same_earthquake.require_event_seen(settings.record, surveys)
        geodetic_inputs.require_near(settings, static)
        same_earthquake.require_distinct(surveys)
        owners: tuple[Settings | Segment, ...] = (settings, *settings.segments)
        for line in (own for owner in owners for own in owner.traces):
            same_earthquake.require_near(trace_of(line), surveys)
    described = (f"{name}: {s}" for name, own in surveys.items() for s in describe_survey(own))
    return settings.model_copy(update={"data": tuple(entries)}), datasets, tuple(described)


def _require_names(datasets: Sequence[Dataset], source: str | None) -> None:
    names = [data.name for data in datasets]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two data sets are called {name!r}; give each its own name.", source)
        if name in _RESERVED.split() or not name or "/" in name:
            raise InputError(f"a data set cannot be called {name!r}; give it a name.", source)
