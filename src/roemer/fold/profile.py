"""The matched-filter S/N of a fold, worked out on the harmonics of its profile."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from roemer.arrays import Floats

Complexes = NDArray[np.complex128]

_DUTIES = 0.5 * 1.188 ** -np.arange(34.0)  # down to 0.17%
_PHASES_PER_HARMONIC, _MIN_PHASES = 8, 256
_FWHM_TO_SIGMA = 1 / np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Pulse:
    """The Gaussian that fits a profile best."""

    snr: float
    duty: float  # full width at half maximum, in turns
    phase: float

    def harmonics(self, count: int) -> Complexes:
        return gaussian_harmonics(self.duty, count) * phasors(-2 * np.pi * self.phase, count)


def gaussian_harmonics(duty: Floats | float, count: int) -> Floats:
    """The amplitudes of harmonics 1 to `count`, along the last axis."""
    width = 2 * np.pi * _FWHM_TO_SIGMA * np.asarray(duty)[..., None]
    return np.asarray(np.exp(-np.minimum(0.5 * (width * np.arange(1, count + 1)) ** 2, 40)))


def significant_harmonics(duty: float, count: int, least: float = 0.02) -> int:
    """How many of the first `count` have over `least` of the fundamental's amplitude."""
    shape = gaussian_harmonics(duty, count)
    return int(np.count_nonzero(shape > least * shape[0]))


def phasors(phase_rad: Floats | float, count: int) -> Complexes:
    """exp(i k phase) for k = 1 to `count`, along a new last axis."""
    first = np.exp(1j * np.asarray(phase_rad))[..., None]
    return np.asarray(np.cumprod(np.broadcast_to(first, (*first.shape[:-1], count)), axis=-1))


def turned(parts: Complexes, phase_rad: Floats) -> Complexes:
    """The (parts, harmonics) of a fold, had each part been folded at so much more phase."""
    return parts * phasors(-phase_rad, parts.shape[1])


def match_pulse(amplitudes: Complexes, noise: Floats) -> Pulse:
    """`noise` is the mean power of each harmonic of the profile without a pulse."""
    snr = _responses(_shapes(len(amplitudes)), amplitudes, noise)
    duty, phase = np.unravel_index(snr.argmax(), snr.shape)
    return Pulse(float(snr[duty, phase]), float(_DUTIES[duty]), float(phase / snr.shape[1]))


def best_snrs(amplitudes: Complexes, noise: Floats, duty: float) -> Floats:
    """The S/N of each row, for a pulse of this width at its best phase."""
    shape = gaussian_harmonics(duty, amplitudes.shape[-1])
    snrs = _responses(shape, amplitudes, noise)
    # The top of a parabola: the ripple of the grid of phases would outweigh a small error in DM.
    around = (snrs.argmax(axis=-1)[..., None] + np.arange(-1, 2)) % snrs.shape[-1]
    before, top, after = np.moveaxis(np.take_along_axis(snrs, around, axis=-1), -1, 0)
    return np.asarray(
        top + (after - before) ** 2 / np.maximum(8 * (2 * top - before - after), 1e-30)
    )


@cache
def _shapes(count: int) -> Floats:
    """Widths far below what the harmonics resolve are all alike, and are left out."""
    return gaussian_harmonics(_DUTIES[min(0.2 / count, 0.1) <= _DUTIES], count)


def _responses(shapes: Floats, amplitudes: Complexes, noise: Floats) -> Floats:
    count = amplitudes.shape[-1]
    phases = max(_MIN_PHASES, 1 << (_PHASES_PER_HARMONIC * count).bit_length())
    weights = shapes / noise
    weights /= np.sqrt(2 * (shapes * weights).sum(axis=-1, keepdims=True))
    matched = weights * amplitudes
    padded = np.zeros((*matched.shape[:-1], phases // 2 + 1), dtype=np.complex128)
    padded[..., 1 : count + 1] = matched
    return np.asarray(fft.irfft(padded, norm="forward"))
