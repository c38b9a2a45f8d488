"""The few things that the driver asks of SLURM itself. Snakemake submits and follows the jobs."""

import re
import shlex
import sys

from roemer.config.model import Config
from roemer.errors import UsageError
from roemer.survey.layout import Layout
from roemer.survey.queue import JOB_NAME_PREFIX, ask_slurm, queued_jobs

_LONGEST_POLL_S = 180  # of the executor plugin, when no job has ended for a while

_CAUSES = {
    "TIMEOUT": "It reached its time limit. Lower chunk_minutes or raise max_minutes, then rerun.",
    "OUT_OF_MEMORY": "It ran out of memory. Try more `segments` or more `downsample`.",
    "CANCELLED": "It was cancelled. Run again to resume.",
    "NODE_FAIL": "Its node failed. Run again to resume.",
}


def cancel(layout: Layout, name_prefix: str = JOB_NAME_PREFIX) -> None:
    if ids := [job.id for job in queued_jobs(layout) if job.name.startswith(name_prefix)]:
        ask_slurm("scancel", "--quiet", *ids)


def status_command() -> str:
    """squeue, unless it forgets a job between two polls. sacct needs an accounting database."""
    settings = ask_slurm("scontrol", "show", "config")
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
    known = ask_slurm("sinfo", "--all", "--noheader", "--format=%R").split()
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
