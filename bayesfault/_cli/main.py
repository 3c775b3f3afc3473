"""The `bayesfault` command. Exit status: 0 done, 1 failed, 2 bad input, 3 not converged."""

import io
import sys
from typing import Annotated

import typer

from bayesfault._cli import example, outputs, prepare, runs, studies
from bayesfault._cli.console import plain_warnings, say
from bayesfault._errors import InputError
from bayesfault._jobs.process import tune_process

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    runs.check,
    runs.fit,
    runs.sample,
    studies.compare,
    studies.calibrate,
    studies.batch,
    outputs.predict,
    outputs.effects,
    outputs.report,
    outputs.plot,
    outputs.export,
    outputs.simulate,
    prepare.prepare,
    example.example,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say([version("bayesfault")])
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print it and stop.")
    ] = False,
) -> None:
    """What shape was the fault, and how sure are we?"""


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # the process is ours
        tune_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        given = sys.argv[1:] if arguments is None else arguments
        with plain_warnings():
            app(studies.with_repeated_flags(given), prog_name="bayesfault")
    except InputError as error:
        say([f"error: {error}"], error=True)
        sys.exit(2)
    except OSError as error:
        say([f"error: {error}. No finished run was changed."], error=True)
        sys.exit(1)
