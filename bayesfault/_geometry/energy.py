"""The misfit between a surface and a field of normals n*, and the surface that minimises it.

exact  E = ∫ (1 − n*·n) dΣ = ∫ [√(1 + |∇z|²) + n*ₕ·∇z − n*_z] dx dy, which is convex in z
paper  its second order about n*: ½ ∫ n*_z (|δ|² − (n*ₕ·δ)²) dx dy, with δ = ∇z + n*ₕ / n*_z
"""

from typing import Literal

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from bayesfault._arrays import Array
from bayesfault._geometry.splines import Design

Energy = Literal["exact", "paper", "self-consistent"]
_MOST_STEPS = 200
_TOLERANCE_KM = 1e-7


def energy_density(energy: Energy, slope: Array, normal: Array) -> tuple[Array, Array, Array]:
    """Value (n,), gradient (n, 2) and Hessian (n, 3: xx, xy, yy) by the slope, per unit area."""
    horizontal, vertical = normal[:, :2], normal[:, 2]
    along = np.sum(horizontal * slope, axis=1)
    steepness = np.sum(slope**2, axis=1)
    if energy == "paper":
        # Multiplied out, so that nothing is divided by n*_z.
        value = vertical * ((steepness - along**2 + 1 - vertical**2) / 2 + vertical * along)
        gradient = vertical[:, None] * (slope + (vertical - along)[:, None] * horizontal)
        return value, gradient, _projector(horizontal) * vertical[:, None]
    stretch = np.sqrt(1 + steepness)
    tilt = slope / stretch[:, None]
    hessian = _projector(tilt) / stretch[:, None]
    if energy == "exact":
        return stretch + along - vertical, tilt + horizontal, hessian
    # The paper's Appendix C holds dΣ at the current surface while it turns n towards n*.
    cosine = (vertical - along) / stretch
    return 1 - cosine, horizontal + cosine[:, None] * tilt, hessian


def _projector(vector: Array) -> Array:
    x, y = vector.T
    return np.column_stack([1 - x * x, -x * y, 1 - y * y])


