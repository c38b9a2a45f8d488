"""Once a span is a good part of an orbit, a path is a Keplerian orbit. Few are left by then.

Each path has children of its own, along the two directions that its span leaves least certain.
Phases are worked out at a few knots, and interpolated to the chunks.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Floats, Floats32, Ints
from roemer.grow import kepler, vectors
from roemer.grow.kepler import PARAMETERS, RATE, VALUE, Limits
from roemer.grow.limits import Orbits, polynomials
from roemer.grow.paths import POLISHED, Paths
from roemer.grow.select import strongest
from roemer.grow.table import CURVATURE, Lines, Table, Words
from roemer.grow.vectors import BINS, LINE, ROWS_PER_TURN, TERMS
from roemer.jit import kernel, kernel_using

_CHILD_SPACING = 1.3  # bins, r.m.s.
_CHILD_SIGMAS = 3.5
_MOST_STEPS = 60  # to each side, along one direction
_PEAKS = 3  # of one path's children
_FEWEST_KNOTS, _CROWDING = 12, 1.2
_INTERPOLATION_BINS = 0.15


class Knots(NamedTuple):
    """Of a span, from its first chunk to its last. They crowd at the ends, where children part."""

    times: Floats
    below: Words  # for each chunk, the knot before it
    mixes: Floats  # for each chunk: its part of the way on, and Hermite's weights and their slopes
    weights: Floats  # the part of the span that each stands for
    edges: Words  # of the chunks that are nearest to each
    terms: Floats  # the polynomials there
    to_terms: Floats  # from phases there


class Tracks(NamedTuple):
    """Paths that are orbits."""

    parameters: Floats  # (paths, PARAMETERS)
    epochs: Floats
    firsts: Ints  # the first chunk of each span
    sums: Floats32
    cells: Words

    def at(self, kept: Ints) -> "Tracks":
        return Tracks._make(np.take(part, kept, axis=0) for part in self)


def knot_count(orbits: Orbits, chunk_s: float, spin_hz: float, chunks: int) -> int:
    ecc = orbits.max_ecc
    fourth = orbits.x_lts * spin_hz * BINS * (1 + 8 * ecc) / (1 - ecc) ** 4
    step_rad = min((384 * _INTERPOLATION_BINS / (fourth + 1e-9)) ** 0.25, 0.5) / _CROWDING
    return min(chunks, max(_FEWEST_KNOTS, int(chunks * chunk_s * orbits.n_rad_s / step_rad) + 2))


@lru_cache(maxsize=256)
def make_knots(chunks: int, count: int) -> Knots:
    crowded = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    times = np.arange(count) + crowded * (chunks - count)
    below = np.searchsorted(times[1:-1], np.arange(chunks), side="right").astype(np.int32)
    step = np.diff(times)[below]
    u = (np.arange(chunks) - times[below]) / step
    mixes = [
        u,
        u * u * (3 - 2 * u), step * u * (1 - u) ** 2, step * u * u * (u - 1),
        6 * u * (1 - u) / step, (1 - u) * (1 - 3 * u), u * (3 * u - 2),
    ]  # fmt: skip
    weights = (np.bincount(below, 1 - u, count) + np.bincount(below + 1, u, count)) / chunks
    edges = np.r_[0, np.ceil((times[1:] + times[:-1]) / 2), chunks].astype(np.int32)
    terms, root = np.ascontiguousarray(polynomials(chunks, tuple(times))[0]), np.sqrt(weights)
    to_terms = np.ascontiguousarray(np.linalg.pinv(terms * root[:, None]) * root)
    return Knots(times, below, np.stack(mixes, axis=1), weights, edges, terms, to_terms)


def as_orbits(
    table: Table,
    knots: Knots,
    limits: Limits,
    sown: list[tuple[int, Paths]],
    cells: int,
    count: int,
) -> Tracks:
    """The orbits nearest to the best of these polynomials, each list with its first chunk."""
    paths = Paths(*map(np.concatenate, zip(*(own for _, own in sown), strict=True)))
    firsts = np.repeat([first for first, _ in sown], [len(own.sums) for _, own in sown])
    tried = int(POLISHED * count)
    kept = strongest(paths.sums, paths.cells, paths.terms[:0], tried, cells)
    wanted = np.einsum("pt,kt->pk", paths.terms[kept].astype(np.float64), knots.terms)
    # The first guess is the cubic through the phases.
    half = knots.times[-1] / 2
    powers = np.vander(knots.times / half - 1, 4, increasing=True)
    parameters = np.tile(limits.centre, (len(kept), 1))
    parameters[:, :4] = np.einsum("pk,tk->pt", wanted, np.linalg.pinv(powers))
    parameters[:, :4] *= [1, 1, 2, 6] / half ** np.arange(4)
    tracks = Tracks(
        parameters, firsts[kept] + half, firsts[kept], paths.sums[kept], paths.cells[kept]
    )
    _fit(knots, limits, table.sigma, tracks, wanted)
    return _settled(table, knots, limits, tracks, wanted, cells, count)


def extend(
    table: Table, knots: Knots, limits: Limits, tracks: Tracks, old: int, cells: int, count: int
) -> Tracks:
    """The best ways in which these orbits go on from spans of `old` chunks."""
    span, tried = len(knots.below), int(POLISHED * count)
    firsts = next_first(tracks.firsts, old, span, len(table.lines))
    parents, sums, wanted = _branch(table.lines, table.sigma, knots, limits, tracks, old, firsts)
    sown = tracks.cells[parents]
    kept = strongest(sums, sown, np.zeros((0, TERMS), np.float32), tried, cells)
    tracks = tracks._replace(firsts=firsts).at(parents[kept])._replace(sums=sums[kept])
    return _settled(table, knots, limits, tracks, wanted[kept], cells, count)


def next_first(first: Ints, old: int, span: int, chunks: int) -> Ints:
    """A span grows at one end, which needs fewer children than both. It heads for more room."""
    leftward = first > chunks - old - first
    return np.asarray(np.clip(first - leftward * (span - old), 0, chunks - span))


def _settled(
    table: Table,
    knots: Knots,
    limits: Limits,
    tracks: Tracks,
    wanted: Floats,
    cells: int,
    count: int,
) -> Tracks:
    _settle(table.lines, table.sigma, knots, limits, tracks, wanted)
    terms = np.einsum("pk,tk->pt", wanted, knots.to_terms).astype(np.float32)
    terms[:, -1] = tracks.firsts * BINS  # paths in different spans are not compared
    return tracks.at(strongest(tracks.sums, tracks.cells, terms, count, cells))


@kernel
def _locate(
    rows: int, first: int, knots: Knots, traced: Floats, places: Words, fractions: Floats
) -> None:
    """As `vectors.locate`."""
    below, mixes, reach = knots.below, knots.mixes, rows // 2
    for chunk in range(len(below)):
        knot = np.uint64(below[chunk])
        after = knot + np.uint64(1)
        rise, left, right = (
            traced[after, VALUE] - traced[knot, VALUE],
            traced[knot, RATE],
            traced[after, RATE],
        )
        phase = traced[knot, VALUE] + mixes[chunk, 1] * rise
        phase += mixes[chunk, 2] * left + mixes[chunk, 3] * right
        rate = mixes[chunk, 4] * rise + mixes[chunk, 5] * left + mixes[chunk, 6] * right
        whole = np.rint(phase)
        row = min(max(int(np.rint(rate * (ROWS_PER_TURN / BINS))), -reach), reach) + reach
        places[chunk] = ((first + chunk) * rows + row) * LINE + ((int(whole) - 1) & (BINS - 1))
        fractions[chunk] = phase - whole


@kernel_using(kepler)
def _fit(knots: Knots, limits: Limits, sigma: float, tracks: Tracks, wanted: Floats) -> None:
    times, span = knots.times, len(knots.below)
    traced, work = np.empty((len(times), RATE + 1)), np.zeros((PARAMETERS + 3, PARAMETERS))
    for track in range(len(wanted)):
        path, start = tracks.parameters[track], tracks.firsts[track] - tracks.epochs[track]
        weights = knots.weights * _precision(tracks.sums[track], sigma, span)
        kepler.trace(path, limits.spin, times, start, traced)
        kepler.fit(path, times, start, traced, wanted[track].copy(), weights, limits, work)


@kernel_using(kepler, vectors)
def _settle(
    lines: Lines, sigma: float, knots: Knots, limits: Limits, tracks: Tracks, wanted: Floats
) -> None:
    """Fit each orbit to its wanted phases, and climb its peak. `wanted` ends as its own phases."""
    parameters, epochs, firsts, sums, _ = tracks
    times, below, mixes, parts, _, _, _ = knots
    span, count, flat = len(below), len(times), lines.ravel()
    traced, work = np.empty((count, RATE + 1)), np.zeros((PARAMETERS + 3, PARAMETERS))
    weights, slopes, aim = np.empty(count), np.empty(count), np.empty(count)
    places, fractions = np.empty(span, dtype=np.int32), np.empty(span)
    path = np.empty(PARAMETERS)
    for track in range(len(sums)):
        start, precision = firsts[track] - epochs[track], _precision(sums[track], sigma, span)
        for knot in range(count):
            weights[knot], aim[knot] = precision * parts[knot], wanted[track, knot]
        for parameter in range(PARAMETERS):
            path[parameter] = parameters[track, parameter]
        kepler.trace(path, limits.spin, times, start, traced)
        best = 0.0
        for _ in range(2):
            kepler.fit(path, times, start, traced, aim, weights, limits, work)
            _locate(lines.shape[1], firsts[track], knots, traced, places, fractions)
            total = 0.0
            for knot in range(count):
                slopes[knot] = 0
            for chunk in range(span):
                place, knot, fraction = places[chunk], below[chunk], fractions[chunk]
                low, middle, high = flat[place], flat[place + 1], flat[place + 2]
                rise, bend = (high - low) / 2, (high + low - 2 * middle) * fraction
                total += middle + fraction * (rise + bend / 2)
                slopes[knot] += (rise + bend) * (1 - mixes[chunk, 0])
                slopes[knot + 1] += (rise + bend) * mixes[chunk, 0]
            if not total > best:
                break
            best, gain = total, 1 / (CURVATURE * max(total, sums[track]))
            for parameter in range(PARAMETERS):
                parameters[track, parameter] = path[parameter]
            for knot in range(count):
                wanted[track, knot] = traced[knot, VALUE]
                aim[knot] = traced[knot, VALUE] + gain * slopes[knot] / parts[knot]
        sums[track] = best


@kernel
def _precision(total: float, sigma: float, span: int) -> float:
    """Of a path's phase. A bright one is known no better than the table allows."""
    return CURVATURE * min(max((total / sigma) ** 2 / span, 9.0), 50.0)


