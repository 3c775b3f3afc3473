"""Coseismic offsets at GNSS stations."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bayesfault._arrays import Array
from bayesfault._config.geodesy import GnssSettings
from bayesfault._config.settings import LogNormal
from bayesfault._data.geodetic.averaging import average
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.geodetic.earth import ElasticEarth, centred_on, map_points_km, solid_layers
from bayesfault._data.geodetic.noise import (
    MODEL_ERROR_PRIORS,
    ROUGH,
    SMOOTH,
    GroundNoise,
    correlation_of_means,
    signal_radius_km,
    smooth_correlation,
)
from bayesfault._data.linear import LinearSystem, Potency
from bayesfault._errors import InputError
from bayesfault._readers.geodetic.read import read_survey
from bayesfault._readers.geodetic.survey import COMPONENTS, Survey

if TYPE_CHECKING:
    import xarray as xr

# Typical of daily positions, which are about three times worse in height.
_DEFAULT_SD_M = (0.002, 0.002, 0.006)
#: A shift of the whole network, by its reference frame, over a typical station's error.
_NETWORK = "network_error_scale"


class Gnss(Displacements):
    """A row for each component of each station that was observed, or of each cell of stations.

    `offset_m` and `sd_m` are (stations, 3) in true east-north-up; NaN marks a missing offset.
    `sd_m` is the error of the measurement, and `settings` give that of the elastic model.
    """

    def __init__(
        self,
        lon: Array,
        lat: Array,
        offset_m: Array,
        sd_m: Array,
        settings: GnssSettings,
        station: Array | None = None,
        height_km: Array | None = None,
    ) -> None:
        site, component = np.nonzero(np.isfinite(offset_m))
        points_km, moved_m = map_points_km(lon, lat), np.sqrt(np.nansum(offset_m**2, axis=1))
        cells = average(points_km, moved_m, settings.max_points).whole
        rows = 3 * cells.argmax(axis=0)[site] + component
        rows, first, row_of = np.unique(rows, return_index=True, return_inverse=True)
        weight = sd_m[site, component] ** -2
        total = np.bincount(row_of, weight)
        means = sparse.csr_array((weight / total[row_of], (row_of, np.arange(len(site)))))
        rows_km, size_m = means @ points_km[site], means @ moved_m[site]
        radius_km, alike = signal_radius_km(rows_km, size_m), rows[:, None] % 3 == rows % 3
        smooth = correlation_of_means(smooth_correlation(radius_km), points_km[site], means)
        error_m = settings.model_error * size_m
        shared_m = np.array([np.median(sd_m[site, component][component == k]) for k in rows % 3])
        parts = {
            "sigma": 1 / total,
            _NETWORK: alike * np.outer(shared_m, shared_m),
            SMOOTH: alike * np.outer(error_m, error_m) * smooth,
            ROUGH: error_m**2,
        }
        priors = MODEL_ERROR_PRIORS | {_NETWORK: LogNormal(median=1, log_sd=1)}
        errors = GroundNoise(parts, priors, radius_km, np.unique(rows // 3, return_inverse=True)[1])
        look, heights = np.eye(3)[component], None if height_km is None else height_km[site]
        layers = solid_layers(settings)
        earth = ElasticEarth(lon[site], lat[site], look, settings.poisson, layers, heights, means)
        places = centred_on(lon, lat).map_to_geographic(np.pad(rows_km, [(0, 0), (0, 1)]))
        super().__init__(
            settings.label,
            means @ offset_m[site, component],
            places[:, 0],
            places[:, 1],
            earth,
            errors,
        )
        names = np.arange(1, len(lon) + 1).astype(str) if station is None else station
        others = [f" and {count - 1} more" * int(count > 1) for count in np.bincount(row_of)]
        self.station = np.char.add(names[site[first]], others)
        self.component = np.array(COMPONENTS)[rows % 3]
        self._station_count = len(np.unique(site))

    @classmethod
    def load(cls, settings: GnssSettings, survey: Survey | None = None) -> "Gnss":
        """`survey` is the file of `settings`, if it has been read already."""
        survey = survey or read_survey(settings.path, "gnss", settings)
        assert survey.sd is not None
        notes, lon, lat, sd_m = list(survey.notes), survey.lon, survey.lat, survey.sd.copy()
        offset_m = np.where(np.isin(COMPONENTS, settings.components), survey.values, np.nan)
        for axis, component in enumerate(COMPONENTS):
            seen = np.isfinite(offset_m[:, axis])
            if component in settings.components and not seen.all():
                notes.append(f"{np.sum(~seen)} of {len(lon)} stations have no {component} offset.")
            known = sd_m[:, axis] > 0
            if (missing := seen & ~known).any():
                assumed = np.median(sd_m[known, axis]) if known.any() else _DEFAULT_SD_M[axis]
                sd_m[missing, axis] = assumed
                notes.append(
                    f"{missing.sum()} {component} offsets have no error; "
                    f"{1000 * assumed:.2g} mm was assumed."
                )
        if not np.nan_to_num(offset_m).any():
            columns = ", ".join(f"{component}_m" for component in settings.components)
            raise InputError(f"no offsets were found in the columns {columns}.", settings.path)
        notes.append(f"{1000 * settings.floor_m:g} mm is added to each error, in quadrature.")
        if len(lon) > settings.max_points:
            notes.append(
                f"{len(lon)} stations were averaged into {settings.max_points} cells (max_points)."
            )
        sd_m = np.hypot(sd_m, settings.floor_m)
        data = cls(lon, lat, offset_m, sd_m, settings, survey.station, survey.height_km)
        data.notes = tuple(notes)
        return data

    def __len__(self) -> int:
        return self._station_count

    def predictions(
        self, system: LinearSystem, potency: Potency, rng: np.random.Generator | None = None
    ) -> "xr.Dataset":
        labels = {"component": ("point", self.component), "station": ("point", self.station)}
        return super().predictions(system, potency, rng).assign_coords(labels)
