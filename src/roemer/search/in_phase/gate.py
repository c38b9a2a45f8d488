"""Cut out a bright pulsar's pulses, where they vary from one to the next.

Taking out its harmonics leaves that variation. It is noise that comes only at one phase, and so it
would match many combs of nearly the same spin, or of one in a simple ratio.
"""

import math

import numpy as np
from scipy import fft, ndimage

from roemer.arrays import Complexes32
from roemer.search.in_phase.amplitudes import Amplitudes

_EDGE = 0.01  # of the pulse's height
_MOST_CUT = 0.7
_SIGMA = 4.0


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
