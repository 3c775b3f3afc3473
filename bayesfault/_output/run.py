"""The result of a fit or of sampling."""

import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from bayesfault._backend import compat
from bayesfault._directory import RUN_FILES, claim
from bayesfault._errors import FaultWarning
from bayesfault._output.prediction import predict, section
from bayesfault._output.results import Results
from bayesfault._output.store import write_run
from bayesfault._output.user_points import frame_with, positions
from bayesfault._readers.table import Table


class Run(Results):
    """A fitted surface, or a posterior of surfaces. `FaultModel` and `load` make it.

    `summary` is what `summary.json` holds. `details` has further results as `xarray.Dataset`s:
    "surface", "estimates", and where they apply "records", "normals", "source", "earth", "history",
    "laplace" and "fit_0" onward. With several segments, it has what they share, and `segments` has
    the rest: each segment as a run of its own, by name. It is empty if the fault is a single sheet.
    """

    segments: Mapping[str, "Run"]

    def __repr__(self) -> str:
        return f"<Run: {self.summary['answer']}>"

    @cached_property
    def idata(self) -> Any:
        """What ArviZ takes. After a fit, its posterior has one draw."""
        return compat.inference_data(self.groups)

    def predict(self, points: Any) -> Any:
        """The surface at `points`, as a `pandas.DataFrame` with the rows in the same order.

        `points` is a file, a data frame or a dict with the columns x_km and y_km (which gives
        z_km), lon and lat (depth_km), or lon, lat and depth_km (distance_km, positive on the side
        that the reference plane faces). Each also gets the strike, dip and slip_m where it meets
        the surface. Points outside the modelled area get NaN.

        With segments, the distance is to the nearest and the depth is that of the shallowest.
        The column `segment` names it.
        """
        return frame_with(points, lambda table: predict(self, positions(table), table.source))

    def effects(
        self,
        points: Any,
        *,
        receiver: tuple[float, float, float] | None = None,
        friction: float = 0.4,
        draws: int = 40,
    ) -> Any:
        """Displacement and Coulomb stress change at `points`, as a `pandas.DataFrame`.

        `points` is as for `predict`, with lon, lat and optionally depth_km or height_m. The stress
        needs a `receiver` fault (strike, dip, rake), or columns of those names. Intervals are over
        `draws` posterior faults. Columns named `plane_*` are for the same slip on the best plane.
        """
        from bayesfault._output.effects import effects

        def columns_for(table: Table) -> dict[str, Any]:
            found = effects(self, table, receiver, friction, draws)
            for warning in found.warnings:
                warnings.warn(warning, FaultWarning, stacklevel=4)
            return found.columns

        return frame_with(points, columns_for)

    def section(self, start: tuple[float, float], end: tuple[float, float]) -> xr.Dataset:
        """The vertical section between two (lon, lat); in a local frame, between two (x, y)."""
        return section(self, start, end)

    def save(self, folder: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a run directory. An existing run is replaced only with `force`."""
        with claim(Path(folder), force, (*RUN_FILES, "inputs", *self.segments)):
            write_run(self, Path(folder))

    def export(
        self, format: str, path: str | os.PathLike[str], *, draws: int = 0, **options: Any
    ) -> list[Path]:
        """Write the surface for another program; with `draws`, an ensemble. Returns the files.

        `options` are the command's flags: `crs`, `magnitude`, `slip_m`, `rake_deg`, `hypocentre`,
        `rupture_speed_km_s`, `rise_time_s` and `spacing_km`.
        """
        from bayesfault._output.export import export

        return export(self, format, Path(path), draws, **options)
