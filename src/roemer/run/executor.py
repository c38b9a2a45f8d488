"""Snakemake's SLURM executor, made to outlast preemption, outages and refusals.

The plugin's options, its sbatch flags and Snakemake's retries stay. Submitting and following are
ours, since the plugin waits for ever on a job that is preempted, hidden or forgotten, and loses all
of its jobs at one failed poll. A job runs its rule's command as one step, with no Snakemake around.
"""

import asyncio
import os
import shlex
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import snakemake_executor_plugin_slurm as plugin
from snakemake_executor_plugin_slurm import ExecutorSettings, common_settings
from snakemake_executor_plugin_slurm.submit_string import get_submit_command
from snakemake_executor_plugin_slurm.utils import get_job_wildcards, set_gres_string
from snakemake_executor_plugin_slurm_jobstep import get_cpu_setting
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo

from roemer.errors import UsageError
from roemer.run.events import note
from roemer.run.job import logged_cause, read_log
from roemer.run.slurm_words import (
    ENDED,
    HELD,
    has_failed_to_launch,
    is_held_for_good,
    is_over_a_quota,
    is_too_large,
    state_in_log,
)
from roemer.run.submitter import Request, Submitter
from roemer.survey.slurm import CLUSTER_RESOURCES, QueuedJob, Slurm, usual_clusters

__all__ = ["Executor", "ExecutorSettings", "common_settings"]

_LONGEST_POLL_S = 120
_FREE_LOSSES = 3  # of one job that vanishes or never starts, before they count as attempts
_LOST = "LOST"
_RELEASE_PATIENCE_S = 1800


