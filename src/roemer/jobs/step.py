"""How a stage cuts its work for a beam into jobs, and sizes them."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

if TYPE_CHECKING:
    from roemer.config.model import Config
    from roemer.formats.observation.header import Header
    from roemer.formats.stores.series import DmPlan

Units = Mapping[str, float]
"""Amounts of work. A unit whose name begins with `gpu_` is done on a GPU. Such a job's other units
are those of each of its cores, which work while the GPU does."""
Revisions = Mapping[str, int]
"""Of the stages that went into a result. One that is left out was at revision 1."""

CUDA_MB = 1000

_LIBRARIES_MB = 400
_SPARE_MB, _SPARE = 500, 1.25  # to compile, and for the Snakemake processes around a SLURM job
_LEAST_FOR_A_BEAM_MB = 1500  # no header tells how much interference it holds
_SECONDS_WORTH_A_THREAD = 5.0
_MOST_THREADS_FOR_A_GPU = 8
_SLOWEST_READ_BYTES_S = 20e6


def is_on_gpu(units: Units) -> bool:
    return any(unit.startswith("gpu_") for unit in units)


class Maker(Protocol):
    """A stage, as far as its steps go."""

    name: ClassVar[str]
    output: ClassVar[str]
    per_search: ClassVar[bool]
    serial_share: ClassVar[float]

    @property
    def serial_units(self) -> Sequence[str]: ...

    @property
    def reads(self) -> Sequence[Maker]: ...


@dataclass(frozen=True)
class _ChunkNames(Mapping[int, str]):
    """Spelt out only when asked for, since a search that is out of reach may have billions."""

    pattern: str
    chunks: int

    def __getitem__(self, chunk: int) -> str:
        if not 0 <= chunk < self.chunks:
            raise KeyError(chunk)
        return self.pattern.replace("{chunk}", f"{chunk}of{self.chunks}")

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.chunks))

    def __len__(self) -> int:
        return self.chunks


@dataclass(frozen=True)
class Step:
    """Like jobs of one stage. Units, seconds and resources are those of one job."""

    stage: Maker
    outputs: Mapping[int, str]
    """By chunk."""
    chunks: int
    units: Units
    seconds: float
    wall_s: float
    threads: int
    minutes: int
    search: str = ""
    working_mb: float = 0
    """What it should hold at most, beside the libraries."""
    worst_mb: float = 0
    """The same on the worst beam. It asks for half of that, and its last attempt gets all."""
    scratch_bytes: int = 0
    kept_bytes: float = 0
    """That stay among the results, if they are many."""
    read_bytes: int = 0
    """From the beam and from scratch."""
    reads_beam: bool = False
    rows: float = 0
    """That it is expected to add to the survey's table."""
    plots: float = 0
    arguments: Mapping[str, Any] = field(default_factory=dict)
    check: Callable[[], None] = lambda: None
    """Raises UsageError if it is too large to run. `plan` gives its cost all the same."""

    @property
    def used_mb(self) -> float:
        return _LIBRARIES_MB + self.working_mb

    @property
    def asked_mb(self) -> int:
        asked_mb = math.ceil(_LIBRARIES_MB + _SPARE * self.working_mb + _SPARE_MB)
        worst_mb = math.ceil((_LIBRARIES_MB + self.worst_mb) / 2)
        return max(asked_mb, worst_mb, _LEAST_FOR_A_BEAM_MB * self.reads_beam)

    @property
    def on_gpu(self) -> bool:
        return is_on_gpu(self.units)

    @property
    def is_shared(self) -> bool:
        return "{beam}" not in self.stage.output


