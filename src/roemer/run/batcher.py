"""Cutting the waiting beams into batches that fit the scratch space and Snakemake's memory."""

from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass

from roemer.config.manifest import Beam
from roemer.cost.steps import MAX_BATCH_BEAMS, Planner, Work, inputs
from roemer.errors import InputError, RoemerError
from roemer.jobs.step import Step
from roemer.run.batch import Batch, Job
from roemer.run.scratch import Scratch
from roemer.survey.damage import discard_if_damaged
from roemer.survey.state import Failure, Reading, Survey

MAX_BATCH_JOBS = 2000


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

    def take(self, size_bytes: int, busy: Collection[Batch]) -> Batch | None:
        """A batch of about `size_bytes`, or None if the `busy` batches must go on first."""
        batch = empty_batch(self.survey)
        room = self.scratch.room_bytes()
        # Each Snakemake process has few beams unless it waits for enough room.
        if busy and room < size_bytes / 2:
            return None
        taken = 0
        while self.waiting and len(batch.beams) < MAX_BATCH_BEAMS:
            beam = self.waiting[0]
            if not (prepared := self._prepare(beam)):
                self.waiting.popleft()
                continue
            reading, work = prepared
            need = max(work.scratch_bytes - self.scratch.held.get(beam.id, 0), 0)
            lacks_room = need > max(room, 0)
            if lacks_room and (need > self.scratch.limit_bytes or not (busy or batch.beams)):
                stage = max(work.every_step, key=lambda step: step.scratch_bytes).stage.name
                self.reject(self.waiting.popleft(), Failure(stage, self.scratch.shortage(need)))
                continue
            shared = [step.outputs[0] for step in work.steps if step.is_shared]
            count = sum(len(step.outputs) for step in work.steps)
            is_full = taken + need > size_bytes or len(batch.jobs) + count > MAX_BATCH_JOBS
            awaits_bank = any(name in other.jobs for name in shared for other in busy)
            if lacks_room or awaits_bank or (batch.beams and is_full):
                break
            self.waiting.popleft()
            self.survey.note_start(reading)
            add_beam(batch, reading, work, work.steps)
            self.scratch.held[beam.id] = work.scratch_bytes
            room -= need
            taken += need
        clear_outputs(batch)
        return batch if batch.beams else None

    def take_again(self, beam: Beam, planner: Planner) -> None:
        """After a store was found damaged, which the last planner may remember as whole."""
        self.planner, self._next = planner, None
        self.waiting.appendleft(beam)

    def _prepare(self, beam: Beam) -> tuple[Reading, Work] | None:
        stage = "read"
        try:
            # The beam at the head of the line may be asked about many times.
            if not self._next or self._next.beam != beam:
                self._next = self.survey.read(beam)
            stage = "plan"
            products = self._next.products
            work = self.planner.work(self._next.header, products, self.survey.finished(products))
            work.refuse_the_impossible()
        except OSError:  # the survey's own folder is at fault
            raise
        except Exception as error:  # whatever one beam's header leads to, the others go on
            reason = str(error)
            if not isinstance(error, RoemerError):
                reason = f"{error!r}. Check its header with `roemer info`, and the config's limits."
            path = self._next.header.path if stage == "plan" and self._next else beam.path
            if not (isinstance(error, InputError) or str(path) in reason):
                reason = f"{path}: {reason}"
            self.reject(beam, Failure(stage, reason))
            return None
        return self._next, work


def empty_batch(survey: Survey) -> Batch:
    configs = {survey.keys.settings: survey.config.model_dump(mode="json")}
    return Batch(survey.layout.work, survey.keys.files, configs)


def add_beam(batch: Batch, reading: Reading, work: Work, steps: list[Step]) -> None:
    beam, products, keys = reading.beam, reading.products, reading.products.keys
    if keys.settings not in batch.configs:
        batch.configs[keys.settings] = keys.config.model_dump(mode="json")
    batch.beams[beam.id] = {
        "pointing": beam.pointing,
        "name": beam.name,
        "files": [str(path) for path in reading.files],
        "data": products.parts.data,
        "searches": products.searches,
        "receipt": products.receipt,
    }
    for step in steps:
        files = inputs(step, work.every_step)
        for chunk, output in step.outputs.items():
            batch.jobs[output] = Job(
                stage=step.stage.name,
                beam=None if step.is_shared else beam.id,
                search=step.search,
                inputs=files,
                reads_beam=step.reads_beam,
                settings=keys.settings,
                arguments={**step.arguments, "chunk": chunk, "chunks": step.chunks},
                units=dict(step.units),
                seconds=step.seconds,
                threads=step.threads,
                mem_mb=step.asked_mb,
                minutes=step.minutes,
                on_gpu=step.on_gpu,
            )


def clear_outputs(batch: Batch) -> None:
    """Remove what Snakemake would take for done: damaged stores, and void receipts."""
    for output, job in batch.jobs.items():
        if not job.beam:
            discard_if_damaged(batch.work / output)
        (batch.work / output).unlink(missing_ok=True)
