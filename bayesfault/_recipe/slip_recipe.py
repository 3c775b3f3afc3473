"""The best surface when slip lies in it: first the best plane, then the free surface.

Each round tabulates H about the present surface, climbs the marginal likelihood within that table,
and updates the surface prior's hyperparameters by Laplace's evidence.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import linalg, optimize

from bayesfault._arrays import Array
from bayesfault._config.settings import Hyperprior, LogNormal
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.linear import LinearData
from bayesfault._data.log_normal import centre_of, rescaled
from bayesfault._data.operator import Operator
from bayesfault._errors import InputError
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.fault import Segment
from bayesfault._model.slip.field import by_coefficients
from bayesfault._model.slip.marginal import SlipMarginal
from bayesfault._model.slip.operator_table import Feedback
from bayesfault._model.slip.prior import Scales, SlipAxes, learn_scales
from bayesfault._model.slip.views import HeldView, View, view_of
from bayesfault._model.surface_prior import PLANE_MODES, GaussianSurfacePrior
from bayesfault._recipe.shape_fit import Shape, log_change, part_way, shape_penalty, shape_step

_MOST_ROUNDS = 12
_MOST_SHAPE_STEPS = 40
# After these rounds the slip prior and the noise are held, so that the surface can settle.
_LEARNING_ROUNDS = 3
# A round that moves the surface by less than this many posterior sd, where it slipped, is the last.
_SETTLED = 0.5
_STALE_NOISE = 3.0
_START_SLOPES = ((0.0, 0.0), (0.3, 0.0), (-0.3, 0.0), (0.0, 0.3), (0.0, -0.3))
_START_OFFSETS = (0.0, 0.25, -0.25)  # in widths of the grid
_SEARCH_STRIDE, _SEARCH_TOLERANCE = 2.5, 3.0


@dataclass(frozen=True, eq=False)
class SlipFit:
    """The best surface where potency is held to shear across it, and integrated out."""

    coefficients: Array  #: (K,) km, of the splines
    history: list[Array]  #: the coefficients at the start and after each round
    cells: Cells  #: lifted onto the surface
    sigma: Array  #: (datasets,)
    rho: float
    shape: Shape  #: the surface prior's hyperparameters
    covariance_root: Array  #: (K, K), or (K, 3) for a plane: of Laplace's approximation
    marginal: SlipMarginal  #: built about the surface
    potency: Array  #: (cells, 5) m, the conditional mean
    log_evidence: float  #: Laplace's, at these hyperparameters
    converged: bool
    plane: "SlipFit | None" = None  #: the best plane, if one was fitted on the way

    @property
    def datasets(self) -> list[LinearData]:
        """The data sets with the noise that the fit learned, to which `sigma` refers."""
        return [view.data for view in self.marginal.views]


@dataclass(frozen=True, eq=False)
class _Point:
    coefficients: Array
    log_scales: Array  # log σ of each data set, then log ρ
    cost: float = np.inf  # −log of the likelihood and the priors, without their normalisers


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The family that is searched, planes or all splines, with its priors."""

    segment: Segment
    prior: GaussianSurfacePrior
    priors: Mapping[str, Hyperprior]  #: of σ, of ρ, and of the surface prior's hyperparameters
    known: Gaussian  #: what other data say of the surface
    planar: bool = False

    @property
    def first_shape(self) -> Shape:
        return {name: centre_of(self.priors[name]) for name in self.prior.typical}

    def under_priors(self, scales: Scales, views: Sequence[View]) -> Scales:
        """Scales that were learned under broad hyperpriors, moved to where these would put them."""
        counts = [len(view.data) / 2 for view in views]
        sigma = [
            rescaled(np.exp(log_sigma), self.priors["sigma"], -2, count, count)
            for log_sigma, count in zip(scales.log_sigma, counts, strict=True)
        ]
        rho = rescaled(np.exp(scales.log_rho), self.priors["rho"], -2, min(counts), min(counts))
        return Scales(scales.prior, np.log(sigma), float(np.log(rho)))

    @cached_property
    def basis(self) -> Array:
        """(K, free parameters), orthonormal."""
        if self.planar:
            return np.linalg.qr(self.prior.modes[:, :PLANE_MODES])[0]
        return np.eye(self.segment.splines.size)

    def cells(self, coefficients: Array) -> Cells:
        return self.segment.cells_on(coefficients)

    def own_precision(self, shape: Shape) -> Array:
        own = self.prior.unscaled_precision if self.planar else self.prior.precision(shape)
        return own.toarray()

    def prior_precision(self, shape: Shape) -> Array:
        return self.own_precision(shape) + self.known.precision

    def data_precision(self, marginal: SlipMarginal, point: _Point) -> Array:
        cells, logs = self.cells(point.coefficients), point.log_scales
        by_z, by_normal = marginal.jacobian(cells.z_km, cells.normal, logs[:-1], logs[-1])
        jacobian = by_coefficients(self.segment.design, cells, by_z, by_normal)
        return jacobian.T @ jacobian

    def covariance_root(self, precision: Array) -> Array:
        factor = linalg.cholesky(self.basis.T @ precision @ self.basis, lower=True)
        return linalg.solve_triangular(factor, self.basis.T, lower=True).T

    def elevation_sd_km(self, covariance_root: Array) -> Array:
        return np.linalg.norm(self.segment.design.z @ covariance_root, axis=1)

    def climb(self, marginal: SlipMarginal, start: _Point, shape: Shape, steps: int) -> _Point:
        """L-BFGS, in coordinates that the Gauss-Newton precision makes round."""
        prior, information = self.prior_precision(shape), self.known.information_vector
        root = self.covariance_root(self.data_precision(marginal, start) + prior)
        priors = [self.priors["sigma"]] * len(marginal.views) + [self.priors["rho"]]
        centre = np.log([centre_of(own) for own in priors])
        firmness = np.array([p.log_sd**-2 if isinstance(p, LogNormal) else 0 for p in priors])
        unit = 1 / np.sqrt(2 * np.append(marginal.row_counts, marginal.shape[1] / 2) + firmness)
        reach = 3 / unit * (firmness > 0)

        def unpack(x: Array) -> tuple[Array, Array]:
            steps, scales = np.split(x, [root.shape[1]])
            return start.coefficients + root @ steps, start.log_scales + unit * scales

        def cost(x: Array) -> tuple[float, Array]:
            coefficients, logs = unpack(x)
            cells = self.cells(coefficients)
            value, by = marginal.value_and_gradient(cells.z_km, cells.normal, logs[:-1], logs[-1])
            spring, stray = prior @ coefficients, logs - centre
            value += coefficients @ (information - spring / 2) - firmness @ stray**2 / 2
            by_shape = by_coefficients(self.segment.design, cells, by.z_km, by.normal)
            by_scales = np.append(by.log_sigma, by.log_rho) - firmness * stray
            by_steps = (by_shape + information - spring) @ root
            return -value, -np.concatenate([by_steps, by_scales * unit])

        found = optimize.minimize(
            cost,
            np.zeros(root.shape[1] + len(unit)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(None, None)] * root.shape[1] + [(-most, most) for most in reach],
            options={"maxfun": steps, "gtol": 0.02, "ftol": 1e-10, "maxcor": 30},
        )
        return _Point(*unpack(found.x), float(found.fun))

    def best_shape(self, data_precision: Array, coefficients: Array, shape: Shape) -> Shape:
        """That of greatest evidence, for a likelihood that is quadratic about `coefficients`."""
        information = (data_precision + self.prior_precision(shape)) @ coefficients
        for step in range(_MOST_SHAPE_STEPS):
            covariance = linalg.inv(data_precision + self.prior_precision(shape))
            moved = shape_step(self.prior, self.priors, shape, covariance @ information, covariance)
            if np.abs(log_change(shape, moved)).max() < 0.01:
                break
            shape = part_way(shape, moved, 1.0 if step < 10 else 0.5)
        return shape


