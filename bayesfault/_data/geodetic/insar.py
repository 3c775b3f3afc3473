"""Line-of-sight displacements of one InSAR track."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array
from bayesfault._config.geodesy import InsarSettings
from bayesfault._config.settings import LogNormal
from bayesfault._data.geodetic.averaging import Averaging, average
from bayesfault._data.geodetic.covariance_file import read_covariance
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.geodetic.earth import ElasticEarth, centred_on, map_points_km, solid_layers
from bayesfault._data.geodetic.noise import (
    MODEL_ERROR_PRIORS,
    ROUGH,
    SMOOTH,
    GroundNoise,
    correlation_of_means,
    matern,
    nearby_size_m,
    polynomial,
    roughness_m,
    signal_radius_km,
    smooth_correlation,
    without_ramp,
)
from bayesfault._data.linear import LinearSystem, Potency
from bayesfault._errors import FaultWarning, InputError
from bayesfault._readers.geodetic.read import read_survey
from bayesfault._readers.geodetic.survey import Survey

if TYPE_CHECKING:
    import xarray as xr

_RAMP_TERMS = {"none": 0, "offset": 1, "linear": 3, "quadratic": 6}
_FEWEST_POINTS = 10
#: One pixel's own noise, where σ is 1.
_PIXEL_SD_M = 0.003
_ATMOSPHERE_KM = 50.0
#: The model misses a sharp detail of the image this many times as much as it misses the motion.
_UNRESOLVED = 20.0
#: An exponential covariance where only one of its two keys is given, and its white share.
_STATED_SD_M, _STATED_LENGTH_KM, _STATED_WHITE_SHARE = 0.01, 10.0, 0.1
#: Gauss's four points in a box of unit size.
_IN_BOX = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / np.sqrt(12)


class Insar(Displacements):
    """Each row is the mean over a cell of `los_m` = `look` · (east, north, up).

    `look` is a unit vector from the ground to the satellite, so motion toward it is positive.
    """

    pixel_count: int
    #: (jumps, cells) one in each part that has its own offset, as the last `nuisance` columns
    jumps: Array = np.zeros((0, 0))

    @classmethod
    def load(cls, settings: InsarSettings, survey: Survey | None = None) -> "Insar":
        """`survey` is the file of `settings`, if it has been read already."""
        survey = survey or read_survey(settings.path, "insar", settings)
        assert survey.look is not None
        los_m, height_km, used = survey.values, survey.height_km, survey.observed
        lon, lat, notes = survey.lon[used], survey.lat[used], list(survey.notes)
        if len(lon) < _FEWEST_POINTS:
            cause = f"has {len(lon)} points with a value; a track needs {_FEWEST_POINTS}."
            raise InputError(cause, settings.path)
        if len(lon) < len(used):
            empty = "an empty or repeated los_m" if survey.line is not None else "no look vector"
            notes.append(f"{len(used) - len(lon)} points with {empty} were left out.")

        frame = centred_on(lon, lat)
        points_km = map_points_km(lon, lat, frame)
        signal_m = without_ramp(points_km, los_m[used])
        means = average(points_km, signal_m, settings.max_points)
        whole = means.whole
        parts_km, cells_km = means.parts @ points_km, whole @ points_km
        if len(cells_km) < len(lon):
            notes.append(
                f"{len(lon)} points were averaged into {len(cells_km)} cells (max_points)."
            )
        stated, note = _stated_noise(settings, parts_km, means, survey)
        white_m2 = _PIXEL_SD_M**2 / means.pixel_count
        if survey.sd is not None and np.isfinite(sd_m := survey.sd[used]).any():
            white_m2 = white_m2 + whole**2 @ np.nan_to_num(sd_m, nan=np.nanmedian(sd_m)) ** 2
            note += " The table's errors " + (
                "are not used." if stated is not None else "add to it."
            )
        measured = white_m2 if stated is None else stated
        errors = _noise(settings, measured, parts_km, means, whole @ signal_m)
        of_parts, of_cells = (
            frame.map_to_geographic(np.pad(km, [(0, 0), (0, 1)])).T[:2]
            for km in (parts_km, cells_km)
        )
        place, members, averaging = of_parts.T, means.parts, means.cells
        if survey.cell_size_deg is not None:
            spread_deg = (members @ survey.cell_size_deg[used])[:, None] * _IN_BOX
            place = (place[:, None] + spread_deg).reshape(-1, 2)
            members = members[np.repeat(np.arange(len(parts_km)), 4)]
            averaging = sparse.csr_array(sparse.kron(averaging, np.full((1, 4), 0.25)))
        earth = ElasticEarth(
            place[:, 0],
            place[:, 1],
            members @ survey.look[used],
            settings.poisson,
            solid_layers(settings),
            None if height_km is None else members @ height_km[used],
            averaging,
        )
        ramp = means.cells @ polynomial(parts_km, _RAMP_TERMS[settings.ramp])
        data = cls(
            settings.label, whole @ los_m[used], of_cells[0], of_cells[1], earth, errors, ramp
        )
        data.notes, data.pixel_count = (*notes, note), len(lon)
        return data

    def __len__(self) -> int:
        return self.pixel_count

    def with_jumps(self, jumps: Array) -> Self:
        other = copy(self)
        other.jumps, other.nuisance = jumps, np.column_stack([self.nuisance, jumps.T])
        vars(other).pop("_whitening", None)
        return other

    def predictions(
        self, system: LinearSystem, potency: Potency, rng: np.random.Generator | None = None
    ) -> "xr.Dataset":
        explained = super().predictions(system, potency, rng)
        if not len(self.jumps):
            return explained
        return explained.assign_coords(jump=("point", self.jumps.max(axis=0).astype(int)))


def _noise(
    settings: InsarSettings, measured: Array, parts_km: Array, means: Averaging, los_m: Array
) -> GroundNoise:
    """`los_m` (cells,) is without its ramp. A `measured` covariance includes the atmosphere."""

    def of_cells(correlation: Callable[[Array], Array]) -> Array:
        return correlation_of_means(correlation, parts_km, means.cells)

    cells_km = means.cells @ parts_km
    radius_km = signal_radius_km(cells_km, np.abs(los_m))
    # Smoothed, since the error does not vanish where the line of sight has a node.
    error_m = settings.model_error * nearby_size_m(cells_km, los_m, radius_km / 2)
    sizes, short = np.outer(error_m, error_m), of_cells(lambda km: matern(8 * km / radius_km))
    unresolved_m = _UNRESOLVED * settings.model_error * roughness_m(cells_km, los_m)
    parts = {
        "sigma": measured,
        SMOOTH: sizes * of_cells(smooth_correlation(radius_km)),
        ROUGH: sizes * short + np.diag(unresolved_m**2),
    }
    priors = dict(MODEL_ERROR_PRIORS)
    if measured.ndim == 1:
        parts[name := f"{settings.label}_atmosphere"] = of_cells(_atmosphere)
        priors[name] = LogNormal(median=0.01, log_sd=1)
    return GroundNoise(parts, priors, radius_km)


def _atmosphere(distance_km: Array) -> Array:
    """Turbulence gives the variance of a difference an exponent of 2/3 to 5/3. This has 1."""
    return np.exp(-distance_km / _ATMOSPHERE_KM)


def _stated_noise(
    settings: InsarSettings, parts_km: Array, means: Averaging, survey: Survey
) -> tuple[Array | None, str]:
    """The covariance of the cells' means, if the settings give the noise; and a note."""
    exponential = settings.noise_sd_m or settings.correlation_km
    beside = None if exponential else survey.found.get("covariance_path")
    if (path := settings.covariance_path or beside) is not None:
        if exponential:
            cause = "give covariance_path, or noise_sd_m and correlation_km, but not both."
            raise InputError(cause, settings.path)
        covariance, repair = read_covariance(path, survey, means.whole)
        if repair:
            warnings.warn(repair, FaultWarning, stacklevel=3)
        return covariance, repair or f"The noise is that of {path.name}."
    if not exponential:
        return None, "The noise and its correlation are estimated with the slip."
    sd_m = settings.noise_sd_m or _STATED_SD_M
    length_km = settings.correlation_km or _STATED_LENGTH_KM
    smooth = means.cells @ (means.cells @ np.exp(-cdist(parts_km, parts_km) / length_km)).T
    white = np.diag(_STATED_WHITE_SHARE / means.pixel_count)
    note = f"Noise of {1000 * sd_m:g} mm, correlated over {length_km:g} km."
    return sd_m**2 * ((1 - _STATED_WHITE_SHARE) * smooth + white), note
