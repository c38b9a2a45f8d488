"""How much of one signal's power can appear in another peak.

Under a wrong template a harmonic sweeps over a range of frequencies, and at a wrong sample rate it
may be aliased. A peak that crosses such a track can take some of its power. What is left of the
peak after all such claims decides whether it is a signal of its own.
"""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.jit import kernel
from roemer.sift.fundamental import Comb

_MEASURED_HARMONICS = 512
_GROWTH_STEP = 16  # half bins
_RAISED = 2.5  # the mean power of so many bins that noise does not reach
_ALIAS_ORDERS = 2
_SAFETY = 2.0


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where each harmonic of a signal lies under its own template, and its whole power."""

    frequency_hz: float
    low_hz: Floats
    high_hz: Floats
    power: Floats


def measure_footprint(powers: Floats32, comb: Comb, half_bin_hz: float, wander: float) -> Footprint:
    """`wander` is how far an imperfect template may spread the fundamental, in half bins."""
    count = int(min(_MEASURED_HARMONICS, max(1, (len(powers) - 1) // comb.spacing)))
    low, high, power = _lobes(
        powers, comb.spacing, count, wander + 1 / comb.harmonics, comb.harmonics
    )
    # Harmonics beyond the band are taken to be as strong as the last within it.
    if (last := power[-3:].max()) > 0:
        beyond = np.arange(count + 1, max(4 * count, 64) + 1)
        reach = (
            max(high[-1] - count * comb.spacing, count * comb.spacing - low[-1]) * beyond / count
        )
        low = np.r_[low, beyond * comb.spacing - reach]
        high = np.r_[high, beyond * comb.spacing + reach]
        power = np.r_[power, np.full(len(beyond), last)]
    return Footprint(comb.spacing * half_bin_hz, low * half_bin_hz, high * half_bin_hz, power)


@kernel
def _lobes(
    powers: Floats32, spacing: float, count: int, slack: float, known: int
) -> tuple[Floats, Floats, Floats]:
    low, high, power = np.zeros(count), np.zeros(count), np.zeros(count)
    for index in range(count):
        centre = min(int((index + 1) * spacing + 0.5), len(powers) - 1)
        reach = int(min(2 + (index + 1) * slack, max(2.0, spacing / 4)))
        floor, ceiling = (
            max(0, int(centre - spacing / 2)),
            min(len(powers), int(centre + spacing / 2)),
        )
        first, last = max(0, centre - reach), min(len(powers), centre + reach + 1)
        while (
            first - _GROWTH_STEP >= floor and powers[first - _GROWTH_STEP : first].mean() > _RAISED
        ):
            first -= _GROWTH_STEP
        while (
            last + _GROWTH_STEP <= ceiling and powers[last : last + _GROWTH_STEP].mean() > _RAISED
        ):
            last += _GROWTH_STEP
        bins, peak = (last - first) / 2, powers[first:last].max()
        excess = powers[first:last].sum() / 2 - bins
        low[index], high[index] = first, last - 1
        if index < 1.5 * known or peak > 7 + np.log(bins) or excess > 5 * np.sqrt(bins):
            power[index] = max(peak, excess)
    return low, high, power


def leaked_power(
    footprint: Footprint,
    frequency_hz: Floats,
    harmonics: Ints,
    tracks: Floats,
    sample_rate_hz: Floats,
    duration_s: float,
    doubt: float,
) -> Floats32:
    """An upper estimate of the signal's power in each harmonic of each peak: (peaks, 16).

    Each row of `tracks` bounds two Doppler factors over time, both over the signal's own: that of
    the peak's template, then that of a fixed frequency. `doubt` is the relative error of the
    signal's frequency where its template is not known to hold.
    """
    return _leaks(
        footprint.frequency_hz, footprint.low_hz, footprint.high_hz, footprint.power,
        frequency_hz, harmonics, tracks, sample_rate_hz, duration_s, doubt,
    )  # fmt: skip


@kernel
def _leaks(
    spacing_hz: float,
    low_hz: Floats,
    high_hz: Floats,
    power: Floats,
    frequency_hz: Floats,
    harmonics: Ints,
    tracks: Floats,
    sample_rate_hz: Floats,
    duration_s: float,
    doubt: float,
) -> Floats32:
    leaks = np.zeros((len(frequency_hz), 16), dtype=np.float32)
    for peak in range(len(frequency_hz)):
        own_low, own_high, fixed_low, fixed_high = tracks[peak]
        for harmonic in range(harmonics[peak]):
            tone_hz = (harmonic + 1) * frequency_hz[peak]
            for alias in range(-_ALIAS_ORDERS, _ALIAS_ORDERS + 1):
                image_hz = alias * sample_rate_hz[peak]
                one = abs(tone_hz * own_low + image_hz * (fixed_low if alias > 0 else fixed_high))
                other = abs(
                    tone_hz * own_high + image_hz * (fixed_high if alias > 0 else fixed_low)
                )
                first, last = min(one, other), max(one, other)
                swept = abs(
                    tone_hz * (own_high - own_low) - abs(image_hz) * (fixed_high - fixed_low)
                )
                below = int((first + last) / 2 / spacing_hz)
                for lobe in range(max(0, below - 1), min(below + 1, len(power))):
                    slack_hz = doubt * high_hz[lobe]
                    gap = (max(low_hz[lobe] - last, first - high_hz[lobe]) - slack_hz) * duration_s
                    spread = (swept - (high_hz[lobe] - low_hz[lobe]) - 2 * slack_hz) * duration_s
                    # A sweep over w bins leaves at most about 1/√w in one, and tails fall as 1/Δ².
                    share = min(1 / np.sqrt(max(spread, 1.0)), 1 / (1 + 4 * max(gap, 0.0) ** 2))
                    leaks[peak, harmonic] += _SAFETY * share * power[lobe]
    return leaks
