"""The layers that a model file asks for, checked."""

from pathlib import Path

import numpy as np

from bayesfault._arrays import Array
from bayesfault._config.waveforms import LayerRows
from bayesfault._errors import InputError
from bayesfault._greens.layers import DEFAULT_CRUST, Layers
from bayesfault._readers.table import read_table

COLUMNS = ("thickness_km", "vp_km_s", "vs_km_s", "density_g_cm3")


def read_layers(side: str, path: Path | None, rows: LayerRows | None) -> Layers:
    """The `side` ("source" or "receiver") layers from a file, from rows, or else the default."""
    if path is not None and rows is not None:
        raise InputError(f"give {side}_structure_path or {side}_layers, not both")
    lines = None
    if path is not None:
        table = read_table(path)
        values, lines = np.column_stack([table.numbers(name) for name in COLUMNS]), table.line
    elif rows is not None:
        values = np.array(rows, dtype=float)
    else:
        return DEFAULT_CRUST
    if not len(values):
        raise InputError(f"the {side} structure has no layers; give at least a half-space", path)
    for i, row in enumerate(values):
        if cause := _fault(row, first=i == 0, last=i == len(values) - 1):
            line = None if lines is None else int(lines[i])
            raise InputError(f"{side} layer {i + 1}: {cause}", path, line)
    return Layers.from_rows(values)


def _fault(row: Array, first: bool, last: bool) -> str:
    thickness, vp, vs, density = row
    if last and thickness != 0:
        return "the last layer is the half-space, and must have thickness 0"
    if not last and not 0 < thickness < 1000:
        return f"thickness is {thickness:g}; above the half-space it must be 0 to 1,000 km"
    if not 0 < vp < 12:
        return f"Vp is {vp:g}; it must lie between 0 and 12 km/s. Is it in m/s?"
    if not 0 < density < 10:
        return f"density is {density:g}; it must lie between 0 and 10 g/cm³. Is it in kg/m³?"
    if vs == 0 and (last or not first):
        return "Vs is 0, but only the top layer, above a solid one, may be water"
    if not 0 <= vs < vp * np.sqrt(3) / 2:
        return f"Vs is {vs:g} with Vp {vp:g}, which no rock has. Are the columns swapped?"
    return ""
