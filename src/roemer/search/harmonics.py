"""Harmonic sums, and the peaks in them.

Powers are taken every half bin, which lifts the worst case between two bins from 41% to 81%. A sum
of n harmonics is indexed by its highest: S(i) = Σ P[round(i·j/n)] for j = 1…n.

Nearly every sum is noise, so all are first screened in 8 bits, 32 at a time. The screen rounds up
and saturates, so it passes every sum that is above its threshold. Only those are summed exactly.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from roemer.arrays import Bools, Bytes, Complexes32, Floats32, Ints
from roemer.jit import kernel

STAGES = 5  # of 1, 2, 4, 8 and 16 harmonics
CELL = 16  # half bins. Of the sums of one stage in one cell, only the highest is kept.
TILE = 64  # half bins whose exact powers are computed together

HIT = np.dtype([("stage", "i1"), ("index", "i4"), ("power", "f4"), ("powers", "f4", 16)])


def powers_reference(spectrum: Complexes32, interbin_norm: float) -> Floats32:
    """Each bin's power, then that half a bin higher from the four nearest bins (sinc weights)."""
    padded = np.pad(spectrum, 1)
    between = padded[1:-2] - padded[2:-1] + (padded[:-3] - padded[3:]) / 3
    powers = np.stack([np.abs(spectrum[:-1]) ** 2, np.abs(between) ** 2 * interbin_norm], axis=1)
    powers[[0, -1]] = 0
    return powers.ravel().astype(np.float32)


