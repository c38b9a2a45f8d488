"""Undo whole-sample delays and add: the kernels of `subbands.py`.

A ring of size n holds sample t at t mod n. Its first `TILE` samples are repeated behind it, so that
any tile can be read straight on. Rows and rings have room to spare for a last, whole vector.
"""

from collections.abc import Callable

import numpy as np

from roemer import simd
from roemer.arrays import Floats32, Ints
from roemer.jit import kernel, kernel_using
from roemer.simd import LANES, Index, Memory, prefetch, traced

TILE = 512  # samples of a row that are summed at a time, and so stay in the L1 cache
ROWS = 8  # that are added in one pass over a sum
ZEROS = TILE + 2 * LANES  # with which every source begins. They stand in for missing rows
_LINE = 16  # floats in a cache line


def _adder(rows: int) -> Callable[..., None]:
    def add(
        target: Memory,
        at: Index,
        earlier: Memory,
        first: Index,
        source: Memory,
        step: Index,
        *starts: Index,
    ) -> None:
        terms = [source.vector(start + step) for start in starts[:rows]]
        terms.append(earlier.vector(first + step))
        while len(terms) > 1:
            terms = [*terms[2:], terms[0] + terms[1]]
        target.store(at + step, terms[0])

    return traced(add)


_add_one, _add_eight = _adder(1), _adder(ROWS)


