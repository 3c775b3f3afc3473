"""What is assumed about a catalogue's records where the model file is silent."""

from dataclasses import dataclass, field, replace

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.catalogue import CatalogueSettings
from bayesfault._data.catalogue.fixed_depths import has_fixed_depth
from bayesfault._data.catalogue.mechanisms import Mechanisms, lift_of, planes_of, potency_weight
from bayesfault._data.catalogue.selection import FEWEST_RECORDS, centred_frame
from bayesfault._data.event_record import CENTROID_ERROR_KM
from bayesfault._errors import InputError
from bayesfault._geometry import tensors
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.layout import layout_of, neighbour_distance, principal_axes
from bayesfault._readers.catalogue import Catalogue

_BIAS_SD_DEG = 5.0
#: A wrong velocity model moves all depths by a share of themselves. Most of that error lies in the
#: crust, so it stops growing at the standard deviation of a centroid's depth.
_DEPTH_OFFSET_SHARE, _CENTROID_DEPTH_SD_KM = 0.25, 7.0
#: Velocities also err sideways by a few percent, along paths as long as the events are spread.
_EPICENTRE_OFFSET_SHARE = 0.03
#: Fewer elevations than this in a table of normals are pins: no scatter can be learned from them.
FEWEST_ELEVATIONS = 6


@dataclass(frozen=True, eq=False)
class ResolvedCatalogue:
    """The chosen records, with settings that leave nothing open."""

    catalogue: Catalogue
    settings: CatalogueSettings
    coplanar: bool
    #: the rows sample one earthquake's potency, so their sizes are weights
    is_field: bool
    _in_frames: dict[Frame, Mechanisms] = field(default_factory=dict, init=False, repr=False)

    @property
    def are_hypocentres(self) -> bool:
        return self.settings.positions == "hypocentres"

    @property
    def is_located(self) -> Array:
        """(n,) whether each position is a measurement of where the fault is."""
        fixed = self.catalogue.depth_is_fixed
        return self.are_hypocentres & (
            np.ones(len(self.catalogue), bool) if fixed is None else ~fixed
        )

    def located(self) -> "ResolvedCatalogue":
        return replace(self, catalogue=self.catalogue.take(self.is_located))

    def local_km(self, frame: Frame) -> Array:
        position = self.catalogue.position
        return frame.geographic_to_local(position) if frame.geographic else position

    def tensor(self, frame: Frame) -> Array:
        """(n, 3, 3) in map axes; NaN for an event without a mechanism."""
        if self.catalogue.tensor is None:
            return np.full((len(self.catalogue), 3, 3), np.nan)
        turn = frame.turn_to_map(*self.catalogue.position.T[:2])
        return turn @ self.catalogue.tensor @ turn.transpose(0, 2, 1)

    def in_frame(self, frame: Frame) -> Mechanisms:
        """Kept for each frame, since choosing the reference plane asks for the same ones often."""
        if frame not in self._in_frames:
            self._in_frames[frame] = self._mechanisms(frame)
        return self._in_frames[frame]

    def _mechanisms(self, frame: Frame) -> Mechanisms:
        catalogue, settings, local_km = self.catalogue, self.settings, self.local_km(frame)
        weight = np.ones(len(catalogue))
        if catalogue.normal is not None:
            planes = np.repeat(catalogue.normal[:, None], 2, axis=1)
        else:
            tensor = self.tensor(frame)
            planes = planes_of(tensor, frame.axes, settings.tensile)
            if self.is_field:
                weight = potency_weight(np.nan_to_num(tensor))
        if catalogue.angle_sd_deg is not None and np.nansum(catalogue.angle_sd_deg) > 0:
            # Half of a typical record's variance is its stated error, and half is the fault's.
            stated = (catalogue.angle_sd_deg / np.nanmean(catalogue.angle_sd_deg)) ** 2
            weight = weight * 2 / (1 + np.nan_to_num(stated, nan=1))
        z_sd_km = np.full(len(catalogue), settings.location_sd_km)
        if catalogue.position_sd_km is not None:
            sd_km = catalogue.position_sd_km
            if catalogue.geographic:
                sd_km = _filled_errors_km(sd_km, settings.location_sd_km)
            stated = np.sqrt(np.nansum((sd_km * frame.axes[2]) ** 2, axis=1))
            z_sd_km = np.where(stated > 0, stated, z_sd_km)
        local_km = np.where(self.is_located[:, None] | [True, True, False], local_km, np.nan)
        has_rakes = catalogue.geographic and not settings.tensile and bool(planes.any())
        offset_sd_km = settings.epicentre_offset_sd_km or 0.0, settings.depth_offset_sd_km or 0.0
        return Mechanisms(
            local_km[:, :2],
            planes,
            weight,
            layout_of(local_km[:, :2]),
            local_km[:, 2],
            z_sd_km,
            self._outlier_log_density(local_km) if settings.outliers else None,
            float(np.radians(settings.bias_sd_deg or 0)),
            offset_sd_km=offset_sd_km if self.are_hypocentres else (0.0, 0.0),
            lift=np.tile(lift_of(frame.axes), (len(catalogue), 1)),
            slip_directions=int(has_rakes and self.are_hypocentres),
        )

    def _outlier_log_density(self, local_km: Array) -> Array:
        """An outlier's mechanism is random, and it lies anywhere in the cloud of events."""
        if not self.are_hypocentres:
            return np.zeros(len(local_km))
        points_km = local_km[~np.isnan(local_km[:, 2])]
        volume, area = (np.prod(principal_axes(points_km[:, :count])[0]) for count in (3, 2))
        spread_km = volume / area  # of z, at a given x and y
        return np.where(np.isnan(local_km[:, 2]), 0, -np.log(np.sqrt(12) * 2 * spread_km + 1e-6))


