"""When the pulse arrives in each sub-integration, against where the ephemeris puts it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from roemer.arrays import Complexes, Floats
from roemer.fold.noise import has_data
from roemer.fold.profile import Pulse

_GROUP_SNR = 3.5  # the pulsar's brightness is measured in stretches of this S/N
# Of a pulsar that comes and goes, only such stretches count, and only such runs of them.
# Anything fainter may be noise that refinement has lined up.
_SEEN_SNR, _RUN_SNR = 2.0, 4.5
_ABSENT = 0.2  # of the exposure
_CHANGES_RAD = 2 * np.pi * 0.08  # r.m.s., for a pulse as wide as a turn


@dataclass(frozen=True, eq=False)
class Residuals:
    """The phase that the ephemeris lacks. They are linear in the data, so each may be very weak."""

    phase_rad: Floats
    weights: Floats  # inverse variances; 0 where the data or the pulsar are missing
    comes_and_goes: bool

    @property
    def excess(self) -> float:
        """How much more their variance is than the noise gives, where that is plain."""
        present = max(int(np.count_nonzero(self.weights)), 1)
        ratio = float(self.weights @ self.phase_rad**2 / present)
        return ratio if ratio > 1 + 3 * math.sqrt(2 / present) else 1.0

    @property
    def jitter_rad(self) -> float:
        """What, with the noise, accounts for their scatter."""
        if self.excess == 1:
            return 0.0
        squares, variances = self.phase_rad[seen := self.weights > 0] ** 2, 1 / self.weights[seen]

        def spare(jitter_rad: float) -> float:
            return float(np.mean(squares / (variances + jitter_rad**2)) - 1)

        return float(optimize.brentq(spare, 0, math.sqrt(squares.max()), rtol=0.01))

    def is_bent(self, bend_rad: Floats, pulse: Pulse, evidence: float) -> bool:
        """Whether the data need this part of the ephemeris, by `evidence` in χ².

        A pulse that jitters also changes its shape, which moves it slowly by a part of its width.
        """
        if self.excess > 1 and np.std(bend_rad[self.weights > 0]) < _CHANGES_RAD * pulse.duty:
            return False
        return bool(self.covariance(bend_rad[:, None])[0, 0] * evidence < 1)

    def covariance(self, slopes: Floats, prior: float = 1e-12) -> Floats:
        """Of parameters that move the phase by these (times, parameters) radians.

        Jitter, unlike noise, is no less in the brightest parts. So it is added to each variance.
        """
        weights = self.weights / (1 + self.weights * self.jitter_rad**2)
        slopes = slopes - np.average(slopes, axis=0, weights=weights + 1e-300)
        normal = slopes.T * weights @ slopes + prior * np.eye(slopes.shape[1])
        return np.asarray(np.linalg.pinv(normal, hermitian=True))


def residuals(by_time: Complexes, exposures: Floats, noise: Floats, pulse: Pulse) -> Residuals:
    """One Newton step of template matching (Taylor 1992), with the curvature of the whole fold."""
    numbers, template = np.arange(1, len(noise) + 1), pulse.harmonics(len(noise))
    matched = by_time * (template.conj() / noise)
    variance = np.sum(numbers**2 * np.abs(template) ** 2 / noise) / 2
    curvature = max(float(matched.sum(axis=0).real @ numbers**2), 1e-30)
    amplitudes = matched.real.sum(axis=1)
    snr = max(amplitudes.sum(), 0) / math.sqrt(np.sum(np.abs(template) ** 2 / noise) / 2)
    curvatures = curvature * _brightness(amplitudes, exposures, snr)
    present = has_data(exposures) & (curvatures > 0)
    phase_rad, weights = np.zeros((2, len(exposures)))
    phase_rad[present] = (matched.imag @ numbers)[present] / curvatures[present]
    weights[present] = curvatures[present] ** 2 / (variance * exposures[present])
    phase_rad -= np.average(phase_rad, weights=weights + 1e-300)
    return Residuals(phase_rad, weights, bool(exposures[~present].sum() > _ABSENT))


def _brightness(amplitudes: Floats, exposures: Floats, snr: float) -> Floats:
    """Each sub-integration's fraction of the signal: that of the exposure, unless shown not."""
    groups = int(np.clip((snr / _GROUP_SNR) ** 2, 1, len(exposures)))
    if groups == 1:
        return exposures
    group = ((np.cumsum(exposures) - exposures / 2) * groups).astype(int).clip(0, groups - 1)
    expected = np.bincount(group, exposures).clip(1e-12)
    level = np.bincount(group, amplitudes) / amplitudes.sum() / expected
    if snr**2 * expected @ (level - 1) ** 2 < groups + 3 * math.sqrt(2 * groups):
        return exposures
    snrs = snr * level * np.sqrt(expected)
    runs = np.where(snrs > _SEEN_SNR, 1 + np.cumsum(snrs <= _SEEN_SNR), 0)
    run_snrs = np.sqrt(np.bincount(runs, snrs**2))
    seen = (runs > 0) & (run_snrs[runs] >= min(_RUN_SNR, run_snrs[runs[snrs.argmax()]]))
    return np.asarray((level * seen)[group] * exposures)
