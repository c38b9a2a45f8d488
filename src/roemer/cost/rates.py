"""Seconds for each unit of work: built in, measured by `roemer doctor`, or learnt from jobs."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from roemer.jobs import STAGES
from roemer.jobs.step import Units, is_on_gpu
from roemer.survey.layout import Layout
from roemer.survey.records import read_record, write_record

BUILT_IN = {"start_driver": 2.8} | {u: s for stage in STAGES for u, s in stage.rates.items()}

# Start-up rules the cost of shorter jobs, so they say nothing of longer ones.
LONG_JOB_S = 20.0


def user_rates_path() -> Path:
    home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")  # noqa: PTH111
    return Path(home) / "roemer" / "rates.json"


def survey_rates_path(layout: Layout) -> Path:
    return layout.work / "rates.json"


class Rates:
    """What work costs at the node's rates, scaled by how the survey's finished jobs compared."""

    def __init__(self, layout: Layout) -> None:
        measured = read_record(survey_rates_path(layout)) or read_record(user_rates_path())
        self._seconds: dict[str, float] = BUILT_IN | measured.get("seconds", {})
        self._gpu_origin = (
            "built in, from an H100; partly an estimate, until `roemer doctor` has run"
        )
        if gpu := measured.get("gpu") or read_record(user_rates_path()).get("gpu"):
            self._seconds |= gpu["seconds"]
            place = f"{gpu['card']} in {gpu['host']}"
            self._gpu_origin = f"measured by roemer doctor on the {place}, {gpu['date']}"
        self._origin = (
            f"measured by roemer doctor on {measured['host']}, {measured['date']}"
            if measured
            else "built in, from an AMD EPYC (Zen 3)"
        )
        self._path = layout.work / "usage.json"
        self._usage: dict[str, dict[str, Any]] = read_record(self._path).get("kinds", {})

    def seconds(self, stage: str, units: Units) -> float:
        """Of all its cores together, or of its GPU."""
        usage = self._usage.get(self._kind(stage, units))
        scale = usage["seconds"] / self._nominal_s(usage["units"]) if usage else 1.0
        return float(scale * self._nominal_s(units))

    def source(self, stage: str, units: Units) -> str:
        if usage := self._usage.get(self._kind(stage, units)):
            return f"measured from finished jobs ({usage['jobs']:,})"
        return self._gpu_origin if is_on_gpu(units) else self._origin

    def learn(self, stage: str, units: Units, cpu_s: float, wall_s: float) -> None:
        empty = {"jobs": 0, "seconds": 0.0, "units": {}}
        usage = self._usage.setdefault(self._kind(stage, units), empty)
        usage["jobs"] += 1
        usage["seconds"] += wall_s if is_on_gpu(units) else cpu_s
        usage["units"] = dict(Counter(usage["units"]) + Counter(units))

    def finished_work(self) -> list[tuple[Units, float]]:
        """For each kind of job that has run, the sums of its units and of its seconds."""
        return [(usage["units"], usage["seconds"]) for usage in self._usage.values()]

    def save(self) -> None:
        if self._usage:
            write_record(self._path, {"kinds": self._usage})

    def _nominal_s(self, units: Units) -> float:
        """A GPU and its host work at the same time, once the job has started."""
        each = {unit: self._seconds.get(unit, 0.0) * amount for unit, amount in units.items()}
        start_s, card_s = (
            sum(seconds for unit, seconds in each.items() if unit.startswith(kind))
            for kind in ("start_", "gpu_")
        )
        return start_s + max(card_s, sum(each.values()) - start_s - card_s)

    def _kind(self, stage: str, units: Units) -> str:
        length = "long" if self._nominal_s(units) > LONG_JOB_S else "short"
        return f"{length} {stage}{' on a GPU' * is_on_gpu(units)}"
