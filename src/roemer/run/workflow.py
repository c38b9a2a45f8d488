"""What the Snakefile runs: the driver's slice, or a whole survey under plain `snakemake`."""

import os
from collections.abc import Sequence
from pathlib import Path

from roemer.jobs.batch import SLICE_VARIABLE, Batch
from roemer.survey.layout import bundled


class Session:
    """A slice that the driver made, and of which it keeps the records."""

    def __init__(self, jobs: Batch) -> None:
        self.jobs = jobs

    def start(self) -> None:
        """Before the first job, and never in a dry run."""

    def finish(self) -> None:
        """After the last job, whether or not all succeeded."""


def open_session(config_files: Sequence[str | Path]) -> Session:
    if path := os.environ.get(SLICE_VARIABLE):
        return Session(Batch.load(Path(path)))
    from roemer.run.plain import PlainSession

    return PlainSession(Path(config_files[-1]) if config_files else bundled("config/config.yaml"))
