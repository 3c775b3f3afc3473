"""The priors of hyperparameters, each as a PyMC variable and as a density for the optimiser.

The optimiser works in PyMC's own unconstrained coordinates, so both see the same mode.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import lgamma
from typing import Any, NamedTuple

import numpy as np

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.lazy import graph, pm
from bayesfault._config.settings import LogNormal
from bayesfault._errors import InputError

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
Dims = tuple[str, ...] | None


class Unconstrained(NamedTuple):
    """A variable at one value of its coordinates. The slopes are by those coordinates."""

    value: Array
    slope: Array | float
    log_prior: Array
    log_prior_slope: Array


class Variable(ABC):
    """The prior of a hyperparameter that is sampled. Its elements are independent."""

    @property
    @abstractmethod
    def centre(self) -> Any:
        """A typical value, in the variable's own shape."""

    @property
    @abstractmethod
    def spread(self) -> Any:
        """About one standard deviation of its coordinates."""

    @abstractmethod
    def coordinates(self, value: Array) -> Array: ...

    @abstractmethod
    def at(self, coordinates: Array) -> Unconstrained: ...

    @abstractmethod
    def register(self, name: str, dims: Dims) -> Symbolic:
        """Add it to the current PyMC model, along `dims` unless it has dimensions itself."""


@dataclass(frozen=True, eq=False)
class Normal(Variable):
    """`labels` has those of each of its dimensions, by name."""

    mean: Any
    sd: Any
    labels: dict[str, Any] | None = None

    @property
    def centre(self) -> Any:
        return self.mean + np.zeros([len(own) for own in (self.labels or {}).values()])

    @property
    def spread(self) -> Any:
        return self.sd

    def coordinates(self, value: Array) -> Array:
        return value

    def at(self, coordinates: Array) -> Unconstrained:
        return Unconstrained(coordinates, 1.0, *_normal(coordinates, self.mean, self.sd))

    def register(self, name: str, dims: Dims) -> Symbolic:
        for dim, labels in (self.labels or {}).items():
            graph.dimension(dim, labels)
        dims = (*(dims or ()), *(self.labels or ())) or None
        return pm.Normal(
            name, *map(graph.as_model_data, (1.0 * self.mean, 1.0 * self.sd)), dims=dims
        )


@dataclass(frozen=True)
class _LogNormal(Variable):
    median: float
    log_sd: float

    @property
    def centre(self) -> float:
        return self.median

    @property
    def spread(self) -> float:
        return self.log_sd

    def coordinates(self, value: Array) -> Array:
        return np.log(value)

    def at(self, coordinates: Array) -> Unconstrained:
        value = np.exp(coordinates)
        return Unconstrained(value, value, *_normal(coordinates, np.log(self.median), self.log_sd))

    def register(self, name: str, dims: Dims) -> Symbolic:
        parameters = map(graph.as_model_data, (np.log(self.median), self.log_sd))
        return pm.LogNormal(name, *parameters, dims=dims)


@dataclass(frozen=True)
class Beta(Variable):
    """A share."""

    alpha: float
    beta: float

    @property
    def centre(self) -> float:
        return self.alpha / (self.alpha + self.beta)

    @property
    def spread(self) -> float:
        return float(np.sqrt(1 / self.alpha + 1 / self.beta))

    def coordinates(self, value: Array) -> Array:
        return np.log(value / (1 - value))

    def at(self, coordinates: Array) -> Unconstrained:
        alpha, beta = self.alpha, self.beta
        log_share, log_rest = -np.logaddexp(0, -coordinates), -np.logaddexp(0, coordinates)
        share, constant = np.exp(log_share), lgamma(alpha + beta) - lgamma(alpha) - lgamma(beta)
        log_prior = constant + alpha * log_share + beta * log_rest
        return Unconstrained(share, share * (1 - share), log_prior, alpha - (alpha + beta) * share)

    def register(self, name: str, dims: Dims) -> Symbolic:
        return pm.Beta(name, self.alpha, self.beta, dims=dims)


