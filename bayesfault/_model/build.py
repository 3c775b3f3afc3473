"""The joint posterior as a PyMC model.

P(a, Γ, σ², ρ², κ | d) ∝ P(d | a, Γ; σ²) · P(a; ρ²) · P(Γ | a; κ) · P(σ²) · P(ρ²) · P(κ)
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from bayesfault._backend.lazy import graph, pm
from bayesfault._data.collection import Datasets
from bayesfault._data.dataset import Dataset, State
from bayesfault._data.variables import Hyperprior, as_hyperprior
from bayesfault._errors import InputError
from bayesfault._geometry.fault import Fault
from bayesfault._geometry.segment import Segment
from bayesfault._model.context import Context
from bayesfault._model.couplings.base import Coupling
from bayesfault._model.held import Held
from bayesfault._model.potency_prior import PotencyPrior
from bayesfault._model.surface_prior import SurfacePrior


def build_model(
    fault: Fault,
    datasets: Sequence[Dataset],
    potency_prior: PotencyPrior | None,
    surface_prior: SurfacePrior,
    coupling: Coupling,
    priors: Mapping[str, Hyperprior] | None = None,
    held: Held | None = None,
    whiten_about: State | None = None,
) -> Any:
    """The `pymc.Model` of the surface `z` (km, on the grid of cells) and of the `potency` (m).

    `potency_prior` is None if no data see the potency. `priors` replaces hyperpriors, by the names
    of their variables, with a `LogNormal`, a PyMC `.dist` or a number. The density depends on these
    arguments and on `held`. `whiten_about`, such as `FaultModel.optimum`, only picks the
    coordinates that make it quick to sample.
    """
    parts = Parts(fault, datasets, potency_prior, surface_prior, coupling, priors or {})
    context, coupling = parts.context(held, whiten_about), coupling.for_potency(potency_prior)
    with pm.Model(coords=fault.coords, check_bounds=False) as model:
        hyperparameters = coupling.hyperparameters(context)  # P(σ²) P(ρ²) P(κ)
        potency = potency_prior and potency_prior.field(context, hyperparameters)  # P(a; ρ²)
        unknowns = coupling.join(context, hyperparameters, potency, surface_prior)  # P(Γ | a; κ)
        coefficients = pm.Deterministic("coefficients", unknowns.coefficients, dims="coefficient")
        unknowns = replace(unknowns, coefficients=coefficients)
        for dataset in coupling.observed(context.data):
            dataset.observe(unknowns)  # P(d | a, Γ; σ²)
        dims = tuple(name for name in ("x_km", "y_km", "node") if name in fault.coords)
        z_km = unknowns.at(fault.segment.cells.xy_km)[0]
        pm.Deterministic("z", z_km.reshape([model.dim_lengths[dim] for dim in dims]), dims=dims)
    graph.seal(model)
    return model


@dataclass(frozen=True, eq=False)
class Parts:
    """The first six arguments of `build_model`, by the same names: `FaultModel.parts`.

    `build_model(*parts)` builds them, and `dataclasses.replace` swaps one.
    """

    fault: Fault
    datasets: Sequence[Dataset]
    potency_prior: PotencyPrior | None
    surface_prior: SurfacePrior
    coupling: Coupling
    priors: Mapping[str, Hyperprior] = field(default_factory=dict)

    def __iter__(self) -> Any:
        priors = self.potency_prior, self.surface_prior
        return iter((self.fault, self.datasets, *priors, self.coupling, self.priors))

    @property
    def segment(self) -> Segment:
        return self.fault.segment

    @cached_property
    def data(self) -> Datasets:
        data = Datasets(self.datasets)
        if any(dataset.sees_potency for dataset in data) != (self.potency_prior is not None):
            raise InputError(
                "give a potency prior if any data see the potency, and None if none do."
            )
        return data

    def default_priors(self, data: Datasets | None = None) -> dict[str, Hyperprior]:
        """Each part's own hyperpriors, before `priors` replaces any."""
        data = data or self.data
        priors = {} if self.potency_prior is None else self.potency_prior.hyperpriors_for(data)
        for dataset in data:
            priors |= {name: as_hyperprior(own) for name, own in dataset.hyperpriors().items()}
        priors |= self.coupling.for_potency(self.potency_prior).hyperpriors(self.segment, data)
        priors |= {name: own for name, own in self.surface_prior.fixes.items() if name in priors}
        return priors | self.surface_prior.hyperpriors_for(data)

    def context(self, held: Held | None = None, whiten_about: State | None = None) -> Context:
        held, data = held or Held(), self.data
        if "redundancy" in held.values:
            data = data.with_redundancy(held.values["redundancy"])
        priors = self.default_priors(data)
        for name, prior in self.priors.items():
            if name not in priors:
                cause = f"priors has {name!r}, and the hyperparameters are {', '.join(priors)}."
                raise InputError(cause)
            if isinstance(prior, int | float) and not prior >= 0:
                raise InputError(f"priors[{name!r}] must be a LogNormal or a positive number.")
        fixed = {name: held.values[name] for name in priors if name in held.values}
        return Context(self.segment, data, priors | self._stated | fixed, held, whiten_about)

    @cached_property
    def _stated(self) -> dict[str, Hyperprior]:
        return {name: as_hyperprior(prior) for name, prior in self.priors.items()}
