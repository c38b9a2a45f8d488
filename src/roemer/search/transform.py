"""One template's spectrum: resample, transform and take coarse powers, in two trips to memory.

A transform that outgrows the cache spends most of its time waiting for data. So the series is
folded into a table (Bailey's four steps), and only short transforms are done:

1. A few columns at a time are resampled into the cache, transformed, twiddled and stored. They are
   real, so two share each complex lane, and only the lower half of the rows is kept.
2. Eight rows at a time are transformed, and reduced to powers while they are still in the cache.

Bin k stays in row k % rows, or mirrored where that is in the upper half. Only its 8-bit powers are
put in order.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np

from roemer import simd
from roemer.arrays import Bools, Bytes, Floats, Floats32, Ints, aligned
from roemer.jit import kernel_using
from roemer.search import lanes, powers
from roemer.search.fft import RealFft
from roemer.search.lanes import ELEMENT, LanePlan, lane_turns, plan_lanes, transform_lanes, turns
from roemer.search.powers import (
    TILE,
    coarse_between,
    coarse_on,
    coarse_powers,
    tile_powers,
    wanted_powers,
)
from roemer.search.resample import OUTSIDE, find_runs, resample
from roemer.search.whitening import WhiteSeries
from roemer.simd import LANES, Index, Memory, Vector, packed_bytes, prefetch, traced, transposed

_MIN_ROWS, _MAX_ROWS = 64, 1024
_STRIP = 4  # elements of a row that are resampled together
_AHEAD = 16  # rows that are prefetched
_STREAMED_FROM = 1 << 21  # samples. A smaller table may stay in the cache.
_LINE = 64  # bytes


class Transform(Protocol):
    """After `run`, `coarse` holds each half bin's power × scale, rounded down and capped at 255."""

    coarse: Bytes

    def run(self, offsets: Floats) -> None: ...

    def fill(self, wanted: Bools, out: Floats32) -> None:
        """Write the exact powers, at least in the wanted tiles."""


def make_transform(series: WhiteSeries, scale: float) -> Transform:
    fits = series.phases.shape[1] % (_MIN_ROWS * _STRIP * ELEMENT) == 0
    return (FourStepTransform if fits else PlainTransform)(series, scale)


class PlainTransform:
    """By the library. `done` is the transform under the only template that it will be given."""

    def __init__(self, series: WhiteSeries, scale: float, done: RealFft | None = None) -> None:
        self._series, self._scale, self._is_done = series, scale, done is not None
        self._fft = done or RealFft(series.phases.shape[1])
        self.coarse: Bytes = np.zeros(series.phases.shape[1], np.uint8)

    def run(self, offsets: Floats) -> None:
        if not self._is_done:
            resample(self._series.phases, offsets, self._fft.samples)
            self._fft.forward()
        coarse_powers(self._fft.spectrum, self._series.interbin_norm, self._scale, self.coarse)

    def fill(self, wanted: Bools, out: Floats32) -> None:
        wanted_powers(self._fft.spectrum, self._series.interbin_norm, wanted, out)


