"""Whether a signal near a multiple of 50 or 60 Hz behaves as the mains do."""

import math

import numpy as np

from roemer.fold.arrivals import residuals
from roemer.fold.measure import Fold

_MAINS_HZ, _TOLERANCE, _HARMONICS = (50.0, 60.0), 0.006, 12
_EXACT_HZ = 0.002  # at the fundamental of the mains
_WANDER_SIGMA = 5.0
_WANDER_POWER = 0.02  # of the line's; a bright pulsar's jitter has less
_MISFIT, _SMOOTH = 4.0, 0.6  # of arrival times: reduced χ², and correlation with the next


def mains_multiple(frequency_hz: float, reach_hz: float = 0.0) -> tuple[int, float] | None:
    """The multiple and the mains frequency, if it is near one."""
    for mains_hz in _MAINS_HZ:
        number = round(frequency_hz / mains_hz)
        near = (
            abs(frequency_hz - number * mains_hz) - reach_hz <= _TOLERANCE * mains_hz * number**0.5
        )
        if near and 1 <= number <= _HARMONICS:
            return number, mains_hz
    return None


def mains_evidence(fold: Fold) -> str:
    """Why it is the mains, or nothing. Being near them is not enough."""
    # An orbit may sweep across the mains, and shine only there.
    if not (multiple := mains_multiple(fold.apparent_hz, fold.drift_hz * (not fold.lit.all()))):
        return ""
    number, mains_hz = multiple
    name = f"{number} × {mains_hz:g} Hz mains"
    if _wanders(fold) or _orbit_misfits(fold):
        return f"smooth, and wanders like {name}"
    if abs(fold.apparent_hz - number * mains_hz) < number * _EXACT_HZ:
        return f"smooth, and exactly at {name}"
    return f"smooth, best at DM 0, and near {name}" if _prefers_no_dispersion(fold) else ""


def _prefers_no_dispersion(fold: Fold) -> bool:
    """DM 0 fits within 2σ, in a band that is wide enough to tell."""
    if not len(fold.dms):
        return False
    loss = fold.dm_snrs.max() ** 2 - fold.dm_snrs**2
    return bool(loss[0] <= 4 and fold.dms[loss <= 4][-1] < 50)


def _orbit_misfits(fold: Fold) -> bool:
    """An orbit takes up most of a wander. What it leaves is smooth, as a pulsar's jitter is not."""
    if not fold.ephemeris.orbit:
        return False
    off = residuals(fold.by_time, fold.exposures, fold.noise, fold.pulse)
    misses = (off.phase_rad * np.sqrt(off.weights))[off.weights > 0]
    is_smooth = misses[1:] @ misses[:-1] > _SMOOTH * misses @ misses
    return bool(off.excess > _MISFIT and is_smooth)


def _wanders(fold: Fold) -> bool:
    """Whether the strongest harmonic's phase strays from any steady drift in frequency.

    A pulsar that comes and goes changes only the amplitude, and a binary drifts steadily.
    """
    scaled, count = fold.by_time / np.sqrt(fold.noise / 2), len(fold.by_time)
    parts = scaled[:, np.abs(scaled.sum(axis=0)).argmax()]
    times = np.linspace(-0.5, 0.5, count)
    drifts = np.arange(-count, count + 0.1, 0.25)[:, None]  # in Fourier bins
    steady = parts * np.exp(-1j * np.pi * drifts * times**2)
    spectra = np.fft.fft(steady, 16 * count)
    drift, offset = np.unravel_index(np.abs(spectra).argmax(), spectra.shape)
    best = steady[drift] * np.exp(-2j * np.pi * offset * np.arange(count) / (16 * count))
    across = (best * np.exp(-1j * np.angle(spectra[drift, offset]))).imag
    powers = np.abs(np.fft.rfft(across)[1:]) ** 2
    least = _WANDER_POWER * abs(spectra[drift, offset]) ** 2 / 2
    return any(
        powers[:bins].sum() - bins > max(_WANDER_SIGMA * (math.sqrt(bins) + 1), least)
        for bins in {min(4, len(powers)), len(powers)}
    )