@kernel_using(simd)
def sum_runs(
    block: Floats32,
    time: int,
    history: Floats32,
    edges: Ints,
    backs: Ints,
    places: Ints,
    sizes: Ints,
    stage: Floats32,
    rings: Floats32,
) -> None:
    """For each DM and run of channels between `edges`, ring[t] = Σ channel[t − back].

    The block begins at `time`. `history` holds the samples before it, and is brought up to date.
    `stage` is scratch for the channels of one run, behind a row of zeros.
    """
    length, kept, width = block.shape[1], history.shape[1], stage.shape[1]
    starts, ats = np.empty(ROWS, np.int64), np.empty(len(backs), np.int64)
    for run in range(len(edges) - 1):
        first, channels = edges[run], edges[run + 1] - edges[run]
        # Whole vectors of whole sets of rows are read from the block, once no history is needed.
        is_whole = not (channels % ROWS or length % LANES or time % LANES)
        staged = min(-(-kept // _LINE) * _LINE, length) if is_whole else length
        for row in range(channels):
            line, old, new = stage[row + 1], history[first + row], block[first + row]
            _copy(old, line)
            _copy(new[:staged], line[kept:])
            if staged < length:
                _copy(new[length - kept :], old)
            else:
                _copy(line[length : length + kept], old)
        done = 0
        while done < length:
            count = min((staged if done < staged else length) - done, TILE - (time + done) % TILE)
            source, base, stride = stage.reshape(-1), width + kept + done, width
            if done >= staged:
                source, base, stride = block.reshape(-1), first * length + done, length
            for dm in range(len(backs)):
                ats[dm] = places[dm, run] + (time + done) % sizes[dm, run]
            for row in range(0, channels, ROWS):
                for dm in range(len(backs)):
                    for one in range(ROWS):
                        starts[one] = 0
                        if row + one < channels:
                            starts[one] = base + (row + one) * stride - backs[dm, first + row + one]
                    a, b, c, d = starts[0], starts[1], starts[2], starts[3]
                    e, f, g, h = starts[4], starts[5], starts[6], starts[7]
                    at, ahead = ats[dm], ats[min(dm + 1, len(ats) - 1)]
                    earlier = at if row else 0
                    for step in range(0, count, LANES):
                        if not row:  # the rings are far larger than the cache
                            prefetch(rings, ahead + step)
                        _add_eight(rings, at, rings, earlier, source, step, a, b, c, d, e, f, g, h)
            for dm in range(len(backs)):
                at = ats[dm]
                if at < places[dm, run] + TILE:
                    _copy(rings[at : at + count], rings[at + sizes[dm, run] :])
            done += count


@kernel_using(simd)
def sum_bands(
    rings: Floats32, places: Ints, sizes: Ints, delays: Ints, start: int, count: int, bands: int
) -> Floats32:
    """For each DM, sum[t] = Σ ring[start + t + delay] over each of `bands` equal sets of runs.

    The result is shaped (DMs × bands, `count` or a little more).
    """
    dms, runs = delays.shape
    per_band, width = runs // bands, (count + _LINE - 1) // _LINE * _LINE + _LINE
    sums = np.empty((dms * bands, width), np.float32)
    flat, starts = sums.reshape(-1), np.empty(ROWS, np.int64)
    firsts = (start + delays[0]) % sizes
    for done in range(0, count, TILE):
        stop = min(count - done, TILE)
        for band in range(bands):
            end = (band + 1) * per_band
            for run in range(band * per_band, end, ROWS):
                for dm in range(dms):
                    for one in range(ROWS):
                        starts[one], own = 0, run + one
                        if own < end:
                            index = firsts[own] + delays[dm, own] - delays[0, own]
                            index += sizes[own] * ((index < 0) - (index >= sizes[own]))
                            starts[one] = places[own] + index
                    a, b, c, d = starts[0], starts[1], starts[2], starts[3]
                    e, f, g, h = starts[4], starts[5], starts[6], starts[7]
                    at = (dm * bands + band) * width + done
                    earlier, first = (flat, at) if run > band * per_band else (rings, 0)
                    if run + 1 == end:
                        for step in range(0, stop, LANES):
                            _add_one(flat, at, earlier, first, rings, step, a)
                        continue
                    for step in range(0, stop, LANES):
                        _add_eight(flat, at, earlier, first, rings, step, a, b, c, d, e, f, g, h)
        for ring in range(runs):
            firsts[ring] += TILE - sizes[ring] * (firsts[ring] + TILE >= sizes[ring])
    return sums


@kernel
def _copy(source: Floats32, target: Floats32) -> None:
    for index in range(len(source)):
        target[index] = source[index]


def _neighbours(factor: int) -> Callable[..., None]:
    """Shuffles within the halves of a vector are the quick ones, so the order is mended last."""
    lanes = [(0, 2, 8, 10, 4, 6, 12, 14), (1, 3, 9, 11, 5, 7, 13, 15)]
    order = (0, 1, 4, 5, 2, 3, 6, 7) if factor == 2 else (0, 4, 1, 5, 2, 6, 3, 7)

    def add(source: Memory, target: Memory, at: Index) -> None:
        sums = [source.vector(at * factor + LANES * part) for part in range(factor)]
        while len(sums) > 1:
            low, high, *sums = sums
            sums.append(low.shuffled(high, lanes[0]) + low.shuffled(high, lanes[1]))
        target.store(at, sums[0].shuffled(sums[0], order) * factor**-0.5)

    return traced(add)


_add_pairs, _add_fours = _neighbours(2), _neighbours(4)


@kernel_using(simd)
def lower_rate(block: Floats32, factor: int) -> Floats32:
    """Add neighbouring samples of each row, a power of two, keeping the variance of white noise."""
    lowered = np.empty((len(block), -(-block.shape[1] // factor)), dtype=np.float32)
    scratch = np.empty(block.shape[1], dtype=np.float32)
    for row in range(len(block)):
        source, count, left = block[row], block.shape[1], factor
        while left > 1:
            step = min(left, 4)
            target, whole = (
                scratch if left > step else lowered[row],
                count // (step * LANES) * LANES,
            )
            if step == 2:
                for at in range(0, whole, LANES):
                    _add_pairs(source, target, at)
            else:
                for at in range(0, whole, LANES):
                    _add_fours(source, target, at)
            for at in range(whole, -(-count // step)):
                target[at] = source[step * at : min(step * (at + 1), count)].sum() * step**-0.5
            source, count, left = target, -(-count // step), left // step
    return lowered
