"""`roemer report`."""

from pathlib import Path
from typing import Annotated

import typer

from roemer.cli.options import ConfigArgument
from roemer.terminal import counted, printable, say


def report(
    config: ConfigArgument,
    labels: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Add labels that the page saved to the survey's own. Repeatable."
        ),
    ] = None,
) -> None:
    """Write the page on which candidates are reviewed. It opens from disk."""
    from roemer.report.review import write_report

    done = write_report(config, labels or ())
    if labels:
        changed = (
            f" The label of {counted(done.changed, 'candidate')} changed; the old one is kept."
        )
        print(f"labels.csv gained {counted(done.added, 'row')}.{changed if done.changed else ''}")
    if done.disputed:
        say(f"Reviewers disagree on {counted(done.disputed, 'candidate')}. The page lists them.")
    if done.strays:
        say(f"warning: no candidate fits {counted(done.strays, 'label')}, kept in labels.csv.")
    if done.left_out:
        say(f"warning: the page leaves out the last {done.left_out:,} rows of candidates.csv.")
    shown = f"{counted(done.candidates, 'candidate')}, {done.labelled:,} labelled"
    print(printable(f"Wrote {done.page}: {shown}. Open it in a browser."))
