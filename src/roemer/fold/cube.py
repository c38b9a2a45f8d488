"""Fold all of a beam's signals in one pass, into pulse phase × time × frequency.

Signals of similar DM and period share sub-bands. Folding is linear, so each block's sub-bands are
folded as they are, spilling over its ends, and no input is kept.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import compress, pairwise

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.formats.observation.beam import (
    Beam,
    beam_clock,
    channel_smearing_s,
    channel_sweep_s,
    top_delay_s,
)
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.jit import kernel
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import knot_count
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.shifts import add_shifted, halve_rate
from roemer.parallel import for_each

BINS, SUBINTS, SUBBANDS = 128, 64, 16
_BLOCK_CELLS = 1 << 22
_MAX_DOWNSAMPLE = 256
_BRIGHT_PULSE_SNR = 2.5


@dataclass(frozen=True, eq=False)
class Timing:
    """Ties a signal's ephemeris to the samples of its beam."""

    clock: Clock
    top_delay_s: float  # at the DM that the beam is folded at

    def turns(self, ephemeris: Ephemeris, recorded_s: Floats) -> Floats:
        arrival_s = self.clock.arrival_s(recorded_s) - self.top_delay_s
        return ephemeris.turns(self.clock.origin, arrival_s)

    def frequency_range_hz(
        self, ephemeris: Ephemeris, start_s: float, duration_s: float
    ) -> tuple[float, float]:
        """The lowest and highest spin frequency at the telescope."""
        edges_s = start_s + np.linspace(0, duration_s, 65)
        seen_hz = np.diff(self.turns(ephemeris, edges_s)) / np.diff(edges_s)
        return float(seen_hz.min()), float(seen_hz.max())


