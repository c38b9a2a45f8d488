"""Read a series along a delay curve. The offset changes rarely, so this is a few long copies."""

import math

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.jit import kernel


def resample_reference(phases: Floats32, offsets: Floats) -> Floats32:
    """out[k] = the series at k + offset(k), at the nearest phase; the mean, zero, outside it.

    `offsets` are in samples, at evenly spaced knots from k = 0 to k = length.
    """
    count, length = phases.shape
    index = np.arange(length)
    offset = np.interp(index, np.linspace(0, length, len(offsets)), offsets)
    whole, phase = np.divmod(np.floor(offset * count + 0.5).astype(np.int64), count)
    inside = (index + whole >= 0) & (index + whole < length)
    return np.where(inside, phases[phase, (index + whole) % length], np.float32(0))


@kernel
def resample(phases: Floats32, offsets: Floats, out: Floats32) -> None:
    """As `resample_reference`."""
    count, length = phases.shape
    spacing = length / (len(offsets) - 1)
    first = 0
    for knot in range(len(offsets) - 1):
        end = length if knot == len(offsets) - 2 else math.ceil((knot + 1) * spacing)
        slope = (offsets[knot + 1] - offsets[knot]) * count / spacing
        while first < end:
            position = offsets[knot] * count + 0.5 + slope * (first - knot * spacing)
            step = math.floor(position)
            room = step + 1 - position if slope > 0 else position - step
            run = min(room / (abs(slope) + 1e-300), float(length))
            last = min(end, first + int(run) + 1)
            whole = step // count
            low, high = min(last, max(first, -whole)), max(first, min(last, length - whole))
            if low > first or high < last:
                out[first:last] = 0
            if low < high:
                source, target = phases[step % count, low + whole : high + whole], out[low:high]
                for index in range(len(target)):
                    target[index] = source[index]
            first = last
