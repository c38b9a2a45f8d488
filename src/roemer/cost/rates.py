"""Seconds for each unit of work: built in, measured by `roemer doctor`, or learnt from jobs."""

import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roemer.survey.layout import Layout
from roemer.survey.records import read_record, write_record

Units = Mapping[str, float]

# CPU seconds, from `roemer doctor` on an AMD EPYC (Zen 3).
BUILT_IN = {
    "start_driver": 2.8,
    "start_bank": 0.86,
    "start_mask": 0.96,
    "start_dedisperse": 0.92,
    "start_search": 1.1,
    "start_sift": 1.1,
    "start_fold": 1.7,
    "bank_verified": 0.24,
    "bank_template": 0.00047,
    "mask_value": 7.1e-10,
    "dedisperse_value": 1.7e-9,
    "dedisperse_byte": 5.1e-9,
    "prepare_sample": 2.3e-8,
    "template_sample_14": 7.1e-9,
    "template_sample_18": 2.4e-9,
    "template_sample_22": 2.8e-9,
    "shared_template_sample": 1.3e-9,
    "sift_candidate": 0.015,
    "sift_sample": 2.5e-8,
    "fold_value": 1.8e-9,
    "fold_candidate": 0.15,
    "fold_sample": 3.4e-8,
    # Not measured: peasoup's 1.26 ms for a template of 2^24 samples on an A100, in GPU seconds.
    "gpu_template_sample": 1.26e-3 / 2**24,
}

# Start-up rules the cost of shorter jobs, so they say nothing of longer ones.
LONG_JOB_S = 20.0


def user_rates_path() -> Path:
    home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")  # noqa: PTH111
    return Path(home) / "roemer" / "rates.json"


def survey_rates_path(layout: Layout) -> Path:
    return layout.work / "rates.json"


class Rates:
    """Prices work by the node's rates, scaled by how the survey's finished jobs compared."""

    def __init__(self, layout: Layout) -> None:
        measured = read_record(survey_rates_path(layout)) or read_record(user_rates_path())
        self._seconds: dict[str, float] = BUILT_IN | measured.get("seconds", {})
        self._gpu_origin = (
            "an estimate, from peasoup's figure for an A100; no GPU has been measured"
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
        return self._gpu_origin if _on_gpu(units) else self._origin

    def learn(self, stage: str, units: Units, cpu_s: float, wall_s: float) -> None:
        empty = {"jobs": 0, "seconds": 0.0, "units": {}}
        usage = self._usage.setdefault(self._kind(stage, units), empty)
        usage["jobs"] += 1
        usage["seconds"] += wall_s if _on_gpu(units) else cpu_s
        usage["units"] = dict(Counter(usage["units"]) + Counter(units))

    def finished_work(self) -> list[tuple[Units, float]]:
        """For each kind of job that has run, the sums of its units and of its seconds."""
        return [(usage["units"], usage["seconds"]) for usage in self._usage.values()]

    def save(self) -> None:
        if self._usage:
            write_record(self._path, {"kinds": self._usage})

    def _nominal_s(self, units: Units) -> float:
        return sum(self._seconds.get(unit, 0.0) * amount for unit, amount in units.items())

    def _kind(self, stage: str, units: Units) -> str:
        length = "long" if self._nominal_s(units) > LONG_JOB_S else "short"
        return f"{length} {stage}{' on a GPU' * _on_gpu(units)}"


def _on_gpu(units: Units) -> bool:
    return "gpu_template_sample" in units
