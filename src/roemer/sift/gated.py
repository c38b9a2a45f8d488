"""A bright signal's pulse window, and the beam's series with that cut out."""

from dataclasses import dataclass, replace

import numpy as np

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.coherent.gate import cut_out, phase_bins, pulse_window
from roemer.formats.stores.series import Series
from roemer.formats.stores.sifted import Signal
from roemer.jit import kernel
from roemer.orbit.demodulation import knot_count

_BINS = 512


@dataclass(frozen=True, eq=False)
class Gate:
    """The pulse window of one signal, during its segment."""

    signal: Signal
    knots_s: Floats  # recorded times, evenly spaced
    turns: Floats  # at those times
    window: Bools  # over phase, at the signal's own DM
    snr: float  # of the fold

    def window_at(self, dm: float, sweep_s: float, tsamp_s: float) -> Bools:
        """At a wrong DM the highest channel's pulse stays put, and the others trail or lead it."""
        ephemeris = self.signal.ephemeris
        bins_per_s = _BINS / ephemeris.period_s
        lag = (ephemeris.dm - dm) * sweep_s * bins_per_s
        blur = tsamp_s / 2 * bins_per_s
        first, last = round(min(lag, 0) - blur), round(max(lag, 0) + blur)
        shifts = np.arange(first, min(last, first + _BINS) + 1)
        window = np.zeros(_BINS, dtype=bool)
        window[(np.flatnonzero(self.window)[:, None] + shifts) % _BINS] = True
        return window


def find_gate(series: Series, signal: Signal, dm_index: int) -> Gate:
    profile, filled = fold_profile(series, signal, dm_index)
    noise = 1.4826 * np.median(np.abs(np.diff(profile[filled], append=profile[0]))) / np.sqrt(2)
    # Where the period is a whole number of samples, few bins are filled, and the rest follow them.
    noise = float(noise * np.sqrt(_BINS / len(filled))) or 1e-30
    window = pulse_window(profile, noise)
    excess = (profile - np.median(profile[~window]))[window]
    snr = float(np.linalg.norm(excess) / noise)
    return Gate(signal, *_track(series, signal), window, snr)


def fold_profile(series: Series, signal: Signal, dm_index: int) -> tuple[Floats, Ints]:
    """And the bins that samples fell in."""
    return _profile(*_fold(*_phased_samples(series, signal, dm_index)))


def fold_parts(series: Series, signal: Signal, dm_index: int, count: int) -> Floats:
    """The profiles of so many equal parts of the signal's segment."""
    samples, bins = (
        np.array_split(one, count) for one in _phased_samples(series, signal, dm_index)
    )
    return np.array([_profile(*_fold(*part))[0] for part in zip(samples, bins, strict=True)])


def _phased_samples(series: Series, signal: Signal, dm_index: int) -> tuple[Floats32, np.ndarray]:
    knots_s, turns = _track(series, signal)
    tsamp_s = series.plan.tsamp_s * series.plan.downsamples[dm_index]
    start, stop = (round(time_s / tsamp_s) for time_s in knots_s[[0, -1]])
    samples = series.trial(dm_index, start, stop)
    return samples, phase_bins(len(samples), _knots(knots_s, series, dm_index, start), turns, _BINS)


def _profile(sums: Floats, counts: Floats) -> tuple[Floats, Ints]:
    filled = np.flatnonzero(counts)
    means = sums[filled] / counts[filled]
    return np.asarray(np.interp(np.arange(_BINS), filled, means, period=_BINS)), filled


def _track(series: Series, signal: Signal) -> tuple[Floats, Floats]:
    """Evenly spaced recorded times, and the signal's turns at those."""
    ephemeris, clock = signal.ephemeris, series.clock
    tolerance_s = ephemeris.period_s / _BINS
    count = knot_count(ephemeris.motion(clock.origin)[None], signal.duration_s, tolerance_s)
    knots_s = signal.start_s + np.linspace(0, signal.duration_s, count)
    turns = ephemeris.turns(clock.origin, clock.arrival_s(knots_s))
    return knots_s, turns - np.floor(turns[0])


def _knots(knots_s: Floats, series: Series, dm_index: int, start: int) -> Floats:
    """In samples from `start`. A sample's time is the middle of those that it was summed from."""
    downsample = series.plan.downsamples[dm_index]
    return np.asarray((knots_s / series.plan.tsamp_s - (downsample - 1) / 2) / downsample - start)


class GatedSeries(Series):
    """Within the window, each sample is replaced by the level of those outside it.

    It may hold only some of the DM `trials`.
    """

    def __init__(self, series: Series, gate: Gate, trials: slice = slice(0, None)) -> None:
        plan = series.plan
        self.plan = replace(plan, dms=plan.dms[trials], downsamples=plan.downsamples[trials])
        self.clock, self._series, self._gate, self._first = series.clock, series, gate, trials.start

    def window(self, index: int) -> Bools:
        tsamp_s = self.plan.tsamp_s * self.plan.downsamples[index]
        return self._gate.window_at(self.plan.dms[index], self.plan.sweep_s, tsamp_s)

    def trial(self, index: int, start: int, stop: int) -> Floats32:
        gate, samples = self._gate, self._series.trial(self._first + index, start, stop).copy()
        bins = phase_bins(len(samples), _knots(gate.knots_s, self, index, start), gate.turns, _BINS)
        turn = gate.signal.ephemeris.period_s / (self.plan.tsamp_s * self.plan.downsamples[index])
        cut_out(samples, self.window(index)[bins], turn)
        return samples

    def zero_dm(self, downsample: int, start: int, stop: int) -> Floats32:
        return self._series.zero_dm(downsample, start, stop)


@kernel
def _fold(samples: Floats32, bins: np.ndarray) -> tuple[Floats, Floats]:
    sums, counts = np.zeros(_BINS), np.zeros(_BINS)
    for index in range(len(samples)):
        sums[bins[index]] += samples[index]
        counts[bins[index]] += 1
    return sums, counts
