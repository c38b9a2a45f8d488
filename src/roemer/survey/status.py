"""`roemer status`: each beam's state, and how far a run has come. It writes nothing."""

import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from roemer.errors import RoemerError
from roemer.survey.lock import is_running, last_driver
from roemer.survey.slurm import Slurm, stages_by_beam
from roemer.survey.state import BeamState, Survey

STATES = ("done", "failed", "running", "pending")


def survey_status(config_path: Path) -> dict[str, Any]:
    """What `roemer status --json` prints."""
    survey = Survey.open(config_path)
    driver = last_driver(survey.layout)
    is_live = is_running(survey.layout)
    running: dict[str, str] = driver.get("running", {}) if is_live else {}
    if not is_live and driver.get("slurm"):
        with suppress(RoemerError):  # not on the cluster
            running = stages_by_beam(Slurm(driver.get("clusters", ())).jobs_of(survey.layout))
    work = survey.layout.work
    jobs: dict[str, list[dict[str, Any]]] = driver.get("jobs", {}) if is_live else {}
    beams = [
        _entry(one, running.get(one.beam.id), work) | {"jobs": _jobs(jobs.get(one.beam.id, []))}
        for one in survey.states(older_rows=False)
    ]
    totals = Counter(beam["state"] for beam in beams)
    return {
        "totals": {state: totals[state] for state in STATES},
        "run": _run(driver) if is_live and driver else None,
        "beams": beams,
    }


def _entry(one: BeamState, stage: str | None, work: Path) -> dict[str, Any]:
    state = "running" if stage and one.state != "done" else one.state
    failure = one.failure if state == "failed" else None
    return {
        "pointing": one.beam.pointing,
        "beam": one.beam.name,
        "state": state,
        "reason": failure.reason if failure else None,
        "stage": failure.stage if failure else stage if state == "running" else None,
        "log": str(work / failure.log) if failure and failure.log else None,
        "warnings": list(one.warnings),
        "outdated": bool(one.outdated),
        "changes": list(one.outdated),
    }


def _jobs(jobs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    for job in jobs:
        job["elapsed_s"] = max(time.time() - job.pop("since"), 0)
    return jobs


def _run(driver: dict[str, Any]) -> dict[str, Any]:
    """The time left is at the pace of the run so far, queueing included."""
    left_per_done = driver.get("left_per_done")
    elapsed_s = time.time() - driver.get("started", time.time())
    return {
        "host": driver["host"],
        "pid": driver["pid"],
        "progress": driver.get("progress", 0),
        "elapsed_s": elapsed_s,
        "left_s": None if left_per_done is None else elapsed_s * left_per_done,
        "planned_left_s": driver.get("planned_left_s"),
        "shared_jobs": _jobs(driver.get("jobs", {}).get("", [])),
        "waiting_for": driver.get("waiting_for"),
        "quiet_s": max(time.time() - driver.get("moved", time.time()), 0),
    }
