"""A second look at a hopeful orbit, with wider limits and a pulse as sharp as its own.

A pulsar outside a cell's limits, or one whose path was lost, still leaves an orbit that follows it
for a while. Each part of that orbit seeds a new growth. That needs no scan, so it is cheap.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import motion
from roemer.grow import tracks
from roemer.grow.cell import Cell
from roemer.grow.climb import Climbed, unclimbed
from roemer.grow.fitting import make_limits
from roemer.grow.limits import Orbits
from roemer.grow.table import Lines, fold_chunks
from roemer.grow.tracks import Knots, Tracks, make_knots
from roemer.grow.vectors import BINS
from roemer.grow.verdict import Judge

_FIRST_PART = 8  # of the series, which a seed spans
_PATHS, _JUDGED = 24, 3
_DUTIES = ((2.0, 0.2), (4.0, 0.1), (math.inf, 0.05))  # for pulses up to this sharpness
_REACH = 2.0  # times the hopeful orbit's own change of frequency


class Regrowth(NamedTuple):
    judge: Judge
    floor: float
    middle: int  # of its table, in turns per chunk
    reach: int
    path: Floats
    epoch: float


def plan_regrowth(first: Judge, hopeful: Climbed, orbits: Orbits, floor: float) -> Regrowth:
    """`hopeful` has one row, from `first`."""
    duty = next(duty for most, duty in _DUTIES if hopeful.sharpness[0] <= most)
    cell = _cell(first.cell, orbits, duty)
    path, epoch = hopeful.parameters[0].copy(), float(hopeful.epochs[0])
    times = np.arange(cell.chunks, dtype=np.float64) - epoch
    turns = motion.traced(path, first.limits.spin, times)[:, motion.RATE] / BINS
    shift = round(float(turns.mean()))
    path[motion.PHASE] -= BINS * (shift * epoch + hopeful.phases[0])
    path[motion.SPIN] -= BINS * shift
    middle = round(first.limits.spin / BINS) + shift
    judge = replace(first, cell=cell, limits=make_limits(orbits, cell.chunk_s, middle))
    reach = min(math.ceil(_REACH * np.ptp(turns)) + 4, cell.most_reach)
    return Regrowth(judge, floor, middle, reach, path, epoch)


def regrow(plan: Regrowth) -> Climbed:
    judge, cell = plan.judge, plan.judge.cell
    table = fold_chunks(judge.source, cell.template, plan.middle, plan.reach)
    found = _grow(table.lines, judge, plan.path, plan.epoch)
    found = tracks.tracks_at(found, np.argsort(-found.sums, kind="stable")[:_JUDGED])
    return judge.climb(unclimbed([(found, cell.chunks)]), plan.floor, 1)


@lru_cache(maxsize=1024)
def _cell(first: Cell, orbits: Orbits, duty: float) -> Cell:
    return replace(first, orbits=orbits, duty=duty, given_chunks=first.chunks)


@lru_cache(maxsize=1024)
def knots_of(cell: Cell) -> list[Knots]:
    spans = cell.orbit_spans(cell.chunks // _FIRST_PART)
    counts = zip(spans, cell.knots(spans).tolist(), strict=True)
    return [make_knots(span, count, cell.template) for span, count in counts]


def _grow(lines: Lines, judge: Judge, path: Floats, epoch: float) -> Tracks:
    cell, knots = judge.cell, knots_of(judge.cell)
    spans = [len(own.below) for own in knots]
    firsts = np.arange(0, cell.chunks - spans[0] + 1, spans[0], dtype=np.int32)
    count, sums = len(firsts), np.zeros(len(firsts), dtype=np.float32)
    found = Tracks(np.tile(path, (count, 1)), np.full(count, epoch), sums, 0 * firsts, firsts)
    found = tracks.refitted(lines, knots[0], judge.limits, found)
    for old, own in zip(spans, knots[1:], strict=False):
        found = tracks.extend(lines, own, judge.limits, found, old, 1, _PATHS)
    return found
