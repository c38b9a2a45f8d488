"""The grown orbits of one segment that no signal has claimed yet."""

from dataclasses import replace

import numpy as np
from scipy import special

from roemer.arrays import Bools, Floats, Floats32
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import DmPlan
from roemer.orbit.barycentre import Clock
from roemer.sift.footprint import Footprint
from roemer.sift.pool import TEMPLATE_DISCOUNT, Pick, Pool
from roemer.significance import surprise_of_power

BRIGHT_SNR = 30.0  # above this, lobes are wide, and are measured in the whole spectrum

_UNDISCOUNTED_SURPRISE = 60.0
_DIVISORS = (6, 5, 4, 3, 2)
_OWN_TEETH_SURPRISE = 6.0  # growth has lifted the noise in them a little
_FURTHER_HARMONICS = 4  # times those that were measured


class GrownPool(Pool):
    """A peak's `power` is its S/N with the harmonics in phase. Claims are made on their powers."""

    follows_phase = True

    def __init__(
        self, name: str, result: SearchResult, segment: int, plan: DmPlan, clock: Clock
    ) -> None:
        super().__init__(name, result, segment, plan, clock)
        self.surprise = -special.log_ndtr(-self.peaks["power"].astype(np.float64))

    def score(self) -> Floats:
        """Near the threshold, the account with the fewest false alarms must be the one listed."""
        discount = TEMPLATE_DISCOUNT * (self.surprise - _UNDISCOUNTED_SURPRISE).clip(0)
        trials = self.result.false_alarms.log_trials(self.surprise)
        return np.asarray(self.surprise - discount - trials)

    def _surprise_left(self, which: Bools, leaks: Floats32) -> Floats:
        """S/N² loses what is claimed, unless the harmonics that are left vouch for more.

        Claims are twice the power that is expected, which covers what noise adds in phase to it.
        """
        peaks = self.peaks[which]
        powers = peaks["powers"]
        left = np.maximum(powers - self._leaks[which] - leaks, np.minimum(powers, 1)).sum(axis=1)
        whole = peaks["power"].astype(np.float64) ** 2 / 2
        counts = np.minimum(peaks["harmonics"], powers.shape[1])
        kept = np.maximum(whole - (powers.sum(axis=1) - left), left - counts)
        return np.asarray(-special.log_ndtr(-np.sqrt(2 * kept.clip(0, whole))))


def without_phases(pick: Pick) -> Pick:
    """As a sum of powers would have seen it."""
    return replace(pick, surprise=pick.surprise_with(pick.peak["powers"][: pick.peak["harmonics"]]))


def own_footprint(peak: np.void, duration_s: float) -> tuple[Footprint, int]:
    """With its number of harmonics. The stored powers spare a transform of the whole segment."""
    powers = peak["powers"][: peak["harmonics"]].astype(np.float64)
    divisor = next((one for one in _DIVISORS if _is_only_at_multiples(powers, one)), 1)
    powers, frequency_hz = powers[divisor - 1 :: divisor], divisor * float(peak["frequency_hz"])
    count = len(powers)
    # A pulse may be narrower than growth could tell, so further harmonics may be as strong.
    powers = np.pad(powers, (0, (_FURTHER_HARMONICS - 1) * count), "mean", stat_length=3)
    numbers = np.arange(1, len(powers) + 1)
    reach_hz = (1 + numbers / count) / duration_s
    tones_hz, powers = numbers * frequency_hz, np.maximum.accumulate(powers[::-1])[::-1]
    return Footprint(frequency_hz, tones_hz - reach_hz, tones_hz + reach_hz, powers), count


def _is_only_at_multiples(powers: Floats, divisor: int) -> bool:
    """Whether the peak is at a fraction of the true spin."""
    others = np.delete(powers, np.s_[divisor - 1 :: divisor])
    if len(others) == len(powers):
        return False
    return bool(surprise_of_power(others.sum(), len(others)) < _OWN_TEETH_SURPRISE)
