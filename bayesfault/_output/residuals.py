"""Each datum beside its prediction, in physical units, as one table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfault._output.results import Results

_NAMES = ["segment", "line", "station", "phase", "component", "jump"]
_LABELS = [*_NAMES, "lon", "lat", "x_km", "y_km", "time"]


def _rows(table: xr.Dataset, observed: Any, predicted: Any, unit: str) -> pd.DataFrame:
    labels = table[[name for name in _LABELS if name in table.variables]]
    labels = labels.drop_vars([name for name in labels.variables if name not in _LABELS])
    both = labels.assign(observed=observed.variable, predicted=predicted.variable)
    rows = both.to_dataframe(list(observed.dims)).reset_index().dropna(subset="observed")
    return rows.assign(residual=rows.observed - rows.predicted, unit=unit)


def _each(run: Results) -> Iterator[pd.DataFrame]:
    for fit in run.fits:
        unit = fit["observed"].attrs.get("units", "")
        yield _rows(fit, fit["observed"], fit["predicted"], unit).assign(data=fit.attrs["name"])
    for name, own in run.each.items():
        labels = {"segment": name} if run.segments else {}
        if (events := own.details.get("records")) is not None:
            z_km = events["z_km"].where(np.isfinite(events["distance_km"]))
            fitted_km = own.sheet.averaged().elevation_km(np.c_[events["x_km"], events["y_km"]])[0]
            rows = _rows(
                events.drop_vars("time", errors="ignore"), z_km, z_km.copy(data=fitted_km), "km"
            )
            yield rows.assign(data="hypocentres", component="z", **labels)
        if (normals := own.details.get("normals")) is not None and not run.fits:
            for axis in "xy":
                given, fitted = (
                    np.degrees(np.arctan(normals[f"{k}_slope_{axis}"])) for k in ("input", "fitted")
                )
                rows = _rows(normals, given, fitted, "degree")
                yield rows.assign(data="planes", component=f"slope_{axis}", **labels)


def residual_table(run: Results) -> pd.DataFrame | None:
    if not (parts := [own for own in _each(run) if len(own)]):
        return None
    rows = pd.concat(parts, ignore_index=True)
    names = ["data", *_LABELS, "observed", "predicted", "residual", "unit"]
    return rows[[name for name in names if name in rows]].rename(columns={"time": "time_s"})
