"""A fit of slip in which each unwrapping jump has an offset of its own."""

import numpy as np

from bayesfault._data.geodetic.earth import map_points_km
from bayesfault._data.geodetic.insar import Insar
from bayesfault._data.geodetic.jumps import JumpSearch
from bayesfault._inference.fit.slip_recipe import SlipFit, climbed, settled_fit
from bayesfault._model.slip.marginal import SlipMarginal


def with_jumps(fit: SlipFit) -> SlipFit:
    """One is added at a time, while the data are likelier with it than without."""
    while (marginal := _with_one_more(fit)) is not None:
        fit = settled_fit(fit.problem, marginal, fit.surface.state, fit.history, marginal.feedback)
    return fit


def _with_one_more(fit: SlipFit) -> SlipMarginal | None:
    """The fit has taken part of any jump for noise, so the errors are learned again to judge it."""
    problem, state, trials = fit.problem, fit.surface.state, []
    tracks = [(at, own) for at, own in enumerate(problem.data.linear) if isinstance(own, Insar)]
    if not tracks:
        return None
    root, without = fit.surface.conditional_root(), climbed(problem, fit.marginal, state)[1]
    for index, track in tracks:
        pull = fit.marginal.pull_on_points(index, state, root)
        search = JumpSearch(map_points_km(track.lon, track.lat), *pull)
        if (part := search.likeliest()).any():
            marginal = fit.marginal.with_jump(index, part)
            gain = climbed(problem, marginal, state)[1] - without
            trials.append((gain + search.log_prior(part), marginal))
    log_odds, best = max(trials, key=lambda trial: trial[0], default=(0.0, None))
    return best if log_odds > 0 else None


def jump_warnings(fit: SlipFit) -> list[str]:
    found = []
    for track in (own for own in fit.datasets if isinstance(own, Insar) and len(own.jumps)):
        residual_m = track.observed - track.signal(fit.apparent_cells, fit.potency)
        offsets_m = track.nuisance_weights(residual_m)[-len(track.jumps) :]
        for part, offset_m in zip(track.jumps > 0, offsets_m, strict=True):
            lon, lat = np.median(track.lon[part]), np.median(track.lat[part])
            found.append(
                f"{track.name}: the fit gives {part.sum()} of its {len(part)} cells, about lon "
                f"{lon:.2f}°, lat {lat:.2f}°, an offset of {100 * offset_m:+.1f} cm from the rest "
                "(`jump` in residuals.csv). That may be an unwrapping error, detail at the trace, "
                "or another fault, which --segments auto may find."
            )
    return found