def _filled_errors_km(sd_km: Array, default_km: float) -> Array:
    """(n, 3) with no gaps, since an error that is not stated is not zero.

    A gap takes the user's default, else the median of its column, else the event's other errors.
    """
    if default_km > 0:
        return np.where(np.isnan(sd_km), default_km, sd_km)
    known = np.ma.masked_invalid(sd_km)
    known = np.ma.masked_invalid(np.where(known.mask, np.ma.median(known, 0).filled(np.nan), sd_km))
    return np.where(known.mask, known.mean(axis=1, keepdims=True).filled(0), known.data)


def understand(
    catalogue: Catalogue, settings: CatalogueSettings, beside_geodesy: bool = False
) -> tuple[ResolvedCatalogue, list[str]]:
    """Tell events on a fault from the rows of an author's model, and set what follows from it."""
    if catalogue.geographic:
        points_km = centred_frame(catalogue).geographic_to_map(catalogue.position)
    else:
        points_km = catalogue.position[~np.isnan(catalogue.position[:, 2])]
    # A model's grid is flat but for its map projection. Sparse events can be nearly as flat.
    could_be_grid = len(points_km) >= 20 and catalogue.time is None
    coplanar = len(points_km) >= FEWEST_ELEVATIONS and (
        principal_axes(points_km)[0][0]
        < (0.03 if could_be_grid else 1e-3) * neighbour_distance(points_km)
    )
    positions, reason = settings.positions, "as you asked"
    fixed = has_fixed_depth(catalogue)
    too_few_measured = fixed.any() and np.sum(~fixed) < FEWEST_RECORDS
    if positions == "hypocentres" and too_few_measured:
        cause = f"only {np.sum(~fixed)} depths were measured; the catalogue fixed the others."
        raise InputError(cause, catalogue.source, catalogue.line[fixed].min())
    if positions is None:
        positions, reason = "hypocentres", "the points do not lie on one plane"
        if catalogue.finite_fault:
            positions, reason = "model-plane", "the file is a finite-fault model"
        elif coplanar:
            positions, reason = "model-plane", "the points lie exactly on one plane"
        elif too_few_measured:
            positions, reason = "model-plane", "the catalogue fixed their depths"
        elif len(points_km) < FEWEST_ELEVATIONS and not catalogue.geographic:
            positions, reason = "model-plane", "the table gives no, or few, z_km"
    notes = [
        f"positions: hypocentres, which scatter about the fault ({reason})"
        if positions == "hypocentres"
        else f"positions: on a model plane, so only orientations shape the surface ({reason})"
    ]
    has_tensors = catalogue.tensor is not None and bool(np.isfinite(catalogue.tensor).any())
    if positions == "model-plane" and not has_tensors and catalogue.normal is None:
        cause = f"there are no mechanisms, and the positions say nothing of the fault: {reason}."
        raise InputError(cause, catalogue.source, catalogue.line.min())
    events = positions == "hypocentres" and catalogue.geographic
    # Moments of separate earthquakes span orders of magnitude; slip on one fault does not.
    is_field = catalogue.sized and positions == "model-plane"
    if is_field and not catalogue.finite_fault and catalogue.tensor is not None:
        slip = tensors.size(catalogue.tensor)
        is_field = np.nansum(slip**2) ** 2 > 3 * np.nansum(slip**4)
    solved = events and has_tensors
    resolved = {
        "positions": positions,
        "outliers": events if settings.outliers is None else settings.outliers,
        "bias_sd_deg": _BIAS_SD_DEG * solved
        if settings.bias_sd_deg is None
        else settings.bias_sd_deg,
    }
    if events and fixed.any():
        catalogue = replace(catalogue, depth_is_fixed=fixed)
        notes.append(
            f"depths: {fixed.sum()} are fixed, or too often the same to have been measured, so "
            + ("those events count by their mechanisms alone" if solved else "they are not used")
        )
    if events and settings.depth_offset_sd_km is None:
        depth_km = abs(np.median(catalogue.position[~fixed, 2]))
        sd_km = min(_DEPTH_OFFSET_SHARE * depth_km, _CENTROID_DEPTH_SD_KM)
        # Geodesy measures depth far better, so a biased catalogue could only drag it.
        sd_km = round(float(depth_km if beside_geodesy else sd_km), 3)
        resolved["depth_offset_sd_km"] = sd_km
        notes.append(
            f"depth offset: all events may be too deep or too shallow, by ±{sd_km:.2g} km, and the "
            "error bars include that; set depth_offset_sd_km if you know better"
        )
    if events and settings.epicentre_offset_sd_km is None:
        spread_km = np.linalg.norm(points_km[:, :2].std(axis=0))
        sd_km = round(float(min(_EPICENTRE_OFFSET_SHARE * spread_km, CENTROID_ERROR_KM[0])), 3)
        resolved["epicentre_offset_sd_km"] = sd_km
        notes.append(
            f"epicentre offset: all events may lie ±{sd_km:.2g} km to one side, and the error bars "
            "include that; set epicentre_offset_sd_km if you know better"
        )
    if events and settings.outliers is None:
        notes.append(
            "events: each broke either nodal plane or is off the fault, as some always are"
            if solved
            else "events: each is on the fault or off it, as some always are"
        )
    if events and catalogue.position_sd_km is not None and np.isnan(catalogue.position_sd_km).any():
        typical = "the median of those given, or else the event's error in other directions"
        taken = "location_sd_km" if settings.location_sd_km else typical
        notes.append(f"location errors: one that the file leaves out is taken to be {taken}")
    if solved and settings.bias_sd_deg is None:
        notes.append(
            f"bias: mechanisms share one learned rotation, prior {_BIAS_SD_DEG:g}°, "
            "or a catalogue's systematic error would outvote its depths"
        )
    if events and not solved:
        catalogue = catalogue.take(~fixed)
    settings = settings.model_copy(update=resolved)
    return ResolvedCatalogue(catalogue, settings, coplanar, is_field), notes
