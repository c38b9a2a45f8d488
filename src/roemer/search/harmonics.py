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


@kernel
def _pair(values: Floats32, at: int, norm: np.float32) -> tuple[np.float32, np.float32]:
    """The two powers of the bin whose real part is values[at + 2]."""
    third = np.float32(1 / 3)
    real = values[at + 2] - values[at + 4] + (values[at] - values[at + 6]) * third
    imag = values[at + 3] - values[at + 5] + (values[at + 1] - values[at + 7]) * third
    own = values[at + 2] * values[at + 2] + values[at + 3] * values[at + 3]
    return own, (real * real + imag * imag) * norm


@kernel
def exact_powers(spectrum: Complexes32, norm: float, first: int, last: int, out: Floats32) -> None:
    """Half bins `first` to `last`, both even, of `powers_reference`."""
    values, bins = spectrum.view(np.float32), len(spectrum) - 1
    for index in range(first // 2, last // 2):
        out[2 * index] = out[2 * index + 1] = 0
        if 0 < index < bins - 1:
            out[2 * index], out[2 * index + 1] = _pair(values, 2 * index - 2, np.float32(norm))


@kernel
def coarse_powers(spectrum: Complexes32, norm: float, scale: float, out: Bytes) -> None:
    """`powers_reference` × `scale`, rounded up and capped at 255."""
    values, pairs = spectrum.view(np.float32), out.view(np.uint16)[1:]
    factor, cap, lift = np.float32(scale), np.float32(255), np.float32(1)
    for index in range(len(spectrum) - 3):
        own, between = _pair(values, 2 * index, np.float32(norm))
        own, between = own * factor + lift, between * factor + lift
        low, high = np.int32(own if own < cap else cap), np.int32(between if between < cap else cap)
        pairs[index] = np.uint16(low | high << 8)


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
    spectrum: Complexes32,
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
    for pair in range(first_cell, cells, 2):
        passed = _screen(coarse, pair, limits) & ((1 << len(thresholds)) - 1)
        if not passed:
            continue
        if count + 2 * STAGES > len(hits):
            return count, pair
        for stage in range(len(thresholds)):
            if passed >> stage & 1:
                _fill(spectrum, norm, pair * CELL, stage, powers, known)
                for cell in range(pair, pair + 2):
                    floor = max(thresholds[stage], best[stage, cell])
                    if _best_in_cell(powers, stage, cell, lowest[stage], floor, hits[count:]):
                        best[stage, cell] = hits[count]["power"]
                        count += 1
    return count, cells


@kernel
def _fill(
    spectrum: Complexes32, norm: float, index: int, stage: int, powers: Floats32, known: Bools
) -> None:
    for harmonic in range(1, (1 << stage) + 1):
        first = index * harmonic >> stage
        for tile in range(first // TILE, min((first + 2 * CELL) // TILE + 1, len(known))):
            if not known[tile]:
                exact_powers(
                    spectrum, norm, tile * TILE, min((tile + 1) * TILE, len(powers)), powers
                )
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
