"""Read a series along a delay curve. The offset changes rarely, so this is a few long copies."""

import math

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.jit import kernel

OUTSIDE = -(1 << 62)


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


def resample(phases: Floats32, offsets: Floats, out: Floats32) -> None:
    """As `resample_reference`."""
    _copy_runs(phases.ravel(), find_runs(offsets, *phases.shape), out)


@kernel
def find_runs(offsets: Floats, count: int, length: int) -> Ints:
    """Rows of (end, shift): until `end`, out[k] = phases.flat[k + shift], or 0 if OUTSIDE."""
    steps = np.abs(np.diff(offsets)).sum() * count + 2 * len(offsets)
    runs = np.empty((3 * int(min(steps, length)), 2), dtype=np.int64)
    spacing = length / (len(offsets) - 1)
    first = found = 0
    for knot in range(len(offsets) - 1):
        end = length if knot == len(offsets) - 2 else math.ceil((knot + 1) * spacing)
        slope = (offsets[knot + 1] - offsets[knot]) * count / spacing
        samples_per_step = 1 / (abs(slope) + 1e-300)
        while first < end:
            position = offsets[knot] * count + 0.5 + slope * (first - knot * spacing)
            step = math.floor(position)
            room = step + 1 - position if slope > 0 else position - step
            last = min(end, first + int(min(room * samples_per_step, float(length))) + 1)
            whole = step // count
            shift = (step - whole * count) * length + whole
            for stop, source in ((-whole, OUTSIDE), (length - whole, shift), (last, OUTSIDE)):
                if first < min(stop, last):
                    first = min(stop, last)
                    runs[found, 0], runs[found, 1] = first, source
                    found += 1
    return runs[:found]


@kernel
def _copy_runs(phases: Floats32, runs: Ints, out: Floats32) -> None:
    first = 0
    for run in range(len(runs)):
        end, shift = runs[run, 0], runs[run, 1]
        if shift == OUTSIDE:
            out[first:end] = 0
        else:
            for index in range(np.uint64(end - first)):
                out[np.uint64(first) + index] = phases[np.uint64(first + shift) + index]
        first = end
