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
_CLEAR_POWER, _STRONG_POWER = 8.0, 20.0
_STEP = 16  # half bins by which a lobe grows
_RAISED = 2.5  # the mean power of so many bins that noise does not reach
_LAST_HARMONICS = 16
_ALIAS_ORDERS = 2
_TIMES_PER_PASS = 6  # fewer cannot follow a track
SAFETY = 2.0


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where each harmonic of a signal lies under its own template, and its whole power."""

    frequency_hz: float
    low_hz: Floats
    high_hz: Floats
    power: Floats

    def is_fundamental(self, frequency_hz: float) -> bool:
        return bool(self.low_hz[0] <= frequency_hz <= self.high_hz[0])

    def strong_lobes(self) -> Floats:
        """Rows of the lowest frequency, the highest frequency and the power."""
        return np.column_stack([self.low_hz, self.high_hz, self.power])[self.power > _CLEAR_POWER]


def unclaimed(powers: Floats32, leaks: Floats32 | float) -> Floats32:
    """Amplitudes add, and a claimed harmonic keeps the mean power of noise."""
    left = np.maximum(np.sqrt(powers) - np.sqrt(leaks), 0) ** 2
    return np.asarray(np.maximum(left, np.minimum(powers, 1)))


def measure_footprint(powers: Floats32, comb: Comb, half_bin_hz: float, wander: float) -> Footprint:
    """`wander` is how far an imperfect template may spread the fundamental, in half bins."""
    count = int(min(_MEASURED_HARMONICS, max(1, (len(powers) - 1) // comb.spacing)))
    low, high, power = _lobes(powers, comb.spacing, count, comb.harmonics, wander)
    if (own := _own_harmonics(power, comb.harmonics)) < count:
        low, high, power, count = low[:own], high[:own], power[:own], own
        power[-2:] = 0  # and so nothing is guessed beyond
    # Whitening and clipping take most from a bright signal's first harmonics, unevenly over DM.
    known = power[: comb.harmonics]
    known[:] = np.maximum.accumulate(known[::-1])[::-1]
    # Beyond the band, harmonics are taken to keep their strength for an octave, and then to fade.
    beyond = np.arange(count + 1, max(4 * count, 32) + 1)
    guess = power[-2 if count > 3 else -1 :].max() * np.minimum(1, (2 * count / beyond) ** 2)
    beyond, guess = beyond[guess > _STRONG_POWER], guess[guess > _STRONG_POWER]
    if len(beyond):
        reach = (high[-1] - low[-1]) / 2 * beyond / count + beyond * (wander + 1 / comb.harmonics)
        low = np.r_[low, beyond * comb.spacing - reach]
        high = np.r_[high, beyond * comb.spacing + reach]
        power = np.r_[power, guess]
    return Footprint(comb.spacing * half_bin_hz, low * half_bin_hz, high * half_bin_hz, power)


def _own_harmonics(power: Floats, known: int) -> int:
    """How many belong to it. A line far beyond the last that show is another signal's."""
    shown = np.convolve(power > 0, np.ones(_LAST_HARMONICS))[: len(power)]
    has_ended = (shown < _LAST_HARMONICS / 4) & (np.arange(len(power)) >= 4 * max(known, 4))
    return int(has_ended.argmax()) if has_ended.any() else len(power)


@kernel
def _lobes(
    powers: Floats32, spacing: float, count: int, known: int, wander: float
) -> tuple[Floats, Floats, Floats]:
    """A harmonic gets a wide lobe where it clearly has power, and a narrow one if only known."""
    low, high, power = np.zeros(count), np.zeros(count), np.zeros(count)
    for index in range(count):
        number = index + 1
        centre = min(int(number * spacing + 0.5), len(powers) - 1)
        floor = max(0, int(centre - spacing / 2))
        ceiling = min(len(powers), int(centre + spacing / 2))
        reach = int(2 + number * (1 / known + wander))
        first, last = max(floor, centre - reach), min(ceiling, centre + reach + 1)
        while first - _STEP >= floor and powers[first - _STEP : first].mean() > _RAISED:
            first -= _STEP
        while last + _STEP <= ceiling and powers[last : last + _STEP].mean() > _RAISED:
            last += _STEP
        bins, peak = (last - first) / 2, powers[first:last].max()
        excess = powers[first:last].sum() / 2 - bins
        if peak > _CLEAR_POWER + np.log(bins) or excess > 4 + 4 * np.sqrt(bins):
            power[index] = max(peak, excess)
        else:
            first, last = max(0, centre - 2), centre + 3
            power[index] = powers[first:last].max() if index < 1.5 * known else 0.0
        low[index], high[index] = first, last - 1
    return low, high, power


def leaked_power(
    footprint: Footprint,
    frequency_hz: Floats,
    harmonics: Ints,
    tracks: Floats,
    sample_rate_hz: Floats,
    duration_s: float,
    doubt: float,
    courses: Floats,
) -> Floats32:
    """An upper estimate of the signal's power in each harmonic of each peak: (peaks, 16).

    Each row of `tracks` bounds two Doppler factors over time, both over the signal's own: that of
    the peak's template, then that of a fixed frequency. `doubt` is the relative error of the
    signal's frequency where its template is not known to hold. `courses` has the first of those
    factors at even times, or no columns. It is for a signal that is known to follow its template.
    """
    return _leaks(
        footprint.frequency_hz, footprint.low_hz, footprint.high_hz, footprint.power,
        frequency_hz, harmonics, tracks, sample_rate_hz, duration_s, doubt, courses,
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
    courses: Floats,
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
                    kept = min(1 / np.sqrt(max(spread, 1.0)), 1 / (1 + 4 * max(gap, 0.0) ** 2))
                    if not alias and courses.shape[1] and gap <= 0:
                        centre_hz = (low_hz[lobe] + high_hz[lobe]) / 2
                        apart = (tone_hz * courses[peak] - centre_hz) * duration_s
                        width = (high_hz[lobe] - centre_hz) * duration_s
                        kept = min(kept, time_in_step(apart, width) ** 2)
                    leaks[peak, harmonic] += SAFETY * kept * power[lobe]
    return leaks


@kernel
def time_in_step(apart: Floats, width: float) -> float:
    """About the most of one tone's amplitude that a sum along another can take.

    They are `apart` by so many Fourier bins at even times, give or take `width`. They add up only
    while they stay within a part of a turn, which for a fraction q of the time is about 1/q bins.
    """
    steps = np.diff(apart)
    passes = 1 + np.count_nonzero(steps[1:] * steps[:-1] < 0)
    if passes > len(apart) // _TIMES_PER_PASS:
        return 1.0
    low, high = 1e-3, 1.0
    for _ in range(8):
        fraction = np.sqrt(low * high)
        reach, inside = width + passes / (2 * fraction), 0.0
        for index in range(len(steps)):
            first, last = min(apart[index], apart[index + 1]), max(apart[index], apart[index + 1])
            last += 1e-6
            inside += max(min(last, reach) - max(first, -reach), 0.0) / (last - first)
        low, high = (fraction, high) if inside > fraction * len(steps) else (low, fraction)
    return high
