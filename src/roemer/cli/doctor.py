"""`roemer doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from roemer.terminal import printable


def doctor(
    config: Annotated[
        Path | None,
        typer.Argument(
            metavar="CONFIG",
            help="Also check this survey's folders and partitions, and keep the rates with it.",
        ),
    ] = None,
) -> None:
    """Check this node, and measure its speed for `plan`."""
    from roemer.doctor.node import examine_node

    for subject, finding in examine_node(config):
        print(printable(f"{subject:10}{finding}"), flush=True)
