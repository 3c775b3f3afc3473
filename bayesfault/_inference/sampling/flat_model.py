"""A PyMC model as fast functions of one flat vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from bayesfault._arrays import Array, Symbolic
from bayesfault._backend.compiling import (
    clone_replace,
    depends_on,
    initial_point,
    stable,
    with_gradients,
    without_tracebacks,
)
from bayesfault._backend.graph import observed_value, shortcuts_of
from bayesfault._backend.lazy import pt
from bayesfault._backend.tracing import traced
from bayesfault._errors import InputError
from bayesfault._model.hyperpriors import COORDINATE_SUFFIX

#: Pointwise log-likelihoods are stored for up to this many observations.
MOST_POINTWISE = 6000


def _terms(model: pm.Model) -> dict[str, Symbolic]:
    """Each variable's and potential's log density. In one call, since each rewrites the graph."""
    terms = model.basic_RVs + model.potentials
    return {own.name: logp for own, logp in zip(terms, model.logp(terms, sum=False), strict=True)}


def _log_density(model: pm.Model, terms: Mapping[str, Symbolic]) -> tuple[Symbolic, list[Symbolic]]:
    """`model.logp()` by its shortcuts, and the variables that it leaves out.

    Those are standard normal whatever the rest are, so they need no chain. One that a user's own
    term depends on stays in.
    """
    shortcuts = shortcuts_of(model)
    replaced = {name for shortcut in shortcuts for name in shortcut.replaces}
    others = [own.sum() for name, own in terms.items() if name not in replaced]
    quick = model.replace_rvs_by_values([shortcut.log_density for shortcut in shortcuts])
    density = sum([*quick, *others])
    independent: list[Symbolic] = []
    for name in filter(None, (shortcut.standard_normal for shortcut in shortcuts)):
        value = model.rvs_to_values[model[name]]
        if depends_on(density, value) or len(model.value_vars) == len(independent) + 1:
            density -= (value**2).sum() / 2
        else:
            independent.append(value)
    return density, independent


def hyperparameters_of(model: pm.Model) -> list[Symbolic]:
    """The free variables, other than the coordinates of fields."""
    return [v for v in model.free_RVs if not v.name.endswith(COORDINATE_SUFFIX)]


def _recorded(model: pm.Model, terms: Mapping[str, Symbolic]) -> dict[str, Symbolic]:
    """What is stored of each draw, by group and name."""
    kept = model.free_RVs + model.deterministics
    names = (f"posterior/{variable.name}" for variable in kept)
    graphs = dict(zip(names, model.replace_rvs_by_values(kept), strict=True))
    # Priors are in the sampler's coordinates, so a power of a log-normal one keeps its median.
    graphs |= {f"log_prior/{own.name}": terms[own.name].sum() for own in hyperparameters_of(model)}
    for variable in model.observed_RVs:
        rows = len(np.atleast_1d(observed_value(model, variable)))
        if variable.name != "pins" and rows <= MOST_POINTWISE:
            graphs[f"log_likelihood/{variable.name}"] = terms[variable.name]
    return graphs


def starting_point(model: pm.Model, values: Mapping[str, Any]) -> dict[str, Array]:
    """Hyperparameters at `values` and fields at their centres, in unconstrained coordinates."""
    point, fallback = {}, None
    for variable in model.free_RVs:
        name, transform = model.rvs_to_values[variable].name, model.rvs_to_transforms[variable]
        shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(variable.name, ())]
        own = variable.name in model.as_built[0]
        if own and variable.name.endswith(COORDINATE_SUFFIX):
            point[name] = np.zeros(shape)
        elif own and variable.name in values:
            value = np.resize(values[variable.name], shape).astype(float)
            if transform is not None:
                forward = transform.forward(value, *variable.owner.inputs)
                with np.errstate(all="ignore"):
                    value = forward.eval(mode="FAST_COMPILE")
            point[name] = np.nan_to_num(value, posinf=0, neginf=0)
        else:
            fallback = fallback or initial_point(model)
            point[name] = fallback[name]
    return point


class FlatModel:
    """`values` are the hyperparameters at which `start` lies."""

    @without_tracebacks
    def __init__(self, model: pm.Model, values: Mapping[str, Any]) -> None:
        if discrete := [variable.name for variable in model.discrete_value_vars]:
            raise InputError(
                f"sample needs continuous unknowns, and model.pymc has {', '.join(discrete)}. Sum "
                "over its values, or use pymc.sample and give the draws to model.run."
            )
        start, terms = starting_point(model, values), _terms(model)
        density, independent = _log_density(model, terms)
        walked = [variable for variable in model.value_vars if variable not in independent]
        ends = np.cumsum([start[variable.name].size for variable in walked], dtype=int)
        #: the part of a position that each variable takes
        self.slices = {
            variable.name: slice(end - start[variable.name].size, end)
            for variable, end in zip(walked, ends, strict=True)
        }
        #: the same, by the names that they have before any transform
        self.places = {model.values_to_rvs[own].name: self.slices[own.name] for own in walked}
        self._shapes = [start[variable.name].shape for variable in walked]
        self._independent_shapes = [start[variable.name].shape for variable in independent]
        self.start = np.concatenate([start[name].ravel() for name in self.slices])
        position = pt.vector()
        parts = dict(zip(walked, self.split(position), strict=True))
        density, *gradients = with_gradients(density, walked)
        gradient = pt.concatenate([own.ravel() for own in gradients])
        self._density = traced([position], clone_replace([density, gradient], parts), [self.start])
        graphs = _recorded(model, terms)
        self._names = list(graphs)
        self._results = traced(
            [position, *independent],
            clone_replace(stable(list(graphs.values())), parts),
            [self.start, *(start[variable.name] for variable in independent)],
        )

    def split(self, position: Array) -> list[Array]:
        pairs = zip(self.slices.values(), self._shapes, strict=True)
        return [position[part].reshape(shape) for part, shape in pairs]

    def density(self, position: Array) -> tuple[float, Array]:
        value, gradient = self._density([position])
        return float(value), gradient

    def results(self, positions: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        """Named values at each row of `positions`. Large ones are kept in single precision.

        `rng` draws the variables that need no chain; without it they are at their centres.
        """
        columns: dict[str, Array] = {}
        draw: Any = np.zeros if rng is None else rng.standard_normal
        for row, position in enumerate(positions):
            point = [position, *map(draw, self._independent_shapes)]
            for name, value in zip(self._names, self._results(point), strict=True):
                if row == 0:
                    large = np.size(value) > 20 and not name.endswith("coefficients")
                    single = large and name != "posterior/z"
                    shape = (len(positions), *np.shape(value))
                    columns[name] = np.empty(shape, np.float32 if single else float)
                columns[name][row] = value
        return columns
