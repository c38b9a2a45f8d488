"""The driver's loop: keep a few batches in flight, and record each beam as it ends."""

import select
import sys
import time
from collections import Counter
from typing import Any

from roemer.config.manifest import Beam
from roemer.cost.steps import CLUSTER_BATCHES, Planner
from roemer.errors import UsageError
from roemer.gpu.cards import require_gpu
from roemer.installation import machine_cores, machine_memory_mb
from roemer.jobs import STAGES
from roemer.progress import progress_bar
from roemer.run.batch import SNAKEMAKE_MB
from roemer.run.batcher import Batcher
from roemer.run.pace import Pace
from roemer.run.profile import Profile
from roemer.run.scratch import Scratch
from roemer.run.seats import Machine, share
from roemer.run.snakemake_process import SnakemakeProcess
from roemer.run.waiting import Watch
from roemer.survey.lock import announcing
from roemer.survey.publish import publish
from roemer.survey.state import BeamState, Failure, Survey
from roemer.survey.tidy import tidy
from roemer.terminal import counted, say

# So many new failures in a row mean that something is wrong with more than the beams.
HOPELESS_FAILURES = 100

_MOST_MENDS = 3  # of one beam in one run; a disk that damages more must be looked at
_PUBLISHING_FRACTION = 0.05  # of the driver's time
_TICK_S = 1.0
_MEMORY_SHARE = 0.8  # of the machine


class Refused(UsageError):
    def __init__(self, slurms_words: str, after_work: bool) -> None:
        super().__init__(
            f"SLURM refuses the jobs: {slurms_words}\nCheck the config's `cluster` section and the "
            "profile, and the same command resumes. Any jobs that it has taken go on."
        )
        self.after_work = after_work


