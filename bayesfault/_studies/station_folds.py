"""How well a model of free tensors predicts stations, or rows, that it never saw."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.linear import LinearData, LinearSystem
from bayesfault._jobs.workers import Workers
from bayesfault._model.couplings.correlated import Correlated
from bayesfault._model.couplings.tilt import TiltEquations
from bayesfault._model.potency_prior import PotencyModes, linear_modes
from bayesfault._recipe.correlated_fit import CorrelatedFit
from bayesfault._recipe.recipe import find_optimum
from bayesfault._setup.problem import Problem

FOLDS = 4


def station_scores(problem: Problem, kappas: list[float], workers: Workers) -> dict[float, Array]:
    """(folds,) log P(left out | the rest, κ). Each fold runs the whole recipe without them."""
    problem = problem.at_kappa("auto")
    folds = zip(*(data.folds(FOLDS) for data in problem.parts.data.linear), strict=True)
    jobs = {k: partial(_fold_scores, problem, kept, kappas) for k, kept in enumerate(folds)}
    found = dict(workers.run(jobs))
    return dict(zip(kappas, np.transpose([found[k] for k in jobs]), strict=True))


def _fold_scores(problem: Problem, kept: Sequence[LinearData], kappas: list[float]) -> list[float]:
    """The evidence of all the data over that of the kept, holding what the kept have learned."""
    whole = problem.parts.data
    parts = replace(problem.parts, datasets=whole.swapping(*kept))
    optimum = find_optimum(parts, problem.settings.recipe)
    learned, fitted = optimum.following, list(optimum.held.systems.values())
    assert isinstance(learned, CorrelatedFit)
    modes, cells = learned.modes, parts.segment.cells_on(optimum.history[-1])
    systems = [
        data.system_like(system, modes.seen_by(index), cells)
        for index, (data, system) in enumerate(zip(whole.linear, fitted, strict=True))
    ]
    all_modes = linear_modes(systems, parts.segment.cells, modes.sigma, modes.rho)
    uncoupled = _log_evidence(systems, all_modes) - _log_evidence(fitted, modes)

    context = parts.context(learned.held)
    tilt = Correlated().linear_tilt(context, learned.covariance.xy_km, modes.potency)
    moved = np.sum(tilt.by_potency * (all_modes.potency - modes.potency), axis=-1)
    tilt, own = replace(tilt, observed=tilt.observed + moved), learned.equations
    with_all = TiltEquations.of(learned.covariance, tilt, all_modes, own.prior, context.absorbed())
    scores = []
    for kappa in kappas:
        values = learned.at_hyperparameter("kappa", kappa).values | {"rho": modes.rho}
        after, before = (e.log_evidence(own.strengths(values))[0] for e in (with_all, own))
        scores.append(uncoupled + float(after - before))
    return scores


def _log_evidence(systems: Sequence[LinearSystem], modes: PotencyModes) -> float:
    """log P(d | σ, ρ), with the potency integrated out under its prior alone."""
    total = modes.energy + np.log1p(modes.rho**2 * modes.information).sum()
    for system, sigma in zip(systems, modes.sigma, strict=True):
        hidden = np.broadcast_to(system.hidden_variance, system.observed.shape)
        total += np.log(2 * np.pi * (sigma**2 + modes.rho**2 * hidden)).sum() + system.log_det
    return float(-total / 2)
