"""Grow the pulsars of one strip of spins, from seeds to orbits over the whole series."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np

from roemer.grow import orbits, paths
from roemer.grow.kepler import Limits, make_limits
from roemer.grow.orbits import Tracks, knot_count, make_knots, next_first
from roemer.grow.schedule import Schedule, Strip
from roemer.grow.spans import Children, Span, make_children, seed_paths
from roemer.grow.spectra import Spectra
from roemer.grow.table import CURVATURE, Table, fold_chunks
from roemer.grow.vectors import BINS, SCANNED

_SPAN_SIGMA, _MAX_SIGMA = 20.0, 5.0  # of a seed's sum and of one chunk, in steps of a byte
_LOWEST_FLOOR = 8  # steps. A span that is flagged throughout has no seeds.
_SPINS_PER_OCTAVE = 2  # that have lattices of their own
_PHASE_TRIALS = BINS * math.sqrt(CURVATURE) / (2 * math.pi)


def grow_strip(spectra: Spectra, schedule: Schedule, strip: Strip) -> tuple[Tracks, Limits]:
    """The paths that reach the ends. Their `sums` are S/N."""
    sigma = min(_SPAN_SIGMA / math.sqrt(schedule.polynomial_spans[0]), _MAX_SIGMA)
    table = fold_chunks(spectra, strip.middle, strip.top - strip.middle + strip.margin, sigma)
    chunk_s, cells = schedule.chunk_s, strip.cells
    limits = make_limits(schedule.orbits, spectra.chunk_s, strip.middle, strip.top)
    counts = schedule.kept(strip)[len(schedule.polynomial_spans) :].tolist()
    old = 0
    for span, count in zip(schedule.orbit_spans, counts, strict=True):
        knots = make_knots(span, knot_count(schedule.orbits, chunk_s, strip.top / chunk_s, span))
        if not old:
            sown = _polynomials(table, schedule, strip)
            tracks = orbits.as_orbits(table, knots, limits, sown, cells, count)
        else:
            tracks = orbits.extend(table, knots, limits, tracks, old, cells, count)
        old = span
    noise = sigma * math.sqrt(old) * max(table.quietness(0, old), 1e-3)
    return tracks._replace(sums=tracks.sums / np.float32(noise)), limits


def _polynomials(table: Table, schedule: Schedule, strip: Strip) -> list[tuple[int, paths.Paths]]:
    """What becomes of the seeds of each first span, with the first chunk that they reach."""
    spans, counts = schedule.polynomial_spans, schedule.kept(strip).tolist()
    seed = schedule.span(spans[0], strip.top)
    lattice = seed_paths(seed).astype(np.float32)
    places = paths.seed_places(table, seed, lattice)
    trials = len(lattice) * strip.cells * SCANNED * _PHASE_TRIALS
    snr = math.sqrt(2 * math.log(max(trials / (paths.SCAN_HITS * counts[0]), 8)))
    steps = math.floor(_SPINS_PER_OCTAVE * math.log2(schedule.turns[1] / strip.top))
    turns = schedule.turns[1] / 2 ** (steps / _SPINS_PER_OCTAVE)
    grown = []
    for first in schedule.firsts:
        floor = snr * table.sigma * math.sqrt(spans[0]) * table.quietness(first, spans[0])
        floor = max(round(floor), _LOWEST_FLOOR)
        found = paths.sow(table, first, seed, lattice, places, strip.cells, floor, counts[0])
        route = _route(schedule, turns, first)
        for (start, span, children), count in zip(route, counts[1:], strict=False):
            found = paths.extend(table, start, span, children, found, strip.cells, count)
        grown.append((route[-1][0] if route else first, found))
    return grown


@lru_cache(maxsize=4096)
def _route(schedule: Schedule, turns: float, first: int) -> list[tuple[int, Span, Children]]:
    """Each polynomial span after the seeds' at this chunk, with its own first chunk."""
    route = []
    for old, span in pairwise(schedule.polynomial_spans):
        before, first = first, int(next_first(np.array(first), old, span, schedule.chunks))
        children = _children(schedule, turns, old, span, before - first)
        route.append((first, schedule.span(span, turns), children))
    return route


@lru_cache(maxsize=4096)
def _children(schedule: Schedule, turns: float, old: int, span: int, start: int) -> Children:
    return make_children(schedule.span(old, turns), schedule.span(span, turns), start)
