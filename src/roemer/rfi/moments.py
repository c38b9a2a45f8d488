"""One pass over a beam: the mean, variance and correlation of each channel in each interval."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bytes, Floats, Floats32
from roemer.formats.observation.header import Observation
from roemer.jit import kernel
from roemer.parallel import ordered_map

_CELLS_PER_READ = 1 << 20
_ROWS_PER_SUM = 256  # float32 sums stay exact enough over so many


@dataclass(frozen=True, eq=False)
class Moments:
    """Arrays of (intervals, channels). They are NaN where an interval holds too few samples."""

    count: Floats32
    mean: Floats32
    variance: Floats32
    correlation: Floats32  # of neighbouring samples


def measure_moments(observation: Observation, interval_samples: int, threads: int) -> Moments:
    header = observation.header
    step = max(2, _CELLS_PER_READ // header.nchans)

    def measure(start: int) -> Floats32:
        stop = min(start + interval_samples, header.nsamples)
        sums = np.zeros((4, header.nchans))
        centre = np.full(header.nchans, np.nan, dtype=np.float32)
        for first in range(start, stop, step):
            _accumulate(observation.read(first, min(step, stop - first)), centre, sums)
        count = np.where(sums[0] >= 2, sums[0], np.nan)
        mean, square, product = sums[1:] / count
        variance = np.maximum(square - mean**2, 0)
        correlation = (product - mean**2) / np.where(variance > 0, variance, np.nan)
        return np.array([count, mean + centre, variance, correlation], dtype=np.float32)

    starts = range(0, header.nsamples, interval_samples)
    return Moments(*np.stack(list(ordered_map(measure, starts, threads)), axis=1))


@kernel
def _accumulate(samples: Bytes | Floats32, centre: Floats32, sums: Floats) -> None:
    """Add the count, and the sums of d, d² and d × the d before, where d = sample − centre."""
    rows, channels = samples.shape
    for channel in range(channels):
        # Any sample will do as the centre. It keeps a large offset from swamping the variance.
        for row in range(rows):
            if np.isfinite(centre[channel]):
                break
            centre[channel] = samples[row, channel]
    zero, one = np.float32(0), np.float32(1)
    previous = np.zeros(channels, dtype=np.float32)
    for first in range(0, rows, _ROWS_PER_SUM):
        partial = np.zeros((4, channels), dtype=np.float32)
        count, total, square, product = partial[0], partial[1], partial[2], partial[3]
        for row in range(first, min(first + _ROWS_PER_SUM, rows)):
            for channel in range(channels):
                offset = np.float32(samples[row, channel]) - centre[channel]
                present = abs(offset) < np.float32(1e18)  # false for NaN; the square stays finite
                offset = offset if present else zero
                count[channel] += one if present else zero
                total[channel] += offset
                square[channel] += offset * offset
                product[channel] += offset * previous[channel]
                previous[channel] = offset
        sums += partial
