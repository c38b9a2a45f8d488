"""Dedisperse a beam into a few sub-bands, at the DMs of many folds at once.

Narrow runs of channels are summed first, at a few DMs. Runs are then summed into sub-bands at more
DMs, and each set of sub-bands fills all the folds that it is good enough for. A beam's thousand
folds thus cost a few dozen sums over its channels.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.fold.sums import SUBBANDS, side_by_side
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.orbit.shifts import ROWS
from roemer.orbit.subbands import Dedisperser, at_rates, block_length, longest_block, means

_BLOCK_CELLS, _LONGEST_BLOCK = 1 << 21, 1 << 16
# The samples that are handed to a fold at a time: many, where few runs must be kept for so long.
_BATCHES, _KEPT_CELLS = (4096, 16384), 1 << 21
_DMS_AT_ONCE = 4  # they read the same runs while those are in the cache
_KEEPING_COST = 8  # of writing a run's sample to memory and reading it back, in additions
_MOST_STRETCHES, _BLOCKS_A_STRETCH, _SWEEPS_A_STRETCH = 32, 16, 4


class Consumer(Protocol):
    """What sub-bands are made for."""

    dm: float
    downsample: int
    slack_s: float  # the smearing across a sub-band that it does not notice
    # To be set: the mean delay that was taken out of each sub-band, and by how many of its samples
    # the sums of a stretch begin before that stretch and end after it.
    band_delays_s: Floats
    spill: tuple[int, int]


Taker = TypeVar("Taker", bound=Consumer)
Group = tuple[float, list[Taker]]
"""A DM, and those for whom it is near enough."""
Piece = tuple[list[Taker], Floats32, int]
"""For whom they are, (time, sub-band) samples, and their start in the highest channel's time."""


def band_edges(header: Header) -> Ints:
    return np.linspace(0, header.nchans, min(SUBBANDS, header.nchans) + 1).astype(np.int64)


def band_sweeps_s(header: Header) -> Floats:
    """Each sub-band's mean delay behind the highest channel, for a DM of 1."""
    return means(channel_sweep_s(header), band_edges(header))


def widest_sweep_s(header: Header) -> float:
    """Across any one sub-band, for a DM of 1."""
    return _widest(channel_sweep_s(header), band_edges(header))


