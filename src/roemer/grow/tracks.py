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
from roemer.coherent import motion
from roemer.coherent.motion import PARAMETERS, RATE, VALUE
from roemer.grow import fitting, paths, select, vectors
from roemer.grow.fitting import Limits
from roemer.grow.limits import polynomials
from roemer.grow.paths import POLISHED, Paths, next_first
from roemer.grow.select import strongest
from roemer.grow.table import SIGMA, Lines, Template, Words
from roemer.grow.vectors import BINS, LINE, TERMS
from roemer.jit import kernel, kernel_using

_CHILD_SPACING = 0.71  # widths of the template, r.m.s.
_CHILD_SIGMAS = 3.5
_MOST_STEPS = 60  # to each side, along one direction
_GIVEN_SNR = 5.0  # to which the phases of an orbit from elsewhere are trusted
_PEAKS = 3  # of one path's children


class Knots(NamedTuple):
    """Of a span, from its first chunk to its last. They crowd at the ends, where children part."""

    times: Floats
    below: Words  # for each chunk, the knot before it
    mixes: Floats  # for each chunk: its part of the way on, and Hermite's weights and their slopes
    weights: Floats  # the part of the span that each stands for
    edges: Words  # of the chunks that are nearest to each
    terms: Floats  # the polynomials there
    to_terms: Floats  # from phases there
    to_derivatives: Floats  # from phases there, to those of the best cubic at the middle
    width: float  # the template's
    rows_per_turn: int


class Tracks(NamedTuple):
    """Paths that are orbits."""

    parameters: Floats  # (paths, PARAMETERS)
    epochs: Floats
    sums: Floats32
    bins: Words
    firsts: Words


@lru_cache(maxsize=1024)
def make_knots(chunks: int, count: int, template: Template) -> Knots:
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
    half = times[-1] / 2
    cubic = np.linalg.pinv(np.vander(times / half - 1, 4, increasing=True))
    cubic = np.ascontiguousarray(cubic * ([1, 1, 2, 6] / half ** np.arange(4))[:, None])
    return Knots(
        times, below, np.stack(mixes, axis=1), weights, edges, terms, to_terms, cubic,
        template.width, template.rows_per_turn,
    )  # fmt: skip


@kernel_using(fitting, motion, select, vectors)
def as_orbits(
    lines: Lines, knots: Knots, limits: Limits, sown: Paths, bins: int, keep: int
) -> Tracks:
    """The orbits nearest to the best of these polynomials."""
    terms, sums, sown_bins, firsts = sown
    kept = strongest(sums, sown_bins, firsts, terms[:0], 0.0, int(POLISHED * keep), bins)
    times, span, tracks = knots.times, len(knots.below), _empty(len(kept))
    traced, work = np.empty((len(times), RATE + 1)), np.zeros((PARAMETERS + 3, PARAMETERS))
    wanted, aim = np.zeros((len(kept), len(times))), np.empty(len(times))
    weights, start = np.empty(len(times)), -times[-1] / 2
    for track, index in enumerate(kept):
        tracks.epochs[track], tracks.firsts[track] = firsts[index] - start, firsts[index]
        tracks.sums[track], tracks.bins[track] = sums[index], sown_bins[index]
        path, precision = tracks.parameters[track], _precision(sums[index], span, knots.width)
        for row in range(PARAMETERS):
            path[row] = limits.centre[row]
        for knot in range(len(times)):
            for term in range(TERMS):
                wanted[track, knot] += terms[index, term] * knots.terms[knot, term]
            aim[knot], weights[knot] = wanted[track, knot], precision * knots.weights[knot]
            for row in range(4):
                path[row] += knots.to_derivatives[row, knot] * aim[knot]
        motion.trace(path, limits.spin, times, start, traced)
        fitting.fit(path, times, start, traced, aim, weights, limits, work)
    return _settled(lines, knots, limits, tracks, wanted, bins, keep)


