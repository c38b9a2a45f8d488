"""A beam's series with a bright signal's pulses cut out.

Pulses that vary, null, drift or scintillate put power at frequencies that no model predicts. But
all of it arrives within the pulse window, where another pulsar has only a small part of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.formats.stores.series import Series
from roemer.formats.stores.sifted import Signal
from roemer.jit import kernel
from roemer.orbit.demodulation import knot_count

_BINS = 512
_ON_SIGMA = 3.5
_FAINTEST = 0.003  # of the peak: fainter wings are left in
_MAX_WINDOW = 0.6  # of a turn; a wider pulse loses only its brightest part
_MIN_FILL_SAMPLES = 64
_TURNS_PER_FILL = 2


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
    window = _pulse_window(profile, noise)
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
    return samples, _phase_bins(len(samples), _knots(knots_s, series, dm_index, start), turns)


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
    return knots_s, turns - np.floor(turns[0]) + 1  # positive, so that truncation finds the bin


def _knots(knots_s: Floats, series: Series, dm_index: int, start: int) -> Floats:
    """In samples from `start`. A sample's time is the middle of those that it was summed from."""
    downsample = series.plan.downsamples[dm_index]
    return np.asarray((knots_s / series.plan.tsamp_s - (downsample - 1) / 2) / downsample - start)


def _pulse_window(profile: Floats, noise: float) -> Bools:
    window = np.zeros(_BINS, dtype=bool)
    faintest = _FAINTEST * np.ptp(profile)
    for width in (1, 5, 21):
        # What a narrower pass has found must not spill into its neighbours.
        rest = np.where(window, np.quantile(profile, 0.25), profile)
        smooth = ndimage.uniform_filter1d(rest, width, mode="wrap")
        sigma = noise / np.sqrt(width)
        excess = smooth - (np.quantile(smooth, 0.25) + 0.67 * sigma)
        window |= excess > max(_ON_SIGMA * sigma, faintest)
    # Single pulses stray further than their mean shows.
    window = ndimage.maximum_filter1d(window, 3 + 2 * (int(window.sum()) // 16), mode="wrap")
    if window.mean() > _MAX_WINDOW:
        smooth = ndimage.uniform_filter1d(profile, 21, mode="wrap")
        window &= smooth > np.quantile(smooth, 1 - _MAX_WINDOW)
    return window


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
        bins = _phase_bins(len(samples), _knots(gate.knots_s, self, index, start), gate.turns)
        turn = gate.signal.ephemeris.period_s / (self.plan.tsamp_s * self.plan.downsamples[index])
        step = max(_MIN_FILL_SAMPLES, int(_TURNS_PER_FILL * turn))
        _fill(samples, self.window(index)[bins], step)
        return samples

    def zero_dm(self, downsample: int, start: int, stop: int) -> Floats32:
        return self._series.zero_dm(downsample, start, stop)


@kernel
def _phase_bins(count: int, knots: Floats, turns: Floats) -> np.ndarray:
    bins = np.empty(count, dtype=np.int16)
    first = 0
    for knot in range(len(knots) - 1):
        last = count if knot == len(knots) - 2 else min(count, max(0, int(knots[knot + 1])))
        step = _BINS * (turns[knot + 1] - turns[knot]) / (knots[knot + 1] - knots[knot])
        start, own = _BINS * turns[knot] + step * (first - knots[knot]), bins[first:last]
        for index in range(len(own)):
            own[index] = int(start + step * index) & (_BINS - 1)
        first = last
    return bins


@kernel
def _fold(samples: Floats32, bins: np.ndarray) -> tuple[Floats, Floats]:
    sums, counts = np.zeros(_BINS), np.zeros(_BINS)
    for index in range(len(samples)):
        sums[bins[index]] += samples[index]
        counts[bins[index]] += 1
    return sums, counts


@kernel
def _fill(samples: Floats32, cut: Bools, step: int) -> None:
    """With a line between the means of the kept samples in neighbouring steps."""
    time, level, done = 0.0, np.nan, 0
    for first in range(0, len(samples), step):
        total, moment, count = 0.0, 0.0, 0
        for index in range(first, min(first + step, len(samples))):
            if not cut[index]:
                total, moment, count = total + samples[index], moment + index, count + 1
        if count:
            next_time, next_level = moment / count, total / count
            slope = 0.0 if np.isnan(level) else (next_level - level) / (next_time - time)
            for index in range(done, int(next_time)):
                if cut[index]:
                    samples[index] = next_level + slope * (index - next_time)
            time, level, done = next_time, next_level, int(next_time)
    for index in range(done, len(samples)):
        if cut[index]:
            samples[index] = 0.0 if np.isnan(level) else level
