"""A slice: the jobs of a few beams, handed to one Snakemake process.

Every SLURM job loads this module twice, so it imports little. A slice lists only missing outputs,
and a job's `needs` are only those among them. Snakemake thus never sees a finished file, and
neither dates nor a lost temporary file can make it run a job again.
"""

import math
import secrets
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from roemer.errors import UsageError
from roemer.survey.records import read_record, write_record

SLICE_VARIABLE = "ROEMER_SLICE"


@dataclass
class Job:
    stage: str
    beam: str | None
    """Its id. A bank belongs to no beam."""
    needs: list[str]
    arguments: dict[str, Any]
    units: dict[str, float]
    seconds: float
    threads: int
    mem_mb: int
    minutes: int
    on_gpu: bool


@dataclass
class Batch:
    work: Path
    config: dict[str, Any]
    setting_files: dict[str, str]
    """The fingerprints that the keys were made with."""
    beams: dict[str, dict[str, Any]] = field(default_factory=dict)
    jobs: dict[str, Job] = field(default_factory=dict)
    """By output."""
    name: str = field(default_factory=lambda: secrets.token_hex(4))

    @classmethod
    def load(cls, path: Path) -> "Batch":
        if not (record := read_record(path)):
            raise UsageError(f"{path} is lost. Was the survey moved while it ran? Run it again.")
        jobs = {output: Job(**job) for output, job in record.pop("jobs").items()}
        return cls(path.absolute().parents[1], jobs=jobs, **record)

    def save(self) -> Path:
        record = asdict(self)
        write_record(path := record.pop("work") / self.file, record)
        return Path(path)

    @property
    def file(self) -> str:
        return f"slices/{self.name}.json"

    @property
    def targets(self) -> list[str]:
        return [output for output, job in self.jobs.items() if job.stage == "fold"]

    def rule(self, output_pattern: str) -> "Rule":
        return Rule(self, output_pattern)


class Rule:
    """What a Snakemake rule asks of its jobs, as functions of their wildcards."""

    python = sys.executable

    def __init__(self, jobs: Batch, output: str) -> None:
        self._slice = jobs
        self._cluster = jobs.config["cluster"]
        self.output = output
        self.log = f"logs/{output}.log"

    def _job(self, wildcards: Any) -> Job:
        return self._slice.jobs[self.output.format(**dict(wildcards.items()))]

    def needs(self, wildcards: Any) -> list[str]:
        return self._job(wildcards).needs

    def threads(self, wildcards: Any) -> int:
        return self._job(wildcards).threads

    @property
    def params(self) -> dict[str, str]:
        return {"python": self.python, "slice": self._slice.file}

    @property
    def resources(self) -> dict[str, Any]:
        """Memory grows by half and time doubles with each attempt."""
        cluster = self._cluster
        resources: dict[str, Any] = {
            "mem_mb": lambda wildcards, attempt: math.ceil(
                self._job(wildcards).mem_mb * 1.5 ** (attempt - 1)
            ),
            "runtime": lambda wildcards, attempt: min(
                self._job(wildcards).minutes * 2 ** (attempt - 1), cluster["max_minutes"]
            ),
            "slurm_account": cluster["account"],
            "slurm_partition": cluster["cpu_partition"],
        }
        return {name: value for name, value in resources.items() if value}

    @property
    def search_resources(self) -> dict[str, Any]:
        if self._slice.config["backend"] != "gpu":
            return self.resources
        resources = self.resources | {
            "slurm_partition": self._cluster["gpu_partition"],
            "gpu": 1,
            "gpu_model": self._cluster["gpu_type"],
        }
        return {name: value for name, value in resources.items() if value}
