"""Whether two signals, one of them at least with an orbit, are one pulsar.

Their spins being near a simple ratio shows nothing. Either their phases keep step, or they take
turns: a pulsar has one spin at a time, so two orbits that each follow it for a while do not show
it at once.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from roemer.arrays import Floats
from roemer.formats.stores.series import Series
from roemer.formats.stores.sifted import Signal
from roemer.sift.gated import fold_parts

_TIMES = 512
_MOST_DIVISOR, _MOST_DIVISOR_IN_TURNS = 4, 2
_IN_STEP = 0.5  # of the amplitude of the lowest harmonic that they share
_LEAST_SPEED = 2e-4  # v/c that the true orbit may have beyond the two that were fitted
_PARTS, _MOST_HARMONICS = 16, 16
_TURN_SIGMA = 3.0


def spin_ratio(signal: Signal, other: Signal, series: Series) -> Fraction | None:
    """The first one's spin over the other's, if they are one pulsar."""
    start_s = max(signal.start_s, other.start_s)
    span_s = min(one.start_s + one.duration_s for one in (signal, other)) - start_s
    if span_s < min(signal.duration_s, other.duration_s) / 2:
        return None
    times_s = series.clock.arrival_s(start_s + np.linspace(0, span_s, _TIMES))
    own, theirs = (one.ephemeris.turns(series.clock.origin, times_s) for one in (signal, other))
    quotient = float((own[-1] - own[0]) / (theirs[-1] - theirs[0]))
    speed = _LEAST_SPEED + 2 * sum(np.ptp(steps) / steps.mean() for steps in np.diff([own, theirs]))
    for divisor in range(1, _MOST_DIVISOR + 1):
        multiple = round(divisor * max(quotient, 1 / quotient))
        ratio = Fraction(multiple, divisor) if quotient > 1 else Fraction(divisor, multiple)
        if abs(quotient / ratio - 1) > speed:
            continue
        apart = ratio.denominator * own - ratio.numerator * theirs
        if _amplitude_in_step(apart) > _IN_STEP:
            return ratio
        if max(ratio.numerator, ratio.denominator) <= _MOST_DIVISOR_IN_TURNS:
            shared = [replace(one, start_s=start_s, duration_s=span_s) for one in (signal, other)]
            return ratio if _take_turns(*(_snrs_in_time(one, series) for one in shared)) else None
    return None


def _amplitude_in_step(apart_turns: Floats) -> float:
    """The mean of exp(2πi · `apart_turns`), with straight lines between those."""
    steps = np.diff(apart_turns)
    return float(abs(np.mean(np.exp(2j * np.pi * (apart_turns[:-1] + steps / 2)) * np.sinc(steps))))


def _snrs_in_time(signal: Signal, series: Series) -> Floats:
    """Of each part, against the mean profile. The noise is measured at right angles to that."""
    dm_index = int(np.abs(series.plan.dms - signal.ephemeris.dm).argmin())
    count = min(signal.harmonics, _MOST_HARMONICS)
    parts = np.fft.rfft(fold_parts(series, signal, dm_index, _PARTS))[:, 1 : count + 1]
    matched = parts * parts.sum(axis=0).conj()
    return np.asarray(matched.real.sum(axis=1) / np.sqrt(matched.imag.var(axis=0).sum() + 1e-30))


def _take_turns(snrs: Floats, other_snrs: Floats) -> bool:
    """Whether, in some stretch of time, one is stronger than elsewhere and the other weaker."""
    first, last = np.triu_indices(len(snrs))
    length = last + 1 - first
    error = np.sqrt(np.maximum(length * (1 - length / len(snrs)), 0.5))
    sums = np.cumsum([np.r_[0, one - one.mean()] for one in (snrs, other_snrs)], axis=1)
    own, theirs = (sums[:, last + 1] - sums[:, first]) / error
    return bool(np.any((own * theirs < 0) & (np.minimum(abs(own), abs(theirs)) > _TURN_SIGMA)))
