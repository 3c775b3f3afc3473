"""From the settings of a model file to records, layers and timing, with each choice noted."""

import numpy as np

from bayesfault._config.waveforms import TeleseismicSettings
from bayesfault._data.structure import read_layers
from bayesfault._data.teleseismic.network import Earth
from bayesfault._data.teleseismic.records import (
    SHORTEST_WINDOW_S,
    Hypocentre,
    Records,
    check_hypocentre,
    read_records,
    unusable,
)
from bayesfault._data.teleseismic.sampling import fitted_counts
from bayesfault._errors import InputError
from bayesfault._greens.layers import DEFAULT_CRUST

#: The cost of a pass grows as the cube of the number of samples, and its memory as the square.
_USUAL_SAMPLES, _MOST_SAMPLES = 4000, 15000


def load_earth(settings: TeleseismicSettings, hypocentre: Hypocentre, notes: list[str]) -> Earth:
    check_hypocentre(hypocentre)
    source = read_layers("source", settings.source_structure_path, settings.source_layers)
    receiver = read_layers("receiver", settings.receiver_structure_path, settings.receiver_layers)
    for side, layers in (("source", source), ("stations", receiver)):
        if layers is DEFAULT_CRUST:
            notes.append(f"No layers were given at the {side}: the crust of ak135 is assumed.")
    if settings.water_depth_km:
        if source.first_solid:
            raise InputError("the source layers begin with water already; remove water_depth_km")
        source = source.under_water(settings.water_depth_km)
    if hypocentre[2] < source.ground_km:
        raise InputError(
            f"the hypocentre, {hypocentre[2]:g} km deep, lies in the {source.ground_km:g} km of "
            "water. Depths count from the sea surface."
        )
    return Earth(hypocentre, source, receiver, settings.t_star_s)


def load_records(
    settings: TeleseismicSettings, hypocentre: Hypocentre, notes: list[str]
) -> Records:
    folder, dropped = settings.path, dict[str, str]()
    if not folder.is_dir():
        raise InputError("is not a folder; it must hold waveforms.npz, or raw records", folder)
    if settings.window_s is not None and settings.window_s < SHORTEST_WINDOW_S:
        raise InputError(f"window_s must be at least {SHORTEST_WINDOW_S:g} s")
    if (folder / "waveforms.npz").exists():
        records = read_records(folder, ["P"])
    else:
        from bayesfault._data.teleseismic.prepare import prepare

        prepared = prepare(
            [folder],
            hypocentre=hypocentre,
            origin_time=settings.origin_time,
            window_s=settings.window_s,
        )
        records, dropped = prepared.records, dict(prepared.dropped)
        notes.extend(prepared.notes)
    if unknown := sorted(set(settings.exclude) - set(records.code) - set(dropped)):
        raise InputError(f"exclude names {', '.join(unknown)}, which is not a station here", folder)
    dropped |= unusable(records, hypocentre)
    dropped |= dict.fromkeys(settings.exclude, "the model file excludes it")
    notes.extend(f"Station {code} was left out ({reason})." for code, reason in dropped.items())
    kept = ~np.isin(records.code, list(dropped))
    if not kept.any():
        code, reason = next(iter(dropped.items()))
        raise InputError(f"no station is usable; for one, {code} ({reason})", folder)
    records = records.select(kept).until(settings.window_s or np.inf)
    if (peak := np.nanmax(np.abs(records.velocity_m_s))) > 0.01:
        raise InputError(f"the records reach {peak:.3g}, too much for P waves in m/s", folder)
    return records


def choose_timing(
    settings: TeleseismicSettings, records: Records, earth: Earth, notes: list[str]
) -> tuple[float, float, float]:
    """The sampling, the slip duration and the maximum rupture speed."""
    sampling_s, duration_s = settings.sampling_s, settings.slip_duration_s
    speed_km_s, longest_s = settings.max_rupture_speed_km_s, float(records.end_s.max())
    if sampling_s is None:
        affordable_s = np.ceil(10 * records.end_s.sum() / _USUAL_SAMPLES) / 10
        sampling_s = float(max(earth.t_star_s, affordable_s, 2 * records.interval_s))
        notes.append(
            f"The records are fitted every {sampling_s:g} s: attenuation leaves little at periods "
            f"under 2 t*, and about {_USUAL_SAMPLES:,} samples at most keep a pass quick."
        )
    counts = fitted_counts(records, sampling_s)
    if sampling_s < records.interval_s or counts.min() < 3 or counts.sum() > _MOST_SAMPLES:
        raise InputError(
            f"sampling_s = {sampling_s:g} gives {max(counts.sum(), 0):,} samples. It must be no "
            f"finer than the records ({records.interval_s:g} s), and leave at least 3 samples in "
            f"each and at most {_MOST_SAMPLES:,} in all."
        )
    if duration_s is None:
        duration_s = float(np.median(records.end_s)) / 2
        notes.append(
            f"A cell may slip for {duration_s:.0f} s, half the usual window, so that its echoes "
            "are recorded; ABIC chooses how much of that is used."
        )
    elif duration_s > longest_s:
        raise InputError(
            f"slip_duration_s is {duration_s:g}, but the records end at {longest_s:g} s"
        )
    if speed_km_s is None:
        speed_km_s = float(np.sqrt(2) * earth.shear_speed_km_s)
        notes.append(
            f"The front runs at {speed_km_s:.1f} km/s at most: √2 Vs at the hypocentre, which "
            "allows a supershear rupture."
        )
    return sampling_s, duration_s, speed_km_s
