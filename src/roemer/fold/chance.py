"""A signal's final significance, from its first-stage peak and its refined fold.

The fold is the better test of a pulsar: it has the right orbit, and adds all harmonics in phase.
But refining lifts noise as well. So the fold's S/N is charged for every trial of the search, and
for more trials around each. The first stage assumes no pulse shape, so the two tests share the
false alarms, and the better one counts.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from roemer.arrays import Complexes, Floats
from roemer.coherent.pulse import rms_harmonic
from roemer.fold.profile import Pulse, match_pulse
from roemer.formats.stores.sifted import Signal
from roemer.significance import sigma_of_surprise, surprise_of_power

# What refinement multiplies the trials by. About twice what noise shows, since the tail is long.
_TRIALS_AROUND_ISOLATED, _TRIALS_AROUND_TEMPLATE = 1.0, 10.0
_TRIALS_AROUND_IN_PHASE = 50.0
_FIRST_STAGE_SHARE = 0.8
_TRIALS_OF_ORBITS = 1e8  # for a polynomial that becomes an orbit; noise shows far fewer
_NOISE_POWER = 5.0  # one harmonic in 150 has more
_NOISE_SNR, _SHOWN_FRACTION = 5.5, 0.5  # of refined noise; of the search's sigma
_USUAL_TRIALS = math.log(1e10)  # where the search's false alarms were too few for a float


@dataclass(frozen=True)
class Chance:
    sigma: float
    false_alarms: float
    is_refuted: bool = False  # the fold shows nothing of what the search found


def final_chance(
    signal: Signal, amplitudes: Complexes, noise: Floats, charge: float = 0.0, skewness: float = 0.0
) -> Chance:
    """From the harmonics of the refined profile, and their noise powers.

    `charge` is for the choice of its time, and `skewness` that of the sum of all its samples.
    """
    if math.isnan(signal.sigma):
        return Chance(signal.sigma, signal.false_alarms)
    searched = -float(special.log_ndtr(-signal.sigma))
    pulse = match_pulse(_without_lines(amplitudes, noise, signal.harmonics), noise)
    folded = pulse.surprise - charge - _skew_charge(pulse, len(noise), skewness)
    powers = (np.abs(amplitudes) ** 2 / noise)[: signal.harmonics]
    is_lost = surprise_of_power(powers.sum(), len(powers)) < _SHOWN_FRACTION * searched
    if is_lost and pulse.snr < min(_NOISE_SNR, _SHOWN_FRACTION * signal.sigma):
        return _chance(signal, searched, max(folded, 1.0), is_refuted=True)
    if signal.in_phase:
        # Its search has counted a plain pulse. A sharper fit would have had more trials there.
        sharpness = float(rms_harmonic(np.abs(pulse.harmonics(len(noise))) ** 2))
        dimensions = 4 if any(signal.envelope) else 1
        folded -= math.log(_TRIALS_AROUND_IN_PHASE * sharpness**dimensions)
        if folded > searched and (charge or pulse.components > 1):
            return _chance(signal, searched, folded)
        return Chance(signal.sigma, signal.false_alarms)
    around = _TRIALS_AROUND_TEMPLATE if any(signal.envelope) else _TRIALS_AROUND_ISOLATED
    first_stage = searched + math.log(_FIRST_STAGE_SHARE)
    folded += math.log((1 - _FIRST_STAGE_SHARE) / around)
    return _chance(signal, searched, max(first_stage, folded, 1.0))


def _chance(signal: Signal, searched: float, surprise: float, is_refuted: bool = False) -> Chance:
    trials = math.log(signal.false_alarms) + searched if signal.false_alarms else _USUAL_TRIALS
    false_alarms = math.exp(min(trials - surprise, 50))
    return Chance(float(sigma_of_surprise(surprise)), false_alarms, is_refuted)


def _skew_charge(pulse: Pulse, count: int, skewness: float) -> float:
    """Sparse photons have the long tail of Poisson counts, most of all under a narrow pulse."""
    drawn = np.fft.irfft(np.append(0, pulse.harmonics(count)), 4 * count + 4)
    ratio = pulse.snr * skewness * np.mean(drawn**3) / np.mean(drawn**2) ** 1.5  # excess over mean
    if not ratio > 1e-3:
        return 0.0
    return float(pulse.snr**2 * (0.5 - ((1 + ratio) * math.log1p(ratio) - ratio) / ratio**2))


def chance_with_orbit(signal: Signal, before: Chance, after: Chance) -> Chance:
    """For a signal whose search had no orbits, from its folds without one and with."""
    searched, old, new = -special.log_ndtr([-signal.sigma, -before.sigma, -after.sigma])
    if (surprise := new - math.log(_TRIALS_OF_ORBITS)) <= old:
        return before
    return _chance(signal, searched, surprise)


def _without_lines(amplitudes: Complexes, noise: Floats, seen: int) -> Complexes:
    """The fold is not zapped, and one of its high harmonics can fall on another signal's line.

    So none counts for more than the strongest of those that the search saw.
    """
    powers = np.abs(amplitudes) ** 2 / noise
    limit = max(float(powers[:seen].max()), _NOISE_POWER)
    return np.asarray(amplitudes * np.sqrt(limit / np.maximum(powers, limit)))
