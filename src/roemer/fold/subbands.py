"""Dedisperse a beam into a few sub-bands, at the DMs of many folds at once.

Narrow runs of channels are summed first, at a few DMs. Runs are then summed into sub-bands at more
DMs, and each set of sub-bands fills all the folds that it is good enough for. A beam's thousand
folds thus cost a few dozen sums over its channels.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from roemer import simd
from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.observation.beam import Beam, channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.jit import kernel_using
from roemer.orbit import shifts as shifting
from roemer.orbit.shifts import add_shifted, halve_rate
from roemer.parallel import for_each
from roemer.simd import LANES, Index, Memory, traced, transposed

SUBBANDS = 2 * LANES
MAX_DOWNSAMPLE = 256
_BLOCK_CELLS = 1 << 22
_MIN_BLOCK = 1024  # samples; shorter ones are mostly overhead
_MIN_BATCH = 4096  # samples that are handed to a fold at a time


class Consumer(Protocol):
    """What sub-bands are made for."""

    dm: float
    downsample: int
    slack_s: float  # the smearing across a sub-band that it does not notice
    band_delays_s: Floats  # to be set: the mean delay that was taken out of each sub-band

    def add(self, samples: Floats32, start: int) -> None:
        """Take the next (time, sub-band) samples. Times are those of the highest channel."""


def band_edges(header: Header) -> Ints:
    return np.linspace(0, header.nchans, min(SUBBANDS, header.nchans) + 1).astype(np.int64)


def band_sweeps_s(header: Header) -> Floats:
    """Each sub-band's mean delay behind the highest channel, for a DM of 1."""
    return _means(channel_sweep_s(header), band_edges(header))


def widest_sweep_s(header: Header) -> float:
    """Across any one sub-band, for a DM of 1."""
    return _widest(channel_sweep_s(header), band_edges(header))


