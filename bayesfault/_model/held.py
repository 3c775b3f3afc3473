"""What is taken from a first fit and then held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._data.gaussian import Gaussian
from bayesfault._data.linear import LinearData, LinearSystem

if TYPE_CHECKING:
    from bayesfault._model.slip.marginal import SlipMarginal

_MEANINGS = {
    "kappa": "κ, km⁻²",
    "smoothing_kappa": "the κ at which the smoothing was learned, km⁻²",
    "roughness": "the roughness of the surface, km⁻¹",
    "strike_bend": "the size of the surface's bend along strike, degrees",
    "dip_bend": "the size of the surface's bend down dip, degrees",
    "bend_length": "the length of the surface's bend, km",
    "tilt_length": "the correlation length of the errors of the tensors' planes, km",
    "tilt_noise": "the part of that error which is independent from cell to cell",
    "redundancy": "how many neighbouring records count as one",
    "cell_redundancy": "how many neighbouring cells count as one",
    "bias": "the shared rotation of the mechanisms, degrees",
    "scatter": "the scatter of the hypocentres, km",
    "depth_offset": "by how much the hypocentres are all too deep, km",
    "epicentre_offset": "by how much they are all too far east and north, km",
    "slip_direction": "the direction in which the events slip, times its concentration",
    "outlier_share": "the share of events off the fault",
    "event_kappa": "κ of the catalogue's events, km⁻²",
    "potency_length_km": "the correlation length of the potency, km",
}


@dataclass(frozen=True, eq=False)
class Held:
    """Estimates that the density depends on. `FaultModel.held` has those of the recipe.

    What is left out takes a neutral value: the reference plane, equal weights, the noise as stated.
    Surfaces are (K,) coefficients in km, and normals are (n, 3) in the segment's axes.
    """

    #: numbers, by name; one that names a hyperparameter fixes it
    values: Mapping[str, Any] = field(default_factory=dict)
    surface: Array | None = None  #: where H is evaluated, or tabulated about
    linearised_about: Array | None = None  #: the surface about which the coupling is expanded
    #: the `sigma` and `rho` whose best potency it is expanded about; both are still sampled
    scales: Mapping[str, Any] | None = None
    reference_normals: Array | None = None  #: of two nodal planes, the nearer to these is the fault
    normals: Array | None = None  #: n* of the best potency, for the Hessian of the energy
    weights: Array | None = None  #: (n,) how much each record's plane counts
    #: data on the surface that the coupling takes in, to second order, by name
    terms: Mapping[str, Gaussian] = field(default_factory=dict)
    #: each data set's equation on `surface`, with the errors that it has learned
    systems: Mapping[LinearData, LinearSystem] = field(default_factory=dict)
    #: the data sets that slip was fitted to, and their likelihood with its prior and their noise
    slip: "tuple[tuple[LinearData, ...], SlipMarginal] | None" = None

    def listed(self) -> list[dict[str, Any]]:
        """Each item's `name` and `meaning`, and its `value` where that is a few numbers."""
        items = [
            {
                "name": name,
                "meaning": _MEANINGS.get(name, name),
                "value": np.squeeze(value).tolist(),
            }
            for name, value in self.values.items()
        ]
        learned = [data.name for data, system in self.systems.items() if system.learns_noise]
        others = {
            "surface": (
                self.surface is not None,
                "the surface that H is evaluated or tabulated on",
            ),
            "linearised_about": (
                self.linearised_about is not None,
                "the surface and the potency about which the coupling is expanded",
            ),
            "noise_ratios": (
                self.scales is not None and np.size(self.scales["sigma"]) > 1,
                "the ratios of the data sets' σ",
            ),
            "nodal_planes": (self.reference_normals is not None, "which nodal plane is the fault"),
            "weights": (self.weights is not None, "how much each record's plane counts"),
            "jumps": (
                self.slip is not None and any(view.jumps for view in self.slip[1].views),
                "which parts of an interferogram have an offset of their own",
            ),
            "waveform_errors": (
                bool(learned),
                f"the error covariance and the prior in time of {', '.join(learned)}",
            ),
        } | {
            f"{name}_term": (True, f"the likelihood of {name}, to second order")
            for name in self.terms
        }
        return items + [{"name": k, "meaning": text} for k, (held, text) in others.items() if held]
