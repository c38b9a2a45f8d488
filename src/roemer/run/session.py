"""What the Snakefile and its rules know of a batch of jobs."""

import math
import re
import sys
from collections.abc import Callable
from typing import Any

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

    def rule(self, output: str) -> "Rule":
        return Rule(self, output)


class Rule:
    """What a Snakemake rule asks of its jobs, as functions of their wildcards."""

    def __init__(self, session: Session, pattern: str) -> None:
        self._session, self._batch, self._pattern = session, session.batch, pattern
        # A file that other settings made is an input like any other, and no job of this rule.
        shape = re.compile(pattern.format(beam=".+", key="([0-9a-f]+)", chunk=".+"))
        keys = {found[1] for name in self._batch.jobs if (found := shape.fullmatch(name))}
        key = f"{{key,{'|'.join(sorted(keys)) or 'none'}}}"
        self.output = pattern.format(beam="{beam}", key=key, chunk="{chunk,[0-9]+of[0-9]+}")
        self.log = f"logs/{pattern}.log"
        self.params = {"python": session.python}

    def _name(self, wildcards: Any) -> str:
        return self._pattern.format(**dict(wildcards.items()))

    def _job(self, wildcards: Any) -> Job:
        return self._batch.jobs[self._name(wildcards)]

    def reads(self, stage: str) -> Callable[[Any], list[str]]:
        return lambda wildcards: self._session.inputs(self._name(wildcards), stage)

    def threads(self, wildcards: Any) -> int:
        return self._job(wildcards).threads

    def _seats(self, pool: str) -> Callable[[Any], int]:
        return lambda wildcards: self._job(wildcards).seats.get(pool, 0)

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
        for pool in self._batch.pools.keys() - resources.keys():
            resources[pool] = self._seats(pool)
        return {name: value for name, value in resources.items() if value}
