"""One stretch of one NUTS chain, by nutpie, on a density that is a Python function."""

from collections.abc import Callable

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayesfault._arrays import Array
from bayesfault._backend.compat import groups_of

#: A trajectory takes at most 2 ** this many steps.
MOST_TREE_DEPTH = 8
#: nutpie's names for the statistics of a draw, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}


def walk(
    density: Callable[[Array], tuple[float, Array]],
    start: Array,
    tune: int,
    draws: int,
    target_accept: float,
    seed: int,
    on_draw: Callable[[], None],
) -> tuple[Array, dict[str, Array]]:
    """The (draws, unknowns) positions, and the statistics of each draw."""

    def record(position: Array) -> dict[str, Array]:
        on_draw()
        return {"position": position.copy()}

    compiled = from_pyfunc(
        len(start),
        lambda: density,
        lambda *_: record,
        [np.dtype(float)],
        [(len(start),)],
        ["position"],
        make_initial_point_fn=lambda _: start,
    )
    with np.errstate(all="ignore"):
        trace = nutpie.sample(
            compiled,
            draws=draws,
            tune=tune,
            chains=1,
            cores=1,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            target_accept=target_accept,
            maxdepth=MOST_TREE_DEPTH,
        )
    groups = groups_of(trace)
    positions = groups["posterior"]["position"].values[0]
    if len(positions) < draws:
        raise KeyboardInterrupt  # nutpie swallows it and returns what it has
    statistics = groups["sample_stats"]
    return positions, {name: statistics[own].values[0] for own, name in _STATISTICS.items()}
