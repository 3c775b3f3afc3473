"""Line-of-sight displacements of one InSAR track."""

import warnings

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.geodesy import InsarSettings
from bayesfault._data.geodetic.displacement import (
    Displacements,
    HalfSpace,
    map_points_km,
    read_metres,
)
from bayesfault._data.geodetic.noise import (
    ExponentialNoise,
    atmosphere_parts,
    near_field_parts,
    polynomial,
    read_covariance,
    weigh_parts,
    without_ramp,
)
from bayesfault._data.geodetic.thinning import thin
from bayesfault._errors import FaultWarning, InputError
from bayesfault._readers.table import Table, read_table

_RAMP_TERMS = {"none": 0, "offset": 1, "linear": 3, "quadratic": 6}
_FEWEST_POINTS = 10


class Insar(Displacements):
    """`los_m` = `look` · (east, north, up), for unit vectors (n, 3) from ground to satellite.

    So motion toward the satellite is positive. `covariance` (n, n), in m², is the whole error,
    that of the elastic model included.
    """

    def __init__(
        self,
        lon: Array,
        lat: Array,
        los_m: Array,
        look: Array,
        covariance: Array,
        ramp: str = "linear",
        name: str = "insar",
        poisson: float = 0.25,
    ) -> None:
        nuisance = polynomial(map_points_km(lon, lat), _RAMP_TERMS[ramp])
        half_space = HalfSpace(lon, lat, look, poisson)
        super().__init__(los_m, half_space, name, covariance=covariance, nuisance=nuisance)
        self._parts: list[Array] = []
        self._near_field: list[Array] = []  # rough, then smooth

    @classmethod
    def load(cls, settings: InsarSettings) -> "Insar":
        table = read_table(settings.path)
        lon, lat = table.numbers("lon"), table.numbers("lat")
        los_m = settings.sign * read_metres(table, "los_m")
        kept = np.flatnonzero(np.isfinite(los_m))
        look = _read_look(table, np.isfinite(los_m))
        if len(kept) < _FEWEST_POINTS:
            cause = f"has {len(kept)} points with a value; a track needs {_FEWEST_POINTS}."
            raise InputError(cause, settings.path)
        sense = "toward" if settings.sign == 1 else "away from"
        notes = [*table.notes, f"los_m was read as positive {sense} the satellite."]
        if len(kept) < len(lon):
            notes.append(f"{len(lon) - len(kept)} points with an empty los_m were left out.")
        points_km = map_points_km(lon, lat)
        if len(kept) > settings.max_points:
            before, kept = len(kept), kept[thin(points_km[kept], los_m[kept], settings.max_points)]
            notes.append(f"{before} points were thinned to {len(kept)} (max_points).")
        points_km, los_m = points_km[kept], los_m[kept]
        parts, note = _noise_parts(settings, points_km, len(lon), kept)
        signal_m, near_field = without_ramp(points_km, los_m), []
        if settings.model_error:
            parts.append(np.diag((settings.model_error * signal_m) ** 2))
            near_field = near_field_parts(points_km, signal_m, settings.model_error)
        data = cls(
            lon[kept],
            lat[kept],
            los_m,
            look[kept],
            np.sum(parts + near_field, axis=0),
            settings.ramp,
            settings.name or settings.path.stem,
            settings.poisson,
        )
        data.notes, data._parts, data._near_field = (*notes, note), parts, near_field
        return data

    def _retuned_noise(
        self, unresolved: Array, signal_root: Array, located: bool
    ) -> tuple[Array, int]:
        if not self._parts:
            return super()._retuned_noise(unresolved, signal_root, located)
        # Slip mimics a smooth error, so the data cannot show that there is none. And about a plane
        # that is far off, the earthquake itself would be learned as such an error.
        held = self._near_field[1:] if located else self._near_field
        parts = self._parts + self._near_field if located else self._parts
        fixed = sum(held, np.diag(unresolved))
        return weigh_parts(self.observed, parts, fixed, signal_root, self.nuisance)


def _read_look(table: Table, used: Array) -> Array:
    look = np.column_stack([table.numbers(f"look_{axis}", allow_empty=True) for axis in "enu"])
    length = np.linalg.norm(look, axis=1)
    cause = "with look_e and look_n it must make a vector of length 1."
    table.refuse(used & ~(np.abs(length - 1) < 0.02), "look_u", cause)
    # A level look vector is an azimuth offset, which is allowed.
    cause = "the look vector must point up, from the ground to the satellite."
    table.refuse(used & (look[:, 2] < -0.02), "look_u", cause)
    return look / np.where(used, length, 1.0)[:, None]


def _noise_parts(
    settings: InsarSettings, points_km: Array, count: int, kept: Array
) -> tuple[list[Array], str]:
    stated = {"sd_m": settings.noise_sd_m, "length_km": settings.correlation_km}
    if settings.covariance_path is not None:
        if any(stated.values()):
            cause = "give covariance_path, or noise_sd_m and correlation_km, but not both."
            raise InputError(cause, settings.path)
        covariance, repair = read_covariance(settings.covariance_path, count, kept)
        if repair:
            warnings.warn(repair, FaultWarning, stacklevel=3)
        return [covariance], repair or f"The noise is that of {settings.covariance_path.name}."
    if any(stated.values()):
        noise = ExponentialNoise(**{key: value for key, value in stated.items() if value})
        note = f"Noise of {1000 * noise.sd_m:g} mm, correlated over {noise.length_km:g} km."
        return [noise.covariance(points_km)], note
    return atmosphere_parts(points_km), "The noise and its correlation are estimated with the slip."