class Subbands(Generic[Taker]):
    """The sums are linear. So each stretch of the beam is taken as if the rest were zero, and
    where the sums of two stretches overlap, they add up to those of the whole beam."""

    def __init__(self, header: Header, consumers: Sequence[Taker]) -> None:
        rates = sorted({consumer.downsample for consumer in consumers})
        self.downsample = rates[0]
        self.length = block_length(header.nchans, _BLOCK_CELLS, _LONGEST_BLOCK)
        self._rates = {
            rate: _Rate(header, [one for one in consumers if one.downsample == rate], self.length)
            for rate in rates
        }
        grain = self.length * self.downsample
        sweep = max(one.spill[0] * one.downsample for one in consumers)
        shortest = max(_BLOCKS_A_STRETCH * grain, _SWEEPS_A_STRETCH * sweep)
        count = 1 << int(np.log2(np.clip(header.nsamples / shortest, 1, _MOST_STRETCHES)))
        starts = [part * header.nsamples // count // grain * grain for part in range(count)]
        self.stretches = [range(*ends) for ends in pairwise([*starts, header.nsamples])]
        """Of the file's samples. They do not depend on the threads, and so neither does a fold."""

    def pieces(self, blocks: Iterable[Floats32], start: int) -> Iterator[Piece[Taker]]:
        """From the blocks of a stretch, which begins at sample `start` of the file."""
        streams = {rate: _Stream(one, start // rate) for rate, one in self._rates.items()}
        for rate, block in at_rates(blocks, streams):
            yield from streams[rate].add(block)
            del block  # the next then takes its place in the cache
        for stream in streams.values():
            yield from stream.finish(self.length)


class _Rate(Generic[Taker]):
    """How the consumers of one sample rate share their sums."""

    def __init__(self, header: Header, consumers: list[Taker], length: int) -> None:
        tsamp_s = header.tsamp_s * consumers[0].downsample
        sweep_s, bands = channel_sweep_s(header), band_edges(header)
        runs, families = _cheapest_split(consumers, sweep_s, bands)
        dms = [(coarse_dm, [dm for dm, _ in groups]) for coarse_dm, groups in families]
        batch = int(np.clip(_KEPT_CELLS / (len(families) * (len(runs) - 1)), *_BATCHES))
        self.batch = max(batch, longest_block(length))
        self.dedisperser = partial(
            Dedisperser, sweep_s / tsamp_s, runs, dms, self.batch, len(bands) - 1
        )
        self.groups = [[members for _, members in groups] for _, groups in families]
        dedisperser = self.dedisperser()
        delays = [dedisperser.channel_delays(family) for family in range(len(families))]
        self.lead = -min(int(one.min(initial=0)) for one in delays)  # rounding makes some negative
        for groups, own, lag in zip(self.groups, delays, dedisperser.lags, strict=True):
            for members, band_delays_s in zip(groups, means(own, bands) * tsamp_s, strict=True):
                for member in members:
                    member.band_delays_s, member.spill = band_delays_s, (lag, self.lead)


class _Stream(Generic[Taker]):
    """One rate's sums over one stretch, which begins at sample `origin` of that rate."""

    def __init__(self, rate: _Rate[Taker], origin: int) -> None:
        self._rate, self._origin, self._dedisperser = rate, origin, rate.dedisperser()
        self._handed, self._end = 0, sys.maxsize

    def add(self, block: Floats32) -> Iterator[Piece[Taker]]:
        if self._dedisperser.taken + block.shape[1] > self._handed + self._rate.batch:
            yield from self._hand_on()
        self._dedisperser.add(block)

    def finish(self, length: int) -> Iterator[Piece[Taker]]:
        self._end = self._dedisperser.taken + self._rate.lead
        for block in self._dedisperser.tail(length, self._rate.lead):
            yield from self.add(block)
        yield from self._hand_on()

    def _hand_on(self) -> Iterator[Piece[Taker]]:
        dedisperser = self._dedisperser
        for family, groups in enumerate(self._rate.groups):
            start = self._handed - dedisperser.lags[family]
            stop = min(dedisperser.ready(family), self._end)
            for first in range(0, len(groups) * (stop > start), _DMS_AT_ONCE):
                some = groups[dms := slice(first, first + _DMS_AT_ONCE)]
                sums = dedisperser.sums(family, start, stop, dms)
                for members, own in zip(
                    some, sums.reshape(len(some), -1, sums.shape[1]), strict=True
                ):
                    yield members, side_by_side(own, stop - start), self._origin + start
        self._handed = dedisperser.taken


def _cheapest_split(
    consumers: list[Taker], sweep_s: Floats, bands: Ints
) -> tuple[Ints, list[tuple[float, list[Group[Taker]]]]]:
    """The edges of the runs, and the coarse DMs with their groups. A few folds share no runs."""

    def split(per_band: int) -> tuple[int, Ints, list[tuple[float, list[Group[Taker]]]]]:
        firsts = [np.linspace(*ends, per_band + 1)[:-1] for ends in pairwise(bands)]
        runs, families, cost = np.append(firsts, bands[-1]).astype(np.int64), [], 0
        for coarse_dm, family in _share(consumers, _widest(sweep_s, runs)):
            groups = _share(family, _widest(sweep_s, bands))
            families.append((coarse_dm if groups[1:] else groups[0][0], groups))
            cost += len(sweep_s) + len(runs) * (_KEEPING_COST + len(groups))
        return cost, runs, families

    counts = (1, ROWS) if np.diff(bands).min() >= 2 * ROWS else (1,)
    return min(map(split, counts), key=lambda one: one[0])[1:]


def _share(consumers: list[Taker], sweep_s: float) -> list[Group[Taker]]:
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


def _widest(sweep_s: Floats, edges: Ints) -> float:
    return float(np.abs(sweep_s[edges[1:] - 1] - sweep_s[edges[:-1]]).max())
