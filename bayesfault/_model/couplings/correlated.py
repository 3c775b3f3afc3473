"""The constrained coupling of free tensors, whose neighbouring planes err together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.lazy import graph, numpy_op, pm, pt
from bayesfault._config.settings import LogNormal
from bayesfault._data.catalogue.mechanisms import TYPICAL_ANGLE_DEG
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import Dataset, State, Unknowns
from bayesfault._data.elevations import Elevations
from bayesfault._data.event_record import EventRecord
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.normal_rows import NormalRows
from bayesfault._data.variables import Hyperprior, is_sampled
from bayesfault._errors import InputError
from bayesfault._geometry.segment import Segment
from bayesfault._model.context import Context
from bayesfault._model.couplings.base import Coupling, require_gaussian, sigma_dims, variables_for
from bayesfault._model.couplings.conditional import leading_records
from bayesfault._model.couplings.tilt import LinearTilt, TiltCovariance, tilt_weights
from bayesfault._model.couplings.tilt_equations import TiltEquations
from bayesfault._model.hyperpriors import coordinates, standard_normal_log_density
from bayesfault._model.potency_prior import held_scales
from bayesfault._model.potency_scales import ScaledModes
from bayesfault._model.surface_prior import SurfacePrior


def catalogue_records(data: Datasets) -> list[EventRecord]:
    return [own for own in data if isinstance(own, EventRecord) and own.quantities]


def other_data(data: Datasets) -> list[Dataset]:
    """Those on the surface that may not be normal and linear in it, such as a user's."""
    return [
        own for own in data.on_surface if not isinstance(own, Elevations | NormalRows | EventRecord)
    ]


def noise_ratios(context: Context) -> Array:
    """Each σ over their geometric mean. They are held: one basis cannot suit every ratio."""
    sigma = held_scales(context)["sigma"]
    return sigma / np.exp(np.log(sigma).mean())


@dataclass(frozen=True)
class Correlated(Coupling):
    """The tilt n* − n is a random field of correlation length `tilt_length` (km), about zero.

    `hidden_errors` is for tensors whose errors look like bends, as those of waveforms do. κ then
    leans more on its prior, and all share a further turn of `shared_rotation` degrees.
    """

    hidden_errors: bool = False
    name = "constrained"

    def hyperpriors(self, segment: Segment, data: Datasets) -> dict[str, Hyperprior]:
        length_km = np.sqrt(np.prod(segment.splines.extent_km)) / 6
        kappa = 1 / (np.radians(TYPICAL_ANGLE_DEG) ** 2 * 2 * np.pi * length_km**2)
        priors: dict[str, Hyperprior] = {
            "kappa": LogNormal(median=kappa, log_sd=3),
            "tilt_length": LogNormal(median=length_km, log_sd=1),
            "tilt_noise": LogNormal(median=0.15, log_sd=1),
            # The data can hardly see it. Its size is that in simulated inversions of P waves.
            "shared_tilt": LogNormal(median=0.35, log_sd=0.5),
        }
        if self.hidden_errors:
            priors["kappa"] = LogNormal(median=kappa, log_sd=0.7)
            # Degrees. Agencies' moment tensors of one large earthquake differ by about this much.
            priors["shared_rotation"] = LogNormal(median=7, log_sd=0.4)
        return priors | {own.factor_name: own.factors for own in catalogue_records(data)}

    def sampled_priors(self, context: Context) -> dict[str, Hyperprior]:
        """A catalogue beside waveforms is a held term, so its hyperparameters are left out."""
        held = context.data.events.hyperpriors() if context.data.events else ()
        return {name: prior for name, prior in context.priors.items() if name not in held}

    def hyperparameters(self, context: Context) -> dict[str, Symbolic]:
        priors, dims = self.sampled_priors(context), sigma_dims(context)
        if dims is None or not is_sampled(priors["sigma"]):
            return variables_for(context, priors)
        priors["common_sigma"] = priors.pop("sigma")
        variables = variables_for(context, priors)
        sigma = variables["common_sigma"] * graph.as_model_data(noise_ratios(context))
        return variables | {"sigma": pm.Deterministic("sigma", sigma, dims=dims)}

    def observed(self, data: Datasets) -> list[Dataset]:
        return [dataset for dataset in data if dataset is not data.events]

    def covariance(self, context: Context) -> TiltCovariance:
        records, weights = leading_records(context.segment, context.data), context.held.weights
        span_km = np.linalg.norm(np.ptp(context.segment.splines.within(records.xy_km), axis=0))
        counted = np.ones(len(records), bool) if weights is None else weights > 0
        return TiltCovariance(records.xy_km, records.layout.cell_area_km2, float(span_km), counted)

    def equations(
        self,
        context: Context,
        surface_prior: SurfacePrior,
        potency: ScaledModes,
        covariance: TiltCovariance,
    ) -> TiltEquations:
        """`other_data` enter to second order about the context's guess."""
        segment, held, data, guess = context.segment, context.held, context.data, context.guess
        about, modes = context.surface_or_plane(held.linearised_about), potency.modes
        reference = held.reference_normals
        if reference is None:
            reference = segment.reference_normal(covariance.xy_km)
        weights = tilt_weights(modes.potency) if held.weights is None else held.weights
        tilt = LinearTilt.about(segment, covariance.xy_km, about, modes, reference, weights)
        nothing, state = Gaussian.nothing(len(about)), State(segment, about)
        normal = (own for own in data if isinstance(own, Elevations | NormalRows))
        off_surface = Datasets(own for own in data if own not in data.on_surface)
        terms = {
            "held": replace(context, data=off_surface).absorbed() + data.pins.crossing(state),
            "normal": sum((own.linearise(state) for own in normal), nothing),
            "other": sum((own.linearise(guess) for own in other_data(data)), nothing),
        }
        prior = require_gaussian(surface_prior, "The coupling of free tensors")
        return TiltEquations.of(covariance, tilt, potency, prior, terms, catalogue_records(data))

    def join(
        self,
        context: Context,
        hyperparameters: Mapping[str, Symbolic],
        potency: Any,
        surface_prior: SurfacePrior,
    ) -> Unknowns:
        if potency.prior.feedback == "linearised":
            raise InputError("the constrained coupling of free tensors needs H held.")
        modes, others = potency.modes(held_scales(context)), other_data(context.data)
        scaled = ScaledModes.of(modes)
        equations = self.equations(context, surface_prior, scaled, self.covariance(context))
        names = [data.name for data in self.observed(context.data) if data not in others]
        coefficients, weights = _joint_fields(equations, hyperparameters, names)
        weights = weights.reshape((-1, modes.weights.shape[1]))
        return potency.unknowns(modes, weights, potency.potency(modes, weights), coefficients)


