"""A pass over a beam: its gaps, each channel's statistics in each cell, and its sub-bands."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bools, Bytes, Floats, Floats32, Ints
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header, Observation
from roemer.formats.stores.mask import Gaps
from roemer.jit import kernel
from roemer.parallel import for_each
from roemer.rfi.gaps import with_nans
from roemer.rfi.probe import Probe

_CELLS_PER_READ, _SERIES_READ, _READS_PER_JOB = 1 << 22, 1 << 18, 4
_CELLS_PER_CHUNK = 1 << 18  # of gaps, and of what is read again
_MENDABLE = 100.0  # a cell's mean square; from more, float32 cannot take a fault back out
_ROWS_PER_SUM = 256  # float32 sums stay exact enough over so many
_SUBBANDS, _MIN_SUBBAND_CHANNELS = 8, 4
_MAX_BINS, _MAX_SERIES_BINS = 1 << 19, 1 << 20
_BIN_S = 1e-3  # of a filterbank's sub-bands


@dataclass(frozen=True, eq=False)
class Moments:
    """Arrays of (cells, channels), in the probe's units. They are NaN where a cell is empty."""

    edges: Ints
    count: Floats32
    mean: Floats32
    variance: Floats32
    pairs: Floats32  # of neighbouring samples that are both there
    white: Floats32  # the variance that their steps show
    centre: Floats32  # of the samples that are there, counted from the middle of the cell
    in_pulses: Floats32  # the number of samples that were left out as bright pulses
    gaps: Gaps

    def excess(self) -> Floats32:
        """Each channel's power that is not white."""
        return np.asarray(np.nansum(self.count * (self.variance - self.white), axis=0))


