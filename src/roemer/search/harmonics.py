"""Harmonic sums, and the peaks in them.

A sum of n harmonics is indexed by the half bin of its highest: S(i) = Σ P[round(i·j/n)], j = 1…n.

Nearly every sum is noise, so all are first screened in 8 bits, 32 at a time. The screen saturates
and allows for its rounding, so it passes every sum that is above its threshold. Only those are
summed exactly.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Bools, Bytes, Floats, Floats32, Ints
from roemer.jit import kernel, kernel_using
from roemer.search.powers import TILE
from roemer.simd import BYTE, LONG, WORD, Index, Memory, vector_of

STAGES = 5  # of 1, 2, 4, 8 and 16 harmonics
CELL = 16  # half bins. Of the sums of one stage in one cell, only the highest is kept.

HIT = np.dtype([("stage", "i1"), ("index", "i4"), ("power", "f4"), ("powers", "f4", 16)])

_MAX_SCALE = 8.0  # steps of the screen for a unit of power


def sums_reference(powers: Floats32, harmonics: int) -> Floats32:
    index = np.arange(len(powers))
    terms = [powers[(index * j + harmonics // 2) // harmonics] for j in range(1, harmonics + 1)]
    return np.asarray(np.sum(terms, axis=0))


def screen_limits(thresholds: Floats, scale: float | None = None) -> tuple[float, Bytes]:
    """The scale of the coarse powers, and the coarse sum that each stage must reach."""
    scale = scale or min(_MAX_SCALE, 254 / float(thresholds.max()))
    limits = np.full((STAGES, 2 * CELL), 255, dtype=np.uint8)
    rounding = 1 << np.arange(len(thresholds))  # each term was rounded down
    limits[: len(thresholds)] = np.maximum(np.ceil(thresholds * scale - rounding), 0)[:, None]
    return scale, limits


@intrinsic  # type: ignore[untyped-decorator]
def _screen(_: Any, coarse: Any, cell: Any, limits: Any) -> Any:
    """Bit s of the result says that a sum of stage s reaches limits[s] in `cell` or the next.

    In cell q, harmonic j/16 reads P[q·j + round(r·j/16)] for r = 0…15: a fixed shuffle of 16
    neighbouring bytes. LLVM finds no such thing in a loop, but maps it to any vector unit.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        half, full = vector_of(BYTE, CELL), vector_of(BYTE, 2 * CELL)
        powers, stage_limits = (
            Memory(builder, context.make_array(kind)(context, builder, value).data)
            for kind, value in zip(signature.args[::2], arguments[::2], strict=True)
        )
        add = builder.module.declare_intrinsic(
            f"llvm.uadd.sat.v{2 * CELL}i8", fnty=ir.FunctionType(full, [full, full])
        )

        def harmonic(sixteenths: int) -> Any:
            first = Index(builder, arguments[1]) * sixteenths
            if sixteenths == 16:
                return powers.load(first, full)
            lanes = [(lane * sixteenths + 8) // 16 for lane in range(CELL)]
            low = high = powers.load(first, half)
            step = sixteenths
            if sixteenths >= 8:  # one load no longer holds both cells
                high, step = powers.load(first + sixteenths, half), CELL
            order = vector_of(WORD, 2 * CELL)(lanes + [step + lane for lane in lanes])
            return builder.shuffle_vector(low, high, order)

        total, reached = harmonic(16), []
        for stage in range(STAGES):
            for sixteenths in range(16 >> stage, 16, 32 >> stage):
                total = builder.call(add, [total, harmonic(sixteenths)])
            limit = stage_limits.load(2 * CELL * stage, full)
            reached.append(builder.icmp_unsigned(">=", total, limit))

        def any_of(flags: Any) -> Any:
            return builder.icmp_unsigned("!=", builder.bitcast(flags, WORD), WORD(0))

        result = cgutils.alloca_once_value(builder, LONG(0))
        with builder.if_then(any_of(reduce(builder.or_, reached)), likely=False):
            bits = [builder.zext(any_of(flags), LONG) for flags in reached]
            bits = [builder.shl(bit, LONG(stage)) for stage, bit in enumerate(bits)]
            builder.store(reduce(builder.or_, bits), result)
        return builder.load(result)

    return types.int64(coarse, types.int64, limits), generate


@kernel_using(simd)
def screen(coarse: Bytes, limits: Bytes, lowest: Ints, passed: Ints) -> int:
    """Count the pairs of cells that pass. Each is listed as its first cell << 8 | its stages."""
    count = 0
    for pair in range(0, len(coarse) // CELL, 2):
        stages = _screen(coarse, pair, limits)
        if stages:
            kept = 0
            for stage in range(len(lowest)):
                kept |= ((pair + 2) * CELL > lowest[stage]) << stage
            passed[count] = pair << 8 | stages & kept
            count += stages & kept != 0
    return count


@kernel_using(simd)
def any_passes(coarse: Bytes, limits: Bytes, passed: Ints) -> bool:
    """Whether any of what passed a screen also passes this stricter one."""
    stages = 0
    for entry in passed:
        stages |= _screen(coarse, entry >> 8, limits) & entry & 255
    return stages != 0


@kernel
def fill_roughly(coarse: Bytes, scale: float, tiles: Bools, powers: Floats32) -> None:
    """Each power as the middle of its coarse step."""
    step = np.float32(1 / scale)
    for tile in np.flatnonzero(tiles):
        source, target = coarse[tile * TILE :][:TILE], powers[tile * TILE :]
        for index in range(len(source)):
            target[index] = (np.float32(source[index]) + np.float32(0.5)) * step


@kernel
def wanted_tiles(passed: Ints, length: int) -> Bools:
    """The tiles of exact powers that these sums read."""
    tiles = np.zeros(-(-length // TILE), dtype=np.bool_)
    for entry in passed:
        stage = int(math.log2(entry & 255))  # the lower stages read a part of the same
        for harmonic in range(1, (1 << stage) + 1):
            first = (entry >> 8) * CELL * harmonic >> stage
            tiles[first // TILE : (first + 2 * CELL) // TILE + 1] = True
    return tiles


@kernel
def find_hits(
    passed: Ints,
    powers: Floats32,
    thresholds: Floats32,
    lowest: Ints,
    best: Floats32,
    hits: NDArray[Any],
) -> int:
    """Record each cell's highest sum, if it beats the threshold and reaches `best[stage, cell]`.

    `hits` must hold 2 × STAGES for each entry of `passed`. Return their number.
    """
    count = 0
    for entry in passed:
        for stage in range(len(thresholds)):
            if entry >> stage & 1:
                for cell in range(entry >> 8, (entry >> 8) + 2):
                    # A tie is reported too, so the order of the templates does not matter.
                    floor = max(thresholds[stage], np.nextafter(best[stage, cell], np.float32(0)))
                    if _best_in_cell(powers, stage, cell, lowest[stage], floor, hits[count:]):
                        best[stage, cell] = hits[count]["power"]
                        count += 1
    return count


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
