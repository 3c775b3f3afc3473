"""Slip across a cell's plane, and its Gaussian prior, learned by marginal likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.distance import cdist

from bayesfault._arrays import Array
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.tensors import BASIS
from bayesfault._model.slip.views import LOG_SIGMA_SD, View

# The least prior sd of a cell, and of slip across the mean rake, as shares of the greatest.
_LEAST_ENVELOPE = 0.03
_LEAST_CROSS_RAKE = 0.1
_ENVELOPE_BLUR_CELLS = 1.0
_ENVELOPE_PASSES = 9
_PASSES_PER_LENGTH_SEARCH = 3
_MOST_SEARCH_MODES = 250
#: Standard deviation of log ρ about 1 m. It matters only when the data hold no signal.
LOG_RHO_SD = 3.0


class SlipAxes:
    """Two slip directions across each unit `normal` (cells, 3), and their double couples.

    They are the frame's strike and up-dip `axes`, turned the shortest way with the normal.
    """

    def __init__(self, normal: Array, axes: Array) -> None:
        self._normal, self._axes = normal, axes
        self._scale = 1 / (1 + normal @ axes[2])
        self._lean = normal @ axes[:2].T * self._scale[:, None]
        #: (cells, 2, 3)
        self.directions = axes[:2] - self._lean[:, :, None] * (normal + axes[2])[:, None]
        self._tractions = (normal @ BASIS.reshape(15, 3).T).reshape(-1, 5, 3)
        #: (cells, 2, 5) coefficients of `BASIS` for unit slip in each direction
        self.tensors = self.directions @ self._tractions.transpose(0, 2, 1)

    def pull_back(self, by_tensors: Array) -> Array:
        """From a gradient (..., cells, 2, 5) by `tensors` to one (..., cells, 3) on the sphere."""
        normal, axes = self._normal, self._axes
        by_direction = by_tensors @ self._tractions
        pairs = np.swapaxes(by_tensors, -1, -2) @ self.directions
        gradient = pairs.reshape(*pairs.shape[:-2], 15) @ BASIS.reshape(15, 3)
        gradient -= np.einsum("ca,...cai->...ci", self._lean, by_direction)
        by_lean = np.einsum("...cai,ci->...ca", by_direction, normal + axes[2])
        by_lean *= self._scale[:, None]
        gradient -= by_lean @ axes[:2] - np.sum(by_lean * self._lean, -1, keepdims=True) * axes[2]
        return gradient - normal * np.sum(gradient * normal, axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class SlipPrior:
    """Zero mean, and covariance ρ² · envelopeᵢ envelopeⱼ · Matérn₃⁄₂(distance / length) · rake."""

    length_km: float
    envelope: Array  #: (cells,) at most 1
    rake: Array  #: (2, 2) covariance of strike slip and dip slip, of unit trace

    @classmethod
    def stationary(cls, cells: Cells) -> "SlipPrior":
        side_km = np.sqrt(len(cells) * np.prod(cells.spacing_km))
        return cls(float(side_km / 4), np.ones(len(cells)), np.eye(2) / 2)

    def root(self, cells: Cells) -> Array:
        """(2 · cells, 2 · cells) R with R Rᵀ the covariance for ρ = 1; largest modes first."""
        distance = np.sqrt(3) * cdist(cells.xy_km, cells.xy_km) / self.length_km
        field = np.outer(self.envelope, self.envelope) * (1 + distance) * np.exp(-distance)
        (values, vectors), (shares, rakes) = np.linalg.eigh(field), np.linalg.eigh(self.rake)
        variance = np.maximum(np.kron(values, shares), 0)
        return (np.kron(vectors, rakes) * np.sqrt(variance))[:, np.argsort(-variance)]


@dataclass(frozen=True, eq=False)
class Scales:
    """A prior, with σ and ρ at the optimum of the marginal likelihood on one surface."""

    prior: SlipPrior
    log_sigma: Array
    log_rho: float


@dataclass(frozen=True, eq=False)
class _Trial:
    scales: Scales
    log_evidence: float
    mean: Array  # (cells, 2) slip
    spread: Array  # (cells, 2, modes) a root of its posterior covariance


class _NormalEquations:
    """Each data set reduced to its Gram matrix, so that a trial prior costs nothing per row."""

    def __init__(self, views: Sequence[View], cells: Cells) -> None:
        tensors = SlipAxes(cells.normal, cells.frame.axes).tensors
        designs = [
            np.einsum("rcq,caq->rca", view.operator(cells), tensors, optimize=True)
            for view in views
        ]
        designs = [design.reshape(len(design), -1) for design in designs]
        observed = [view.observed(cells) for view in views]
        self.cells = cells
        self.grams = np.array([design.T @ design for design in designs])
        self.pulls = np.array([d @ design for d, design in zip(observed, designs, strict=True)])
        self.energy = np.array([d @ d for d in observed])
        self.rows = np.array([len(d) for d in observed])
        self.centre = np.array([view.log_sigma_centre for view in views])

    def solve(self, start: Scales) -> _Trial:
        """MacKay's fixed point for σ and ρ, damped by their hyperpriors."""
        root = np.ascontiguousarray(start.prior.root(self.cells)[:, :_MOST_SEARCH_MODES])
        grams, pulls = root.T @ self.grams @ root, self.pulls @ root
        logs = np.append(start.log_sigma, start.log_rho)
        centre = np.append(self.centre, 0.0)
        firmness = np.append(np.full(len(grams), LOG_SIGMA_SD), LOG_RHO_SD) ** -2.0
        for _ in range(50):
            weight, rho = np.exp(-2 * logs[:-1]), np.exp(logs[-1])
            precision = np.tensordot(weight, grams, axes=1) + np.eye(root.shape[1]) / rho**2
            inverse_root = linalg.lapack.dtrtri(linalg.cholesky(precision))[0]
            covariance = inverse_root @ inverse_root.T
            mean = covariance @ (weight @ pulls)
            misfit = weight * (self.energy - 2 * pulls @ mean + grams @ mean @ mean)
            resolved = weight * np.tensordot(grams, covariance, axes=2)
            energy = np.append(misfit, mean @ mean / rho**2).clip(1e-9)
            count = np.append(self.rows - resolved, resolved.sum()).clip(1e-9)
            step = count * np.log(energy / count) - firmness * (logs - centre)
            step /= 2 * count + firmness
            if np.abs(step).max() < 0.01:
                break
            logs = logs + step
        log_evidence = (
            np.log(np.diag(inverse_root) / rho).sum()
            - self.rows @ logs[:-1]
            - (energy.sum() + firmness @ (logs - centre) ** 2) / 2
        )
        spread = (root @ inverse_root).reshape(len(self.cells), 2, -1)
        scales = Scales(start.prior, logs[:-1], float(logs[-1]))
        return _Trial(scales, float(log_evidence), (root @ mean).reshape(-1, 2), spread)

    def best_length(self, start: Scales) -> _Trial:
        """Walk in factors of √2 from the start's length for as long as the evidence rises."""
        best = self.solve(start)
        shortest, longest = self.cells.spacing_km.min(), np.ptp(self.cells.xy_km, axis=0).max()
        for factor in (np.sqrt(2), np.sqrt(0.5)):
            first = best
            while shortest <= (length := factor * best.scales.prior.length_km) <= longest:
                prior = replace(best.scales.prior, length_km=float(length))
                trial = self.solve(replace(best.scales, prior=prior))
                if trial.log_evidence <= best.log_evidence:
                    break
                best = trial
            if best is not first:
                break
        return best


