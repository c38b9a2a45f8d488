"""The best match of one rung's pulse, over all phases, at every trial spin.

Spins are one bin apart at the rung's last harmonic. A trial's profile has four phases for each
harmonic. It is one complex transform, whose real parts are the even phases and whose imaginary
parts are the odd ones. Eight neighbouring trials fill the lanes, and make a block.
"""

from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Floats, Floats32, Ints, aligned
from roemer.coherent.pulse import gaussian_harmonics
from roemer.jit import kernel_using
from roemer.search import lanes
from roemer.search.in_phase.amplitudes import STEPS, TABLE_SCALE
from roemer.search.in_phase.ladder import Rung
from roemer.search.lanes import ELEMENT, LanePlan, plan_lanes, transform_lanes
from roemer.simd import (
    FLOATS,
    LANES,
    SHORT,
    WORD,
    WORDS,
    Complex,
    Index,
    Memory,
    Vector,
    traced,
    vector_of,
)

_SAME_WEIGHTS = 1.06  # spins within this factor share their weights
_SEEN_REACH = 1.5  # trials
_AHEAD = 96  # entries of the table

# How much of a signal is left at these bins after whitening: under 1 in red noise.
Gain = Callable[[Floats], Floats]


class Sweep:
    def __init__(self, rung: Rung, span_s: float, bins: int, gain: Gain) -> None:
        """`bins` of the table may be read."""
        self.rung, harmonics = rung, rung.harmonics
        first, last = (hz * span_s * harmonics / LANES for hz in (rung.lowest_hz, rung.highest_hz))
        self.blocks = np.arange(int(first), int(last) + 1)
        whole = min(rung.screened_hz * span_s * harmonics / LANES, last)
        self._whole_blocks = int(whole) - int(first) + 1
        steps = int(np.log(last / first) / np.log(_SAME_WEIGHTS)) + 1
        self.ends = np.unique(np.geomspace(first, last, steps + 1)[1:].astype(np.int64) + 1)
        self.ends[-1] = max(self.ends[-1], int(last) + 1)
        numbers = np.arange(1, harmonics + 1)
        highest = self.ends[:, None] * LANES / harmonics * numbers
        weights = gaussian_harmonics(rung.duty, harmonics) * (highest < bins - 1)
        weights *= gain(highest / np.sqrt(_SAME_WEIGHTS))
        weights[:, -1] = 0  # it would share its place in the transform with its mirror
        self.counts = np.count_nonzero(weights, axis=1)
        self.weights = weights * np.sqrt(2 / ((weights**2).sum(axis=1, keepdims=True) + 1e-30))
        odd = 1j * np.exp(-0.5j * np.pi * numbers / harmonics)
        both = self.weights[:, :, None] * np.stack([1 + odd, np.conj(1 - odd)], axis=1)
        self.factors = (both / (2 * TABLE_SCALE)).astype(np.complex64).view(np.float32)

    def run(self, table: NDArray[np.int16], blocks: Ints) -> Floats32:
        """The S/N of each trial of these ascending blocks: (blocks, lanes)."""
        size = 2 * self.rung.harmonics
        snrs = np.empty((len(blocks), LANES), dtype=np.float32)
        work = aligned(size * ELEMENT, np.float32)
        _sweep(table, blocks, self.ends, self.counts, self.factors, plan_lanes(size), work, snrs)
        return snrs

    def chosen_blocks(self, seen_bins: Floats) -> Ints:
        """Those that are not screened, and those around spins that the rung below has seen."""
        if self._whole_blocks == len(self.blocks):
            return self.blocks
        trials = seen_bins[:, None] * self.rung.harmonics + [-_SEEN_REACH, _SEEN_REACH]
        near = trials.astype(np.int64) // LANES - self.blocks[0]
        is_chosen = np.zeros(len(self.blocks), dtype=bool)
        is_chosen[: self._whole_blocks] = is_chosen[near[(near >= 0) & (near < len(is_chosen))]] = 1
        return np.asarray(self.blocks[is_chosen])

    def spin_bins(self, blocks: Ints, lane: Ints | int = 0) -> Floats:
        return (blocks * LANES + lane) / self.rung.harmonics


def _gather(table: Memory, start: Index, step: Index, shift: Index) -> Complex:
    """The entries (start + lane · step) >> shift."""
    builder, pairs = table.builder, vector_of(SHORT)(ir.Undefined)
    for lane in range(LANES):
        at = Index(builder, builder.lshr((start + step * lane).value, shift.value))
        pairs = builder.insert_element(pairs, table.load(at, SHORT), WORD(lane))
    table.prefetch(at + _AHEAD)
    wide, three_bytes = builder.sext(pairs, WORDS), WORDS([24] * LANES)
    real = builder.ashr(builder.shl(wide, three_bytes), three_bytes)
    imag = builder.ashr(wide, WORDS([8] * LANES))
    return Complex(*(Vector(builder, builder.sitofp(part, FLOATS)) for part in (real, imag)))


@traced
def _place(
    table: Memory, start: Index, step: Index, shift: Index,
    factors: Memory, factor: Index, work: Memory, own: Index, mirror: Index,
) -> None:  # fmt: skip
    amplitude = _gather(table, start, step, shift)
    work.store_element(own, amplitude * factors.repeated_complex(factor))
    work.store_element(mirror, amplitude.conjugate() * factors.repeated_complex(factor + 1))


@traced
def _keep_highest(work: Memory, first: Index, snrs: Memory, at: Index) -> None:
    """Of eight elements."""
    builder = work.builder
    values = [work.vector(first + LANES * row).value for row in range(16)] + [snrs.vector(at).value]
    while len(values) > 1:
        one, other, *values = values
        values.append(builder.select(builder.fcmp_ordered(">", one, other), one, other))
    snrs.store(at, Vector(builder, values[0]))


@kernel_using(simd, lanes)
def _sweep(
    table: NDArray[np.int16],
    blocks: Ints,
    ends: Ints,
    counts: Ints,
    factors: Floats32,
    plan: LanePlan,
    work: Floats32,
    snrs: Floats32,
) -> None:
    harmonics, row = factors.shape[1], 0
    shift, size = int(np.log2(harmonics) + 0.5), 2 * harmonics
    for index, block in enumerate(blocks):
        while block >= ends[row]:
            row += 1
        for at in range(ELEMENT):
            work[at] = 0
        for at in range(np.uint64((size - 2 * counts[row] - 1) * ELEMENT)):
            work[np.uint64((counts[row] + 1) * ELEMENT) + at] = 0
        for number in range(1, counts[row] + 1):
            start = block * LANES * STEPS * number + harmonics // 2
            factor = 2 * (row * harmonics + number - 1)
            _place(
                table, start, STEPS * number, shift, factors, factor, work, number, size - number
            )
        transform_lanes(work, 0, plan)
        for lane in range(LANES):
            snrs[index, lane] = 0
        for first in range(0, len(work), 8 * ELEMENT):
            _keep_highest(work, first, snrs, index * LANES)
