"""Dedisperse a beam into a few sub-bands, at the DMs of many folds at once.

Narrow runs of channels are summed first, at a few DMs. Runs are then summed into sub-bands at more
DMs, and each set of sub-bands fills all the folds that it is good enough for. A beam's thousand
folds thus cost a few dozen sums over its channels.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Protocol

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.fold.sums import SUBBANDS, side_by_side
from roemer.formats.observation.beam import Beam, channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.orbit.shifts import ROWS
from roemer.orbit.subbands import Dedisperser, at_rates, longest_block, means
from roemer.parallel import Crew

MAX_DOWNSAMPLE = 256
_BLOCK_CELLS = 1 << 22
_MIN_BATCH = 4096  # samples that are handed to a fold at a time
_DMS_AT_ONCE = 4  # they read the same runs while those are in the cache
_KEEPING_COST = 8  # of writing a run's sample to memory and reading it back, in additions


class Consumer(Protocol):
    """What sub-bands are made for."""

    dm: float
    downsample: int
    slack_s: float  # the smearing across a sub-band that it does not notice
    band_delays_s: Floats  # to be set: the mean delay that was taken out of each sub-band

    def add(self, samples: Floats32, start: int) -> None:
        """Take the next (time, sub-band) samples. Times are those of the highest channel."""


Group = tuple[float, list[Consumer]]
"""A DM, and those for whom it is near enough."""


def band_edges(header: Header) -> Ints:
    return np.linspace(0, header.nchans, min(SUBBANDS, header.nchans) + 1).astype(np.int64)


def band_sweeps_s(header: Header) -> Floats:
    """Each sub-band's mean delay behind the highest channel, for a DM of 1."""
    return means(channel_sweep_s(header), band_edges(header))


def widest_sweep_s(header: Header) -> float:
    """Across any one sub-band, for a DM of 1."""
    return _widest(channel_sweep_s(header), band_edges(header))


def feed(beam: Beam, consumers: Sequence[Consumer], clip: bool, threads: int) -> None:
    """Read the beam once, and hand each consumer all of it."""
    header = beam.header
    rates = sorted({consumer.downsample for consumer in consumers})
    length = 1 << int(np.log2(np.clip(_BLOCK_CELLS / header.nchans, MAX_DOWNSAMPLE, 1 << 16)))

    with Crew(threads) as crew:
        feeds = {
            rate: _Feed(header, [one for one in consumers if one.downsample == rate], length, crew)
            for rate in rates
        }
        for rate, block in at_rates(beam.blocks(rates[0], length, clip), rates, crew):
            feeds[rate].add(block)
        for one in feeds.values():
            one.finish()


class _Feed:
    """For the consumers of one sample rate."""

    def __init__(self, header: Header, consumers: list[Consumer], length: int, crew: Crew) -> None:
        tsamp_s = header.tsamp_s * consumers[0].downsample
        sweep_s, bands = channel_sweep_s(header), band_edges(header)
        runs, families = _cheapest_split(consumers, sweep_s, bands)
        self._batch = max(_MIN_BATCH, longest_block(length))
        self._dedisperser = Dedisperser(
            sweep_s / tsamp_s,
            runs,
            [(coarse_dm, [dm for dm, _ in groups]) for coarse_dm, groups in families],
            self._batch,
            len(bands) - 1,
        )
        self._groups = [[members for _, members in groups] for _, groups in families]
        for family, groups in enumerate(self._groups):
            delays_s = means(self._dedisperser.channel_delays(family), bands) * tsamp_s
            for members, band_delays_s in zip(groups, delays_s, strict=True):
                for member in members:
                    member.band_delays_s = band_delays_s
        self._parts = [
            (family, slice(first, first + _DMS_AT_ONCE))
            for family, groups in enumerate(self._groups)
            for first in range(0, len(groups), _DMS_AT_ONCE)
        ]
        self._length, self._crew, self._handed = length, crew, 0

    def add(self, block: Floats32) -> None:
        if self._dedisperser.taken + block.shape[1] > self._handed + self._batch:
            self._hand_on()
        self._dedisperser.add(block, self._crew)

    def finish(self) -> None:
        for block in self._dedisperser.tail(self._length):
            self.add(block)
        self._hand_on()

    def _hand_on(self) -> None:
        dedisperser = self._dedisperser

        def hand_on(part: tuple[int, slice]) -> None:
            family, dms = part
            start = max(self._handed - dedisperser.lags[family], 0)
            if (stop := dedisperser.ready(family)) > start:
                groups, sums = self._groups[family][dms], dedisperser.sums(family, start, stop, dms)
                for members, own in zip(
                    groups, sums.reshape(len(groups), -1, sums.shape[1]), strict=True
                ):
                    samples = side_by_side(own, stop - start)
                    for consumer in members:
                        consumer.add(samples, start)

        self._crew.for_each(hand_on, self._parts)
        self._handed = dedisperser.taken


def _cheapest_split(
    consumers: list[Consumer], sweep_s: Floats, bands: Ints
) -> tuple[Ints, list[tuple[float, list[Group]]]]:
    """The edges of the runs, and the coarse DMs with their groups. A few folds share no runs."""

    def split(per_band: int) -> tuple[int, Ints, list[tuple[float, list[Group]]]]:
        firsts = [np.linspace(*ends, per_band + 1)[:-1] for ends in pairwise(bands)]
        runs, families, cost = np.append(firsts, bands[-1]).astype(np.int64), [], 0
        for coarse_dm, family in _share(consumers, _widest(sweep_s, runs)):
            groups = _share(family, _widest(sweep_s, bands))
            families.append((coarse_dm if groups[1:] else groups[0][0], groups))
            cost += len(sweep_s) + len(runs) * (_KEEPING_COST + len(groups))
        return cost, runs, families

    counts = (1, ROWS) if np.diff(bands).min() >= 2 * ROWS else (1,)
    return min(map(split, counts), key=lambda one: one[0])[1:]


def _share(consumers: list[Consumer], sweep_s: float) -> list[Group]:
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