class SurfaceSolver:
    """Minimises Σ weight · e(∇z, n*) + ½ cᵀ precision c − information_vector · c over c.

    `weight` is κ times each point's area, so the Hessian is the precision of P(Γ | a; κ).
    """

    def __init__(
        self,
        energy: Energy,
        design: Design,
        weight: Array,
        precision: sparse.csr_array,
        information_vector: Array,
    ) -> None:
        self.energy, self.weight, self.precision = energy, weight, precision
        self.information_vector = information_vector
        count, size = design.z.shape
        self._slopes = sparse.csr_array(sparse.hstack([design.dx, design.dy]).reshape(-1, size))
        self._slopes_transposed = sparse.csr_array(self._slopes.T)
        columns = design.dx.indices.reshape(count, 9)
        dx, dy = design.dx.data.reshape(count, 9), design.dy.data.reshape(count, 9)
        i, j = np.tril_indices(9)
        offset = columns[:, i] - columns[:, j]
        lower = sparse.coo_array(sparse.tril(precision))
        self._band = np.zeros((max(offset.max(), np.max(lower.row - lower.col)) + 1, size))
        np.add.at(self._band, (lower.row - lower.col, lower.col), lower.data)
        # The Hessian's band is linear in the points' 2 × 2 Hessians: one sparse product builds it.
        products = np.stack(
            [dx[:, i] * dx[:, j], dx[:, i] * dy[:, j] + dy[:, i] * dx[:, j], dy[:, i] * dy[:, j]], 1
        )
        places = np.repeat(offset * size + columns[:, j], 3, axis=0)
        self._assembly = sparse.csc_array(
            (products.ravel(), places.ravel(), len(i) * np.arange(3 * count + 1)),
            shape=(self._band.size, 3 * count),
        )

    def _slope(self, coefficients: Array) -> Array:
        return (self._slopes @ coefficients).reshape(-1, 2)

    def _factor(self, hessian: Array) -> Array:
        band = self._assembly @ (self.weight[:, None] * hessian).ravel()
        band = self._band + band.reshape(self._band.shape)
        return linalg.cholesky_banded(band, lower=True, check_finite=False)

    def _state(self, coefficients: Array, normal: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = energy_density(self.energy, self._slope(coefficients), normal)
        force = self._slopes_transposed @ (self.weight[:, None] * gradient).ravel()
        return value, force + self.precision @ coefficients - self.information_vector, hessian

    def solve(self, normal: Array, start: Array) -> Array:
        """The coefficients of Γ*(n*), by damped Newton steps from `start`."""
        coefficients = start
        _, gradient, hessian = self._state(coefficients, normal)
        for _ in range(_MOST_STEPS):
            step = -linalg.cho_solve_banded((self._factor(hessian), True), gradient, False, False)
            if np.max(np.abs(step)) < _TOLERANCE_KM * (1 + np.max(np.abs(coefficients))):
                return coefficients + step
            descent = gradient @ step
            for _ in range(30):
                _, gradient, hessian = self._state(coefficients + step, normal)
                if gradient @ step <= -0.5 * descent:  # it did not overshoot the line's minimum
                    break
                step, descent = step / 2, descent / 2
            coefficients = coefficients + step
        return coefficients

    def hessian(self, normal: Array, coefficients: Array) -> Array:
        """(K, K), dense."""
        factor = self._factor(self._state(coefficients, normal)[2])
        lower = sparse.dia_array((factor, -np.arange(len(factor))), shape=self.precision.shape)
        return lower @ lower.T.toarray()

    def adjoint(self, normal: Array, coefficients: Array, by_coefficients: Array) -> Array:
        """Turn a gradient by the solution into one by the information vector."""
        slope = self._slope(coefficients)
        _, gradient, hessian = energy_density(self.energy, slope, normal)
        if self.energy != "self-consistent":
            factor = self._factor(hessian)
            return linalg.cho_solve_banded((factor, True), by_coefficients, False, False)
        # This force is the gradient of nothing, so its derivative is not the symmetric `hessian`.
        stretch = np.sqrt(1 + np.sum(slope**2, axis=1))[:, None, None]
        cosine = (normal[:, 2] - np.sum(normal[:, :2] * slope, axis=1))[:, None, None] / stretch
        blocks = cosine * hessian[:, [[0, 1], [1, 2]]]
        blocks -= slope[:, :, None] * gradient[:, None] / stretch**2
        rows = np.arange(len(slope) + 1)
        by_slope = sparse.bsr_array((self.weight[:, None, None] * blocks, rows[:-1], rows))
        jacobian = self._slopes_transposed @ by_slope @ self._slopes + self.precision
        return spsolve(sparse.csc_array(jacobian.T), by_coefficients)

    def pull_back(
        self,
        normal: Array,
        coefficients: Array,
        by_coefficients: Array,
        adjoint: Array | None = None,
    ) -> Array:
        """Turn a gradient by the solution into one by n* (n, 3), by implicit differentiation."""
        if adjoint is None:
            adjoint = self.adjoint(normal, coefficients, by_coefficients)
        slope, force = self._slope(coefficients), -self.weight[:, None] * self._slope(adjoint)
        if self.energy == "exact":
            return np.column_stack([force, np.zeros(len(force))])
        direct = np.sum(slope * force, axis=1, keepdims=True)
        if self.energy == "self-consistent":
            share = direct / (1 + np.sum(slope**2, axis=1, keepdims=True))
            return np.hstack([force - share * slope, share])
        horizontal, vertical = normal[:, :2], normal[:, 2:]
        along = np.sum(horizontal * slope, axis=1, keepdims=True)
        across = np.sum(horizontal * force, axis=1, keepdims=True)
        return np.hstack(
            [
                vertical * ((vertical - along) * force - across * slope),
                direct + across * (2 * vertical - along),
            ]
        )
