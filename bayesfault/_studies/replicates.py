"""A new truth and new data, with the user's own geometry and the noise learned from their data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.abic import covariance_root
from bayesfault._data.catalogue.events import correlated_tilt
from bayesfault._data.dataset import Dataset, State
from bayesfault._data.field import TensorField
from bayesfault._data.linear import LinearData, LinearSystem, Potency
from bayesfault._data.operator import Operator
from bayesfault._data.simulated_errors import SimulatedErrors
from bayesfault._data.teleseismic.data import Teleseismic
from bayesfault._errors import InputError
from bayesfault._geometry import scatter, tensors
from bayesfault._geometry.cells import Cells, normal_from_slope
from bayesfault._geometry.frame import from_axes
from bayesfault._inference.fit.correlated_fit import CorrelatedFit
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._inference.fit.record_fit import surface_prior_of
from bayesfault._model.build import Parts
from bayesfault._model.couplings.tilt import tilt_weights
from bayesfault._model.slip.field import Slip

#: "model" is the model's own; each of the next four breaks one assumption, and "all" breaks all.
#: "inverted" makes a tensor field as a published one is made, and "rough-earth" makes
#: waveforms with finer cells, other layers and errors at each station.
TRUTHS = (
    "model",
    "not-spline",
    "heavy-tails",
    "correlated",
    "outliers",
    "all",
    "inverted",
    "rough-earth",
)


def require_simulable(parts: Parts, truths: Sequence[str]) -> None:
    field = parts.data.field
    if "inverted" in truths and (field is None or field.records.layout.lines_km is None):
        raise InputError("the truth inverted is for a tensor field on a grid.")
    if {"inverted", "rough-earth"} & set(truths) and len(parts.segment.each) > 1:
        raise InputError("the truths inverted and rough-earth are for one segment.")
    if "rough-earth" in truths and not any(data.feels_timing for data in parts.data.linear):
        raise InputError("the truth rough-earth is for waveforms.")
    waveforms = any(not isinstance(data, Operator) for data in parts.data.linear)
    if waveforms and isinstance(parts.potency_prior, Slip):
        raise InputError("waveforms with potency = slip cannot be simulated.")


@dataclass(frozen=True, eq=False)
class Truth(State):
    """Splines, plus ridges that no spline holds: Σ height · |sin(wavenumber · xy + phase)|³."""

    #: (ridges, 4) the wavenumber along x and y per km, the phase, and the height in km
    ridges: Array = field(default_factory=lambda: np.empty((0, 4)))
    #: (K,) the fault's coefficients, less those of the apparent surface on which slip acts
    offset_km: Array | float = 0.0

    def less(self, offset_km: Array | float) -> "Truth":
        return replace(self, coefficients=self.coefficients - offset_km)

    def at(self, xy_km: Array) -> tuple[Array, Array]:
        wavenumber, (phase, height_km) = self.ridges[:, :2], self.ridges[:, 2:].T
        (z_km, slope), angle = super().at(xy_km), xy_km @ wavenumber.T + phase
        sine = np.sin(angle)
        by_angle = 3 * sine * np.abs(sine) * np.cos(angle) * height_km
        return z_km + np.abs(sine) ** 3 @ height_km, slope + by_angle @ wavenumber


@dataclass(frozen=True, eq=False)
class Replicate:
    parts: Parts
    optimum: Optimum
    kind: str
    rng: np.random.Generator
    #: waveforms are simulated as rows of the fit's own H, which is then right on any surface
    hold_operator: bool = False

    def _breaks(self, assumption: str) -> bool:
        return self.kind in (assumption, "all")

    @property
    def errors(self) -> SimulatedErrors:
        departures = (self._breaks(name) for name in ("correlated", "heavy-tails", "outliers"))
        return SimulatedErrors(self.rng, *departures)

    def truth(self, values: Mapping[str, Any]) -> Truth:
        """The fit's trend, which the prior leaves free, and a fresh draw of the rest.

        `values` replace the fit's hyperparameters.
        """
        prior, fitted, rng = surface_prior_of(self.parts), self.optimum.state, self.rng
        held = {k: v for k, v in self.optimum.held.values.items() if k in prior.typical}
        values = {**fitted.values, **held, **self._offset_values(), **values}
        if (events := self.parts.data.events) and any(sd_km := events.records.offset_sd_km):
            values["epicentre_offset"] = rng.normal(0, sd_km[0], 2)
            values["depth_offset"] = rng.normal(0, sd_km[1])
        drawn, free = prior.draw(values, rng), prior.is_free
        trend = prior.modes[:, free] @ (prior.weights_of[free] @ (fitted.coefficients - drawn))
        # Three ridges, between the fault's length and a third of it apart, with slopes of about 3°.
        size = np.pi * rng.uniform(1, 3, 3) / prior.splines.extent_km.max()
        turn, phase = rng.uniform(0, np.pi, (2, 3))
        height_km = self._breaks("not-spline") * 0.05 * rng.choice([-1, 1], 3) / size
        ridges = np.column_stack([size * np.cos(turn), size * np.sin(turn), phase, height_km])
        truth = Truth(fitted.segment, drawn + trend, values, None, fitted.systems, ridges)
        if fitted.potency is not None:
            truth = replace(truth, potency=self._potency(truth))
        if (slip := self.optimum.slip) is None:
            return truth
        # The slip leans as it does with no undulation, and the apparent depth does not turn it.
        offset = slip.marginal.offset
        undulation_km = offset.at(values | {"apparent_depth": 1.0})
        return replace(truth.less(-undulation_km), offset_km=offset.at(values))

    def _offset_values(self) -> dict[str, Any]:
        """A draw of them. The best fit has all but no offset, since slip's data cannot see one."""
        if self.optimum.slip is None:
            return {}
        laplace, (rng,) = self.optimum.slip.surface.laplace, self.rng.spawn(1)
        step = laplace.root @ rng.normal(size=len(laplace.root))
        drawn = laplace.posterior.values(laplace.position + step)
        return {name: drawn[name] for name in ("apparent_depth", "undulation_white")}

    def simulate(self, truth: Truth) -> Parts:
        """The user's parts, with every datum replaced."""
        learned = {data.name: data for data in self.optimum.data}
        simulated = [self._simulated(learned[data.name], truth) for data in self.parts.data]
        parts = replace(self.parts, datasets=simulated)
        if (events := self.parts.data.events) is None:
            return parts
        # The redundancy that shaped the errors is for the fit to find again.
        return replace(parts, datasets=parts.data.with_redundancy(events.records.redundancy))

    def _simulated(self, data: Dataset, truth: Truth) -> Dataset:
        truth = truth.less(truth.offset_km) if data.sees_potency else truth
        if self.kind == "inverted" and isinstance(data, TensorField):
            from bayesfault._simulate.inverted import field_like

            return field_like(data, truth, self.rng)
        if self.kind == "rough-earth" and isinstance(data, Teleseismic):
            from bayesfault._simulate.body_waves import other_earth, record_body_waves

            potency, earth = data.potency_in(truth).coefficients, other_earth(data.earth, self.rng)
            records = record_body_waves(truth.cells, potency, earth, data.records, self.rng)
            return data.recording(records, truth, self.rng)
        if self.hold_operator and isinstance(data, LinearData) and not isinstance(data, Operator):
            return _HeldRows.of(data, truth, self.errors)
        return data.simulate(truth, self.errors)

    def _potency(self, truth: Truth) -> Array:
        """The user's slip, laid across normals that scatter about the true surface's."""
        optimum, segment, values, rng = self.optimum, truth.segment, truth.values, self.rng
        if (slip := optimum.slip) is not None:
            # A draw, since the mean is smoother and weaker than any slip that the model expects.
            cells, fitted = truth.cells, slip.cells
            white = rng.normal(size=slip.marginal.shape[1])
            drawn = slip.marginal.on_moved(slip.marginal.slip(slip.state, white), cells)
            shear = slip_across(drawn, fitted.normal, fitted.normal)
            return drawn - shear + slip_across(drawn, cells.normal, fitted.normal)
        fit, potency = optimum.orientations, optimum.state.potency
        assert fit is not None and potency is not None
        xy_km = fit.mechanisms.xy_km
        normal, before = (normal_from_slope(s.at(xy_km)[1]) for s in (truth, optimum.state))
        if self.kind not in ("inverted", "rough-earth"):  # there the inversion makes the tilt
            normal = scatter.tilted(normal, self._turns(values, potency), rng)
        axes = segment.axes_at(xy_km)
        return slip_across(potency, from_axes(normal, axes), from_axes(before, axes))

    def _turns(self, values: Mapping[str, Any], potency: Array) -> Array:
        """(n, 3) rotations from the surface's normals to the potency's, in radians."""
        following, is_field = self.optimum.following, self.parts.data.field is not None
        assert following is not None
        # Waveforms break their assumptions in the records, and a field in its planes too.
        errors = self.errors if is_field else SimulatedErrors(self.rng)
        records = following.orientations.mechanisms
        if isinstance(following, CorrelatedFit):
            xy_km, covariance = records.xy_km, following.covariance
            shared, white = covariance.strengths(values)[-2:]
            variance = covariance.strengths(values)[:-2].sum()
            unshared = covariance.between(xy_km, xy_km, values) + white * np.eye(len(xy_km))
            root = covariance_root(unshared / variance)
            mixing = np.pad(root, [(0, 0), (0, len(root) - root.shape[1])])
            turns = errors.unit(xy_km / np.sqrt(covariance.cell_area_km2), 3, mixing=mixing)
            turns *= np.sqrt(variance / tilt_weights(potency))[:, None]
            turns += np.sqrt(shared) * self.rng.normal(size=3)
        else:
            variance = 1 / (values["kappa"] * records.area_km2)
            if is_field:  # the noise of the tensors is part of that scatter, and is added later
                variance = (variance - values["sigma"] ** 2 / np.sum(potency**2, axis=1)).clip(0)
            turns = correlated_tilt(
                records, variance if is_field else variance.clip(max=0.1), errors
            )
        return np.where(errors.outliers(len(turns))[:, None], 1e4 * turns + 1e2, turns)


