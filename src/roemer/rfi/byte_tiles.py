"""Level and transpose a tile of bytes in one step, for the usual beam in which none is missing."""

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Bytes, Floats32
from roemer.jit import kernel_using
from roemer.simd import LANES, Index, Memory, Vector, traced, transposed


def _floats(words: Memory, at: Index) -> Vector:
    loaded = words.builder.load(words.address(at, ir.VectorType(ir.IntType(16), LANES)), align=1)
    return Vector(words.builder, words.builder.uitofp(loaded, ir.VectorType(ir.FloatType(), LANES)))


@traced
def _level_square(
    sums: Memory,
    first: Index,
    step: Index,
    terms: Memory,
    channel: Index,
    channels: Index,
    alongs: Memory,
    row: Index,
    totals: Memory,
    block: Memory,
    at: Index,
    stride: Index,
) -> None:
    gain, constant, rise, bend = (terms.vector(channel + channels * term) for term in range(4))
    rows = []
    for later in range(LANES):
        along = alongs.repeated(row + later)
        level = (bend * along + rise) * along + constant
        rows.append(_floats(sums, first + step * later) * gain - level)
    columns = transposed(rows)
    for later, vector in enumerate(columns):
        block.prefetch(at + stride * (later + LANES))
        block.store(at + stride * later, vector)
    totals.store(row, sum(columns, totals.vector(row)))


@kernel_using(simd)
def clean_tile(
    samples: Bytes,
    downsample: int,
    along: float,
    per_sample: float,
    level: Floats32,
    weight: Floats32,
    sums: NDArray[np.uint16],
    block: Floats32,
    column: int,
    total: Floats32,
) -> None:
    """The samples lie in one cell, from `along` of it past its middle, and fill whole squares.

    `level` and `weight` are that cell's, and `sums` is scratch.
    """
    count, channels, step = len(samples) // downsample, samples.shape[1], sums.shape[1]
    alongs, totals = np.empty(count, np.float32), total[column : column + count]
    for row in range(count):
        alongs[row], totals[row] = along + (row + 0.5) * downsample * per_sample, 0
        source, target = samples[row * downsample], sums[row]
        for channel in range(channels):
            target[channel] = source[channel]
        for more in range(1, downsample):
            source = samples[row * downsample + more]
            for channel in range(channels):
                target[channel] += np.uint16(source[channel])
    terms, scale = np.empty((4, channels), np.float32), np.float32((channels * downsample) ** -0.5)
    flat = np.float32((1 - (downsample**2 - 1) * per_sample**2) / 12)
    for channel in range(channels):
        gain = terms[0, channel] = weight[channel] * scale
        gain *= np.float32(downsample)
        terms[1, channel] = gain * (level[0, channel] + flat * level[2, channel])
        terms[2, channel], terms[3, channel] = gain * level[1, channel], -gain * level[2, channel]
    stride = block.shape[1]
    for channel in range(0, channels, LANES):
        for row in range(0, count, LANES):
            first, at = row * step + channel, channel * stride + column + row
            _level_square(
                sums, first, step, terms, channel, channels, alongs, row, totals, block, at, stride
            )
