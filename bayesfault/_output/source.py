"""What waveforms and geodesy say about the source: slip, moment, and how well they are fitted."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesfault._arrays import Array, spread_rows
from bayesfault._data.dataset import State
from bayesfault._data.geodetic.displacement import Displacements
from bayesfault._data.linear import Potency
from bayesfault._data.moment import moment_per_slip
from bayesfault._geometry import tensors
from bayesfault._geometry.cells import Cells
from bayesfault._inference.fit.optimum import Optimum
from bayesfault._inference.fit.potency_fit import slip_inversion
from bayesfault._output.own_earth import end_to_end, offsets_km
from bayesfault._output.quantities import interval
from bayesfault._output.slip_on_cells import SheetSource, magnitudes, sheet_source

_COSTLY_DRAWS = 16
#: Static data see potency, and not the rock's stiffness: 7% in Vs and 4% in density.
_RIGIDITY_LOG_SD = 0.15


@dataclass(eq=False)
class Source:
    sheets: list[SheetSource] = field(default_factory=list)
    mw: Array = field(default_factory=lambda: np.zeros(0))  #: (draws,) of the whole fault
    #: (draws, cells) take the potency that waveforms alone see to the true one
    slip_factors: Array | None = None
    #: (draws,) the true rigidity over that of the layers, where static data alone see the slip
    rigidity_factors: Array | None = None
    details: dict[str, xr.Dataset] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Draw:
    cells: Cells
    potency: Array  #: (cells, 5) per unit of the area that the data's operator was built on
    values: dict[str, Any]  #: every variable, by name


def describe_source(
    optimum: Optimum, feedback: str, posterior: xr.Dataset | None, seed: int | None
) -> Source:
    views, datasets = optimum.slip.marginal.views if optimum.slip else [], optimum.data.linear
    solved_on = replace(optimum.state, coefficients=optimum.history[-1])
    cells, potency, rng = solved_on.cells, solved_on.potency, np.random.default_rng(seed)
    assert potency is not None
    draws = [] if posterior is None else _draws(optimum, posterior)
    source, moment_per_m = Source(), moment_per_slip(optimum.data, cells)

    described = solved_on if posterior is None else _posterior_mean(optimum, posterior)
    if posterior is None and optimum.slip is not None:  # its systems are on the apparent cells
        stretch = cells.area_km2 / optimum.slip.apparent_cells.area_km2
        described = replace(solved_on, potency=potency * stretch[:, None])
    for index, data in enumerate(datasets):
        state = described
        if isinstance(data, Displacements) and posterior is not None and "layering" in posterior:
            data = data.with_layering(float(posterior["layering"].mean()))
        if views and (inverted := views[index].inversion):  # its histories have their own ρ
            own = {"sigma": np.full(len(views), inverted[1].sigma), "rho": inverted[1].rho}
            state = replace(state, values=own)
        explained = data.explain(state)
        if "moment_rate" in explained and draws:
            rates = [
                data.explain(replace(state, potency=draw.potency), rng)["moment_rate"]
                for draw in draws
            ]
            explained["moment_rate_draws"] = xr.concat(rates, "draw")
        row = {"records": len(data), "sigma": data.potency_in(solved_on).sigma}
        note_fit(data.name, explained, row, source.details, source.summary)
        if data.feels_timing:
            _note_waveforms(data, explained, optimum, moment_per_m, posterior is not None, source)
    source.summary["variance_reduction"] = _variance_reduction(source.details.values())

    drawn = shear = potency[None]
    if posterior is not None:
        cells, drawn = _on_the_mean_surface(optimum, cells, posterior)
        shear, moment_per_m = drawn, moment_per_slip(optimum.data, cells)
    elif optimum.slip is None:
        inversion = slip_inversion([data.linearise(solved_on) for data in datasets], cells)
        shear = inversion.coefficients.reshape(1, -1, 5)
        source.summary["abic_shear"] = inversion.abic
    if optimum.slip is None and all(data.feels_timing for data in datasets):
        source.slip_factors = _unresolved(datasets, cells, moment_per_m[:, None] * drawn, rng)
        sizes_nm = moment_per_m * np.linalg.norm(drawn, axis=2)
        drawn, shear = (own * source.slip_factors[..., None] for own in (drawn, shear))
        gains = np.average(source.slip_factors, axis=1, weights=sizes_nm)
        for fit in source.details.values():
            if "moment_rate" in fit:
                fit["moment_rate"].values *= gains.mean()
            if "moment_rate_draws" in fit:
                fit["moment_rate_draws"] *= xr.DataArray(
                    gains[spread_rows(len(gains), _COSTLY_DRAWS)], dims="draw"
                )
    total = tensors.from_coefficients(moment_per_m @ drawn.mean(axis=0))
    source.summary["moment_tensor"] = dict(
        zip(tensors.USE_NAMES, tensors.to_up_south_east(total).tolist(), strict=True)
    )
    fine_m, stiffer = np.zeros(drawn.shape[:2]), np.ones(len(drawn))
    if optimum.slip is not None and draws:
        sd_m = [optimum.slip.marginal.unresolved_m(draw.values) for draw in draws]
        fine_m = rng.normal(size=fine_m.shape) * np.sqrt(np.mean(np.square(sd_m), axis=0))
        fine_m -= fine_m.mean(axis=0)
    if draws and all(isinstance(data, Displacements) for data in datasets):
        stiffer = source.rigidity_factors = rng.lognormal(0, _RIGIDITY_LOG_SD, len(drawn))
    mw, source.mw = magnitudes(moment_per_m, drawn, stiffer)
    source.summary |= {k: float(v) for k, v in interval("mw", "", source.mw, np.array(mw)).items()}
    source.sheets = [
        sheet_source(
            part, drawn[:, rows], shear[:, rows], moment_per_m[rows], fine_m[:, rows], stiffer
        )
        for part, rows in zip(cells.each, cells.slices, strict=True)
    ]
    if draws and feedback != "marginal":  # which neglects no move of the sources
        _judge_feedback(optimum, feedback, draws, source)
    return source


def _posterior_mean(optimum: Optimum, draws: xr.Dataset) -> State:
    """The mean potency, with the best fit's errors. Slip's H is that of the mean surface."""
    names = "coefficients", "potency"
    mean = {name: draws[name].values.mean(axis=(0, 1), dtype=float) for name in names}
    state = replace(optimum.state, coefficients=mean["coefficients"], potency=mean["potency"])
    if optimum.slip is None:
        return state
    marginal = optimum.slip.marginal
    cells = state.segment.cells_on(state.coefficients - offsets_km(optimum, draws).mean(axis=0))
    moved = {own.name: own.system(cells) for own in optimum.data.linear if not own.feels_timing}
    potency = marginal.on_moved(mean["potency"], cells)
    return replace(state, potency=potency, systems={**state.systems, **moved})


def note_fit(
    name: str,
    explained: xr.Dataset,
    row: dict[str, Any],
    details: dict[str, xr.Dataset],
    summary: dict[str, Any],
) -> None:
    """Add a data set's `observed` and `predicted` to the details, and its `row` to the summary."""
    rows, reduction = summary.setdefault("data", {}), _variance_reduction([explained])
    details[f"fit_{len(rows)}"] = explained.assign_attrs(name=name, variance_reduction=reduction)
    rows[name] = row | {"variance_reduction": reduction}


