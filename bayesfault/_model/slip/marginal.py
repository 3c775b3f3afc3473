"""The likelihood of a surface when the potency is slip across it, and the slip is integrated out.

The data are d = H(z) a + errors, where the potency a is mostly slip across the surface's
normals. It and the correlated errors are linear in standard normals u, so d is Gaussian.
`scales` are the hyperparameters, as the vector of `layout`. Bare `coefficients` are those of the
apparent surface, and a `State` has those of the fault.
"""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from bayesfault._arrays import Array, PullBack
from bayesfault._data.dataset import LogLikelihood, State
from bayesfault._data.gaussian import Gaussian
from bayesfault._geometry.cells import Cells
from bayesfault._greens.pieces import kernel
from bayesfault._model.slip.compression import compressed
from bayesfault._model.slip.layout import Layout
from bayesfault._model.slip.offset import Offset
from bayesfault._model.slip.operator_table import Feedback, OperatorTable, table_step_km
from bayesfault._model.slip.placement import Placement
from bayesfault._model.slip.prior import SlipPrior
from bayesfault._model.slip.row_noise import RowNoise
from bayesfault._model.slip.rupture import (
    RUPTURE_PRIORS,
    by_rupture_values,
    rupture_vector,
    tilt_area_km2,
)
from bayesfault._model.slip.views import View

#: Slip varies this much across its mean rake, for each unit along it.
_ACROSS_THE_RAKE = 1 / 3


@dataclass(frozen=True, eq=False)
class _Solution:
    pull_back: PullBack  # of `response`
    variance_pull_back: PullBack
    row_scale: Array  # (rows,) 1 / sd
    design: Array  # (modes, rows) A, with `observed` = Aᵀ u + standard normal noise
    observed: Array  # (rows,) less the prediction of the mean slip
    factor: Array  # lower Cholesky factor of I + A Aᵀ
    mean: Array  # (modes,) of u

    @property
    def residual(self) -> Array:
        return self.observed - self.mean @ self.design

    def unexplained(self, rows: Array) -> Array:
        """(rows, n) the inverse covariance of the scaled rows, times these."""
        return rows - self.design.T @ linalg.cho_solve((self.factor, True), self.design @ rows)


@kernel
def _inverse_in_single(factor: Array) -> Array:
    """Of a lower triangle, both in Fortran's order. At these sizes LAPACK is mostly overhead."""
    size = len(factor)
    upper, inverse = factor.T.astype(np.float32), np.zeros((size, size), np.float32)
    for column in range(size - 1, -1, -1):
        own = inverse[column]
        for later in range(column + 1, size):
            # Whole vectors of 16, since the entries before `later` are zero.
            share, start = upper[column, later], later - later % 16
            target, source = own[start:], inverse[later, start:]
            for row in range(len(target)):
                target[row] -= share * source[row]
        own[column] = 1
        own /= upper[column, column]
    return inverse.T


@kernel
def _by_response(by_design: Array, mean: Array, residual: Array, row_scale: Array) -> Array:
    out = np.empty((1 + len(mean), len(residual)))
    out[0] = residual * row_scale
    for mode in range(len(mean)):
        for row in range(len(residual)):
            by = mean[mode] * residual[row] + by_design[mode, row]
            out[1 + mode, row] = by * row_scale[row]
    return out


