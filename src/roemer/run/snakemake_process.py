"""A batch in flight: its Snakemake process, and what becomes of its jobs and beams."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from roemer.cost.rates import Rates
from roemer.progress import logged_progress, without_progress
from roemer.run.batch import BATCH_VARIABLE, EVENTS_VARIABLE, Batch, Job
from roemer.run.job import (
    ONE_THREAD,
    logged_cause,
    logged_damage,
    logged_usage,
    logged_warnings,
    read_log,
)
from roemer.run.profile import Profile
from roemer.survey.layout import Layout
from roemer.survey.state import Failure
from roemer.terminal import say

# With the work folder on Python's path, every remote job would search each beam's name for plugins.
JOB_ENVIRONMENT = ONE_THREAD | {"PYTHONSAFEPATH": "1"}


_LOGS_A_SECOND = 20  # that the driver reads, to see how far their jobs are
_MOST_ESTIMATED = 0.95
_PACE_SHARE = 0.1


@dataclass
class JobProgress:
    since: float
    progress: float = 0.0
    is_estimate: bool = True
    """From its planned time, until the job itself says how far it is."""


class SnakemakeProcess:
    def __init__(self, batch: Batch, layout: Layout, profile: Profile, rates: Rates) -> None:
        self.batch = batch
        self.open = dict(batch.jobs)
        """The jobs that may yet finish."""
        self.stages: dict[str, str] = {}
        """For each beam that has begun, the stage of its latest job."""
        self.progress: dict[str, JobProgress] = {}
        """Of the jobs that are on a node."""
        self.begun: list[tuple[str, str]] = []
        """Each beam and stage that has started, until the driver has told of it."""
        self.failures: dict[str, Failure] = {}
        self.damaged: set[str] = set()
        """The beams that failed on a damaged store, which a new batch would make again."""
        self.queue: dict[str, int] | None = None
        """Its jobs in SLURM's hands, counted by words for their state."""
        self.trouble = ""
        """What it waits for, if that is not its jobs."""
        self.refusal = ""
        """SLURM's words, if it will take no more jobs."""
        self.finished = 0
        self._finished_s: defaultdict[str, float] = defaultdict(float)
        """The expected seconds of the jobs that have finished, by stage."""
        self._active: set[str] = set()
        self._started: set[tuple[str | None, str]] = set()
        self._look_after = 0.0
        self._layout = layout
        self._profile = profile
        self._rates = rates
        self._errors: Counter[str] = Counter()
        self._unread = b""
        self._log = f"logs/snakemake-{batch.name}.log"

    def start(self, arguments: list[str], lock_fd: int) -> None:
        work = self._layout.work
        environment = os.environ | JOB_ENVIRONMENT | _caches(work)
        environment[BATCH_VARIABLE] = str(self.batch.save())
        if not self._profile.is_remote:
            # Loading Snakemake's SLURM plugin would wait for a controller that may be down.
            environment["SLURM_CONF"] = os.devnull
        (work / "logs").mkdir(exist_ok=True)
        self._events, sender = os.pipe()
        environment[EVENTS_VARIABLE] = str(sender)
        with (work / self._log).open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "roemer.run.engine", *arguments],
                cwd=work,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=(sender, lock_fd),
                start_new_session=True,
            )
        os.close(sender)

    def fileno(self) -> int:
        return self._events

    def follow(self) -> bool:
        """Take in the events that wait. False once Snakemake has ended."""
        data = os.read(self._events, 2**16)
        *lines, self._unread = (self._unread + data).split(b"\n")
        for event, output, value in map(json.loads, lines):
            if event == "queue":
                self.queue = value
            elif event == "trouble":
                self.trouble = value
            elif event == "refused":
                self.refusal = value
            elif output in self.open:
                self._follow_job(event, output, value)
        return bool(data)

    def _follow_job(self, event: str, output: str, message: str) -> None:
        job = self.open[output]
        self._active.discard(output)
        self.progress.pop(output, None)
        if event == "started":
            self._active.add(output)
            verb = "submitted" if self._profile.is_remote else "started"
            self._keep_in_log(job, f"{time.strftime('%Y-%m-%d %H:%M:%S')} {verb} {output}\n")
            if job.beam:
                self.stages[job.beam] = job.stage
            if (job.beam, job.stage) not in self._started:
                self._started.add((job.beam, job.stage))
                self.begun.append((job.beam or "", job.stage))
        elif event == "finished":
            self.finished += 1
            self._finished_s[job.stage] += job.seconds
            self._finish(output)
        elif event == "failed":
            self._errors[output] += 1
            if self._errors[output] >= self._profile.attempts:
                if logged_damage(read_log(self._layout.log(output))):
                    self.damaged |= {
                        self.open[lost].beam or "" for lost in self._downstream(output)
                    }
                self._fail(output, self._failure(output, message))

    def look_at_jobs(self, now: float) -> None:
        """A job has a log once it is on a node."""
        if now < self._look_after:
            return
        self._look_after = now + 1 + len(self._active) / _LOGS_A_SECOND
        for output in self._active & self.open.keys():
            if log := read_log(self._layout.log(output)):
                job, one = self.open[output], self.progress.setdefault(output, JobProgress(now))
                if (said := logged_progress(log)) is not None:
                    one.progress, one.is_estimate = said, False
                else:
                    part = (now - one.since) * (1 if job.on_gpu else job.threads) / job.seconds
                    one.progress = round(min(part, _MOST_ESTIMATED), 2)

    def left_s(self, output: str) -> float:
        """Of the job's planned seconds."""
        done = one.progress if (one := self.progress.get(output)) else 0
        return self.open[output].seconds * (1 - done) if output in self.open else 0

    def has_started_half_on_cards(self) -> bool:
        outputs = [output for output, job in self.batch.jobs.items() if job.on_gpu]
        unstarted = [name for name in outputs if name in self.open and name not in self._active]
        return 2 * len(unstarted) <= len(outputs)

    def shows_pace(self) -> bool:
        """Whether the stage with most of the work has finished as much as it has in flight.

        Until then the clock has counted start-up, compiling and unfinished jobs against little.
        Its largest job counts as in flight, even if that has yet to start. Jobs that say how far
        they are show a pace sooner.
        """
        whole_s = defaultdict(float, self._finished_s)
        for job in self.open.values():
            whole_s[job.stage] += job.seconds
        main = max(whole_s, key=whole_s.__getitem__, default="")
        left_s = {output: job.seconds for output, job in self.open.items() if job.stage == main}
        flying_s = max([sum(left_s.get(output, 0) for output in self._active), *left_s.values()])
        sure = {output: one for output, one in self.progress.items() if not one.is_estimate}
        said_s = sum(left_s.get(output, 0) * one.progress for output, one in sure.items())
        shown_s = self._finished_s.get(main, 0) + said_s / _PACE_SHARE
        return shown_s > 0 and shown_s >= flying_s

    def job_states(self) -> dict[str, int]:
        if self.queue is not None:
            return self.queue
        return {"queued or running" if self._profile.is_remote else "running": len(self._active)}

    def kill(self) -> None:
        """Snakemake and its local jobs."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        os.close(self._events)

    def close(self) -> None:
        """After Snakemake has ended, fail whatever it left undone."""
        self.kill()
        if self.open and self._profile.is_slurm:
            self._profile.slurm.abandon(self._layout, self.batch.name)
        said = re.findall(
            r"^\w*(?:Error|Exception)\b.*\n?.*", read_log(self._layout.work / self._log), re.M
        )
        cause = f" ({' '.join(said[-1].split())[:300]})" if said else ""
        reason = f"Snakemake stopped before this stage was done{cause}. See its log, then rerun."
        while self.open:
            output, job = next(iter(self.open.items()))
            self._fail(output, Failure(job.stage, reason, self._log))
        (self._layout.work / self.batch.file).unlink(missing_ok=True)
        if not self.failures:
            (self._layout.work / self._log).unlink(missing_ok=True)
            shutil.rmtree(self._layout.work / f"logs/slurm-{self.batch.name}", ignore_errors=True)

    def _finish(self, output: str) -> None:
        job = self.open.pop(output)
        path = self._layout.log(output)
        log = read_log(path)
        if usage := logged_usage(log):
            self._rates.learn(job.stage, job.units, *usage)
        for warning in logged_warnings(log):
            say(f"warning {warning}")
        if self._keep_in_log(job, without_progress(log)):
            path.unlink(missing_ok=True)

    def _keep_in_log(self, job: Job, text: str) -> bool:
        """One log a beam, because a survey has a million jobs and a quota on files."""
        folder = self._layout.beams / job.beam if job.beam else self._layout.work / "banks"
        try:
            folder.mkdir(exist_ok=True)
            with (folder / "log.txt").open("a", encoding="utf-8") as file:
                file.write(text)
        except OSError:
            return False
        return True

    def _failure(self, output: str, message: str) -> Failure:
        path = self._layout.log(output)
        reason = logged_cause(read_log(path)) or self._silent_cause(message)
        log = str(path.relative_to(self._layout.work)) if path.exists() else self._log
        return Failure(self.open[output].stage, reason, log)

    def _silent_cause(self, message: str) -> str:
        for folder in (self._layout.work, self._layout.scratch):
            if shutil.disk_usage(folder).free < 2**20:
                return f"No space left on device in {folder.resolve()}. Free some, then rerun."
        return message or "It was killed, perhaps for lack of memory. Run again to resume."

    def _fail(self, output: str, failure: Failure) -> None:
        for lost in list(self._downstream(output)):
            if beam := self.open.pop(lost).beam:
                self.failures.setdefault(beam, failure)

    def _downstream(self, output: str) -> Iterator[str]:
        """The job and those that depend on it. A batch lists each job after its inputs."""
        lost = {output}
        for other, job in self.open.items():
            if other == output or not lost.isdisjoint(job.files()):
                lost.add(other)
                yield other


def _caches(work: Path) -> dict[str, str]:
    """Snakemake, numba and matplotlib each need a cache, even with no home folder to write in."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    with suppress(OSError):
        if cache.is_absolute():
            cache.mkdir(parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                return {}
    return {"XDG_CACHE_HOME": str(work / "cache"), "MPLCONFIGDIR": str(work / "cache")}
