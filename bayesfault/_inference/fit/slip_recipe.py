"""The best surface when slip lies in it.

A trace gives the likelihood many optima. So the search begins among planes, with H blurred and the
errors wide, and only its last stage climbs the model's own density.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import State
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.geodetic.displacement import ROUGH_FIT, Displacements
from bayesfault._data.geodetic.insar import Insar
from bayesfault._data.geodetic.noise import ROUGH
from bayesfault._data.linear import LinearData
from bayesfault._data.variables import Hyperprior, centre_of, centres_of, variable_of
from bayesfault._geometry.cells import Cells
from bayesfault._geometry.segment import Segment
from bayesfault._inference.fit.optimiser import climb, curvature_root, find_mode
from bayesfault._inference.fit.surface_fit import SurfaceDensity, SurfaceFit
from bayesfault._jobs.progress import Progress, silent
from bayesfault._model.slip.guess import first_marginal
from bayesfault._model.slip.marginal import SlipMarginal
from bayesfault._model.slip.offset import NO_UNDULATION
from bayesfault._model.slip.operator_table import Feedback
from bayesfault._model.slip.row_noise import factors_name
from bayesfault._model.slip.rupture import rupture_axes_km
from bayesfault._model.slip.views import view_of
from bayesfault._model.surface_prior import GaussianSurfacePrior

#: The planes that the search starts from: an offset in widths of the grid, and two slopes.
_STARTS = (
    (0, 0, 0),
    (0.25, 0, 0),
    (-0.25, 0, 0),
    (0, 0.3, 0),
    (0, -0.3, 0),
    (0, 0, 0.3),
    (0, 0, -0.3),
)
_BLURRED_STRIDE = 2.5
_MOST_TABLES, _EVALUATIONS = 4, 80
#: H is tabulated anew until the surface moves by less than this many of the table's steps.
_SETTLED = 1.0
#: A change in the layering that counts as one step.
_LAYERING_STEP = 0.2


@dataclass(frozen=True, eq=False)
class SlipProblem:
    segment: Segment
    data: Datasets
    surface_prior: GaussianSurfacePrior
    priors: Mapping[str, Hyperprior]  #: of every hyperparameter
    planar: bool = False

    def density(self, marginal: SlipMarginal, about: State) -> SurfaceDensity:
        terms: list[Any] = [marginal, *(own for own in self.data if not own.sees_potency)]
        return SurfaceDensity(
            terms, self.surface_prior, self.priors, about, self.planar, offset=marginal.offset
        )

    def at_centres(self, coefficients: Array) -> State:
        return State(self.segment, coefficients, centres_of(self.priors))

    def loosened(self) -> "SlipProblem":
        """About a plane that is far off, the earthquake itself would be learned as noise."""
        names = {"kappa", "layering", "apparent_depth"}
        for own in self.data.linear:
            if isinstance(own, Displacements):
                names |= {*own.errors.hyperpriors, factors_name(own.name)}
        fixed = {name: centre_of(prior) for name, prior in self.priors.items() if name in names}
        fixed |= {ROUGH: ROUGH_FIT * fixed[ROUGH]} if ROUGH in fixed else {}
        return replace(self, priors={**self.priors, **fixed, **NO_UNDULATION})


@dataclass(frozen=True, eq=False)
class SlipFit:
    """The best surface where potency is held to shear across it, and integrated out."""

    problem: SlipProblem
    marginal: SlipMarginal
    surface: SurfaceFit
    history: list[Array]  #: the coefficients at the start, and of each table

    @property
    def segment(self) -> Segment:
        return self.problem.segment

    @cached_property
    def state(self) -> State:
        state = self.surface.state
        return replace(state, values={**state.values, **rupture_axes_km(state.values)})

    @cached_property
    def cells(self) -> Cells:
        return self.state.cells

    @cached_property
    def apparent_cells(self) -> Cells:
        return self.marginal.apparent_cells(self.state)

    @cached_property
    def potency(self) -> Array:
        """(cells, 5) m, the conditional mean."""
        return self.marginal.on_moved(self.marginal.slip(self.state), self.cells)

    def of_the_fault(self) -> Gaussian:
        """The likelihood of the data that see the slip, to second order."""
        depth = variable_of(self.problem.priors["apparent_depth"])
        seen, depth_sd = self.marginal.linearise(self.state), depth.spread if depth else 0.0
        return self.marginal.offset.blurring(seen, self.state.values, depth_sd)

    @property
    def log_evidence(self) -> float:
        return self.surface.laplace.log_evidence

    @cached_property
    def datasets(self) -> list[LinearData]:
        """The data sets with the noise that the fit learned, to which `sigma` refers."""
        values, learned = self.state.values, []
        linear = self.problem.data.linear
        views = self.marginal.views[: len(linear)]  # the catalogue's moment may follow them
        for data, view, sigma in zip(linear, views, np.ravel(values["sigma"]), strict=True):
            if isinstance(data, Insar) and view.jumps:
                data = data.with_jumps(np.array(view.jumps))
            if isinstance(data, Displacements):
                factors = values.get(factors_name(data.name))
                data = data.with_errors({**values, "sigma": sigma}, factors)
                data = data.with_layering(values["layering"])
            learned.append(data)
        return learned


def fit_slip(
    problem: SlipProblem,
    feedback: Feedback = "exact",
    start: Array | None = None,
    progress: Progress = silent,
) -> SlipFit:
    """`feedback` is the level of the result; the search itself always follows H.

    From the coefficients `start`, the search for the best plane is skipped.
    """
    progress("Fitting", 0, 2)
    history = [np.zeros(problem.segment.splines.size) if start is None else start]
    marginal, state = _roughly(problem, history, search=start is None)
    progress("Fitting", 1, 2)
    return settled_fit(problem, _refreshed(problem, marginal, state), state, history, feedback)


def settled_fit(
    problem: SlipProblem,
    marginal: SlipMarginal,
    start: State,
    history: list[Array],
    feedback: Feedback,
) -> SlipFit:
    """From near the mode, with the table of H made where the surface comes to rest."""
    history = list(history)
    marginal, state = _followed(problem, marginal, start, history)
    if feedback != marginal.feedback:
        marginal = _tabulated(marginal, state, feedback=feedback)
    return fit_within(problem, marginal, state, history)


def rough_fit(problem: SlipProblem, start: Array | None = None) -> SlipFit:
    """Under wide errors and a blurred H. It is enough to size a grid, or to weigh two planes."""
    history = [np.zeros(problem.segment.splines.size) if start is None else start]
    marginal, state = _roughly(problem, history, search=start is None)
    return fit_within(problem.loosened(), marginal, state, history, quickly=True)


def fit_within(
    problem: SlipProblem,
    marginal: SlipMarginal,
    start: State,
    history: list[Array],
    quickly: bool = False,
) -> SlipFit:
    """The mode of the density that has this table of H. `quickly`, its width is a rough one."""
    density = replace(problem.density(marginal, start), trusts_terms=quickly)
    found = SurfaceFit(density, find_mode(density.posterior))
    return SlipFit(problem, marginal, found, [*history, found.state.coefficients])


def best_plane(fit: SlipFit) -> SlipFit:
    """Within the same table, so that the two differ only in their surfaces."""
    prior, weight = fit.problem.surface_prior, np.linalg.norm(fit.potency, axis=1) ** 0.5
    planes = prior.modes[:, prior.is_plane]
    design = weight[:, None] * (fit.segment.design.z @ planes)
    start = replace(
        fit.state, coefficients=planes @ np.linalg.lstsq(design, weight * fit.cells.z_km)[0]
    )
    priors = {**fit.problem.priors, **NO_UNDULATION}
    return fit_within(replace(fit.problem, priors=priors, planar=True), fit.marginal, start, [])


def _roughly(
    problem: SlipProblem, history: list[Array], search: bool
) -> tuple[SlipMarginal, State]:
    loose = problem.loosened()
    marginal = first_marginal(problem.data, loose.at_centres(history[-1]), stride=_BLURRED_STRIDE)
    state = marginal.about
    if search:
        planes, points_km = replace(loose, planar=True), problem.segment.splines.control_points_km
        cells_km = problem.segment.cells.xy_km
        shapes = np.c_[
            np.full(len(points_km), np.ptp(cells_km, 0).min()), points_km - cells_km.mean(0)
        ]
        starts = _STARTS if len(problem.segment.each) == 1 else _STARTS[:1]
        ends = [
            climbed(planes, marginal, replace(state, coefficients=shapes @ own)) for own in starts
        ]
        state = max(ends, key=lambda end: end[1])[0]
        history.append(state.coefficients)
    return _followed(loose, marginal, state, history, _BLURRED_STRIDE)


def climbed(problem: SlipProblem, marginal: SlipMarginal, start: State) -> tuple[State, float]:
    """Toward the mode, with no more care than it takes to place the next table."""
    density = replace(problem.density(marginal, start), trusts_terms=True)
    posterior = density.posterior
    root = curvature_root(posterior, posterior.start)
    position, log_density = climb(posterior, posterior.start, root, _EVALUATIONS)
    return density.state(posterior.values(position)), log_density


def _steps_from_table(marginal: SlipMarginal, state: State) -> float:
    """The rms of z over the table's steps, where there was slip; or the layering's steps."""
    steps = (marginal.apparent_cells(state).z_km - marginal.cells.z_km) / marginal.table.step_km
    slip_m = np.linalg.norm(marginal.slip(state), axis=1) + 1e-300
    softened = (state.values["layering"] - marginal.about.values["layering"]) / _LAYERING_STEP
    return float(max(np.sqrt(np.average(steps**2, weights=slip_m)), abs(softened)))


def _followed(
    problem: SlipProblem,
    marginal: SlipMarginal,
    state: State,
    history: list[Array],
    stride: float = 1.0,
) -> tuple[SlipMarginal, State]:
    """Climb, and tabulate H about the new surface, until the table is where the surface is."""
    for _ in range(_MOST_TABLES):
        state = climbed(problem, marginal, state)[0]
        if _steps_from_table(marginal, state) < _SETTLED:
            break
        marginal = _tabulated(marginal, state, stride=stride)
        history.append(state.coefficients)
    return marginal, state


def _tabulated(last: SlipMarginal, about: State, **options: Any) -> SlipMarginal:
    return SlipMarginal(last.whole_views, last.offset, about, **options)


def _refreshed(problem: SlipProblem, last: SlipMarginal, about: State) -> SlipMarginal:
    """A sharp table, with waveforms linearised anew about this surface."""
    views, cells = list(last.whole_views), about.cells
    for index, data in enumerate(problem.data.linear):
        if views[index].inversion is not None:
            views[index] = view_of(data, cells, views[index])
    return SlipMarginal(views, last.offset, about)