@kernel_using(simd, kepler, vectors)
def _branch(
    lines: Lines, sigma: float, knots: Knots, limits: Limits, tracks: Tracks, old: int, firsts: Ints
) -> tuple[Ints, Floats32, Floats]:
    """The parent, rough sum and phases of the best few children of each orbit."""
    parameters, epochs, old_firsts, old_sums, _ = tracks
    times, _, _, parts, edges, _, _ = knots
    span, count, free, most = edges[-1], len(times), limits.free, _PEAKS * len(old_sums)
    traced, covariance = np.empty((count, RATE + 1)), np.zeros((PARAMETERS, PARAMETERS))
    places, fractions = np.empty(span, dtype=np.int32), np.empty(span)
    weights, blocks = np.empty(count), np.empty((count, LINE), dtype=np.int16)
    work, ways, radii = np.zeros((2, PARAMETERS)), np.empty((2, count)), np.empty(2)
    peaks = np.empty((_PEAKS + 1, 3))
    parents, sums = np.empty(most, dtype=np.int64), np.empty(most, dtype=np.float32)
    wanted, found = np.empty((most, count)), 0
    for track in range(len(old_sums)):
        first = firsts[track]
        kepler.trace(parameters[track], limits.spin, times, first - epochs[track], traced)
        _locate(lines.shape[1], first, knots, traced, places, fractions)
        start, precision = old_firsts[track] - first, _precision(old_sums[track], sigma, old)
        for knot in range(count):
            vectors.fold_block(lines, places, edges[knot], edges[knot + 1], blocks, knot)
            shared = min(edges[knot + 1], start + old) - max(edges[knot], start)
            weights[knot] = max(shared, 0) * precision / old
        kepler.find_covariance(traced, weights, limits.precision, free, covariance)
        for way in range(2):
            radii[way] = _widest_way(traced, parts, free, covariance, work, ways[way])
        _climb_children(blocks, ways, radii, peaks)
        for peak in range(_PEAKS):
            total, along, across = peaks[peak, 0], peaks[peak, 1], peaks[peak, 2]
            for knot in range(count):
                move = along * ways[0, knot] + across * ways[1, knot]
                wanted[found, knot] = traced[knot, VALUE] + move
            parents[found], sums[found] = track, total
            found += total > 0
    return parents[:found], sums[:found], wanted[:found]