def _variance_reduction(fits: Collection[xr.Dataset]) -> float:
    missed = sum(float(((fit["observed"] - fit["predicted"]) ** 2).sum()) for fit in fits)
    return 1 - missed / sum(float((fit["observed"] ** 2).sum()) for fit in fits)


def _unresolved(datasets: Any, cells: Cells, moments: Array, rng: np.random.Generator) -> Array:
    from bayesfault._data.teleseismic.unresolved import slip_factors

    fitted = (data.moment_tensor for data in datasets if data.fits_moment_tensor)
    return slip_factors(cells, moments, next(fitted, None), rng)


def _on_the_mean_surface(
    optimum: Optimum, solved_on: Cells, draws: xr.Dataset
) -> tuple[Cells, Array]:
    """Its cells, and (draws, cells, 5) potency per unit of their area."""
    cells = optimum.state.segment.cells_on(draws["coefficients"].values.mean(axis=(0, 1)))
    built_on = optimum.slip.marginal.cells if optimum.slip else solved_on
    potency = draws["potency"].values.reshape(-1, len(cells), 5)
    return cells, potency * (built_on.area_km2 / cells.area_km2)[:, None]


def _note_waveforms(
    data: Any,
    explained: xr.Dataset,
    optimum: Optimum,
    moment_per_m: Array,
    sampled: bool,
    source: Source,
) -> None:
    from bayesfault._output import waveform_notes as notes

    odd = notes.odd_stations(explained)
    source.summary["data"][data.name] |= {"phases": notes.by_phase(explained), "odd_records": odd}
    source.warnings += notes.reversal(optimum.state.potency, optimum.state.cells, moment_per_m)
    source.warnings += notes.doubts(explained, odd, sampled and optimum.slip is None)
    if optimum.modes is not None:
        source.summary |= notes.magnitudes(data, optimum.modes, moment_per_m)


