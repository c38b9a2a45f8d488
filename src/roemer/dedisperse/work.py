"""How dedispersion is cut up: into runs of channels, families of trials and stretches of time."""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.formats.observation.beam import channel_sweep_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.packed import RECORD
from roemer.formats.stores.series import DmPlan
from roemer.orbit.shifts import ROWS
from roemer.orbit.subbands import Dedisperser, Family, block_length, longest_block

_BLOCK_CELLS = 1 << 22
_PIECE_CELLS = 1 << 28  # that a thread gathers at most, before it writes
_SWEEPS_A_STRETCH = 2  # a thread reads one sweep beyond its stretch, so shorter ones gain little
_MOST_RUNS = 256
_LIVE_BLOCKS = 3  # with the samples that they are made from, and their lower rates


class Work:
    """It holds for beams of any length that have these channels and trials."""

    def __init__(self, header: Header, plan: DmPlan) -> None:
        self._plan, self._sweep_s = plan, channel_sweep_s(header)
        self.rates = [int(downsample) for downsample in np.unique(plan.downsamples)]
        self.block_samples = block_length(header.nchans, _BLOCK_CELLS, 1 << 18)
        self._room = longest_block(self.block_samples) + RECORD
        self.piece_samples = max(block_length(len(plan.dms), _PIECE_CELLS, 1 << 18), self._room)
        self._splits = {
            rate: _cheapest_split(plan.dms[plan.downsamples == rate], self._sweep(rate))
            for rate in self.rates
        }

    def dedisperser(self, rate: int) -> Dedisperser:
        """The last family is DM 0, against which the search recognises interference."""
        runs, families = self._splits[rate]
        return Dedisperser(self._sweep(rate), runs, [*families, (0.0, [0.0])], self._room)

    def rows(self, rate: int) -> list[range]:
        """Of each family."""
        counts = [*(len(dms) for _, dms in self._splits[rate][1]), 1]
        return [range(*ends) for ends in pairwise(accumulate(counts, initial=0))]

    def stretches(self, nsamples: int, threads: int) -> list[range]:
        """Of the file's samples. They begin with a block, and with a record at every rate."""
        plan = self._plan
        grain = max(self.block_samples * self.rates[0], RECORD * self.rates[-1])
        sweep = plan.dms[-1] * plan.sweep_s / plan.tsamp_s
        count = int(np.clip(nsamples / max(grain, _SWEEPS_A_STRETCH * sweep), 1, threads))
        starts = [round(part * nsamples / count / grain) * grain for part in range(count)]
        return [range(*ends) for ends in pairwise([*starts, nsamples])]

    @cached_property
    def passes(self) -> float:
        """Over all the trials, for each sample of the file."""
        return sum(
            _passes(runs, len(families) + 1, self.rows(rate)[-1].stop) / rate
            for rate, (runs, families) in self._splits.items()
        )

    @cached_property
    def thread_bytes(self) -> int:
        """What one thread holds: its runs, its pieces, and a few blocks."""
        rows = len(self._plan.dms) + len(self.rates)
        blocks = _LIVE_BLOCKS * 4 * len(self._sweep_s) * self._room
        runs = sum(self.dedisperser(rate).held_bytes for rate in self.rates)
        return runs + rows * self._plan.row_bytes(self.piece_samples) + blocks

    def _sweep(self, rate: int) -> Floats:
        return self._sweep_s / (self._plan.tsamp_s * rate)


def _cheapest_split(dms: Floats, sweep: Floats) -> tuple[Ints, list[Family]]:
    """The runs and families that need the fewest passes. `sweep` is for a DM of 1, in samples.

    The runs have about equal sweeps, so those at the top of a wide band have far more channels.
    At the edge of a family, a pulse smears by one sample across the widest run.
    """
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(sweep)))])

    def split(count: int, grain: int) -> tuple[int, Ints, list[int]]:
        inner = np.searchsorted(along, np.arange(1, count) / count * along[-1])
        inner = np.minimum((inner + grain // 2) // grain * grain, len(sweep))
        runs = np.unique([0, *inner.tolist(), len(sweep)])
        spreads = np.maximum.reduceat(sweep, runs[:-1]) - np.minimum.reduceat(sweep, runs[:-1])
        smears = dms * spreads.max()
        nexts = np.searchsorted(smears, smears + 2, side="right").tolist()
        firsts = [0]
        while firsts[-1] < len(dms):
            firsts.append(nexts[firsts[-1]])
        return _passes(runs, len(firsts) - 1, len(dms)), runs, firsts

    counts = (1, *range(ROWS, min(len(sweep), _MOST_RUNS) + 1, ROWS))
    splits = (split(count, grain) for count in counts for grain in (ROWS, 1))
    _, runs, firsts = min(splits, key=lambda one: one[0])
    return runs, [((own[0] + own[-1]) / 2, own) for own in np.split(dms, firsts[1:-1])]


def _passes(runs: Ints, families: int, trials: int) -> int:
    """For one sample. Each adds `ROWS` rows, and keeping a run costs as much as one more."""
    for_runs = int(np.sum(-(-np.diff(runs) // ROWS) + 1))
    return families * for_runs + trials * -(-(len(runs) - 1) // ROWS)
