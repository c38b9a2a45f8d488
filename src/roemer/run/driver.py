"""`roemer run`: do whatever is missing, failed or changed, and nothing else."""

import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from roemer.config.setting_files import check_setting_files
from roemer.errors import UsageError
from roemer.gpu.cards import require_cupy, require_gpu
from roemer.installation import machine_cores
from roemer.run.cluster_check import check_cluster
from roemer.run.profile import Profile
from roemer.run.slurm_words import is_held_for_good, is_over_a_quota, is_too_large
from roemer.run.waiting import Watch
from roemer.survey.layout import Layout
from roemer.survey.lock import announcing, hold_lock, last_driver
from roemer.survey.publish import is_published, publish
from roemer.survey.selection import select_beams
from roemer.survey.slurm import LOCAL, QueuedJob, Slurm, stages_by_beam
from roemer.survey.state import Survey
from roemer.terminal import counted, first_few, say, warn


def run_survey(
    config_path: Path,
    cores: int | None = None,
    *,
    profile: str = "local",
    pointings: Sequence[str] = (),
    beams: Sequence[str] = (),
    failed_only: bool = False,
    outdated: bool = False,
) -> int:
    """Returns 0 if every chosen beam is done, and otherwise 1. Raises UsageError before starting.

    `cores` are all that a local run uses, or the most that one cluster job asks for.
    """
    survey = Survey.open(config_path, redo_outdated=outdated)
    config = survey.config
    if not survey.beams:
        raise UsageError(f"{config.manifest} lists no beams. Add a row for each.")
    chosen = select_beams(survey.beams, pointings, beams)
    warn(check_setting_files(config, chosen))
    where = Profile.find(profile)
    if config.backend == "gpu":
        (require_cupy if where.is_remote else require_gpu)()
    if where.is_slurm:
        check_cluster(config, where.slurm)
    cores = cores or (config.cluster.cores_per_job if where.is_remote else machine_cores())
    with hold_lock(survey.layout) as lock_fd:
        last = last_driver(survey.layout)
        clusters = last.get("clusters", [LOCAL]) if last.get("slurm") else []
        if clusters := clusters + where.slurm.clusters * where.is_slurm:
            _await_orphans(survey.layout, Slurm(clusters))
        survey.layout.clear_leftovers()
        states = {one.beam.id: one for one in survey.states(chosen=chosen)}
        survey.note_new_stamps()
        if failed_only:
            chosen = [beam for beam in chosen if states[beam.id].failure]
        is_due = any(survey.is_due(states[beam.id]) for beam in chosen)
        if is_due or not is_published(survey, states.values()):
            survey.note_damaged_tables(states)
        waiting = [states[beam.id] for beam in chosen if survey.is_due(states[beam.id])]
        if waiting:
            from roemer.run.dispatch import Dispatch, Refused  # slow to load, with numba and SciPy

            try:
                Dispatch(survey, states, waiting, where, cores).run(lock_fd)
            except Refused as error:
                if not error.after_work:
                    raise
                publish(survey, states.values())
                say(f"The run stopped. {error}")
                return 1
            except OSError as error:
                say(f"The run stopped, as {config.results} cannot be kept up to date: {error}")
                say("Fix that, and the same command resumes.")
                return 1
            survey.layout.clear_leftovers()
            survey.note_damaged_tables(states)
        else:
            say("Nothing to do.")
        rows = publish(survey, states.values())
    page = survey.layout.results / "report.html"
    if page.exists() and page.stat().st_mtime_ns <= survey.layout.candidates.stat().st_mtime_ns:
        from roemer.report.review import write_report

        write_report(config_path)  # or its rows would stand beside the new plots
    totals = Counter(one.state for one in states.values())
    others = "".join(
        f", {totals[state]:,} {state}" for state in ("failed", "pending") if totals[state]
    )
    say(f"{totals['done']:,} of {counted(len(states), 'beam')} done{others}.")
    if older := sum(bool(one.outdated) for one in states.values()):
        say(f"{older:,} outdated: `roemer status` says why, and `--outdated` redoes them.")
    say(f"{counted(rows, 'candidate')} in {survey.layout.candidates}")
    return int(any(survey.is_due(states[beam.id]) for beam in chosen))


def _await_orphans(layout: Layout, slurm: Slurm) -> None:
    """Jobs of a driver that was killed go on. Their work is kept, and none is started twice."""

    def going_on() -> list[QueuedJob]:
        jobs = slurm.jobs_of(layout)
        stuck = [job for job in jobs if is_held_for_good(job.state, job.reason)]
        if all(job.state == "PENDING" for job in jobs):  # the config may now ask for less
            stuck += [
                job for job in jobs
                if is_over_a_quota(job.reason) or is_too_large(job.state, job.reason, False)
            ]  # fmt: skip
        slurm.cancel(stuck)
        return jobs

    if not (orphans := going_on()):
        return
    ids = first_few([job.id for job in orphans], " ")
    say(f"Waiting for {counted(len(orphans), 'SLURM job')} of an earlier run: {ids}")
    pause_s, watch, trouble = 1.0, Watch(), ""
    activity: dict[str, Any] = {"slurm": True, "running": stages_by_beam(orphans)}
    activity["clusters"] = slurm.clusters
    with announcing(layout, lambda: activity):
        while orphans:
            states = Counter(f"of an earlier run {job.state_words}" for job in orphans)
            activity = activity | watch.look([states], [trouble])
            time.sleep(pause_s)
            pause_s = min(pause_s * 1.1, 30)
            try:
                before, orphans, trouble = len(orphans), going_on(), ""
            except UsageError as error:
                trouble = f"SLURM to answer ({error})"
                continue
            if len(orphans) < before:
                watch.moved()
            activity = activity | {"running": stages_by_beam(orphans)}
