"""The spectra of many neighbouring templates, from one full transform.

A template reads the series δ(t) later than its group's centre does. Near one frequency f, that only
turns the phase by 2πf·δ(t), and so moves power by a few bins. The centre's spectrum is therefore
cut into overlapping blocks, and each block is taken back to time, once. A template then costs a
product and one short transform for each block, all inside the cache.
"""

import math
from functools import reduce

import numpy as np

from roemer import simd
from roemer.arrays import Bools, Bytes, Complexes32, Floats, Floats32, aligned
from roemer.jit import kernel, kernel_using
from roemer.search import lanes, powers
from roemer.search.fft import thread_fft
from roemer.search.lanes import ELEMENT, LanePlan, plan_lanes, transform_lanes
from roemer.search.powers import TILE, coarse_between, coarse_on, tile_powers
from roemer.search.resample import resample
from roemer.search.whitening import WhiteSeries
from roemer.simd import LANES, Complex, Index, Memory, Vector, packed_bytes, traced, transposed

BLOCK = 1024  # bins
MARGIN = BLOCK // 8  # bins at each end of a block, from which power may drift into the rest
KEPT = BLOCK - 2 * MARGIN
_STRETCH = LANES * KEPT  # the bins of eight neighbouring blocks, which are transformed together


class SharedTransform:
    """A `Transform` for templates that `groups` puts around the last `centre`."""

    def __init__(self, series: WhiteSeries, scale: float) -> None:
        self._series, self._scale, self._length = series, scale, series.phases.shape[1]
        stretches = -(-self._length // (2 * _STRETCH))
        self._blocks = aligned(stretches * BLOCK * ELEMENT, np.float32)
        self._by_lane, self._work = (aligned(BLOCK * ELEMENT, np.float32) for _ in range(2))
        self._lag = np.zeros(BLOCK, dtype=np.float32)
        self._padded = aligned(2 * stretches * _STRETCH, np.uint8)
        self.coarse: Bytes = self._padded[: self._length]
        self._centre: Floats = np.zeros(2)
        self._plan = plan_lanes(BLOCK)

    def centre(self, offsets: Floats) -> None:
        fft = thread_fft(self._length)
        resample(self._series.phases, offsets, fft.samples)
        fft.forward()
        _cut_into_blocks(fft.spectrum, self._plan, self._work, self._blocks)
        self._centre = offsets

    def run(self, offsets: Floats) -> None:
        _find_lag(self._centre, offsets, self._length, self._lag)
        norm, arrays = self._series.interbin_norm, (self._lag, self._by_lane, self._work)
        _coarse_powers(self._blocks, *arrays, self._plan, self._scale, norm, self._padded)
        self.coarse[:2] = self.coarse[-2:] = 0

    def fill(self, wanted: Bools, out: Floats32) -> None:
        norm, arrays = self._series.interbin_norm, (self._lag, self._by_lane, self._work)
        _fill(self._blocks, *arrays, self._plan, norm, wanted, out)


@kernel_using(simd, lanes)
def _cut_into_blocks(
    spectrum: Complexes32, plan: LanePlan, work: Floats32, blocks: Floats32
) -> None:
    places, elements = plan.places, work.reshape(BLOCK, ELEMENT)
    for stretch in range(len(blocks) // len(work)):
        for index in range(BLOCK):
            for lane in range(LANES):
                at = stretch * _STRETCH + lane * KEPT + index - MARGIN
                value = spectrum[at] if 0 <= at < len(spectrum) else np.complex64(0)
                elements[index, lane], elements[index, LANES + lane] = value.real, value.imag
        transform_lanes(work, 0, plan)
        # The inverse transform is the forward one, read backwards.
        for index in range(BLOCK):
            _copy_scaled(work, places[-index % BLOCK], blocks, stretch * BLOCK + index)


@traced
def _copy_scaled(source: Memory, number: Index, target: Memory, at: Index) -> None:
    target.store_element(at, source.element(number) * (1 / BLOCK))


@kernel
def _find_lag(centre: Floats, own: Floats, length: int, lag: Floats32) -> None:
    """δ at the times of a block's samples, as a share of the series: δ = own(t − δ) − centre(t)."""
    intervals = len(own) - 1
    for index in range(len(lag)):
        position = index * intervals / len(lag)
        knot = int(position)
        near, far = own[knot] - centre[knot], own[knot + 1] - centre[knot + 1]
        slope = (own[knot + 1] - own[knot]) * intervals / length
        lag[index] = (near + (far - near) * (position - knot)) / (1 + slope) / length


def _series(terms: range) -> list[float]:
    """Taylor's coefficients of cos πx or sin πx, highest first."""
    return [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in reversed(terms)]


def _phasor(turns: Vector) -> Complex:
    """exp(2πi · turns), to a few parts in a million, by doubling half the angle."""
    whole = 1.5 * 2**23  # adding this rounds to a whole number
    x = turns - ((turns + whole) - whole)
    square, parts = x * x, []
    for terms in (range(0, 12, 2), range(1, 11, 2)):
        first, second, *rest = _series(terms)
        parts.append(
            reduce(lambda total, term: total * square + term, rest, square * first + second)
        )
    half = Complex(parts[0], parts[1] * x)
    return half * half


@traced
def _turn_by_lane(lag: Memory, index: Index, centres: Memory, out: Memory) -> None:
    out.store_element(index, _phasor(lag.repeated(index) * centres.vector(0)))


@traced
def _turn_by_stretch(lag: Memory, index: Index, first_bin: Vector, out: Memory) -> None:
    out.store_element(0, _phasor(lag.vector(index) * first_bin))


@traced
def _turn_eight(
    blocks: Memory, at: Index, by_lane: Memory, common: Memory, work: Memory, index: Index
) -> None:
    for step in range(LANES):
        blocks.prefetch((at + (step + BLOCK // 8)) * ELEMENT)
        turn = Complex(common.repeated(step), common.repeated(LANES + step))
        turn *= by_lane.element(index + step)
        work.store_element(index + step, blocks.element(at + step) * turn)


@kernel_using(simd, lanes)
def _transform_stretch(
    blocks: Floats32, stretch: int, lag: Floats32, by_lane: Floats32, work: Floats32, plan: LanePlan
) -> None:
    """Each block is turned by the phase of its middle bin."""
    common = np.empty(ELEMENT, dtype=np.float32)
    for index in range(0, BLOCK, LANES):
        _turn_by_stretch(lag, index, float(stretch * _STRETCH), common)
        _turn_eight(blocks, stretch * BLOCK + index, by_lane, common, work, index)
    transform_lanes(work, 0, plan)


@traced
def _reduce(
    work: Memory, places: Memory, first: Index, scale: Vector, norm: Vector, out: Memory, at: Index
) -> None:
    """The coarse powers of 16 bins of each block."""
    near, coarse = [work.element(places.integer(first + step)) for step in (-1, 0, 1)], []
    words = []
    for step in range(16):
        near = [*near[-3:], work.element(places.integer(first + (step + 2)))]
        coarse += [coarse_on(near[1], scale), coarse_between(near, scale * norm)]
        if step % 2:
            words.append(packed_bytes(coarse[-4:]))
    for lane, vector in enumerate(transposed(words)):
        out.store(at + 2 * lane * KEPT, vector)


@kernel_using(simd, lanes, powers)
def _coarse_powers(
    blocks: Floats32,
    lag: Floats32,
    by_lane: Floats32,
    work: Floats32,
    plan: LanePlan,
    scale: float,
    norm: float,
    coarse: Bytes,
) -> None:
    places, centres = plan.places, ((np.arange(LANES) + 0.5) * KEPT).astype(np.float32)
    for index in range(BLOCK):
        _turn_by_lane(lag, index, centres, by_lane)
    for stretch in range(len(blocks) // len(work)):
        _transform_stretch(blocks, stretch, lag, by_lane, work, plan)
        for index in range(0, KEPT, 16):
            at = 2 * (stretch * _STRETCH + index)
            _reduce(work, places, MARGIN + index, scale, norm, coarse, at)


@kernel_using(simd, lanes, powers)
def _fill(
    blocks: Floats32,
    lag: Floats32,
    by_lane: Floats32,
    work: Floats32,
    plan: LanePlan,
    norm: float,
    wanted: Bools,
    out: Floats32,
) -> None:
    bins, transformed = np.empty(TILE // 2 + 3, dtype=np.complex64), -1
    for tile in range(len(wanted)):
        if not wanted[tile]:
            continue
        block, first = divmod(tile * TILE // 2, KEPT)
        stretch, lane = divmod(block, LANES)
        if stretch != transformed:
            _transform_stretch(blocks, stretch, lag, by_lane, work, plan)
            transformed = stretch
        for index in range(len(bins)):
            at = plan.places[MARGIN + first + index - 1] * ELEMENT + lane
            bins[index] = complex(work[at], work[at + LANES])
        tile_powers(bins, norm, out, tile * TILE, TILE)
