"""From the recipe's optimum, and a posterior if there is one, to a `Run`."""

import platform
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfault._arrays import Array
from bayesfault._config.model_file import with_paths
from bayesfault._data.catalogue.selection import FEWEST_RECORDS
from bayesfault._data.known_surface import KnownSurface
from bayesfault._data.variables import centre_of
from bayesfault._inference.fit.conflicts import conflict_warnings, conflicts_at
from bayesfault._inference.fit.laplace import laplace_departures
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._inference.fit.record_fit import surface_prior_of
from bayesfault._inference.sampling.sensitivity import prior_sensitivity, sensitivity_warnings
from bayesfault._model.surface_prior import BentPlane
from bayesfault._output import estimates, segments
from bayesfault._output.learned import held_by_data, hyperparameters, learned_notes
from bayesfault._output.modes import mode_warnings, separate_modes
from bayesfault._output.own_earth import describe_earth
from bayesfault._output.prior_surface import prior_columns, prior_summary, prior_warnings
from bayesfault._output.results import RUN_FORMAT_VERSION
from bayesfault._output.run import Run
from bayesfault._output.sheet_details import SheetDetails, describe_sheet, of_all_nodes, spread_of
from bayesfault._output.slip_on_cells import SheetSource
from bayesfault._output.source import describe_source, note_fit
from bayesfault._output.wording import answer
from bayesfault._setup.copies import places_of, portable, stored_files, without_folders
from bayesfault._setup.inputs import Inputs
from bayesfault._setup.problem import Piece, Problem

if TYPE_CHECKING:
    from bayesfault._inference.sampling.nuts import Posterior

_LIBRARIES = ("bayesfault", "numpy", "scipy")
_SAMPLING_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz")
#: Past this share of events on no segment, the segments say little of the catalogue.
_MOST_UNASSIGNED = 0.5


