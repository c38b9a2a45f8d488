"""Sub-band dedispersion of a stream of blocks, at one sample rate.

Channels are first summed into sub-bands at a few nominal DMs, and the sub-bands then into every
trial. Both steps are linear, so each block is added where it belongs, and no input is kept.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.orbit.shifts import add_shifted
from roemer.parallel import for_each


class SubbandDedisperser:
    """Give it blocks in order with `add`, and take finished pieces as they come.

    A series keeps the time of the highest channel, and the full length of the beam: near the end
    it sums the channels that the pulse has reached by then.
    """

    def __init__(
        self, dms: Floats, sweep_samples: Floats, block_samples: int, piece_samples: int
    ) -> None:
        self._bands, self._groups = _cheapest_split(dms, sweep_samples)
        self._inner: list[Ints] = []  # for each band: (groups, channels)
        self._outer = np.empty((len(dms), len(self._bands)), dtype=np.int64)
        nominal = np.array([(dms[group][0] + dms[group][-1]) / 2 for group in self._groups])
        for index, band in enumerate(self._bands):
            delays = np.rint(np.outer(nominal, sweep_samples[band])).astype(np.int64)
            latest = delays.max(axis=1)
            self._inner.append(delays - latest[:, None])
            for group, dm, shift in zip(self._groups, nominal, latest, strict=True):
                self._outer[group, index] = shift + np.rint(
                    (dms[group] - dm) * sweep_samples[band].mean()
                )
        self._spill = max(-int(shifts.min()) for shifts in self._inner)
        self._lag = max(0, int(self._outer.max()))
        self._piece_samples = piece_samples
        reach = self._lag + block_samples + self._spill - min(0, int(self._outer.min()))
        # The last row is DM 0, against which the search recognises interference.
        self._sums = np.zeros((len(dms) + 1, piece_samples + reach), dtype=np.float32)
        self._taken = 0  # input samples so far
        self._given = 0  # output samples so far

    def add(self, block: Floats32, threads: int) -> Iterator[tuple[int, Floats32]]:
        """Yield (start, rows) of each piece that this block completes, valid until the next."""
        length = block.shape[1]
        subbands = np.zeros(
            (len(self._bands), len(self._groups), length + self._spill), dtype=np.float32
        )
        band_starts = np.arange(len(self._bands)) * subbands[0].size
        position = self._taken - self._given

        def sum_channels(index: int) -> None:
            starts = np.arange(len(block))[self._bands[index]] * length
            add_shifted(block.ravel(), starts, length, self._inner[index], subbands[index])

        def sum_subbands(index: int) -> None:
            group, width = self._groups[index], subbands.shape[2]
            shifts = self._outer[group] - position
            add_shifted(
                subbands.ravel(), band_starts + index * width, width, shifts, self._sums[group]
            )

        for_each(sum_channels, range(len(self._bands)), threads)
        for_each(sum_subbands, range(len(self._groups)), threads)
        self._sums[-1, position : position + length] = block.sum(axis=0)
        self._taken += length
        while self._taken - self._lag >= self._given + self._piece_samples:
            yield from self._give(self._piece_samples)

    def finish(self) -> Iterator[tuple[int, Floats32]]:
        while self._given < self._taken:
            yield from self._give(min(self._piece_samples, self._taken - self._given))

    def _give(self, count: int) -> Iterator[tuple[int, Floats32]]:
        yield self._given, self._sums[:, :count]
        self._sums[:, :-count] = self._sums[:, count:]
        self._sums[:, -count:] = 0
        self._given += count


def _cheapest_split(dms: Floats, sweep_samples: Floats) -> tuple[list[slice], list[slice]]:
    """The sub-bands and DM groups that need the fewest additions.

    At the edge of a group, a pulse smears by one sample across the widest sub-band.
    """
    channels = len(sweep_samples)

    def split(count: int) -> tuple[list[slice], list[slice]]:
        edges = np.linspace(0, channels, count + 1).astype(int)
        bands = [slice(first, last) for first, last in pairwise(edges)]
        widest = max(np.ptp(sweep_samples[band]) for band in bands)
        groups, first = [], 0
        while first < len(dms):
            last = int(np.searchsorted(dms * widest, dms[first] * widest + 2, side="right"))
            groups.append(slice(first, last))
            first = last
        return bands, groups

    splits = [split(1 << power) for power in range(min(channels, 256).bit_length())]
    return min(splits, key=lambda s: len(s[1]) * channels + len(dms) * len(s[0]))
