"""The `roemer` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from roemer import __version__
from roemer.cli import (
    bank,
    demo,
    doctor,
    export,
    fold,
    info,
    init,
    inject,
    plan,
    report,
    run,
    simulate,
    solve,
    status,
)
from roemer.errors import RoemerError
from roemer.terminal import say

app = typer.Typer(
    name="roemer",
    rich_markup_mode=None,
    help="Find pulsars in tight binaries with Keplerian template banks.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

for command in (
    init.init,
    plan.plan,
    run.run,
    status.status,
    report.report,
    export.export,
    fold.fold,
    solve.solve,
    bank.bank,
    inject.inject,
    info.info,
    simulate.simulate,
    demo.demo,
    doctor.doctor,
):
    app.command(short_help=str(command.__doc__).partition("\n")[0])(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"roemer {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    # roemer runs its own threads, and a BLAS pool for each core of a login node is slow to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and a survey's rows make many objects and little garbage, so look for it less often.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # and not at all at the end
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    try:
        app(prog_name="roemer")
    except RoemerError as error:
        say(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        say(f"error: {where}{error.strerror or error}. Fix that, then run the command again.")
        sys.exit(2)
