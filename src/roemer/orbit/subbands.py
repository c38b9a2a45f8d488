"""Sub-band dedispersion of a stream of blocks, for the search, the fold and the solver.

Runs of neighbouring channels are summed at a few coarse DMs, and kept for as long as a pulse takes
to cross the band. The runs are then summed at each of the fine DMs near a coarse one.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from roemer.arrays import Floats, Floats32, Ints, aligned
from roemer.orbit.shifts import TILE, ZEROS, lower_rate, sum_bands, sum_runs

Family = tuple[float, Sequence[float] | Floats]
"""A coarse DM, and the fine ones that share its runs."""

MAX_DOWNSAMPLE = 256
_MIN_BLOCK = 256  # samples; shorter ones are mostly overhead
_RUN_CHANNELS = 32
_SPARE = 48  # room for a last whole vector. It also keeps neighbouring rows out of one cache set


def at_rates(blocks: Iterable[Floats32], rates: Collection[int]) -> Iterator[tuple[int, Floats32]]:
    """Blocks of the first of these downsamples, which are powers of two, at each of them."""
    first, *lower = sorted(rates)
    waiting: dict[int, list[Floats32]] = {rate: [] for rate in (first, *lower)}
    nexts = dict(pairwise(waiting))

    def passed_on(rate: int, is_last: bool) -> Iterator[tuple[int, Floats32]]:
        if parts := waiting[rate]:
            if not is_last and rate > first and sum(p.shape[1] for p in parts) < _MIN_BLOCK:
                return
            block = np.concatenate(parts, axis=1) if parts[1:] else np.ascontiguousarray(parts[0])
            parts.clear()
            yield rate, block
            if rate in nexts:
                waiting[nexts[rate]].append(lower_rate(block, nexts[rate] // rate))

    for given in blocks:
        waiting[first].append(given)
        del given  # the next block then takes its place in the cache
        for rate in waiting:
            yield from passed_on(rate, False)
    for rate in waiting:
        yield from passed_on(rate, True)


def block_length(channels: int, cells: int, most: int) -> int:
    """The power of two that gives blocks of about so many cells. It holds any downsample."""
    return 1 << int(np.log2(np.clip(cells / channels, MAX_DOWNSAMPLE, most)))


def longest_block(length: int) -> int:
    """That `at_rates` makes, from blocks whose length is this power of two."""
    return max(length, _MIN_BLOCK)


class Dedisperser:
    """Give it blocks in order, and ask for the sums that are `ready`, of the last `room` at most.

    Times are those of the highest channel. `sweep` is each channel's delay for a DM of 1, in
    samples, and `runs` are the edges of the runs. These are summed into `bands` sub-bands, of
    equally many runs each.
    """

    def __init__(
        self, sweep: Floats, runs: Ints, families: Sequence[Family], room: int, bands: int = 1
    ) -> None:
        self._runs: Ints = runs
        self._bands, self.taken = bands, 0
        coarse = np.rint(np.outer([dm for dm, _ in families], sweep)).astype(np.int64)
        latest = np.maximum.reduceat(coarse, runs[:-1], axis=1)
        self._backs = np.repeat(latest, np.diff(runs), axis=1) - coarse
        run_sweeps = means(sweep, runs)
        self._delays = [
            np.rint(np.outer(fine, run_sweeps) + means(backs, runs)).astype(np.int64)
            for (_, fine), backs in zip(families, self._backs, strict=True)
        ]
        self.lags = [int(delays.max()) for delays in self._delays]
        """By how many samples each family's sums trail the input."""
        held = np.array([delays.max() - delays.min(axis=0) for delays in self._delays])
        self._sizes = (held + room + _SPARE + TILE - 1) // TILE * TILE
        spans = self._sizes + TILE + _SPARE
        self._places = ZEROS + (np.cumsum(spans) - spans.ravel()).reshape(spans.shape)
        self._ring_samples = ZEROS + int(spans.sum())
        self._history = np.zeros((len(sweep), self._backs.max()), dtype=np.float32)
        self._stage = np.zeros((0, 0), dtype=np.float32)

    @property
    def held_bytes(self) -> int:
        """Once it has taken a block."""
        return 4 * (self._ring_samples + self._history.size)

    def channel_delays(self, family: int) -> Ints:
        """What is taken out of each channel: (fine DMs, channels)."""
        late = np.repeat(self._delays[family], np.diff(self._runs), axis=1)
        return np.asarray(late - self._backs[family])

    def add(self, block: Floats32) -> None:
        width = max(self._history.shape[1] + block.shape[1] + _SPARE, ZEROS)
        if self._stage.shape[1] < width:
            self._stage = np.zeros((np.diff(self._runs).max() + 1, width), dtype=np.float32)
        tables = self._runs, self._backs, self._places, self._sizes
        sum_runs(block, self.taken, self._history, *tables, self._stage, self._rings)
        self.taken += block.shape[1]

    def tail(self, length: int, beyond: int = 0) -> Iterator[Floats32]:
        """The zeros to add after the last block, for the sums to get so far `beyond` its end."""
        count, channels = max(self.lags) + beyond, len(self._history)
        return (
            np.zeros((channels, min(length, count - start)), dtype=np.float32)
            for start in range(0, count, length)
        )

    def ready(self, family: int) -> int:
        return self.taken - self.lags[family]

    def sums(self, family: int, start: int, stop: int, dms: slice = slice(None)) -> Floats32:
        """Rows of each fine DM's sub-bands. What they hold beyond `stop` is undefined."""
        where = self._rings, self._places[family], self._sizes[family]
        return sum_bands(*where, self._delays[family][dms], start, stop - start, self._bands)

    @cached_property
    def _rings(self) -> Floats32:
        return aligned(self._ring_samples, np.float32)


def one_trial(
    blocks: Iterable[Floats32], sweep: Floats, dm: float, length: int
) -> Iterator[Floats32]:
    """The series at one DM, in pieces, from blocks of at most `length` samples."""
    runs = np.r_[0 : len(sweep) : _RUN_CHANNELS, len(sweep)]
    dedisperser, given = Dedisperser(sweep, runs, [(dm, [dm])], length), 0
    for block in chain(blocks, dedisperser.tail(length)):
        dedisperser.add(np.ascontiguousarray(block))
        if (stop := dedisperser.ready(0)) > given:
            yield dedisperser.sums(0, given, stop)[0, : stop - given]
            given = stop


def means(values: Floats | Ints, edges: Ints) -> Floats:
    """Over the channels, which are the last axis, between each two edges."""
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges))
