"""`roemer info`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from roemer.cli.options import HeaderOption, JsonOption, header_settings
from roemer.terminal import show

FilesArgument = Annotated[
    list[Path],
    typer.Argument(metavar="FILE", help="A bank, an observation, or the consecutive files of one."),
]


def info(files: FilesArgument, config: HeaderOption = None, as_json: JsonOption = False) -> None:
    """Describe an observation or a bank."""
    from roemer.formats.description import describe

    facts = describe(files, header_settings(config))
    show(facts, _lines(facts), as_json)


def _lines(facts: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        if isinstance(value, Mapping):
            yield f"{indent}{name}"
            yield from _lines(value, indent + "  ")
        elif name != "warnings":
            yield f"{indent}{name:{width}}  {_spoken(value)}"
    yield from (f"warning: {text}" for text in facts.get("warnings", ()))


def _spoken(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_spoken, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.15g}"
    return "-" if value is None else str(value)
