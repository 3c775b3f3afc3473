"""Choosing the reference plane of a catalogue or a tensor field from the data."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.settings import Reference
from bayesfault._data.catalogue.events import Events
from bayesfault._data.catalogue.mechanisms import Mechanisms
from bayesfault._data.catalogue.seismic_layer import place_log_evidence
from bayesfault._data.catalogue.selection import centred_frame, require_spread
from bayesfault._errors import InputError
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import normal_from_slope
from bayesfault._geometry.frame import Frame, strike_and_dip
from bayesfault._geometry.layout import principal_axes
from bayesfault._geometry.segment import Segment
from bayesfault._geometry.splines import Splines
from bayesfault._inference.fit.scatter_fit import first_guess, fit_scatter
from bayesfault._model.surface_prior import BentPlane
from bayesfault._setup.catalogue_setup import ResolvedCatalogue

#: A lead in log evidence that rules the other model out.
DECISIVE_EVIDENCE = 5.0
_KERNEL_CONCENTRATION = 25.0  # about 11°
#: Along a sheet that is tried. A plane would not do: a long, bent fault is thick about it.
_PIECES = 3
_DISTINCT_COSINE = np.cos(np.radians(35))


@dataclass(frozen=True)
class Family:
    """One plane that a catalogue's events could lie on."""

    frame: Frame
    log_evidence: float  #: over a layer of events with random mechanisms, and no fault
    share_on_fault: float
    scatter_km: float


def choose_frame(
    records: ResolvedCatalogue, asked: Reference
) -> tuple[Frame, list[Family], list[str]]:
    """The reference plane and its origin, the rival planes, and the reasons."""
    catalogue = records.catalogue
    if not catalogue.geographic:
        if asked.strike_deg is not None or asked.lon is not None or asked.guides:
            cause = "a table of normals has its own axes, so no reference plane can be set."
            raise InputError(cause, catalogue.source)
        return Frame(), [], ["reference plane: z = 0 of the table's own axes"]
    level = _origin(records) if asked.lon is None else Frame(**_origin_of(asked))
    families: list[Family] = []
    if asked.strike_deg is not None and asked.dip_deg is not None:
        frame = replace(level, strike_deg=asked.strike_deg % 360, dip_deg=asked.dip_deg)
        reason = "as you asked"
    elif not records.are_hypocentres:
        in_map = records.in_frame(level)
        weight = in_map.weight * in_map.oriented
        normal = _plane_of_model(records.local_km(level), in_map.planes, weight, records.coplanar)
        frame = _facing(level, normal)
        reason = "the plane of the rows"
        if not records.coplanar or _turn_from_rows_deg(records, frame) > 1:
            reason = "the family of nodal planes that suits the rows best"
    else:
        families = _families(records, level)
        frame = families[0].frame
        reason = (
            "the mean plane of the sheet that fits best; the surface is free to turn away from it"
        )
        if (upright := _upright(records, frame)) is not None:
            frame, reason = upright, "vertical, or the layer of events would seem to tilt the fault"
        if asked.lon is not None:
            frame = replace(frame, **_origin_of(asked))
    _require_graph(records, frame)
    if records.are_hypocentres and not families:
        own = _best_plane(frame, records.in_frame(frame))
        families = _distinct(_families(records, level), first=own)
    notes = [f"reference plane: strike {frame.strike_deg:g}°, dip {frame.dip_deg:g}° ({reason})"]
    return frame, families, notes


def doubts_about(records: ResolvedCatalogue, frame: Frame, families: list[Family]) -> list[str]:
    """Warnings that the reference plane, and so the choice of nodal plane, may be wrong."""
    if frame.geographic and records.coplanar and (turn := _turn_from_rows_deg(records, frame)) > 45:
        return [
            f"The reference plane is {turn:.0f}° from the plane that the rows lie on, so their "
            "places on it mean little. Check the tensors' axes, and --reference."
        ]
    if families and max(own.log_evidence for own in families) < 0:
        return [
            "The events show no single fault: a layer of scattered seismicity explains them better "
            "than any plane does. Do not trust this surface; try --segments auto."
        ]
    if len(families) < 2:
        return []
    own, rival = families[:2]
    lead = own.log_evidence - rival.log_evidence
    if lead > DECISIVE_EVIDENCE:
        return []
    return [
        f"The locations do not rule out the planes of strike {rival.frame.strike_deg:g}°, dip "
        f"{rival.frame.dip_deg:g}° (this family leads by {lead:.1f} in log evidence). Try that as "
        "--reference too."
    ]


