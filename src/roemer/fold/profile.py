"""The matched-filter S/N of a fold, worked out on the harmonics of its profile."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Floats

Complexes = NDArray[np.complex128]

_DUTIES = np.geomspace(0.008, 0.5, 25)
_PHASES = 512
_FWHM_TO_SIGMA = 1 / np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Pulse:
    """The Gaussian that fits a profile best."""

    snr: float
    duty: float  # full width at half maximum, in turns
    phase: float


def gaussian_harmonics(duty: Floats | float, count: int) -> Floats:
    """The amplitudes of harmonics 1 to `count`, along the last axis."""
    width = 2 * np.pi * _FWHM_TO_SIGMA * np.asarray(duty)[..., None]
    return np.asarray(np.exp(-0.5 * (width * np.arange(1, count + 1)) ** 2))


def match_pulse(amplitudes: Complexes, noise: Floats) -> Pulse:
    """`noise` is the mean power of each harmonic of the profile without a pulse."""
    shapes = gaussian_harmonics(_DUTIES, len(amplitudes))
    matched = np.pad(shapes * amplitudes / noise, ((0, 0), (1, 0)))
    response = np.fft.irfft(matched, _PHASES, norm="forward") / 2
    snr = response / np.sqrt((shapes**2 / noise).sum(axis=1, keepdims=True) / 2)
    duty, phase = np.unravel_index(snr.argmax(), snr.shape)
    return Pulse(float(snr[duty, phase]), float(_DUTIES[duty]), float(phase / _PHASES))


def harmonic_noise(subints: Complexes) -> Floats:
    """The noise power in each harmonic of the sum of these (sub-integrations, harmonics).

    A transform across the sub-integrations gives the Fourier bins around each harmonic. They say
    little one by one, so the white level is used unless a harmonic's own is clearly above it.
    """
    powers = np.abs(np.fft.fft(subints, axis=0)[1:]) ** 2
    own = np.median(powers, axis=0) / np.log(2)
    error = 1.44 / np.sqrt(len(subints))
    red = own > np.median(own) * (1 + 3 * error)
    white = max(np.median(powers[:, ~red]) / np.log(2), 1e-30)
    return np.where(red, own, white)


def off_pulse_noise(subints: Complexes, pulse: Pulse) -> Floats:
    """As `harmonic_noise`, without the pulse-to-pulse changes of a bright, narrow pulse."""
    bins = 2 * (subints.shape[1] + 1)
    profiles = np.fft.irfft(np.pad(subints, ((0, 0), (1, 0))), bins)
    distance = np.abs((np.arange(bins) / bins - pulse.phase + 0.5) % 1 - 0.5)
    off = distance > min(0.25, 4 * pulse.duty)
    profiles = (profiles - profiles[:, off].mean(axis=1, keepdims=True)) * off
    return harmonic_noise(np.fft.rfft(profiles)[:, 1:-1]) / float(off.mean())