def sums_reference(powers: Floats32, harmonics: int) -> Floats32:
    index = np.arange(len(powers))
    terms = [powers[(index * j + harmonics // 2) // harmonics] for j in range(1, harmonics + 1)]
    return np.asarray(np.sum(terms, axis=0))


def as_table(spectrum: Complexes32) -> Floats32:
    """A spectrum as a table of one row. In a table, bin k is at [k % rows, :, k // rows]."""
    return spectrum.view(np.float32).reshape(1, -1, 2).transpose(0, 2, 1)


@kernel
def exact_powers(table: Floats32, norm: float, first: int, last: int, out: Floats32) -> None:
    """Half bins `first` to `last`, both even, of `powers_reference`. Rows are a power of two."""
    mask, shift, third = len(table) - 1, int(np.log2(len(table)) + 0.5), np.float32(1 / 3)
    before = own = after = beyond = np.complex64(0)
    for index in range(first // 2 - 3, last // 2):
        at = min(max(index + 2, 0), len(out) // 2)
        before, own, after = own, after, beyond
        beyond = np.complex64(
            complex(table[at & mask, 0, at >> shift], table[at & mask, 1, at >> shift])
        )
        if index >= first // 2:
            between = own - after + (before - beyond) * third
            inside = np.float32(0 < index < len(out) // 2 - 1)
            out[2 * index] = (own.real**2 + own.imag**2) * inside
            out[2 * index + 1] = (between.real**2 + between.imag**2) * np.float32(norm) * inside


@intrinsic  # type: ignore[untyped-decorator]
def _screen(_: Any, coarse: Any, cell: Any, limits: Any) -> Any:
    """Bit s of the result says that a sum of stage s reaches limits[s] in `cell` or the next.

    In cell q, harmonic j/16 reads P[q·j + round(r·j/16)] for r = 0…15: a fixed shuffle of 16
    neighbouring bytes. LLVM finds no such thing in a loop, but maps it to any vector unit.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, word, long = ir.IntType(8), ir.IntType(32), ir.IntType(64)
        half, full = ir.VectorType(byte, CELL), ir.VectorType(byte, 2 * CELL)
        powers, stage_limits = (
            context.make_array(signature.args[at])(context, builder, arguments[at]).data
            for at in (0, 2)
        )
        add = builder.module.declare_intrinsic(
            f"llvm.uadd.sat.v{2 * CELL}i8", fnty=ir.FunctionType(full, [full, full])
        )

        def load(pointer: Any, offset: Any, kind: Any) -> Any:
            address = builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer())
            return builder.load(address, align=1)

        def harmonic(sixteenths: int) -> Any:
            first = builder.mul(arguments[1], long(sixteenths))
            second = builder.add(first, long(sixteenths))
            lanes = [(lane * sixteenths + 8) // 16 for lane in range(CELL)]
            order = ir.VectorType(word, 2 * CELL)(lanes + [CELL + lane for lane in lanes])
            return builder.shuffle_vector(
                load(powers, first, half), load(powers, second, half), order
            )

        total, stages = harmonic(16), long(0)
        for stage in range(STAGES):
            for sixteenths in range(16 >> stage, 16, 32 >> stage):
                total = builder.call(add, [total, harmonic(sixteenths)])
            reached = builder.icmp_unsigned(">=", total, load(stage_limits, long(32 * stage), full))
            passed = builder.icmp_unsigned("!=", builder.bitcast(reached, word), word(0))
            stages = builder.or_(stages, builder.shl(builder.zext(passed, long), long(stage)))
        return stages

    return types.int64(coarse, types.int64, limits), generate


@kernel
def find_hits(
    table: Floats32,
    norm: float,
    coarse: Bytes,
    limits: Bytes,
    thresholds: Floats32,
    lowest: Ints,
    powers: Floats32,
    known: Bools,
    best: Floats32,
    first_cell: int,
    hits: NDArray[Any],
) -> tuple[int, int]:
    """Record each cell's highest sum, where it beats both the threshold and `best[stage, cell]`.

    Return the number of hits and the cell to go on from, which is not the end if `hits` filled up.
    `powers` caches exact powers, for the tiles marked in `known`.
    """
    count, cells = 0, len(powers) // CELL
    pair = first_cell - 2
    while True:
        pair, passed = _next_passed(coarse, limits, (1 << len(thresholds)) - 1, pair + 2, cells)
        if not passed:
            return count, cells
        if count + 2 * STAGES > len(hits):
            return count, pair
        for stage in range(len(thresholds)):
            if passed >> stage & 1:
                _fill(table, norm, pair * CELL, stage, powers, known)
                for cell in range(pair, pair + 2):
                    floor = max(thresholds[stage], best[stage, cell])
                    if _best_in_cell(powers, stage, cell, lowest[stage], floor, hits[count:]):
                        best[stage, cell] = hits[count]["power"]
                        count += 1


@kernel
def _next_passed(
    coarse: Bytes, limits: Bytes, stages: int, first: int, cells: int
) -> tuple[int, int]:
    """The hot loop stands alone, where it needs no reference counting."""
    for pair in range(first, cells, 2):
        passed = _screen(coarse, pair, limits) & stages
        if passed:
            return pair, passed
    return cells, 0


@kernel
def _fill(
    table: Floats32, norm: float, index: int, stage: int, powers: Floats32, known: Bools
) -> None:
    for harmonic in range(1, (1 << stage) + 1):
        first = index * harmonic >> stage
        for tile in range(first // TILE, min((first + 2 * CELL) // TILE + 1, len(known))):
            if not known[tile]:
                exact_powers(table, norm, tile * TILE, min((tile + 1) * TILE, len(powers)), powers)
                known[tile] = True


@kernel
def _best_in_cell(
    powers: Floats32, stage: int, cell: int, lowest: int, floor: float, hits: NDArray[Any]
) -> bool:
    harmonics, found = 1 << stage, False
    for index in range(max(cell * CELL, lowest), (cell + 1) * CELL):
        total = strongest = np.float32(0)
        for harmonic in range(1, harmonics + 1):
            power = powers[(index * harmonic + harmonics // 2) >> stage]
            total, strongest = total + power, max(strongest, power)
        if total <= floor:
            continue
        # A strong line passes in every sum that crosses it. Those that it beats alone are dropped.
        if total - strongest < (harmonics - 1) * math.log(total) - math.lgamma(harmonics):
            continue
        floor, found = float(total), True
        hit = hits[0]
        hit["stage"], hit["index"], hit["power"] = stage, index, total
        for harmonic in range(1, 17):
            at = (index * harmonic + harmonics // 2) >> stage
            hit["powers"][harmonic - 1] = powers[at] if harmonic <= harmonics else 0
    return found
