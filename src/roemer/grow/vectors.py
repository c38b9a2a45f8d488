"""The vector code of growth. It reads a `table.Table`, in which a fold is one cache line.

A path is TERMS coefficients of polynomials over a span of chunks. `basis` has, for each eight
chunks, a vector for each term's phase in bins, and then one for each term's row of the table.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from roemer.simd import (
    BYTE,
    FLOAT,
    FLOATS,
    LANES,
    LONG,
    SHORT,
    WORD,
    WORDS,
    Index,
    Memory,
    Vector,
    spread,
    traced,
    transposed,
    vector_of,
)

BINS = 32  # of phase
LINE = 2 * BINS  # bytes. The bins stand twice, so that one load gives them at any rotation.
TERMS = LANES
BLOCKS = 8  # parts of a span, which a child turns against each other
SCANNED = 4  # whole turns per chunk that are scanned together
TAG_BITS = 15  # the low bits of a tagged sum, which say where it was found

_ROUNDER = 1.5 * 2**23  # adding this leaves the nearest whole number in the low bits


def _words(index: Index) -> Any:
    return spread(index.builder, index.builder.trunc(index.value, WORD))


def _all(value: int, count: int = LANES) -> Any:
    return vector_of(WORD, count)([value] * count)


def _larger(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.icmp_signed(">", one, other), one, other)


def _largest(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) >= 1:
        masks = (vector_of(WORD, half)(list(range(at, at + half))) for at in (0, half))
        vector = _larger(builder, *(builder.shuffle_vector(vector, vector, m) for m in masks))
    return builder.extract_element(vector, WORD(0))


def _tagged(builder: Any, sums: Any, first: Any) -> Any:
    """Each sum above its lane's number, so that a maximum also says where it was."""
    count = sums.type.count
    tags = builder.add(spread(builder, first, count), vector_of(WORD, count)(list(range(count))))
    widened = builder.sext(sums, vector_of(WORD, count))
    return builder.or_(builder.shl(widened, _all(TAG_BITS, count)), tags)


def _nearest(values: Vector) -> tuple[Any, Vector]:
    """The nearest whole numbers as words, and what is left."""
    builder = values.builder
    shifted = builder.fadd(values.value, FLOATS([_ROUNDER] * LANES))
    whole = builder.sub(builder.bitcast(shifted, WORDS), _all(0x4B400000))
    return whole, values - Vector(builder, builder.sitofp(whole, FLOATS))


def _mix(weights: Memory, at: Index | int, vectors: Memory, first: Index | int) -> Vector:
    terms = [weights.repeated(at + k) * vectors.vector(first + k * LANES) for k in range(TERMS)]
    return sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])


@traced
def times(matrix: Memory, first: Index, vector: Memory, at: Index, out: Memory, to: Index) -> None:
    """out[to:] = vector[at:] @ matrix[first:]."""
    out.store(to, _mix(vector, at, matrix, first))