def slip_across(potency: Array, normal: Array, before: Array) -> Array:
    """(n, 5) the shear that `potency` has across `before`, laid across `normal` instead."""
    slip = np.einsum("nij,nj->ni", tensors.from_coefficients(potency), before)
    slip -= np.sum(slip * normal, axis=1, keepdims=True) * normal
    return tensors.to_coefficients(tensors.dislocation(slip, normal))


@dataclass(eq=False)
class _HeldRows(LinearData):
    """Simulated rows whose H is right on any surface, as it is once the recipe has converged."""

    name: str
    held: LinearSystem

    @classmethod
    def of(cls, data: LinearData, truth: State, errors: SimulatedErrors) -> "_HeldRows":
        system, potency = data.linearise(truth), data.potency_in(truth)
        rows = len(system.observed)
        hidden = potency.rho * np.sqrt(system.hidden_variance) * errors.rng.normal(size=rows)
        noise = errors.noise(np.arange(rows)[:, None])
        if (rotation := getattr(system, "rotation", None)) is not None:
            noise = noise @ rotation  # it was drawn sample by sample, along the records
        held = LinearSystem(
            observed=system.operator @ potency.coefficients.ravel()
            + hidden
            + potency.sigma * noise,
            operator=system.operator,
            hidden_variance=system.hidden_variance,
            prior_covariance=system.prior_covariance,
        )
        return cls(data.name, held)

    def __len__(self) -> int:
        return len(self.held.observed)

    def system(self, cells: Cells, previous: Any = None) -> LinearSystem:
        return self.held

    def shift(self, system: LinearSystem, potency: Potency, moved: Cells) -> Array:
        return np.zeros(len(self))

    def sensitivity(self, system: LinearSystem, potency: Potency) -> Array:
        return np.zeros((len(self), len(potency.coefficients)))

    def predictions(self, system: LinearSystem, potency: Potency, rng: Any = None) -> Any:
        raise TypeError("simulated rows have no physical units")
