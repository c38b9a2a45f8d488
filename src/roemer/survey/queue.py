"""Which of a survey's jobs are in SLURM's queue."""

import getpass
import re
import subprocess
from dataclasses import dataclass

from roemer.errors import UsageError
from roemer.survey.layout import BEAM_ID, Layout

JOB_NAME_PREFIX = "roemer-"


@dataclass(frozen=True)
class QueuedJob:
    id: str
    name: str
    stage: str
    wildcards: str


def queued_jobs(layout: Layout) -> list[QueuedJob]:
    """This survey's jobs that are pending, running or not yet cleared from their nodes."""
    listing = ask_slurm("squeue", "--noheader", "--user", getpass.getuser(), "--format=%i|%j|%k|%Z")
    jobs = []
    for line in listing.splitlines():
        ours = re.fullmatch(rf"(\d+)\|({JOB_NAME_PREFIX}\S+?)\|rule_([a-z]+)(\S*?)\|(.*)", line)
        if ours and ours[5] == str(layout.work):
            jobs.append(QueuedJob(*ours.groups()[:4]))
    return jobs


def stages_by_beam(jobs: list[QueuedJob]) -> dict[str, str]:
    found = ((re.match(rf"_wildcards_({BEAM_ID})", job.wildcards), job.stage) for job in jobs)
    return {beam[1]: stage for beam, stage in found if beam}


def ask_slurm(*command: str) -> str:
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, errors="surrogateescape", timeout=120
        )
    except FileNotFoundError as error:
        raise UsageError(
            f"SLURM's {command[0]} is not on the PATH. Run this on one of the cluster's nodes."
        ) from error
    except subprocess.TimeoutExpired as error:
        raise UsageError(f"SLURM's {command[0]} does not answer. Try again later.") from error
    if answer.returncode:
        raise UsageError(f"SLURM's {command[0]} failed: {' '.join(answer.stderr.split())}")
    return answer.stdout
