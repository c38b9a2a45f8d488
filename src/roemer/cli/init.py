"""`roemer init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from roemer.terminal import counted, printable


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The survey's folder.")],
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PATH]...", help="Observations, or folders to look through."),
    ] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="htru-slow, htru-msp, terzan5 or j0737.")
    ] = None,
) -> None:
    """Write a commented config, and a manifest of the beams found."""
    from roemer.config.init import create_survey

    beams = create_survey(folder, preset, paths or [])
    config, manifest = folder / "config.yaml", folder / "beams.csv"
    pointings = len({beam.pointing for beam in beams})
    lines = [f"Wrote {config}."]
    if beams:
        lines.append(
            f"{manifest} lists {counted(len(beams), 'beam')} in {counted(pointings, 'pointing')}."
        )
    else:
        lines.append(f"List the beams in {manifest}.")
    quoted = shlex.quote(str(config))
    lines += ["Next:", f"  roemer plan {quoted}", f"  roemer run {quoted}"]
    print(printable("\n".join(lines)))
