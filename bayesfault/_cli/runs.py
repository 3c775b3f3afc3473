"""The commands that read data: check, fit and sample."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from bayesfault._cli.console import NOT_CONVERGED, progress_display, say, say_outcome
from bayesfault._cli.options import (
    Chains,
    Cores,
    Draws,
    Force,
    Kappa,
    ModelOptions,
    Out,
    Scheduler,
    Seed,
    number_or_word,
    takes_model,
)
from bayesfault._directory import CHECKPOINT, RUN_FILES, claim
from bayesfault._errors import InputError
from bayesfault._jobs.checkpoint import Checkpoint, remove_checkpoint
from bayesfault._jobs.workers import Workers, available_cores
from bayesfault._ownership import read_json

_CLAIMED = (*RUN_FILES, "inputs", CHECKPOINT)
Resume = Annotated[bool, Option("--resume", help="Go on with an interrupted run.")]


@takes_model
def check(options: ModelOptions) -> None:
    """Read and validate the input, and say what was understood."""
    from bayesfault._readers.geodetic.survey import UnstatedError
    from bayesfault._setup.check import checked
    from bayesfault._setup.describe import describe_survey

    try:
        say(checked(options.gather()))
    except UnstatedError as error:
        if len(options.input) == 1:
            say([f"records: {error.survey.observed.sum()}", *describe_survey(error.survey)])
        raise


@takes_model
def fit(
    options: ModelOptions,
    out: Out,
    energy: Annotated[
        str | None,
        Option(
            metavar="paper|exact|self-consistent",
            help="Default: exact. The others run the paper's recipe, with no smoothing.",
        ),
    ] = None,
    kappa: Kappa = None,
    starts: Annotated[int | None, Option(help="Starting surfaces to try, for waveforms.")] = None,
    cores: Cores = None,
    scheduler: Scheduler = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Find the most probable surface, with approximate error bars. Quicker than `sample`."""
    from bayesfault._fault_model import FaultModel

    resume = resume and Checkpoint.identity_in(out / CHECKPOINT) is not None
    with claim(out, force or resume, _CLAIMED), progress_display() as progress:
        inputs = options.gather(
            recipe={"starts": starts}, kappa=number_or_word(kappa), energy=energy
        )
        _require_room(out, force or resume, inputs, inputs.settings)
        model, checkpoint = FaultModel.of_inputs(inputs, progress, Workers(scheduler)), None
        _require_room(out, force or resume, inputs, model.problem.settings)
        if resume or inputs.settings.recipe.starts > 1:
            checkpoint = Checkpoint(out / CHECKPOINT, model.identity(), resume)
        model.workers = Workers(scheduler, cores or available_cores(), checkpoint)
        _say_choices(model.problem.notes)
        _finish(model.fitted(), len(model.problem.notes), out)


@takes_model
def sample(
    options: ModelOptions,
    out: Out,
    kappa: Kappa = None,
    seed: Seed = None,
    draws: Draws = None,
    chains: Chains = None,
    cores: Cores = None,
    predictive: Annotated[
        bool, Option("--predictive", help="Also store prior and posterior predictive draws.")
    ] = False,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Sample the posterior of the surface by NUTS, for error bars to publish."""
    from bayesfault._fault_model import FaultModel

    with claim(out, force or resume, _CLAIMED), progress_display() as progress:
        unfinished = Checkpoint.identity_in(out / CHECKPOINT) if resume else None
        finished = _summary_in(out) if resume and not unfinished and not force else None
        earlier = unfinished or (finished or {}).get("identity")
        if seed is None and earlier and earlier["seed"].isdigit():
            seed = int(earlier["seed"])
        sampler = {"seed": seed, "draws": draws, "chains": chains}
        inputs = options.gather(sampler, kappa=number_or_word(kappa))
        if finished is None:
            _require_room(out, force or resume, inputs, inputs.settings)
        model = FaultModel.of_inputs(inputs, progress).seeded({})
        if finished is not None:
            _confirm_finished(finished, model.identity(), out)
            return
        _require_room(out, force or resume, inputs, model.problem.settings)
        _say_choices(model.problem.notes)
        checkpoint = Checkpoint(out / CHECKPOINT, model.identity(), resume)
        model.workers = Workers(None, cores or available_cores(), checkpoint)
        try:
            run = model.sampled(cores, predictive, checkpoint)
        except InputError:
            remove_checkpoint(checkpoint.folder)
            raise
        _finish(run, len(model.problem.notes), out)


def _require_room(out: Path, force: bool, inputs: Any, settings: Any) -> None:
    from bayesfault._output.store import require_room

    require_room(out, force, inputs, [segment.name for segment in settings.segments])


def _summary_in(out: Path) -> dict[str, Any] | None:
    """The summary of a finished run; empty if there are files of a run, but no summary."""
    if (summary := read_json(out / "summary.json")) is not None:
        return summary
    return {} if any((out / name).exists() for name in RUN_FILES) else None


def _confirm_finished(summary: dict[str, Any], identity: dict[str, str], out: Path) -> None:
    if summary.get("identity") != identity:
        cause = "the run here has other data or another model, so it cannot be resumed."
        raise InputError(f"{cause} Use --force to replace it.", out)
    say([f"The run in {out} is already finished."])
    _conclude(summary)


def _say_choices(notes: Any) -> None:
    say(["Chosen from the data. To change any, edit the run's model.toml and run that:"])
    say(f"- {note}" for note in notes)


def _finish(run: Any, already_said: int, out: Path) -> None:
    from bayesfault._output.store import write_run

    write_run(run, out)
    remove_checkpoint(out / CHECKPOINT)
    say(f"- {note}" for note in run.summary["defaults"][already_said:])
    say([f"Wrote {out}; open {out / 'report.html'}."])
    _conclude(run.summary)


def _conclude(summary: dict[str, Any]) -> None:
    say_outcome(summary)
    if not summary["converged"]:
        raise Exit(NOT_CONVERGED)
