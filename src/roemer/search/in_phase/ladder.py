"""Which spins and pulse widths are swept.

Each rung doubles the harmonics and halves the pulse. A rung's trials grow as spin × harmonics², so
under one threshold the fastest and narrowest would use up all the false alarms. Each trial
therefore has a penalty, of most of the logarithm of that number: score = S/N²/2 − penalty.

A spin's last rung would be three quarters of its work. But the rung below keeps 0.8 of the S/N of
its pulses, so it is swept only where that one has seen something.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from roemer.arrays import Floats
from roemer.search.layout import Trial, spin_range_hz
from roemer.search.settings import SWEPT_BAND_HZ, SearchSettings

WIDEST_DUTY = 0.25
# Powers of the spin and of 1 / duty in the penalty. At 1 and 2, all octaves would get equal parts.
_SPIN_PENALTY, WIDTH_PENALTY = 0.75, 1.75
LEAST_IN_BAND = 0.7  # of a rung's harmonics. With fewer, the rung below does as well.

_NARROW_RANGE = 1.1  # of spins, which can afford all the harmonics in the band
_RUNGS = (4, 8, 16, 32, 64, 128, 256, 512)
_FULL_BAND_UP_TO = 128  # harmonics. Each rung above reaches an eighth of the spin.
_SCREENED_FROM = 32  # harmonics. Fast pulsars are often much narrower than their last rung.
_SCREENED_COST = 0.06  # of sweeping all those spins


@dataclass(frozen=True)
class Rung:
    harmonics: int
    lowest_hz: float
    highest_hz: float
    screened_hz: float = math.inf  # from here on, the rung below chooses its spins

    @property
    def duty(self) -> float:
        """The full width at half maximum that it matches."""
        return 0.5 / self.harmonics


class SweptLadder:
    """Of one trial. Its rungs go from broad to narrow."""

    def __init__(self, trial: Trial, settings: SearchSettings) -> None:
        self.band_hz, self.most_harmonics = 0.5 / trial.tsamp_s, settings.most_harmonics
        self.rungs: list[Rung] = []
        (lowest_hz, top_hz), self._span_s = spin_range_hz(trial, settings), trial.span_s
        for harmonics in _RUNGS:
            swept_hz = SWEPT_BAND_HZ * min(1, _FULL_BAND_UP_TO / harmonics) ** 2
            swept_hz = top_hz * harmonics if top_hz < _NARROW_RANGE * lowest_hz else swept_hz
            highest_hz = min(swept_hz, self.band_hz / LEAST_IN_BAND) / harmonics
            highest_hz = min(highest_hz, top_hz, settings.highest_swept_hz)
            if harmonics <= self.most_harmonics and highest_hz > lowest_hz:
                self.rungs.append(Rung(harmonics, lowest_hz, highest_hz))
        for index, rung in enumerate(self.rungs):
            if rung.harmonics >= _SCREENED_FROM:
                next_hz = max((one.highest_hz for one in self.rungs[index + 1 :]), default=0)
                self.rungs[index] = replace(rung, screened_hz=max(next_hz, lowest_hz))

    @property
    def points(self) -> float:
        """Trial spins × harmonics, which the time follows."""
        total_hz = 0.0
        for rung in self.rungs:
            spared_hz = (1 - _SCREENED_COST) * max(rung.highest_hz - rung.screened_hz, 0)
            total_hz += (rung.highest_hz - rung.lowest_hz - spared_hz) * rung.harmonics**2
        return self._span_s * total_hz

    def narrowest_duty(self, spin_hz: float) -> float:
        """Half a rung beyond the last that reaches this spin."""
        reached = [rung.duty for rung in self.rungs if spin_hz <= rung.highest_hz]
        return min(reached, default=self.rungs[0].duty) / math.sqrt(2)

    def penalty(self, spins_hz: Floats | float, duty: float) -> Floats:
        return np.asarray(_SPIN_PENALTY * np.log(spins_hz) - WIDTH_PENALTY * math.log(duty))

    def multiplicity(self, spins_hz: Floats, powers: Floats, snr: Floats) -> Floats:
        return np.ones(1)
