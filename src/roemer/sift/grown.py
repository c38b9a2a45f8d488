"""The grown orbits of one segment that no signal has claimed yet."""

from dataclasses import replace

import numpy as np
from scipy import special

from roemer.arrays import Bools, Floats, Floats32
from roemer.formats.stores.peaks import GROWN, LIT_PARTS, Peaks, SearchResult
from roemer.formats.stores.series import DmPlan
from roemer.formats.stores.sifted import Signal
from roemer.orbit.barycentre import Clock
from roemer.orbit.demodulation import emission_line, emission_s
from roemer.sift.dm_response import full_band_response
from roemer.sift.footprint import Footprint, unclaimed
from roemer.sift.pool import TEMPLATE_DISCOUNT, Claim, Pick, Pool
from roemer.sift.sharing import STEPS, shared_amplitudes
from roemer.significance import sigma_of_surprise, surprise_of_power

BRIGHT_SNR = 30.0  # above this, lobes are wide, and are measured in the whole spectrum

_UNDISCOUNTED_SURPRISE = 60.0
_SHARED_SAFETY = 1.15
_DIVISORS = (6, 5, 4, 3, 2)
_OWN_TEETH_SURPRISE = 6.0  # growth has lifted the noise in them a little
_FURTHER_HARMONICS = 4  # times those that were measured
_CLEAR_POWER, _GHOSTLY = 12.0, 0.25


class GrownPool(Pool):
    """A peak's `power` is its S/N with the harmonics in phase. Claims are made on their powers."""

    follows_phase = True

    def __init__(
        self, name: str, result: SearchResult, segment: int, plan: DmPlan, clock: Clock
    ) -> None:
        super().__init__(name, result, segment, plan, clock)
        self.surprise = _single_trial(self.peaks) + _offsets(self.peaks)
        self._shared = np.zeros(self._leaks.shape)  # amplitudes, of brighter orbits

    def keep(self, which: Bools) -> None:
        super().keep(which)
        self._shared = self._shared[which]

    def yield_to(self, claim: Claim) -> None:
        """Another grown orbit's phase is known, and with it just how much they share."""
        super().yield_to(claim)
        if not (claim.pool.follows_phase and claim.pool.span_s == self.span_s and len(self.peaks)):
            return
        times_s, peak = np.linspace(0, self._duration_s, STEPS + 1), claim.peak
        motions = np.vstack([peak["motion"], self.peaks["motion"]])
        rates = emission_line(motions, self._clock, self._duration_s)[1]
        turns = emission_s(motions, self._clock, times_s) / rates[:, None]
        turns *= np.r_[claim.footprint.frequency_hz, self.peaks["frequency_hz"]][:, None]
        dms = self._plan.dms
        smear_s = np.abs(dms[self.peaks["dm_index"]] - dms[peak["dm_index"]]) * self._plan.sweep_s
        tones_hz = self.peaks["frequency_hz"][:, None] * np.arange(1, 17)
        powers = claim.footprint.power / _lit(peak).mean()
        shared = shared_amplitudes(powers, turns[0], turns[1:], _lit(self.peaks))
        shared *= np.sqrt(full_band_response(tones_hz * smear_s[:, None]))
        self._shared += _SHARED_SAFETY * shared
        everyone = np.ones(len(self.peaks), dtype=np.bool_)
        self.surprise = self._surprise_left(everyone, np.zeros_like(self._leaks))
        self.keep(self.surprise >= claim.floor * self.result.threshold_surprise)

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
        leaks = (self._leaks[which] + leaks) / _lit(peaks).mean(axis=1, keepdims=True)
        left = np.maximum(powers - leaks, np.minimum(powers, 1)).sum(axis=1)
        whole = peaks["power"].astype(np.float64) ** 2 / 2
        counts = np.minimum(peaks["harmonics"], powers.shape[1])
        unshared = unclaimed(powers, (self._shared[which] ** 2).astype(np.float32))
        excess, before = (one.sum(axis=1) - counts for one in (unshared, powers))
        # A narrow pulse has power beyond the stored harmonics, which goes as theirs does.
        lost = (powers.sum(axis=1) - left) * (whole / before.clip(1)).clip(1)
        kept = np.maximum(whole - lost, left - counts)
        kept = kept.clip(0, whole * (1 - (before - excess) / before.clip(1)).clip(0, 1))
        return np.asarray(-special.log_ndtr(-np.sqrt(2 * kept)) + _offsets(peaks))


def _lit(peaks: Peaks | np.void) -> Bools:
    if peaks.dtype == GROWN:
        return np.asarray(peaks["lit"])
    return np.ones((*peaks.shape, LIT_PARTS), dtype=np.bool_)


def _single_trial(peaks: Peaks | np.void) -> Floats:
    return np.asarray(-special.log_ndtr(-np.float64(peaks["power"])))


def _offsets(peaks: Peaks | np.void) -> Floats:
    """What the false alarms of each one's own cell add to its surprise."""
    single = _single_trial(peaks)
    return np.asarray(peaks["surprise"] - single if peaks.dtype == GROWN else 0 * single)


def grown_signal(signal: Signal, pick: Pick) -> Signal:
    """With its own significance. The fold may change its orbit by as much again."""
    sigma = float(sigma_of_surprise(pick.surprise - _offsets(pick.peak)))
    envelope = tuple((2 * np.abs(pick.peak["motion"])).tolist())
    return replace(signal, sigma=sigma, in_phase=True, envelope=envelope, is_grown=True)


def is_ghost(peak: np.void, measured: Floats32) -> bool:
    """Whether the whole segment's spectrum, with these powers, lacks what growth saw.

    Growth's chunks give a very bright signal sidebands, of a few per cent of its S/N.
    """
    count = min(int(peak["harmonics"]), len(measured))
    expected = (peak["powers"][:count].sum() - count) * _lit(peak).mean()
    return bool(expected > _CLEAR_POWER and measured[:count].sum() - count < _GHOSTLY * expected)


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
