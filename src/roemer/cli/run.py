"""`roemer run`."""

from typing import Annotated

import typer

from roemer.cli.options import BeamOption, ConfigArgument, OutdatedOption, PointingOption
from roemer.terminal import say


def run(
    config: ConfigArgument,
    cores: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Cores to use; all by default. On SLURM, the most for one job."
        ),
    ] = None,
    profile: Annotated[
        str, typer.Option(metavar="NAME", help="local, slurm, or a Snakemake profile's folder.")
    ] = "local",
    pointing: PointingOption = None,
    beam: BeamOption = None,
    failed: Annotated[bool, typer.Option("--failed", help="Only the beams that failed.")] = False,
    outdated: OutdatedOption = False,
) -> None:
    """Run whatever is missing, failed or changed."""
    from roemer.run.driver import run_survey

    try:
        status = run_survey(
            config,
            cores,
            profile=profile,
            pointings=pointing or (),
            beams=beam or (),
            failed_only=failed,
            outdated=outdated,
        )
    except KeyboardInterrupt:
        say("Stopped. Finished jobs are kept, and the same command resumes.")
        status = 130
    raise typer.Exit(status)
