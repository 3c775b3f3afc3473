"""A fault of several sheets, each over its own reference plane, joined at seams or free to tear.

The segments are independent until a seam ties them. A seam is linear in the coefficients, so it is
imposed afterwards by Gaussian conditioning of the paired draws (Matheron's rule).
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from bayesfault._analysis import Analysis
from bayesfault._arrays import Array
from bayesfault._config import model_file
from bayesfault._config.settings import Seam, Segment
from bayesfault._data.elevations import Elevations
from bayesfault._directory import RUN_FILES, replace_files, writer
from bayesfault._errors import InputError
from bayesfault._jobs.progress import Progress
from bayesfault._output.assemble import TENSOR_PARTS, assemble, portable
from bayesfault._output.results import RUN_FORMAT_VERSION, Results
from bayesfault._output.run import Run
from bayesfault._output.store import json_text
from bayesfault._readers.writing import csv_text
from bayesfault._sampling.convergence import diagnose
from bayesfault._setup.inputs import Inputs, records_of

#: Groups and variables that describe the draws before a seam moved them.
_STALE_GROUPS, _STALE_SUFFIX = ("log_likelihood",), "_white"


@dataclass(eq=False)
class _Part:
    model: Analysis
    posterior: Any  #: None for a fit

    def _flat(self, name: str) -> Array:
        drawn = self.posterior.groups["posterior"][name].values
        return drawn.reshape(-1, drawn.shape[-1])

    @property
    def draws(self) -> Array:
        if self.posterior is None:
            return self.model.optimum.coefficients[None]
        return self._flat("coefficients")

    @property
    def tensor_part(self) -> tuple[str, Array]:
        """Its name, and what of `draws` follows the tensors."""
        drawn = self.posterior.groups["posterior"] if self.posterior else ()
        name = next((name for name in TENSOR_PARTS if name in drawn), None)
        return (name, self._flat(name)) if name else (TENSOR_PARTS[-1], 0 * self.draws)

    @property
    def covariance(self) -> Array:
        if self.posterior is not None:
            return np.cov(self.draws.T)
        root = self.model.optimum.covariance_root()
        return root @ root.T

    def results(self, joined: tuple[Array, Array] | None) -> Results:
        """`joined` is the draws and their tensors' part, once seams have moved them."""
        model, posterior, optimum = self.model, self.posterior, self.model.optimum
        if joined is not None:
            state = replace(optimum.state, coefficients=joined[0].mean(axis=0))
            optimum = replace(optimum, state=state)
        if joined is not None and posterior is not None:
            groups = {k: v for k, v in posterior.groups.items() if k not in _STALE_GROUPS}
            drawn = groups["posterior"]
            drawn = drawn.drop_vars([name for name in drawn if name.endswith(_STALE_SUFFIX)])
            z_km, like = state.segment.design.elevation(joined[0]), drawn["coefficients"]
            drawn["z"] = drawn["z"].copy(data=z_km.reshape(drawn["z"].shape))
            for name, values in zip(("coefficients", self.tensor_part[0]), joined, strict=True):
                drawn[name] = like.copy(data=values.reshape(like.shape))
            groups["posterior"] = drawn
            diagnostics, problems = diagnose(groups, list(posterior.diagnostics["variables"]))
            posterior = replace(
                posterior, groups=groups, diagnostics=diagnostics, problems=problems
            )
        return assemble(model.inputs, model.problem, optimum, posterior)


def run_segments(
    inputs: Inputs, out: Path, sample: bool, cores: int | None, progress: Progress
) -> dict[str, Any]:
    """Write a run per segment under `out`, with their nodes together in its surface.csv."""
    settings = inputs.settings
    followers = {seam.between[1] for seam in settings.seams}
    models = {s.name: _model_of(inputs, s, s.name in followers) for s in settings.segments}
    seed = next(iter(models.values())).seeded({}).problem.settings.sampler.seed or 0
    parts = {}
    for number, (name, model) in enumerate(models.items()):
        model.progress = progress
        if sample:
            model = model.seeded({"seed": seed + number})
        parts[name] = _Part(model, model.posterior(cores) if sample else None)
    if sample and settings.seams:
        fewest = min(part.posterior.diagnostics["draws"] for part in parts.values())
        for groups in (part.posterior.groups for part in parts.values()):
            groups.update({k: v.head(draw=fewest) for k, v in groups.items() if "draw" in v.dims})
    rng = np.random.default_rng(seed)
    joined = _joined(parts, settings.seams, rng if sample else None)
    runs = {name: part.results(joined.get(name)) for name, part in parts.items()}
    return _write(inputs, runs, out)


