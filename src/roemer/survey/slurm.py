"""The one client of SLURM's commands."""

import os
import re
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from roemer.errors import UsageError
from roemer.survey.layout import BEAM_ID, Layout

JOB_NAME_PREFIX = "roemer-"
CLUSTER_RESOURCES = ("cluster", "clusters", "slurm_cluster")  # with which a profile names one
LOCAL = ""

# A user's defaults for these commands would hide jobs from us, or change what is printed.
_IGNORED_VARIABLES = ("SQUEUE_", "SINFO_", "SCANCEL_", "SACCT_", "SLURM_TIME_FORMAT")
_COLUMNS = "JobID:|,Name:|,Comment:|,State:|,PreemptTime:|,Reason:|,WorkDir:|"
_TIMEOUT_S = 120
_SBATCH_TIMEOUT_S = 300  # it retries by itself for two minutes when the queue is full


@dataclass(frozen=True)
class QueuedJob:
    cluster: str
    id: str
    name: str
    comment: str
    state: str
    was_preempted: bool
    reason: str
    folder: str

    @property
    def state_words(self) -> str:
        has_reason = self.state == "PENDING" and self.reason != "None"
        return self.state.lower() + f" ({self.reason[:80]})" * has_reason


def usual_clusters() -> str:
    """Where sbatch sends a job that names none."""
    return os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS") or LOCAL


class Slurm:
    """Every method but `submit` raises UsageError if SLURM does not answer."""

    def __init__(self, clusters: Iterable[str] = ()) -> None:
        """Each of `clusters` may list several, with commas."""
        lists = list(clusters) or [usual_clusters()]
        self.clusters = sorted({name for names in lists for name in names.split(",")})

    def jobs(self, name: str | None = None) -> list[QueuedJob]:
        """The user's that have not ended; or those of this name, even if they have."""
        # Without --all, it leaves out the user's own jobs in a partition that is hidden.
        flags = ["--all", "--noheader", f"--user={os.getuid()}", f"--Format={_COLUMNS}"]
        flags += ["--states=all", f"--name={name}"] * bool(name)
        rows = ((cluster, line.split("|", 6)) for cluster, line in self._lines("squeue", *flags))
        return [
            QueuedJob(at, row[0], row[1], row[2], row[3], row[4][:1].isdigit(), row[5], row[6][:-1])
            for at, row in rows
            if row[6:]
        ]

    def jobs_of(self, layout: Layout, batch: str = "") -> list[QueuedJob]:
        """A survey's jobs that are pending, running or not yet cleared from their nodes."""
        prefix, folder = JOB_NAME_PREFIX + batch, str(layout.work)
        return [job for job in self.jobs() if job.name.startswith(prefix) and job.folder == folder]

    def runs_any(self) -> bool:
        """Of the user's jobs."""
        return any(job.state != "PENDING" for job in self.jobs())

    def cancel(self, jobs: Sequence[QueuedJob]) -> None:
        for cluster in {job.cluster for job in jobs}:
            _ask(cluster, "scancel", "--quiet", *(job.id for job in jobs if job.cluster == cluster))

    def abandon(self, layout: Layout, batch: str = "") -> None:
        """Jobs that cannot be cancelled now do no harm: the next run waits for them."""
        with suppress(UsageError):
            self.cancel(self.jobs_of(layout, batch))

    def accounted_states(self, job_id: str, name: str) -> list[str]:
        flags = "--noheader", "--allocations", "--parsable2", "--format=State"
        lines = self._lines("sacct", *flags, f"--jobs={job_id}", f"--name={name}")
        return [line.split()[0] for _, line in lines]  # as in "CANCELLED by 1234"

    def partitions(self) -> dict[str, str]:
        """With the generic resources of their nodes."""
        found: dict[str, str] = {}
        for _, line in self._lines("sinfo", "--all", "--noheader", "--format=%R|%G"):
            name, _, resources = line.partition("|")
            found[name] = f"{found.get(name, '')} {resources}"
        return found

    def refusals(self, flags: Sequence[str]) -> list[str]:
        """What the clusters say to a short job with these flags; nothing if one would take it."""
        said = []
        for cluster in self.clusters:
            try:
                _ask(cluster, "sbatch", "--test-only", "--time=1", *flags, "--wrap=true")
            except UsageError as error:
                said.append(str(error))
        return said if len(said) == len(self.clusters) else []

    @staticmethod
    def submit(command: str, script: str) -> tuple[str | None, str]:
        """The job's id, or None and what SLURM said. Snakemake words `command` for a shell."""
        try:
            answer = _run(["sh", "-c", f"exec {command}"], _SBATCH_TIMEOUT_S, script)
        except subprocess.TimeoutExpired:
            return None, "sbatch does not answer"
        except OSError as error:  # such as a login node's limit on processes
            return None, f"sbatch cannot start: {error.strerror}"
        # A site's wrapper may print more than the id.
        ids = [line.split(";")[0].strip() for line in answer.stdout.splitlines()]
        if not answer.returncode and (found := [text for text in ids if text.isdigit()]):
            return found[-1], ""
        return None, " ".join((answer.stderr + answer.stdout).split())[:400]

    def _lines(self, program: str, *flags: str) -> Iterator[tuple[str, str]]:
        """Each with its cluster."""
        for cluster in self.clusters:
            for line in _ask(cluster, program, *flags).splitlines():
                if line.startswith("CLUSTER: "):  # even under --noheader
                    cluster = line.split()[1] if cluster else LOCAL
                elif line.strip():
                    yield cluster, line


def stages_by_beam(jobs: Iterable[QueuedJob]) -> dict[str, str]:
    found = (re.match(rf"rule_([a-z]+)_wildcards_({BEAM_ID})", job.comment) for job in jobs)
    return {words[2]: words[1] for words in found if words}


def _ask(cluster: str, program: str, *flags: str) -> str:
    try:
        answer = _run([program, *[f"--clusters={cluster}"] * bool(cluster), *flags], _TIMEOUT_S)
    except FileNotFoundError as error:
        raise UsageError(
            f"SLURM's {program} is not on the PATH. Run this on one of the cluster's nodes."
        ) from error
    except subprocess.TimeoutExpired as error:
        raise UsageError(f"SLURM's {program} does not answer. Try again later.") from error
    except OSError as error:
        raise UsageError(f"SLURM's {program} cannot start: {error.strerror}.") from error
    if answer.returncode:
        raise UsageError(f"SLURM's {program} failed: {' '.join(answer.stderr.split())}")
    return answer.stdout


def _run(command: list[str], timeout_s: int, text: str = "") -> subprocess.CompletedProcess[str]:
    kept = {
        name: os.environ[name] for name in os.environ if not name.startswith(_IGNORED_VARIABLES)
    }
    return subprocess.run(
        command, input=text, env=kept, capture_output=True, text=True, errors="surrogateescape",
        timeout=timeout_s,
    )  # fmt: skip
