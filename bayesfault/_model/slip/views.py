"""A data set as the slip model sees it: rows of equal variance σ², on any nearby surface."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array
from bayesfault._data.abic import covariance_root, invert
from bayesfault._data.linear import LinearData, LinearSystem, Potency
from bayesfault._data.operator import Operator
from bayesfault._geometry.cells import Cells

#: The sd of log σ about `View.log_sigma_centre`. It stops a few rows being fitted exactly.
LOG_SIGMA_SD = 1.0


class View(ABC):
    data: LinearData
    log_det: float
    log_sigma_centre: float = 0.0
    #: (rows, cells) the change of the prediction per km of z that `operator` leaves out
    drift: Array | None = None

    @abstractmethod
    def observed(self, cells: Cells) -> Array:
        """(rows,)"""

    @abstractmethod
    def operator(self, cells: Cells) -> Array:
        """(rows, cells, 5)"""

    @abstractmethod
    def residual(self, cells: Cells, coefficients: Array) -> Array:
        """(rows,) by direct evaluation on `cells`."""

    def projected(self, basis: Array) -> Callable[[Cells], Array]:
        """`operator`, along the orthonormal columns of `basis`."""
        return lambda cells: np.tensordot(basis.T, self.operator(cells), axes=1)


class DirectView(View):
    """Data whose operator is cheap enough to evaluate wherever the cells go."""

    data: Operator

    def __init__(self, data: Operator, system: LinearSystem) -> None:
        self.data, self.log_det, self._observed = data, system.log_det, system.observed

    def observed(self, cells: Cells) -> Array:
        return self._observed

    def operator(self, cells: Cells) -> Array:
        return self.data.whiten(self.data.matrix(cells))

    def residual(self, cells: Cells, coefficients: Array) -> Array:
        return self._observed - self.data.whiten(self.data.signal(cells, coefficients))

    def projected(self, basis: Array) -> Callable[[Cells], Array]:
        projection = self.data.projection(basis)
        return lambda cells: np.tensordot(projection, self.data.matrix(cells), axes=1)


class HeldView(View):
    """Costly data, such as waveforms, linearised in z about their own inversion on `cells`.

    The variance of what they integrate out is held at that inversion's ratio of ρ to σ.
    """

    def __init__(self, data: LinearData, system: LinearSystem, cells: Cells) -> None:
        self.data, self.system, self._z_km = data, system, cells.z_km
        if system.prior_covariance is None:
            distance = cdist(cells.xy_km, cells.xy_km) / np.ptp(cells.xy_km, axis=0).mean()
            root = np.kron(covariance_root(np.exp(-4 * distance)), np.eye(5))
        else:
            root = covariance_root(system.prior_covariance)
        self.potency = invert([system], root).seen_by(0)
        hidden = np.broadcast_to(system.hidden_variance, system.observed.shape)
        variance = 1 + (self.potency.rho / self.potency.sigma) ** 2 * hidden
        self._weight = variance**-0.5
        self.log_det = system.log_det + float(np.log(variance).sum())
        self.log_sigma_centre = float(np.log(self.potency.sigma))
        self.drift = self._weight[:, None] * data.sensitivity(system, self.potency)

    def observed(self, cells: Cells) -> Array:
        return self._weight * self.system.observed - self.drift @ (cells.z_km - self._z_km)

    def operator(self, cells: Cells) -> Array:
        return (self._weight[:, None] * self.system.operator).reshape(-1, len(cells), 5)

    def residual(self, cells: Cells, coefficients: Array) -> Array:
        potency = Potency(coefficients, self.potency.sigma, self.potency.rho)
        predicted = self.system.operator @ coefficients.ravel()
        predicted = predicted + self.data.shift(self.system, potency, cells)
        return self._weight * (self.system.observed - predicted)

    def projected(self, basis: Array) -> Callable[[Cells], Array]:
        fixed = ((basis.T * self._weight) @ self.system.operator).reshape(basis.shape[1], -1, 5)
        return lambda cells: fixed


def view_of(data: LinearData, cells: Cells, system: LinearSystem | None = None) -> View:
    """`system`, if given, must have been made on `cells`."""
    system = system or data.system(cells)
    if isinstance(data, Operator):
        return DirectView(data, system)
    return HeldView(data, system, cells)
