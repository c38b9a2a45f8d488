"""Sparse counts, in which a few photons that fall together pass for a narrow pulse."""

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.formats.stores.peaks import Peaks
from roemer.jit import kernel
from roemer.significance import gaussian_snr, power_of_surprise, surprise_of_power

SLIGHT_SKEWNESS = 1e-3  # that of a million counts

_SKEW_PARTS = 7
_SUM_SKEW = 0.1  # tests/search/test_counts.py measures it
_POISSON_SURPRISE = 30.0  # from here on, a sum's tail is that of its narrowest pulse
_MOST_SURPRISE = 600.0


def shot_skewness(samples: Floats32) -> float:
    """That of the sum of these samples, from their second differences, which leave pulses out.

    It is the median of some parts, so that a few spikes do not pass for sparse counts.
    """
    squares, cubes = np.array([_moments(part) for part in np.array_split(samples, _SKEW_PARTS)]).T
    live = squares > 0.01 * np.median(squares)
    if not live.any():
        return 0.0
    # The differences have 6 times the variance, and 6 times the third cumulant.
    parts = cubes[live] / 6 / (squares[live] / 6) ** 1.5
    return max(float(np.median(parts) / np.sqrt(live.sum())), 0.0)


@kernel
def _moments(samples: Floats32) -> tuple[float, float]:
    squares = cubes = 0.0
    before, here, after = samples[:-2], samples[1:-1], samples[2:]
    for index in range(len(here)):
        bend = np.float64(here[index] + here[index] - before[index] - after[index])
        squares, cubes = squares + bend * bend, cubes + bend * bend * bend
    return squares, cubes


def sum_surprise(power: Floats, harmonics: Floats, skewness: float) -> Floats:
    """As `surprise_of_power`. Triples of harmonics give a sum of them a longer tail."""
    plain = surprise_of_power(power, harmonics)
    own = _SUM_SKEW * skewness * np.sqrt((harmonics - 1) * plain.clip(max=_POISSON_SURPRISE))
    return gaussian_snr(np.sqrt(plain), own) ** 2


def as_in_gaussian_noise(peaks: Peaks, skewness: float) -> Peaks:
    """With the powers that would be as rare there."""
    if skewness < SLIGHT_SKEWNESS:
        return peaks
    power, harmonics = peaks["power"].astype(np.float64), peaks["harmonics"].astype(np.float64)
    surprise = sum_surprise(power, harmonics, skewness).clip(1)
    own = power_of_surprise(surprise.clip(max=_MOST_SURPRISE), harmonics)
    kept = ((own + (surprise - _MOST_SURPRISE).clip(0)) / power).clip(max=1)
    peaks = peaks.copy()
    peaks["power"] *= kept
    peaks["powers"] *= kept[:, None]
    return peaks
