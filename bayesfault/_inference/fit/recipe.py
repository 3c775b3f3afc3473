"""The model's optimum: hyperparameters where their evidence is greatest, and then the mode."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import spsolve

from bayesfault._arrays import Array
from bayesfault._config.settings import Recipe
from bayesfault._data.dataset import State
from bayesfault._data.elevations import Elevations
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.variables import centre_of
from bayesfault._errors import InputError
from bayesfault._geometry.joined import nearest_segment
from bayesfault._inference.fit.following import Following
from bayesfault._inference.fit.iteration import first_following, iterate
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._inference.fit.potency_fit import smooth_field
from bayesfault._inference.fit.record_fit import (
    curvature_summary,
    evidence_of_curvature,
    given_kappa,
    guided_start,
    is_unsmoothed,
    refit,
    scatter_about_surface,
    surface_prior_of,
)
from bayesfault._inference.fit.scatter_fit import ScatterFit
from bayesfault._jobs.progress import Progress, silent
from bayesfault._jobs.workers import Workers
from bayesfault._model.build import Parts
from bayesfault._model.couplings.conditional import leading_records
from bayesfault._model.couplings.constrained import Constrained
from bayesfault._model.held import Held
from bayesfault._model.slip.field import Slip
from bayesfault._model.surface_prior import ThirdDifference
from bayesfault._readers.trace import read_trace

_MOST_LINEARISATIONS = 10


@contextmanager
def _blaming_fixed_values(parts: Parts) -> Iterator[None]:
    """A κ or τ that is many powers of ten from the data's makes the equations singular."""
    try:
        yield
    except np.linalg.LinAlgError:
        values = {"kappa": parts.priors.get("kappa"), "smoothing": parts.priors.get("roughness")}
        fixed = [f"{key} = {value:g}" for key, value in values.items() if isinstance(value, float)]
        if not fixed:
            raise
        cause = f"the surface cannot be solved for with {' and '.join(fixed)}."
        raise InputError(f"{cause} Give a less extreme value, or auto.") from None


def find_optimum(
    parts: Parts, recipe: Recipe, progress: Progress = silent, workers: Workers | None = None
) -> Optimum:
    """A user's data on the surface may not be linear in it. Then they are linearised again."""
    progress("Fitting", 0, None)
    if isinstance(parts.potency_prior, Slip):
        return _of_slip(parts, recipe, progress)
    segment = parts.segment
    known = parts.data.known(State(segment, np.zeros(segment.splines.size)))
    with _blaming_fixed_values(parts):
        if parts.potency_prior is None and isinstance(parts.coupling, Constrained):
            return _of_catalogue(parts, known)
        for _ in range(_MOST_LINEARISATIONS):
            optimum = _optimum(parts, known, recipe, progress, workers or Workers())
            if optimum.following is not None:  # it linearises them about its own surface
                return optimum
            before, known = known, parts.data.known(optimum.state)
            forces = [
                t.information_vector - t.precision @ optimum.coefficients for t in (before, known)
            ]
            change = forces[1] - forces[0]
            if not change.any() or np.linalg.norm(change @ optimum.covariance_root()) < 0.05:
                return optimum
    return replace(optimum, converged=False)


def _optimum(
    parts: Parts, known: Gaussian, recipe: Recipe, progress: Progress, workers: Workers
) -> Optimum:
    data = parts.data
    if not data.linear:
        start = guided_start(parts, leading_records(parts.segment, data).xy_km, known)
        return _of_table(parts, start)
    aftershocks = _aftershocks(parts)
    held = Held() if aftershocks is None else _redundancy_of(aftershocks)
    start = _starting_surface(parts, known, recipe.start_path)
    if aftershocks is not None and (events := parts.context(held).data.events) is not None:
        state = _state_of(parts, aftershocks, events.kappa_name)
        values = {**held.values, **aftershocks.values(events.kappa_name)}
        held = Held(values, terms={events.name: events.linearise(state)})
    descent, summary, warnings = iterate(parts, recipe, held, start, progress, workers)
    optimum = _of_following(descent.following, aftershocks)
    if recipe.iterations == 0:
        optimum = replace(optimum, state=replace(optimum.state, coefficients=start))
    return replace(
        optimum,
        converged=descent.settled or recipe.iterations == 0,
        history=tuple(descent.history),
        summary=summary | optimum.summary,
        warnings=tuple(warnings),
    )


def at_another_kappa(parts: Parts, optimum: Optimum) -> Optimum:
    """`optimum` for parts that differ only in κ. Costly inversions are not repeated."""
    with _blaming_fixed_values(parts):
        if optimum.following is not None:
            moved = _of_following(optimum.following.under(parts), optimum.aftershocks, False)
            fields = {"history": optimum.history, "warnings": optimum.warnings}
            converged = moved.converged and optimum.converged
            return replace(moved, converged=converged, summary=optimum.summary, **fields)  # type: ignore[arg-type]
        if optimum.slip is None:
            return find_optimum(parts, Recipe())
    values = {**optimum.state.values, "kappa": centre_of(parts.context().priors["kappa"])}
    return replace(optimum, state=replace(optimum.state, values=values))


def _state_of(parts: Parts, fit: ScatterFit, kappa_name: str = "kappa") -> State:
    return State(parts.segment, fit.coefficients, fit.values(kappa_name) | fit.shape)


