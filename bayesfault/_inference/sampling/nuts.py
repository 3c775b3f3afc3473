"""The posterior: chains are extended until they converge, or it is plain that they will not."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfault._arrays import Array
from bayesfault._config.settings import Sampler
from bayesfault._inference.fit.conditional_fit import ConditionalFit
from bayesfault._inference.fit.correlated_fit import CorrelatedFit
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._inference.sampling.chains import Chains
from bayesfault._inference.sampling.convergence import ESS_LIMIT, diagnose
from bayesfault._inference.sampling.flat_model import FlatModel, hyperparameters_of
from bayesfault._inference.sampling.labels import labelled
from bayesfault._inference.sampling.preconditioner import (
    Preconditioner,
    of_normal,
    precondition,
    refine,
)
from bayesfault._inference.sampling.ridges import Ridges
from bayesfault._jobs.checkpoint import Checkpoint, Walks
from bayesfault._jobs.progress import Progress
from bayesfault._jobs.workers import available_cores

if TYPE_CHECKING:
    from bayesfault._inference.fit.slip_recipe import SlipFit

_MOST_DRAWS = 4000
#: Per chain, before the first check. Free tensors and their surface are drawn afresh each time,
#: given a few hyperparameters, so nearly every draw is independent.
_FIELD_DRAWS = 300
#: H all but jumps where a trace crosses a station, so with static data a rare divergence is a
#: warning and not a failure. Anywhere else one is enough.
_STATIC_DIVERGENCE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Posterior:
    groups: dict[str, xr.Dataset]
    diagnostics: dict[str, Any]
    problems: list[str]  #: why it has not converged; empty if it has


def _block_draws(optimum: Optimum, one_way: bool) -> int:
    """Draws between checkpoints: about half a minute's, judged by size so that it is repeatable."""
    if isinstance(optimum.following, CorrelatedFit):
        return _FIELD_DRAWS
    if optimum.slip is not None:
        return 500
    table = optimum.catalogue_fit
    work = 400 * len(table.mechanisms if table else ()) + 4 * len(optimum.coefficients) ** 2
    if optimum.modes is not None:
        work += sum(system.operator.size for system in optimum.held.systems.values())
        work += 0 if one_way else 3_000_000
    longest = 750 if optimum.following else 1000  # what usually brings R̂ under its limit
    return longest if work < 2e6 else 500 if work < 4e6 else 250 if work < 12e6 else 125


def _about_the_fit(flat: FlatModel, fit: "SlipFit") -> Preconditioner:
    """The fit has measured the posterior's width, which a trace's ripples would hide here.

    What a user added starts at unit scale, and the pilot corrects that.
    """
    laplace, places = fit.surface.laplace, flat.places
    shared = [name for name in laplace.posterior.slices if name in places]
    here, there = (np.r_[*(own[k] for k in shared)] for own in (places, laplace.posterior.slices))
    mode, covariance = flat.start.copy(), np.eye(len(flat.start))
    mode[here], root = laplace.position[there], laplace.root[there]
    covariance[np.ix_(here, here)] = root @ root.T
    # In each interferogram, the pixels' own noise and the atmosphere trade off.
    rivals = [
        (places["sigma"].start + index, places[name].start)
        for index, data in enumerate(fit.datasets)
        if {"sigma", name := f"{data.name}_atmosphere"} <= places.keys()
    ]
    return replace(of_normal(mode, covariance), outer=Ridges.of(flat.density, mode, rivals))


def within_half_a_turn(angle_deg: Array, centre_deg: Array) -> Array:
    """Chains that lie a whole turn apart agree, and must not be taken for two modes."""
    return angle_deg - 360 * np.round((angle_deg - centre_deg) / 360)


def sample_posterior(
    model: pm.Model,
    settings: Sampler,
    optimum: Optimum,
    progress: Progress,
    checkpoint: Checkpoint | None = None,
    cores: int | None = None,
    judge: bool = True,
    walks: Walks | None = None,
) -> Posterior:
    """`optimum` gives the place about which chains start, and the size of their blocks."""
    progress("Building the gradient", 0, None)
    flat = FlatModel(model, optimum.state.values)
    conditional = isinstance(optimum.following, ConditionalFit)
    one_way = conditional and optimum.held.scales is None
    # One BLAS thread, or chains and threads would fight over the cores.
    with threadpool_limits(1):
        is_round = one_way and not optimum.data.linear
        if optimum.slip is not None:
            preconditioner = _about_the_fit(flat, optimum.slip)
        else:
            preconditioner = precondition(flat.density, flat.start, is_round)
        block_draws = _block_draws(optimum, one_way)
        chains = Chains(flat, preconditioner, settings, block_draws, checkpoint, walks)
        cores = min(cores or available_cores(), settings.chains)
        if optimum.slip is not None:  # the one posterior that is far from normal
            assert settings.tune is not None
            third = settings.tune // 3  # to tune the pilot, to run it, and to tune again
            pilot = replace(
                chains, settings=settings.model_copy(update={"tune": third}), pilot=True
            )
            walked = pilot.extend(min(third, block_draws), cores, partial(progress, "Warming up"))[
                "position"
            ]
            refined, positions = refine(preconditioner, flat.density, np.concatenate(walked))
            starts = positions.reshape(walked.shape)[:, -1]
            chains = replace(chains, preconditioner=refined, starts=starts)
        least = _FIELD_DRAWS if isinstance(optimum.following, CorrelatedFit) else 500
        draws = settings.draws or max(chains.block_draws, least)
        while True:
            report = partial(progress, f"Sampling {draws} draws per chain")
            groups = labelled(model, chains.extend(draws, cores, report))
            if optimum.slip is not None and "mean_rake" in (drawn := groups["posterior"]):
                drawn["mean_rake"].values = within_half_a_turn(
                    drawn["mean_rake"].values, optimum.state.values["mean_rake"]
                )
            if not judge:
                return Posterior(groups, {}, [])
            progress("Checking convergence", 0, None)
            tolerated = draws * settings.chains * _STATIC_DIVERGENCE_SHARE * bool(optimum.slip)
            names = ["z", *(variable.name for variable in hyperparameters_of(model))]
            diagnostics, problems = diagnose(groups, names, tolerated)
            hopeless = (
                diagnostics["divergences"] > 3 * tolerated
                or not diagnostics["rhat_max"] < 1.2
                or (draws >= 1000 and diagnostics["ess_bulk_min"] / draws < ESS_LIMIT / _MOST_DRAWS)
            )
            if not problems or hopeless or settings.draws or draws >= _MOST_DRAWS:
                return Posterior(groups, diagnostics, problems)
            draws = min(draws + max(chains.block_draws, 250), _MOST_DRAWS)
