"""The error of the records, after Yagi and Fukahata (2011). Stations are independent.

Each Green's function is wrong by white noise that starts at its P arrival, in proportion to its
size. That error reaches a record through the source, so it depends on the solution.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayesfault._arrays import Array
from bayesfault._data.teleseismic.network import Response
from bayesfault._data.teleseismic.sampling import LEAD, sum_of_shifts, synthesise

#: The white term keeps this share of the variance, or the covariance could become singular.
_LEAST_WHITE_SHARE = 1e-3
_MICROSEISM_HZ = 1 / 6


def greens_error(response: Response, rates: Array, pulse: Array, synthesis: Array) -> Array:
    """(samples, samples) for one station, to a factor that all stations share.

    `rates` (cells, 5, frequencies) are the potency rates, and `pulse` (frequencies,) is the
    velocity that a spike becomes on the way. The size of a Green's function is its root mean
    square over the five components, which does not depend on the axes.
    """
    gram = response.radiation.T @ response.radiation
    power = np.sum((gram @ response.strain * response.strain.conj()).real, axis=(1, 2))
    spectra = rates * (np.sqrt(power)[:, None] * response.arrival * pulse)[:, None]
    sources = synthesise(spectra, synthesis).reshape(-1, synthesis.shape[1])
    return sum_of_shifts(sources.T @ sources, np.ones(sources.shape[1]))[LEAD:, LEAD:]


def _microseism(samples: int, sampling_s: float) -> Array:
    """(samples, samples) the correlation of noise whose amplitude is f exp(−f / f₀)."""
    frequency = np.fft.rfftfreq(4 * samples, sampling_s) / _MICROSEISM_HZ
    correlation = np.fft.irfft((frequency * np.exp(-frequency)) ** 2)[:samples]
    return linalg.toeplitz(correlation / correlation[0])


@dataclass(frozen=True, eq=False)
class Errors:
    """E = Σ shares · terms. Each term, and so E, has the mean variance of the records.

    The first term is the error of the Green's functions. The other four are stationary noise:
    of the microseism's colour or white, and as loud as each station was before P or alike at all.
    Were all noise white, the microseism would cost the long periods, which hold the total
    potency, their weight.
    """

    fitted: Array  #: (stations, samples) False in the padding
    power: float  #: the mean square of the records, (m/s)²
    greens: Array  #: (stations, samples, samples)
    colours: Array  #: (2, samples, samples) microseism and white
    loudness: Array  #: (2, stations) before P, and alike
    shares: Array  #: (5,) the Green's functions, then colours × loudness

    @classmethod
    def first(
        cls, samples: Array, fitted: Array, greens: Array, noise_m_s: Array, sampling_s: float
    ) -> "Errors":
        power = float(np.mean(samples[fitted] ** 2))
        variance = noise_m_s**2 + 1e-12 * power
        mean = np.average(variance, weights=fitted.sum(axis=1))
        colours = np.array([_microseism(fitted.shape[1], sampling_s), np.eye(fitted.shape[1])])
        loudness = np.array([variance / mean, np.ones_like(variance)])
        # A fit commonly leaves about a third of the energy, and the noise is part of that.
        noise = np.clip(3 * mean / power, 0.01, 0.5)
        shares = np.array([0.9 - noise, 0.9 * noise, 0.09, 0.1 * noise, 0.01])
        return cls(fitted, power, _unit_variance(greens, fitted), colours, loudness, shares)

    def toward(self, greens: Array) -> "Errors":
        """Halfway to the error of a new solution: a whole step can oscillate."""
        return replace(self, greens=(self.greens + _unit_variance(greens, self.fitted)) / 2)

    def extended(
        self, seen: Array, fitted: Array, noise_m_s: Array, sampling_s: float, greens: Array
    ) -> "Errors":
        """For more stations, of which `seen` are these. Each term keeps the scale that it has."""
        samples, own = fitted.shape[1], self.fitted.shape[1]
        greens = greens / np.mean(np.diagonal(greens, axis1=1, axis2=2)[fitted & seen[:, None]])
        greens[seen, :own, :own] = self.greens
        variance = noise_m_s**2 + 1e-12 * self.power
        mean = np.average(variance[seen], weights=self.fitted.sum(axis=1))
        colours = np.array([_microseism(samples, sampling_s), np.eye(samples)])
        loudness = np.array([variance / mean, np.ones_like(variance)])
        return Errors(fitted, self.power, greens, colours, loudness, self.shares)

    def updated(self, found: Array, expected: Array) -> "Errors":
        """One fixed-point step of the shares toward the least ABIC.

        `found` (stations, samples) is C⁻¹ d for the records' whole covariance C, and `expected`
        (probes, stations, samples) the same for records drawn from the model.
        """
        gain = self._energies(found[None]) / self._energies(expected)
        shares = self.shares * np.clip(gain, 0.1, 10)
        shares = np.maximum(shares / shares.sum(), [1e-6] * 4 + [_LEAST_WHITE_SHARE])
        return replace(self, shares=shares / shares.sum())

    def _energies(self, pulls: Array) -> Array:
        by_station = pulls.transpose(1, 0, 2)
        noise = np.sum(by_station @ self.colours[:, None] * by_station, axis=(2, 3))
        greens = np.sum(by_station @ self.greens * by_station)
        return np.append(greens, noise @ self.loudness.T) / len(pulls)

    def whitening(self) -> tuple[Array, float]:
        """W (stations, samples, samples) with W E Wᵀ = I and zero padding, and log det E."""
        whitening, log_det = np.zeros_like(self.greens), 0.0
        levels = self.shares[1:].reshape(2, 2) @ self.loudness
        for i, count in enumerate(self.fitted.sum(axis=1)):
            noise = np.tensordot(levels[:, i], self.colours, axes=1)
            covariance = self.power * (self.shares[0] * self.greens[i] + noise)[:count, :count]
            factor = linalg.cholesky(covariance, lower=True)
            whitening[i, :count, :count] = linalg.solve_triangular(
                factor, np.eye(count), lower=True
            )
            log_det += 2 * np.sum(np.log(np.diag(factor)))
        return whitening, log_det


def _unit_variance(greens: Array, fitted: Array) -> Array:
    return greens / np.mean(np.diagonal(greens, axis1=1, axis2=2)[fitted])