def _families(records: ResolvedCatalogue, level: Frame) -> list[Family]:
    in_map = records.in_frame(level)
    normals = _common_planes(in_map.planes, in_map.weight * in_map.oriented, 3)
    points_km = records.local_km(level)[records.is_located]
    # The thinnest direction may be the layer's, so the epicentres propose a vertical plane too.
    normals += [
        principal_axes(points_km)[1][0],
        np.append(principal_axes(points_km[:, :2])[1][0], 0),
    ]
    starts = dict.fromkeys(_facing(level, normal) for normal in normals)
    return _distinct([_best_plane(s, records.in_frame(s)) for s in starts])


def _upright(records: ResolvedCatalogue, frame: Frame) -> Frame | None:
    """The vertical plane of the same strike, if the events are decisively likelier over it.

    Over any other, the top and the bottom of the layer cut a thick fault zone obliquely.
    """
    upright = replace(frame, strike_deg=round(frame.strike_deg % 180, 1), dip_deg=90.0)
    if not _DISTINCT_COSINE < abs(upright.axes[2] @ frame.axes[2]) < 1 - 1e-9:
        return None
    over = [_best_plane(own, records.in_frame(own)).log_evidence for own in (upright, frame)]
    return upright if over[0] > over[1] + DECISIVE_EVIDENCE else None


def _turn_from_rows_deg(records: ResolvedCatalogue, frame: Frame) -> float:
    cosine = abs(principal_axes(records.local_km(frame))[1][0, 2])
    return float(np.degrees(np.arccos(min(cosine, 1))))


def _origin_of(asked: Reference) -> dict[str, float]:
    return asked.model_dump(include={"lon", "lat", "depth_km"})


def _origin(records: ResolvedCatalogue) -> Frame:
    """The hypocentre where the file has one, else the centre of the records by their weight."""
    if records.catalogue.hypocentre is not None:
        return _placed_at(*records.catalogue.hypocentre)
    frame = centred_frame(records.catalogue)
    points_km = records.local_km(frame)
    slip = np.nan_to_num(tensors.size(records.tensor(frame))) if records.is_field else None
    centre = np.average(points_km, axis=0, weights=slip)
    if not (records.coplanar or records.are_hypocentres):
        centre = points_km[np.argmin(np.linalg.norm(points_km - centre, axis=1))]
    return _placed_at(*frame.local_to_geographic(centre))


def _require_graph(records: ResolvedCatalogue, frame: Frame) -> None:
    require_spread(records.local_km(frame)[:, :2], records.catalogue)
    mechanisms = records.in_frame(frame)
    vertical = np.abs(mechanisms.planes[mechanisms.oriented, :, 2]).max(axis=1)
    if len(vertical) and np.median(vertical) < np.sin(np.radians(15)):
        raise InputError(
            f"the normals of both nodal planes lie in the reference plane (strike "
            f"{frame.strike_deg:g}°, dip {frame.dip_deg:g}°). Set --reference near the fault.",
            records.catalogue.source,
            records.catalogue.line[mechanisms.oriented].min(),
        )


def _facing(frame: Frame, normal: Array) -> Frame:
    """`frame` turned to a normal in map axes, to a tenth of a degree."""
    strike, dip = (round(float(angle), 1) for angle in strike_and_dip(normal))
    # A vertical plane has two strikes; taking one keeps rounding from mirroring the axes.
    return replace(frame, strike_deg=round(strike % (180 if dip == 90 else 360), 1), dip_deg=dip)


