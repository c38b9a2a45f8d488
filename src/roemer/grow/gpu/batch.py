"""What one launch grows: its tables, a block's work for each cell, and their places in memory."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from roemer.coherent.motion import PARAMETERS
from roemer.coherent.spectra import Spectra
from roemer.gpu.device import Device, empty, upload
from roemer.gpu.program import BLOCK
from roemer.gpu.records import pack
from roemer.grow.climb import Climbed
from roemer.grow.gpu.program import (
    PROGRAM,
    Batch,
    Following,
    Judging,
    Level,
    Regrowing,
    Sowing,
    TableLayout,
)
from roemer.grow.gpu.spectra import arguments_of
from roemer.grow.paths import Step
from roemer.grow.regrow import Regrowth, knots_of
from roemer.grow.schedule import Schedule
from roemer.grow.spans import Children
from roemer.grow.strip import early_sums, quotas_of, route_of
from roemer.grow.table import Template, waves_of
from roemer.grow.vectors import BINS, SCANNED, TERMS
from roemer.grow.verdict import Judge

_ALIGNMENT = 256
_NO_ROOM = -1
_NONE: Any = np.zeros(0)
_NO_STEP = Step(_NONE, Children(*[_NONE] * len(Children._fields)), _NONE, _NONE)

# A block's memory, in bytes. These are generous guesses, and are doubled if a block runs out.
_PATH_BYTES, _CHILD_BYTES, _USUAL_CHILDREN = 300, 30, 8  # for each path that a span keeps
_ORBIT_BYTES, _ORBIT_KNOT_BYTES = 700, 60
_THREAD_BYTES, _THREAD_KNOT_BYTES, _THREAD_CHUNK_BYTES = 2000, 170, 110
_SPARE_PATHS, _REGROWN_PATHS = 40, 24


class Packed(NamedTuple):
    """It suits every DM trial that has the same work."""

    data: Any
    kernel: str
    tables: int
    memory_bytes: int
    places: list[int]  # of each block's memory

    def run(self, device: Device, source: Spectra) -> dict[int, Climbed] | None:
        """The orbits of the blocks that have any near their floor. None if one had no room."""
        memory, chunks = empty(self.memory_bytes, np.uint8), len(source.values)
        given = *arguments_of(source), upload(self.data, np.uint8), memory
        counts, row = empty(len(self.places), np.int32), row_type(chunks)
        device.launch(PROGRAM, "fold_chunks", (chunks, self.tables), *given)
        device.launch(PROGRAM, self.kernel, (len(counts), 1), *given, counts)
        if _NO_ROOM in (counts := counts.get()):
            return None
        found = {}
        for block in np.flatnonzero(counts).tolist():
            at = self.places[block]
            rows = memory[at : at + int(counts[block]) * row.itemsize].get().view(row)
            found[block] = Climbed._make(rows[name].copy() for name in Climbed._fields)
        return found


@lru_cache
def row_type(chunks: int) -> np.dtype[Any]:
    """`Climbed` in climb.cu."""
    numbers = [(name, "f8") for name in ("epochs", "scores", "charges", "phases", "sharpness")]
    fields = ("parameters", "f8", PARAMETERS), *numbers, ("parts", "i8"), ("lit", "?", chunks)
    return np.dtype(list(fields), align=True)


class Builder:
    """Each block reads the table that was added last. `room` multiplies the blocks' memory."""

    def __init__(self, source: Spectra, room: int) -> None:
        self._source, self._room, self._batch = source, room, Batch([], [], [])
        self._seconds: list[float] = []
        self.memory_bytes = 0

    def add_table(self, template: Template, middle: int, reach: int) -> None:
        rows, step = 2 * reach * template.rows_per_turn + 1, 1 / template.rows_per_turn
        at, _ = self._take(len(self._source.values) * rows * BINS)
        waves = waves_of(self._source, template, middle)
        self._batch.tables.append(TableLayout(at, rows, middle - reach, step, waves))

    def add_cell(self, judge: Judge, schedule: Schedule, bins: int, floor: float) -> None:
        (sowing, levels, knots), quotas = _route(schedule), quotas_of(schedule, bins)
        keeps, paths_bytes, orbits_bytes = _needs(schedule, bins)
        judging = self._judging(judge, floor, paths_bytes + orbits_bytes)
        given = bins, keeps, quotas.early, quotas.seed_snr, early_sums(schedule, floor)
        self._batch.followed.append(Following(judging, sowing, levels, knots, *given))
        self._seconds.append(schedule.seconds * bins / len(schedule.cell.bins))

    def add_regrowth(self, plan: Regrowth) -> None:
        knots = knots_of(plan.judge.cell)
        size = max(_orbits_bytes(_REGROWN_PATHS, len(own.times)) for own in knots)
        size += _judged_bytes(_REGROWN_PATHS, plan.judge.cell.chunks)
        judging = self._judging(plan.judge, plan.floor, size)
        self._batch.regrown.append(Regrowing(judging, knots, plan.path, plan.epoch))
        self._seconds.append(0)

    def finish(self) -> tuple[Packed, list[int]]:
        """With the order of its blocks. The longest start first, so that all end together."""
        tables, followed, regrown = self._batch
        order = np.argsort(np.negative(self._seconds), kind="stable").tolist()
        blocks: Sequence[Any] = followed or regrown
        ordered = [blocks[index] for index in order]
        data = pack([Batch(tables, ordered, []) if followed else Batch(tables, [], ordered)])
        places = [int(block.judging.at) for block in ordered]
        kernel = "follow" if followed else "regrow"
        return Packed(data, kernel, len(tables), self.memory_bytes, places), order

    def _judging(self, judge: Judge, floor: float, size: int) -> Judging:
        table, pulses = len(self._batch.tables) - 1, judge.pulses
        place = self._take(self._room * size)
        return Judging(table, *place, judge.limits, pulses, pulses.waves.shape[2], floor)

    def _take(self, size: int) -> tuple[Any, Any]:
        at = self.memory_bytes
        self.memory_bytes += size + -size % _ALIGNMENT
        return at, self.memory_bytes