def feed(beam: Beam, consumers: Sequence[Consumer], clip: bool, threads: int) -> None:
    """Read the beam once, and hand each consumer all of it."""
    header = beam.header
    rates = sorted({consumer.downsample for consumer in consumers})
    trees = {
        rate: _plant(header, [c for c in consumers if c.downsample == rate], header.tsamp_s * rate)
        for rate in rates
    }
    length = 1 << int(np.log2(np.clip(_BLOCK_CELLS / header.nchans, MAX_DOWNSAMPLE, 1 << 16)))

    def passed_on(blocks: Iterator[Floats32], rate: int) -> Iterator[Floats32]:
        start = 0
        for block in blocks:
            for_each(lambda tree: tree.add(block, start), trees.get(rate, []), threads)  # noqa: B023
            start += block.shape[1]
            yield block

    blocks = passed_on(beam.blocks(rates[0], length, clip), rates[0])
    for step in range(1, (rates[-1] // rates[0]).bit_length()):
        blocks = passed_on(_halved(blocks), rates[0] << step)
    for _ in blocks:
        pass
    for tree in (tree for forest in trees.values() for tree in forest):
        tree.finish()


def _halved(blocks: Iterator[Floats32]) -> Iterator[Floats32]:
    waiting: list[Floats32] = []
    for block in blocks:
        waiting.append(halve_rate(block))
        if sum(part.shape[1] for part in waiting) >= _MIN_BLOCK:
            yield waiting[0] if len(waiting) == 1 else np.concatenate(waiting, axis=1)
            waiting = []
    if waiting:
        yield np.concatenate(waiting, axis=1)


class _Bands:
    """Sums rows into sub-bands, and hands on the samples that every row has reached.

    `delays` are still to be taken out of each row. Rows run ahead by up to `lead` samples.
    """

    def __init__(self, edges: Ints, delays: Ints, lead: int, consumers: list[Consumer]) -> None:
        self._edges, self._delays, self._consumers = edges, delays, consumers
        self._lag = int(delays.max()) + lead
        self._sums = np.zeros((len(edges) - 1, 0), dtype=np.float32)
        self._origin, self._end = -self._lag, 0  # the samples that `_sums` holds

    def add(self, rows: Floats32, start: int) -> None:
        self._end = start + rows.shape[1]
        if (missing := self._end - self._origin - self._sums.shape[1]) > 0:
            self._sums = np.pad(self._sums, ((0, 0), (0, missing + 2 * LANES)))
        _add_rows(rows, self._edges, self._delays + (self._origin - start), self._sums)
        if (ready := self._end - self._lag - self._origin) >= max(_MIN_BATCH, self._lag // 2):
            self._hand_on(ready)

    def finish(self) -> None:
        self._hand_on(min(self._end - self._origin, self._sums.shape[1]))

    def _hand_on(self, count: int) -> None:
        samples = _take(self._sums, count)
        for consumer in self._consumers:
            consumer.add(samples, self._origin)
        self._origin += count


class _Runs:
    """Sums channels into narrow runs, for the sub-bands of several DMs."""

    def __init__(self, edges: Ints, delays: Ints, children: list[_Bands]) -> None:
        self._edges, self._children, self._lead = edges, children, int(delays.max())
        self._shifts = delays - self._lead

    def add(self, block: Floats32, start: int) -> None:
        runs = np.zeros((len(self._edges) - 1, block.shape[1] + self._lead), dtype=np.float32)
        _add_rows(block, self._edges, self._shifts, runs)
        for child in self._children:
            child.add(runs, start - self._lead)

    def finish(self) -> None:
        for child in self._children:
            child.finish()


def _plant(header: Header, consumers: list[Consumer], tsamp_s: float) -> list[_Bands | _Runs]:
    sweep_s, bands = channel_sweep_s(header), band_edges(header)
    per_band = round(math.sqrt(header.nchans / (len(bands) - 1)))
    splits = [np.linspace(first, last, per_band + 1)[:-1] for first, last in pairwise(bands)]
    runs = np.append(np.concatenate(splits), header.nchans).astype(np.int64)

    def leaf(rows: Ints, taken: Ints, dm: float, members: list[Consumer]) -> _Bands:
        """From rows with these edges, whose channels have had `taken` samples of delay removed."""
        delays = np.rint(_means(dm * sweep_s / tsamp_s - taken, rows)).astype(np.int64)
        for member in members:
            member.band_delays_s = _means(taken + np.repeat(delays, np.diff(rows)), bands) * tsamp_s
        return _Bands(np.searchsorted(rows, bands), delays, int(taken.max()), members)

    trees: list[_Bands | _Runs] = []
    channels = np.arange(header.nchans + 1)
    for run_dm, family in _share(consumers, _widest(sweep_s, runs)):
        groups = _share(family, _widest(sweep_s, bands))
        if len(groups) == 1 or per_band < 3:
            trees += [leaf(channels, 0 * channels[1:], *group) for group in groups]
            continue
        within_s = sweep_s - np.repeat(np.minimum.reduceat(sweep_s, runs[:-1]), np.diff(runs))
        taken = np.rint(run_dm * within_s / tsamp_s).astype(np.int64)
        trees.append(_Runs(runs, taken, [leaf(runs, taken, *group) for group in groups]))
    return trees


def _share(consumers: list[Consumer], sweep_s: float) -> list[tuple[float, list[Consumer]]]:
    """The fewest DMs such that each consumer is within its slack of one, over this sweep."""

    def reach(consumer: Consumer) -> tuple[float, float]:
        slack = consumer.slack_s / max(sweep_s, 1e-12)
        return consumer.dm - slack, consumer.dm + slack

    groups, waiting = [], sorted(consumers, key=lambda consumer: reach(consumer)[1])
    while waiting:
        high = reach(waiting[0])[1]
        members = [consumer for consumer in waiting if reach(consumer)[0] <= high]
        waiting = [consumer for consumer in waiting if reach(consumer)[0] > high]
        wanted = np.median([member.dm for member in members])
        low = max(reach(member)[0] for member in members)
        groups.append((float(np.clip(wanted, low, high)), members))
    return groups


def _means(values: Floats | Ints, edges: Ints) -> Floats:
    return np.asarray(np.add.reduceat(values, edges[:-1]) / np.diff(edges))


def _widest(sweep_s: Floats, edges: Ints) -> float:
    return float(np.abs(sweep_s[edges[1:] - 1] - sweep_s[edges[:-1]]).max())


@kernel_using(shifting)
def _add_rows(rows: Floats32, edges: Ints, shifts: Ints, sums: Floats32) -> None:
    """sums[k, t] += rows[r, t + shifts[r]], for the rows r between edges k and k + 1."""
    length = rows.shape[1]
    flat, starts = rows.reshape(-1), np.arange(len(rows)) * length
    for index in range(len(sums)):
        first, last = edges[index], edges[index + 1]
        own = shifts[first:last].reshape(1, -1)
        add_shifted(flat, starts[first:last], length, own, sums[index : index + 1])


@traced
def _transpose_columns(sums: Memory, stride: Index, column: Index, samples: Memory) -> None:
    for half in (0, LANES):
        rows = [sums.vector(stride * (half + row) + column) for row in range(LANES)]
        for step, vector in enumerate(transposed(rows)):
            samples.store((column + step) * SUBBANDS + half, vector)


@kernel_using(simd)
def _take(sums: Floats32, count: int) -> Floats32:
    """Remove the first `count` columns, and return them as rows."""
    bands, width = sums.shape
    samples = np.empty((count, bands), dtype=np.float32)
    whole = count // LANES * LANES if bands == SUBBANDS else 0
    for column in range(0, whole, LANES):
        _transpose_columns(sums, width, column, samples)
    for band in range(bands):
        row = sums[band]
        for column in range(whole, count):
            samples[column, band] = row[column]
        for first in range(0, width - count, max(count, 1)):  # in pieces that do not overlap
            target, source = row[first : first + count], row[first + count : first + 2 * count]
            for index in range(len(source)):
                target[index] = source[index]
        row[width - count :] = 0
    return samples
