"""The report's words and numbers."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from bayesfault._config.model_file import model_text, with_paths
from bayesfault._inference.sampling.sensitivity import FEWEST_DRAWS
from bayesfault._output.evidence import Evidence
from bayesfault._output.report.markup import pieces
from bayesfault._output.results import Results

aside, heading, table = pieces.aside, pieces.heading, pieces.table
_MOST_EVENTS, _MOST_SEGMENTS = 10, 30
#: The stem and the unit of a key of the summary, and what to call it.
_QUANTITIES = (
    ("strike", "_deg", "mean strike (°)"),
    ("dip", "_deg", "mean dip (°)"),
    ("area", "_km2", "area (km²)"),
    ("mw", "", "Mw"),
    ("kappa", "", "κ, how closely the surface follows the planes (km⁻²)"),
    ("kappa_angle", "_deg", "κ as the scatter of one plane (°)"),
    ("tilt_length", "", "correlation length of the planes' errors (km)"),
    ("tilt_noise", "", "their independent error, over the shared one"),
    ("strike_bend", "", "bend of the surface along strike (°)"),
    ("dip_bend", "", "bend of the surface down dip (°)"),
    ("bend_length", "", "correlation length of its curvature (km)"),
    ("roughness", "", "roughness of the surface (km⁻¹)"),
    ("sigma", "", "σ, scale of the noise"),
    ("rho", "", "ρ, scale of the potency"),
    ("rupture_length", "", "length of the patch that slipped (km)"),
    ("rupture_width", "", "its width (km)"),
    ("mean_rake", "", "its mean rake on the reference plane (°)"),
    ("model_error_scale", "", "smooth error of the elastic model, over model_error"),
    ("layering", "", "effect of the elastic layers, over that of the stated or typical ones"),
    ("apparent_depth", "", "depth at which slip acts on the data, over its true depth"),
    ("model_error_length", "", "length of the elastic model's error (km)"),
    ("off_fault_share", "", "slip on small faults nearby, over the fault's"),
    ("scatter", "", "scatter of the hypocentres (km)"),
    ("depth_offset", "", "error in depth that the hypocentres share (km)"),
    ("epicentre_offset", "", "their shared error to the east and north (km)"),
    ("outlier_share", "", "share of events off the fault"),
    ("bias", "", "shared rotation of the mechanisms about x, y, z (°)"),
    ("redundancy", "", "records that count as one"),
)


def with_segments(describe: Callable[[Results], str], run: Results) -> str:
    """What `describe` says of the whole run, and then of each segment under its name."""
    page = describe(run)
    for name, own in list(run.segments.items())[:_MOST_SEGMENTS]:
        if body := describe(own):
            page += heading(f"Segment {name}") + body
    return page


def segments(run: Results) -> str:
    """A row for each, and the numbers of segments that were tried."""
    columns = {"strike_deg": "Strike (°)", "dip_deg": "Dip (°)", "area_km2": "Area (km²)"}
    columns |= {"z_sd_constrained_km": "Standard deviation of z (km)", "mw": "Mw"}
    found = {name: own.summary | own.summary["surface"] for name, own in run.segments.items()}
    columns = {k: label for k, label in columns.items() if any(k in own for own in found.values())}
    rows = [[name, *map(own.get, columns)] for name, own in found.items()]
    page = table(["Segment", *columns.values()], rows) if rows else ""
    if search := run.summary.get("segment_search"):
        keys = "segments", "proposal", "score", "gain", "gain_se"
        rows = [[*map(row.get, keys), "yes" if row["kept"] else "no"] for row in search]
        note = "The score is the log predictive density of data left out; higher is better. "
        note += "The gain is what the proposal adds to it."
        heads = ["Segments", "Proposal", "Score", "Gain", "Standard error of the gain", "Kept"]
        page += heading("How many segments?") + aside(note) + table(heads, rows)
    return page


def _by_data_set(row: list[Any], names: list[str]) -> list[list[Any]]:
    """σ has a value for each set of data, and each gets a row."""
    label, *cells = row
    if not (label.startswith("σ") and isinstance(cells[0], list) and len(cells[0]) == len(names)):
        return [row]
    return [[f"{label} of {name}", *(c and c[k] for c in cells)] for k, name in enumerate(names)]


def estimates(run: Results) -> str:
    summary = run.summary
    values = summary | summary.get("surface", {}) | summary.get("hyperparameters", {})
    ends = ("_q05", "_q95") if len(run.sheet.uncertain.draws) > 1 else ()
    rows = [
        [label, values[stem + unit], *(values.get(stem + end + unit) for end in ends)]
        for stem, unit, label in _QUANTITIES
        if stem + unit in values
    ]
    sets = list(summary.get("data", ()))
    rows = [own for row in rows for own in _by_data_set(row, sets)]
    page = table(["Quantity", "Estimate", "5%", "95%"][: 2 + len(ends)], rows) if rows else ""
    if len(summary.get("families", ())) > 1:
        labels = {"strike_deg": "Strike (°)", "dip_deg": "Dip (°)", "log_evidence": "Log evidence"}
        labels |= {"probability": "Probability"} if "probability" in summary["families"][0] else {}
        rows = [[family[key] for key in labels] for family in summary["families"]]
        page += heading("Families of planes")
        page += table(list(labels.values()), rows)
    if modes := summary.get("modes"):
        labels = {"weight": "Weight", "distance_km": "From the first (km)"}
        labels |= (
            {"strike_deg": "Strike (°)", "dip_deg": "Dip (°)"} if "dip_deg" in modes[0] else {}
        )
        rows = [[", ".join(map(str, own["chains"])), *map(own.get, labels)] for own in modes]
        page += heading("Surfaces that the chains do not move between")
        page += table(["Chains", *labels.values()], rows)
    return page


def doubtful_events(run: Results) -> str:
    records = run.details.get("records")
    if records is None:
        return ""
    off = "probability_none" if "probability_none" in records else "p_outlier"
    if not (chance := records[off].values).any():
        return ""
    names = {"line": "Line", "name": "Name", "magnitude": "Magnitude", "depth_km": "Depth (km)"}
    names |= {"distance_km": "Distance (km)", off: "P(off the fault)"}
    names = {name: label for name, label in names.items() if name in records}
    rows = np.argsort(-chance, kind="stable")[:_MOST_EVENTS]
    cells = zip(*(records[name].values[rows] for name in names), strict=True)
    note = f"{np.sum(chance > 0.5)} of {len(chance)} records are more likely off the fault than on "
    note += "it. These are the likeliest to be off; events.csv has them all."
    return aside(note) + table(list(names.values()), cells)


def evidence(found: Sequence[Evidence]) -> str:
    if not found:
        return ""
    labels = {"distance_km": "Distance (km)", "plane_km": "Plane (km)", "held": "Held"}
    labels |= {"width_km": "Width (km)", "covered": "Covered"}
    rows = []
    for own in found:
        cells = {k: f"{v:.2f}" if k.endswith("km") else f"{v:.0%}" for k, v in own.measures.items()}
        kind = "a trace" if own.is_trace else "points at depth"
        rows.append([own.name, kind, len(own.position), own.error_km, *map(cells.get, labels)])
    note = (
        "Distance is the median distance from the surface, and Plane is the same for the reference "
        "plane. Held is the share inside the 90% band, widened by the evidence's own error. Width "
        "is the median width of that band. Covered is the share that the surface reaches; the "
        "other measures are of those points. A trace is thinned to one point per km², and put at "
        "a depth of 0.2 km. These are a test only if the run did not use the same points."
    )
    return table(["File", "Read as", "Points", "Error (km)", *labels.values()], rows) + aside(note)


def data_sets(run: Results) -> str:
    rows = []
    for name, row in run.summary.get("data", {}).items():
        rows.append([name, row["records"], row["sigma"], row["variance_reduction"]])
        if len(phases := row.get("phases", {})) > 1:
            for phase, own in phases.items():
                rows.append([f"{name}, {phase}", own["records"], None, own["variance_reduction"]])
    return table(["Data", "Records", "σ", "Variance reduction"], rows) if rows else ""


def _entries(values: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    return ((key, value) for key, value in values.items() if not isinstance(value, list | dict))


def recipe(run: Results) -> str:
    if not (found := run.summary.get("recipe")):
        return ""
    page = table(["Recipe", "Value"], _entries(found))
    if len(starts := found.get("starts", [])) > 1:
        rows = [[k, s["abic"], s["converged"], s["distance_km"]] for k, s in enumerate(starts, 1)]
        page += table(["Start", "ABIC", "Converged", "From the best (km)"], rows)
    if "feedback" in run.summary:
        page += table(["Geometry feedback", "Value"], _entries(run.summary["feedback"]))
    return page


def once(describe: Callable[[Results], str], run: Results) -> str:
    """What `describe` says of the whole run; failing that, of each segment."""
    return describe(run) or with_segments(describe, run)


def diagnostics(run: Results) -> str:
    found = run.summary.get("diagnostics")
    if not found:
        return ""
    rows = [[k, row["rhat_max"], row["ess_bulk_min"]] for k, row in found["variables"].items()]
    note = f"{found['chains']} chains of {found['draws']} draws, with {found['divergences']} "
    note += "divergent transitions. R̂ and ESS are ArviZ's, at the worst element of each variable."
    if (cut := found.get("reached_max_treedepth")) is not None:
        note += f" Trajectories that stopped at the largest tree depth: {cut}."
    return aside(note) + table(["Variable", "Largest R̂", "Least bulk ESS"], rows)


def assumptions(run: Results) -> str:
    """What was held, and how much each hyperprior matters. A run of format 1 recorded neither."""
    if (held := run.summary.get("held")) is None:
        return ""
    page = heading("Estimated, and then held fixed")
    if held:
        page += aside("The error bars leave out the uncertainty of these.")
        page += table(["Held", "Value"], [[item["meaning"], item.get("value")] for item in held])
    else:
        page += aside("Nothing.")
    page += heading("Sensitivity to the priors")
    if not (found := run.summary.get("prior_sensitivity")):
        if len(run.sheet.draws) < FEWEST_DRAWS:
            return page + aside(f"This needs {FEWEST_DRAWS} draws, from bayesfault sample.")
        return page + aside("No hyperparameter was sampled.")
    rows = [
        [
            row["variable"],
            row["prior"],
            row["surface_shift_km"],
            f"{row['band_change']:+.0%}",
            "no" if (row["pareto_k"] or 0) > 0.7 else "yes",
        ]
        for row in found
    ]
    note = "Each hyperprior is made 1.4 times wider or narrower by reweighting the draws. The "
    note += "figures are medians over the constrained nodes. Changes of 2% or so are chance."
    heads = ["Prior of", "Made", "The surface moves (km)", "The 90% band changes", "Reliable"]
    return page + aside(note) + table(heads, rows)


def _without_folder(path: str) -> str:
    """An earlier release stored large inputs by their absolute paths, on any system."""
    return PureWindowsPath(path).name if PureWindowsPath(path).root else path


def settings(run: Results) -> str:
    summary = next(iter(run.each.values())).summary | run.summary
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    model = model_text(with_paths(run.settings, _without_folder))
    seed = "" if summary["seed"] is None else f"Seed {summary['seed']}. "
    return (
        heading("Chosen from the data")
        + pieces.bullets(summary["defaults"])
        + heading("model.toml")
        + pieces.listing(model)
        + (table(["Input", "Checksum"], summary["inputs"].items()) if summary["inputs"] else "")
        + aside(f"{seed}Made with {versions}.")
    )
