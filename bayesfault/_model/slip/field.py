"""P(a; ρ²) for potency that is slip across the normals n*, as PyMC variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from bayesfault._arrays import Array, PullBack, Symbolic
from bayesfault._backend.lazy import graph, numpy_op, pm, pt
from bayesfault._config.settings import Hyperprior, LogNormal
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import PredictedRows, State, Unknowns
from bayesfault._data.gaussian import Gaussian
from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.splines import Design
from bayesfault._geometry.tensors import COMPONENTS
from bayesfault._model.context import Context
from bayesfault._model.hyperpriors import coordinates, standard_normal_log_density
from bayesfault._model.potency_prior import PotencyPrior
from bayesfault._model.slip.prior import LOG_RHO_SD, Scales, SlipPrior
from bayesfault._model.slip.views import LOG_SIGMA_SD, view_of

if TYPE_CHECKING:
    from bayesfault._model.slip.marginal import SlipMarginal


@dataclass(frozen=True)
class Slip(PotencyPrior):
    """Each cell slips across its own normal n*, by a Gaussian field of size ρ in m.

    For data that cannot resolve free tensors; it needs the `Constrained` coupling. `feedback` is
    how H follows the surface: "frozen", "linearised" or "exact".
    """

    feedback: Literal["frozen", "linearised", "exact"] = "exact"

    def hyperpriors(self, data: Datasets) -> dict[str, Hyperprior]:
        sigma, rho = (
            LogNormal(median=1, log_sd=LOG_SIGMA_SD),
            LogNormal(median=1, log_sd=LOG_RHO_SD),
        )
        return {"sigma": sigma, "rho": rho}

    def field(self, context: Context, hyperparameters: Mapping[str, Symbolic]) -> "SlipPotency":
        if context.held.slip is not None:
            fitted_to, marginal = context.held.slip
            if fitted_to != context.data.linear or marginal.feedback != self.feedback:
                raise InputError("`held` was found for other data, or for another feedback.")
            return SlipPotency(context, hyperparameters, marginal)
        from bayesfault._model.slip.marginal import SlipMarginal  # it loads Numba

        cells = context.segment.cells_on(context.surface_or_plane(context.held.surface))
        views = [view_of(data, cells) for data in context.data.linear]
        values = context.held_values
        log_sigma = np.full(len(views), np.log(values["sigma"]))
        scales = Scales(SlipPrior.stationary(cells), log_sigma, np.log(values["rho"]))
        marginal = SlipMarginal(views, cells, scales, self.feedback)
        return SlipPotency(context, hyperparameters, marginal)


def by_coefficients(design: Design, cells: Cells, by_z: Array, by_normal: Array) -> Array:
    """(..., K) from gradients by z (..., cells) and along the unit sphere (..., cells, 3)."""
    axes = cells.frame.axes
    by_slope = -(by_normal @ axes[:2].T) * (cells.normal @ axes[2])[:, None]
    return by_z @ design.z + by_slope[..., 0] @ design.dx + by_slope[..., 1] @ design.dy


def _marginal_density(marginal: "SlipMarginal", *inputs: Array) -> tuple[Array, PullBack]:
    z_km, normal, log_sigma, log_rho = inputs
    value, gradient = marginal.value_and_gradient(z_km, normal, log_sigma, float(log_rho))
    return np.asarray(value), lambda by_value: [by_value * part for part in gradient]


@dataclass(frozen=True, eq=False)
class SlipPotency:
    context: Context
    hyperparameters: Mapping[str, Symbolic]
    marginal: "SlipMarginal"

    def likelihood_of_surface(self, state: State) -> Gaussian:
        """To second order about `state`, with the slip integrated out."""
        cells, design, marginal = state.cells, state.segment.design, self.marginal
        log_sigma = np.broadcast_to(np.log(state.values["sigma"]), len(marginal.views))
        place = cells.z_km, cells.normal, log_sigma, float(np.log(state.values["rho"]))
        jacobian = by_coefficients(design, cells, *marginal.jacobian(*place))
        gradient = by_coefficients(design, cells, *marginal.value_and_gradient(*place)[1][:2])
        precision = sparse.csr_array(jacobian.T @ jacobian)
        return Gaussian(precision, precision @ state.coefficients + gradient)

    def across(self, coefficients: Symbolic, z_km: Symbolic, normal: Symbolic) -> Unknowns:
        """Slip across (cells, 3) normals in map axes, in cells at these elevations.

        Its coordinates are those that the data make exactly standard normal. So the sum of its
        density and theirs is known without it, and our sampler draws it afterwards.
        """
        marginal, data, op = self.marginal, graph.as_model_data, numpy_op.NumpyOp
        linear, rho = self.context.data.linear, self.hyperparameters["rho"]
        sigma, count = pt.atleast_1d(self.hyperparameters["sigma"]), marginal.shape[1]
        row_scale, seen = 1 / sigma[data(marginal.owner)], data(count)
        response = rho * op("slip_response", marginal.response, 2)(z_km, normal)
        drift = data(marginal.drift) @ (z_km - data(marginal.cells.z_km))
        design = response * row_scale[None, :]
        factor = pt.linalg.cholesky(design @ design.T + data(np.eye(count)))
        observed = (data(marginal.observed) - drift) * row_scale
        centre = pt.linalg.solve_triangular(factor, design @ observed, lower=True, b_ndim=1)

        def weights_of(white: Symbolic, centre: Symbolic, factor: Symbolic) -> Symbolic:
            held_by_data = pt.linalg.solve_triangular(factor.T, centre + white[:seen], b_ndim=1)
            return pt.concatenate([held_by_data, white[seen:]])

        def log_density(white: Symbolic, centre: Symbolic, factor: Symbolic) -> Symbolic:
            density = standard_normal_log_density(weights_of(white, centre, factor))
            return density - pt.log(pt.diagonal(factor)).sum()

        def draw(centre: Array, factor: Array, rng: Any) -> Array:
            weights = rng.normal(size=marginal.draw_size)
            return np.append(weights[:count] @ factor - centre, weights[count:])

        graph.dimension("slip_mode", marginal.draw_size)
        graph.dimension("component", list(COMPONENTS))
        white = coordinates("slip", "slip_mode", [centre, factor], log_density, draw)
        weights = weights_of(white, centre, factor)
        slip = rho * (data(np.hstack([marginal.root, marginal.unseen_root])) @ weights)
        tensors = op("slip_tensors", marginal.tensors, 3)(normal)
        potency = slip[0::2, None] * tensors[:, 0] + slip[1::2, None] * tensors[:, 1]
        potency = pm.Deterministic("potency", potency, dims=("cell", "component"))

        predicted, rows = weights[:seen] @ response + drift, {}
        for index, (dataset, view) in enumerate(zip(linear, marginal.views, strict=True)):
            own = predicted[data(np.flatnonzero(marginal.owner == index))]
            mean = data(marginal.bases[index]) @ own
            rows[dataset.name] = PredictedRows(view.observed(marginal.cells), mean, sigma[index])
        density = op("slip_marginal", partial(_marginal_density, marginal), 0)
        quick = density(z_km, normal, pt.log(sigma), pt.log(rho))
        graph.add_shortcut(graph.Shortcut((white.name, *rows), quick, white.name))
        return Unknowns(self.context.segment, coefficients, self.hyperparameters, potency, rows)