@kernel
def _widest_way(
    traced: Floats, parts: Floats, free: int, covariance: Floats, work: Floats, way: Floats
) -> float:
    """Take the least certain direction out of `covariance`, and return how many steps it spans.

    `way` becomes the knots' phases after one step.
    """
    last = len(way) - 1
    for knot in range(len(way)):
        way[knot] = 1.0 if knot == 0 else 0.8 if knot == last else 0.0
    pull, step, variance = work[0], work[1], 0.0
    for _ in range(2):  # rounds of the power method
        for row in range(free):
            pull[row] = 0
            for knot in range(len(way)):
                pull[row] += parts[knot] * way[knot] * traced[knot, row]
        variance = 1e-300
        for row in range(free):
            step[row] = 0
            for column in range(free):
                step[row] += covariance[row, column] * pull[column]
            variance += step[row] * pull[row]
        for knot in range(len(way)):
            way[knot] = 0
            for row in range(free):
                way[knot] += traced[knot, row] * step[row]
    size = 1e-300
    for knot in range(len(way)):
        size += parts[knot] * way[knot] ** 2
    for row in range(free):
        for column in range(free):
            covariance[row, column] -= step[row] * step[column] / variance
    way *= _CHILD_SPACING / math.sqrt(size)
    steps = _CHILD_SIGMAS * math.sqrt(size / abs(variance)) / _CHILD_SPACING
    return steps if steps < _MOST_STEPS else _MOST_STEPS


@kernel
def _climb_children(blocks: NDArray[np.int16], ways: Floats, radii: Floats, peaks: Floats) -> None:
    """Rows of `peaks` become the sum and the two steps of the highest peaks along the first way."""
    peaks[:] = 0
    before = last = last_across = 0
    for along in range(-int(radii[0]), int(radii[0]) + 2):
        room = 1 - (along / (radii[0] + 1e-9)) ** 2
        reach = int(radii[1] * math.sqrt(room)) if room >= 0 else -1
        best = best_across = 0
        for across in range(-reach, reach + 1):
            total = 0
            for knot in range(len(blocks)):
                shift = int(np.rint(along * ways[0, knot] + across * ways[1, knot]))
                total += blocks[knot, (shift + 1) & (BINS - 1)]
            if total > best:
                best, best_across = total, across
        if last > before and last >= best:
            place = _PEAKS
            while place and peaks[place - 1, 0] < last:
                for column in range(3):
                    peaks[place, column] = peaks[place - 1, column]
                place -= 1
            peaks[place, 0], peaks[place, 1], peaks[place, 2] = last, along - 1, last_across
        before, last, last_across = last, best, best_across