class FourStepTransform:
    def __init__(self, series: WhiteSeries, scale: float) -> None:
        length = series.phases.shape[1]
        rows = min(1 << length.bit_length() // 2, (length & -length) // (_STRIP * ELEMENT))
        rows = min(max(rows, _MIN_ROWS), _MAX_ROWS)
        columns = length // rows
        self._series, self._scale = series, scale
        self._down, self._across = plan_lanes(rows), plan_lanes(columns)
        self._twiddles = _twiddles(rows, columns)
        # The lanes of group g are rows 8g − 1 to 8g + 6, since interpolation needs neighbours.
        # A spare element after each part spreads the parts over the cache's sets.
        self._table = _elements(rows // 2 // LANES + 1, columns + 1)
        self._strip = _elements(_STRIP, rows + 1)
        self._lines = aligned(columns * _LINE, np.uint8)
        self.coarse: Bytes = aligned(length, np.uint8)

    def run(self, offsets: Floats) -> None:
        phases, norm = self._series.phases, self._series.interbin_norm
        runs = find_runs(offsets, *phases.shape)
        _transform_columns(phases, runs, self._strip, self._down, *self._twiddles, self._table)
        _transform_rows(self._table, self._across, self._scale, norm, self._lines, self.coarse)
        self.coarse[:2] = self.coarse[-2:] = 0

    def fill(self, wanted: Bools, out: Floats32) -> None:
        _fill(self._table, self._across.places, self._series.interbin_norm, wanted, out)


def _elements(parts: int, count: int) -> Floats32:
    return aligned(parts * count * ELEMENT, np.float32).reshape(parts, count, ELEMENT)


@lru_cache(maxsize=2)
def _twiddles(rows: int, columns: int) -> tuple[Floats32, Floats32]:
    """The factors for a column's place in its element, and for that element's place in the row."""
    turn = np.arange(-1, rows // 2 + LANES - 1) / (rows * columns)
    fine = lane_turns(np.outer(turn, np.arange(ELEMENT)).reshape(-1, LANES)) / np.float32(2)
    return fine, turns(np.outer(np.arange(0, columns, ELEMENT), turn))


@traced
def _copy_to_strip(source: Memory, at: Index, strip: Memory, row: Index, apart: Index) -> None:
    for part in range(_STRIP):
        for half in (0, LANES):
            target = (row + apart * part) * ELEMENT + half
            strip.store(target, source.vector(at + (part * ELEMENT + half)))


def _untangler(streamed: bool) -> Callable[..., None]:
    @traced
    def untangle(
        strip: Memory,
        start: Index,
        places: Memory,
        row: Index,
        fine: Memory,
        coarse: Memory,
        turn: Index,
        table: Memory,
        at: Index,
    ) -> None:
        """Eight rows of the columns in one part of the strip, to an element for each column."""
        store = table.stream if streamed else table.store
        for half in (0, 1):  # the columns that were the real part, and the imaginary
            values = []
            for lane in range(LANES):
                pair = (row + lane) * 2
                own, mirror = (strip.element(start + places.integer(pair + i)) for i in (0, 1))
                mirror = mirror.conjugate()
                value = (own - mirror).times_minus_i() if half else own + mirror
                twiddle = fine.element(pair + half) * coarse.repeated_complex(turn + lane)
                values.append(value * twiddle)
            parts = transposed([v.real for v in values]), transposed([v.imag for v in values])
            for column, (real, imag) in enumerate(zip(*parts, strict=True), half * LANES):
                store((at + column) * ELEMENT, real)
                store((at + column) * ELEMENT + LANES, imag)

    return untangle


_untangle, _untangle_streamed = _untangler(False), _untangler(True)


@kernel_using(simd, lanes)
def _transform_columns(
    phases: Floats32,
    runs: Ints,
    strip: Floats32,
    plan: LanePlan,
    fine: Floats32,
    coarse: Floats32,
    table: Floats32,
) -> None:
    rows, columns, width = strip.shape[1] - 1, table.shape[1] - 1, _STRIP * ELEMENT
    source, kept = phases.ravel(), len(table) * LANES
    run_of_row = np.searchsorted(runs[:, 0], np.arange(rows) * columns, side="right")
    places = np.empty((kept, 2), dtype=np.int64)
    for row in range(kept):
        places[row, 0] = plan.places[(row - 1) % rows]
        places[row, 1] = plan.places[(1 - row) % rows]
    for column in range(0, columns, width):
        for row in range(rows):
            later = min(row + _AHEAD, rows - 1)
            for line in range(0, width + 1, ELEMENT):
                prefetch(source, later * columns + column + runs[run_of_row[later], 1] + line)
            first, run = row * columns + column, run_of_row[row]
            if first + width <= runs[run, 0] and runs[run, 1] != OUTSIDE:
                _copy_to_strip(source, first + runs[run, 1], strip, row, rows + 1)
                continue
            for index in range(width):
                while runs[run, 0] <= first + index:
                    run += 1
                shift = runs[run, 1]
                sample = np.float32(0) if shift == OUTSIDE else source[first + index + shift]
                strip[index // ELEMENT, row, index % ELEMENT] = sample
            run_of_row[row] = run
        for part in range(_STRIP):
            start, own = part * (rows + 1), column + part * ELEMENT
            transform_lanes(strip, start, plan)
            for row in range(0, kept, LANES):
                turn, at = own // ELEMENT * kept + row, row // LANES * (columns + 1) + own
                if rows * columns >= _STREAMED_FROM:
                    _untangle_streamed(strip, start, places, row, fine, coarse, turn, table, at)
                else:
                    _untangle(strip, start, places, row, fine, coarse, turn, table, at)


def _reducer(mirrored: bool) -> Callable[..., None]:
    @traced
    def reduce(
        table: Memory, low: Index, high: Index, scale: Vector, norm: Vector, out: Memory, at: Index
    ) -> None:
        """The coarse powers of eight bins, from an element and the one that holds the next rows."""
        order = range(LANES)[:: -1 if mirrored else 1]
        one, other = table.element(low), table.element(high)
        near = [one.shuffled(other, range(step, step + LANES)) for step in range(4)]
        pair = [coarse_on(near[1 + mirrored], scale), coarse_between(near, scale * norm)]
        words = packed_bytes(pair)
        out.store(at, words.shuffled(words, order).narrowed())

    return reduce


_reduce, _reduce_mirrored = _reducer(False), _reducer(True)


@traced
def _copy_line(source: Memory, first: Index, target: Memory, at: Index) -> None:
    for half in (0, _LINE // 2):
        target.store(at + half, source.vector(first + half))


@kernel_using(simd, lanes, powers)
def _transform_rows(
    table: Floats32, plan: LanePlan, scale: float, norm: float, lines: Bytes, coarse: Bytes
) -> None:
    """Four groups of rows fill a cache line of `coarse` for each column."""
    places, columns = plan.places, len(plan.places)
    rows, apart = len(coarse) // columns, columns + 1
    transform_lanes(table, 0, plan)
    for group in range(len(table) - 1):
        low, high, quarter = group * apart, (group + 1) * apart, group % 4
        transform_lanes(table, high, plan)
        # The last pass leaves each column of the lower half two elements before one of the upper.
        for four in range(0, columns, 4):
            for at in (four, four + 1):
                prefetch(table, (high + apart + at) * ELEMENT)
                prefetch(table, (high + apart + at + 2) * ELEMENT)
                _reduce(table, low + at, high + at, scale, norm, lines, at * _LINE + 16 * quarter)
                back = (at + 3) * _LINE - 16 * (quarter + 1)
                _reduce_mirrored(table, low + at + 2, high + at + 2, scale, norm, lines, back)
        if quarter == 3:
            first = group // 4 * _LINE
            for column in range(columns // 2):
                up, down = 2 * rows * column + first, 2 * rows * (column + 1) - first - _LINE
                prefetch(coarse, up + 2 * rows * _AHEAD)
                prefetch(coarse, down + 2 * rows * _AHEAD)
                _copy_line(lines, places[column] * _LINE, coarse, up)
                _copy_line(lines, places[columns - 1 - column] * _LINE, coarse, down)


@kernel_using(powers)
def _fill(table: Floats32, places: Ints, norm: float, wanted: Bools, out: Floats32) -> None:
    rows, bins = len(out) // len(places), np.empty(TILE // 2 + 3, dtype=np.complex64)
    for tile in range(len(wanted)):
        if not wanted[tile]:
            continue
        for index in range(len(bins)):
            column, row = divmod(max(tile * TILE // 2 + index - 1, 0), rows)
            sign = np.float32(1)
            if row > rows // 2:
                column, row, sign = len(places) - 1 - column, rows - row, -sign
            group, lane = divmod(row + 1, LANES)
            real, imag = table[group, places[column], lane], table[group, places[column], lane + 8]
            bins[index] = complex(real, sign * imag)
        tile_powers(bins, norm, out, tile * TILE, TILE)