class Cube:
    """One signal's fold. Sub-integrations hold whole turns, so a slow baseline adds no pulse."""

    def __init__(self, signal: Signal, header: Header, clock: Clock, downsample: int) -> None:
        ephemeris = signal.ephemeris
        self.signal, self.tsamp_s = signal, header.tsamp_s * downsample
        self.timing = Timing(clock, ephemeris.dm * top_delay_s(header))
        motion = ephemeris.motion(clock.origin)[None]
        count = knot_count(motion, signal.duration_s, ephemeris.period_s / (8 * BINS))
        knots_s = signal.start_s + np.linspace(0, signal.duration_s, count)
        self.turns = self.timing.turns(ephemeris, knots_s)
        self.turns -= math.floor(self.turns[0])
        whole = math.ceil(self.turns[-1])
        subints = max(2, min(SUBINTS, whole // 2))
        self.subints_per_turn = subints / whole
        edges = np.ceil(np.arange(subints + 1) / self.subints_per_turn - 1e-9)
        edges_s = np.interp(edges, self.turns, knots_s)
        self.times_s: Floats = (edges_s[1:] + edges_s[:-1]) / 2
        self.shares: Floats = np.diff(edges_s) / signal.duration_s
        # In samples, whose time is that of the middle of the samples that they were summed from.
        self.first = (signal.start_s - (downsample - 1) / 2 * header.tsamp_s) / self.tsamp_s
        self.knot_spacing = signal.duration_s / (count - 1) / self.tsamp_s
        self.sums = np.zeros((subints, BINS, min(SUBBANDS, header.nchans)), dtype=np.float32)
        self.band_dm = ephemeris.dm  # that the sub-bands are aligned at


def subbands(header: Header) -> list[slice]:
    edges = np.linspace(0, header.nchans, min(SUBBANDS, header.nchans) + 1).astype(int)
    return [slice(first, last) for first, last in pairwise(edges)]


def fold_cubes(beam: Beam, signals: list[Signal], threads: int = 1) -> list[Cube]:
    """Pulses that are bright one by one would be clipped as bursts, which biases the DM.

    Such signals get a pass of their own, with the bursts left in.
    """
    clipped = [
        beam.header.is_time_series
        or signal.sigma
        < _BRIGHT_PULSE_SNR * math.sqrt(signal.duration_s / signal.ephemeris.period_s)
        for signal in signals
    ]
    passes = {
        clip: iter(
            _fold_in_one_pass(beam, list(compress(signals, np.equal(clipped, clip))), clip, threads)
        )
        for clip in (True, False)
    }
    return [next(passes[clip]) for clip in clipped]


def _fold_in_one_pass(beam: Beam, signals: list[Signal], clip: bool, threads: int) -> list[Cube]:
    if not signals:
        return []
    header, clock = beam.header, beam_clock(beam.header)
    rates = [_downsample(header, signal.ephemeris) for signal in signals]
    cubes = [Cube(s, header, clock, rate) for s, rate in zip(signals, rates, strict=True)]
    groups = {
        rate: _share_subbands(header, [c for c, r in zip(cubes, rates, strict=True) if r == rate])
        for rate in sorted(set(rates))
    }
    finest = min(rates)
    length = 1 << int(np.log2(np.clip(_BLOCK_CELLS / header.nchans, _MAX_DOWNSAMPLE, 1 << 18)))
    for number, block in enumerate(beam.blocks(finest, length, clip)):
        rate = finest
        for downsample, shared in groups.items():
            while rate < downsample:
                block, rate = halve_rate(block), 2 * rate
            start = number * length * finest // rate
            for_each(partial(_Group.add, block=block, start=start), shared, threads)
    return cubes


def _downsample(header: Header, ephemeris: Ephemeris) -> int:
    """As coarse as half a phase bin, or half the smearing in a channel."""
    wanted_s = max(ephemeris.period_s / BINS, channel_smearing_s(header, ephemeris.dm)) / 2
    wanted_s = min(wanted_s, ephemeris.period_s / 16)
    return 1 << int(np.log2(np.clip(wanted_s / header.tsamp_s, 1, _MAX_DOWNSAMPLE)))


class _Group:
    """Cubes that are filled from the same sub-bands."""

    def __init__(self, header: Header, dm: float, cubes: list[Cube]) -> None:
        self._cubes, self._bands = cubes, subbands(header)
        delays = np.rint(dm * channel_sweep_s(header) / cubes[0].tsamp_s).astype(np.int64)
        self._spill = int(delays.max())
        self._shifts: Ints = (delays - self._spill)[None]
        for cube in cubes:
            cube.band_dm = dm

    def add(self, block: Floats32, start: int) -> None:
        length, starts = block.shape[1], np.arange(len(block)) * block.shape[1]
        sums = np.zeros((len(self._bands), 1, length + self._spill), dtype=np.float32)
        for band, total in zip(self._bands, sums, strict=True):
            add_shifted(block.ravel(), starts[band], length, self._shifts[:, band].copy(), total)
        by_time = np.ascontiguousarray(sums[:, 0].T)
        for cube in self._cubes:
            offset = start - self._spill - cube.first
            _fold(by_time, offset, cube.knot_spacing, cube.turns, cube.subints_per_turn, cube.sums)


def _share_subbands(header: Header, cubes: list[Cube]) -> list[_Group]:
    """The fewest groups in which no pulse smears across a sub-band by more than it is resolved."""
    sweep_s = channel_sweep_s(header)
    widest_s = max(max(np.ptp(sweep_s[band]) for band in subbands(header)), 1e-12)

    def reach(cube: Cube) -> tuple[float, float]:
        ephemeris = cube.signal.ephemeris
        slack = max(ephemeris.period_s / BINS, cube.tsamp_s) / widest_s
        return ephemeris.dm - slack, ephemeris.dm + slack

    groups, waiting = [], sorted(cubes, key=lambda cube: reach(cube)[1])
    while waiting:
        high = reach(waiting[0])[1]
        members = [cube for cube in waiting if reach(cube)[0] <= high]
        waiting = [cube for cube in waiting if reach(cube)[0] > high]
        wanted = np.median([cube.signal.ephemeris.dm for cube in members])
        dm = np.clip(wanted, max(reach(cube)[0] for cube in members), high)
        groups.append(_Group(header, float(dm), members))
    return groups


@kernel
def _fold(
    samples: Floats32,
    offset: float,
    knot_spacing: float,
    turns: Floats,
    subints_per_turn: float,
    sums: Floats32,
) -> None:
    """Add (time, sub-band) samples to the cube. Sample k lies k + `offset` after the first knot."""
    subints, _, bands = sums.shape
    for knot in range(max(0, int(offset / knot_spacing)), len(turns) - 1):
        first = max(0, math.ceil(knot * knot_spacing - offset))
        if first >= len(samples):
            break
        last = min(len(samples), math.ceil((knot + 1) * knot_spacing - offset))
        rate = (turns[knot + 1] - turns[knot]) / knot_spacing
        base = turns[knot] + rate * (offset - knot * knot_spacing)
        for index in range(first, last):
            step = max(0, int((base + rate * index) * BINS))
            subint = min(int(step // BINS * subints_per_turn), subints - 1)
            total, sample = sums[subint, step % BINS], samples[index]
            for band in range(bands):
                total[band] += sample[band]
