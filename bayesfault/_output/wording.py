"""A run's result as a short table and three sentences. Every interval is 5% to 95%."""

from collections.abc import Mapping
from typing import Any

from bayesfault._setup.reference import DECISIVE_EVIDENCE

LAPLACE_CAVEAT = (
    "These error bars are Laplace's approximation, which can be too narrow: publish those of "
    "`sample`."
)
_BEND_LABELS = {
    "along_strike": "turn from end to end, °",
    "twist": "change of dip from end to end, °",
    "down_dip": "change of dip from top to bottom, °",
}


def _estimate(values: Mapping[str, Any], stem: str, suffix: str, style: str) -> tuple[str, str]:
    """The value, and its interval or nothing."""
    found = [values.get(stem + end + suffix) for end in ("", "_q05", "_q95")]
    if stem == "strike":  # an interval may pass through north
        found = [None if angle is None else round(angle) % 360 for angle in found]
    value, low, high = ("" if number is None else format(number, style) for number in found)
    return value, low and f"{low} to {high}"


def answer_table(summary: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Each quantity that the run has, with its estimate and its interval."""
    surface, bends = summary.get("surface", {}), summary.get("curvature", {})
    learned = {} if summary.get("locations_only") else summary.get("hyperparameters", {})
    moved = summary.get("prior_surface", {})
    other = summary.get("other_plane", {})
    rows = {
        "probability of the other nodal plane": _estimate(other, "probability", "", ".0%"),
        "mean strike, °": _estimate(surface, "strike", "_deg", "z.0f"),
        "mean dip, °": _estimate(surface, "dip", "_deg", "z.0f"),
        **{
            label: _estimate(bends.get(name, {}), "angle", "_deg", "+z.0f")
            for name, label in _BEND_LABELS.items()
        },
        "scatter of planes about the surface, °": _estimate(learned, "kappa_angle", "_deg", ".1f"),
        "rms move from the prior surface, km": _estimate(moved, "moved_rms", "_km", ".1f"),
        "Mw": _estimate(summary, "mw", "", ".2f"),
        "Mw without the catalogue's tensor": _estimate(summary, "mw_without_catalogue", "", ".2f"),
        "variance reduction": _estimate(summary, "variance_reduction", "", ".0%"),
    }
    return [(label, *cells) for label, cells in rows.items() if cells[0]]


def curvature_verdict(recipe: dict[str, Any]) -> list[str]:
    """One sentence, or none where the surface has no proper prior."""
    if (lead := recipe.get("log_evidence_over_plane")) is None:
        return []
    verdict = "The data do not show that it is curved"
    if lead > DECISIVE_EVIDENCE:
        slight = recipe.get("bend_deg", 90) < 0.5
        verdict = "The fault is flat to half a degree" if slight else "The fault is curved"
    needed = f"{DECISIVE_EVIDENCE:+.0f} is decisive"
    return [f"{verdict} (log evidence {lead:+.1f} over the best plane; {needed})."]


def _attitude(summary: dict[str, Any]) -> str:
    angles = (_estimate(summary["surface"], name, "_deg", "z.0f") for name in ("strike", "dip"))
    strike, dip = (f"{value}° ({ends})" if ends else f"{value}°" for value, ends in angles)
    size = f", with Mw {summary['mw']:.2f}" if "mw" in summary else ""
    return f"strikes {strike} and dips {dip}{size}"


def _band(summary: dict[str, Any]) -> str:
    width_km, learned = summary["surface"]["band_width_km"], summary["hyperparameters"]
    text = f"Where the data constrain the surface, its 90% band is {float(f'{width_km:.2g}'):g} km"
    text += " wide"
    if "scatter" in learned:
        is_offset = "depth_offset" in learned or "epicentre_offset" in learned
        text += (
            f", {'including an' if is_offset else 'without any'} offset that the hypocentres share"
        )
    if summary.get("error_bars") == "laplace":
        text += "; this is Laplace's approximation, so publish the band of `sample`"
    return f"{text}."


def answer(summary: dict[str, Any], segments: Mapping[str, dict[str, Any]] | None = None) -> str:
    """`segments` are the summaries of each, if there are several."""
    sentences = []
    if segments:
        each = "; ".join(f"{name} {_attitude(one)}" for name, one in segments.items())
        sentences.append(f"The fault has {len(segments)} segments: {each}.")
    elif "strike_deg" in summary["surface"]:
        sentences.append(f"On average the fault {_attitude(summary)}.")
    if "band_width_km" in summary["surface"]:
        sentences.append(_band(summary))
    return " ".join(sentences + curvature_verdict(summary["recipe"]))
