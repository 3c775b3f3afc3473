"""Data given by any linear operator on the potency, with Gaussian noise."""

import hashlib
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from bayesfault._arrays import Array
from bayesfault._data.dataset import State
from bayesfault._data.linear import LinearData, LinearSystem, Potency
from bayesfault._data.simulated_errors import SimulatedErrors
from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells

if TYPE_CHECKING:
    import xarray as xr

# Without stated errors, the noise starts at this share of the data's rms; σ then rescales it.
_DEFAULT_NOISE_SHARE = 0.1
# The step of a derivative by z, in cell widths.
_DIFFERENCE_STEP = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatorSystem(LinearSystem):
    """A whitened system that remembers the surface it was made on."""

    cells: Cells


class Operator(LinearData):
    """d = H a + `nuisance` b + noise, for an H of your own.

    `observed` is (rows,), in any unit. `operator` is H, (rows, cells, 5) or (rows, 5 · cells), in
    that unit per metre of each `tensors.BASIS` coefficient. Give a function of `Cells` in its place
    if H depends on where the cells are. The noise is σ times `sd` (one number or one per row), or
    σ² times `covariance`. The weights b of the (rows, p) `nuisance` columns are integrated out.
    """

    def __init__(
        self,
        observed: Array,
        operator: Array | Callable[[Cells], Array],
        sd: Array | float | None = None,
        name: str = "operator",
        *,
        covariance: Array | None = None,
        nuisance: Array | None = None,
    ) -> None:
        self.name = name
        self.observed = np.asarray(observed, dtype=float)
        self.operator = operator
        rows = self.observed.size
        if self.observed.ndim != 1 or not np.isfinite(self.observed).all():
            raise InputError("observed must be one row of finite numbers.", name)
        if not self.observed.any():
            raise InputError("observed holds nothing but zeros, so there is no signal.", name)
        if sd is not None and covariance is not None:
            raise InputError("give sd or covariance, not both.", name)
        #: (rows,) variances or a (rows, rows) covariance, for σ = 1
        self.noise = self._variances(sd) if covariance is None else self._covariance(covariance)
        self.nuisance = np.zeros((rows, 0)) if nuisance is None else np.asarray(nuisance, float)
        if self.nuisance.shape[:-1] != (rows,) or not np.isfinite(self.nuisance).all():
            raise InputError(f"nuisance must be finite, of shape ({rows}, columns).", name)
        if rows <= self.nuisance.shape[1]:
            raise InputError(
                f"{rows} values cannot fix {self.nuisance.shape[1]} offset and ramp terms and "
                "leave anything for the fault. Give more data.",
                name,
            )

    def _variances(self, sd: Array | float | None) -> Array:
        if sd is None:
            sd = _DEFAULT_NOISE_SHARE * np.sqrt(np.mean(self.observed**2))
        sd = np.asarray(sd, dtype=float)
        if sd.shape not in ((), self.observed.shape) or not np.all(np.isfinite(sd) & (sd > 0)):
            raise InputError("sd must be one positive number, or one for each row.", self.name)
        return np.broadcast_to(sd**2, self.observed.shape).copy()

    def _covariance(self, covariance: Array) -> Array:
        covariance, rows = np.asarray(covariance, dtype=float), len(self.observed)
        if covariance.shape != (rows, rows):
            raise InputError(f"covariance must be {rows} × {rows}.", self.name)
        try:
            linalg.cholesky(covariance)
        except ValueError:
            raise InputError("covariance must be positive definite.", self.name) from None
        return covariance

    def __len__(self) -> int:
        return len(self.observed)

    @property
    def feels_position(self) -> bool:
        return callable(self.operator)

    def matrix(self, cells: Cells) -> Array:
        """(rows, cells, 5) H in physical units."""
        matrix = np.asarray(self.operator(cells) if callable(self.operator) else self.operator)
        rows, count = len(self.observed), len(cells)
        if matrix.shape not in ((rows, count, 5), (rows, 5 * count)):
            raise InputError(
                f"the operator has shape {matrix.shape}; {rows} rows on {count} cells need "
                f"({rows}, {count}, 5).",
                self.name,
            )
        if not np.isfinite(matrix).all():
            raise InputError("the operator holds values that are not finite.", self.name)
        return matrix.reshape(rows, count, 5)

    def checksum(self, cells: Cells) -> str:
        arrays = self.observed, self.noise, self.nuisance, self.matrix(cells)
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()

    @cached_property
    def _whitening(self) -> tuple[Array, float]:
        """W with W noise Wᵀ = I and W nuisance = 0, as a vector if diagonal; and the log det."""
        if self.noise.ndim == 1 and not self.nuisance.size:
            return self.noise**-0.5, float(np.log(self.noise).sum())
        root = linalg.cholesky(self._noise_matrix, lower=True)
        inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        if self.nuisance.size:
            inverse = linalg.null_space((inverse @ self.nuisance).T, rcond=1e-9).T @ inverse
        return inverse, float(2 * np.log(np.diag(root)).sum())

    @property
    def whitening(self) -> Array:
        """(whitened rows, rows) the matrix of `whiten`."""
        return np.diag(own) if (own := self._whitening[0]).ndim == 1 else own

    @property
    def log_det(self) -> float:
        """Of the noise that is whitened away."""
        return self._whitening[1]

    @property
    def _noise_matrix(self) -> Array:
        return np.diag(self.noise) if self.noise.ndim == 1 else self.noise

    def whiten(self, values: Array) -> Array:
        """(rows, ...) to independent rows of unit variance, one fewer per nuisance column."""
        whitening, flat = self._whitening[0], values.reshape(len(values), -1)
        white = whitening[:, None] * flat if whitening.ndim == 1 else whitening @ flat
        return white.reshape(-1, *values.shape[1:])

    def system(
        self, cells: Cells, previous: tuple[LinearSystem, Potency] | None = None
    ) -> OperatorSystem:
        return OperatorSystem(
            observed=self.whiten(self.observed),
            operator=self.whiten(self.matrix(cells)).reshape(-1, 5 * len(cells)),
            log_det=self.log_det,
            cells=cells,
        )

    def signal(self, cells: Cells, coefficients: Array) -> Array:
        """(rows,) H a in physical units, for (cells, 5) coefficients."""
        return np.einsum("rcq,cq->r", self.matrix(cells), coefficients)

    def shift(self, system: LinearSystem, potency: Potency, moved: Cells) -> Array:
        before = system.operator @ potency.coefficients.ravel()
        return self.whiten(self.signal(moved, potency.coefficients)) - before

    def derivative(self, cells: Cells) -> Array:
        """(rows, cells, 5) ∂H/∂z of each cell, per km, in physical units."""
        step_km = _DIFFERENCE_STEP * cells.spacing_km.min()
        above = self.matrix(cells.lifted(cells.z_km + step_km, cells.slope))
        below = self.matrix(cells.lifted(cells.z_km - step_km, cells.slope))
        return (above - below) / (2 * step_km)

    def sensitivity(self, system: LinearSystem, potency: Potency) -> Array:
        derivative = self.derivative(_cells_of(system))
        return self.whiten(np.einsum("rcq,cq->rc", derivative, potency.coefficients))

    def nuisance_weights(
        self, residual: Array, sigma: float = 1.0, rng: np.random.Generator | None = None
    ) -> Array:
        """(columns,) those that fit `residual` best, or a draw."""
        if not self.nuisance.size:
            return np.zeros(0)
        root = linalg.cholesky(self._noise_matrix, lower=True)
        design = linalg.solve_triangular(root, self.nuisance, lower=True)
        target = linalg.solve_triangular(root, residual, lower=True)
        if rng is not None:
            target += sigma * rng.normal(size=len(target))
        return linalg.lstsq(design, target, cond=1e-9)[0]

    def fitted_nuisance(
        self, residual: Array, sigma: float = 1.0, rng: np.random.Generator | None = None
    ) -> Array:
        """(rows,) the offset and ramp of those weights."""
        return self.nuisance @ self.nuisance_weights(residual, sigma, rng)

    def predictions(
        self, system: LinearSystem, potency: Potency, rng: np.random.Generator | None = None
    ) -> "xr.Dataset":
        import xarray as xr

        signal = self.signal(_cells_of(system), potency.coefficients)
        ramp = self.fitted_nuisance(self.observed - signal, sigma=potency.sigma, rng=rng)
        variance = self.noise if self.noise.ndim == 1 else np.diag(self.noise)
        columns = {
            "observed": self.observed,
            "predicted": signal + ramp,
            "ramp": ramp,
            "sd": potency.sigma * np.sqrt(variance),
        }
        return xr.Dataset({name: ("point", values) for name, values in columns.items()})

    def _spacings(self, cells: Cells) -> Array:
        """(rows, dimensions) where each row lies, in units of the distance between neighbours."""
        return np.arange(len(self.observed), dtype=float)[:, None]

    def simulate(self, truth: State, errors: SimulatedErrors) -> "Operator":
        cells, potency = truth.cells, self.potency_in(truth)
        sd, mixing = np.sqrt(np.diag(self._noise_matrix)), None
        if self.noise.ndim == 2:
            mixing = linalg.sqrtm(self.noise).real / sd[:, None]
        noise = potency.sigma * sd * errors.noise(self._spacings(cells), mixing)
        simulated = copy(self)
        simulated.observed = self.signal(cells, potency.coefficients) + noise
        return simulated


def _cells_of(system: LinearSystem) -> Cells:
    if not isinstance(system, OperatorSystem):
        raise TypeError("the system must come from this data set's own `system`")
    return system.cells