@lru_cache(maxsize=512)
def _route(schedule: Schedule) -> tuple[Sowing, list[Level], Any]:
    route = route_of(schedule)
    seeds = route.seeds
    places = np.ascontiguousarray((seeds.rows * BINS + seeds.phases).T)
    sowing = Sowing(
        seeds.terms, places, seeds.turn, seeds.rows_per_turn, schedule.firsts.astype("i4")
    )
    return sowing, list(_levels(route.spans, [_NO_STEP, *route.steps])), route.knots


def _levels(spans: Sequence[Any], steps: Sequence[Step]) -> Iterator[Level]:
    for span, step in zip(spans, steps, strict=True):
        basis = span.basis.transpose(0, 3, 1, 2).reshape(-1, 2, TERMS)[: span.chunks]
        yield Level(span.width, basis, span.shrink, span.bounds, *step[1:])


@lru_cache(maxsize=4096)
def _needs(schedule: Schedule, bins: int) -> tuple[Any, int, int]:
    """The paths that each span keeps, and the bytes for its polynomials and for its orbits."""
    (sowing, levels, knots), (keeps, early, *_) = _route(schedule), quotas_of(schedule, bins)
    groups = bins * len(sowing.firsts)
    sizes = [
        groups * (len(sowing.terms) + 4 + 16 * _PATH_BYTES // SCANNED) + 3 * keeps[0] * _PATH_BYTES
    ]
    for level, keep in zip(levels[1:], keeps, strict=False):
        most = level.children.rows.shape[1] // 2
        each = _PATH_BYTES + 6 * most + _CHILD_BYTES * min(most, _USUAL_CHILDREN)
        sizes.append((max(keep, *keeps[: len(levels)]) + _SPARE_PATHS) * each)
    most_orbits, chunks = max(keeps[len(levels) :]), schedule.cell.chunks
    orbits = _orbits_bytes(most_orbits, len(knots[-1].times))
    orbits += _judged_bytes(keeps[-1] + 8 * (early + _SPARE_PATHS), chunks)
    return np.array(keeps, dtype=np.int32), max(sizes), orbits


def _orbits_bytes(keep: int, knots: int) -> int:
    each = _ORBIT_BYTES + _ORBIT_KNOT_BYTES * knots
    return (keep + _SPARE_PATHS) * each + BLOCK * _THREAD_KNOT_BYTES * knots


def _judged_bytes(count: int, chunks: int) -> int:
    rows = 2 * (count + _SPARE_PATHS) * row_type(chunks).itemsize
    return rows + min(2 * count, BLOCK) * (_THREAD_BYTES + _THREAD_CHUNK_BYTES * chunks)
