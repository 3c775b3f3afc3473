"""The likelihood of a surface when the potency is slip across it, and the slip is integrated out.

With u standard normal, slip = ρ R u and the whitened data are d = H(z) T(n) slip + σ · noise,
where T(n) turns slip across the normals n into potency. That is linear and Gaussian in u.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from bayesfault._arrays import Array, PullBack
from bayesfault._geometry.cells import Cells
from bayesfault._model.slip.operator_table import Feedback, OperatorTable, table_step_km
from bayesfault._model.slip.prior import Scales, SlipAxes
from bayesfault._model.slip.views import View

# The surfaces whose signal the compression must keep: (table steps, added slopes, weight).
_PROBES = (
    (0.0, (0.0, 0.0), 0.6),
    (1.5, (0.2, 0.0), 0.15),
    (-1.5, (0.0, 0.2), 0.15),
    (3.0, (0.0, -0.3), 0.05),
    (-3.0, (-0.3, 0.0), 0.05),
)


class SlipGradient(NamedTuple):
    z_km: Array  #: (cells,)
    normal: Array  #: (cells, 3), at right angles to the normal
    log_sigma: Array  #: (datasets,)
    log_rho: float


@dataclass(frozen=True, eq=False)
class _Solution:
    pull_back: PullBack
    row_scale: Array  # (rows,) 1 / σ
    design: Array  # (modes, rows) A, with d / σ = Aᵀ u + noise
    observed: Array  # (rows,) d / σ
    factor: Array  # lower Cholesky factor of I + A Aᵀ
    mean: Array  # (modes,) of u


class SlipMarginal:
    """log p(d | z, normal, σ, ρ) for the data sets of `views`, about the surface of `cells`.

    Rows, and modes of the prior, are dropped for as long as the signal they carry at `scales` sums
    to less than `tolerance` times the noise variance of a single row. `stride` widens the table.
    """

    def __init__(
        self,
        views: Sequence[View],
        cells: Cells,
        scales: Scales,
        feedback: Feedback = "exact",
        tolerance: float = 0.3,
        stride: float = 1.0,
    ) -> None:
        self.views, self.cells, self.scales, self.feedback = list(views), cells, scales, feedback
        step_km = stride * table_step_km(cells)
        moving = feedback != "frozen"
        self.root, self.unseen_root, self.bases = _compress(
            views, cells, scales, moving * step_km, tolerance
        )
        # Single precision serves the gradient. The value needs double, or it would be noisy.
        self._single_root = self.root.astype(np.float32)
        parts = [view.projected(basis) for view, basis in zip(views, self.bases, strict=True)]
        self.table = OperatorTable(
            lambda moved: np.concatenate([part(moved) for part in parts]), cells, feedback, step_km
        )
        whole = [view.observed(cells) for view in views]
        kept = [d @ basis for d, basis in zip(whole, self.bases, strict=True)]
        self.observed = np.concatenate(kept)
        self.owner = np.repeat(np.arange(len(views)), [len(d) for d in kept])
        #: (datasets,) the number of whitened rows before compression
        self.row_counts = np.array([len(d) for d in whole])
        self._dropped_energy = np.array([d @ d for d in whole]) - [d @ d for d in kept]
        self._constant = -(self.row_counts.sum() * np.log(2 * np.pi)) / 2
        self._constant -= sum(view.log_det for view in views) / 2
        self.drift = np.zeros((len(self.observed), len(cells)))
        for index, (view, basis) in enumerate(zip(views, self.bases, strict=True)):
            if moving and view.drift is not None:
                self.drift[self.owner == index] = basis.T @ view.drift

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the modes that were kept."""
        return len(self.observed), self.root.shape[1]

    @property
    def draw_size(self) -> int:
        """How many standard normals `slip` takes."""
        return 2 * len(self.cells)

    def response(self, z_km: Array, normal: Array) -> tuple[Array, PullBack]:
        """(modes, rows) the prediction of each mode of slip for ρ = 1, and its pull-back.

        That takes a gradient by the response to gradients by z and by the normals.
        """
        length = np.linalg.norm(normal, axis=1, keepdims=True)
        axes = SlipAxes(normal / length, self.cells.frame.axes)
        first, weights, slopes = self.table.weights(z_km)
        response = self.table.combine(first, weights, axes.tensors)

        def pull_back(by_modes: Array) -> list[Array]:
            by_cell = (self._single_root @ by_modes.astype(np.float32)).reshape(len(z_km), 2, -1)
            by_layer = self.table.pull_back(first, weights.shape[1], by_cell)
            by_layer = by_layer.reshape(len(z_km), -1, 10)
            by_z = np.sum((slopes[:, None] @ by_layer)[:, 0] * axes.tensors.reshape(-1, 10), 1)
            return [by_z, axes.pull_back((weights[:, None] @ by_layer).reshape(-1, 2, 5)) / length]

        return self.root.T @ response.reshape(len(self.root), -1), pull_back

    def tensors(self, normal: Array) -> tuple[Array, PullBack]:
        """(cells, 2, 5) the potency of unit slip in two directions, and its pull-back."""
        length = np.linalg.norm(normal, axis=1, keepdims=True)
        axes = SlipAxes(normal / length, self.cells.frame.axes)
        return axes.tensors, lambda by_tensors: [axes.pull_back(by_tensors) / length]

    def _solve(self, z_km: Array, normal: Array, log_sigma: Array, log_rho: float) -> _Solution:
        design, pull_back = self.response(z_km, normal)
        row_scale = np.exp(-log_sigma)[self.owner]
        design *= np.exp(log_rho) * row_scale
        observed = row_scale * (self.observed - self.drift @ (z_km - self.cells.z_km))
        precision = blas.dsyrk(1.0, design.T, trans=1, lower=1)
        precision.flat[:: len(design) + 1] += 1
        factor, failed = lapack.dpotrf(precision, lower=1, overwrite_a=1)
        if failed or not np.isfinite(factor[-1, -1]):
            raise linalg.LinAlgError("the slip's posterior precision is singular")
        mean = lapack.dpotrs(factor, design @ observed, lower=1)[0]
        return _Solution(pull_back, row_scale, design, observed, factor, mean)

    def value_and_gradient(
        self, z_km: Array, normal: Array, log_sigma: Array, log_rho: float
    ) -> tuple[float, SlipGradient]:
        """`normal` (cells, 3) is in map axes, on the side of the frame's own normal.

        Where the arithmetic breaks down, the value is −∞, which a sampler rejects.
        """
        try:
            with np.errstate(all="ignore"):
                solved = self._solve(z_km, normal, log_sigma, log_rho)
        except linalg.LinAlgError:
            return -np.inf, SlipGradient(
                np.zeros_like(z_km), np.zeros_like(normal), np.zeros_like(log_sigma), 0.0
            )
        design, mean = solved.design, solved.mean
        residual = solved.observed - mean @ design
        dropped = self._dropped_energy * np.exp(-2 * log_sigma)
        value = (
            self._constant
            - (residual @ residual + mean @ mean + dropped.sum()) / 2
            - np.log(np.diag(solved.factor)).sum()
            - self.row_counts @ log_sigma
        )
        inverse = lapack.dtrtri(solved.factor, lower=1)[0]
        by_design = blas.dtrmm(1.0, inverse, design.T, side=1, lower=1, trans_a=1)
        by_design = blas.dtrmm(-1.0, inverse, by_design, side=1, lower=1, overwrite_b=1)
        by_design = blas.dger(1.0, residual, mean, a=by_design, overwrite_a=1).T
        by_row = np.einsum("mr,mr->r", by_design, design)
        by_sigma = np.bincount(self.owner, residual * solved.observed - by_row, len(log_sigma))
        by_design *= np.exp(log_rho) * solved.row_scale
        by_z, by_normal = solved.pull_back(by_design)
        return float(value), SlipGradient(
            by_z + (residual * solved.row_scale) @ self.drift,
            by_normal,
            by_sigma + dropped - self.row_counts,
            float(by_row.sum()),
        )

    def slip(
        self,
        z_km: Array,
        normal: Array,
        log_sigma: Array,
        log_rho: float,
        standard_normal: Array | None = None,
    ) -> Array:
        """(cells, 5) potency density in m: the conditional mean, or a draw of `draw_size` normals.

        It is per unit of `self.cells.area_km2`; `on_moved` gives it for cells of other areas.
        """
        solved = self._solve(z_km, normal, log_sigma, log_rho)
        slip = self.root @ solved.mean
        if standard_normal is not None:
            seen, unseen = np.split(standard_normal, [len(solved.mean)])
            scatter = linalg.solve_triangular(solved.factor, seen, lower=True, trans="T")
            slip = slip + self.root @ scatter + self.unseen_root @ unseen
        return np.exp(log_rho) * np.einsum(
            "ca,caq->cq", slip.reshape(-1, 2), self.tensors(normal)[0]
        )

    def left_out_density(self, index: int, whitening: Array, states: Iterable[tuple]) -> Array:
        """(states, points) log p(dᵢ | every other datum, state), with the slip integrated out.

        `whitening` (rows, points) takes the points of data set `index` to its rows. Each state is
        (z_km, normal, log_sigma, log_rho).
        """
        own, along = self.owner == index, self.bases[index].T @ whitening
        observed = self.views[index].observed(self.cells) @ whitening
        noise_precision, densities = np.sum(whitening**2, axis=0), []
        for z_km, normal, log_sigma, log_rho in states:
            solved, sigma = self._solve(z_km, normal, log_sigma, log_rho), np.exp(log_sigma[index])
            design = solved.design[:, own] @ along
            mimicked = linalg.solve_triangular(solved.factor, design, lower=True)
            precision = noise_precision - np.sum(mimicked**2, axis=0)
            force = observed / sigma - solved.mean @ design
            densities.append(np.log(precision / (2 * np.pi * sigma**2)) - force**2 / precision)
        return np.array(densities) / 2

    def on_moved(self, coefficients: Array, moved: Cells) -> Array:
        """The same potency as a density on `moved`."""
        return coefficients * (self.cells.area_km2 / moved.area_km2)[:, None]

    def _columns(self, first: Array, weights: Array) -> Array:
        """(rows, cells, 5) H, or with the slopes of the weights ∂H/∂z."""
        used = first[:, None] + np.arange(weights.shape[1])
        layers = self.table.layers[np.arange(len(first))[:, None], used]
        return np.einsum("cwqr,cw->rcq", layers, weights, optimize=True)

    def jacobian(
        self, z_km: Array, normal: Array, log_sigma: Array, log_rho: float
    ) -> tuple[Array, Array]:
        """J by z (rows, cells) and by unit normal (rows, cells, 3), at the mean slip.

        JᵀJ is the Gauss-Newton precision: it leaves out what a change of slip can mimic.
        """
        solved = self._solve(z_km, normal, log_sigma, log_rho)
        slip = np.exp(log_rho) * (self.root @ solved.mean).reshape(-1, 2)
        tensors, pull_back = self.tensors(normal)
        potency = np.einsum("ca,caq->cq", slip, tensors)
        first, weights, slopes = self.table.weights(z_km)
        by_z = np.einsum("rcq,cq->rc", self._columns(first, slopes), potency) + self.drift
        [turns] = pull_back(slip[:, :, None] * np.eye(5)[:, None, None])
        by_normal = np.einsum("rcq,qci->rci", self._columns(first, weights), turns, optimize=True)
        stacked = np.concatenate([by_z[..., None], by_normal], axis=-1).reshape(len(by_z), -1)
        root = linalg.cholesky(np.eye(len(by_z)) + solved.design.T @ solved.design, lower=True)
        white = linalg.solve_triangular(root, solved.row_scale[:, None] * stacked, lower=True)
        white = white.reshape(len(by_z), -1, 4)
        return white[..., 0], white[..., 1:]

    def neglected(
        self,
        z_km: Array,
        slope: Array,
        log_sigma: Array,
        log_rho: float,
        normal: Array | None = None,
    ) -> float:
        """The norm, in units of the noise, of what this level's prediction misses.

        It is compared with a direct evaluation on the moved and tilted cells, for the mean slip
        across `normal` (by default the surface's own). Noise alone has norm √rows.
        """
        moved = self.cells.lifted(z_km, slope)
        potency = self.slip(z_km, moved.normal if normal is None else normal, log_sigma, log_rho)
        first, weights, _ = self.table.weights(z_km)
        predicted = np.einsum("rcq,cq->r", self._columns(first, weights), potency)
        predicted += self.drift @ (z_km - self.cells.z_km)
        total = 0.0
        for index, (view, basis) in enumerate(zip(self.views, self.bases, strict=True)):
            residual = view.observed(self.cells) - basis @ predicted[self.owner == index]
            error = residual - view.residual(moved, self.on_moved(potency, moved))
            total += error @ error * np.exp(-2 * log_sigma[index])
        return float(np.sqrt(total))


