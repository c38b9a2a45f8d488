"""The driver's loop: keep a few slices in flight, and record each beam as it ends."""

import select
import shutil
import time
from collections import Counter
from contextlib import suppress
from typing import Any

from roemer.config.manifest import Beam
from roemer.cost.rates import Rates
from roemer.cost.steps import Planner
from roemer.errors import RoemerError
from roemer.progress import progress_bar
from roemer.run import slurm
from roemer.run.batcher import CLUSTER_LANES, Batcher
from roemer.run.lock import announcing
from roemer.run.profile import Profile
from roemer.run.scratch import Scratch
from roemer.run.snakemake_process import SnakemakeProcess
from roemer.survey.keys import Products
from roemer.survey.publish import publish
from roemer.survey.state import BeamState, Failure, Survey
from roemer.terminal import counted, say

# So many new failures in a row mean that something is wrong with more than the beams.
HOPELESS_FAILURES = 100

_PUBLISHING_SHARE = 0.05  # of the driver's time
_TICK_S = 1.0


class Dispatch:
    """Runs beams, and keeps `standings`, which are by beam id, and candidates.csv up to date."""

    def __init__(
        self,
        survey: Survey,
        standings: dict[str, BeamState],
        profile: Profile,
        max_threads: int,
    ) -> None:
        self._survey = survey
        self._layout = survey.layout
        self._standings = standings
        self._profile = profile
        self._slots = survey.config.cluster.max_jobs if profile.is_slurm else max_threads
        # Slices overlap on a cluster, so that the stragglers of one do not leave it idle.
        self._width = min(CLUSTER_LANES, self._slots) if profile.is_slurm else 1
        self._status_command = slurm.status_command() if profile.is_slurm else ""
        self._rates = Rates(survey.layout)
        self._scratch = Scratch(survey.config, survey.layout)
        planner = Planner(survey, self._rates, max_threads)
        self._feed = Batcher(survey, planner, self._scratch, self._record_failure)
        self._lanes: dict[
            SnakemakeProcess, set[str]
        ] = {}  # each with its beams that have not yet ended
        self._ended = 0
        self._failures_in_a_row = 0
        self._unpublished = True
        self._publish_after = 0.0
        self._activity: dict[str, Any] = {"slurm": profile.is_slurm, "running": {}, "progress": 0}

    def run(self, beams: list[BeamState], lock_fd: int) -> None:
        self._scratch.prepare({s.beam.id: s.products.series for s in beams if s.products})
        # First those that hold scratch already, and last those that have failed before.
        order = sorted(beams, key=lambda s: (s.beam.id not in self._scratch.held, bool(s.failure)))
        self._feed.waiting.extend(standing.beam for standing in order)
        self._activity |= {"started": time.time(), "beams": len(beams)}
        title = f"Searching {counted(len(beams), 'beam')}"
        with announcing(self._layout, lambda: self._activity), progress_bar(title, 1) as advance:
            try:
                while self._feed.waiting or self._lanes:
                    self._start_lanes(lock_fd)
                    self._follow_lanes()
                    self._publish()
                    advance(self._note_activity(len(beams)))
            finally:
                self._abandon_lanes()
                self._scratch.close()

    def _start_lanes(self, lock_fd: int) -> None:
        while self._feed.waiting and len(self._lanes) < self._width:
            busy = [lane.slice for lane in self._lanes]
            if not (jobs := self._feed.take(self._scratch.capacity_bytes() // self._width, busy)):
                return
            is_alone = not busy and not self._feed.waiting
            slots = self._slots if is_alone else self._slots // self._width
            lane = SnakemakeProcess(jobs, self._layout, self._profile, self._rates)
            lane.start(self._profile.arguments(jobs, slots, self._status_command), lock_fd)
            self._lanes[lane] = set(jobs.beams)

    def _follow_lanes(self) -> None:
        ready = select.select(list(self._lanes), [], [], _TICK_S)[0] if self._lanes else []
        for lane in ready:
            unended = self._lanes[lane]
            if not lane.follow():
                del self._lanes[lane]
                lane.close()
            for beam_id in sorted(unended - {job.beam for job in lane.open.values()}):
                unended.remove(beam_id)
                self._settle(self._standings[beam_id], lane.failures.get(beam_id))
        if self._failures_in_a_row >= HOPELESS_FAILURES and self._feed.waiting:
            say(f"{HOPELESS_FAILURES} beams have failed in a row, so no more are started.")
            self._feed.waiting.clear()

    def _settle(self, before: BeamState, failure: Failure | None) -> None:
        beam = before.beam
        now = self._survey.standing(beam)
        if now.state != "done" or not now.products:
            self._failures_in_a_row += before.failure is None
            changed = Failure("fold", "Its files changed during the run. Run again.")
            self._record_failure(beam, failure or now.failure or changed)
            return
        self._failures_in_a_row = 0
        self._tidy(beam, now.products)
        self._record(now)
        self._rates.save()
        say(f"done    {beam}")
        for warning in now.warnings:
            say(f"warning {beam}: {warning}")

    def _record_failure(self, beam: Beam, failure: Failure) -> None:
        self._record(BeamState(beam, "failed", failure))
        self._survey.note_failure(beam, failure)
        say(f"failed  {beam} ({failure.stage}): {failure.reason}")

    def _record(self, standing: BeamState) -> None:
        self._scratch.release(standing.beam.id)
        self._standings[standing.beam.id] = standing
        self._ended += 1
        self._unpublished = True

    def _tidy(self, beam: Beam, products: Products) -> None:
        """Peaks made with other settings stay: they are small, and dear to make again."""
        work = self._layout.work
        for pattern in ("mask-*", "sifted-*", ".partial-*"):
            for file in (self._layout.beams / beam.id).glob(pattern):
                if str(file.relative_to(work)) not in (products.mask, products.sifted):
                    file.unlink()
        for logs in ("beams", "scratch"):
            shutil.rmtree(work / "logs" / logs / beam.id, ignore_errors=True)

    def _publish(self) -> None:
        started = time.monotonic()
        if self._unpublished and started >= self._publish_after:
            publish(self._survey, self._standings.values())
            self._unpublished = False
            self._publish_after = started + (time.monotonic() - started) / _PUBLISHING_SHARE

    def _note_activity(self, beams: int) -> float:
        """Returns how much of the run has been done since the last call."""
        done = float(self._ended)
        running: dict[str, str] = {}
        for lane, unended in self._lanes.items():
            left, whole = Counter[str | None](), Counter[str | None]()
            for output, job in lane.slice.jobs.items():
                whole[job.beam] += round(1000 * job.seconds)
                left[job.beam] += round(1000 * job.seconds) * (output in lane.open)
            done += sum(1 - left[beam] / max(whole[beam], 1) for beam in unended)
            running |= {beam: stage for beam, stage in lane.stages.items() if beam in unended}
        gain = done / beams - float(self._activity["progress"])
        self._activity = self._activity | {"running": running, "progress": done / beams}
        return gain

    def _abandon_lanes(self) -> None:
        for lane in self._lanes:
            lane.kill()
        if self._lanes and self._profile.is_slurm:
            with suppress(RoemerError):
                slurm.cancel(self._layout)
