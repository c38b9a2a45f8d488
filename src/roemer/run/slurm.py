"""The few things that the driver asks of SLURM itself. Snakemake submits and follows the jobs."""

import getpass
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass

from roemer.config.model import Config
from roemer.errors import UsageError
from roemer.survey.layout import BEAM_ID, Layout

JOB_NAME_PREFIX = "roemer-"

_LONGEST_POLL_S = 180  # of the executor plugin, when no job has ended for a while

_CAUSES = {
    "TIMEOUT": "It reached its time limit. Lower chunk_minutes or raise max_minutes, then rerun.",
    "OUT_OF_MEMORY": "It ran out of memory. Try more `segments` or more `downsample`.",
    "CANCELLED": "It was cancelled. Run again to resume.",
    "NODE_FAIL": "Its node failed. Run again to resume.",
}


@dataclass(frozen=True)
class QueuedJob:
    id: str
    name: str
    stage: str
    wildcards: str


def queued_jobs(layout: Layout) -> list[QueuedJob]:
    """This survey's jobs that are pending, running or not yet cleared from their nodes."""
    listing = _ask("squeue", "--noheader", "--user", getpass.getuser(), "--format=%i|%j|%k|%Z")
    jobs = []
    for line in listing.splitlines():
        ours = re.fullmatch(rf"(\d+)\|({JOB_NAME_PREFIX}\S+?)\|rule_([a-z]+)(\S*?)\|(.*)", line)
        if ours and ours[5] == str(layout.work):
            jobs.append(QueuedJob(*ours.groups()[:4]))
    return jobs


def stages_by_beam(jobs: list[QueuedJob]) -> dict[str, str]:
    found = ((re.match(rf"_wildcards_({BEAM_ID})", job.wildcards), job.stage) for job in jobs)
    return {beam[1]: stage for beam, stage in found if beam}


def cancel(layout: Layout, name_prefix: str = JOB_NAME_PREFIX) -> None:
    if ids := [job.id for job in queued_jobs(layout) if job.name.startswith(name_prefix)]:
        _ask("scancel", "--quiet", *ids)


def status_command() -> str:
    """squeue, unless it forgets a job between two polls. sacct needs an accounting database."""
    settings = _ask("scontrol", "show", "config")
    age = re.search(r"MinJobAge\s*=\s*(\d+)", settings)
    forgets = age and 0 < int(age[1]) < 1.5 * _LONGEST_POLL_S
    return "sacct" if forgets and "accounting_storage/slurmdbd" in settings else "squeue"


def check_cluster(config: Config) -> None:
    """Refuse at once what would fail every job."""
    if re.search(r"[%\\\n]", str(config.results)):
        raise UsageError(
            f"SLURM cannot write logs under {config.results}, as the path holds % or \\. "
            "Rename the folder, or name another as `results`."
        )
    if shlex.quote(sys.executable) != sys.executable:
        raise UsageError(
            f"Snakemake cannot start {sys.executable} on a node. "
            "Install roemer at a path without spaces, accents or quotes."
        )
    known = _ask("sinfo", "--all", "--noheader", "--format=%R").split()
    used = {"cpu_partition": config.cluster.cpu_partition}
    if config.backend == "gpu":
        used["gpu_partition"] = config.cluster.gpu_partition
    for key, names in used.items():
        for name in names.split(",") if names else []:
            if name not in known:
                raise UsageError(
                    f"cluster.{key}: SLURM has no partition {name}. It has {', '.join(known)}."
                )


def cause(message: str) -> str | None:
    """In plain words, what the executor plugin said of a failed job."""
    if refusal := re.search(
        r"The error message was '(.*?)'\.\n|submission failed (.*)", message, re.S
    ):
        words = " ".join((refusal[1] or refusal[2]).split())
        return f"SLURM refused the job ({words}). Check the config's `cluster` section."
    found = re.search(r"SLURM-job '(\d+)'.*?status is: '(\w+)", message)
    if found and found[2] in _CAUSES:
        return f"SLURM job {found[1]} ended as {found[2]}. {_CAUSES[found[2]]}"
    return None


def _ask(*command: str) -> str:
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
