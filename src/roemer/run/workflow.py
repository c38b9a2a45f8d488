"""What the Snakefile runs: the driver's batch, or a whole survey under plain `snakemake`."""

import os
from pathlib import Path
from typing import Any

from roemer.run.batch import BATCH_VARIABLE, Batch
from roemer.run.session import Session


def open_session(workflow: Any) -> Session:
    if path := os.environ.get(BATCH_VARIABLE):
        return Session(workflow, Batch.load(Path(path)))
    from roemer.run.plain import PlainSession  # slow to load, and no job needs it

    return PlainSession(workflow)
