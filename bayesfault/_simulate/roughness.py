"""Random fields that can be evaluated anywhere, for slip, rupture speed and rise time."""

from collections.abc import Callable

import numpy as np

from bayesfault._arrays import Array

_WAVES = 100


def rough_field(length_km: float, rng: np.random.Generator) -> Callable[[Array], Array]:
    """A function of points (..., 3) in km, of unit variance and correlation exp(−r / length)."""
    # That correlation's spectrum is a Cauchy density, from which the wavenumbers are drawn.
    wavenumber = rng.standard_normal((3, _WAVES)) / np.abs(rng.standard_normal(_WAVES)) / length_km
    phase = rng.uniform(0, 2 * np.pi, _WAVES)
    return lambda points_km: np.sqrt(2 / _WAVES) * np.cos(points_km @ wavenumber + phase).sum(-1)