class Executor(plugin.Executor):  # type: ignore[misc]
    next_seconds_between_status_checks: float

    def __init__(self, workflow: Any, logger: Any) -> None:
        self._submitter = Submitter(self)
        self._losses: Counter[Any] = Counter()
        self._preemptions: Counter[Any] = Counter()
        self._slurm = Slurm()
        self._runs_any = True
        self._clusters: set[str] = set()
        self._noted: dict[str, object] = {}
        self._troubles = {"poll": "", "sbatch": "", "hold": ""}
        # Inside a SLURM job, the plugin clears every SLURM_ variable.
        needed = "SLURM_CONF", "SLURM_CLUSTERS"
        kept = {name: os.environ[name] for name in os.environ if name.startswith(needed)}
        super().__init__(workflow, logger)
        os.environ.update(kept)
        threading.Thread(target=self._keep_submitting, daemon=True).start()

    def shutdown(self) -> None:
        self._submitter.stop()
        super().shutdown()

    def additional_general_args(self) -> str:
        """Where a job does need Snakemake, that runs inside our step and starts no other."""
        return ""

    # Submitting

    def run_jobs(self, jobs: Iterable[Any]) -> None:
        """Never as an array, of which one failed task would delete the outputs of the others."""
        for job in jobs:
            self.run_job_pre(job)
            self.run_job(job)

    def run_job(self, job: Any) -> None:
        settings, resources = self.workflow.executor_settings, job.resources
        self.slurm_logdir.mkdir(parents=True, exist_ok=True)
        for log in job.log:  # that of an earlier attempt would be taken for this one's
            Path(log).unlink(missing_ok=True)
        # SLURM knows the defaults, and is the judge of the names.
        is_chosen = resources.get("slurm_partition") or settings.partition_config
        partition = self.get_partition_arg(job) if is_chosen else ""
        account = resources.get("slurm_account")
        parameters = {
            "run_uuid": self.run_uuid,
            "slurm_logfile": self.slurm_logdir / "%j.log",
            "comment_str": _comment(job),
            "account": f"-A {shlex.quote(str(account))}" if account else "",
            "partition": partition,
            "workdir": self.workflow.workdir_init,
        }
        excluded = set(filter(None, (settings.exclude_failed_nodes or "").split(",")))
        command = get_submit_command(job, parameters, settings, excluded) + _gpu_flags(job)
        named = next(filter(None, map(resources.get, CLUSTER_RESOURCES)), usual_clusters())
        self._clusters.add(str(named))
        self._slurm = Slurm(self._clusters)
        self._submitter.add(Request(job, job.name, partition, command, self._script(job)))

    def _script(self, job: Any) -> str:
        is_plain = not job.is_group() and job.shellcmd and not job.benchmark
        command = job.shellcmd if is_plain else self.format_job_exec(job)
        folders = sorted({str(Path(file).parent) for file in (*job.output, *job.log)})
        latency_s = self.workflow.execution_settings.latency_wait
        return (
            "#!/bin/sh\n"
            "waited=0\n"
            f"for file in {shlex.join(map(str, job.input))}; do  # a node may see new files late\n"
            f'    until [ -e "$file" ] || [ $((waited += 1)) -gt {latency_s} ]; do sleep 1; done\n'
            "done\n"
            f"mkdir -p {shlex.join(folders)}\n"
            f"exec srun --ntasks=1 {get_cpu_setting(job, False)} bash -c {shlex.quote(command)}\n"
        )

    def _keep_submitting(self) -> None:
        try:
            self._submitter.run()
        except Exception as error:  # or the run would wait for jobs that nobody submits
            self.workflow.scheduler.executor_error_callback(error)

    def find_in_queue(self, request: Request) -> str | None:
        with suppress(UsageError):
            for listed in self._slurm.jobs(self.run_uuid):
                if listed.comment == _comment(request.job) and listed.state not in ENDED:
                    return listed.id
        return None

    def accepted(self, request: Request, job_id: str) -> None:
        self.logger.info(f"Job {request.job.jobid} is SLURM job {job_id}.")
        self.report_job_submission(SubmittedJobInfo(request.job, job_id, {}))

    def given_up(self, request: Request, message: str) -> None:
        cause = f"SLURM refused the job ({message}). Check the config's `cluster` section.\n"
        self.report_job_error(SubmittedJobInfo(request.job), cause)

    def refused(self, message: str) -> None:
        note(self.logger, "refused", message)

    def delayed(self, message: str) -> None:
        self._trouble("sbatch", message and f"SLURM to accept more jobs ({message})")

    # Following

    async def check_active_jobs(self, active_jobs: list[Any]) -> AsyncIterator[Any]:
        listing = await asyncio.to_thread(self._listing) if active_jobs else {}
        queue = Counter({"not yet submitted": len(self._submitter.unsent)})
        going_on = []
        for info in active_jobs:
            if listing is None:
                queue["of unknown state"] += 1
            elif self._has_ended(info, listed := listing.get(_key(info))):
                continue
            else:
                queue[self._describe(info, listed)] += 1
            going_on.append(info)
        self._note("queue", dict(+queue))
        self._trouble("hold", next(filter(None, (one.aux.get("hold") for one in going_on)), ""))
        first_s = self.workflow.executor_settings.init_seconds_before_status_checks
        slower_s = min(1.2 * self.next_seconds_between_status_checks, 3 * first_s, _LONGEST_POLL_S)
        is_quiet = going_on and len(going_on) == len(active_jobs)
        self.next_seconds_between_status_checks = max(slower_s, first_s) if is_quiet else first_s
        for info in going_on:
            yield info

    def _listing(self) -> dict[tuple[str, str], QueuedJob] | None:
        """None if SLURM does not answer, which says nothing of the jobs."""
        try:
            jobs = self._slurm.jobs(self.run_uuid)
            is_idle = all(job.state != "RUNNING" for job in jobs)
            is_in_doubt = is_idle and any(is_over_a_quota(job.reason) for job in jobs)
            self._runs_any = not is_in_doubt or self._slurm.runs_any()
        except UsageError as error:
            self._trouble("poll", f"SLURM to answer ({error})")
            return None
        self._trouble("poll", "")
        return {(job.id, job.comment): job for job in jobs}

    def _describe(self, info: Any, listed: QueuedJob | None) -> str:
        if not listed:
            return "gone from the queue with no output yet"
        return listed.state_words + " after preemption" * (info.job in self._preemptions)

    def _has_ended(self, info: Any, listed: QueuedJob | None) -> bool:
        """If so, the job has been reported or submitted again."""
        job, slurm_log = info.job, self.slurm_logdir / f"{info.external_jobid}.log"
        if listed and self._ends_hold(info, listed):
            held = listed.state if listed.state in HELD else "REQUEUE_HOLD"
            fate = "LAUNCH_FAILED" if has_failed_to_launch(listed.reason) else held
            self._fail_or_repeat(info, fate, slurm_log)
            return True
        if listed and self._ends_hopeless_wait(info, listed):
            cause = (
                f"SLURM job {listed.id} alone exceeds a limit ({listed.reason}). Lower "
                "cluster.cores_per_job or max_minutes, or name another partition or QOS.\n"
            )
            self.report_job_error(info, cause)
            return True
        if listed and listed.state not in (*ENDED, "COMPLETING"):
            return False
        # An output appears whole or not at all, so it outweighs whatever SLURM says.
        is_made = all(Path(file).exists() for file in job.output)
        state = listed.state if listed else None if is_made else self._fate(info, slurm_log)
        if is_made or state == "COMPLETED":
            if not self.workflow.executor_settings.keep_successful_logs:
                slurm_log.unlink(missing_ok=True)
            self.report_job_success(info)
        elif state in (None, "COMPLETING"):
            return False
        elif state == "PREEMPTED" or (listed and listed.was_preempted):
            self.logger.info(f"SLURM job {info.external_jobid} was preempted.")
            self._preemptions[job] += 1
            self.run_job(job)
        else:
            self._fail_or_repeat(info, str(state), slurm_log)
        return True

    def _ends_hold(self, info: Any, listed: QueuedJob) -> bool:
        """Cancels a job that SLURM would hold until somebody released it, if nobody may."""
        info.aux["hold"] = ""
        if not is_held_for_good(listed.state, listed.reason) or listed.state in ENDED:
            info.aux.pop("held_at", None)
            return False
        held_s = time.monotonic() - info.aux.setdefault("held_at", time.monotonic())
        is_hopeless = listed.state == "RESV_DEL_HOLD" or has_failed_to_launch(listed.reason)
        if not is_hopeless and held_s < _RELEASE_PATIENCE_S:
            info.aux["hold"] = (
                f"a held job (`scontrol release {listed.id}` frees it, and after "
                f"{_RELEASE_PATIENCE_S // 60} minutes it counts as a failed attempt)"
            )
            return False
        return self._cancels(listed)

    def _ends_hopeless_wait(self, info: Any, listed: QueuedJob) -> bool:
        """SLURM's reasons lag, and limits are raised, so it has some time."""
        if not is_too_large(listed.state, listed.reason, self._runs_any):
            info.aux.pop("too_large_at", None)
            return False
        waited_s = time.monotonic() - info.aux.setdefault("too_large_at", time.monotonic())
        return waited_s >= _RELEASE_PATIENCE_S and self._cancels(listed)

    def _cancels(self, listed: QueuedJob) -> bool:
        try:
            self._slurm.cancel([listed])
        except UsageError:
            return False
        return True

    def _fate(self, info: Any, slurm_log: Path) -> str | None:
        """Of a job that the controller has forgotten. None while its files may yet appear."""
        if state := state_in_log(read_log(slurm_log)):
            return state
        if any(logged_cause(read_log(Path(log))) for log in info.job.log):
            return "FAILED"
        if "missed_at" not in info.aux:
            info.aux["missed_at"] = time.monotonic()
            with suppress(UsageError):  # there may be no accounting
                for state in self._slurm.accounted_states(info.external_jobid, self.run_uuid):
                    if state in ENDED:
                        return state
        waited_s = time.monotonic() - info.aux["missed_at"]
        return _LOST if waited_s >= self.workflow.execution_settings.latency_wait else None

    def _fail_or_repeat(self, info: Any, state: str, slurm_log: Path) -> None:
        job, name = info.job, f"SLURM job {info.external_jobid}"
        has_started = any(Path(log).exists() for log in job.log)
        if state in (_LOST, "LAUNCH_FAILED") or (state == "FAILED" and not has_started):
            self._losses[job] += 1
            if self._losses[job] <= _FREE_LOSSES:
                self.logger.info(f"{name} is lost or did not start, and is submitted again.")
                self.run_job(job)
                return
        if state == _LOST:
            cause = f"{name} left the queue with no output. Run again to resume."
        elif state == "FAILED" and not has_started:
            said = " ".join(read_log(slurm_log).split())[-300:] or "it wrote nothing"
            cause = f"{name} did not start ({said}). Can its node see the results folder?"
        elif state in HELD:
            cause = f"{name} was cancelled in {state}. {HELD[state]}. Run again to resume."
        else:
            cause = ENDED[state] and f"{name} ended as {state}. {ENDED[state]}"
        self.report_job_error(info, cause + "\n", aux_logs=[str(slurm_log)])

    def _trouble(self, source: str, words: str) -> None:
        self._troubles[source] = words
        self._note("trouble", next(filter(None, self._troubles.values()), ""))

    def _note(self, kind: Any, value: object) -> None:
        if self._noted.get(kind) != value:
            self._noted[kind] = value
            note(self.logger, kind, value)


def _comment(job: Any) -> str:
    """As the plugin words it."""
    wildcards = get_job_wildcards(job)
    return f"rule_{job.name}" + f"_wildcards_{wildcards}" * bool(wildcards)


def _key(info: Any) -> tuple[str, str]:
    """A controller that has lost its state gives out the same ids again."""
    return info.external_jobid, _comment(info.job)


def _gpu_flags(job: Any) -> str:
    """The plugin refuses names that SLURM accepts, such as a100-80gb."""
    if model := job.resources.get("gpu_model"):
        return " --gpus=" + shlex.quote(f"{model}:{job.resources.get('gpu') or 1}")
    return str(set_gres_string(job))
