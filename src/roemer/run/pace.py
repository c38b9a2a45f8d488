"""How far a run has come, for `status` and for a line a minute in its output."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

from roemer.run.snakemake_process import SnakemakeProcess
from roemer.terminal import counted, say, spoken_duration

_LINE_EVERY_S = 60.0


class Pace:
    def __init__(
        self, beams: int, slots: int, is_remote: bool, clock: Callable[[], float] = time.time
    ) -> None:
        """`slots` are cores on this machine, or places in a cluster's queue."""
        self.ended = 0
        self.rejected = 0
        """Of those that have ended, the ones that could not even start, and took no time."""
        self._beams, self._slots, self._is_remote = beams, slots, is_remote
        self._clock = clock
        self._started = self._said_at = clock()
        self._is_known = False

    def look(self, processes: Mapping[SnakemakeProcess, Collection[str]]) -> dict[str, Any]:
        """`processes` come with their beams that have not ended. Returns what `status` needs."""
        done, flying = float(self.ended), 0
        running: dict[str, str] = {}
        jobs: dict[str, list[dict[str, Any]]] = defaultdict(list)
        for process, unended in processes.items():
            left: dict[str | None, float] = defaultdict(float)
            whole: dict[str | None, float] = defaultdict(float)
            for output, job in process.batch.jobs.items():
                whole[job.beam] += job.seconds
                left[job.beam] += process.left_s(output)
            done += sum(1 - left[beam] / max(whole[beam], 1e-3) for beam in unended)
            flying += len(unended)
            running |= {beam: stage for beam, stage in process.stages.items() if beam in unended}
            for output, progress in process.progress.items():
                job = process.batch.jobs[output]
                jobs[job.beam or ""].append({"stage": job.stage, "search": job.search or None})
                jobs[job.beam or ""][-1] |= vars(progress)
            self._is_known = self._is_known or process.shows_pace()
        worked, unstarted = done - self.rejected, self._beams - self.ended - flying
        return {
            "started": self._started,
            "running": running,
            "jobs": dict(jobs),
            "progress": done / self._beams,
            "left_per_done": (self._beams - done) / worked if self._is_known and worked else None,
            "planned_left_s": round(self._planned_s(processes, unstarted), -1),
        }

    def _planned_s(self, processes: Collection[SnakemakeProcess], unstarted: int) -> float:
        """If nothing queues, and the beams that are yet to start are like those in flight."""
        beams = max(sum(len(process.batch.beams) for process in processes), 1)
        loads: dict[str, float] = defaultdict(float)
        for process in processes:
            chain: dict[str, float] = defaultdict(float)
            for output, job in process.batch.jobs.items():
                threads = 1 if job.on_gpu else job.threads
                seconds = process.left_s(output) + job.seconds * bool(job.beam) * unstarted / beams
                if self._is_remote:
                    loads["queue"] += seconds / threads / self._slots
                elif job.on_gpu:
                    loads["cards"] += seconds / process.batch.pools.get("gpu", 1)
                else:
                    loads["cores"] += seconds / self._slots
                chain[job.stage] = max(chain[job.stage], process.left_s(output) / threads)
            loads["chain"] = max(loads["chain"], sum(chain.values()))
        return max(loads.values(), default=0)

    def say_if_due(self, look: Mapping[str, Any]) -> None:
        if (now := self._clock()) - self._said_at < _LINE_EVERY_S:
            return
        self._said_at, elapsed_s = now, now - self._started
        if look["left_per_done"] is not None:
            left = f"about {spoken_duration(elapsed_s * look['left_per_done'])} left"
        elif look["planned_left_s"]:
            left = f"{spoken_duration(look['planned_left_s'])} left by the plan"
        else:
            left = "which is longer than planned"
        jobs = [job for own in look["jobs"].values() for job in own]
        stages = [f"{n} {stage}" for stage, n in Counter(job["stage"] for job in jobs).items()]
        say(
            f"progress {look['progress']:.0%} after {spoken_duration(elapsed_s)}, {left}; "
            f"{self.ended:,} of {counted(self._beams, 'beam')} ended; "
            f"running: {', '.join(stages) or 'nothing'}"
        )
