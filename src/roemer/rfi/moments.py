"""One pass over a filterbank: its gaps, and each channel's statistics in each interval."""

import warnings
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bytes, Floats, Floats32, Ints
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import Gaps
from roemer.jit import kernel
from roemer.parallel import ordered_map
from roemer.rfi.gaps import find_gaps, with_nans

_CELLS_PER_READ = 1 << 20
_ROWS_PER_SUM = 256  # float32 sums stay exact enough over so many
_PROBES, _PROBE_CELLS = 8, 1 << 17
_MAX_BINS = 1 << 18
_BIN_S = 1e-3  # a narrower burst is left to the zero-DM filter


@dataclass(frozen=True, eq=False)
class Moments:
    """Arrays of (intervals, channels). They are NaN where an interval holds too few samples."""

    count: Floats32
    mean: Floats32
    variance: Floats32
    correlation: Floats32  # of neighbouring samples
    gaps: Gaps
    halves: Floats32  # (bins, 2): rough sums over each half of the channels
    saturated: Floats32  # what the gaps at the top of the range would add to those
    bin_samples: int


def measure_moments(
    observation: Observation, interval_samples: int, threads: int, pulses: Ints | None = None
) -> Moments:
    """Saturation is no gap within `pulses`, which are rows of a first and a last + 1 sample."""
    header = observation.header
    top = 2**header.nbits - 1
    step = min(interval_samples, 1 << int(np.log2(max(256, _CELLS_PER_READ / header.nchans))))
    wanted = max(1, 1.4 * _BIN_S / header.tsamp_s, 2 * (header.nsamples - 1) / _MAX_BINS)
    bin_samples = min(step, 1 << int(np.log2(wanted)))
    has_patches, level, weight = _probe(observation)

    def measure(start: int) -> tuple[Floats32, dict[int, bytes], list[Floats32]]:
        sums = np.zeros((4, header.nchans))
        centre = np.full(header.nchans, np.nan, dtype=np.float32)
        gaps, band = {}, []
        for first in range(start, min(start + interval_samples, header.nsamples), step):
            samples = observation.read(first, step)
            saturated = np.zeros((-(-len(samples) // bin_samples), 2), dtype=np.float32)
            if (missing := find_gaps(samples, header.nbits, has_patches)) is not None:
                if (high := missing & (samples == top)).any():
                    saturated = _sum_halves(with_nans(samples, ~high), level, weight, bin_samples)
                    if pulses is not None:
                        edges = np.searchsorted(
                            pulses.ravel(), first + np.arange(len(high)), "right"
                        )
                        missing &= ~(high & (edges % 2 == 1)[:, None])
                gaps[first // step] = Gaps.pack(missing)
                samples = with_nans(samples, missing)
            _accumulate(samples, centre, sums)
            band.append(np.array([_sum_halves(samples, level, weight, bin_samples), saturated]))
        count = np.where(sums[0] >= 2, sums[0], np.nan)
        mean, square, product = sums[1:] / count
        variance = np.maximum(square - mean**2, 0)
        correlation = (product - mean**2) / np.where(variance > 0, variance, np.nan)
        return np.array([count, mean + centre, variance, correlation], np.float32), gaps, band

    starts = range(0, header.nsamples, interval_samples)
    cells, gaps, bands = zip(*ordered_map(measure, starts, threads), strict=True)
    count, mean, variance, correlation = np.stack(cells, axis=1)
    halves, saturated = np.concatenate([part for band in bands for part in band], axis=1)
    return Moments(
        count,
        mean,
        variance,
        correlation,
        Gaps(step, {number: bits for part in gaps for number, bits in part.items()}),
        halves,
        saturated,
        bin_samples,
    )


def _probe(observation: Observation) -> tuple[bool, Floats32, Floats32]:
    """From a few places: whether there are gaps, and a rough level and weight for each channel."""
    header = observation.header
    rows = min(max(128, _PROBE_CELLS // header.nchans), -(-header.nsamples // _PROBES))
    has_gaps, means, deviations = False, [], []
    for start in np.linspace(0, header.nsamples - rows, _PROBES).astype(int):
        samples = observation.read(int(start), rows)
        if (missing := find_gaps(samples, header.nbits)) is not None:
            has_gaps |= bool(missing[:, ~missing.all(axis=0)].any())
            samples = with_nans(samples, missing)
        sums, centre = np.zeros((4, header.nchans)), np.full(header.nchans, np.nan, np.float32)
        _accumulate(samples, centre, sums)
        mean, square = sums[1:3] / np.maximum(sums[0], 1)
        means.append(np.where(sums[0] > 1, mean + centre, np.nan))
        deviations.append(np.sqrt(np.where(square > mean**2, square - mean**2, np.nan)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # dead channels are NaN throughout
        level, deviation = np.nanmedian([means, deviations], axis=1).astype(np.float32)
    return has_gaps, np.nan_to_num(level), np.nan_to_num(1 / deviation)


@kernel
def _sum_halves(
    samples: Bytes | Floats32, level: Floats32, weight: Floats32, rows: int
) -> Floats32:
    channels, zero = len(level), np.float32(0)
    halves = np.zeros((-(-len(samples) // rows), 2), dtype=np.float32)
    whole, excess = np.zeros(channels, dtype=np.uint16), np.zeros(channels, dtype=np.float32)
    step = min(rows, 256) if samples.itemsize == 1 else 1  # bytes add quickly
    for first in range(0, len(samples), step):
        if samples.itemsize == 1:
            whole[:] = 0
            last = min(first + step, len(samples))
            for row in range(first, last):
                for channel in range(channels):
                    whole[channel] += np.uint16(samples[row, channel])
            for channel in range(channels):
                value = np.float32(whole[channel]) - np.float32(last - first) * level[channel]
                excess[channel] = value * weight[channel]
        else:
            for channel in range(channels):
                value = (np.float32(samples[first, channel]) - level[channel]) * weight[channel]
                excess[channel] = value if abs(value) < np.float32(1e18) else zero
        one = both = zero
        for channel in range(channels // 2):
            one += excess[channel]
        for channel in range(channels):
            both += excess[channel]
        halves[first // rows, 0] += one
        halves[first // rows, 1] += both - one
    return halves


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
                previous[channel] = offset if present else previous[channel]
        sums += partial