def _draws(optimum: Optimum, posterior: xr.Dataset) -> list[_Draw]:
    flat = end_to_end(posterior)
    count, draws = len(flat["coefficients"]), []
    for row in spread_rows(count, _COSTLY_DRAWS):
        drawn = dict(optimum.state.values) | {
            name: own[row].astype(float) for name, own in flat.items()
        }
        cells = optimum.state.segment.cells_on(drawn["coefficients"])
        draws.append(_Draw(cells, drawn["potency"], drawn))
    return draws


def _judge_feedback(optimum: Optimum, level: str, draws: list[_Draw], source: Source) -> None:
    """How far the prediction at this level of feedback is from that on the moved cells."""
    norms = []
    if optimum.slip is not None:
        marginal = optimum.slip.marginal
        rows = marginal.shape[0]
        for draw in draws:
            state = replace(
                optimum.state, coefficients=draw.values["coefficients"], values=draw.values
            )
            norms.append(marginal.neglected(state))
    else:
        systems, squares = optimum.held.systems, np.zeros(len(draws))
        rows = sum(len(system.observed) for system in systems.values())
        z_km = optimum.state.segment.design.elevation(optimum.history[-1])
        for data, system in systems.items():
            best = data.potency_in(optimum.state)
            by_z = data.sensitivity(system, best) if level == "linearised" else None
            deviation = np.sqrt(best.sigma**2 + best.rho**2 * np.asarray(system.hidden_variance))
            for number, draw in enumerate(draws):
                shift = data.shift(system, Potency(draw.potency, best.sigma, best.rho), draw.cells)
                if by_z is not None:
                    shift = shift - by_z @ (draw.cells.z_km - z_km)
                squares[number] += np.sum((shift / deviation) ** 2)
        norms = list(np.sqrt(squares))
    norm = float(np.sqrt(np.mean(np.square(norms))))
    # χ² of the noise itself varies by √(2 rows); a smaller term could not be told from it.
    harmless = float((2 * rows) ** 0.25 * np.sqrt(2))
    source.summary["feedback"] = {
        "level": level,
        "neglected_norm": norm,
        "neglected_per_datum": norm / np.sqrt(rows),
        "harmless_norm": harmless,
    }
    if norm > harmless:
        remedy = {
            "frozen": 'Use feedback "linearised" (with the conditional coupling) or "exact".',
            "exact": "Use smaller cells.",
        }
        source.warnings.append(
            f"Geometry feedback {level!r} is not good enough: the Green's functions err by "
            f"{norm / np.sqrt(rows):.0%} of the noise as the surface moves. "
            + remedy.get(level, 'Use feedback "exact".')
        )
