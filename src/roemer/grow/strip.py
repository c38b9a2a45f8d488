"""Grow the pulsars of one cell in one strip of spins, from seeds to whole orbits."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats
from roemer.coherent.rice import peak_snr
from roemer.grow import paths, tracks
from roemer.grow.climb import PARTS, Climbed, unclimbed
from roemer.grow.limits import Orbits
from roemer.grow.paths import Seeds, Step, make_seeds, next_first
from roemer.grow.schedule import FEWEST_PATHS, Schedule
from roemer.grow.spans import Children, Span, make_children, make_span
from roemer.grow.table import SIGMA, Table, Template
from roemer.grow.tracks import Knots, Tracks, make_knots
from roemer.grow.vectors import BINS, SCANNED
from roemer.grow.verdict import Judge

_THRESHOLD_SNR = 8.0  # in the table: about the weakest pulsar that is worth following
_LEAST_SPAN_SNR = 2.8
_LOWEST_FLOOR = 8  # steps of a byte. A span that is flagged throughout has no seeds.
_SMALL_LATTICE = 1 << 13
_EARLY_SURPRISE = -2.0  # from the floor: a span's path that has this much is judged as it stands
_EARLY_STEP = 1.3  # between the spans that are looked at
_EARLY_FRACTION = 0.05  # of the paths that are judged at the end, for each of those spans


class _Kind(NamedTuple):
    """All that a cell's lattices depend on. Cells of many spins and budgets share one."""

    orbits: Orbits
    template: Template
    chunk_s: float
    chunks: int


@lru_cache(maxsize=4096)
def _span(kind: _Kind, chunks: int) -> Span:
    snr = max(_THRESHOLD_SNR * math.sqrt(chunks / kind.chunks), _LEAST_SPAN_SNR)
    return make_span(kind.orbits, kind.template, kind.chunk_s, chunks, snr)


@lru_cache(maxsize=4096)
def _children(kind: _Kind, old: int, new: int, *starts: int) -> Children:
    return make_children(_span(kind, old), _span(kind, new), starts)


def _seeds(kind: _Kind, chunks: int) -> Seeds:
    return make_seeds(_span(kind, chunks), kind.template.rows_per_turn)


# A job has hundreds of lattices, so it keeps few of the large ones.
_small_seeds, _large_seeds = lru_cache(maxsize=1024)(_seeds), lru_cache(maxsize=4)(_seeds)


@dataclass(frozen=True)
class Route:
    """The spans of a schedule, with all that their paths share."""

    schedule: Schedule

    @cached_property
    def _kind(self) -> _Kind:
        cell = self.schedule.cell
        return _Kind(cell.orbits, cell.template, cell.chunk_s, cell.chunks)

    @cached_property
    def spans(self) -> list[Span]:
        lengths = self.schedule.spans[: self.schedule.polynomial_spans].tolist()
        return [_span(self._kind, chunks) for chunks in lengths]

    @property
    def seeds(self) -> Seeds:
        is_small = self.schedule.cell.lattices[self.schedule.spending.seeds[0]] < _SMALL_LATTICE
        return (_small_seeds if is_small else _large_seeds)(self._kind, self.spans[0].chunks)

    @cached_property
    def steps(self) -> list[Step]:
        chunks, firsts, steps = self.schedule.cell.chunks, self.schedule.firsts, []
        for old, new in pairwise(self.spans):
            lengths, (ahead, places) = (old.chunks, new.chunks), np.zeros((2, chunks), np.int32)
            ahead[firsts] = [next_first(at, *lengths, chunks) for at in firsts.tolist()]
            starts, places[firsts] = np.unique(firsts - ahead[firsts], return_inverse=True)
            steps.append(
                Step(new, _children(self._kind, *lengths, *starts.tolist()), ahead, places)
            )
            firsts = np.unique(ahead[firsts])
        return steps

    @cached_property
    def knots(self) -> list[Knots]:
        cell, spans = self.schedule.cell, self.schedule.spans
        counts = zip(spans.tolist(), cell.knots(spans).tolist(), strict=True)
        return [make_knots(span, count, cell.template) for span, count in counts]