@dataclass(frozen=True)
class VarianceFactors(Variable):
    """`count` factors along `dim`. A normal error times the root of one is Student's t."""

    freedom: float
    dim: str
    count: int

    @property
    def centre(self) -> Array:
        return np.ones(self.count)

    @property
    def spread(self) -> float:
        return float(np.sqrt(2 / self.freedom))

    def coordinates(self, value: Array) -> Array:
        return np.log(value)

    def at(self, coordinates: Array) -> Unconstrained:
        value, half = np.exp(coordinates), self.freedom / 2
        log_prior = half * (np.log(half) - coordinates - 1 / value) - lgamma(half)
        return Unconstrained(value, value, log_prior, half * (1 / value - 1))

    def register(self, name: str, dims: Dims) -> Symbolic:
        graph.dimension(self.dim, self.count)
        return pm.InverseGamma(name, self.freedom / 2, self.freedom / 2, dims=self.dim)


@dataclass(frozen=True, eq=False)
class Distribution(Variable):
    """Any continuous PyMC distribution of one positive number, as made by `.dist`."""

    unnamed: Symbolic

    def __post_init__(self) -> None:
        is_random = hasattr(getattr(getattr(self.unnamed, "owner", None), "op", None), "ndim_supp")
        if not is_random or self.unnamed.ndim or not self.unnamed.dtype.startswith("float"):
            raise InputError(
                "a hyperprior is a positive number, a LogNormal, or a continuous PyMC distribution "
                f"of one number, such as pm.HalfNormal.dist(1); not {self.unnamed!r}."
            )
        if self._draws.min() <= 0:
            raise InputError("a hyperprior must give only positive values; truncate it at zero.")

    @cached_property
    def _draws(self) -> Array:
        from bayesfault._backend.compiling import interpreted

        return pm.draw(self.unnamed, 201, random_seed=0, **interpreted())

    @cached_property
    def _functions(self) -> Any:
        from bayesfault._backend.densities import transformed

        return transformed(self.unnamed)

    def __getstate__(self) -> dict[str, Any]:
        return {"unnamed": self.unnamed}

    @property
    def centre(self) -> float:
        return float(np.median(self._draws))

    @cached_property
    def spread(self) -> float:
        return float(np.std(self.coordinates(self._draws)))

    def coordinates(self, value: Array) -> Array:
        return self._functions[0]([np.ravel(value)])[0].reshape(np.shape(value))

    def at(self, coordinates: Array) -> Unconstrained:
        found = self._functions[1]([np.ravel(coordinates)])
        return Unconstrained(*(own.reshape(np.shape(coordinates)) for own in found))

    def register(self, name: str, dims: Dims) -> Symbolic:
        from bayesfault._backend.densities import registered

        return registered(self.unnamed, name, dims)


#: A hyperparameter is fixed at a number, or has a prior.
Hyperprior = float | LogNormal | Variable


def as_hyperprior(given: Any) -> Hyperprior:
    """From what a user may give, which includes a PyMC distribution."""
    return given if isinstance(given, int | float | LogNormal | Variable) else Distribution(given)


def variable_of(prior: Hyperprior) -> Variable | None:
    """None for a fixed value."""
    if isinstance(prior, LogNormal):
        return _LogNormal(prior.median, prior.log_sd)
    return prior if isinstance(prior, Variable) else None


def is_sampled(prior: Hyperprior | None) -> bool:
    return isinstance(prior, LogNormal | Variable)


def centre_of(prior: Hyperprior) -> Any:
    variable = variable_of(prior)
    return prior if variable is None else variable.centre


def _normal(value: Array, mean: Any, sd: Any) -> tuple[Array, Array]:
    """The log density, and its slope."""
    standard = (value - mean) / sd
    return -(standard**2) / 2 - np.log(sd) - _LOG_ROOT_TWO_PI, -standard / sd


def centres_of(priors: Mapping[str, Hyperprior]) -> dict[str, Any]:
    return {name: centre_of(prior) for name, prior in priors.items()}
