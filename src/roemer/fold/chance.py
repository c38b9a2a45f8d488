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

from roemer.arrays import Floats
from roemer.fold.profile import Complexes, match_pulse
from roemer.formats.stores.sifted import Signal
from roemer.significance import sigma_of_surprise

# What refinement multiplies the trials by. About twice what noise shows, since the tail is long.
_TRIALS_AROUND_ISOLATED, _TRIALS_AROUND_TEMPLATE = 5.0, 50.0
_FIRST_STAGE_SHARE = 0.8
_TRIALS_OF_ORBITS = 1e8  # for a polynomial that becomes an orbit; noise shows far fewer
_NOISE_POWER = 5.0  # one harmonic in 150 has more


@dataclass(frozen=True)
class Chance:
    sigma: float
    false_alarms: float


def final_chance(signal: Signal, amplitudes: Complexes, noise: Floats) -> Chance:
    """From the harmonics of the refined profile, and their noise powers."""
    if signal.in_phase:
        return Chance(signal.sigma, signal.false_alarms)
    searched = -float(special.log_ndtr(-signal.sigma))
    snr = match_pulse(_without_lines(amplitudes, noise, signal.harmonics), noise).snr
    around = _TRIALS_AROUND_TEMPLATE if any(signal.envelope) else _TRIALS_AROUND_ISOLATED
    surprise = max(
        searched + math.log(_FIRST_STAGE_SHARE),
        snr**2 / 2 + math.log((1 - _FIRST_STAGE_SHARE) / around),
        1.0,
    )
    false_alarms = signal.false_alarms * math.exp(searched - surprise)
    return Chance(float(sigma_of_surprise(surprise)), false_alarms)


def chance_with_orbit(signal: Signal, before: Chance, after: Chance) -> Chance:
    """For a signal whose search had no orbits, from its folds without one and with."""
    searched, old, new = -special.log_ndtr([-signal.sigma, -before.sigma, -after.sigma])
    if (surprise := new - math.log(_TRIALS_OF_ORBITS)) <= old:
        return before
    false_alarms = signal.false_alarms * math.exp(searched - surprise)
    return Chance(float(sigma_of_surprise(surprise)), false_alarms)


def _without_lines(amplitudes: Complexes, noise: Floats, seen: int) -> Complexes:
    """The fold is not zapped, and one of its high harmonics can fall on another signal's line.

    So none counts for more than the strongest of those that the search saw.
    """
    powers = np.abs(amplitudes) ** 2 / noise
    limit = max(float(powers[:seen].max()), _NOISE_POWER)
    return np.asarray(amplitudes * np.sqrt(limit / np.maximum(powers, limit)))