def assemble(
    inputs: Inputs, problem: Problem, optimum: Optimum, posterior: "Posterior | None" = None
) -> Run:
    settings, whole = problem.settings, problem.segment
    groups = (
        posterior.groups
        if posterior
        else {"posterior": _one_draw(optimum, problem.parts.fault.coords)}
    )
    draws, details = groups["posterior"], dict[str, xr.Dataset]()
    summary: dict[str, Any] = {"recipe": {"converged": optimum.converged} | optimum.summary}
    if settings.surface.prior == "plane":  # which cannot lead itself
        summary["recipe"].pop("log_evidence_over_plane", None)
    warnings = [*optimum.warnings, *problem.warnings]
    sources: Sequence[SheetSource | None] = [None] * len(whole.each)
    if optimum.data.linear:
        feedback, seed = str(settings.surface.feedback), settings.sampler.seed
        source = describe_source(optimum, feedback, draws if posterior else None, seed)
        details, summary, sources = source.details, summary | source.summary, source.sheets
        shape = draws["z"].shape[:2]
        draws = draws.assign(mw=(("chain", "draw"), source.mw.reshape(shape), {"units": "1"}))
        if posterior and source.slip_factors is not None:
            factors = source.slip_factors.reshape(*shape, -1).astype(np.float32)
            draws["slip_factor"] = ("chain", "draw", "cell"), factors, {"units": "1"}
        if source.rigidity_factors is not None:
            factors = source.rigidity_factors.reshape(shape)
            draws["rigidity_factor"] = ("chain", "draw"), factors, {"units": "1"}
        warnings += source.warnings
    _explain_others(optimum, draws["coefficients"].values.mean(axis=(0, 1)), details, summary)
    summary["conflicts"], discrepancy = conflicts_at(optimum, surface_prior_of(problem.parts))
    warnings += conflict_warnings(summary["conflicts"])
    laplace = None if posterior else laplace_departures(optimum)
    sheets = _sheets(problem, optimum, draws, sources, laplace, discrepancy)
    if optimum.data.linear:
        for sheet, earth in zip(sheets, describe_earth(optimum, draws), strict=True):
            sheet.details["earth"] = earth
    surfaces = [own.details["surface"] for own in sheets]
    for known in (own for own in problem.parts.data if isinstance(own, KnownSurface)):
        for sheet, surface, points in zip(sheets, surfaces, known.at_nodes, strict=True):
            surface.update(prior_columns(surface, points))
            sheet.summary.update(prior_summary([surface]))
        summary |= prior_summary(surfaces)
        warnings += prior_warnings(summary)
    if problem.pieces:
        named = dict(zip((own.name for own in whole.each), sheets, strict=True))
        warnings += [f"{name}: {text}" for name, own in named.items() for text in own.warnings]
        area_km2 = sum(own.summary["surface"]["area_km2"] for own in sheets)
        summary |= {
            "segments": list(named),
            "surface": {"area_km2": area_km2} | spread_of(surfaces),
        }
        if "records" in sheets[0].details:
            tables = {name: own.details["records"] for name, own in named.items()}
            details["records"] = segments.all_records(optimum, tables)
            warnings += [
                f"{name}: hardly any event lies on it, so its surface is only the prior."
                for name in named
                if details["records"][f"probability_{name}"].sum() < FEWEST_RECORDS
            ]
            warnings += segments.level_layers(named)
            if (share := float(details["records"]["probability_none"].mean())) > _MOST_UNASSIGNED:
                warnings.append(f"{share:.0%} of the events lie on none of the segments.")
    else:
        details, summary = details | sheets[0].details, summary | sheets[0].summary
        warnings += sheets[0].warnings
    if optimum.orientations is not None and not optimum.orientations.mechanisms.oriented.any():
        summary["locations_only"] = True
    if problem.segment_search:
        summary["segment_search"] = list(problem.segment_search)
        by_hand = "stating one more under [[segments]] in model.toml"
        warnings = [text.replace("--segments auto", by_hand) for text in warnings]

    problems = list(posterior.problems) if posterior else []
    if posterior:
        summary["diagnostics"] = posterior.diagnostics
        if problems:
            weights = [own.weight + 1e-9 for own in sheets]
            summary["modes"] = separate_modes(optimum, groups, sheets[0].sheet, weights)
            warnings += mode_warnings(summary["modes"])
        constrained = of_all_nodes(surfaces, "constrained") > 0
        summary["prior_sensitivity"] = prior_sensitivity(groups, constrained)
        warnings += _sampler_warnings(posterior) + sensitivity_warnings(
            summary["prior_sensitivity"]
        )
    if not optimum.converged and (optimum.data.linear or not posterior):
        problems.append("the recipe did not settle on one surface")
    groups = groups | {"posterior": segments.with_nodes(draws, [own.draws for own in sheets])}
    stored, files = portable(settings, inputs.copies), stored_files(inputs.copies)
    places = places_of(inputs.copies)
    libraries = _LIBRARIES + (_SAMPLING_LIBRARIES if posterior else ())
    summary = {
        "format_version": RUN_FORMAT_VERSION,
        "command": "sample" if posterior else "fit",
        "error_bars": "nuts" if posterior else "laplace",
        "answer": "",
        "converged": not problems,
        "not_converged_because": problems,
        "warnings": warnings,
        "defaults": [*problem.notes, *learned_notes(settings, optimum)],
        "held": optimum.held.listed() + held_by_data(optimum),
        "surface": summary["surface"],
        "hyperparameters": hyperparameters(optimum, groups),
        "families": list(problem.families),
        **summary,
        "seed": settings.sampler.seed,
        "inputs": {Path(places[name]).name: digest for name, digest in inputs.checksums.items()},
        "versions": {"python": platform.python_version()} | {k: version(k) for k in libraries},
    }
    summary = without_folders(summary, inputs.copies)
    rows = estimates.moment_rows(summary) if problem.pieces else sheets[0].estimates
    details["estimates"] = estimates.table_of(
        rows | estimates.kappa_rows(summary["hyperparameters"])
    )
    results = Run(summary, details, groups, sheets[0].sheet, stored, files)
    if problem.pieces:
        return _with_segments(results, problem.pieces, sheets, inputs)
    summary["answer"] = answer(summary)
    return results


