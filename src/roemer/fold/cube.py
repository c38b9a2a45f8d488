"""A signal's fold, as time × harmonic × sub-band.

It is folded over two turns, so its harmonics come in halves. The odd halves show an interpulse,
and otherwise hold the noise that lies between the pulsar's own harmonics.
"""

import math
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from roemer import simd
from roemer.arrays import Complexes32, Floats, Floats32, Ints
from roemer.fold.subbands import band_sweeps_s
from roemer.fold.sums import SUBBANDS
from roemer.formats.observation.beam import channel_smearing_s, top_delay_s
from roemer.formats.observation.header import Header
from roemer.formats.stores.sifted import Signal
from roemer.jit import kernel_using
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import knot_count
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.subbands import MAX_DOWNSAMPLE
from roemer.simd import LANES, Index, Memory, traced

SUBINTS = 64
_SUBINTS_PER_ORBIT, _MAX_SUBINTS, _MAX_CELLS = 16, 1024, 1 << 20
MAX_HARMONICS = 255  # they hold 99.6% of the power of a pulse of 0.3% duty
_MIN_HARMONICS = 32  # those above the Nyquist frequency help to measure the noise
_BINS_PER_HARMONIC, _MIN_BINS = 4, 128
_MAX_SAMPLES_PER_TURN = 1500  # finer sampling would gain under 2% at 0.3% duty
_FINE_SUBINTS, _FINE_HARMONICS = (4096, 2048), (8, 32)  # without an orbit, and with one
# The deep part of a long list shares twice as many sums, and loses a little of a sharp pulse.
_DEEP_FALSE_ALARMS = 30.0
_BRIGHT_PULSE_SNR = 2.5
_LARGEST_HALF = 2.0**15

Open = dict[int, Floats32]
"""The profiles of those batches of a cube's sub-integrations that are still being filled."""


@dataclass(frozen=True, eq=False)
class Timing:
    """Ties a signal's ephemeris to the samples of its beam."""

    clock: Clock
    top_delay_s: float  # at the DM that the beam is folded at

    def arrival_s(self, recorded_s: Floats) -> Floats:
        return self.clock.arrival_s(recorded_s) - self.top_delay_s

    def since_epoch_s(self, ephemeris: Ephemeris, recorded_s: Floats) -> Floats:
        return self.arrival_s(recorded_s) - ephemeris.epoch.seconds_since(self.clock.origin)

    def turns(self, ephemeris: Ephemeris, recorded_s: Floats) -> Floats:
        return ephemeris.turns(self.clock.origin, self.arrival_s(recorded_s))

    def frequency_range_hz(
        self, ephemeris: Ephemeris, start_s: float, duration_s: float
    ) -> tuple[float, float]:
        """The lowest and highest spin frequency at the telescope."""
        edges_s = start_s + np.linspace(0, duration_s, 1025 if ephemeris.orbit else 65)
        seen_hz = np.diff(self.turns(ephemeris, edges_s)) / np.diff(edges_s)
        return float(seen_hz.min()), float(seen_hz.max())


class _Shape(NamedTuple):
    harmonics: int  # that can hold signal
    kept: int  # with those that only measure the noise
    bins: int  # in a turn
    subints: int  # at most
    bands: int  # that are kept apart


