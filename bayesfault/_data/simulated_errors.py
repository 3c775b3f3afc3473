"""Random errors for simulated data, as the model assumes them or departing from it."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfault._arrays import Array

_OUTLIER_SHARE = 0.2
_OUTLIER_SIZE = 5.0
_CORRELATION_SPACINGS = 1.5
_WAVES = 200


@dataclass(frozen=True, eq=False)
class SimulatedErrors:
    rng: np.random.Generator
    correlated: bool = False
    heavy_tails: bool = False
    with_outliers: bool = False

    def uncorrelated(self) -> "SimulatedErrors":
        return replace(self, correlated=False)

    def unit(
        self, position: Array, columns: int, length: float = 0.0, mixing: Array | None = None
    ) -> Array:
        """(n, columns) of unit variance, with a Gaussian correlation of `length` if that is set.

        `position` (n, dimensions) is in units of the data's spacing. `mixing` (n, n) is a root of
        the correlation that they have otherwise.
        """
        rng, count = self.rng, len(position)
        length = max(length, self.correlated * _CORRELATION_SPACINGS)
        errors = rng.normal(size=(count, columns))
        if mixing is not None:
            errors = mixing @ errors
        for column in range(columns if length else 0):
            angle = position @ rng.normal(size=(position.shape[1], _WAVES)) / length
            waves = np.cos(angle + rng.uniform(0, 2 * np.pi, _WAVES))
            errors[:, column] = np.sqrt(2 / _WAVES) * waves.sum(axis=1)
        if self.heavy_tails:  # Student's t with three degrees of freedom
            errors /= np.sqrt(rng.chisquare(3, (count, 1)))
        return errors

    def outliers(self, count: int, own_share: float = 0.0) -> Array:
        """(count,) which records are outliers."""
        return self.rng.random(count) < max(own_share, self.with_outliers * _OUTLIER_SHARE)

    def noise(self, position: Array, mixing: Array | None = None) -> Array:
        """(n,) `unit` errors, of which the outliers are five times as large."""
        errors = self.unit(position, 1, mixing=mixing)[:, 0]
        return errors * np.where(self.outliers(len(errors)), _OUTLIER_SIZE, 1)
