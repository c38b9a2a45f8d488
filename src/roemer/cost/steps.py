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
MAX_BEAM_JOBS = 50_000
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
        try:
            for step in self.steps:
                step.check()
                if len(step.outputs) > MAX_CHUNKS:
                    raise _too_many(f"The search {step.search!r} needs", step.chunks, MAX_CHUNKS)
            if (jobs := sum(len(step.outputs) for step in self.steps)) > MAX_BEAM_JOBS:
                raise _too_many("The searches need", jobs, MAX_BEAM_JOBS)
        except UsageError as error:
            header = self.beam.header
            raise UsageError(f"{header.path} lasts {header.duration_s:.6g} s. {error}") from error


def _too_many(who: str, jobs: int, limit: int) -> UsageError:
    return UsageError(
        f"{who} {jobs:,} jobs for this beam, and the limit is {limit:,}. "
        "Narrow the search, or raise chunk_minutes."
    )


def _reads(step: Step, other: Step) -> bool:
    return other.stage in step.stage.reads and (
        not step.search or other.search in ("", step.search)
    )


def inputs(step: Step, every_step: list[Step]) -> dict[str, dict[str, list[str]]]:
    """The files that each of its jobs reads, by stage and search."""
    files: dict[str, dict[str, list[str]]] = {stage.name: {} for stage in step.stage.reads}
    for other in every_step:
        if _reads(step, other):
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
        steps, seen, scratch_bytes = list[Step](), set[str](), 0
        for step in reversed(every_step):
            first = step.outputs[0]  # two searches may share a file
            is_needed = first == products.receipt or any(_reads(later, step) for later in steps)
            if first in seen or not is_needed:
                continue
            seen.add(first)
            scratch_bytes += step.scratch_bytes
            if missing := self._missing(step, finished):
                steps.insert(0, replace(step, outputs=missing))
        return Work(beam, every_step, steps, scratch_bytes)

    def _missing(self, step: Step, finished: Mapping[str, Revisions]) -> Mapping[int, str]:
        if not step.is_shared and (not finished or step.chunks > MAX_CHUNKS):
            return step.outputs
        is_made = self._is_built if step.is_shared else finished.__contains__
        return {chunk: name for chunk, name in step.outputs.items() if not is_made(name)}

    def _is_built(self, name: str) -> bool:
        if name not in self._built and stored_revisions(self._work / name) is not None:
            self._built.add(name)
        return name in self._built
