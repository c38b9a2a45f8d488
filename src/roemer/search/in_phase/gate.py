"""Cut out of the series what would match many combs: bursts, and a bright pulsar's variation.

A burst lies on some comb of every slow spin. And taking out a pulsar's harmonics leaves the changes
from pulse to pulse, as noise that comes only at one phase.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from roemer.arrays import Complexes32, Floats
from roemer.search.in_phase.amplitudes import Amplitudes
from roemer.search.in_phase.ladder import DECAY
from roemer.search.in_phase.match import REACH, Train

_EDGE = 0.01  # of the pulse's height
_MOST_CUT = 0.7
_SIGMA = 4.0
_BURST_SIGMA, _MOST_BURSTS = 4.0, 4
_BURST_REACH = 3  # pulse widths on each side


def cut_pulses(amplitudes: Amplitudes, spin_bins: float, harmonics: Complexes32) -> None:
    """`harmonics` have just been removed from `amplitudes`."""
    size = 4 * len(harmonics) + 4
    profile = fft.irfft(np.r_[0, harmonics], size) * size / math.sqrt(2 * len(harmonics))
    profile -= np.median(profile)
    on = ndimage.maximum_filter1d(profile > max(_SIGMA, _EDGE * profile.max()), 9, mode="wrap")
    if not 0 < on.mean() < _MOST_CUT:
        return
    # The band of the harmonics is enough, and its samples are about as long as a pulse's features.
    bins = min(int(spin_bins * (len(harmonics) + 1)), amplitudes.bins - 1)
    length = fft.next_fast_len(2 * bins + 2, real=True)
    samples = fft.irfft(amplitudes.lowest(bins), length)
    is_on = on[np.floor(spin_bins * fft.fftfreq(length) * size + 0.5).astype(np.int64) % size]
    inside, outside = samples[is_on], samples[~is_on]
    if len(inside) and inside.var() > outside.var() * (1 + _SIGMA * math.sqrt(2 / len(inside))):
        samples[is_on] = 0
        amplitudes.set_lowest(fft.rfft(samples)[:bins])


def without_bursts(
    amplitudes: Amplitudes, train: Train, gain: Callable[[Floats], Floats], fill: float
) -> tuple[float, Floats]:
    """The train's S/N without the few turns that stand far above the rest, and their times.

    Times are fractions of the transform's span from its middle, of which `fill` holds data.
    """
    bins, length = _band(amplitudes, train)
    numbers = np.arange(bins, dtype=np.float64)
    shape = np.exp(-DECAY * (numbers * train.duty / train.spin_bins) ** 2) * gain(numbers)
    shape *= length * math.sqrt(fill / (2 * shape @ shape))
    matched = fft.irfft(amplitudes.lowest(bins) * shape.astype(np.float32), length)
    turns = np.arange(-math.ceil(train.spin_bins), train.spin_bins)
    times = (turns + train.phase % 1) / train.spin_bins
    times = times[(times >= -0.5) & (times < fill - 0.5)]
    snrs = matched[np.rint(times * length).astype(np.int64)]
    typical = np.median(snrs)
    scatter = max(1.0, 1.48 * float(np.median(np.abs(snrs - typical))))
    bursts = np.argsort(-snrs)[:_MOST_BURSTS]
    bursts = bursts[snrs[bursts] > typical + _BURST_SIGMA * scatter]
    return train.snr * float(1 - np.sum(snrs[bursts] - typical) / snrs.sum()), times[bursts]


def cut_bursts(amplitudes: Amplitudes, train: Train, times: Floats) -> None:
    bins, length = _band(amplitudes, train)
    samples = fft.irfft(amplitudes.lowest(bins), length)
    reach = math.ceil(_BURST_REACH * train.duty / train.spin_bins * length)
    samples[
        np.rint(times[:, None] * length + np.arange(-reach, reach + 1)).astype(int) % length
    ] = 0
    amplitudes.set_lowest(fft.rfft(samples)[:bins])


def _band(amplitudes: Amplitudes, train: Train) -> tuple[int, int]:
    """The bins that hold the train, and a length that samples them twice over."""
    bins = min(int(train.spin_bins * REACH / train.duty), amplitudes.bins - 1)
    return bins, fft.next_fast_len(4 * bins, real=True)