def _solve(matrix: Symbolic, vector: Symbolic, lower: bool = True) -> Symbolic:
    return pt.linalg.solve_triangular(matrix, vector, lower=lower, b_ndim=1)


def _log_det(factor: Symbolic, size: int) -> Symbolic:
    """Of a triangular matrix. The gradient of `pt.diagonal` is slow under PyMC's own sampler."""
    return pt.log((factor * np.eye(size)).sum(axis=0)).sum()


def _log_normal(vector: Symbolic, factor: Symbolic, size: int) -> Symbolic:
    return standard_normal_log_density(_solve(factor, vector)) - _log_det(factor, size)


def _given_rows(
    name: str,
    dim: str,
    design: Array,
    system: list[Symbolic],
    parameters: list[Symbolic],
    log_prior: Callable[..., Symbolic],
    draw_prior: Callable[..., Array],
) -> Symbolic:
    """A vector with this prior, in the coordinates that make it round given some rows.

    `system` has a scale for each column of their `design`, their observations, and the Cholesky
    factors of their covariance without and with a standard normal vector. This is the square-root
    update of Andrews (1968).
    """
    matrix = graph.as_model_data(design)

    def vector(white: Any, scale: Any, observed: Any, noise: Any, factor: Any) -> Symbolic:
        gap = _solve(factor, observed) - _solve(factor + noise, matrix @ (scale * white))
        return white + scale * (_solve(factor.T, gap, False) @ matrix)

    def log_density(white: Any, *values: Any) -> Symbolic:
        jacobian = _log_det(values[2], len(design)) - _log_det(values[3], len(design))
        return log_prior(vector(white, *values[:4]), *values[4:]) + jacobian

    def draw(scale: Array, observed: Array, noise: Array, factor: Array, *rest: Any) -> Array:
        scaled = design * scale
        offset = draw_prior(*rest) - linalg.cho_solve((factor, True), observed) @ scaled
        seen = linalg.solve_triangular(noise, scaled @ offset, lower=True)
        return offset + linalg.solve_triangular((factor + noise).T, seen) @ scaled

    return vector(coordinates(name, dim, system + parameters, log_density, draw), *system)


