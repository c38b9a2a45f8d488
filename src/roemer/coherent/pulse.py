"""A pulse as harmonics 1, 2, … of the spin, which lie along the last axis.

Harmonic k of a profile is Σ x · exp(−2πi k φ), so a pulse at phase p turns it by exp(−2πi k p).
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Complexes, Floats

FWHM_SIGMAS = math.sqrt(8 * math.log(2))
# Harmonic k of a Gaussian pulse has the amplitude exp(−DECAY · (k · duty)²).
DECAY = math.pi**2 / (4 * math.log(2))
_UNDERFLOW = 40.0  # keeps the squares of single precision clear of slow, subnormal numbers


def gaussian_harmonics(duty: ArrayLike, count: int) -> Floats:
    """Of a Gaussian at phase 0, whose full width at half maximum is `duty` turns."""
    widths = np.multiply.outer(duty, np.arange(1, count + 1))
    return np.asarray(np.exp(-np.minimum(DECAY * widths**2, _UNDERFLOW)))


def scattering_harmonics(tail_turns: ArrayLike, count: int) -> Complexes:
    """The factors that give a pulse the tail exp(−φ / `tail_turns`)."""
    return np.asarray(1 / (1 + 2j * np.pi * np.multiply.outer(tail_turns, np.arange(1, count + 1))))


def significant_harmonics(duty: float, count: int, least: float = 0.02) -> int:
    """How many of a Gaussian's first `count` have over `least` of the fundamental's amplitude."""
    shape = gaussian_harmonics(duty, count)
    return int(np.count_nonzero(shape > least * shape[0]))


def phasors(phase_rad: ArrayLike, count: int) -> Complexes:
    """exp(i k phase) for k = 1 to `count`."""
    first = np.exp(1j * np.asarray(phase_rad))[..., None]
    return np.asarray(np.cumprod(np.broadcast_to(first, (*first.shape[:-1], count)), axis=-1))


def rms_harmonic(powers: Floats) -> Floats:
    """How sharp a pulse is: one that is off by d radians keeps 1 − (d · this)²/2 of its S/N."""
    numbers = np.arange(1, powers.shape[-1] + 1)
    return np.asarray(np.sqrt(powers @ numbers**2 / powers.sum(axis=-1).clip(1e-300)).clip(1))


def gaussian_skewness(duty: ArrayLike) -> Floats:
    """Over phase, within 10%. A fold of N counts with this pulse has 1/√N of it."""
    return np.asarray(np.maximum(0.94 / np.sqrt(duty) - 1.9 * np.sqrt(duty), 0))