class SlipMarginal:
    """log p(d | surface, hyperparameters) for the data sets of `views`.

    H is tabulated about the state `about`, in steps that `stride` widens.
    """

    def __init__(
        self,
        views: Sequence[View],
        offset: Offset,
        about: State,
        feedback: Feedback = "exact",
        stride: float = 1.0,
    ) -> None:
        self.offset, self.about, self.feedback = offset, about, feedback
        self.placement = Placement(about.segment, offset.rise_km)
        self.cells = self.apparent_cells(about)
        rupture = rupture_vector(about.values)
        self.prior = SlipPrior(self.cells, rupture)
        step_km = stride * table_step_km(self.cells, self.prior.envelope(rupture))
        sigmas = iter(np.resize(about.values["sigma"], len(views)))
        probe_km = (feedback != "frozen") * step_km
        self._tilt_area_km2 = tilt_area_km2(about.segment)
        self.whole_views = list(views)
        self.views = [compressed(own, self.prior, rupture, next(sigmas), probe_km) for own in views]
        self.noise = RowNoise(self.views)
        each = (len(self.cells.each),) * (len(self.cells.each) > 1)
        shapes = dict.fromkeys(RUPTURE_PRIORS, each) | {"rupture_centre": (*each, 2)}
        self.layout = Layout(
            shapes
            | dict.fromkeys(("slip_variation", "kappa", "apparent_depth", "layering"), ())
            | self.noise.shapes
        )
        layering = float(about.values["layering"])
        self.table = OperatorTable(self._operator, self.cells, layering, feedback, step_km)
        self.observed = np.concatenate([view.observed for view in self.views])
        self._drift = None
        if any(view.drift is not None for view in self.views):
            self._drift = np.zeros((len(self.observed), len(self.cells)))
            for view, rows in zip(self.views, self.noise.rows, strict=True):
                self._drift[rows] = 0 if view.drift is None else view.drift
        #: (2, data sets) how many rows each compression dropped, and their sum of squares
        self._dropped = np.transpose([_dropped(self.views[at]) for at in self.noise.with_sigma])

    def with_jump(self, index: int, part: Array) -> "SlipMarginal":
        """With an offset for this part of a track. The rows, and so the table, stay the same."""
        other = copy(self)
        other.views, other.whole_views = list(self.views), list(self.whole_views)
        other.views[index] = other.whole_views[index] = self.views[index].with_jump(part)
        other.noise = RowNoise(other.views)
        return other

    def _apparent(self, state: State) -> Array:
        return state.coefficients - self.offset.at(state.values)

    def apparent_cells(self, state: State) -> Cells:
        """Where the slip acts on the data."""
        return state.segment.cells_on(self._apparent(state))

    def _operator(self, cells: Cells, layering: float) -> Array:
        return np.concatenate([view.operator(cells, layering) for view in self.views])

    @property
    def shape(self) -> tuple[int, int]:
        """The rows, and the standard normals: the slip's, then the correlated errors'."""
        return len(self.observed), self.prior.size + self.noise.pattern_count

    def variance(self, scales: Array) -> tuple[Array, PullBack]:
        """(rows,) of the independent noise, and its pull-back."""
        variance, by_values = self.noise.variance(self.layout.values(scales))
        return variance, lambda by: [self.layout.vector(by_values(by))]

    def _amplitudes(self, values: Mapping[str, Array], rupture: Array) -> tuple[Array, Any]:
        amplitudes, slopes = self.prior.amplitudes(rupture)
        across = self.prior.field_slices[1]
        slip, tilt = slice(1, across.stop), slice(across.stop, None)
        amplitudes[slip] *= values["slip_variation"]
        amplitudes[across] *= _ACROSS_THE_RAKE
        amplitudes[tilt] /= np.sqrt(values["kappa"] * self._tilt_area_km2)

        def pull_back(by_amplitudes: Array, by_rupture: Array) -> dict[str, Any]:
            by_logs = by_amplitudes * amplitudes
            return by_rupture_values(values, by_rupture + by_logs @ slopes) | {
                "slip_variation": by_logs[slip].sum() / values["slip_variation"],
                "kappa": -by_logs[tilt].sum() / (2 * values["kappa"]),
            }

        return amplitudes, pull_back

    def potency(self, coefficients: Array, scales: Array, weights: Array) -> tuple[Array, PullBack]:
        """(cells, 5) in m, for (modes,) standard normals; and its pull-back.

        It is a density per unit of `self.cells.area_km2`; `on_moved` gives it on other cells.
        """
        values = self.layout.values(scales)
        placed = self.placement.at(coefficients, values["apparent_depth"])
        rupture = rupture_vector(values)
        patch, patch_back = self.prior.patch(rupture, placed.normal)
        amplitudes, amplitudes_back = self._amplitudes(values, rupture)
        own = np.append(1, weights[: self.prior.size])
        slip = self.prior.fields(amplitudes * own)

        def pull_back(by_potency: Array) -> list[Array]:
            by_modes = self.prior.of_modes(np.einsum("caq,cq->ac", patch, by_potency))
            by_rupture, by_normal = patch_back(slip[:, :, None] * by_potency[:, None])
            by_weights, level = np.zeros(len(weights)), 0 * placed.z_km
            by_weights[: self.prior.size] = (by_modes * amplitudes)[1:]
            by = amplitudes_back(by_modes * own, by_rupture)
            by["apparent_depth"] = placed.by_apparent_depth(by_normal)
            return [placed.by_surface(level, by_normal), self.layout.vector(by), by_weights]

        return np.einsum("ca,caq->cq", slip, patch), pull_back

    def response(self, coefficients: Array, scales: Array) -> tuple[Array, PullBack]:
        """(1 + modes, rows) the prediction of the mean slip and of each mode, and its pull-back."""
        values = self.layout.values(scales)
        placed = self.placement.at(coefficients, values["apparent_depth"])
        rupture = rupture_vector(values)
        patch, patch_back = self.prior.patch(rupture, placed.normal)
        amplitudes, amplitudes_back = self._amplitudes(values, rupture)
        of_cells, table_back = self.table.response(placed.z_km, values["layering"], patch)
        unit, (patterns, patterns_back) = self.prior.of_modes(of_cells), self.noise.patterns(values)
        response = np.empty((1 + self.shape[1], self.shape[0]))
        np.multiply(amplitudes[:, None], unit, out=response[: len(unit)])
        response[len(unit) :] = patterns
        if self._drift is not None:
            response[0] += self._drift @ (placed.z_km if self._moves else self.cells.z_km)

        def pull_back(by_response: Array) -> list[Array]:
            by_modes = by_response[: len(unit)]
            by_unit = np.multiply(by_modes, amplitudes[:, None], dtype=np.float32)
            by_z, by_layering, by_tensors = table_back(self.prior.of_cells(by_unit))
            if self._drift is not None and self._moves:
                by_z = by_z + by_response[0] @ self._drift
            by_rupture, by_normal = patch_back(by_tensors)
            by = amplitudes_back(np.einsum("mr,mr->m", by_modes, unit), by_rupture)
            by |= patterns_back(by_response[len(unit) :])
            by |= {"layering": by_layering, "apparent_depth": placed.by_apparent_depth(by_normal)}
            return [placed.by_surface(by_z, by_normal), self.layout.vector(by)]

        return response, pull_back

    @property
    def _moves(self) -> bool:
        return self.feedback != "frozen"

    def _solve(self, coefficients: Array, scales: Array) -> _Solution:
        response, pull_back = self.response(coefficients, scales)
        variance, variance_back = self.variance(scales)
        row_scale = variance**-0.5
        response *= row_scale
        observed, design = row_scale * self.observed - response[0], response[1:]
        precision = blas.dsyrk(1.0, design.T, trans=1, lower=1)
        precision.flat[:: len(design) + 1] += 1
        factor, failed = lapack.dpotrf(precision, lower=1, overwrite_a=1)
        if failed or not np.isfinite(factor[-1, -1]):
            raise linalg.LinAlgError("the slip's posterior precision is singular")
        mean = lapack.dpotrs(factor, design @ observed, lower=1)[0]
        return _Solution(pull_back, variance_back, row_scale, design, observed, factor, mean)

    def _solved_at(self, state: State) -> _Solution:
        return self._solve(self._apparent(state), self.layout.vector(state.values))

    def log_density(self, coefficients: Array, scales: Array) -> tuple[Array, PullBack]:
        """To a constant of the data. Where the arithmetic breaks down it is −∞."""
        with np.errstate(all="ignore"):
            try:
                solved = self._solve(coefficients, scales)
            except linalg.LinAlgError:
                return np.array(-np.inf), lambda by: [0 * coefficients, 0 * scales]
            design, mean, residual = solved.design, solved.mean, solved.residual
            value = np.log(solved.row_scale).sum() - np.log(np.diag(solved.factor)).sum()
            value -= (residual @ residual + mean @ mean) / 2
            inverse = _inverse_in_single(solved.factor)
            single = design.T.astype(np.float32)
            mimicked = blas.strmm(1.0, inverse, single, side=1, lower=1, trans_a=1, overwrite_b=1)
            leverage = np.einsum("rm,rm->r", mimicked, mimicked)
            by_design = blas.strmm(-1.0, inverse, mimicked, side=1, lower=1, overwrite_b=1)
            by_response = _by_response(by_design.T, mean, residual, solved.row_scale)
            by_surface, by_scales = solved.pull_back(by_response)
            by_variance = (residual**2 + leverage - 1) / 2 * solved.row_scale**2
            by_scales += solved.variance_pull_back(by_variance)[0]
            sigma, (count, energy) = scales[self.layout.slices["sigma"]], self._dropped
            value -= np.sum(count * np.log(sigma) + energy / sigma**2 / 2)
            by_scales[self.layout.slices["sigma"]] += (energy / sigma**2 - count) / sigma
        return np.asarray(value), lambda by: [by * by_surface, by * by_scales]

    def log_likelihood(self, state: State) -> LogLikelihood:
        value, pull_back = self.log_density(self._apparent(state), self.layout.vector(state.values))
        by_surface, by_scales = pull_back(np.array(1.0))
        by, by_offset = (
            self.layout.values(by_scales),
            self.offset.pull_back(state.values, by_surface),
        )
        by |= {name: by.get(name, 0.0) - own for name, own in by_offset.items()}
        return LogLikelihood(float(value), by_surface, by)

    def slip(self, state: State, standard_normal: Array | None = None) -> Array:
        """`potency` at its conditional mean, or a draw of it from (modes,) normals."""
        solved = self._solved_at(state)
        weights = solved.mean
        if standard_normal is not None:
            scatter = linalg.solve_triangular(solved.factor, standard_normal, lower=True, trans="T")
            weights = weights + scatter
        return self.potency(self._apparent(state), self.layout.vector(state.values), weights)[0]

    def unresolved_m(self, values: Mapping[str, Any]) -> Array:
        """(cells,) how far slip at a point strays from `potency`, by the prior's own spectrum."""
        return values["slip_variation"] * self.prior.unresolved_m(rupture_vector(values))

    def on_moved(self, potency: Array, moved: Cells) -> Array:
        """The same potency as a density on `moved`."""
        return potency * (self.cells.area_km2 / moved.area_km2)[:, None]

    def _jacobian(self, state: State, solved: _Solution) -> Array:
        """(rows, K) of the scaled rows by the coefficients, at the mean slip."""
        values = self.layout.values(self.layout.vector(state.values))
        placed = self.placement.at(self._apparent(state), values["apparent_depth"])
        rupture = rupture_vector(values)
        patch, patch_back = self.prior.patch(rupture, placed.normal)
        weights = np.append(1, solved.mean[: self.prior.size])
        slip = self.prior.fields(self._amplitudes(values, rupture)[0] * weights)
        matrix, by_height = self.table.matrices(placed.z_km, values["layering"])
        by_z = np.einsum("rcq,cq->rc", by_height, np.einsum("ca,caq->cq", slip, patch))
        if self._drift is not None and self._moves:
            by_z += self._drift
        turns = np.array([patch_back(slip[:, :, None] * unit)[1] for unit in np.eye(5)])
        by_normal = np.einsum("rcq,qci->rci", matrix, turns, optimize=True)
        return solved.row_scale[:, None] * placed.by_surface(by_z, by_normal)

    def linearise(self, state: State) -> Gaussian:
        """Gauss and Newton's precision, which leaves out what a change of slip can mimic."""
        jacobian = self._jacobian(state, solved := self._solved_at(state))
        precision = jacobian.T @ solved.unexplained(jacobian)
        precision = sparse.csr_array(precision + precision.T) / 2
        gradient = self.log_likelihood(state).by_surface
        return Gaussian(precision, precision @ state.coefficients + gradient)

    def left_out(
        self, index: int, states: Iterable[State], covariance_root: Array | None = None
    ) -> tuple[Array, Array]:
        """How each point of view `index` is missed by every other datum, and its variance.

        Both are (states, points). With the (K, n) root of the surface's posterior covariance, the
        surface too is found without the point, to second order.
        """
        view, rows, found = self.views[index], self.noise.rows[index], []
        whitening = view.whitening
        assert whitening is not None
        along, dropped_weight, dropped_force = whitening, 0.0, 0.0
        if view.compressed_from is not None:
            whole, basis = view.compressed_from
            along = basis.T @ whitening
            dropped_weight = np.sum(whitening**2, axis=0) - np.sum(along**2, axis=0)
            dropped_force = (whole - basis @ view.observed) @ whitening
        for state in states:
            solved = self._solved_at(state)
            scaled, weight = solved.row_scale[rows, None] * along, solved.row_scale[rows][0] ** 2
            mimicked = solved.design[:, rows] @ scaled
            mimicked = linalg.solve_triangular(solved.factor, mimicked, lower=True)
            if covariance_root is not None:
                moves = solved.unexplained(self._jacobian(state, solved) @ covariance_root)
                mimicked = np.vstack([mimicked, moves[rows].T @ scaled])
            precision = np.sum(scaled**2, 0) + weight * dropped_weight - np.sum(mimicked**2, 0)
            force = solved.residual[rows] @ scaled + weight * dropped_force
            found.append((force / precision.clip(1e-12), 1 / precision.clip(1e-12)))
        missed, variance = np.swapaxes(found, 0, 1)
        return missed, variance

    def pull_on_points(self, index: int, state: State, root: Array) -> tuple[Array, Array]:
        """The gradient and the precision of the likelihood, for offsets taken from the points of
        view `index`. The slip follows, and so does a surface whose covariance has this `root`."""
        solved, rows = self._solved_at(state), self.noise.rows[index]
        whitening = self.views[index].whitening
        assert whitening is not None
        scaled = np.zeros((self.shape[0], whitening.shape[1]))
        scaled[rows] = solved.row_scale[rows, None] * whitening
        unexplained = solved.unexplained(scaled)
        moves = (self._jacobian(state, solved) @ root).T @ unexplained
        return solved.residual @ scaled, scaled.T @ unexplained - moves.T @ moves

    def neglected(self, state: State) -> float:
        """The norm, in units of the noise, of what the table's prediction of the mean slip misses.

        It is compared with H on the moved and tilted cells. Noise alone has norm √rows.
        """
        moved, potency = self.apparent_cells(state), self.slip(state)
        layering = state.values["layering"]
        error = np.tensordot(self.table.matrices(moved.z_km, layering)[0], potency)
        error -= np.tensordot(self._operator(moved, layering), self.on_moved(potency, moved))
        if self._drift is not None and not self._moves:
            error -= self._drift @ (moved.z_km - self.cells.z_km)
        return float(np.sqrt(error**2 @ self._solved_at(state).row_scale ** 2))


def _dropped(view: View) -> tuple[int, float]:
    whole = view.observed if view.compressed_from is None else view.compressed_from[0]
    return len(whole) - len(view.observed), whole @ whole - view.observed @ view.observed
