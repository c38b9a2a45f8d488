"""Which schedules each DM trial gets, and how they share spectra, tables and strips."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from roemer.coherent.pulse import gaussian_harmonics
from roemer.coherent.rice import dm_trials
from roemer.formats.stores.series import DmPlan
from roemer.grow.cell import STRIP_BINS, Cell
from roemer.grow.schedule import COSTS, Schedule, table_s
from roemer.grow.vectors import LINE, SCANNED

_TYPICAL_SNR, _POWERS = 8.0, gaussian_harmonics(0.1, 8) ** 2  # of a peak of noise
_STRIP_S = 0.5  # a strip is what a thread takes at once
_POLYNOMIAL_BYTES, _ORBIT_BYTES = 800, 2500  # for each path that is kept


class Strip(NamedTuple):
    """Some bins of frequency about `middle` turns per chunk, for cells that share a table."""

    schedules: tuple[Schedule, ...]
    middle: int
    bins: int

    @property
    def cell(self) -> Cell:
        """Any of them."""
        return self.schedules[0].cell

    @property
    def reach(self) -> int:
        """Of the table, in turns per chunk."""
        return (self.bins * SCANNED + 1) // 2 + max(one.cell.margin for one in self.schedules)

    def holds(self, low_hz: float, high_hz: float) -> bool:
        """Whether it has seeds between these."""
        half, chunk_s = self.bins * SCANNED / 2 + 1, self.cell.chunk_s
        return low_hz * chunk_s < self.middle + half and high_hz * chunk_s > self.middle - half

    @property
    def seconds(self) -> float:
        own_s = sum(one.seconds for one in self.schedules) * self.bins / len(self.cell.bins)
        return own_s + table_s(self.cell, 2 * self.reach)

    @property
    def megabytes(self) -> float:
        table = self.cell.chunks * 2 * self.reach * self.cell.template.rows_per_turn * LINE
        paths = max(
            _POLYNOMIAL_BYTES * one.counts[0] + _ORBIT_BYTES * one.counts[one.polynomial_spans]
            for one in self.schedules
        )
        return (table + min(paths * self.bins / len(self.cell.bins), 1e9)) / 1e6


@dataclass(frozen=True, eq=False)
class Workload:
    """All that is grown in one DM trial of one segment. Many trials have the same."""

    schedules: tuple[Schedule, ...]
    only_hz: Sequence[tuple[float, float]] = ((0, math.inf),)  # the spins whose strips are grown

    @cached_property
    def strips(self) -> list[Strip]:
        """Those with the same spectra stand together."""
        every = (strip for alike in self._tables for strip in _strips(alike))
        return [strip for strip in every if any(strip.holds(*own) for own in self.only_hz)]

    @cached_property
    def distinct(self) -> frozenset[Schedule]:
        return frozenset(self.schedules)

    @cached_property
    def _tables(self) -> list[tuple[Schedule, ...]]:
        tables: defaultdict[tuple[object, ...], list[Schedule]] = defaultdict(list)
        for one in sorted(self.schedules, key=lambda one: one.cell.chunks):
            tables[one.cell.chunks, one.cell.spin_hz, one.cell.template].append(one)
        return list(map(tuple, tables.values()))

    @cached_property
    def bands_hz(self) -> dict[int, float]:
        """Of the spectra with each number of chunks."""
        bands_hz: dict[int, float] = {}
        for one in self.schedules:
            bands_hz[one.cell.chunks] = max(bands_hz.get(one.cell.chunks, 0), one.cell.band_hz)
        return bands_hz

    @property
    def duration_s(self) -> float:
        return self.schedules[0].cell.duration_s

    def seconds(self, stored_samples: int) -> float:
        if not self.schedules:
            return 0.0
        samples = 2 * sum(self.bands_hz.values()) * self.duration_s
        return COSTS.whiten * stored_samples + COSTS.transform * samples + self._strips_s

    @cached_property
    def _strips_s(self) -> float:
        return sum(map(_table_s, self._tables))


make_workload = lru_cache(maxsize=1024)(Workload)


class Piece(NamedTuple):
    """One segment of one DM trial."""

    segment: int
    dm_index: int
    workload: Workload
    seconds: float


@dataclass(frozen=True, eq=False)
class Layout:
    """All the growth of one search of one beam."""

    plan: DmPlan
    segments: int
    pieces: Sequence[Piece]
    whole: "Layout | None" = None  # of which this has only some DM trials

    @property
    def segment_s(self) -> float:
        return self.plan.duration_s / self.segments

    @cached_property
    def seconds(self) -> float:
        workloads = {piece.workload for piece in self.pieces}
        cells = len(set[Schedule]().union(*(workload.distinct for workload in workloads)))
        return sum(piece.seconds for piece in self.pieces) + COSTS.cell * cells

    @cached_property
    def dm_indices(self) -> dict[Schedule, list[int]]:
        """The trials in which each schedule is grown."""
        own: defaultdict[Workload, list[int]] = defaultdict(list)
        for piece in self.pieces[: len(self.pieces) // self.segments]:
            own[piece.workload].append(piece.dm_index)
        indices: defaultdict[Schedule, list[int]] = defaultdict(list)
        for workload, some in own.items():
            for schedule in workload.schedules:
                indices[schedule] += some
        return {schedule: sorted(some) for schedule, some in indices.items()}

    @cached_property
    def log_trials(self) -> dict[Schedule, float]:
        """By which a schedule's false alarms in one trial become those of the whole search."""
        if self.whole:
            return self.whole.log_trials
        plan, logs, distinct = self.plan, {}, {}
        shares = sum(schedule.share for schedule in self.dm_indices)
        for schedule, indices in self.dm_indices.items():
            if (zone := (schedule.cell.spin_hz[1], *indices)) not in distinct:
                sweeps_s = np.diff(plan.dms[indices] * plan.sweep_s, prepend=-1e9)
                tones_hz = zone[0] * np.arange(1.0, len(_POWERS) + 1, dtype=np.float64)
                distinct[zone] = float(dm_trials(sweeps_s, _TYPICAL_SNR, tones_hz, _POWERS))
            logs[schedule] = math.log(self.segments * distinct[zone] * shares / schedule.share)
        return logs

    def within(
        self, plan: DmPlan, spins_hz: Mapping[int, Sequence[tuple[float, float]]]
    ) -> "Layout":
        """For a plan that has some of these trials. Only these spins of each of ours are grown."""
        pieces = []
        for segment, index, workload, seconds in self.pieces:
            if index in spins_hz and (own := Workload(workload.schedules, spins_hz[index])).strips:
                place = int(np.abs(plan.dms - self.plan.dms[index]).argmin())
                pieces.append(Piece(segment, place, own, seconds))
        return Layout(plan, self.segments, pieces, self)


