"""Level and transpose a tile of bytes, for the usual beam in which none is missing.

Neighbouring channels are transposed together as words, while they are still small. The floats,
which take four times the room, are then written in order.
"""

import numpy as np
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Bytes, Floats32
from roemer.jit import kernel_using
from roemer.simd import LANES, Index, Memory, traced, transposed

WORD_BYTES = 4
_LINE = 2 * LANES  # words in a cache line
MIN_CHANNELS = WORD_BYTES * _LINE


@traced
def transpose_square(
    source: Memory, first: Index, step: Index, target: Memory, at: Index, stride: Index
) -> None:
    """Of floats, or of any other words."""
    rows = [source.vector(first + step * row) for row in range(LANES)]
    for column, vector in enumerate(transposed(rows)):
        target.store(at + stride * column, vector)


@kernel_using(simd)
def clean_tile(
    samples: Bytes,
    downsample: int,
    along: float,
    per_sample: float,
    level: Floats32,
    weight: Floats32,
    block: Floats32,
    column: int,
    total: Floats32,
) -> None:
    """The samples lie in one cell, from `along` of it past its middle, and fill whole vectors.

    `level` and `weight` are that cell's.
    """
    count, channels = len(samples) // downsample, samples.shape[1]
    words = samples.view(np.uint32) if downsample == 1 else _added(samples, downsample)
    per_word, step = WORD_BYTES if downsample == 1 else WORD_BYTES // 2, words.shape[1]
    width, bits = channels // per_word, 32 // per_word
    alongs, totals = np.empty(count, np.float32), total[column : column + count]
    for row in range(count):
        alongs[row], totals[row] = along + (row + 0.5) * downsample * per_sample, 0
    scale = np.float32((channels * downsample) ** -0.5)
    flat = np.float32((1 - (downsample**2 - 1) * per_sample**2) / 12)
    terms, mask = np.empty((4, channels), np.float32), np.uint32((1 << bits) - 1)
    for channel in range(channels):
        gain = terms[0, channel] = weight[channel] * scale
        gain *= np.float32(downsample)
        terms[1, channel] = gain * (level[0, channel] + flat * level[2, channel])
        terms[2, channel], terms[3, channel] = gain * level[1, channel], -gain * level[2, channel]
    turned, stride = np.empty((_LINE, count + _LINE), np.uint32), count + _LINE
    for done in range(0, width, _LINE):
        first = min(done, width - _LINE)
        for row in range(0, count, LANES):
            for word in (0, LANES):
                at = word * stride + row
                transpose_square(words, row * step + first + word, step, turned, at, stride)
        for channel in range(done * per_word, (first + _LINE) * per_word, 2):
            own, shift = turned[channel // per_word - first], channel % per_word * bits
            low, high = np.uint32(shift & 31), np.uint32(shift + bits & 31)
            one, other = block[channel, column:], block[channel + 1, column:]
            a, b, c, d = terms[0, channel], terms[1, channel], terms[2, channel], terms[3, channel]
            e, f, g, h = terms[:, channel + 1]
            for row in range(count):
                word, at_row = own[row], alongs[row]
                this = np.float32(np.int32(word >> low & mask)) * a - (
                    (d * at_row + c) * at_row + b
                )
                that = np.float32(np.int32(word >> high & mask)) * e - (
                    (h * at_row + g) * at_row + f
                )
                one[row], other[row] = this, that
                totals[row] += this + that


@kernel_using(simd)
def _added(samples: Bytes, downsample: int) -> NDArray[np.uint32]:
    """The sums of neighbouring samples, two channels to a word."""
    channels = samples.shape[1]
    # Padding keeps a column out of a single set of the cache.
    sums = np.empty((len(samples) // downsample, channels + 2 * _LINE), np.uint16)
    for row in range(len(sums)):
        one, other, target = samples[row * downsample], samples[row * downsample + 1], sums[row]
        for channel in range(channels):
            target[channel] = np.uint16(one[channel]) + np.uint16(other[channel])
        for more in range(2, downsample):
            other = samples[row * downsample + more]
            for channel in range(channels):
                target[channel] += np.uint16(other[channel])
    return sums.view(np.uint32)