route_of = lru_cache(maxsize=1024)(Route)


class Quotas(NamedTuple):
    """Of a schedule in so many bins."""

    keep: list[int]  # paths in each span
    early: int  # that are judged in a span, if they pass
    seed_snr: float  # below which the scan lists nothing
    best: int  # orbits that go on from the climb


@lru_cache(maxsize=4096)
def quotas_of(schedule: Schedule, bins: int) -> Quotas:
    route, counts = route_of(schedule), schedule.counts * bins / len(schedule.cell.bins)
    keep = counts.clip(FEWEST_PATHS).astype(np.int64).tolist()
    points = len(route.seeds.terms) * bins * SCANNED * len(schedule.firsts)
    trials = points * BINS / route.spans[0].width / (2 * math.pi)
    snr = math.sqrt(2 * math.log(max(trials / (paths.SCAN_HITS * keep[0]), 8)))
    return Quotas(keep, math.ceil(_EARLY_FRACTION * keep[-1]) + 1, snr, FEWEST_PATHS + bins)


def follow(table: Table, judge: Judge, schedule: Schedule, bins: int, floor: float) -> Climbed:
    """In so many bins about the table's middle. Orbits that score below `floor` may be left out."""
    cell, route, lines, limits = schedule.cell, route_of(schedule), table.lines, judge.limits
    switch, spans = len(route.spans), schedule.spans.tolist()
    (keep, early, seed_snr, best), min_sums = quotas_of(schedule, bins), early_sums(schedule, floor)
    judged: list[tuple[Tracks, int]] = []

    sown = _sow(table, route, seed_snr, bins, keep[0])
    for level in range(switch):
        if level:
            sown = paths.extend(lines, route.steps[level - 1], sown, bins, keep[level])
        if len(strong := np.flatnonzero(sown.sums > min_sums[level])):
            own = paths.paths_at(
                sown, strong[np.argsort(-sown.sums[strong], kind="stable")[:early]]
            )
            orbits = tracks.as_orbits(lines, route.knots[level], limits, own, bins, early)
            judged.append((orbits, spans[level]))
    orbits = tracks.as_orbits(lines, route.knots[switch], limits, sown, bins, keep[switch])
    for level in range(switch + 1, len(spans)):
        if len(strong := np.flatnonzero(orbits.sums > min_sums[level - 1])):
            strong = strong[np.argsort(-orbits.sums[strong], kind="stable")[:early]]
            judged.append((tracks.tracks_at(orbits, strong), spans[level - 1]))
        given = route.knots[level], limits, orbits, spans[level - 1]
        orbits = tracks.extend(lines, *given, bins, keep[level])
    judged.append((orbits, cell.chunks))
    return judge.climb(unclimbed(judged), floor, best)


def _sow(table: Table, route: Route, snr: float, bins: int, keep: int) -> paths.Paths:
    span, firsts = route.spans[0], route.schedule.firsts.astype(np.int32)
    min_sums = np.rint(snr * table.noise(firsts, span.chunks)).clip(_LOWEST_FLOOR).astype(np.int32)
    return paths.scan_seeds(table.lines, span, route.seeds, firsts, min_sums, bins, keep)


@lru_cache(maxsize=2048)
def early_sums(schedule: Schedule, floor: float) -> Floats:
    """Above which a pulsar may be sure in a span, though it shines in no other."""
    cell, spans = schedule.cell, schedule.spans
    axes, places = cell.span_axes_turns[-len(spans) :], np.log(cell.chunks / spans)
    snrs = peak_snr(axes, cell.template.sharpness, -floor - _EARLY_SURPRISE - places)
    marks = np.floor(np.log(spans / cell.chunks) / math.log(_EARLY_STEP))
    is_tried = (np.diff(marks, prepend=-np.inf) > 0) & (spans * PARTS >= cell.chunks) & (marks < -1)
    return np.asarray(np.where(is_tried, snrs * SIGMA * np.sqrt(spans), np.inf))
