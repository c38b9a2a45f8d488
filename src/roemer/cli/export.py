"""`roemer export`."""

import shlex
from pathlib import Path
from typing import Annotated, Literal, get_args

import typer

from roemer.cli.options import BeamOption, ConfigArgument, PointingOption
from roemer.terminal import counted, printable, say, warn

Format = Literal["par", "prepfold", "pulsarx", "candyjar", "peasoup", "dedispersed", "demodulated"]
_FORMATS = ", ".join(get_args(Format))


def export(
    config: ConfigArgument,
    form: Annotated[Format, typer.Argument(metavar="FORMAT", help=f"One of {_FORMATS}.")],
    rank: Annotated[
        list[int] | None,
        typer.Option(min=1, metavar="N", help="This row of candidates.csv, from 1. Repeatable."),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Candidates with this label, such as pulsar. Repeatable."
        ),
    ] = None,
    source: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="The rows of this source. Repeatable.")
    ] = None,
    distinct: Annotated[
        bool, typer.Option("--distinct", help="Only the best row of each source.")
    ] = False,
    new: Annotated[
        bool, typer.Option("--new", help="Distinct sources that are not known or dismissed.")
    ] = False,
    pointing: PointingOption = None,
    beam: BeamOption = None,
    top: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Only the best N of those chosen.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new or empty folder; by default in results/export."),
    ] = None,
) -> None:
    """Write candidates in another tool's format: by default, all but rfi and harmonics."""
    from roemer.export.choice import Choice
    from roemer.export.command import export_candidates
    from roemer.export.script import SCRIPT

    choice = Choice(
        rank or (), label or (), pointing or (), beam or (), top, source or (), distinct, new
    )
    done = export_candidates(config, form, choice, out)
    warn(done.warnings)
    for fault in done.faults:
        say(f"left out {fault}")
    print(printable(f"Wrote {counted(done.candidates, 'candidate')} to {done.folder}"))
    if done.commands:
        say(f"To fold them: sh {shlex.quote(str(done.folder / SCRIPT))}")
    raise typer.Exit(1 if done.faults else 0)
