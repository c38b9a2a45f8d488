"""What is left to do for a beam, as jobs with their costs. Both `plan` and `run` start here."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from roemer.cost.rates import Rates
from roemer.errors import UsageError
from roemer.formats.observation.header import Header
from roemer.formats.stores.store import stored_revisions
from roemer.jobs import STAGES
from roemer.jobs.step import BeamPlan, Revisions, Step
from roemer.survey.keys import Products
from roemer.survey.layout import Layout

MAX_CHUNKS = 20_000  # of one search of one beam; Snakemake needs 15 kB for each
MAX_THREADS = 32
CLUSTER_BATCHES = 4  # in flight at once
MAX_BATCH_BEAMS = 128


@dataclass(frozen=True)
class Work:
    beam: BeamPlan
    every_step: list[Step]
    """Finished or not, each after those that it reads."""
    steps: list[Step]
    """With only the outputs that are missing and needed."""
    scratch_bytes: int

    def refuse_the_impossible(self) -> None:
        """`plan` gives the cost of such work all the same, to show how far out of reach it is."""
        for step in self.steps:
            step.check()
            if len(step.outputs) > MAX_CHUNKS:
                raise UsageError(
                    f"The search {step.search!r} needs {step.chunks:,} jobs for this beam, and the "
                    f"limit is {MAX_CHUNKS:,}. Narrow the search, or raise chunk_minutes."
                )


def inputs(step: Step, every_step: list[Step]) -> dict[str, dict[str, list[str]]]:
    """The files that each of its jobs reads, by stage and search."""
    files: dict[str, dict[str, list[str]]] = {stage.name: {} for stage in step.stage.reads}
    for other in every_step:
        if other.stage.name in files and (not step.search or other.search in ("", step.search)):
            files[other.stage.name].setdefault(other.search, []).extend(other.outputs.values())
    return files


class Planner:
    def __init__(self, layout: Layout, max_threads: int) -> None:
        self._work, self.rates = layout.work, Rates(layout)
        self._max_threads = min(max_threads, MAX_THREADS)
        self._memo: dict[object, Any] = {}
        self._built: set[str] = set()

    def work(self, header: Header, products: Products, finished: Mapping[str, Revisions]) -> Work:
        """Raises RoemerError if the beam cannot be searched as configured."""
        beam = BeamPlan(
            products.keys.config, header, self._work, products.names, finished,
            self.rates.seconds, self._max_threads, self._memo,
        )  # fmt: skip
        every_step = [step for stage in STAGES for step in stage.steps(beam)]
        needed, steps, scratch_bytes = {products.receipt}, list[Step](), 0
        for step in reversed(every_step):
            outputs = {chunk: name for chunk, name in step.outputs.items() if name in needed}
            scratch_bytes += step.scratch_bytes * bool(outputs)
            is_made = self._is_built if step.is_shared else finished.__contains__
            if missing := {chunk: name for chunk, name in outputs.items() if not is_made(name)}:
                steps.insert(0, replace(step, outputs=missing))
                needed.difference_update(missing.values())  # two searches may share a file
                for by_search in inputs(step, every_step).values():
                    needed.update(*by_search.values())
        return Work(beam, every_step, steps, scratch_bytes)

    def _is_built(self, name: str) -> bool:
        if name not in self._built and stored_revisions(self._work / name) is not None:
            self._built.add(name)
        return name in self._built