@kernel_using(simd, fitting, motion, paths, select, vectors)
def extend(
    lines: Lines, knots: Knots, limits: Limits, tracks: Tracks, old: int, bins: int, keep: int
) -> Tracks:
    """The best ways in which these orbits go on from spans of `old` chunks."""
    parents, sums, phases = _branch(lines, knots, limits, tracks, old)
    sown, none = tracks.bins[parents], np.empty((0, TERMS), dtype=np.float32)
    kept = strongest(sums, sown, sown, none, 0.0, int(POLISHED * keep), bins)
    found, wanted = tracks_at(tracks, parents[kept]), np.empty((len(kept), len(knots.times)))
    for track, index in enumerate(kept):
        found.firsts[track] = next_first(found.firsts[track], old, len(knots.below), len(lines))
        found.sums[track] = sums[index]
        for knot in range(len(knots.times)):
            wanted[track, knot] = phases[index, knot]
    return _settled(lines, knots, limits, found, wanted, bins, keep)


@kernel_using(fitting, motion, select, vectors)
def refitted(lines: Lines, knots: Knots, limits: Limits, tracks: Tracks) -> Tracks:
    """Orbits from elsewhere, as each would be had it grown to its span within these limits."""
    traced = np.empty((len(knots.times), RATE + 1))
    wanted = np.empty((len(tracks.sums), len(knots.times)))
    for track in range(len(wanted)):
        start = tracks.firsts[track] - tracks.epochs[track]
        motion.trace(tracks.parameters[track], limits.spin, knots.times, start, traced)
        for knot in range(len(knots.times)):
            wanted[track, knot] = traced[knot, VALUE]
        tracks.sums[track] = _GIVEN_SNR * SIGMA * math.sqrt(len(knots.below))
    return _settled(lines, knots, limits, tracks, wanted, 1, len(wanted))


@kernel
def tracks_at(tracks: Tracks, kept: Ints) -> Tracks:
    found = _empty(len(kept))
    for track, index in enumerate(kept):
        for row in range(PARAMETERS):
            found.parameters[track, row] = tracks.parameters[index, row]
        found.epochs[track], found.sums[track] = tracks.epochs[index], tracks.sums[index]
        found.bins[track], found.firsts[track] = tracks.bins[index], tracks.firsts[index]
    return found


@kernel
def _empty(count: int) -> Tracks:
    bins, firsts = np.empty(count, dtype=np.int32), np.empty(count, dtype=np.int32)
    sums = np.empty(count, dtype=np.float32)
    return Tracks(np.empty((count, PARAMETERS)), np.empty(count), sums, bins, firsts)


@kernel_using(fitting, motion, select, vectors)
def _settled(
    lines: Lines, knots: Knots, limits: Limits, tracks: Tracks, wanted: Floats, bins: int, keep: int
) -> Tracks:
    """Fit each orbit to its wanted phases, climb its peak, and keep the best of each peak."""
    parameters, epochs, sums, sown, firsts = tracks
    times, below, mixes, parts = knots.times, knots.below, knots.mixes, knots.weights
    span, count, flat = len(below), len(times), lines.ravel()
    traced, work = np.empty((count, RATE + 1)), np.zeros((PARAMETERS + 3, PARAMETERS))
    weights, slopes, aim = np.empty(count), np.empty(count), np.empty(count)
    places, fractions = np.empty(span, dtype=np.int32), np.empty(span)
    path, terms = np.empty(PARAMETERS), np.zeros((len(sums), TERMS), dtype=np.float32)
    for track in range(len(sums)):
        start, precision = firsts[track] - epochs[track], _precision(sums[track], span, knots.width)
        for knot in range(count):
            weights[knot], aim[knot] = precision * parts[knot], wanted[track, knot]
        for parameter in range(PARAMETERS):
            path[parameter] = parameters[track, parameter]
        motion.trace(path, limits.spin, times, start, traced)
        best = 0.0
        for _ in range(2):
            fitting.fit(path, times, start, traced, aim, weights, limits, work)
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
            best, gain = total, knots.width**2 / max(total, sums[track])
            for parameter in range(PARAMETERS):
                parameters[track, parameter] = path[parameter]
            for knot in range(count):
                wanted[track, knot] = traced[knot, VALUE]
                aim[knot] = traced[knot, VALUE] + gain * slopes[knot] / parts[knot]
        sums[track] = best
        for term in range(TERMS):
            total = 0.0
            for knot in range(count):
                total += knots.to_terms[term, knot] * wanted[track, knot]
            terms[track, term] = total
    return tracks_at(tracks, strongest(sums, sown, firsts, terms, knots.width, keep, bins))