@dataclass
class BeamPlan:
    """What is known of a beam before it is read."""

    config: Config
    header: Header
    work: Path
    names: Mapping[tuple[str, str], str]
    """Of its files, by stage and search. {chunk} is left open."""
    finished: Mapping[str, Revisions]
    """The files that it has already."""
    seconds: Callable[[str, Units], float]
    max_threads: int
    memo: dict[object, Any]
    """For what is slow to work out. It lasts from beam to beam."""

    @cached_property
    def dm_plan(self) -> DmPlan:
        from roemer.dedisperse.plan import plan_trials

        return plan_trials(self.header, self.config.dm)

    @property
    def values(self) -> int:
        return self.header.nsamples * self.header.nchans

    @property
    def file_bytes(self) -> int:
        return self.values * self.header.nbits // 8

    def finished_chunks(self, stage: Maker, search: str) -> int:
        """Into how many its work was cut, or 0 if none is done."""
        stem = self.names[stage.name, search].partition("{chunk}")[0]
        cuts = [
            int(name.rpartition("of")[2].partition(".")[0])
            for name in self.finished
            if name.startswith(stem)
        ]
        return max(set(cuts), key=lambda count: cuts.count(count) / count, default=0)

    def step(
        self,
        stage: Maker,
        units: Units,
        read_bytes: int,
        *,
        search: str = "",
        chunks: int = 1,
        threads: int | None = None,
        output: str | None = None,
        **more: Any,
    ) -> Step:
        units = {f"start_{stage.name}": 1, **units}
        seconds = self.seconds(stage.name, units)
        threads = threads or self.threads(stage, units)
        shared_s = 0 if is_on_gpu(units) else self._shared_s(stage, units, seconds)
        wall_s = seconds - shared_s * (1 - stage.serial_share) * (1 - 1 / threads)
        # A limit is only a bound, so it allows for a slow node and a busy file system.
        moving_s = (read_bytes + more.get("scratch_bytes", 0)) / _SLOWEST_READ_BYTES_S
        minutes = math.ceil((3 * wall_s + moving_s) / 60) + 10
        minutes = min(minutes, self.config.cluster.max_minutes)
        chunks = min(chunks, sys.maxsize)  # the most that a length can be
        outputs = _ChunkNames(output or self.names[stage.name, search], chunks)
        return Step(
            stage, outputs, chunks, units, seconds, wall_s, threads, minutes, search,
            read_bytes=read_bytes, **more,
        )  # fmt: skip

    def fed(self, stage: Maker, units: Units) -> tuple[Units, int]:
        """For a job on a GPU: its units, and enough threads to keep the GPU busy."""
        card = {unit: amount for unit, amount in units.items() if is_on_gpu({unit: 0})}
        host = {unit: amount for unit, amount in units.items() if unit not in card}
        ratio = self.seconds(stage.name, host) / max(self.seconds(stage.name, card), 1e-9)
        threads = min(1 + math.ceil(ratio), _MOST_THREADS_FOR_A_GPU, self.max_threads)
        return card | {unit: amount / threads for unit, amount in host.items()}, threads

    def threads(self, stage: Maker, units: Units) -> int:
        wanted = round(self._shared_s(stage, units) / _SECONDS_WORTH_A_THREAD)
        return min(max(wanted, 1), self.max_threads)

    def _shared_s(self, stage: Maker, units: Units, most_s: float = math.inf) -> float:
        serial = (f"start_{stage.name}", *stage.serial_units)
        shared = {unit: amount for unit, amount in units.items() if unit not in serial}
        return min(self.seconds(stage.name, shared), most_s)


@dataclass(frozen=True)
class Case:
    """A beam of noise and its search, in which one or two kinds of work outweigh the others."""

    samples: int
    nchans: int = 1
    dms: int = 1
    templates: int = 1
    candidates: int = 1
    search: Mapping[str, Any] = field(default_factory=dict)


MANY_CHANNELS = Case(2**18, nchans=1024, dms=2)
MANY_DMS = Case(2**18, nchans=256, dms=120)
MANY_CANDIDATES = (
    Case(2**14, nchans=32, dms=2, candidates=8),
    Case(2**20, nchans=32, dms=2, candidates=6),
)