def _common_planes(planes: Array, weight: Array, count: int) -> list[Array]:
    """The most common nodal normals (of (n, 2, 3), in map axes), by mean shift, commonest first."""
    normals, weight = planes.reshape(-1, 3), np.repeat(weight, 2)
    seeds = planes[weight[::2] > 0]
    modes = seeds[:: max(1, len(seeds) // 75)].reshape(-1, 3)
    if not len(modes):
        return []
    for _ in range(15):
        cosine = modes @ normals.T
        kernel = weight * np.exp(_KERNEL_CONCENTRATION * (np.abs(cosine) - 1))
        modes = (kernel * np.sign(cosine)) @ normals
        modes /= np.linalg.norm(modes, axis=1, keepdims=True)
    found: list[Array] = []
    for mode in modes[np.argsort(-kernel.sum(axis=1), kind="stable")]:
        if all(abs(mode @ other) < _DISTINCT_COSINE for other in found):
            found.append(mode)
    return found[:count]


def _plane_of_model(position_km: Array, planes: Array, weight: Array, coplanar: bool) -> Array:
    """For rows on an author's model: its plane if the tensors roughly agree, else their own."""
    normal = principal_axes(position_km)[1][0]
    cosine = np.abs(planes @ normal).max(axis=1)
    if coplanar and np.average(cosine, weights=weight) > np.cos(np.radians(45)):
        return normal
    normal = min(_common_planes(planes, weight, 2), key=lambda mode: np.std(position_km @ mode))
    for _ in range(5):
        cosines = planes @ normal
        nearer = np.abs(cosines) == np.abs(cosines).max(axis=1, keepdims=True)
        normal = np.einsum("n,np,npi->i", weight, nearer * np.sign(cosines), planes)
    return normal / np.linalg.norm(normal)


def _best_plane(frame: Frame, mechanisms: Mechanisms) -> Family:
    """The mean plane of a gently bent sheet that events scatter about, starting from `frame`."""
    xy_km, located = mechanisms.xy_km, mechanisms.located
    splines = Splines.covering(xy_km, np.ptp(xy_km, axis=0).max() / _PIECES)
    segment = Segment(frame, splines, np.array(splines.x_km), np.array(splines.y_km))
    mechanisms = replace(mechanisms, offset_sd_km=(0.0, 0.0))  # only other data can see it
    prior = BentPlane(segment)
    priors = Events(mechanisms).hyperpriors() | prior.typical
    start = first_guess(mechanisms, priors, np.full(splines.size, np.nanmedian(mechanisms.z_km)))
    fit = fit_scatter(start, segment, prior, (), priors)
    on_fault, design = 1 - fit.probability[:, 2] + 1e-9, splines.at(xy_km)
    local_km = np.column_stack([xy_km, mechanisms.z_km])[located]
    of_places = place_log_evidence(frame, local_km, on_fault[located], fit.scatter_km)
    points_km = np.column_stack([xy_km, design.elevation(fit.coefficients)])
    lon, lat, depth_km = frame.local_to_geographic(np.average(points_km, 0, on_fault))
    normal = normal_from_slope(np.average(design.slope(fit.coefficients), 0, on_fault)) @ frame.axes
    normal = normal @ frame.turn_to_map(np.array([lon]), np.array([lat]))[0]
    moved = _facing(_placed_at(lon, lat, depth_km), normal)
    return Family(moved, fit.log_evidence + of_places, float(on_fault.mean()), fit.scatter_km)


def _placed_at(lon: float, lat: float, depth_km: float) -> Frame:
    """A level frame with a rounded origin, which a model file can repeat exactly."""
    return Frame(90.0, 0.0, round(float(lon), 5), round(float(lat), 5), round(float(depth_km), 3))


def _distinct(families: list[Family], first: Family | None = None) -> list[Family]:
    """`first` and then the best first, without starts that ended on the same plane."""
    kept = [first] if first else []
    for family in sorted(families, key=lambda family: -family.log_evidence):
        normal = family.frame.axes[2]
        if all(abs(normal @ other.frame.axes[2]) < _DISTINCT_COSINE for other in kept):
            kept.append(family)
    return kept