def _redundancy_of(fit: ScatterFit) -> Held:
    records = fit.mechanisms
    estimated = records.redundancy > 1 and not records.redundancy_is_stated
    return Held({"redundancy": records.redundancy} if estimated else {})


def _of_catalogue(parts: Parts, known: Gaussian) -> Optimum:
    records, others = leading_records(parts.segment, parts.data), parts.data.on_surface
    fit = scatter_about_surface(parts, records, others, guided_start(parts, records.xy_km, known))
    summary = evidence_of_curvature(parts, fit, others)
    if (kappa := given_kappa(parts)) is not None:
        fit = refit(parts, fit, others, kappa)
    held, found = _redundancy_of(fit), fit.surface
    data, root = parts.context(held).data, found.covariance_root
    return Optimum(found.state, held, data, fit.converged, root, fit, summary=summary)


def _of_table(parts: Parts, start: Array) -> Optimum:
    """H is the identity, so one pass through steps II to IV is the fixed point."""
    modes, held = None, Held()
    if parts.data.field is not None:
        modes, length_km = smooth_field(parts.data.field, parts.context().priors)
        held = Held({"potency_length_km": length_km})
    return _of_following(first_following(parts, held, modes, start), None)


def _of_following(
    following: Following, aftershocks: ScatterFit | None, judge_curvature: bool = True
) -> Optimum:
    parts, held, modes = following.parts, following.held, following.modes
    values, orientations = following.values, following.orientations
    if aftershocks is not None:
        values = aftershocks.values("event_kappa") | values
    if modes is not None and getattr(parts.potency_prior, "feedback", "") == "linearised":
        held = replace(held, scales={"sigma": modes.sigma, "rho": modes.rho})
    systems = {data.name: system for data, system in held.systems.items()}
    potency = None if modes is None else modes.potency
    return Optimum(
        State(parts.segment, following.coefficients, values, potency, systems),
        held,
        parts.context(held).data,
        orientations.converged,
        following.band_root,
        orientations,
        aftershocks,
        following,
        summary=following.curvature() if judge_curvature else {},
    )


def _aftershocks(parts: Parts) -> ScatterFit | None:
    """A catalogue beside other data is first fitted alone, to learn its noise and its outliers."""
    if (events := parts.data.events) is None:
        return None
    nothing = Gaussian.nothing(parts.segment.splines.size)
    start = guided_start(parts, events.records.xy_km, nothing)
    return scatter_about_surface(parts, events.records, nothing, start, events.kappa_name)


def _starting_surface(parts: Parts, known: Gaussian, path: str | None) -> Array:
    segment = parts.segment
    if path is None:
        return guided_start(parts, segment.cells.xy_km, known)
    points = read_trace(path)
    points_km = points.position
    if points.geographic:
        points_km = nearest_segment(segment, points_km)[1]
    sd_km = np.full(len(points_km), 0.1 * segment.cells.spacing_km.min())
    term, smooth = Elevations(points_km, sd_km).term(segment.splines), ThirdDifference(segment)
    return spsolve(term.precision + smooth.precision(smooth.typical), term.information_vector)


def _of_slip(parts: Parts, recipe: Recipe, progress: Progress) -> Optimum:
    from bayesfault._data.geodetic.contradictions import contradictions  # these load Numba
    from bayesfault._inference.fit.jump_fit import jump_warnings, with_jumps
    from bayesfault._inference.fit.slip_checks import doubts_about_slip
    from bayesfault._inference.fit.slip_recipe import SlipProblem, best_plane, fit_slip

    aftershocks, segment, linear = _aftershocks(parts), parts.segment, parts.data.linear
    held = Held() if aftershocks is None else _redundancy_of(aftershocks)
    context, start, summary = parts.context(held), None, {}
    if recipe.start_path:
        start = _starting_surface(parts, Gaussian.nothing(segment.splines.size), recipe.start_path)
    assert isinstance(parts.potency_prior, Slip)
    problem = SlipProblem(segment, context.data, surface_prior_of(parts), context.priors)
    fit = with_jumps(fit_slip(problem, parts.potency_prior.feedback, start, progress))
    if not is_unsmoothed(parts):
        plane = best_plane(fit)
        departure = fit.state.coefficients - plane.state.coefficients
        lead = fit.log_evidence - plane.log_evidence
        summary = curvature_summary(segment.splines, segment.cells.xy_km, departure, lead)
    views = zip(linear, fit.marginal.views, strict=False)
    systems = {data: view.inversion[0] for data, view in views if view.inversion}
    by_name = {
        data.name: systems.get(data) or learned.system(fit.apparent_cells)
        for data, learned in zip(linear, fit.datasets, strict=True)
    }
    surface, roughly = fit.marginal.about.coefficients, fit.history[start is None]
    return Optimum(
        replace(fit.state, potency=fit.potency, systems=by_name),
        replace(held, surface=surface, systems=systems, slip=(linear, fit.marginal)),
        context.data.swapping(*fit.datasets),
        fit.surface.converged,
        partial(np.asarray, fit.surface.covariance_root()),
        aftershocks=aftershocks,
        slip=fit,
        history=tuple(fit.history),
        summary=summary,
        warnings=(
            *contradictions(linear, segment.cells_on(roughly)),
            *jump_warnings(fit),
            *doubts_about_slip(fit),
        ),
    )
