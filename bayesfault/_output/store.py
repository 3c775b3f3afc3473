"""A run directory: writing it, and opening it again."""

import json
import math
from io import BytesIO
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from bayesfault._config.model_file import model_text, read_model_file
from bayesfault._directory import RUN_FILES, finish_replacing, replace_files, writer
from bayesfault._errors import InputError
from bayesfault._geometry.frame import Frame
from bayesfault._geometry.sheet import Sheet
from bayesfault._geometry.splines import Splines
from bayesfault._output.results import RUN_FORMAT_VERSION, Results
from bayesfault._readers.writing import csv_text


def json_text(content: Any) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(content), indent=1) + "\n"


def _table(dataset: xr.Dataset) -> str:
    frame = dataset.to_dataframe(list(dataset.dims)).reset_index()
    columns = {name: frame[name].to_numpy() for name in frame if name != "record"}
    return csv_text({k: v.round(9) if v.dtype.kind == "f" else v for k, v in columns.items()})


def _netcdf(groups: dict[str, xr.Dataset]) -> bytes:
    """Built in memory, since HDF5 can crash the process when the disk fills under it."""
    buffer = BytesIO()
    tree = xr.DataTree.from_dict(groups)
    # While a Dask client is open, xarray would ask its cluster for a lock on the buffer, and fail.
    with dask.config.set(scheduler="threads"):
        tree.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
    return buffer.getvalue()


def write_run(run: Results, folder: Path) -> None:
    """The caller holds the folder's claim."""
    from bayesfault._output.report import report_html

    splines, details = run.sheet.splines, run.details
    basis = xr.Dataset(attrs={"x_km": splines.x_km, "y_km": splines.y_km})
    basis.attrs["intervals"] = splines.intervals
    files: dict[str, str | bytes] = {
        "model.toml": model_text(run.settings, tuple(run.summary["defaults"])),
        "summary.json": json_text(run.summary),
        "surface.csv": _table(run.surface.transpose("x_km", "y_km")),
        "posterior.nc": _netcdf(run.groups),
        "details.nc": _netcdf(details | {"splines": basis}),
        "report.html": report_html(run),
        **run.files,
    }
    if "records" in details:
        files["events.csv"] = _table(details["records"].sortby("line"))
    if run.sheet.frame.geographic and (trace := run.trace().dropna("x_km")).sizes["x_km"]:
        files["trace.csv"] = _table(trace)
    replace_files(folder, writer(files), RUN_FILES)


def _groups(path: Path) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
        return {name: node.to_dataset().load() for name, node in tree.children.items()}


def read_run(folder: Path) -> Results:
    """Format 2 only adds variables and keys to format 1, so one reader serves both."""
    finish_replacing(folder)
    if not (folder / "summary.json").is_file():
        raise InputError("this is not a finished run: it has no summary.json.", folder)
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        if summary["format_version"] not in range(1, RUN_FORMAT_VERSION + 1):
            cause = f"format_version is {summary['format_version']!r}, and this bayesfault reads"
            raise InputError(f"{cause} 1 to {RUN_FORMAT_VERSION}. Upgrade it.", path)
        if "segments" in summary:
            names = ", ".join(str(folder / name) for name in summary["segments"])
            raise InputError(f"this run has several segments; open one of {names}.", folder)
        settings = read_model_file(folder / "model.toml", find_files=False)
        details = _groups(path := folder / "details.nc")
        basis, nodes = details.pop("splines").attrs, details["surface"]
        splines = Splines(*(tuple(basis[key].tolist()) for key in ("x_km", "y_km", "intervals")))
        groups = _groups(path := folder / "posterior.nc")
        draws = groups["posterior"]["coefficients"].values.reshape(-1, splines.size)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the file is missing or damaged ({error}).", path) from None
    frame = Frame(**settings.reference.model_dump(exclude={"guides"}, exclude_none=True))
    sheet = Sheet(frame, splines, nodes["x_km"].values, nodes["y_km"].values, draws)
    stored = filter(Path.is_file, (folder / "inputs").glob("*"))
    files = {f"inputs/{path.name}": path.read_bytes() for path in stored if not path.is_symlink()}
    return Results(summary, details, groups, sheet, settings, files)
