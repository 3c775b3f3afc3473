"""What the data alone say of free tensors, at any σ and ρ, from one decomposition."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from bayesfault._arrays import Array, Symbolic
from bayesfault._model.potency_prior import PotencyModes

#: A mode's variance is interpolated between these values of its share.
_SHARES = np.linspace(0, 1, 9)


@dataclass(frozen=True, eq=False)
class ScaledModes:
    """The weights of `modes` are their best, plus their spread times `turn` x.

    At the σ̂ and ρ̂ of `modes`, x is standard normal. Elsewhere each x is still independent, with
    precision u + (v − u) `share`, for u = (σ̂/σ)² and v = (ρ̂/ρ)². That is exact for a tensor
    field. Where time histories add to a row's variance, its precision is taken to first order.
    """

    modes: PotencyModes
    share: Array  #: (weights,) of each precision, that which goes as 1/ρ²
    pull: Array  #: (weights,) of the noise's part of the density on each x, at zero
    turn: Array | None  #: (weights, weights) orthogonal, or None for the identity
    row_share: Array  #: of the precision of each row that has one, the part that goes as 1/ρ²
    row_slope: Array  #: of the log evidence, by the logarithm of each of those precisions
    prior_energy: float  #: the part of `modes.energy` that goes as 1/ρ²

    @classmethod
    def of(cls, modes: PotencyModes) -> "ScaledModes":
        spread, standard = modes.spread / modes.rho, modes.weights / modes.rho
        share = np.broadcast_to(spread**2, standard.shape).ravel()
        pull, energy = (spread * standard).ravel(), float(np.sum(standard**2))
        if not any(np.any(system.hidden_variance) for system in modes.systems):
            return cls(modes, share, pull, None, np.zeros(1), np.zeros(1), energy)
        precision, rows = np.diag(share), []
        for system, sigma in zip(modes.systems, modes.sigma, strict=True):
            hidden = modes.rho**2 * np.broadcast_to(system.hidden_variance, system.observed.shape)
            sd, row_share = np.sqrt(sigma**2 + hidden), hidden / (sigma**2 + hidden)
            design = system.operator @ (modes.vectors * modes.spread.T) / sd[:, None]
            residual = (system.observed - system.operator @ modes.potency.ravel()) / sd
            precision += design.T * row_share @ design
            pull, energy = pull - row_share * residual @ design, energy + row_share @ residual**2
            rows.append([row_share, (1 - residual**2 - np.sum(design**2, axis=1)) / 2])
        (share, turn), (row_share, row_slope) = (
            linalg.eigh(precision, driver="evd"),
            np.hstack(rows),
        )
        return cls(modes, share.clip(0, 1), pull @ turn, turn, row_share, row_slope, energy)

    @cached_property
    def blend(self) -> Array:
        """(nodes, weights) takes the variances at `_SHARES` to that of each x."""
        return np.array([np.interp(self.share, _SHARES, own) for own in np.eye(len(_SHARES))])

    @cached_property
    def _by_share(self) -> tuple[Array, Array, Array]:
        """Each distinct share, how many x have it, and their summed `pull`². A field's five do."""
        share, which, count = np.unique(self.share, return_inverse=True, return_counts=True)
        return share, 1.0 * count, np.bincount(which, self.pull**2)

    def _gains(self, values: Mapping[str, Any], xp: Any, array: Any) -> tuple[Symbolic, Symbolic]:
        """u and v. Several data sets share u."""
        log_sigma = array(np.log(self.modes.sigma).mean()) - xp.mean(xp.log(values["sigma"]))
        return xp.exp(2 * log_sigma), (array(self.modes.rho) / values["rho"]) ** 2

    def variances(
        self, values: Mapping[str, Any], xp: Any = np, array: Any = np.asarray
    ) -> tuple[Symbolic, Symbolic]:
        """At each node of `blend`: the variance of x, and its mean for a unit `pull`."""
        u, v = self._gains(values, xp, array)
        variance = 1 / (u * array(1 - _SHARES) + v * array(_SHARES))
        return variance, (u - v) * variance

    def log_evidence(
        self, values: Mapping[str, Any], xp: Any = np, array: Any = np.asarray
    ) -> Symbolic:
        """log P(d | σ, ρ), to a constant."""
        u, v = self._gains(values, xp, array)
        share, count, square_pull = self._by_share
        precision = u * array(1 - share) + v * array(share)
        of_noise, of_hidden = array(1 - self.row_share), array(self.row_share)
        of_rows = xp.log(u * of_noise + v * of_hidden)
        log_det = array(float(self.modes.rows)) * xp.mean(of_rows)
        log_det -= xp.sum(array(count) * xp.log(precision / v))
        energy = u * array(self.modes.energy - self.prior_energy) + v * array(self.prior_energy)
        energy -= (u - v) ** 2 * xp.sum(array(square_pull) / precision)
        # What the rows' true precisions add to it, at second order.
        rest = array(self.row_slope) @ (-xp.log(of_noise / u + of_hidden / v) - of_rows)
        return (log_det - energy) / 2 + rest

    @cached_property
    def _spread(self) -> Array:
        return np.repeat(self.modes.spread, self.modes.weights.shape[1])

    @property
    def log_volume(self) -> float:
        """The log determinant of `weights_at`."""
        return float(np.log(self._spread).sum())

    def weights_at(self, x: Symbolic, array: Any = np.asarray) -> Symbolic:
        """(weights,) flattened."""
        turned = x if self.turn is None else array(self.turn) @ x
        return array(self.modes.weights.ravel()) + array(self._spread) * turned

    def coordinates_of(self, weights: Array) -> Array:
        x = (weights - self.modes.weights.ravel()) / self._spread
        return x if self.turn is None else x @ self.turn