class Cube:
    """One signal's fold. Sub-integrations hold whole turns, so a slow baseline adds no pulse."""

    def __init__(self, signal: Signal, header: Header, clock: Clock) -> None:
        ephemeris, period_s = signal.ephemeris, signal.ephemeris.period_s
        self.signal, self.header, self.dm = signal, header, ephemeris.dm
        self.timing = Timing(clock, self.dm * top_delay_s(header))
        finest_s = period_s / _MAX_SAMPLES_PER_TURN
        smearing_s = channel_smearing_s(header, self.dm)
        wanted_s = min(max(finest_s, smearing_s / 2), period_s / 12)
        self.downsample = 1 << int(np.log2(np.clip(wanted_s / header.tsamp_s, 1, MAX_DOWNSAMPLE)))
        tsamp_s = header.tsamp_s * self.downsample
        self.slack_s = max(1.5 * finest_s, tsamp_s, min(smearing_s, period_s / 5))
        if signal.false_alarms > _DEEP_FALSE_ALARMS:
            self.slack_s = max(self.slack_s, min(2 * self.slack_s, period_s / 5))
        self.skewness = 0.0  # of the sum of all the samples of a series
        self._sweeps_s = band_sweeps_s(header)
        self.band_delays_s: Floats = self.dm * self._sweeps_s
        self.spill = 0, 0

        shape = self._shape(period_s / max(2 * tsamp_s, 0.8 * smearing_s))
        self.harmonics = shape.harmonics

        motion = ephemeris.motion(clock.origin)[None]
        count = knot_count(motion, signal.duration_s, period_s / (4 * _bins(shape.harmonics)))
        knots_s = signal.start_s + np.linspace(0, signal.duration_s, count)
        self._pairs = self.timing.turns(ephemeris, knots_s) / 2
        self._pairs -= self._pairs[0]
        whole = self._pairs[-1]
        subints = max(2, min(shape.subints, round(whole)))
        edges = np.linspace(0, whole, subints + 1)
        if whole > 2:
            edges[1:-1] = np.rint(np.linspace(0, round(whole), subints + 1)[1:-1])
        self.edges_s: Floats = np.interp(edges, self._pairs, knots_s)
        self.times_s: Floats = (self.edges_s[1:] + self.edges_s[:-1]) / 2
        self.since_epoch_s = self.timing.since_epoch_s(ephemeris, self.times_s)
        # In samples, whose time is that of the middle of the samples that they were summed from.
        late_s = (self.downsample - 1) / 2 * header.tsamp_s
        self._first = (signal.start_s - late_s) / tsamp_s
        self._knot_spacing = signal.duration_s / (count - 1) / tsamp_s
        self._edges: Ints = np.ceil((self.edges_s - late_s) / tsamp_s).astype(np.int64)

        self._open_shape = (-(-subints // SUBINTS), 2 * shape.bins, len(self._sweeps_s))
        self._batch_edges: list[int] = [
            *self._edges[: -1 : self._open_shape[0]].tolist(),
            int(self._edges[-1]),
        ]
        # Half precision, with a scale for each sub-integration, is exact enough for any pulsar.
        self._stored = np.zeros((subints, 2 * shape.kept, 2 * shape.bands), dtype=np.float16)
        self._scales = np.zeros(subints, dtype=np.float32)

    @property
    def nbytes(self) -> int:
        """Once it is filled."""
        return self._stored.nbytes + 4 * math.prod(self._open_shape)

    @property
    def is_bright(self) -> bool:
        """Whether its single pulses would be taken for bursts."""
        turns = self.signal.duration_s / self.signal.ephemeris.period_s
        return len(self._sweeps_s) > 1 and not (
            self.signal.sigma < _BRIGHT_PULSE_SNR * math.sqrt(turns)
        )

    def band_lags_rad(self, dm: Floats | float) -> Floats:
        """How late a pulse of this DM is in each sub-band, along the last axis."""
        lags_s = np.multiply.outer(dm, self._sweeps_s) - self.band_delays_s
        return np.asarray(2 * np.pi * lags_s / self.signal.ephemeris.period_s)

    def spectrum(self) -> Complexes32:
        """Harmonics ½, 1, 1½, … of each profile: (sub-integrations, harmonics, sub-bands)."""
        return (self._stored * self._scales[:, None, None]).view(np.complex64)

    def add(self, samples: Floats32, start: int, opened: Open) -> None:
        """Fold (time, sub-band) samples into `opened`."""
        size, edges = self._open_shape[0], self._batch_edges
        end = min(bisect_left(edges, start + len(samples)), len(edges) - 1)
        for batch in range(max(bisect_right(edges, start) - 1, 0), end):
            if batch not in opened:
                opened[batch] = np.zeros(self._open_shape, dtype=np.float32)
            own = self._edges[batch * size : (batch + 1) * size + 1]
            _fold(samples, start, own, self._first, self._knot_spacing, self._pairs, opened[batch])

    def close(self, opened: Open, start: float, stop: float) -> None:
        """Move the batches that lie between these samples from `opened` into the cube."""
        for batch in list(opened):
            if start <= self._batch_edges[batch] and self._batch_edges[batch + 1] <= stop:
                self._store(batch, opened.pop(batch))

    def _store(self, batch: int, profiles: Floats32) -> None:
        rows = slice(batch * len(profiles), min((batch + 1) * len(profiles), len(self._scales)))
        spectra = fft.rfft(profiles[: rows.stop - rows.start], axis=1)
        halves = self._kept_bands(spectra[:, 1 : self._stored.shape[1] + 1])
        parts = np.ascontiguousarray(halves, dtype=np.complex64).view(np.float32)
        self._scales[rows] = np.abs(parts).max(axis=(1, 2)) / _LARGEST_HALF
        self._stored[rows] = parts / self._scales[rows, None, None].clip(1e-30)

    def _shape(self, resolved: float) -> _Shape:
        """For a beam that resolves so many harmonics."""
        harmonics, bands = int(np.clip(resolved, 1, MAX_HARMONICS)), len(self._sweeps_s)
        kept, subints = max(harmonics, _MIN_HARMONICS), SUBINTS
        if orbit := self.signal.ephemeris.orbit:  # enough to follow it through periastron
            for_orbits = _SUBINTS_PER_ORBIT * self.signal.duration_s / orbit.pb_s
            subints = max(subints, math.ceil(for_orbits / math.sqrt(1 - orbit.ecc)))
        subints = min(subints, _MAX_SUBINTS, _MAX_CELLS // (2 * kept * bands))
        return _Shape(harmonics, kept, _bins(harmonics), subints, bands)

    def _kept_bands(self, halves: Complexes32) -> Complexes32:
        return halves


class FineCube(Cube):
    """Thousands of sub-integrations, few harmonics and one band, to follow a drifting pulse."""

    def _shape(self, resolved: float) -> _Shape:
        has_orbit = self.signal.ephemeris.orbit is not None
        harmonics = int(np.clip(resolved, 1, _FINE_HARMONICS[has_orbit]))
        kept = max(harmonics, _FINE_HARMONICS[0])
        bins = 1 << (_BINS_PER_HARMONIC * kept - 1).bit_length()
        return _Shape(harmonics, kept, bins, _FINE_SUBINTS[has_orbit], 1)

    def _kept_bands(self, halves: Complexes32) -> Complexes32:
        lags_rad = np.outer(np.arange(1, halves.shape[1] + 1) / 2, self.band_lags_rad(self.dm))
        return np.asarray((halves * np.exp(1j * lags_rad)).sum(axis=2, keepdims=True), np.complex64)


def _bins(harmonics: int) -> int:
    return max(_MIN_BINS, 1 << (_BINS_PER_HARMONIC * harmonics).bit_length())


@traced
def _add_sample(samples: Memory, sample: Index, sums: Memory, cell: Index) -> None:
    for half in (0, LANES):
        at = cell * SUBBANDS + half
        sums.store(at, sums.vector(at) + samples.vector(sample * SUBBANDS + half))


@kernel_using(simd)
def _fold(
    samples: Floats32,
    start: int,
    edges: Ints,
    first: float,
    knot_spacing: float,
    cycles: Floats,
    sums: Floats32,
) -> None:
    """Add (time, sub-band) samples to `sums`, whose profile k takes those from `edges[k]` on.

    The phase is `cycles[j]` at sample `first` + j × `knot_spacing`, and linear between.
    """
    _, bins, bands = sums.shape
    one = 1 << 48  # a cycle, in fixed point
    shift = 48 - round(math.log2(bins))
    for subint in range(len(edges) - 1):
        index, end = max(start, edges[subint]), min(start + len(samples), edges[subint + 1])
        while index < end:
            knot = min(max(int((index - first) / knot_spacing), 0), len(cycles) - 2)
            stop = min(end, max(index + 1, math.ceil(first + (knot + 1) * knot_spacing)))
            rate = (cycles[knot + 1] - cycles[knot]) / knot_spacing
            phase = int((cycles[knot] + rate * (index - first - knot * knot_spacing)) % 1 * one)
            step = int(rate % 1 * one)
            for sample in range(index - start, stop - start):
                cell = phase >> shift & (bins - 1)
                if bands == SUBBANDS:
                    _add_sample(samples, sample, sums, subint * bins + cell)
                else:
                    for band in range(bands):
                        sums[subint, cell, band] += samples[sample, band]
                phase = (phase + step) & (one - 1)
            index = stop