def fit_slip(
    datasets: Sequence[LinearData],
    surfaces: Surfaces,
    feedback: Feedback = "exact",
    start: Array | None = None,
) -> SlipFit:
    """The optimum over the surface and the hyperparameters.

    `feedback` is the level of the returned marginal; the search itself always follows H. From
    coefficients `start`, the search for the best plane is skipped.
    """
    planes = replace(surfaces, planar=True)
    history = [np.zeros(surfaces.segment.splines.size) if start is None else start]
    if start is None:
        # Waveforms cost too much to move far, so they join once the rest has found the plane.
        leaders = [data for data in datasets if isinstance(data, Operator)] or datasets
        flat = planes.cells(history[0])
        best, views = _search_planes([view_of(data, flat) for data in leaders], planes)
        history.append(best)
        tuned = {id(data): view.data for data, view in zip(leaders, views, strict=True)}
        datasets = [tuned.get(id(data), data) for data in datasets]
    elif surfaces.planar:
        history.append(planes.basis @ (planes.basis.T @ start))
    views = [view_of(data, planes.cells(history[-1])) for data in datasets]
    plane = None
    if start is None and not surfaces.planar:
        plane = _settle(views, planes, history, "exact")
        views, history = plane.marginal.views, plane.history
    return replace(_settle(views, surfaces, history, feedback), plane=plane)


def _point(coefficients: Array, scales: Scales) -> _Point:
    return _Point(coefficients, np.append(scales.log_sigma, scales.log_rho))


