"""What the Snakefile runs: the driver's batch, or a whole survey under plain `snakemake`."""

import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from roemer.installation import bundled
from roemer.run.batch import BATCH_VARIABLE, Batch, Job


class Session:
    """A batch that the driver made, and of which it keeps the records."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def start(self) -> None:
        """Before the first job, and never in a dry run."""

    def finish(self) -> None:
        """After the last job, whether or not all succeeded."""

    def rule(self, output: str) -> "Rule":
        return Rule(self.batch, output)


class Rule:
    """What a Snakemake rule asks of its jobs, as functions of their wildcards."""

    def __init__(self, batch: Batch, output: str) -> None:
        self._batch = batch
        self.output = output
        self.log = f"logs/{output}.log"
        self.params = {"python": sys.executable, "batch": batch.file}

    def _job(self, wildcards: Any) -> Job:
        return self._batch.jobs[self.output.format(**dict(wildcards.items()))]

    def reads(self, stage: str) -> Callable[[Any], list[str]]:
        jobs = self._batch.jobs
        return lambda wildcards: [f for f in self._job(wildcards).files(stage) if f in jobs]

    def threads(self, wildcards: Any) -> int:
        return self._job(wildcards).threads

    def resources(self, *, may_use_gpu: bool = False) -> dict[str, Any]:
        """Memory grows by half and time doubles with each attempt."""
        cluster = self._batch.config["cluster"]
        on_gpu = may_use_gpu and self._batch.config["backend"] == "gpu"
        resources: dict[str, Any] = {
            "mem_mb": lambda wildcards, attempt: math.ceil(
                self._job(wildcards).mem_mb * 1.5 ** (attempt - 1)
            ),
            "runtime": lambda wildcards, attempt: min(
                self._job(wildcards).minutes * 2 ** (attempt - 1), cluster["max_minutes"]
            ),
            "slurm_account": cluster["account"],
            "slurm_partition": cluster["gpu_partition" if on_gpu else "cpu_partition"],
            "gpu": int(on_gpu),
            "gpu_model": on_gpu and cluster["gpu_type"],
        }
        return {name: value for name, value in resources.items() if value}


def open_session(config_files: Sequence[str | Path]) -> Session:
    if path := os.environ.get(BATCH_VARIABLE):
        return Session(Batch.load(Path(path)))
    from roemer.run.plain import PlainSession

    return PlainSession(Path(config_files[-1]) if config_files else bundled("config/config.yaml"))
