"""A fold adds all of a sample's sub-bands at once, so they must lie side by side."""

import numpy as np

from roemer import simd
from roemer.arrays import Floats32
from roemer.jit import kernel_using
from roemer.simd import LANES, Index, Memory, traced, transposed

SUBBANDS = 2 * LANES


@traced
def _transpose(sums: Memory, width: Index, samples: Memory, time: Index) -> None:
    for half in (0, LANES):
        rows = [sums.vector(width * (half + band) + time) for band in range(LANES)]
        for later, vector in enumerate(transposed(rows)):
            samples.store((time + later) * SUBBANDS + half, vector)


@kernel_using(simd)
def side_by_side(sums: Floats32, count: int) -> Floats32:
    """`sums[:, :count].T`, in an array of its own."""
    bands, width = sums.shape
    samples = np.empty((count, bands), dtype=np.float32)
    whole = count // LANES * LANES if bands == SUBBANDS else 0
    for time in range(0, whole, LANES):
        _transpose(sums, width, samples, time)
    for band in range(bands):
        for time in range(whole, count):
            samples[time, band] = sums[band, time]
    return samples
