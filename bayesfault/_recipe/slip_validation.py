"""Do the data call for a curved fault? The misfit on blocks of ground that a fit did not see."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfault._data.geodetic.displacement import Displacements, map_points_km
from bayesfault._errors import InputError
from bayesfault._recipe.slip_recipe import SlipFit, Surfaces, fit_slip


@dataclass(frozen=True)
class LeftOutMisfit:
    """Each pair is (curved surface, best plane)."""

    block_km: float
    rows: int
    rms_m: tuple[float, float]
    #: per row, given the noise at the points that were kept; both use the σ of the curved fit
    chi_square: tuple[float, float]
    #: standard error of the difference between the two `chi_square`, from its scatter over folds
    difference_error: float


def left_out_misfit(
    fit: SlipFit,
    surfaces: Surfaces,
    *,
    folds: int = 5,
    block_km: float | None = None,
) -> LeftOutMisfit:
    """Leave out each of `folds` sets of square blocks from all GNSS and InSAR, and fit again.

    The surface, the slip, its prior and the hyperparameters are all refitted. `fit` gives the
    start, and the shape of the noise covariance, which both models share.
    """
    cells, datasets = fit.cells, fit.datasets
    block_km = block_km or float(np.sqrt(len(cells) * np.prod(cells.spacing_km)) / 4)
    static = {i: data for i, data in enumerate(datasets) if isinstance(data, Displacements)}
    fold_of = {}
    for index, data in static.items():
        east, north = np.floor(map_points_km(data.lon, data.lat, cells.frame) / block_km).T
        # A knight's move apart, so that the blocks of one fold do not touch.
        fold_of[index] = (east + 2 * north) % folds
    rows, energy, chi_square = np.zeros(folds), np.zeros(2), np.zeros((folds, 2))
    for fold in range(folds):
        # A data set too small to spare this fold stays whole, and is not scored.
        masks = {
            index: kept
            for index, data in static.items()
            if data.nuisance.shape[1] < (kept := fold_of[index] != fold).sum() < len(kept)
        }
        if not masks:
            continue
        training = [static[i].subset(masks[i]) if i in masks else d for i, d in enumerate(datasets)]
        rows[fold] = sum(np.sum(~kept) for kept in masks.values())
        for planar, start in enumerate([fit, fit.plane or fit]):
            family = replace(surfaces, planar=bool(planar))
            refit = fit_slip(training, family, start=start.coefficients)
            for index, kept in masks.items():
                residual_m, misfit = static[index].left_out(kept, refit.cells, refit.potency)
                energy[planar] += residual_m @ residual_m
                chi_square[fold, planar] += misfit / fit.sigma[index] ** 2
    used = rows > 0
    if used.sum() < 2:
        raise InputError(f"the GNSS and InSAR points do not span several {block_km:.3g} km blocks.")
    rms_m, mean = np.sqrt(energy / rows.sum()), chi_square.sum(axis=0) / rows.sum()
    difference = chi_square[used, 0] - chi_square[used, 1]
    return LeftOutMisfit(
        block_km,
        int(rows.sum()),
        (float(rms_m[0]), float(rms_m[1])),
        (float(mean[0]), float(mean[1])),
        float(difference.std(ddof=1) * np.sqrt(used.sum()) / rows.sum()),
    )
