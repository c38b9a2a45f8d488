"""What the sweep in phase knows of a crowded trial.

A sum of powers may cross the lines of several pulsars, and so may any dense comb. The sweep took
each train out before it found the next, so its list says whose each line is.
"""

from dataclasses import dataclass, replace

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.coherent.pulse import gaussian_harmonics
from roemer.formats.stores.peaks import Pulses, SearchResult
from roemer.sift.footprint import SAFETY, unclaimed
from roemer.sift.spectrum import Spectrum

_SURE_FALSE_ALARMS = 1e-3
_MOST_TRAINS = 128
_LINE_BINS = 1.5  # on either side
_OWN_FRACTION = 0.5  # of a peak's power
_LINE_POWER, _NOISE_POWER, _MOST_STRAY_LINES = 30.0, 2.5, 3
_SIMPLE_NUMBERS = np.arange(1, 5)


@dataclass(frozen=True, eq=False)
class Crowd:
    """The train that a peak belongs to, if any, and the lines of all the others."""

    own: np.void | None
    lines_hz: Floats
    powers: Floats
    reach_hz: float

    def leaks(self, peak: np.void) -> Floats32:
        """The power that the others may have in each of a sum's harmonics."""
        leaks = np.zeros(len(peak["powers"]), dtype=np.float32)
        tones_hz = peak["frequency_hz"] * np.arange(1, peak["harmonics"] + 1)
        is_near = np.abs(tones_hz[:, None] - self.lines_hz) < self.reach_hz
        leaks[: len(tones_hz)] = is_near @ self.powers
        return leaks

    def without_others(self, spectrum: Spectrum) -> Spectrum:
        """A copy."""
        rest = replace(spectrum, powers=spectrum.powers.copy())
        for line_hz, power in zip(self.lines_hz, self.powers, strict=True):
            lobe = rest.lobe(line_hz - self.reach_hz, line_hz + self.reach_hz)
            lobe[:] = unclaimed(lobe, power)
        return rest


def crowd_around(result: SearchResult, peak: np.void, duration_s: float) -> Crowd:
    """For one of the result's sums or trains."""
    trains, reach_hz = _sure_trains(result, peak), _LINE_BINS / duration_s
    own = _owner(trains, peak, reach_hz) if "powers" in (peak.dtype.names or ()) else peak
    lines_hz, powers = [np.zeros(0)], [np.zeros(0)]
    for train in trains:
        if own is None or not _in_simple_ratio(train, own, duration_s):
            shape = gaussian_harmonics(float(train["duty"]), 2 * int(train["harmonics"])) ** 2
            lines_hz.append(train["frequency_hz"] * np.arange(1, len(shape) + 1))
            powers.append(SAFETY * train["snr"] ** 2 / 2 * shape / shape.sum())
    all_hz, all_powers = np.concatenate(lines_hz), np.concatenate(powers)
    return Crowd(own, all_hz[all_powers > 1], all_powers[all_powers > 1], reach_hz)


def stray_lines(peak: np.void) -> Floats32:
    """As leaks, the weaker of a few lines far apart with noise between, which no pulse gives.

    Each is strong enough to have a peak of its own.
    """
    powers, leaks = peak["powers"][: peak["harmonics"]], np.zeros(len(peak["powers"]), np.float32)
    numbers = np.flatnonzero(powers > _LINE_POWER) + 1
    if not 2 <= len(numbers) <= _MOST_STRAY_LINES:
        return leaks
    is_sparse = numbers[-1] / np.gcd.reduce(numbers) > 2 * len(numbers)
    if is_sparse and np.delete(powers, numbers - 1).mean() < _NOISE_POWER:
        leaks[numbers - 1] = powers[numbers - 1]
        leaks[powers.argmax()] = 0
    return leaks


def _sure_trains(result: SearchResult, peak: np.void) -> Pulses:
    """Of the peak's segment and group of DM trials. A bank's matches are not taken out."""
    trains = result.pulses[: None if result.templates == 1 else 0]
    trains = trains[trains["cell"] >> 32 == peak["cell"] >> 32]
    trains = trains[result.false_alarms.expected(trains["surprise"]) < _SURE_FALSE_ALARMS]
    return np.asarray(trains[np.argsort(-trains["snr"], kind="stable")[:_MOST_TRAINS]])


def _owner(trains: Pulses, peak: np.void, reach_hz: float) -> np.void | None:
    if not len(trains):
        return None
    count, spins_hz = int(peak["harmonics"]), trains["frequency_hz"][:, None]
    tones_hz = peak["frequency_hz"] * np.arange(1, count + 1)
    numbers = np.rint(tones_hz / spins_hz)
    is_on = np.abs(tones_hz - numbers * spins_hz) < reach_hz
    held = (is_on & (numbers <= 2 * trains["harmonics"][:, None])) @ peak["powers"][:count]
    best: np.void = trains[held.argmax()]
    return best if held.max() > _OWN_FRACTION * peak["power"] else None


def _in_simple_ratio(train: np.void, other: np.void, duration_s: float) -> bool:
    """As the trains of a pulse and its interpulse are, to a pulse width or so."""
    own, theirs = _SIMPLE_NUMBERS[:, None], _SIMPLE_NUMBERS
    gaps = np.abs(own * train["frequency_hz"] - theirs * other["frequency_hz"]) * duration_s
    return bool(np.any(gaps < own * train["duty"] + theirs * other["duty"]))