def _compress(
    views: Sequence[View], cells: Cells, scales: Scales, step_km: Array, tolerance: float
) -> tuple[Array, Array, list[Array]]:
    """The prior's root, split by whether the data see it; and a basis for each data set's rows."""
    root = scales.prior.root(cells)
    signals: list[list[Array]] = [[] for _ in views]
    for steps, tilt, weight in _PROBES:
        tensors = SlipAxes(cells.lifted(cells.z_km, cells.slope + tilt).normal, cells.frame.axes)
        moved = cells.lifted(cells.z_km + steps * step_km, cells.slope)
        for view, log_sigma, signal in zip(views, scales.log_sigma, signals, strict=True):
            response = tensors.tensors @ view.operator(moved).transpose(1, 2, 0)
            scale = np.sqrt(weight) * np.exp(scales.log_rho - log_sigma)
            signal.append(scale * response.reshape(len(root), -1))
    gram = np.sum([probe @ probe.T for signal in signals for probe in signal], axis=0)
    modes, count = _leading(root.T @ gram @ root, tolerance)
    seen, unseen = np.split(root @ modes, [count], axis=1)
    bases = []
    for view, log_sigma, signal in zip(views, scales.log_sigma, signals, strict=True):
        columns = np.concatenate([seen.T @ probe for probe in signal]).T
        if view.drift is not None:
            columns = np.column_stack([columns, view.drift * step_km / np.exp(log_sigma)])
        if len(columns) <= columns.shape[1]:
            vectors, count = _leading(columns @ columns.T, tolerance)
            bases.append(vectors[:, :count].copy())
        else:
            vectors, count = _leading(columns.T @ columns, tolerance)
            bases.append(np.linalg.qr(columns @ vectors[:, :count])[0])
    return np.ascontiguousarray(seen), np.ascontiguousarray(unseen), bases


def _leading(gram: Array, tolerance: float) -> tuple[Array, int]:
    """Eigenvectors, largest first, and how many leave eigenvalues that sum to below `tolerance`."""
    values, vectors = linalg.eigh(gram, driver="evd")
    return vectors[:, ::-1], max(int(np.sum(np.cumsum(values.clip(0)) >= tolerance)), 1)
