"""`roemer status`."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from roemer.cli.options import ConfigArgument, JsonOption
from roemer.terminal import counted, show, spoken_duration

_EVERY_BEAM_UP_TO = 40
_MOST_SHOWN = 200
_RUNNING_SHOWN = 10
_QUIET_S = 60


def status(config: ConfigArgument, as_json: JsonOption = False) -> None:
    """Show each beam's state, and why it failed."""
    from roemer.survey.status import survey_status

    report = survey_status(config)
    show(report, _lines(report), as_json)


def _job_words(job: dict[str, Any]) -> str:
    name = f"{job['stage']} {job['search']}" if job["search"] else job["stage"]
    source = " by its planned time" * job["is_estimate"]
    return f"{name}: {job['progress']:.0%}{source}, after {spoken_duration(job['elapsed_s'])}"


def _lines(report: dict[str, Any]) -> Iterator[str]:
    beams = report["beams"]
    is_small = len(beams) <= _EVERY_BEAM_UP_TO
    shown = [beam for beam in beams if is_small or beam["reason"] or beam["warnings"]]
    if not is_small:
        busy = (beam for beam in beams if beam["jobs"] and not beam["warnings"])
        shown += islice(busy, _RUNNING_SHOWN)
    shown.sort(key=lambda beam: not is_small and beam["state"] != "failed")
    for beam in shown[:_MOST_SHOWN]:
        stage = f" ({beam['stage']})" if beam["stage"] else ""
        stage += " (outdated)" * beam["outdated"]
        yield f"{beam['state']:8}{beam['pointing']}, beam {beam['beam']}{stage}"
        log = beam["log"] and f"log: {beam['log']}"
        details = [beam["reason"], log, *(f"warning: {text}" for text in beam["warnings"])]
        details += map(_job_words, beam["jobs"][:_RUNNING_SHOWN])
        yield from (f"{'':8}{detail}" for detail in details if detail)
    if len(shown) > _MOST_SHOWN:
        yield f"… and {len(shown) - _MOST_SHOWN:,} more, which --json lists."
    totals = ", ".join(f"{count:,} {state}" for state, count in report["totals"].items())
    yield f"{counted(len(beams), 'beam')}: {totals}."
    if outdated := sum(beam["outdated"] for beam in beams):
        yield f"{outdated:,} done by an earlier revision, and outdated. What differs now:"
        changes = Counter(line for beam in beams for line in beam["changes"])
        yield from (f"  {line} ({counted(count, 'beam')})" for line, count in changes.items())
        yield "`roemer plan --outdated` gives the cost, and `roemer run --outdated` redoes them."
    if stages := Counter(beam["stage"] for beam in beams if beam["state"] == "running"):
        yield f"Running or queued: {', '.join(f'{n} {stage}' for stage, n in stages.items())}."
    if run := report["run"]:
        yield from (f"For all beams, {_job_words(job)}" for job in run["shared_jobs"])
        left = ""
        if run["left_s"] is not None:
            left = f", about {spoken_duration(run['left_s'])} left"
        elif run["planned_left_s"]:
            left = f", with {spoken_duration(run['planned_left_s'])} left by the plan"
        yield (
            f"The run (process {run['pid']} on {run['host']}) is {run['progress']:.0%} done "
            f"after {spoken_duration(run['elapsed_s'])}{left}."
        )
        if run["waiting_for"]:
            quiet = f"No job has finished for {spoken_duration(run['quiet_s'])}. "
            yield f"{quiet * (run['quiet_s'] >= _QUIET_S)}It waits for {run['waiting_for']}."
    elif report["totals"]["done"] < len(beams):
        yield "No run is in progress. `roemer plan` says what is left, and `roemer run` does it."
