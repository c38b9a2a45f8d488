"""Saying what a run waits for: trouble as it comes, and the queue when nothing has moved."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from roemer.run.slurm_words import is_over_a_quota, never_starts
from roemer.terminal import counted, say, spoken_duration

# A job that runs may well take an hour, but one that cannot start is worth an early word.
_IDLE_S, _BUSY_S = 120.0, 1800.0
_REPEAT_TROUBLE_S = 1800.0


class Watch:
    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock  # the calendar's, since `status` reads it on any node
        self._moved_at = clock()
        self._reminded_s = 0.0
        self._told_at: dict[str, float] = {}

    def moved(self) -> None:
        self._moved_at, self._reminded_s = self._clock(), 0.0

    def look(self, queues: Iterable[Mapping[str, int]], troubles: Iterable[str]) -> dict[str, Any]:
        """`queues` count jobs by words for their state. Returns what `status` needs."""
        now, queue = self._clock(), sum(map(Counter, queues), Counter[str]())
        trouble = max(troubles, default="")
        words = _words(queue, trouble)
        quiet_s, subject = now - self._moved_at, trouble.split(" (")[0]
        patience_s = _BUSY_S if any("running" in state for state in queue) else _IDLE_S
        if trouble and now - self._told_at.get(subject, -math.inf) >= _REPEAT_TROUBLE_S:
            self._told_at[subject] = now
            say(f"Waiting for {trouble}. The run goes on by itself.")
        elif quiet_s >= max(patience_s, 2 * self._reminded_s):
            self._reminded_s = quiet_s
            say(f"No job has finished for {spoken_duration(quiet_s)}. Waiting for {words}.")
        return {"waiting_for": words, "moved": self._moved_at}


def _words(queue: Counter[str], trouble: str) -> str:
    jobs = ", ".join(f"{counted(count, 'job')} {state}" for state, count in queue.most_common(5))
    words = "; ".join(filter(None, [trouble, jobs]))
    if any(map(never_starts, queue)):
        words += (
            ". SLURM starts no job that is held or over a limit: check cluster.max_minutes and "
            "cores_per_job, or use scontrol"
        )
    elif any(map(is_over_a_quota, queue)) and not any("running" in state for state in queue):
        words += (
            ". A job that alone exceeds such a limit never starts: compare `sacctmgr show qos` "
            "with cores_per_job and the job's memory"
        )
    return words or "the next job to be submitted"