@kernel
def _locate(
    rows: int, first: int, knots: Knots, traced: Floats, places: Words, fractions: Floats
) -> None:
    """As `vectors.locate`."""
    below, mixes, reach, per_bin = knots.below, knots.mixes, rows // 2, knots.rows_per_turn / BINS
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
        row = min(max(int(np.rint(rate * per_bin)), -reach), reach) + reach
        places[chunk] = ((first + chunk) * rows + row) * LINE + ((int(whole) - 1) & (BINS - 1))
        fractions[chunk] = phase - whole


@kernel
def _precision(total: float, span: int, width: float) -> float:
    """Of a path's phase. A bright one is known no better than the table allows."""
    return min(max((total / SIGMA) ** 2 / span, 9.0), 50.0) / width**2


@kernel_using(simd, fitting, motion, paths, vectors)
def _branch(
    lines: Lines, knots: Knots, limits: Limits, tracks: Tracks, old: int
) -> tuple[Ints, Floats32, Floats]:
    """The parent, rough sum and phases of the best few children of each orbit."""
    parameters, epochs, old_sums, _, old_firsts = tracks
    times, parts, edges = knots.times, knots.weights, knots.edges
    span, count, free, most = edges[-1], len(times), limits.free, _PEAKS * len(old_sums)
    traced, covariance = np.empty((count, RATE + 1)), np.zeros((PARAMETERS, PARAMETERS))
    places, fractions = np.empty(span, dtype=np.int32), np.empty(span)
    weights, blocks = np.empty(count), np.empty((count, LINE), dtype=np.int16)
    work, ways, radii = np.zeros((2, PARAMETERS)), np.empty((2, count)), np.empty(2)
    peaks, spacing = np.empty((_PEAKS + 1, 3)), _CHILD_SPACING * knots.width
    parents, sums = np.empty(most + 1, dtype=np.int64), np.empty(most + 1, dtype=np.float32)
    wanted, found = np.empty((most + 1, count)), 0
    for track in range(len(old_sums)):
        first = next_first(old_firsts[track], old, span, len(lines))
        motion.trace(parameters[track], limits.spin, times, first - epochs[track], traced)
        _locate(lines.shape[1], first, knots, traced, places, fractions)
        start, precision = old_firsts[track] - first, _precision(old_sums[track], old, knots.width)
        for knot in range(count):
            vectors.fold_block(lines, 0, places, edges[knot], edges[knot + 1], blocks, knot)
            shared = min(edges[knot + 1], start + old) - max(edges[knot], start)
            weights[knot] = max(shared, 0) * precision / old
        fitting.find_covariance(traced, weights, limits.precision, free, covariance)
        for way in range(2):
            own = ways[way]
            radii[way] = _leading_direction(traced, parts, free, spacing, covariance, work, own)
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
def _leading_direction(
    traced: Floats,
    parts: Floats,
    free: int,
    spacing: float,
    covariance: Floats,
    work: Floats,
    way: Floats,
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
    way *= spacing / math.sqrt(size)
    steps = _CHILD_SIGMAS * math.sqrt(size / abs(variance)) / spacing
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
