"""The priors and the coupling that the settings and the data call for."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesfault._config.settings import LogNormal, Settings, Surface
from bayesfault._data.catalogue.mechanisms import TYPICAL_ANGLE_DEG
from bayesfault._data.collection import Datasets
from bayesfault._data.variables import Hyperprior, centre_of
from bayesfault._errors import InputError
from bayesfault._geometry.fault import Fault
from bayesfault._geometry.rupture_size import GRID_ROOM
from bayesfault._model.build import Parts
from bayesfault._model.couplings.conditional import Conditional, leading_records
from bayesfault._model.couplings.constrained import Constrained
from bayesfault._model.potency_prior import FreeTensors
from bayesfault._model.slip.field import Slip, bend_priors
from bayesfault._model.surface_prior import BentPlane, Plane, ThirdDifference


def resolved_surface(
    settings: Settings, data: Datasets, is_field: bool, notes: list[str], source: str | None
) -> Surface:
    """`[surface]`, with the coupling, the potency, the feedback and the prior chosen."""
    surface, static = settings.surface, data.feel_position
    coupling, potency, feedback = surface.coupling, surface.potency, surface.feedback
    if coupling is None:
        coupling, reason = (
            "constrained",
            "each cell's or event's plane may lean a little from the surface",
        )
        if is_field and not data.linear and (data.field is None or surface.field_coupling):
            coupling, reason = "conditional", "the paper's: the potency leads the surface"
        notes.append(f"coupling: {coupling} ({reason})")
    if potency == "slip" and (coupling == "conditional" or not data.linear):
        cause = 'potency "slip" is for geodesy and waveforms, under the constrained coupling.'
        raise InputError(cause, source)
    if potency is None and static and coupling == "constrained":
        potency = "slip"
        notes.append("potency: slip on the fault, since GNSS and InSAR cannot fix whole tensors")
    elif potency is None and (data.linear or data.field):
        potency = "tensors"
    joint_tensors = (coupling, potency) == ("constrained", "tensors")
    timed = joint_tensors and any(own.feels_timing for own in data.linear)
    if feedback == "marginal" and not timed:
        cause = 'feedback "marginal" needs waveforms, free tensors and the constrained coupling.'
        raise InputError(cause, source)
    if data.linear and feedback is None:
        feedback, reason = "frozen", "the paper's"
        if static and potency == "slip":
            feedback, reason = "exact", "the Green's functions move with the surface"
        elif timed:
            feedback, reason = "marginal", "arrival times tell where the sources are"
        notes.append(f"geometry feedback: {feedback} ({reason})")
    if not data.linear and feedback is not None:
        raise InputError("feedback applies to waveforms and geodesy only.", source)
    if settings.recipe.starts > 1 and (not data.linear or potency == "slip"):
        cause = "starts are for the recipe that moves the sources: waveforms, with free tensors."
        raise InputError(cause, source)
    if feedback == "exact" and potency != "slip":
        raise InputError('feedback "exact" needs potency "slip".', source)
    if feedback == "linearised" and joint_tensors:
        cause = 'feedback "linearised" needs the conditional coupling, or potency "slip".'
        raise InputError(cause, source)
    prior = surface.prior or ("third-difference" if coupling == "conditional" else "bent-plane")
    if prior != "third-difference" and surface.smoothing != "auto":
        cause = f'smoothing = {surface.smoothing} needs prior = "third-difference" under [surface].'
        raise InputError(cause, source)
    changes = {"coupling": coupling, "potency": potency, "feedback": feedback, "prior": prior}
    return surface.model_copy(update=changes | {"field_coupling": None})


def parts_for(settings: Settings, fault: Fault, data: Datasets) -> tuple[Parts, list[str]]:
    """For resolved settings. Also the names of the hyperpriors that the model has no use for."""
    surface, feedback = settings.surface, settings.surface.feedback or "frozen"
    segment = fault.segment
    coupling = Conditional(surface.energy) if surface.coupling == "conditional" else Constrained()
    potency_prior: Any = None
    if data.linear or data.field:
        kind: Any = Slip if surface.potency == "slip" else FreeTensors
        potency_prior = kind(feedback)
    kinds = {"bent-plane": BentPlane, "plane": Plane, "third-difference": ThirdDifference}
    prior = kinds[str(surface.prior)](segment)
    parts = Parts(fault, data, potency_prior, prior, coupling)

    priors: dict[str, Hyperprior] = dict(settings.priors.by_variable())
    defaults = parts.default_priors()
    unused = [name for name in priors if name not in defaults]
    if surface.kappa != "auto":
        priors["kappa"] = surface.kappa
    if surface.smoothing != "auto" and "roughness" in priors:
        del priors["roughness"]
        unused.append("roughness")
    if isinstance(surface.smoothing, float):
        priors["roughness"] = surface.smoothing
    elif surface.smoothing == "none":
        kappa = centre_of(priors.get("kappa", defaults["kappa"]))
        if not isinstance(potency_prior, Slip):
            kappa = leading_records(segment, data).kappa_of(TYPICAL_ANGLE_DEG)
        parts = replace(parts, surface_prior=ThirdDifference(segment, off_at_kappa=kappa))
    elif isinstance(potency_prior, Slip):
        priors = bend_priors(segment) | priors
    elif data.linear:
        # A trace wanders by as much over the rupture alone, which fills only part of the grid.
        usual = GRID_ROOM * centre_of(bend_priors(segment)["strike_bend"])
        priors.setdefault("strike_bend", LogNormal(median=usual, log_sd=0.6))
    if data.field and data.field.records.redundancy_is_stated and surface.coupling == "constrained":
        # The length at which one independent patch holds that many cells.
        records = data.field.records
        extra_km2 = records.independent_area_km2 - records.layout.cell_area_km2
        priors.setdefault("tilt_length", float(np.sqrt(extra_km2 / (2 * np.pi))))
    return replace(parts, priors={k: v for k, v in priors.items() if k in defaults}), unused
