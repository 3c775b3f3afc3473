"""Potency as slip, rake and moment on the cells of one sheet: a best fit's, or a posterior's."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesfault._arrays import Array
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.frame import plane_axes, strike_and_dip


@dataclass(frozen=True, eq=False)
class SheetSource:
    on_cells: xr.Dataset
    #: (draws, cells) along each cell's mean rake. It has a sign, since noise would otherwise add
    #: to it, and no interval could hold zero.
    slip_m: Array
    mean_mw: float  #: of the mean potency
    mw: Array  #: (draws,)
    moment_nm: Array  #: (draws, 5) the summed tensor, in the sheet's own map axes


def magnitudes(
    moment_per_m: Array, potency: Array, rigidity_factors: Array | float = 1.0
) -> tuple[float, Array]:
    """Mw of the mean of (draws, cells, 5) potency, and of each draw.

    Each is taken along the mean tensor, since its noise in other directions only adds to its size.
    """
    totals = moment_per_m @ potency
    mean = totals.mean(axis=0)
    moment_nm = max(float(tensors.size(tensors.from_coefficients(mean))), 1.0)
    each_nm = np.maximum(rigidity_factors * (totals @ mean) / moment_nm, 1.0)
    return float(tensors.moment_magnitude(moment_nm)), tensors.moment_magnitude(each_nm)


def sheet_source(
    cells: Cells,
    potency: Array,
    shear: Array,
    moment_per_m: Array,
    fine_slip_m: Array | float = 0.0,
    rigidity_factors: Array | float = 1.0,
) -> SheetSource:
    """`potency` is (draws, cells, 5) m. `shear` is the same, or what explains the data as slip.

    `fine_slip_m` (draws, cells) is what slip at a cell's centre has beside the cell's mean.
    """
    axes = plane_axes(*strike_and_dip(cells.normal))
    basis = tensors.from_coefficients(np.eye(5))
    to_slip = np.einsum("nai,cij,nj->nac", axes[:, :2], basis, axes[:, 2])
    vectors_m = np.einsum("nac,dnc->adn", to_slip, shear)
    rake = np.arctan2(*vectors_m.mean(axis=1)[::-1])
    slip_m = vectors_m[0] * np.cos(rake) + vectors_m[1] * np.sin(rake) + fine_slip_m
    mean = potency.mean(axis=0)
    in_own_map = tensors.from_coefficients(tensors.turned(mean, cells.frame.turn.T))
    columns = {
        "potency_m": np.linalg.norm(mean, axis=1),
        "slip_m": slip_m.mean(axis=0),
        "rake": np.degrees(rake),
        "area_km2": cells.area_km2,
        "moment_per_m": moment_per_m,
    } | dict(zip(tensors.USE_NAMES, tensors.to_up_south_east(in_own_map).T, strict=True))
    if len(potency) > 1:
        columns["potency_sd_m"] = np.linalg.norm(potency, axis=2).std(axis=0)
        turns = np.arctan2(vectors_m[1], vectors_m[0]) - rake
        ends = rake + np.quantile(np.angle(np.exp(1j * turns)), [0.05, 0.95], axis=0)
        columns["rake_q05"], columns["rake_q95"] = np.degrees(ends)
        columns["slip_q05_m"], columns["slip_q95_m"] = np.quantile(slip_m, [0.05, 0.95], axis=0)
    on_cells = xr.Dataset(
        {name: (("x_km", "y_km"), values.reshape(cells.shape)) for name, values in columns.items()},
        {"x_km": cells.x_km, "y_km": cells.y_km},
    )
    moment_nm = tensors.turned(moment_per_m @ potency, cells.frame.turn.T)
    mean_mw, mw = magnitudes(moment_per_m, potency, rigidity_factors)
    return SheetSource(on_cells, slip_m, mean_mw, mw, moment_nm)
