"""What the Snakefile and its rules know of a batch of jobs."""

import math
import re
import sys
from collections.abc import Callable
from typing import Any

from roemer.jobs import STAGES
from roemer.jobs.stage import Stage
from roemer.run.batch import Batch, Job


class Session:
    """`survey` in the Snakefile. This one is a batch whose records the driver keeps."""

    python = sys.executable
    candidates = "../candidates.csv"
    published = "published.json"

    def __init__(self, workflow: Any, batch: Batch) -> None:
        self._workflow = workflow
        self.batch = batch
        self.targets = batch.targets
        self.is_included = len(workflow.included_stack) > 1

    def outputs(self, rule: str) -> list[str]:
        """Every file that this rule makes for the survey."""
        return [output for output, job in self.batch.jobs.items() if job.stage == rule]

    def inputs(self, output: str, stage: str) -> list[str]:
        return [name for name in self.batch.jobs[output].files(stage) if name in self.batch.jobs]

    def best_plots(self) -> list[tuple[str, dict[str, str]]]:
        """With their labels, for `snakemake --report`."""
        return []

    def start(self) -> None:
        """Before the first job, and never in a dry run."""

    def finish(self) -> None:
        """After the last job, whether or not all succeeded."""

    def rules(self) -> list["Rule"]:
        return [Rule(self, stage) for stage in STAGES]


class Rule:
    """What a stage's Snakemake rule asks of its jobs, as functions of their wildcards."""

    def __init__(self, session: Session, stage: Stage[Any]) -> None:
        pattern = stage.output
        self._session, self._batch, self._pattern = session, session.batch, pattern
        self.name, self.sources = stage.name, [source.name for source in stage.reads]
        self.is_temporary = pattern.startswith("scratch/")
        # What beams share comes first, and then whatever brings a beam nearest to its end.
        self.priority = STAGES.index(stage) if "{beam}" in pattern else len(STAGES)
        # A file that other settings made is an input like any other, and no job of this rule.
        shape = re.compile(pattern.format(beam=".+", key="([0-9a-f]+)", chunk=".+"))
        keys = {found[1] for name in self._batch.jobs if (found := shape.fullmatch(name))}
        key = f"{{key,{'|'.join(sorted(keys)) or 'none'}}}"
        self.output = pattern.format(beam="{beam}", key=key, chunk="{chunk,[0-9]+of[0-9]+}")
        self.log = f"logs/{pattern}.log"

    def _name(self, wildcards: Any) -> str:
        return self._pattern.format(**dict(wildcards.items()))

    def _job(self, wildcards: Any) -> Job:
        return self._batch.jobs[self._name(wildcards)]

    def reads(self, stage: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: self._session.inputs(self._name(wildcards), stage)

    def threads(self, wildcards: Any) -> int:
        return self._job(wildcards).threads

    def resources(self) -> dict[str, Callable[[Any, int], Any]]:
        """Those that any of its jobs asks for."""
        own = (job for job in self._batch.jobs.values() if job.stage == self.name)
        names = {name for job in own for name in _resources(self._batch, job, 1)}
        return {name: self._resource(name) for name in sorted(names)}

    def _resource(self, name: str) -> Callable[[Any, int], Any]:
        def of_job(wildcards: Any, attempt: int) -> Any:
            return _resources(self._batch, self._job(wildcards), attempt).get(name)

        return of_job


def _resources(batch: Batch, job: Job, attempt: int) -> dict[str, Any]:
    """Memory grows by half and time doubles with each attempt."""
    cluster = batch.config["cluster"]
    resources = {
        "mem_mb": math.ceil(job.mem_mb * 1.5 ** (attempt - 1)) + batch.wrapper_mb,
        "runtime": min(job.minutes * 2 ** (attempt - 1), cluster["max_minutes"]),
        "slurm_account": cluster["account"],
        "slurm_partition": cluster["gpu_partition" if job.on_gpu else "cpu_partition"],
        "gpu": int(job.on_gpu),
        "gpu_model": job.on_gpu and cluster["gpu_type"],
    }
    return {name: value for name, value in (job.seats | resources).items() if value}
