"""The grown orbits of one segment that no signal has claimed yet."""

from dataclasses import replace

import numpy as np
from scipy import special

from roemer.arrays import Bools, Floats, Floats32
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import DmPlan
from roemer.orbit.barycentre import Clock
from roemer.sift.footprint import Footprint
from roemer.sift.pool import Pick, Pool
from roemer.significance import surprise_of_power

_BRIGHT_SNR = 30.0
_FUNDAMENTAL_FRACTION = 0.25  # of the strongest harmonic's power


class GrownPool(Pool):
    """A peak's `power` is its S/N with the harmonics in phase. Claims are made on their powers."""

    follows_phase = True

    def __init__(
        self, name: str, result: SearchResult, segment: int, plan: DmPlan, clock: Clock
    ) -> None:
        super().__init__(name, result, segment, plan, clock)
        self.surprise = -special.log_ndtr(-self.peaks["power"].astype(np.float64))

    def _surprise_left(self, which: Bools, leaks: Floats32) -> Floats:
        peaks = self.peaks[which]
        in_phase = -special.log_ndtr(-peaks["power"].astype(np.float64))
        gain = in_phase - surprise_of_power(peaks["powers"].sum(axis=1), peaks["harmonics"])
        return np.asarray(np.minimum(super()._surprise_left(which, leaks) + gain.clip(0), in_phase))


def without_phases(pick: Pick) -> Pick:
    """As a sum of powers would have seen it."""
    return replace(pick, surprise=pick.surprise_with(pick.peak["powers"][: pick.peak["harmonics"]]))


def own_footprint(peak: np.void, duration_s: float) -> Footprint | None:
    """From the stored powers, which spares a transform of the whole segment.

    None for a bright peak, whose lobes are wide, and for one that may be half of a faster spin.
    """
    count, frequency_hz = int(peak["harmonics"]), float(peak["frequency_hz"])
    powers = peak["powers"][:count].astype(np.float64)
    excess = np.maximum(powers - 1, 0)
    if peak["power"] > _BRIGHT_SNR or excess[0] < _FUNDAMENTAL_FRACTION * excess.max():
        return None
    numbers = np.arange(1, count + 1)
    reach_hz = (1 + numbers) / duration_s
    tones_hz, powers = numbers * frequency_hz, np.maximum.accumulate(powers[::-1])[::-1]
    return Footprint(frequency_hz, tones_hz - reach_hz, tones_hz + reach_hz, powers)
