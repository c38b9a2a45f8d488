"""How much a fold looks like a pulsar, judged from its own beam alone."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Complexes, Floats
from roemer.fold.mains import mains_evidence, mains_multiple
from roemer.fold.measure import LEAST_PULSAR_DM, Fold
from roemer.fold.noise import typical
from roemer.fold.profile import CLEAR_SNR

_SYSTEMATIC = 1e-3  # of S/N²: what sub-bands and bins can cost a bright signal at the right DM
_TYPICAL_SYSTEMATIC = 2.5e-4  # a verdict allows for the worst, and an error for the usual
_LOCAL_DM, _NO_DM_LOSS, _EXCLUDED_LOSS = 10.0, 5.0, 9.0  # losses are in S/N²
_SMOOTH_DUTY = 0.17  # interference is mostly a few harmonics, and pulsars are mostly narrower
_UNDISPERSED_WEIGHT = 0.7
_LITTLE_DATA = 0.01  # of the typical part's weight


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
        dm_error = _dm_error(fold, loss)
        # A slow, weak pulsar fits DM 0 as well as any other, so the data must also rule others out.
        may_be_local = bool(loss[0] <= 9 * unit)
        fits_none = loss[0] <= _NO_DM_LOSS * (1 + _TYPICAL_SYSTEMATIC * fold.dm_snrs.max() ** 2)
        # The allowance for systematics would shield bright interference, so it has no part here.
        is_local = bool(loss[fold.dms >= LEAST_PULSAR_DM].min() > _EXCLUDED_LOSS)
        is_local |= (
            fits_none and fold.dms[loss.argmin()] < LEAST_PULSAR_DM and likely[-1] < _LOCAL_DM
        )

    in_time = _part_snrs(fold, fold.by_time[fold.lit], fold.exposures[fold.lit])
    in_band = _part_snrs(fold, fold.by_band, fold.band_exposures)
    smooth, clear = fold.pulse.duty >= _SMOOTH_DUTY, fold.pulse.snr >= CLEAR_SNR
    reason = ""
    if is_local:
        reason = "not dispersed"
    elif may_be_local and smooth and (mains := mains_evidence(fold)):
        reason = mains
    elif may_be_local and fold.signal.machine_reason:
        reason = fold.signal.machine_reason
    elif clear and smooth and len(in_band) >= 8 and _without_best(in_band, 2) < 2:
        reason = "confined to a small part of the band"
    elif clear and may_be_local and len(fold.dms) and _without_best(in_time, 3) < 2:
        reason = "a few moments, and may be undispersed"

    score = np.sqrt(max(fold.pulse.snr, 0) * max(fold.chance.sigma, 0))
    if fold.chance.false_alarms > 0:  # a large search has noise of high S/N
        score *= np.interp(np.log10(fold.chance.false_alarms), (-3, 0), (1, 0.5))
    for parts in (in_time, in_band):
        score *= (1 + _persistence(parts)) / 2
    if may_be_local and (len(fold.dms) or (smooth and mains_multiple(fold.apparent_hz))):
        score *= _UNDISPERSED_WEIGHT
    if cause := fold.signal.harmonic_reason:
        return Judgement("harmonic", cause, float(score), dm_error)
    if fold.chance.is_refuted and not reason:
        return Judgement("candidate", "its fold shows nothing", float(score), dm_error)
    return Judgement("rfi" if reason else "candidate", reason, float(score), dm_error)


def _dm_error(fold: Fold, loss: Floats) -> float:
    """A quarter of the range within 2σ. The root of the loss in S/N² is linear between steps."""
    dms, step = np.linspace(fold.dms[0], fold.dms[-1], 8192, retstep=True)
    unit = 1 + _TYPICAL_SYSTEMATIC * fold.dm_snrs.max() ** 2
    dms = np.r_[dms, fold.dms]
    likely = dms[np.interp(dms, fold.dms, np.sqrt(np.abs(loss) / unit)) <= 2]
    return float(np.ptp(likely) + step) / 4


def _part_snrs(fold: Fold, parts: Complexes, exposures: Floats) -> Floats:
    """The S/N of each part, had all the same weight. Those with little data are left out."""
    template = fold.pulse.harmonics(parts.shape[1]).conj() / fold.noise
    present = exposures > _LITTLE_DATA * typical(exposures)
    snrs = (parts @ template).real[present] / np.sqrt(exposures[present])
    if not snrs.sum() > 0:
        return np.full(len(snrs), fold.pulse.snr / np.sqrt(len(snrs)))
    return np.asarray(snrs / snrs.sum() * fold.pulse.snr * np.sqrt(len(snrs)))


def _without_best(snrs: Floats, count: int) -> float:
    """The S/N of the rest. Taking away the best of mere noise is made good."""
    rest = np.sort(snrs)[: max(1, len(snrs) - count)]
    return float((rest.sum() + 1.5 * count) / np.sqrt(len(rest)))


def _persistence(snrs: Floats) -> float:
    """1 if the typical part shows the signal as well as the average one, to within the noise."""
    root = np.sqrt(len(snrs))
    return float(np.clip((np.median(snrs) * root + 1.5) / max(snrs.sum() / root, 1e-9), 0, 1))
