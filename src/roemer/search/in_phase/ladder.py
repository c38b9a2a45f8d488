"""Which spins and pulse widths are swept.

Each rung doubles the harmonics and halves the pulse. A rung's trials grow as spin × harmonics², so
under one threshold the fastest and narrowest would use up all the false alarms. Each trial
therefore has a penalty, of most of the logarithm of that number: score = S/N²/2 − penalty.
"""

import math
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Rung:
    harmonics: int
    lowest_hz: float
    highest_hz: float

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

    @property
    def points(self) -> float:
        """Trial spins × harmonics, which the time follows."""
        return self._span_s * sum((r.highest_hz - r.lowest_hz) * r.harmonics**2 for r in self.rungs)

    def narrowest_duty(self, spin_hz: float) -> float:
        """Half a rung beyond the last that reaches this spin."""
        reached = [rung.duty for rung in self.rungs if spin_hz <= rung.highest_hz]
        return min(reached, default=self.rungs[0].duty) / math.sqrt(2)

    def penalty(self, spins_hz: Floats | float, duty: float) -> Floats:
        return np.asarray(_SPIN_PENALTY * np.log(spins_hz) - WIDTH_PENALTY * math.log(duty))

    def multiplicity(self, spins_hz: Floats, powers: Floats, snr: Floats) -> Floats:
        return np.ones(1)
