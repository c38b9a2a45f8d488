"""The pulse trains, found with their harmonics in phase, that no signal has claimed yet."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from roemer.arrays import Floats
from roemer.coherent.pulse import gaussian_harmonics
from roemer.formats.stores.peaks import SearchResult
from roemer.formats.stores.series import DmPlan
from roemer.orbit.barycentre import Clock
from roemer.sift.footprint import Footprint, measure_footprint
from roemer.sift.fundamental import Comb
from roemer.sift.pool import Claim, Pool
from roemer.sift.spectrum import Spectrum

_SMOOTHED_HARMONICS = 24
_CLEAR_POWER, _RAISED_POWER = 12.0, 1.6
_LEAK_MARGIN = 1.2
_STEADY_FRACTION = 0.35  # of a signal's power, that its match in phase holds
_RELATED_HARMONICS = 8


class PulsePool(Pool):
    """Of one segment of one search."""

    def __init__(
        self, name: str, result: SearchResult, segment: int, plan: DmPlan, clock: Clock
    ) -> None:
        super().__init__(name, replace(result, peaks=result.peaks[:0]), segment, plan, clock)
        self.peaks = result.pulses[result.pulses["segment"] == segment]
        self.surprise = self.peaks["surprise"].astype(np.float64)
        self._leaks = np.zeros((len(self.peaks), 1), dtype=np.float32)  # in S/N

    def yield_to(self, claim: Claim) -> None:
        if not len(self.peaks):
            return
        tracks, doubt, _ = self._tracks(np.ascontiguousarray(self.peaks["motion"]), claim)
        removed = self._removed_train(claim)
        for index, (pulse, (low, high, *_)) in enumerate(zip(self.peaks, tracks, strict=True)):
            if claim.footprint.is_fundamental(pulse["frequency_hz"]):
                self._leaks[index] = pulse["snr"]
                continue
            if removed is not None and not _are_related(pulse, removed, self._duration_s):
                continue
            doppler = low - doubt, high + doubt
            leak = _leaked_snr(claim.footprint, pulse, doppler, self._duration_s)
            # Dense combs always cross somewhere. A peak that may be noise must explain more.
            self._leaks[index] += leak * (leak > (1 - claim.floor) * pulse["snr"])
        snr = self.peaks["snr"]
        lost = (snr**2 - np.maximum(snr - self._leaks[:, 0], 0) ** 2) / 2
        self.surprise = self.peaks["surprise"] - lost.astype(np.float64)
        self.keep((lost == 0) | (self.surprise >= self.result.threshold_surprise))

    def _removed_train(self, claim: Claim) -> np.void | None:
        """The sweep took each steady train out of its DM trial before it found weaker ones."""
        is_own = claim.pool.name == self.name and claim.pool.span_s == self.span_s
        if claim.train is None or not is_own or self.result.templates > 1:
            return None
        is_steady = claim.train["snr"] ** 2 / 2 > _STEADY_FRACTION * claim.footprint.power.sum()
        return claim.train if is_steady else None


def _are_related(pulse: np.void, other: np.void, duration_s: float) -> bool:
    """Whether one of the pulse's first harmonics is one of the other's, to a pulse width or so."""
    numbers = np.arange(1, _RELATED_HARMONICS + 1)
    theirs = np.rint(numbers * pulse["frequency_hz"] / other["frequency_hz"])
    gaps = np.abs(numbers * pulse["frequency_hz"] - theirs * other["frequency_hz"]) * duration_s
    return bool(np.any(gaps < 2 * (numbers * pulse["duty"] + theirs * other["duty"])))


def _leaked_snr(
    footprint: Footprint, pulse: np.void, doppler: tuple[float, float], duration_s: float
) -> float:
    """The most that a signal can add to a pulse's S/N: all that they share is taken as in phase."""
    numbers = np.arange(1, 2 * int(pulse["harmonics"]) + 1)
    weights = gaussian_harmonics(float(pulse["duty"]), len(numbers))
    low_hz, high_hz = (numbers * pulse["frequency_hz"] * factor for factor in doppler)
    lobe = np.rint((low_hz + high_hz) / 2 / footprint.frequency_hz).astype(np.int64) - 1
    lobe = lobe.clip(0, len(footprint.power) - 1)
    gap = np.maximum(footprint.low_hz[lobe] - high_hz, low_hz - footprint.high_hz[lobe])
    powers = footprint.power[lobe] / (1 + (2 * np.maximum(gap, 0) * duration_s) ** 2)
    # Faint contributions come with random phases, unless a whole comb shares them.
    is_shared = gap < 0
    shared = weights[is_shared] @ np.sqrt(powers[is_shared])
    stray = math.sqrt(weights[~is_shared] ** 2 @ powers[~is_shared])
    return float(_LEAK_MARGIN * (shared + stray) * math.sqrt(2 / (weights @ weights)))


def comb_of(pulse: np.void, spectrum: Spectrum) -> Comb:
    spacing = float(pulse["frequency_hz"]) / spectrum.half_bin_hz
    return Comb(spacing, int(pulse["harmonics"]), float(pulse["surprise"]))


def pulse_footprint(spectrum: Spectrum, comb: Comb, wander: float) -> Footprint:
    """Most harmonics of a narrow pulse are lost in the noise, so theirs is a mean power."""
    footprint = measure_footprint(spectrum.powers, comb, spectrum.half_bin_hz, wander)
    at = np.rint(comb.spacing * np.arange(1, len(footprint.power) + 1)).astype(np.int64)
    own: Floats = spectrum.powers[at[at < len(spectrum.powers)]].astype(np.float64)
    size = min(_SMOOTHED_HARMONICS, comb.harmonics)
    mean = ndimage.uniform_filter1d(np.minimum(own, _CLEAR_POWER), size, mode="reflect")
    power = footprint.power[: len(own)]
    is_faint = np.maximum(power, own) < _CLEAR_POWER
    power[is_faint] = (_LEAK_MARGIN * (mean - 1) * (mean > _RAISED_POWER))[is_faint]
    return footprint
