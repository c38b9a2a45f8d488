"""How the jobs of a local run share its machine.

Each job takes seats in a few pools. Snakemake counts them within a batch. Where two batches
overlap, the jobs also lock a file for each seat.
"""

import fcntl
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from roemer.run.batch import Batch, Job

CARDS, MEMORY = "gpu", "mem_mb"  # as the rules name them
_SEARCHING, _STREAMING = "search_cores", "stream_cores"

_MOST_STREAMS = 8  # unless there are more cards to feed; each reads a beam from the disk
_THREADS_A_SEAT = 4
_MEMORY_SEATS = 32
_POLL_S = 0.2


@dataclass(frozen=True)
class Machine:
    cores: int
    is_whole: bool
    """Whether those are all that it has. If not, no more threads than that may run."""
    memory_mb: int
    cards: int


def share(batch: Batch, machine: Machine) -> None:
    """Set the batch's pools, and each job's seats and threads.

    A job that streams a beam leaves cores idle while it reads and writes, so several run side by
    side, and beside the searches. No job waits for cores while a card is free for it.
    """
    jobs = list(batch.jobs.values())
    on_cards = [job for job in jobs if job.on_gpu]
    searches = [job for job in jobs if job.search and not job.on_gpu]
    streams = [job for job in jobs if not job.search and not job.on_gpu]
    cores, side_by_side = machine.cores, min(len(batch.beams), max(_MOST_STREAMS, machine.cards))
    for job in on_cards:
        job.seats = {CARDS: 1}
    if not machine.is_whole:
        cores -= _feed_cards(on_cards, _core_s(jobs), machine)
        if _core_s(streams) < _core_s(searches):  # a search would wait for the last of them
            side_by_side = 1
    for job in searches:
        job.threads = min(job.threads, cores)
        job.seats = {_SEARCHING: job.threads}
    for job in streams:
        seats = min(job.threads, max(cores // side_by_side, 1))
        job.threads = min(job.threads, seats * (_THREADS_A_SEAT if machine.is_whole else 1))
        job.seats = {_STREAMING if machine.is_whole else _SEARCHING: seats}
    memory_mb = max(machine.memory_mb, *(job.mem_mb for job in jobs))
    batch.pools = {CARDS: machine.cards, _SEARCHING: cores, _STREAMING: cores, MEMORY: memory_mb}


def _feed_cards(jobs: list[Job], all_core_s: float, machine: Machine) -> int:
    """Returns the cores that are set aside for that, in proportion to the work."""
    if not jobs:
        return 0
    wanted = min(round(machine.cores * _core_s(jobs) / all_core_s), machine.cores - 1)
    for job in jobs:
        job.threads = min(job.threads, max(wanted // machine.cards, 1))
    return min(machine.cards * max(job.threads for job in jobs), machine.cores - 1)


def _core_s(jobs: list[Job]) -> float:
    return sum(job.seconds * (job.threads if job.on_gpu else 1) for job in jobs)


@contextmanager
def seated(batch: Batch, job: Job) -> Iterator[None]:
    """Wait for the seats that another batch's jobs hold. They are free again if one is killed."""
    with ExitStack() as held:
        if batch.overlaps:
            folder = (batch.work / batch.file).parent
            wanted = {pool: (count, batch.pools[pool]) for pool, count in job.seats.items()}
            part = _MEMORY_SEATS * job.mem_mb / batch.pools[MEMORY]
            wanted[MEMORY] = min(math.ceil(part), _MEMORY_SEATS), _MEMORY_SEATS
            with suppress(OSError):  # with no locks, the batches merely crowd each other
                for pool, (count, size) in wanted.items():
                    _take(folder / pool, count, size, held)
        yield


def _take(pool: Path, count: int, size: int, held: ExitStack) -> None:
    """One job at a time gathers seats, so no two can each hold half of what they need."""
    pool.mkdir(parents=True, exist_ok=True)
    with (pool / "turn").open("a") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        others = set(range(size))
        while size - len(others) < count:
            free = next((seat for seat in others if _locks(pool / str(seat), held)), None)
            if free is None:
                time.sleep(_POLL_S)
            else:
                others.remove(free)


def _locks(seat: Path, held: ExitStack) -> bool:
    with ExitStack() as trial:
        try:
            fcntl.flock(trial.enter_context(seat.open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        held.enter_context(trial.pop_all())
    return True
