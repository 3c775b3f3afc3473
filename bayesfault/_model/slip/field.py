"""P(a; ρ²) for potency that is slip across the normals n*, as PyMC variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.lazy import graph, numpy_op, pm, pt
from bayesfault._config.settings import LogNormal
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import PredictedRows, State, Unknowns, observed_data
from bayesfault._data.event_record import FREEDOM
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.variables import Hyperprior, Normal, VarianceFactors
from bayesfault._errors import InputError
from bayesfault._geometry.segment import Segment
from bayesfault._geometry.tensors import COMPONENTS
from bayesfault._model.context import Context
from bayesfault._model.hyperpriors import coordinates, standard_normal_log_density
from bayesfault._model.potency_prior import PotencyPrior
from bayesfault._model.slip.offset import APPARENT_DEPTH, undulation_priors
from bayesfault._model.slip.rupture import RUPTURE_PRIORS, rupture_axes_km, tilt_area_km2

if TYPE_CHECKING:
    from bayesfault._model.slip.marginal import SlipMarginal

#: The Moho is always there, and soft rock not always. Left freer, it takes up other errors.
_LAYERING, _STATED_LAYERING = Normal(0.8, 0.2), Normal(1.0, 0.15)
#: How far n* leans from a level and a vertical surface, at the centre of the prior of κ. Strands
#: differ mostly in strike, which hardly turns a level plane.
_TILT_DEG = (3.0, 7.0)


@dataclass(frozen=True)
class Slip(PotencyPrior):
    """Each cell slips across its own normal n*, in a patch whose mean slip is ρ in m.

    For data that cannot resolve free tensors; it needs the `Constrained` coupling. `feedback` is
    how H follows the surface: "frozen", "linearised" or "exact".
    """

    feedback: Literal["frozen", "linearised", "exact"] = "exact"

    def hyperpriors_for(self, data: Datasets) -> dict[str, Hyperprior]:
        from bayesfault._model.slip.row_noise import factors_name

        static = [own for own in data.linear if isinstance(own, Displacements)]
        priors = RUPTURE_PRIORS | {
            "sigma": LogNormal(median=1, log_sd=1),  # which stops a few rows being fitted exactly
            "slip_variation": LogNormal(median=0.6, log_sd=0.4),
            "apparent_depth": APPARENT_DEPTH if static else 1.0,
            "layering": _STATED_LAYERING if static else 1.0,
        }
        if any(own.earth.layers is None for own in static):
            priors["layering"] = _LAYERING
        counts = {} if data.record is None else {f"{data.record.name}_moment": 1}
        for own in static:
            priors |= own.errors.hyperpriors
            if own.errors.station is not None:
                counts[own.name] = int(own.errors.station.max()) + 1
        return priors | {
            factors_name(name): VarianceFactors(FREEDOM, f"{name}_station", count)
            for name, count in counts.items()
        }

    def field(self, context: Context, hyperparameters: Mapping[str, Symbolic]) -> "SlipPotency":
        if context.held.slip is not None:
            fitted_to, marginal = context.held.slip
            if fitted_to != context.data.linear or marginal.feedback != self.feedback:
                raise InputError("`held` was found for other data, or for another feedback.")
            return SlipPotency(context, hyperparameters, marginal)
        from bayesfault._model.slip.guess import first_marginal  # it loads Numba

        surface = context.surface_or_plane(context.held.surface)
        about = State(context.segment, surface, context.held_values)
        return SlipPotency(
            context, hyperparameters, first_marginal(context.data, about, self.feedback)
        )


def _steepness(segment: Segment) -> float:
    """The sine of the dip."""
    return float(np.mean([own.frame.axes[1, 2] for own in segment.each]))


def tilt_priors(segment: Segment) -> dict[str, Hyperprior]:
    """P(κ) for slip, and the undulation that it sets."""
    tilt_deg = np.interp(_steepness(segment), [0, 1], _TILT_DEG)
    kappa = 1 / (np.radians(tilt_deg) ** 2 * tilt_area_km2(segment))
    return {"kappa": LogNormal(median=kappa, log_sd=1)} | undulation_priors(segment)


def bend_priors(segment: Segment) -> dict[str, Hyperprior]:
    """Of `BentPlane`, for one rupture. Wider ones let it crumple to imitate the faults beside it.

    A trace wanders by about 8°, which turns a gently dipping plane far less than a steep one.
    """
    side_km = np.sqrt(np.prod(segment.splines.extent_km))
    return {
        "strike_bend": LogNormal(median=np.hypot(8 * _steepness(segment), 2), log_sd=0.35),
        "dip_bend": LogNormal(median=5, log_sd=0.35),
        "bend_length": LogNormal(median=side_km / 6, log_sd=0.5),
    }


@dataclass(frozen=True, eq=False)
class SlipPotency:
    context: Context
    hyperparameters: Mapping[str, Symbolic]
    marginal: "SlipMarginal"

    def linearise(self, state: State) -> Any:
        """The likelihood of the surface to second order, with the slip integrated out."""
        values = self.marginal.about.values if self.context.whiten_about is None else state.values
        return self.marginal.linearise(State(state.segment, state.coefficients, values))

    def across(self, coefficients: Symbolic) -> Unknowns:
        """Slip on the apparent surface of these coefficients, and the fault beside that.

        Its coordinates are those that the data make exactly standard normal. So the sum of its
        density and theirs is known without it, and our sampler draws it afterwards.
        """
        marginal, data, op = self.marginal, graph.as_model_data, numpy_op.NumpyOp
        each = "segment" if len(self.context.segment.each) > 1 else None
        for name, axis_km in rupture_axes_km(self.hyperparameters).items():
            pm.Deterministic(name, axis_km, dims=each)
        scales, count = marginal.layout.symbolic_vector(self.hyperparameters, pt), marginal.shape[1]
        sd = pt.sqrt(op("noise_variance", marginal.variance, 1)(scales))
        response = op("slip_response", marginal.response, 2)(coefficients, scales)
        design = response[1:] / sd[None, :]
        factor = pt.linalg.cholesky(design @ design.T + data(np.eye(count)))
        observed = (data(marginal.observed) - response[0]) / sd
        centre = pt.linalg.solve_triangular(factor, design @ observed, lower=True, b_ndim=1)

        def weights_of(white: Symbolic, centre: Symbolic, factor: Symbolic) -> Symbolic:
            return pt.linalg.solve_triangular(factor.T, centre + white, b_ndim=1)

        def log_density(white: Symbolic, centre: Symbolic, factor: Symbolic) -> Symbolic:
            density = standard_normal_log_density(weights_of(white, centre, factor))
            return density - pt.log(pt.diagonal(factor)).sum()

        def draw(centre: Array, factor: Array, rng: Any) -> Array:
            return rng.normal(size=count) @ factor - centre

        graph.dimension("slip_mode", count)
        graph.dimension("cell", len(marginal.cells))
        graph.dimension("component", list(COMPONENTS))
        white = coordinates("slip", "slip_mode", [centre, factor], log_density, draw)
        weights = weights_of(white, centre, factor)
        potency = op("slip_potency", marginal.potency, 2)(coefficients, scales, weights)
        potency = pm.Deterministic("potency", potency, dims=("cell", "component"))
        rows = self._rows(weights @ response[1:] + response[0], sd)
        quick = op("slip_marginal", marginal.log_density, 0)(coefficients, scales)
        graph.add_shortcut(graph.Shortcut((white.name, *rows), quick, white.name))
        # The catalogue's moment is the one view that no data set observes.
        for name in rows.keys() - {dataset.name for dataset in self.context.data}:
            graph.dimension(dim := f"{name}_row", ["moment", "rake"])
            values = observed_data(name, rows[name].observed, dim)
            pm.Normal(name, rows[name].mean, rows[name].sd, observed=values, dims=dim)
        fault = coefficients + marginal.offset.at(self.hyperparameters, data)
        return Unknowns(self.context.segment, fault, self.hyperparameters, potency, rows)

    def _rows(self, predicted: Symbolic, sd: Symbolic) -> dict[str, PredictedRows]:
        rows, data = {}, graph.as_model_data
        for view, place in zip(self.marginal.views, self.marginal.noise.rows, strict=True):
            own = data(np.r_[place])
            rows[view.name] = PredictedRows(view.observed, predicted[own], sd[own])
            if view.compressed_from is not None:
                whole, basis = view.compressed_from
                rows[view.name] = PredictedRows(whole, data(basis) @ predicted[own], sd[own[0]])
        return rows