def _joint_fields(
    equations: TiltEquations, hyperparameters: Mapping[str, Symbolic], observed_names: list[str]
) -> tuple[Symbolic, Symbolic]:
    """The surface's coefficients and the potency's weights, with P(Γ), P(a; ρ²) and Q.

    Their coordinates are those that Q and the data called `observed_names` make standard normal:
    the surface's first, and then the potency's given the surface. So the sum of these densities
    is known without them.
    """
    data, rows, potency = graph.as_model_data, equations.rows, equations.potency
    strengths = equations.strengths(hyperparameters, pt, data)
    of_surface, of_tilt, _, of_rows = strengths
    (variance, shift), blend = potency.variances(hyperparameters, pt, data), data(potency.blend)
    (spreads, shifts), count = equations.potency_tables, data(len(equations.covariance.patterns))
    tilts, size = slice(None, 2 * count), equations.prior.splines.size

    # The covariance of the tilts given both fields, and given only the surface.
    block = (of_tilt @ data(equations.table)).reshape((count, count))
    scatter = pt.set_subtensor(pt.zeros((2 * count, 2 * count))[:count, :count], block)
    scatter = pt.set_subtensor(scatter[count:, count:], block)
    blurred = scatter + (variance @ data(spreads)).reshape((2 * count, 2 * count))
    noise, blurred_noise = pt.linalg.cholesky(scatter), pt.linalg.cholesky(blurred)

    by_surface = data(equations.by_surface) * pt.sqrt(of_surface)[None, :]
    from_surface, of_each = by_surface @ by_surface.T, data(np.eye(len(equations.observed)))
    given_potency = pt.set_subtensor((of_each * of_rows)[tilts, tilts], scatter) + from_surface
    total = pt.linalg.cholesky(pt.inc_subtensor(given_potency[tilts, tilts], blurred - scatter))
    row_noise = pt.set_subtensor((of_each * pt.sqrt(of_rows))[tilts, tilts], blurred_noise)
    expected = pt.inc_subtensor(data(equations.observed)[tilts], shift @ data(shifts))
    surface = _given_rows(
        "surface",
        "coefficient",
        equations.by_surface,
        [pt.sqrt(of_surface), expected, row_noise, total],
        [],
        standard_normal_log_density,
        lambda rng: rng.normal(size=size),
    )
    misfit = expected - by_surface @ surface

    def log_prior(standard: Any, mean: Any, sd: Any, rho: Any) -> Symbolic:
        weights = potency.weights_at(mean + sd * standard, data)
        jacobian = pt.log(sd / rho).sum() + data(potency.log_volume)
        return standard_normal_log_density(weights / rho) + jacobian

    def draw_prior(mean: Array, sd: Array, rho: Array, rng: Any) -> Array:
        return (potency.coordinates_of(rho * rng.normal(size=len(sd))) - mean) / sd

    mean, sd = shift @ blend * data(potency.pull), pt.sqrt(variance @ blend)
    graph.dimension("potency_mode", len(potency.pull))
    departure = _given_rows(
        "potency",
        "potency_mode",
        equations.by_potency,
        [sd, -misfit[tilts], noise, blurred_noise],
        [mean, sd, hyperparameters["rho"]],
        log_prior,
        draw_prior,
    )

    def squares(kind: str) -> Symbolic:
        return data(np.isin(np.arange(len(equations.observed)), np.r_[rows[kind]]) / 2) @ misfit**2

    tilted = pt.inc_subtensor(expected[tilts], data(equations.by_potency) @ (sd * departure))
    tilt_rows, all_rows = len(equations.by_potency), len(equations.observed)
    coupling = _log_normal((tilted - by_surface @ surface)[tilts], noise, tilt_rows)
    # Normalised so that the tilts have the same evidence at every σ and ρ.
    at_best = pt.inc_subtensor(given_potency[tilts, tilts], data(equations.potency_covariance))
    coupling += _log_normal(data(equations.observed), pt.linalg.cholesky(at_best), all_rows)
    pm.Potential("coupling", coupling - _log_normal(expected, total, all_rows) - squares("held"))

    quick = numpy_op.NumpyOp("tilt_evidence", equations.log_evidence, 0)(*strengths)
    replaced = ("potency_white", "coupling", *observed_names)
    graph.add_shortcut(graph.Shortcut(replaced, quick, "potency_white"))
    # The other data are observed as they are, so their stand-in is taken out of the evidence.
    stand_in = squares("other") if len(np.r_[rows["other"]]) else pt.zeros(())
    graph.add_shortcut(graph.Shortcut(("surface_white",), stand_in, "surface_white"))

    # The mean surface for this potency, less the mean over all: the tensors' part of the spread.
    own, to_coefficients = pt.linalg.cholesky(given_potency), data(equations.prior.modes)
    force = _solve(own.T, _solve(own, tilted), False)
    force -= _solve(total.T, _solve(total, expected), False)
    moved = to_coefficients @ (pt.sqrt(of_surface) * (force @ by_surface))
    pm.Deterministic("tensor_coefficients", moved, dims="coefficient")
    coefficients = to_coefficients @ (pt.sqrt(of_surface) * surface)
    return coefficients, potency.weights_at(mean + sd * departure, data)