def learn_scales(views: Sequence[View], cells: Cells, adapt: bool = True) -> Scales:
    """σ and ρ for the stationary prior on `cells`; with `adapt`, the prior's shape too.

    A stationary prior expects slip everywhere, and so pushes cells that did not slip away from the
    data that show it. The envelope and the rake therefore follow the posterior mean square of the
    slip. That counts its variance, so they stay wide where the data are weak.
    """
    equations = _NormalEquations(views, cells)
    start = Scales(SlipPrior.stationary(cells), equations.centre, 0.0)
    if not adapt:
        return equations.solve(start).scales
    trial = equations.best_length(start)
    for done in range(1, _ENVELOPE_PASSES + 1):
        square = trial.mean[:, :, None] * trial.mean[:, None]
        square += trial.spread @ trial.spread.transpose(0, 2, 1)
        power = np.trace(square, axis1=1, axis2=2).reshape(cells.shape)
        power = ndimage.gaussian_filter(power, _ENVELOPE_BLUR_CELLS).ravel()
        rake = square.sum(axis=0) / np.trace(square.sum(axis=0)) + _LEAST_CROSS_RAKE**2 * np.eye(2)
        envelope = np.sqrt(power / power.max()).clip(_LEAST_ENVELOPE)
        prior = SlipPrior(trial.scales.prior.length_km, envelope, rake / np.trace(rake))
        refit = equations.solve if done % _PASSES_PER_LENGTH_SEARCH else equations.best_length
        trial = refit(replace(trial.scales, prior=prior))
    return trial.scales
