"""Read a beam through its mask."""

from collections.abc import Iterator

import numpy as np

from roemer.arrays import Bytes, Floats32
from roemer.formats.mask import Mask
from roemer.formats.observation import Observation
from roemer.jit import kernel
from roemer.parallel import ordered_map

_CELLS_PER_READ = 1 << 20
_TILE = 16  # samples transposed together: one cache line for each channel
_BURST_SIGMA = 6.0
_MIN_BURST_BINS = 16  # fewer give no usable scatter


class CleanBeam:
    """A beam that is flagged, levelled and free of undispersed bursts.

    The sum of its channels has zero mean, and unit variance where nothing is flagged.
    """

    def __init__(self, observation: Observation, mask: Mask, threads: int = 1) -> None:
        self.header = observation.header
        self._observation, self._mask, self._threads = observation, mask, threads

    def blocks(self, downsample: int, length: int) -> Iterator[Floats32]:
        """The whole beam as arrays of (channels, `length` samples), the last one shorter."""
        return ordered_map(
            lambda start: self._block(start, downsample, length),
            range(0, self.header.nsamples, length * downsample),
            self._threads,
        )

    def _block(self, start: int, downsample: int, length: int) -> Floats32:
        mask, channels = self._mask, self.header.nchans
        length = min(length, -((start - self.header.nsamples) // downsample))
        block = np.empty((channels, length), dtype=np.float32)
        step = max(1, _CELLS_PER_READ // (channels * downsample * _TILE)) * _TILE
        for column in range(0, length, step):
            first = start + column * downsample
            samples = self._observation.read(first, min(step, length - column) * downsample)
            _level(
                samples, first, downsample, mask.interval_samples,
                mask.level, mask.weight, block, column,
            )  # fmt: skip
        if mask.clip_bursts:
            intervals = (start + np.arange(length) * downsample) // mask.interval_samples
            excess = burst_excess(block.sum(axis=0))
            for interval in np.unique(intervals[excess != 0]):
                live = np.flatnonzero(mask.weight[interval])
                hit = np.flatnonzero((intervals == interval) & (excess != 0))
                block[np.ix_(live, hit)] -= excess[hit] / max(len(live), 1)
        return block


def burst_excess(zero_dm: Floats32) -> Floats32:
    """What must go from the sum over channels so that no stretch of it stands out by over 6σ.

    Subtracting all of that sum, as the classic zero-DM filter does, erases pulsars of low DM.
    Clipping leaves them whole, or at least at 6σ in every single pulse.
    """
    clipped, width = zero_dm.copy(), 1
    while len(clipped) >= _MIN_BURST_BINS * width:
        bins = clipped[: len(clipped) // width * width].reshape(-1, width)
        means = bins.mean(axis=1)
        present = means[means != 0]  # flagged stretches say nothing of the noise
        if len(present) >= _MIN_BURST_BINS:
            centre = np.median(present)
            sigma = max(1.4826 * np.median(np.abs(present - centre)), width**-0.5)
            limit = _BURST_SIGMA * sigma
            bins -= (means - np.clip(means, centre - limit, centre + limit))[:, None]
        width *= 4
    return zero_dm - clipped


@kernel
def _level(
    samples: Bytes | Floats32,
    first: int,
    downsample: int,
    interval_samples: int,
    level: Floats32,
    weight: Floats32,
    block: Floats32,
    column: int,
) -> None:
    """Level, weight, downsample and transpose `samples` into `block` from `column` on."""
    rows, channels = samples.shape
    scale, zero = np.float32(1 / np.sqrt(channels * downsample)), np.float32(0)
    tile = np.empty((_TILE, channels), dtype=np.float32)
    for tile_row in range(0, rows, _TILE * downsample):
        tile[:] = 0
        count = min(_TILE * downsample, rows - tile_row)
        for row in range(tile_row, tile_row + count):
            interval = (first + row) // interval_samples
            line, total = samples[row], tile[(row - tile_row) // downsample]
            levels, weights = level[interval], weight[interval]
            for channel in range(channels):
                value = (np.float32(line[channel]) - levels[channel]) * weights[channel]
                total[channel] += value if abs(value) < np.float32(1e18) else zero
        at, width = column + tile_row // downsample, (count + downsample - 1) // downsample
        for channel in range(channels):
            target = block[channel, at : at + width]
            for index in range(width):
                target[index] = tile[index, channel] * scale
