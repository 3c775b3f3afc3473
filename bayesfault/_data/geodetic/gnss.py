"""Coseismic offsets at GNSS stations."""

from typing import TYPE_CHECKING

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.geodesy import GnssSettings
from bayesfault._data.geodetic.displacement import Displacements, HalfSpace, read_metres
from bayesfault._data.linear import LinearSystem, Potency
from bayesfault._errors import InputError
from bayesfault._readers.table import read_table

if TYPE_CHECKING:
    import xarray as xr

COMPONENTS = ("east", "north", "up")
# Typical of daily positions, which are about three times worse in height.
_DEFAULT_SD_M = (0.002, 0.002, 0.006)


class Gnss(Displacements):
    """A row for each component of each station that was observed.

    `offset_m` and `sd_m` are (stations, 3) in true east-north-up; NaN marks a missing offset.
    `sd_m` is the whole error, that of the elastic model included.
    """

    def __init__(
        self,
        lon: Array,
        lat: Array,
        offset_m: Array,
        sd_m: Array,
        station: Array | None = None,
        name: str = "gnss",
        poisson: float = 0.25,
    ) -> None:
        site, component = np.nonzero(np.isfinite(offset_m))
        half_space = HalfSpace(lon[site], lat[site], np.eye(3)[component], poisson)
        super().__init__(offset_m[site, component], half_space, name, sd=sd_m[site, component])
        self.station = (site + 1).astype(str) if station is None else np.asarray(station)[site]
        self.component = np.array(COMPONENTS)[component]
        self._station_count = len(np.unique(site))

    @classmethod
    def load(cls, settings: GnssSettings) -> "Gnss":
        table = read_table(settings.path)
        notes = list(table.notes)
        lon, lat = table.numbers("lon"), table.numbers("lat")
        offset_m, sd_m = np.full((2, len(lon), 3), np.nan)
        for axis, component in enumerate(COMPONENTS):
            if component in settings.components and table.has(f"{component}_m"):
                offset_m[:, axis] = read_metres(table, f"{component}_m")
            seen = np.isfinite(offset_m[:, axis])
            if component in settings.components and not seen.all():
                notes.append(f"{np.sum(~seen)} of {len(lon)} stations have no {component} offset.")
            if table.has(column := f"{component}_sd_m"):
                stated = sd_m[:, axis] = table.numbers(column, allow_empty=True)
                cause = "it must be positive, or empty if it is unknown."
                table.refuse(seen & (stated <= 0), column, cause)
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
        moved_m = np.sqrt(np.nansum(offset_m**2, axis=1, keepdims=True))
        sd_m = np.sqrt(sd_m**2 + settings.floor_m**2 + (settings.model_error * moved_m) ** 2)
        notes.append(
            f"Errors include {1000 * settings.floor_m:g} mm and {100 * settings.model_error:g}% "
            "of each station's displacement, for the error of the elastic model."
        )
        station = np.array(table.text("station"), dtype=str) if table.has("station") else None
        name = settings.name or settings.path.stem
        data = cls(lon, lat, offset_m, sd_m, station, name, settings.poisson)
        data.notes = tuple(notes)
        return data

    def __len__(self) -> int:
        return self._station_count

    def predictions(
        self, system: LinearSystem, potency: Potency, rng: np.random.Generator | None = None
    ) -> "xr.Dataset":
        labels = {"component": ("point", self.component), "station": ("point", self.station)}
        return super().predictions(system, potency, rng).assign_coords(labels)
