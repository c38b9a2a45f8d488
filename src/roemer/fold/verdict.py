"""How much a fold looks like a pulsar, judged from its own beam alone."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Floats
from roemer.fold.measure import Fold
from roemer.fold.profile import Complexes, gaussian_harmonics

_SYSTEMATIC = 1e-3  # of S/N²: what sub-bands and bins can cost a bright signal at the right DM
_LOCAL_DM = 10.0
_MAINS_HZ, _MAINS_TOLERANCE, _MAINS_HARMONICS = (50.0, 60.0), 0.006, 12
_SMOOTH_DUTY = 0.17  # interference is mostly a few harmonics, and pulsars are mostly narrower
_CLEAR_SNR = 9.0
_UNDISPERSED_WEIGHT = 0.7


@dataclass(frozen=True)
class Judgement:
    verdict: str
    reason: str
    score: float
    dm_error: float | None  # one sigma; None for a time series


def judge(fold: Fold) -> Judgement:
    """A pulsar that is called interference is lost, so doubt only lowers the score."""
    dm_error, may_be_local, is_local = None, True, False
    if len(fold.dms):
        loss = fold.dm_snrs.max() ** 2 - fold.dm_snrs**2
        unit = 1 + _SYSTEMATIC * fold.dm_snrs.max() ** 2
        likely = fold.dms[loss <= 4 * unit]
        dm_error = float(np.ptp(likely) + np.median(np.diff(fold.dms))) / 4
        # A slow, weak pulsar fits DM 0 as well as any other, so the data must also rule others out.
        may_be_local = bool(loss[0] <= 9 * unit)
        is_local = may_be_local and likely[-1] < _LOCAL_DM

    in_time, in_band = _part_snrs(fold, fold.by_time), _part_snrs(fold, fold.by_band)
    smooth, clear = fold.pulse.duty >= _SMOOTH_DUTY, fold.pulse.snr >= _CLEAR_SNR
    reason = ""
    if is_local:
        reason = "not dispersed"
    elif may_be_local and smooth and (mains := _mains_harmonic(fold.apparent_hz)):
        reason = mains
    elif clear and smooth and len(in_band) >= 8 and _without_best(in_band, 2) < 2:
        reason = "confined to a small part of the band"
    elif clear and may_be_local and len(fold.dms) and _without_best(in_time, 3) < 2:
        reason = "a few moments, and may be undispersed"

    score = np.sqrt(max(fold.pulse.snr, 0) * max(fold.chance.sigma, 0))
    for parts in (in_time, in_band):
        score *= (1 + _persistence(parts)) / 2
    if may_be_local and len(fold.dms):
        score *= _UNDISPERSED_WEIGHT
    return Judgement("rfi" if reason else "candidate", reason, float(score), dm_error)


def _part_snrs(fold: Fold, parts: Complexes) -> Floats:
    """Each part's share of the S/N, in units of its own noise. Flagged parts are left out."""
    shape = gaussian_harmonics(fold.pulse.duty, parts.shape[1])
    turn = np.exp(2j * np.pi * np.arange(1, parts.shape[1] + 1) * fold.pulse.phase)
    power = np.sum(np.abs(parts) ** 2, axis=1)
    shares = (parts @ (shape * turn)).real[power > 1e-4 * np.median(power)]
    return np.asarray(shares / shares.sum() * fold.pulse.snr * np.sqrt(len(shares)))


def _without_best(snrs: Floats, count: int) -> float:
    """The S/N of the rest. Taking away the best of mere noise is made good."""
    rest = np.sort(snrs)[: max(1, len(snrs) - count)]
    return float((rest.sum() + 1.5 * count) / np.sqrt(len(rest)))


def _persistence(snrs: Floats) -> float:
    """1 if the typical part shows the signal as well as the average one, to within the noise."""
    root = np.sqrt(len(snrs))
    return float(np.clip((np.median(snrs) * root + 1.5) / (snrs.sum() / root), 0, 1))


def _mains_harmonic(frequency_hz: float) -> str:
    for mains_hz in _MAINS_HZ:
        number = round(frequency_hz / mains_hz)
        near = abs(frequency_hz - number * mains_hz) <= _MAINS_TOLERANCE * mains_hz * number**0.5
        if near and 1 <= number <= _MAINS_HARMONICS:
            return f"smooth, at {number} × {mains_hz:g} Hz mains"
    return ""