def _model_of(inputs: Inputs, segment: Segment, placed_by_seam: bool) -> Analysis:
    tables = model_file.tables_of(inputs.settings)
    del tables["segments"], tables["seams"]
    own = segment.model_dump(exclude_none=True)
    tables["data"] = [model_file.merged(tables["data"][0], {"select": own["select"]})]
    tables |= {key: own[key] for key in ("reference", "pins", "traces")}
    tables["title"] = f"{inputs.settings.title} {segment.name}".strip()
    records = records_of(inputs, segment)
    model = Analysis(replace(inputs, settings=model_file.validated(tables), catalogue=records))
    part_of = "segment: one of several; only the model file of the whole run repeats it"
    problem, data = (
        replace(model.problem, notes=(part_of, *model.problem.notes)),
        model.problem.parts.data,
    )
    if placed_by_seam and len(data.pins) == 1 and not segment.pins:
        # The default pin would fight the seam, so it is loosened until it only keeps z finite.
        loose = Elevations(
            data.pins.points_km, problem.segment.splines.extent_km.max(keepdims=True)
        )
        notes = tuple(note for note in problem.notes if not note.startswith("pin:"))
        parts = replace(problem.parts, datasets=data.swapping(loose))
        problem = replace(problem, parts=parts, notes=(*notes, "pin: the seam"))
    return model.of(problem)


def _joined(
    parts: dict[str, _Part], seams: tuple[Seam, ...], rng: np.random.Generator | None
) -> dict[str, tuple[Array, Array]]:
    """Each segment's draws and their tensors' part, moved so that the seams close."""
    if not seams:
        return {}
    sizes = [part.draws.shape[1] for part in parts.values()]
    columns = dict(zip(parts, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))
    rows, targets, deviations = [], [], []
    for seam in seams:
        sheets = [parts[name].model.problem.segment for name in seam.between]
        first, second = (sheet.frame.axes[2] for sheet in sheets)
        across = first + np.copysign(1, first @ second) * second
        row, target = np.zeros((len(seam.points), sum(sizes))), np.zeros(len(seam.points))
        # The line through each point along `across` must meet both sheets at the same place.
        for sign, name, segment in zip((1, -1), seam.between, sheets, strict=True):
            local_km = segment.frame.geographic_to_local(np.array(seam.points))
            low, high = segment.sheet(parts[name].draws[:1]).bounds_km
            margin = 2 * segment.splines.spacing_km
            if np.any((local_km[:, :2] < low - margin) | (local_km[:, :2] > high + margin)):
                raise InputError(f"a point of the seam lies beyond the segment {name}.")
            design = segment.splines.at(local_km[:, :2])
            normal = design.normal(parts[name].model.optimum.coefficients)
            scale = (
                sign
                * normal[:, 2]
                * np.linalg.norm(across)
                / (normal @ segment.frame.axes @ across)
            )
            row[:, columns[name]] = scale[:, None] * design.z.toarray()
            target += scale * local_km[:, 2]
        rows.append(row)
        targets.append(target)
        deviations.append(np.full(len(target), seam.sd_km))
    operator, deviation = np.vstack(rows), np.concatenate(deviations)
    draws = np.hstack([part.draws for part in parts.values()])
    gap_km = np.concatenate(targets) - draws @ operator.T
    if rng is not None:
        gap_km += deviation * rng.normal(size=gap_km.shape)
    cross = operator @ linalg.block_diag(*(part.covariance for part in parts.values()))
    gain = linalg.solve(cross @ operator.T + np.diag(deviation**2), cross)
    draws = draws + gap_km @ gain
    # The move is linear in the draws, so each of their parts takes its own share of it.
    following = np.hstack([part.tensor_part[1] for part in parts.values()])
    following = following + (np.concatenate(targets) - following @ operator.T) @ gain
    return {name: (draws[:, own], following[:, own]) for name, own in columns.items()}


def _write(inputs: Inputs, runs: dict[str, Results], out: Path) -> dict[str, Any]:
    import pandas as pd

    for name, run in runs.items():
        Run(run).save(out / name, force=True)
    nodes = {name: run.surface.to_dataframe(["x_km", "y_km"]) for name, run in runs.items()}
    table = pd.concat(nodes, names=["segment"]).reset_index()
    summary: dict[str, Any] = {
        "format_version": RUN_FORMAT_VERSION,
        "segments": list(runs),
        "answer": " ".join(f"{name}: {run.summary['answer']}" for name, run in runs.items()),
        "converged": all(run.converged for run in runs.values()),
    }
    for key in ("not_converged_because", "warnings", "defaults"):
        summary[key] = [
            f"{name}: {text}" for name, run in runs.items() for text in run.summary[key]
        ]
    seed = next(iter(runs.values())).summary["seed"]
    tables = model_file.merged(model_file.tables_of(inputs.settings), {"sampler": {"seed": seed}})
    settings, files = portable(model_file.validated(tables), inputs)
    texts = {
        "summary.json": json_text(summary),
        "surface.csv": csv_text({name: table[name].to_numpy() for name in table}),
        "model.toml": model_file.model_text(settings),
    }
    replace_files(out, writer(files | texts), RUN_FILES)
    return summary