def _sheets(
    problem: Problem,
    optimum: Optimum,
    draws: xr.Dataset,
    sources: Sequence[SheetSource | None],
    laplace: Array | None,
    discrepancy: Array,
) -> list[SheetDetails]:
    prior, root = problem.parts.surface_prior, None
    if isinstance(prior, BentPlane) and prior.hyperpriors():
        centres = {name: centre_of(own) for name, own in problem.parts.priors.items()}
        root = prior.modes / np.sqrt(prior.precisions(prior.typical | centres))
    if not problem.pieces:
        return [describe_sheet(problem, optimum, draws, sources[0], laplace, discrepancy, root)]
    return [
        describe_sheet(
            segments.piece_with_events(problem, optimum, index),
            segments.optimum_on(optimum, index, piece.segment),
            segments.draws_on(draws, optimum, index),
            sources[index],
            None if laplace is None else laplace[:, problem.segment.splines.slices[index]],
            discrepancy[:, problem.segment.splines.slices[index]],
            None if root is None else root[problem.segment.splines.slices[index]],
        )
        for index, piece in enumerate(problem.pieces)
    ]


def _with_segments(
    whole: Run, pieces: Sequence[Piece], sheets: Sequence[SheetDetails], inputs: Inputs
) -> Run:
    """Each segment's own results have what all of them share, such as the fit to the data."""
    of_whole: tuple[str, ...]
    of_whole = ("segments", "segment_search", "modes", "moment_tensor", "mw_q05", "mw_q95")
    of_whole += ("prior_surface",)
    shared = {key: value for key, value in whole.summary.items() if key not in of_whole}
    fits = {name: own for name, own in whole.details.items() if name != "records"}
    statistics = {k: v for k, v in whole.groups.items() if k == "sample_stats"}
    learned, each = shared["hyperparameters"], {}
    for index, (piece, own) in enumerate(zip(pieces, sheets, strict=True)):
        summary = shared | own.summary
        summary["hyperparameters"] = segments.split_hyperparameters(learned, index)
        summary["defaults"] = [
            "segment: one of several; only the whole run's model file repeats it",
            *shared["defaults"],
        ]
        summary["answer"] = answer(summary)
        settings = piece.settings.model_copy(update={"sampler": whole.settings.sampler})
        settings = with_paths(portable(settings, inputs.copies), "../{}".format)
        groups = {"posterior": own.draws} | statistics
        each[piece.segment.name] = Run(
            summary,
            fits | own.details | {"estimates": estimates.table_of(own.estimates)},
            groups,
            own.sheet,
            settings,
            {},
        )
    summary = whole.summary | {"hyperparameters": segments.split_hyperparameters(learned, None)}
    summary["answer"] = answer(summary, {name: own.summary for name, own in each.items()})
    surfaces = segments.named_surfaces(
        {name: own.groups["posterior"] for name, own in each.items()}
    )
    groups = whole.groups | {"posterior": whole.groups["posterior"].assign(surfaces.data_vars)}
    return replace(whole, summary=summary, groups=groups, segments=each)


def _sampler_warnings(posterior: "Posterior") -> list[str]:
    found, warnings = posterior.diagnostics, []
    if not posterior.problems and (diverged := found["divergences"]):
        warnings.append(f"Divergent transitions: {diverged}. The far tails may be under-explored.")
    if cut := found["reached_max_treedepth"]:
        warnings.append(
            f"{cut} of {found['chains'] * found['draws']} trajectories stopped at the largest tree "
            "depth. That slows the chains and does not bias them; judge them by R̂ and ESS."
        )
    return warnings


def _explain_others(
    optimum: Optimum, coefficients: Array, details: dict[str, xr.Dataset], summary: dict[str, Any]
) -> None:
    """A user's data on the surface follow the waveforms and geodesy, as further fits."""
    state = replace(optimum.state, coefficients=coefficients)
    for data in optimum.data.on_surface:
        if (explained := data.explain(state)) is None:
            continue
        if {"observed", "predicted"} <= set(explained):
            row = {"records": explained["observed"].size, "sigma": None}
            note_fit(data.name, explained, row, details, summary)
        else:
            details[f"{data.name}_fit"] = explained


def _one_draw(optimum: Optimum, coords: dict[str, Any]) -> xr.Dataset:
    nodes = {dim: coords[dim] for dim in ("x_km", "y_km", "node") if dim in coords}
    z_km = optimum.state.cells.z_km.reshape([len(line) for line in nodes.values()])
    fit = xr.Dataset(
        {"z": (tuple(nodes), z_km), "coefficients": ("coefficient", optimum.coefficients)}, nodes
    )
    for name in fit.variables.keys() - {"node"}:
        fit[name].attrs["units"] = "km"
    return fit.expand_dims(chain=[0], draw=[0])