def _search_planes(views: Sequence[View], planes: Surfaces) -> tuple[Array, list[View]]:
    """The best of the planes reached from several offsets and slopes, in one wide table."""
    points = planes.segment.splines.control_points_km
    flat = planes.cells(np.zeros(len(points)))
    if not any(view.operator(flat).any() for view in views):
        raise InputError("no data depend on the grid's cells. Does the grid lie above the ground?")
    # Noise that is modelled badly draws the fault to wherever slip can mimic it.
    scales = learn_scales(views, flat, adapt=False)
    frozen = SlipMarginal(views, flat, scales, "frozen", _SEARCH_TOLERANCE)
    views = _refreshed(frozen, flat, located=False)
    scales = planes.under_priors(learn_scales(views, flat, adapt=False), views)
    marginal = SlipMarginal(views, flat, scales, tolerance=_SEARCH_TOLERANCE, stride=_SEARCH_STRIDE)
    width_km, typical = np.ptp(flat.xy_km, axis=0).min(), planes.first_shape
    starts = [
        offset * width_km + (points - flat.xy_km.mean(axis=0)) @ slope
        for offset, slope in product(_START_OFFSETS, _START_SLOPES)
    ]
    ends = [planes.climb(marginal, _point(start, scales), typical, 30) for start in starts]
    return min(ends, key=lambda end: end.cost).coefficients, views


def _refreshed(
    marginal: SlipMarginal, cells: Cells, held: bool = False, located: bool = True
) -> list[View]:
    """The views with their noise, and with `held` the costly operators, updated for `cells`."""
    scales, views = marginal.scales, []
    potency = marginal.slip(cells.z_km, cells.normal, scales.log_sigma, scales.log_rho)
    slip_root = np.exp(scales.log_rho) * scales.prior.root(cells).reshape(len(cells), 2, -1)
    root = SlipAxes(cells.normal, cells.frame.axes).tensors.transpose(0, 2, 1) @ slip_root
    for view in marginal.views:
        if held and isinstance(view, HeldView):
            view = view_of(view.data, cells, view.data.system(cells, (view.system, view.potency)))
        elif isinstance(view.data, Displacements):
            view = view_of(view.data.retuned(cells, potency, root, located), cells)
        views.append(view)
    return views


def _settle(
    views: Sequence[View],
    surfaces: Surfaces,
    history: Sequence[Array],
    feedback: Feedback,
) -> SlipFit:
    history = list(history)
    shape = surfaces.first_shape
    about, damping, last_step = history[-1], 1.0, np.zeros_like(history[-1])
    for round_ in range(_MOST_ROUNDS):
        cells = surfaces.cells(about)
        if round_ < _LEARNING_ROUNDS:
            scales = surfaces.under_priors(learn_scales(views, cells), views)
        marginal = SlipMarginal(views, cells, scales)
        point = surfaces.climb(marginal, _point(about, scales), shape, 60)
        if not surfaces.planar:
            data_precision = surfaces.data_precision(marginal, point)
            shape = surfaces.best_shape(data_precision, point.coefficients, shape)
            point = surfaces.climb(marginal, point, shape, 100)
        history.append(point.coefficients)
        data_precision = surfaces.data_precision(marginal, point)
        precision = data_precision + surfaces.prior_precision(shape)
        root, step = surfaces.covariance_root(precision), point.coefficients - about
        scales = Scales(scales.prior, point.log_scales[:-1], float(point.log_scales[-1]))
        moved = surfaces.cells(point.coefficients)
        potency = marginal.slip(moved.z_km, moved.normal, scales.log_sigma, scales.log_rho)
        shift = (moved.z_km - cells.z_km) / surfaces.elevation_sd_km(root)
        shift = np.sqrt(np.average(shift**2, weights=np.linalg.norm(potency, axis=1)))
        # A large error of the table means that the trace has come to lie beside a point.
        stale = (
            round_ < _MOST_ROUNDS // 2
            and marginal.neglected(moved.z_km, moved.slope, scales.log_sigma, scales.log_rho)
            > _STALE_NOISE
        )
        converged = bool(round_ and shift < _SETTLED and not stale)
        if converged or round_ == _MOST_ROUNDS - 1:
            break
        if round_ + 1 < _LEARNING_ROUNDS or stale:
            views = _refreshed(marginal, moved, held=round_ == 0)
        elif last_step @ precision @ step < 0:
            damping /= 2
        about, last_step = about + damping * step, step
    if feedback != "exact":
        marginal = SlipMarginal(views, moved, scales, feedback)
        data_precision = surfaces.data_precision(marginal, point)
        potency = marginal.slip(moved.z_km, moved.normal, scales.log_sigma, scales.log_rho)
    prior_root = surfaces.covariance_root(surfaces.own_precision(shape))
    volume, prior_volume = (np.linalg.slogdet(surfaces.basis.T @ r)[1] for r in (root, prior_root))
    unlikely = 0.0 if surfaces.planar else shape_penalty(shape, surfaces.priors)
    return SlipFit(
        coefficients=point.coefficients,
        history=history,
        cells=moved,
        sigma=np.exp(scales.log_sigma),
        rho=float(np.exp(scales.log_rho)),
        shape=shape,
        covariance_root=surfaces.covariance_root(data_precision + surfaces.prior_precision(shape)),
        marginal=marginal,
        potency=marginal.on_moved(potency, moved),
        log_evidence=float(volume - prior_volume - point.cost - unlikely),
        converged=converged,
    )