class Dispatch:
    """Runs the beams that are `due`, and keeps candidates.csv and `states`, by id, up to date."""

    def __init__(
        self,
        survey: Survey,
        states: dict[str, BeamState],
        due: list[BeamState],
        profile: Profile,
        max_threads: int,
    ) -> None:
        self._survey = survey
        self._layout = survey.layout
        self._states, self._due = states, due
        self._warned: set[str] = set()
        self._profile = profile
        self._slots = survey.config.cluster.max_jobs if profile.is_remote else max_threads
        has_cards = survey.config.backend == "gpu" and not profile.is_remote
        self._cards = len(require_gpu()) if has_cards else 0
        # Batches overlap, so that the stragglers of one leave no cluster idle, and no card.
        local_width = 2 if self._cards else 1
        self._width = min(CLUSTER_BATCHES, self._slots) if profile.is_remote else local_width
        self._scratch = Scratch(survey.config, survey.layout)
        planner = Planner(survey.layout, max_threads)
        self._max_threads = max_threads
        self._mends: Counter[str] = Counter()
        self._rates = planner.rates
        self._batcher = Batcher(survey, planner, self._scratch, self._reject)
        self._processes: dict[SnakemakeProcess, set[str]] = {}
        """Each with its beams that have not yet ended."""
        self._pace = Pace(len(due), self._slots, profile.is_remote)
        self._is_logged = not sys.stderr.isatty()
        self._finished_jobs = 0
        self._watch = Watch()
        self._refusal = ""
        self._failures_in_a_row = 0
        self._unpublished = True
        self._publish_after = 0.0
        self._activity: dict[str, Any] = {"slurm": profile.is_slurm, "running": {}, "progress": 0}
        self._activity |= {"clusters": profile.slurm.clusters, "started": time.time()}

    def run(self, lock_fd: int) -> None:
        """Raises Refused if SLURM will take no more jobs."""
        beams = self._due
        self._scratch.prepare(self._survey.products_to_make(s) for s in beams if s.products)
        # First those that hold scratch already, and last those that have failed before.
        order = sorted(beams, key=lambda s: (s.beam.id not in self._scratch.held, bool(s.failure)))
        self._batcher.waiting.extend(one.beam for one in order)
        title = f"Searching {counted(len(beams), 'beam')}"
        with announcing(self._layout, lambda: self._activity), progress_bar(title, 1) as advance:
            try:
                while self._batcher.waiting or self._processes:
                    self._start_processes(lock_fd)
                    self._follow_processes()
                    self._publish()
                    advance(self._note_activity())
                    if self._refusal:
                        raise Refused(self._refusal, self._finished_jobs > 0)
            finally:
                self._abandon_processes()
                self._scratch.close()

    def _start_processes(self, lock_fd: int) -> None:
        while self._batcher.waiting and len(self._processes) < self._width:
            if self._cards and not all(p.has_started_half_on_cards() for p in self._processes):
                return  # or two batches would begin and end together
            busy = [process.batch for process in self._processes]
            share_bytes = self._scratch.capacity_bytes() // self._width
            if not (batch := self._batcher.take(share_bytes, busy)):
                return
            is_alone = not busy and not self._batcher.waiting
            slots = self._slots
            if not self._profile.is_remote:
                memory_mb = int(_MEMORY_SHARE * machine_memory_mb())
                share(batch, Machine(slots, slots >= machine_cores(), memory_mb, self._cards))
                batch.overlaps = self._width > 1 and not is_alone
            elif not is_alone:
                slots //= self._width
            if self._profile.is_remote and not self._profile.is_slurm:
                batch.wrapper_mb = SNAKEMAKE_MB
            process = SnakemakeProcess(batch, self._layout, self._profile, self._rates)
            process.start(self._profile.arguments(batch, slots), lock_fd)
            self._processes[process] = set(batch.beams)

    def _follow_processes(self) -> None:
        ready = select.select(list(self._processes), [], [], _TICK_S)[0] if self._processes else []
        for process in ready:
            unended = self._processes[process]
            finished, is_alive = process.finished, process.follow()
            if process.finished > finished:
                self._finished_jobs += process.finished - finished
                self._watch.moved()
            self._say_starts(process)
            self._refusal = self._refusal or process.refusal
            if not is_alive:
                del self._processes[process]
                process.close()
            for beam_id in sorted(unended - {job.beam for job in process.open.values()}):
                unended.remove(beam_id)
                if beam_id in process.damaged and self._mends[beam_id] < _MOST_MENDS:
                    self._mend(self._states[beam_id].beam)
                else:
                    self._settle(self._states[beam_id], process.failures.get(beam_id))
        if self._failures_in_a_row >= HOPELESS_FAILURES and self._batcher.waiting:
            say(f"{HOPELESS_FAILURES} beams have failed in a row, so no more are started.")
            self._batcher.waiting.clear()

    def _say_starts(self, process: SnakemakeProcess) -> None:
        verb = "queued " if self._profile.is_remote else "started"
        for beam_id, stage in process.begun if self._is_logged else ():
            say(f"{verb} {self._states[beam_id].beam if beam_id else 'for all beams'} ({stage})")
        process.begun.clear()

    def _mend(self, beam: Beam) -> None:
        """It keeps its scratch, and is first in line."""
        self._mends[beam.id] += 1
        planner = Planner(self._layout, self._max_threads)
        planner.rates = self._rates
        self._batcher.take_again(beam, planner)

    def _settle(self, before: BeamState, failure: Failure | None) -> None:
        beam = before.beam
        now = self._survey.state(beam)
        if self._survey.is_due(now) or not now.products:
            self._failures_in_a_row += before.failure is None
            changed = Failure(STAGES[-1].name, "Its files changed during the run. Run again.")
            self._record_failure(beam, failure or now.failure or changed)
            return
        self._failures_in_a_row = 0
        tidy(self._layout, now.products)
        self._record(now)
        self._rates.save()
        say(f"done    {beam}")
        for warning in now.warnings:
            if warning not in self._warned:  # the beams of a survey share most of theirs
                self._warned.add(warning)
                say(f"warning {beam}: {warning}")

    def _reject(self, beam: Beam, failure: Failure) -> None:
        self._pace.rejected += 1
        self._record_failure(beam, failure)

    def _record_failure(self, beam: Beam, failure: Failure) -> None:
        self._record(BeamState(beam, "failed", failure))
        self._survey.note_failure(beam, failure)
        say(f"failed  {beam} ({failure.stage}): {failure.reason}")

    def _record(self, one: BeamState) -> None:
        self._scratch.release(one.beam.id)
        self._states[one.beam.id] = one
        self._pace.ended += 1
        self._unpublished = True

    def _publish(self) -> None:
        started = time.monotonic()
        if self._unpublished and started >= self._publish_after:
            self._survey.note_damaged_tables(self._states)
            publish(self._survey, self._states.values())
            self._unpublished = False
            self._publish_after = started + (time.monotonic() - started) / _PUBLISHING_FRACTION

    def _note_activity(self) -> float:
        """Returns how much of the run has been done since the last call."""
        for process in self._processes:
            process.look_at_jobs(time.time())
        progress = self._pace.look(self._processes)
        if self._is_logged:
            self._pace.say_if_due(progress)
        waiting = self._watch.look(
            (process.job_states() for process in self._processes),
            (process.trouble for process in self._processes),
        )
        gain = float(progress["progress"] - self._activity["progress"])
        self._activity = self._activity | waiting | progress
        return gain

    def _abandon_processes(self) -> None:
        for process in self._processes:
            process.kill()
        # After a refusal, the jobs that SLURM did take go on, and the next run uses their work.
        if self._processes and self._profile.is_slurm and not self._refusal:
            self._profile.slurm.abandon(self._layout)
