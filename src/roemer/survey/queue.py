"""Which of a survey's jobs are in SLURM's queue."""

import os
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
    state: str  # in words, with the reason if it is pending


def squeue() -> list[str]:
    """Without --all, it leaves out the user's own jobs in a partition that is hidden."""
    return ["squeue", "--all", "--noheader", f"--user={os.getuid()}"]


def state_words(state: str, reason: str) -> str:
    return state.lower() + f" ({reason[:80]})" * (state == "PENDING" and reason != "None")


def queued_jobs(layout: Layout) -> list[QueuedJob]:
    """This survey's jobs that are pending, running or not yet cleared from their nodes."""
    listing = ask_slurm(*squeue(), "--format=%i|%j|%k|%T|%r|%Z")
    jobs = []
    for line in listing.splitlines():
        ours = re.fullmatch(
            rf"(\d+)\|({JOB_NAME_PREFIX}\S+?)\|rule_([a-z]+)(\S*?)\|(\w+)\|(.*?)\|(.*)", line
        )
        if ours and ours[7] == str(layout.work):
            jobs.append(
                QueuedJob(ours[1], ours[2], ours[3], ours[4], state_words(ours[5], ours[6]))
            )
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
