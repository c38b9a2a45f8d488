"""The arguments that several commands take, and their checks."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roemer.errors import UsageError

if TYPE_CHECKING:
    from roemer.config.model import Config, SearchConfig
    from roemer.formats.observation.overrides import HeaderSettings

ConfigArgument = Annotated[
    Path, typer.Argument(metavar="CONFIG", help="The survey's config.yaml, or its folder.")
]
HeaderOption = Annotated[
    Path | None,
    typer.Option("--config", metavar="CONFIG", help="Apply the `header` section of this survey."),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
OutdatedOption = Annotated[
    bool, typer.Option("--outdated", help="Also what an earlier revision of a stage made.")
]
SearchOption = Annotated[str, typer.Option(metavar="NAME", help="One of the config's searches.")]
PopulationOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The pulsars to count. It changes no search."),
]
FalseAlarmsOption = Annotated[
    float, typer.Option(min=0, metavar="N", help="The most in a beam for a pulsar to count.")
]
CoresOption = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Cores to use; all by default.")
]
PointingOption = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Only this pointing. It may be a pattern, and repeated."),
]
BeamOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only beams of this name, in the same way.")
]


def named_search(config: "Config", name: str, path: Path) -> "SearchConfig":
    if name not in config.searches:
        raise UsageError(
            f"{path} has no search {name!r}. Choose from {', '.join(config.searches)}."
        )
    return config.searches[name]


def header_settings(config: Path | None) -> "HeaderSettings | None":
    if config is None:
        return None
    from roemer.config.file import load_config

    return load_config(config, need_data=False).header


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Find out now what would otherwise fail, or do harm, after minutes of work."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise UsageError(f"{path} is an input, or another output. Choose a different name.")
        taken.add(path.resolve())
        folder = next(parent for parent in path.resolve().parents if parent.exists())
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise UsageError(f"{path} cannot be written. Name a file in a writable folder.")