@lru_cache(maxsize=4096)
def _strips(schedules: tuple[Schedule, ...]) -> list[Strip]:
    bins = schedules[0].cell.bins
    count = max(len(bins) / STRIP_BINS, sum(one.seconds for one in schedules) / _STRIP_S)
    count = min(math.ceil(count), len(bins))
    parts = [bins[len(bins) * k // count : len(bins) * (k + 1) // count] for k in range(count)]
    return [Strip(schedules, part[0] + len(part) * SCANNED // 2, len(part)) for part in parts]


@lru_cache(maxsize=1 << 14)
def _table_s(schedules: tuple[Schedule, ...]) -> float:
    """Strips of one width cost the same."""
    strips = _strips(schedules)
    alike = {strip.bins: strip for strip in strips}
    widths = Counter(strip.bins for strip in strips)
    return sum(count * alike[bins].seconds for bins, count in widths.items())


def chunk_work(
    pieces: Sequence[Piece], chunk: int, chunks: int
) -> Iterator[tuple[Piece, list[Strip]]]:
    """One of `chunks` equal parts of the work."""
    total_s, done_s = sum(piece.seconds for piece in pieces), 0.0

    def owner(seconds: float) -> int:
        """Rounded, so that every node draws the same borders whatever its last bits."""
        return min(math.floor(round(seconds / total_s * chunks, 6)), chunks - 1)

    for piece in pieces:
        if owner(done_s) <= chunk <= owner(done_s + piece.seconds):
            strips, at_s = [], done_s
            scale = piece.seconds / sum(strip.seconds for strip in piece.workload.strips)
            for strip in piece.workload.strips:
                strips += [strip] * (owner(at_s) == chunk)
                at_s += scale * strip.seconds
            if strips:
                yield piece, strips
        done_s += piece.seconds
