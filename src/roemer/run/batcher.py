"""Cutting the waiting beams into slices that fit the scratch space and Snakemake's memory."""

from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

from roemer.config.manifest import Beam
from roemer.cost.steps import Planner, Work
from roemer.errors import RoemerError
from roemer.jobs.batch import Batch
from roemer.run.batching import add_beam, empty_slice
from roemer.run.scratch import Scratch
from roemer.survey.state import Failure, Finished, Reading, Survey

CLUSTER_LANES = 4  # slices in flight at once
MAX_SLICE_BEAMS = 128
MAX_SLICE_JOBS = 2000


@dataclass
class Batcher:
    survey: Survey
    planner: Planner
    scratch: Scratch
    reject: Callable[[Beam, Failure], None]
    """Told of each beam that cannot even start."""

    def __post_init__(self) -> None:
        self.waiting: deque[Beam] = deque()
        self._next: Reading | None = None

    def take(self, share_bytes: int, busy: Collection[Batch]) -> Batch | None:
        """A slice of about `share_bytes`, or None if the `busy` slices must go on first."""
        jobs = empty_slice(self.survey)
        room = self.scratch.room_bytes()
        # Each Snakemake process has few beams unless it waits for a fair share.
        if busy and room < share_bytes / 2:
            return None
        taken = 0
        while self.waiting and len(jobs.beams) < MAX_SLICE_BEAMS:
            beam = self.waiting[0]
            if not (prepared := self._prepare(beam)):
                self.waiting.popleft()
                continue
            reading, finished, work = prepared
            need = max(work.scratch_bytes - self.scratch.held.get(beam.id, 0), 0)
            if (
                need
                and need > room
                and (need > self.scratch.limit_bytes or not (busy or jobs.beams))
            ):
                self.reject(
                    self.waiting.popleft(), Failure("dedisperse", self.scratch.shortage(need))
                )
                continue
            banks = [step.banks[0].output for step in work.steps if step.stage == "bank"]
            count = sum(len(step.parts) for step in work.steps)
            is_full = taken + need > share_bytes or len(jobs.jobs) + count > MAX_SLICE_JOBS
            if (
                (need and need > room)
                or (jobs.beams and is_full)
                or any(bank in other.jobs for bank in banks for other in busy)
            ):
                break
            self.waiting.popleft()
            self.survey.note_start(reading)
            add_beam(jobs, reading, finished, work)
            self.scratch.held[beam.id] = work.scratch_bytes
            room -= need
            taken += need
        clear_outputs(jobs)
        return jobs if jobs.beams else None

    def _prepare(self, beam: Beam) -> tuple[Reading, Finished, Work] | None:
        stage = "read"
        try:
            # The beam at the head of the line may be asked about many times.
            if not self._next or self._next.beam != beam:
                self._next = self.survey.read(beam)
            stage = "plan"
            finished = self.survey.finished(beam, self._next.products, verify=True)
            work = self.planner.work(self._next.header, finished)
            self.planner.refuse_the_impossible(work)
        except RoemerError as error:
            self.reject(beam, Failure(stage, str(error)))
            return None
        return self._next, finished, work


def clear_outputs(jobs: Batch) -> None:
    """Remove what Snakemake would take for done: files that are cut short, and void receipts."""
    for output in jobs.jobs:
        (jobs.work / output).unlink(missing_ok=True)
