"""`roemer init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from roemer.errors import UsageError
from roemer.installation import preset_names
from roemer.terminal import counted, printable

_MOST_SHOWN = 30


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The survey's folder.")],
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="PATH", help="Observations, or folders to look through."),
    ] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"One of {', '.join(preset_names())}.")
    ] = None,
    add: Annotated[
        bool, typer.Option("--add", help="Append new files to the manifest of an existing survey.")
    ] = False,
) -> None:
    """Write a commented config, and a manifest of the beams found."""
    from roemer.config.init import add_to_survey, create_survey

    config, manifest = folder / "config.yaml", folder / "beams.csv"
    if add and preset:
        raise UsageError("--add leaves the config as it is, so it takes no --preset.")
    if add:
        manifest, found = add_to_survey(folder, paths or [])
        config = folder if folder.is_file() else config
    else:
        found = create_survey(folder, preset, paths or [])
    beams, pointings = len(found.beams), len({beam.pointing for beam in found.beams})
    lines = [*_first(found.joins), *_first([f"warning: {text}" for text in found.warnings])]
    lines += [] if add else [f"Wrote {config}."]
    if beams:
        verb = "gained" if add else "lists"
        lines.append(
            f"{manifest} {verb} {counted(beams, 'beam')} in {counted(pointings, 'pointing')}."
        )
    else:
        lines.append(
            f"{manifest} has these files already." if add else f"List the beams in {manifest}."
        )
    quoted = shlex.quote(str(config))
    lines += ["Next:", f"  roemer plan {quoted}", f"  roemer run {quoted}"]
    print(printable("\n".join(lines)))


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_SHOWN
    return [*lines[:_MOST_SHOWN], *[f"… and {more:,} more like these."] * (more > 0)]
