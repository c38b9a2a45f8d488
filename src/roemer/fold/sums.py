"""The kernels that sum channels into sub-bands, one sub-band at a time so that it stays in cache.

`backs` say how many samples back a row is read. Each sub-band of each DM is written to a ring, at
the place of the newest sample that it takes.
"""

from collections.abc import Callable

import numpy as np

from roemer import simd
from roemer.arrays import Floats32, Ints
from roemer.jit import kernel, kernel_using
from roemer.simd import LANES, Index, Memory, traced, transposed

SUBBANDS = 2 * LANES


def _adder(rows: int, onto: bool) -> Callable[..., None]:
    def add(target: Memory, at: Index, source: Memory, step: Index, *starts: Index) -> None:
        terms = [source.vector(start + step) for start in starts[:rows]]
        terms += [target.vector(at + step)] if onto else []
        while len(terms) > 1:
            terms = [*terms[2:], terms[0] + terms[1]]
        target.store(at + step, terms[0])

    return traced(add)


_set_eight, _add_eight = _adder(8, False), _adder(8, True)
_set_one, _add_one = _adder(1, False), _adder(1, True)


@kernel_using(simd)
def _sum_rows(
    source: Floats32, starts: Ints, low: int, high: int, target: Floats32, at: int
) -> None:
    """target[at + t] = Σ source[start + t], for t from `low` to `high`."""
    whole, eights = high - (high - low) % LANES, len(starts) // 8 * 8
    for row in range(0, eights, 8):
        a, b, c, d = starts[row], starts[row + 1], starts[row + 2], starts[row + 3]
        e, f, g, h = starts[row + 4], starts[row + 5], starts[row + 6], starts[row + 7]
        for step in range(low, whole, LANES):
            if row:
                _add_eight(target, at, source, step, a, b, c, d, e, f, g, h)
            else:
                _set_eight(target, at, source, step, a, b, c, d, e, f, g, h)
    for row in range(eights, len(starts)):
        start = starts[row]
        for step in range(low, whole, LANES):
            if row:
                _add_one(target, at, source, step, start)
            else:
                _set_one(target, at, source, step, start)
    for step in range(whole, high):
        total = np.float32(0)
        for start in starts:
            total += source[start + step]
        target[at + step] = total


@kernel_using(simd)
def sum_runs(
    block: Floats32,
    history: Floats32,
    edges: Ints,
    backs: Ints,
    spans: Ints,
    stage: Floats32,
    runs: Floats32,
) -> None:
    """Fill (coarse DMs, runs, time) with the sums of the channels between `edges`.

    The block's first sample goes to column `spans[dm]`. `history` holds the samples before it, and
    is brought up to date. `stage` is scratch, for the channels of one run.
    """
    length, kept = block.shape[1], history.shape[1]
    flat, target = stage.reshape(-1), runs.reshape(-1)
    starts = np.empty(len(stage), np.int64)
    for run in range(len(edges) - 1):
        first, count = edges[run], edges[run + 1] - edges[run]
        for row in range(count):
            line, old, new = stage[row], history[first + row], block[first + row]
            _copy(old, line)
            _copy(new, line[kept:])
            _copy(line[length : length + kept], old)
        for dm in range(len(runs)):
            for row in range(count):
                starts[row] = row * stage.shape[1] + kept - backs[dm, first + row]
            at = (dm * runs.shape[1] + run) * runs.shape[2] + spans[dm]
            _sum_rows(flat, starts[:count], -spans[dm], length, target, at)


@kernel
def _copy(source: Floats32, target: Floats32) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@kernel_using(simd)
def sum_bands(
    runs: Floats32,
    starts: Ints,
    start: int,
    length: int,
    places: Ints,
    sizes: Ints,
    rings: Floats32,
) -> None:
    """For each DM, sum the rows at `starts[dm]` in the flat `runs` into its ring."""
    flat = runs.reshape(-1)
    for dm in range(len(starts)):
        done = 0
        while done < length:
            at = (start + done) % sizes[dm]
            count = min(length - done, sizes[dm] - at)
            _sum_rows(flat, starts[dm], done, done + count, rings, places[dm] + at - done)
            done += count


@traced
def _transpose(rings: Memory, starts: Memory, step: Index, samples: Memory, row: Index) -> None:
    for half in (0, LANES):
        rows = [rings.vector(starts.integer(half + band) + step) for band in range(LANES)]
        for later, vector in enumerate(transposed(rows)):
            samples.store((row + later) * SUBBANDS + half, vector)


@kernel_using(simd)
def read_rings(rings: Floats32, places: Ints, sizes: Ints, firsts: Ints, count: int) -> Floats32:
    """(time, sub-band) samples, each sub-band from its own first one on."""
    bands, done = len(places), 0
    samples, starts = np.empty((count, bands), dtype=np.float32), np.empty(bands, np.int64)
    while done < count:
        straight = count - done
        for band in range(bands):
            at = (firsts[band] + done) % sizes[band]
            starts[band], straight = places[band] + at, min(straight, sizes[band] - at)
        whole = straight // LANES * LANES if bands == SUBBANDS else 0
        for step in range(0, whole, LANES):
            _transpose(rings, starts, step, samples, done + step)
        for band in range(bands):
            for step in range(whole, straight):
                samples[done + step, band] = rings[starts[band] + step]
        done += straight
    return samples
