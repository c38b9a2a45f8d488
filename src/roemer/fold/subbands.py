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

from roemer.arrays import Floats, Floats32, Ints
from roemer.fold.sums import SUBBANDS, read_rings, sum_bands, sum_runs
from roemer.formats.observation.beam import Beam, channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.orbit.shifts import halve_rate
from roemer.parallel import for_each

MAX_DOWNSAMPLE = 256
_BLOCK_CELLS = 1 << 22
_MIN_BLOCK = 1024  # samples; shorter ones are mostly overhead
_MIN_BATCH = 8192  # samples that are handed to a fold at a time
_PADDING = 48  # keeps neighbouring rows out of one set of the cache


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
    length = 1 << int(np.log2(np.clip(_BLOCK_CELLS / header.nchans, MAX_DOWNSAMPLE, 1 << 16)))

    def passed_on(blocks: Iterator[Floats32], rate: int) -> Iterator[Floats32]:
        own = [consumer for consumer in consumers if consumer.downsample == rate]
        return _Tree(header, own, threads).taking(blocks) if own else blocks

    blocks = passed_on(beam.blocks(rates[0], length, clip), rates[0])
    for step in range(1, (rates[-1] // rates[0]).bit_length()):
        blocks = passed_on(_halved(blocks), rates[0] << step)
    for _ in blocks:
        pass


def _halved(blocks: Iterator[Floats32]) -> Iterator[Floats32]:
    waiting: list[Floats32] = []
    for block in blocks:
        waiting.append(halve_rate(block))
        if sum(part.shape[1] for part in waiting) >= _MIN_BLOCK:
            yield waiting[0] if len(waiting) == 1 else np.concatenate(waiting, axis=1)
            waiting = []
    if waiting:
        yield np.concatenate(waiting, axis=1)


class _Tree:
    """The sums for consumers of one sample rate: runs at coarse DMs, and sub-bands at fine ones."""

    def __init__(self, header: Header, consumers: list[Consumer], threads: int) -> None:
        tsamp_s = header.tsamp_s * consumers[0].downsample
        sweep_s, bands = channel_sweep_s(header), band_edges(header)
        per_band = round(math.sqrt(header.nchans / (len(bands) - 1)))
        per_band = per_band if per_band >= 4 else 1
        self._runs = np.array([np.linspace(*ends, per_band + 1) for ends in pairwise(bands)], int)
        runs = np.append(self._runs[:, :-1], header.nchans)

        self._groups: list[list[Consumer]] = []
        coarse_backs: list[Floats] = []
        fine_delays, parents = [], []
        for coarse_dm, family in _share(consumers, _widest(sweep_s, runs)):
            groups = _share(family, _widest(sweep_s, bands))
            delays = np.rint((coarse_dm if groups[1:] else groups[0][0]) * sweep_s / tsamp_s)
            backs = np.repeat(np.maximum.reduceat(delays, runs[:-1]), np.diff(runs)) - delays
            for dm, members in groups:
                late = np.rint(_means(dm * sweep_s / tsamp_s + backs, runs))
                for member in members:
                    taken = np.repeat(late, np.diff(runs)) - backs
                    member.band_delays_s = _means(taken, bands) * tsamp_s
                self._groups.append(members)
                fine_delays.append(late.reshape(-1, per_band))
                parents.append(len(coarse_backs))
            coarse_backs.append(backs)

        self._threads, self._parents = threads, np.array(parents)
        self._backs = np.array(coarse_backs, dtype=np.int64)
        run_delays = np.array(fine_delays, dtype=np.int64)
        self._delays = run_delays.max(axis=2)  # of each ring: (fine DMs, sub-bands)
        self._run_backs = self._delays[:, :, None] - run_delays
        self._spans = np.zeros((len(self._runs), len(self._backs)), dtype=np.int64)
        np.maximum.at(self._spans.T, self._parents, self._run_backs.max(axis=2))
        kept = self._spans.max() + self._backs.max()
        self._history = np.zeros((header.nchans, kept), dtype=np.float32)
        self._end = self._handed = 0

    def taking(self, blocks: Iterator[Floats32]) -> Iterator[Floats32]:
        """Yields each block once it has been added. None may be longer than the first."""
        for block in blocks:
            if not self._end:
                self._allocate(block.shape[1])
            self._add(np.ascontiguousarray(block))
            yield block
        # The lower channels have reached the last samples only once zeros have followed.
        last, zeros = self._end + self._delays.max(), (len(self._history), self._length)
        while self._end < last:
            self._add(np.zeros((zeros[0], min(zeros[1], last - self._end)), dtype=np.float32))
        self._hand_on()

    def _allocate(self, length: int) -> None:
        self._length, self._lags = length, self._delays.max(axis=1)
        self._sizes = self._lags[:, None] - self._delays + _MIN_BATCH + length
        self._places = (np.cumsum(self._sizes) - self._sizes.ravel()).reshape(self._sizes.shape)
        self._rings = np.zeros(self._sizes.sum(), dtype=np.float32)
        per_band, width = self._runs.shape[1] - 1, self._history.shape[1] + length + _PADDING
        shapes = (np.diff(self._runs).max(), width), (len(self._backs), per_band, width)
        self._scratch = [
            [np.empty(shape, dtype=np.float32) for shape in shapes]
            for _ in range(min(self._threads, len(self._runs)))
        ]
        rows = (self._parents[:, None] * per_band + np.arange(per_band)) * width
        starts = rows[:, None] + self._spans.T[self._parents, :, None] - self._run_backs
        self._by_band = [
            np.ascontiguousarray(table.swapaxes(0, 1))
            for table in (starts, self._places, self._sizes)
        ]

    def _add(self, block: Floats32) -> None:
        def add_bands(worker: int) -> None:
            (stage, runs), (starts, places, sizes) = self._scratch[worker], self._by_band
            for band in range(worker, len(self._runs), len(self._scratch)):
                edges, spans = self._runs[band], self._spans[band]
                sum_runs(block, self._history, edges, self._backs, spans, stage, runs)
                where = places[band], sizes[band], self._rings
                sum_bands(runs, starts[band], self._end, block.shape[1], *where)

        for_each(add_bands, range(len(self._scratch)), len(self._scratch))
        self._end += block.shape[1]
        if self._end - self._handed >= _MIN_BATCH:
            self._hand_on()

    def _hand_on(self) -> None:
        def hand_on(dm: int) -> None:
            start = max(self._handed - int(self._lags[dm]), 0)
            if (count := self._end - int(self._lags[dm]) - start) > 0:
                where = self._rings, self._places[dm], self._sizes[dm]
                samples = read_rings(*where, start + self._delays[dm], count)
                for consumer in self._groups[dm]:
                    consumer.add(samples, start)

        for_each(hand_on, range(len(self._groups)), self._threads)
        self._handed = self._end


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