@dataclass(frozen=True, eq=False)
class Subbands:
    """Arrays of (sub-bands, bins). A time series is one sub-band."""

    channels: Ints  # the first of each sub-band, and the end of the last
    bin_samples: int
    bin_s: float
    lags: Floats  # of each sub-band at a DM of 1, in bins
    values: Floats32  # sums over channels, of their means in a bin
    present: Floats32  # the fraction of a bin that is there
    saturated: Floats32  # what the gaps at the top of the range would add to `values`

    def spread(self, flags: Bools, first: int, count: int) -> Bools | None:
        """Flags of their shape, as (samples, channels) from sample `first`, if any is set."""
        size = self.bin_samples
        if not (part := flags[:, first // size : -(-(first + count) // size)]).any():
            return None
        bins = np.arange(first, first + count) // size - first // size
        return np.asarray(np.repeat(part.T, np.diff(self.channels), 1)[bins])


def measure(
    observation: Observation, probe: Probe, edges: Ints, threads: int
) -> tuple[Moments, Subbands]:
    header = observation.header
    step, top = _read_samples(header, int(edges[1])), 2**header.nbits - 1
    subbands, chunks = _empty_subbands(header, step), {}
    chunk = min(step, _rows(_CELLS_PER_CHUNK, header))
    size, table = subbands.bin_samples, np.zeros((7, len(edges) - 1, header.nchans), np.float32)

    def measure_cells(cells: slice) -> None:
        own = edges[cells.start : cells.stop + 1]
        sums = np.zeros((len(own) - 1, 6, header.nchans))
        for first in range(own[0], own[-1], step):
            raw = observation.read(first, step)
            bins = slice(first // size, (first + step) // size)
            if (missing := probe.gaps(raw, header.nbits)) is not None:
                chunks.update(Gaps.pack(missing, first, chunk))
            samples = probe.usable(raw, missing, first)
            before = sums[:, :2].sum(axis=0)
            _accumulate(samples, own - first, probe.level, probe.scale, sums)
            # A channel that is missing from a whole bin must leave no dip.
            count, total = sums[:, :2].sum(axis=0) - before
            fill = (total / np.maximum(count, 1)).astype(np.float32)
            given = fill, probe.level, probe.scale, subbands.channels, size
            subbands.values[:, bins], subbands.present[:, bins] = _sum_subbands(samples, *given)
            if missing is not None and (missing & (raw == top)).any():
                lit = _sum_subbands(probe.usable(raw, missing & (raw != top), first), *given)[0]
                subbands.saturated[:, bins] = lit - subbands.values[:, bins]
        table[:6, cells] = _moments(sums, np.diff(own))

    per_job = -(-step * _READS_PER_JOB // int(edges[1]))
    starts = range(0, len(edges) - 1, per_job)
    for_each(measure_cells, (slice(at, at + per_job) for at in starts), threads)
    return _named(edges, table, chunk, chunks), subbands


def measure_again(
    observation: Observation,
    probe: Probe,
    earlier: Moments,
    subbands: Subbands,
    edges: Ints,
    faults: Bools,
    pulses: Bools,
    threads: int,
) -> Moments:
    """In new cells, without the `faults` and the `pulses`. Only what they change is read again.

    Faults become gaps, and the saturation of a pulse is one no longer.
    """
    header, size = observation.header, subbands.bin_samples
    step, chunks = earlier.gaps.chunk_samples, dict(earlier.gaps.chunks)
    marks = np.r_[0, np.cumsum(faults.any(axis=0) | pulses.any(axis=0))]

    def is_marked(bounds: Ints) -> Bools:
        return np.asarray(marks[-(-bounds[1:] // size)] > marks[bounds[:-1] // size])

    old = np.searchsorted(earlier.edges, edges[:-1]).clip(0, len(earlier.edges) - 2)
    is_new = (earlier.edges[old] != edges[:-1]) | (earlier.edges[old + 1] != edges[1:])
    if not (changed := is_new | is_marked(edges)).any():
        return earlier
    arrays = earlier.count, earlier.mean, earlier.variance, earlier.pairs, earlier.white
    table = np.array([array[old] for array in (*arrays, earlier.centre, earlier.in_pulses)])
    is_new |= (table[1] ** 2 + table[2] > _MENDABLE).any(axis=1)

    def measure_cells(cells: slice) -> None:
        own = edges[cells.start : cells.stop + 1]
        starts = np.arange(own[0] // step * step, own[-1], step)
        marked = starts[is_marked(np.r_[starts, own[-1]])]
        # Where few chunks change, their old part in the sums is replaced by the new.
        mends = not is_new[cells].any() and 2 * len(marked) < len(starts)
        sums, outdated = np.zeros((2, len(own) - 1, 6, header.nchans))
        for first in (marked if mends else starts).tolist():
            raw = observation.read(first, step)
            missing = earlier.gaps.between(first, first + len(raw), header.nchans)
            samples = probe.usable(raw, missing, first)
            if mends:
                _accumulate(samples, own - first, probe.level, probe.scale, outdated)
            fault, pulse = (subbands.spread(flags, first, len(raw)) for flags in (faults, pulses))
            if fault is not None or pulse is not None:
                missing = np.zeros(raw.shape, dtype=bool) if missing is None else missing
                if pulse is not None:
                    missing &= ~(pulse & (raw == 2**header.nbits - 1))
                if fault is not None:
                    missing |= fault
                chunks[first // step] = Gaps.pack(missing, 0, step).get(0, b"")
                samples = probe.usable(raw, missing, first)
            if pulse is not None:
                _count(pulse & (samples == samples), own - first, table[6, cells])
                samples = with_nans(samples, pulse)
            _accumulate(samples, own - first, probe.level, probe.scale, sums)
        if mends:
            sums += _sums(table[:6, cells], np.diff(own)) - outdated
        table[:6, cells] = _moments(sums, np.diff(own))

    for_each(measure_cells, _jobs(changed, edges, step), threads)
    return _named(edges, table, step, chunks)


def _named(edges: Ints, table: Floats32, step: int, chunks: dict[int, bytes]) -> Moments:
    count, mean, variance, pairs, white, centre, in_pulses = table
    gaps = Gaps(step, {number: bits for number, bits in sorted(chunks.items()) if bits})
    return Moments(edges, count, mean, variance, pairs, white, centre, in_pulses, gaps)


def _jobs(changed: Bools, edges: Ints, step: int) -> Iterator[slice]:
    """Runs of cells that hold all the changed ones, and share a read where they can."""
    start = stop = 0
    for cell in np.flatnonzero(changed).tolist():
        is_near = (edges[stop] - 1) // step == edges[cell] // step or stop == cell
        if stop > start and is_near and edges[cell] - edges[start] < step * _READS_PER_JOB:
            stop = cell + 1
            continue
        if stop > start:
            yield slice(start, stop)
        start, stop = cell, cell + 1
    if stop > start:
        yield slice(start, stop)


def _read_samples(header: Header, interval: int) -> int:
    if header.is_time_series:
        return _SERIES_READ
    return min(_rows(_CELLS_PER_READ, header), 1 << int(np.ceil(np.log2(interval))))


def _rows(cells: int, header: Header) -> int:
    return 1 << int(np.log2(max(_ROWS_PER_SUM, cells / header.nchans)))


def _empty_subbands(header: Header, step: int) -> Subbands:
    if header.is_time_series:
        wanted = 2 * (header.nsamples - 1) / _MAX_SERIES_BINS
    else:
        wanted = max(1.4 * _BIN_S / header.tsamp_s, 2 * (header.nsamples - 1) / _MAX_BINS)
    size = min(step, 1 << int(np.log2(max(wanted, 1))))
    count = min(_SUBBANDS, max(header.nchans // _MIN_SUBBAND_CHANNELS, min(header.nchans, 2)))
    arrays = np.zeros((3, count, -(-header.nsamples // size)), dtype=np.float32)
    channels, bin_s = np.arange(count + 1) * header.nchans // count, size * header.tsamp_s
    delays_s = (
        np.zeros(1) if count == 1 else np.add.reduceat(channel_sweep_s(header), channels[:-1])
    )
    return Subbands(channels, size, bin_s, delays_s / np.diff(channels) / bin_s, *arrays)


def _moments(sums: Floats, lengths: Ints) -> Floats32:
    count, total, square, pairs, steps, times = sums.transpose(1, 0, 2)
    known = np.where(count > 0, count, np.nan)
    mean, white = total / known, steps / np.where(pairs > 0, 2 * pairs, np.nan)
    variance = np.maximum(square / known - mean**2, 0)
    centre = times / known - (lengths[:, None] - 1) / 2
    return np.array([count, mean, variance, pairs, white, centre], np.float32)


def _sums(moments: Floats32, lengths: Ints) -> Floats:
    """The inverse of `_moments`."""
    count, mean, variance, pairs, white, centre = np.nan_to_num(moments.astype(np.float64))
    square, times = count * (variance + mean**2), count * (centre + (lengths[:, None] - 1) / 2)
    return np.stack([count, count * mean, square, pairs, 2 * pairs * white, times], axis=1)


@kernel
def _count(flags: Bools, edges: Ints, counts: Floats32) -> None:
    for cell in range(len(counts)):
        for row in range(max(edges[cell], 0), min(edges[cell + 1], len(flags))):
            for channel in range(flags.shape[1]):
                counts[cell, channel] += np.float32(flags[row, channel])


@kernel
def _sum_subbands(
    samples: Bytes | Floats32,
    fill: Floats32,
    level: Floats32,
    scale: Floats32,
    groups: Ints,
    size: int,
) -> tuple[Floats32, Floats32]:
    channels, zero, one = len(level), np.float32(0), np.float32(1)
    bins = -(-len(samples) // size)
    values = np.empty((len(groups) - 1, bins), dtype=np.float32)
    present = np.ones((len(groups) - 1, bins), dtype=np.float32)
    whole = np.empty(channels, dtype=np.uint32)
    means, counts = np.empty(channels, dtype=np.float32), np.empty(channels, dtype=np.float32)
    for index in range(bins):
        first, last = index * size, min((index + 1) * size, len(samples))
        share = np.float32(1 / (last - first))
        if channels == 1:
            total = count = zero
            for row in range(np.uint64(first), np.uint64(last)):
                value = (np.float32(samples[row, 0]) - level[0]) * scale[0]
                is_there = abs(value) < np.float32(1e18)
                total += value if is_there else zero
                count += one if is_there else zero
            values[0, index], present[0, index] = total / max(count, one), count * share
            continue
        if samples.itemsize == 1:  # bytes add quickly, and are never missing
            for channel in range(channels):
                whole[channel] = samples[first, channel]
            for row in range(first + 1, last):
                for channel in range(channels):
                    whole[channel] += np.uint32(samples[row, channel])
            for channel in range(channels):
                mean = np.float32(np.int32(whole[channel])) * share
                means[channel] = (mean - level[channel]) * scale[channel]
        else:
            means[:], counts[:] = 0, 0
            for row in range(first, last):
                for channel in range(channels):
                    value = (np.float32(samples[row, channel]) - level[channel]) * scale[channel]
                    is_there = abs(value) < np.float32(1e18)
                    means[channel] += value if is_there else zero
                    counts[channel] += one if is_there else zero
            for channel in range(channels):
                count = counts[channel]
                means[channel] = means[channel] / count if count else fill[channel]
        for group in range(len(groups) - 1):
            total = count = zero
            low, high = np.uint64(groups[group]), np.uint64(groups[group + 1])
            for at in range(low, high):
                total += means[at]
            values[group, index] = total
            if samples.itemsize > 1:
                for at in range(low, high):
                    count += counts[at]
                present[group, index] = count * share / np.float32(high - low)
    return values, present


@kernel
def _accumulate(
    samples: Bytes | Floats32, edges: Ints, level: Floats32, scale: Floats32, sums: Floats
) -> None:
    """Add to each cell's count, Σd, Σd², pairs of neighbours, Σ(their difference)² and Σtime.

    d = (sample − level) × scale, and `edges` count from the first of these samples.
    """
    rows, channels = samples.shape
    partial, centre = np.empty((6, channels), dtype=np.float32), level.copy()
    for cell in range(len(sums)):
        stop = min(edges[cell + 1], rows)
        for first in range(max(edges[cell], 0), stop, _ROWS_PER_SUM):
            last = min(first + _ROWS_PER_SUM, stop)
            # Any sample will do as the centre. It keeps an offset from swamping the variance.
            for channel in range(channels):
                value = np.float32(samples[first, channel])
                if abs((value - level[channel]) * scale[channel]) < np.float32(1e9):
                    centre[channel] = value
            partial[:] = 0
            if samples.itemsize == 1 and channels > 1:
                _add_whole(samples[first:last], centre, scale, partial)
            else:
                _add_present(samples[first:last], centre, scale, partial)
            for channel in range(channels):
                count, total = partial[0, channel], np.float64(partial[1, channel])
                shift = (np.float64(centre[channel]) - level[channel]) * scale[channel]
                sums[cell, 0, channel] += count
                sums[cell, 1, channel] += total + count * shift
                sums[cell, 2, channel] += partial[2, channel] + shift * (2 * total + count * shift)
                sums[cell, 3, channel] += partial[3, channel]
                sums[cell, 4, channel] += partial[4, channel]
                sums[cell, 5, channel] += partial[5, channel] + count * (first - edges[cell])


@kernel
def _add_whole(
    samples: Bytes | Floats32, centre: Floats32, scale: Floats32, partial: Floats32
) -> None:
    rows, channels = samples.shape
    total, square, steps = partial[1], partial[2], partial[4]
    for row in range(1, rows):
        for channel in range(channels):
            value = np.float32(samples[row, channel])
            offset, step = value - centre[channel], value - np.float32(samples[row - 1, channel])
            total[channel] += offset
            square[channel] += offset * offset
            steps[channel] += step * step
    partial[0], partial[3], partial[5] = rows, rows - 1, rows * (rows - 1) // 2
    for channel in range(channels):
        total[channel] *= scale[channel]
        square[channel] *= scale[channel] ** 2
        steps[channel] *= scale[channel] ** 2


@kernel
def _add_present(
    samples: Bytes | Floats32, centre: Floats32, scale: Floats32, partial: Floats32
) -> None:
    rows, channels = samples.shape
    zero, one, most = np.float32(0), np.float32(1), np.float32(1e18)  # whose square is finite
    if channels == 1:  # so that the loop over time is the one that is vectorised
        values, middle, unit = samples.ravel(), centre[0], scale[0]
        count = total = square = pairs = steps = times = zero
        for row in range(rows):
            offset = (np.float32(values[row]) - middle) * unit
            is_there = abs(offset) < most
            offset, here = (offset, one) if is_there else (zero, zero)
            count, total, square = count + here, total + offset, square + offset * offset
            times += here * np.float32(np.int32(row))
        later = values[1:]
        for row in range(rows - 1):
            step = (np.float32(later[row]) - np.float32(values[row])) * unit
            step, here = (step, one) if abs(step) < most else (zero, zero)
            pairs, steps = pairs + here, steps + step * step
        partial[:, 0] = count, total, square, pairs, steps, times
        return
    for row in range(rows):
        for channel in range(channels):
            offset = (np.float32(samples[row, channel]) - centre[channel]) * scale[channel]
            offset, here = (offset, one) if abs(offset) < most else (zero, zero)
            partial[0, channel] += here
            partial[1, channel] += offset
            partial[2, channel] += offset * offset
            partial[5, channel] += here * np.float32(row)
        for channel in range(channels * (row > 0)):
            step = np.float32(samples[row, channel]) - np.float32(samples[row - 1, channel])
            step *= scale[channel]
            step, here = (step, one) if abs(step) < most else (zero, zero)
            partial[3, channel] += here
            partial[4, channel] += step * step
