"""A batch: the jobs of a few beams, handed to one Snakemake process.

Every SLURM job loads this module twice, so it imports little. The driver's batches list only
missing outputs, so neither dates nor a lost temporary file can make Snakemake run a job again.
"""

import secrets
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from roemer.errors import UsageError
from roemer.survey.records import read_record, write_record

EVENTS_VARIABLE = "ROEMER_EVENTS_FD"
BATCH_VARIABLE = "ROEMER_BATCH"

SNAKEMAKE_MB = 300  # of the two processes in which an executor plugin wraps a job


@dataclass
class Job:
    stage: str
    beam: str | None
    """Its id. A bank belongs to no beam."""
    search: str
    inputs: dict[str, dict[str, list[str]]]
    """By stage and search, whether or not this batch makes them."""
    reads_beam: bool
    settings: str
    """Which of the batch's `configs` it follows."""
    arguments: dict[str, Any]
    units: dict[str, float]
    seconds: float
    threads: int
    mem_mb: int
    minutes: int
    on_gpu: bool
    seats: dict[str, int] = field(default_factory=dict)
    """What it takes of the batch's `pools`."""

    def files(self, stage: str | None = None) -> list[str]:
        """Its inputs, or those that one stage makes."""
        chosen = [self.inputs[stage]] if stage else self.inputs.values()
        return list(dict.fromkeys(f for one in chosen for names in one.values() for f in names))


@dataclass
class Batch:
    work: Path
    setting_files: dict[str, str]
    """The fingerprints that the keys were made with."""
    configs: dict[str, dict[str, Any]]
    """The survey's first, and then those of beams that began under earlier defaults."""
    beams: dict[str, dict[str, Any]] = field(default_factory=dict)
    jobs: dict[str, Job] = field(default_factory=dict)
    """By output, each after those that it reads."""
    pools: dict[str, int] = field(default_factory=dict)
    """The cores, cards and memory of a local run."""
    overlaps: bool = False
    """Whether another batch may use those pools meanwhile."""
    wrapper_mb: int = 0
    """What each job asks for beyond its own memory."""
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
        return f"batches/{self.name}.json"

    @property
    def config(self) -> dict[str, Any]:
        return next(iter(self.configs.values()))

    @property
    def targets(self) -> list[str]:
        return [beam["receipt"] for beam in self.beams.values()]