@traced
def synthesise(
    amplitudes: Memory, first: Index, pairs: Index, waves: Memory, table: Memory, at: Index
) -> None:
    """One line, from the real and imaginary parts of so many pairs of harmonics."""
    builder, half = table.builder, vector_of(FLOAT, BINS // 2)
    sums = [cgutils.alloca_once_value(builder, half(None)) for _ in range(4)]
    with cgutils.for_range(builder, pairs.value) as loop:
        for part, total in enumerate(sums):
            row = Index(builder, loop.index) * 4 + part
            height = spread(builder, amplitudes.load(first + row, FLOAT), BINS // 2)
            term = Vector(builder, height) * Vector(builder, waves.load(row * BINS, half))
            builder.store((Vector(builder, builder.load(total)) + term).value, total)
    parts = [Vector(builder, builder.load(total)) for total in sums]
    odd, even = parts[0] + parts[1], parts[2] + parts[3]
    # Half a turn later, the odd harmonics have changed sign.
    for place, line in ((0, even + odd), (BINS // 2, even - odd)):
        shifted = builder.fadd(line.value, half([_ROUNDER] * (BINS // 2)))
        words = builder.bitcast(shifted, vector_of(WORD, BINS // 2))
        low = builder.trunc(words, vector_of(BYTE, BINS // 2))
        for copy in (0, BINS):
            table.write(at + (place + copy), low)


@traced
def screen(
    table: Memory,
    at: Index,
    stride: Index,
    places: Memory,
    first: Index,
    span: Index,
    floor: Index,
    out: Memory,
) -> None:
    """Bit i of out[0] says that the fold i strides on reaches `floor`, in saturating bytes."""
    builder, kind = table.builder, vector_of(BYTE, BINS)
    add = builder.module.declare_intrinsic(
        f"llvm.sadd.sat.v{BINS}i8", fnty=ir.FunctionType(kind, [kind, kind])
    )
    sums = [cgutils.alloca_once_value(builder, kind(None)) for _ in range(SCANNED)]
    with cgutils.for_range(builder, span.value) as loop:
        start = at + places.integer(first + Index(builder, loop.index), WORD)
        for turn, total in enumerate(sums):
            line = table.load(start + stride * turn, kind)
            builder.store(builder.call(add, [builder.load(total), line]), total)
    least, bits = spread(builder, builder.trunc(floor.value, BYTE), BINS), []
    for turn, total in enumerate(sums):
        lanes = builder.bitcast(builder.icmp_signed(">=", builder.load(total), least), WORD)
        reached = builder.zext(builder.icmp_unsigned("!=", lanes, WORD(0)), WORD)
        bits.append(builder.shl(reached, WORD(turn)))
    out.write(0, reduce(builder.or_, bits))


def _fold(table: Memory, at: Index, places: Memory, first: Index, stop: Index) -> Any:
    builder, kind = table.builder, vector_of(SHORT, BINS)
    total = cgutils.alloca_once_value(builder, kind(None))
    with cgutils.for_range(builder, stop.value, start=first.value) as loop:
        place = places.integer(Index(builder, loop.index), WORD)
        line = table.load(place + at, vector_of(BYTE, BINS))
        builder.store(builder.add(builder.load(total), builder.sext(line, kind)), total)
    return builder.load(total)


@traced
def fold_peak(
    table: Memory, at: Index, places: Memory, first: Index, stop: Index, out: Memory
) -> None:
    """out[0] is the highest bin of the sum of these lines, tagged."""
    total = _fold(table, at, places, first, stop)
    out.write(0, _largest(table.builder, _tagged(table.builder, total, WORD(0))))


@traced
def fold_block(
    table: Memory,
    at: Index,
    places: Memory,
    first: Index,
    stop: Index,
    blocks: Memory,
    block: Index,
) -> None:
    """The sum of these lines, as a line of 16-bit bins."""
    total = _fold(table, at, places, first, stop)
    for copy in (0, BINS):
        blocks.write(block * LINE + copy, total)


@traced
def best_child(
    blocks: Memory, shifts: Memory, base: Index, first: Index, stop: Index, out: Memory
) -> None:
    """out[0] is the highest of these children's sums, tagged with child × 8 + phase."""
    builder = blocks.builder
    best = cgutils.alloca_once_value(builder, _all(-(2**31)))
    with cgutils.for_range(builder, stop.value, start=first.value) as loop:
        at = base + Index(builder, loop.index) * BLOCKS
        lines = [
            blocks.load(shifts.integer(at + block, BYTE) + block * LINE, vector_of(SHORT))
            for block in range(BLOCKS)
        ]
        tag = builder.mul(builder.trunc(loop.index, WORD), WORD(LANES))
        tagged = _tagged(builder, reduce(builder.add, lines), tag)
        builder.store(_larger(builder, builder.load(best), tagged), best)
    out.write(0, _largest(builder, builder.load(best)))


def _locate(
    path: Memory, at: Index, basis: Memory, group: Index, starts: Memory, reach: Index
) -> tuple[Any, Vector]:
    """The place of the bin before the path's in eight chunks, and the path's part of a bin."""
    builder, first = path.builder, group * (2 * TERMS * LANES)
    phase, fraction = _nearest(_mix(path, at, basis, first))
    row, _ = _nearest(_mix(path, at, basis, first + TERMS * LANES))
    lowest = builder.neg(_words(reach))
    row = builder.neg(_larger(builder, builder.neg(_larger(builder, row, lowest)), lowest))
    before = builder.and_(builder.sub(phase, _all(1)), _all(BINS - 1))
    within = builder.add(builder.mul(row, _all(LINE)), before)
    return builder.add(starts.load(group * LANES, WORDS), within), fraction


@traced
def locate(
    path: Memory, at: Index, basis: Memory, group: Index, starts: Memory, reach: Index, out: Memory
) -> None:
    """`starts` holds the place of each chunk's middle row, and `reach` counts the rows above it."""
    out.write(group * LANES, _locate(path, at, basis, group, starts, reach)[0])


@traced
def measure(
    table: Memory,
    base: Index,
    path: Memory,
    at: Index,
    basis: Memory,
    groups: Index,
    starts: Memory,
    reach: Index,
    out: Memory,
) -> None:
    """The slope of the path's sum along each term, and then the sum itself in eight parts."""
    builder = table.builder
    sums = [cgutils.alloca_once_value(builder, FLOATS(None)) for _ in range(TERMS + 1)]
    with cgutils.for_range(builder, groups.value) as loop:
        group = Index(builder, loop.index)
        places, fraction = _locate(path, at, basis, group, starts, reach)
        words = WORDS(ir.Undefined)
        for lane in map(WORD, range(LANES)):
            place = builder.zext(builder.extract_element(places, lane), LONG)
            word = table.load(base + Index(builder, place), WORD)
            words = builder.insert_element(words, word, lane)
        low, middle, high = (
            Vector(builder, builder.sitofp(builder.ashr(raised, _all(24)), FLOATS))
            for raised in (builder.shl(words, _all(24 - 8 * byte)) for byte in range(3))
        )
        rise, bend = (high - low) * 0.5, (high + low - middle - middle) * fraction
        terms = [basis.vector(group * (2 * TERMS * LANES) + k * LANES) for k in range(TERMS)]
        # The first term is 1 in the span and 0 in its padding.
        value = (middle + fraction * (rise + bend * 0.5)) * terms[0]
        for total, part in zip(sums, [*((rise + bend) * t for t in terms), value], strict=True):
            builder.store((Vector(builder, builder.load(total)) + part).value, total)
    slopes = transposed([Vector(builder, builder.load(total)) for total in sums[:TERMS]])
    out.store(0, sum(slopes[1:], slopes[0]))
    out.store(TERMS, Vector(builder, builder.load(sums[TERMS])))
