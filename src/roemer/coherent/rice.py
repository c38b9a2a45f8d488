"""How many peaks noise gives a search, from Rice's formula for a Gaussian field.

A direction in which the match falls as 1 − λ·step²/2 multiplies the peaks above an S/N of u by
u·√(λ/2π) for each unit of its length. An axis is such a direction, and its length is the r.m.s.
phase, in turns, between its ends. Then √λ is 2π times the pulse's `rms_harmonic`, its sharpness.

Trials on a grid are fewer. A neighbour that loses a fraction m of the power is the higher with the
chance erfc(u·√(m/8))/2, so each link of a chain adds erf(u·√(m/8)) of a trial.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from roemer.arrays import Floats
from roemer.jit import kernel

_SAMPLED_LINKS = 16


def widths_along(length_turns: ArrayLike, snr: ArrayLike, sharpness: ArrayLike) -> Floats:
    """The factor on the peaks for one axis that is longer than they are wide."""
    per_turn = math.sqrt(2 * math.pi) * np.multiply(snr, sharpness)
    return np.asarray(np.multiply(per_turn, length_turns))


def log_trials(axes_turns: Floats, snr: ArrayLike, sharpness: ArrayLike) -> Floats:
    """Across the axes, which lie last, at one phase. One far within a peak's width counts once."""
    widths = widths_along(1.0, snr, sharpness)[..., None] * axes_turns
    return np.asarray(np.log1p(widths**2).sum(axis=-1) / 2)


def dimensions(axes_turns: Floats, snr: float, sharpness: float) -> Floats:
    """How many of the axes are longer than a peak is wide."""
    squares = widths_along(axes_turns, snr, sharpness) ** 2
    return np.asarray((squares / (1 + squares)).sum(axis=-1))


def peak_snr(axes_turns: Floats, sharpness: float, log_count: ArrayLike) -> Floats:
    """Above which noise gives so many peaks, at any phase."""
    excess = np.full(axes_turns.shape[:-1], math.log(sharpness)) - np.asarray(log_count)
    axes = np.ascontiguousarray(sharpness * axes_turns.reshape(-1, axes_turns.shape[-1]))
    return _peak_snrs(axes, excess.ravel()).reshape(excess.shape)


@kernel
def peak_square(axes: Floats, excess: float) -> float:
    """Solves S/N²/2 = `log_trials` + excess, for axes times sharpness. A plan asks for millions."""
    square = 36.0
    for _ in range(3):
        product = 1.0
        for axis in axes:
            product *= 1 + 2 * math.pi * square * axis**2
        square = max(math.log(product) + 2 * excess, 4.0)
    return square


@kernel
def _peak_snrs(axes: Floats, excess: Floats) -> Floats:
    snrs = np.empty(len(excess))
    for index in range(len(excess)):
        snrs[index] = math.sqrt(peak_square(axes[index % len(axes)], excess[index]))
    return snrs


def link_trials(snr: ArrayLike, lost: ArrayLike) -> Floats:
    """What a trial adds to its neighbour, of whose power it loses this fraction."""
    return np.asarray(special.erf(np.multiply(snr, np.sqrt(np.maximum(lost, 0) / 8))))


def dm_trials(sweeps_s: Floats, snr: ArrayLike, tones_hz: Floats, powers: ArrayLike) -> Floats:
    """The distinct ones of a chain of DMs, for a pulse with these harmonics along the last axis.

    `sweeps_s` has each trial's step from the one before, as a delay across the band. The first is
    huge if it starts the chain. `snr` is broadcast with the other axes of `tones_hz`.
    """
    sampled_s = np.r_[sweeps_s[0], sweeps_s[1 :: max(1, len(sweeps_s) // _SAMPLED_LINKS)]]
    counts = np.r_[1, np.full(len(sampled_s) - 1, (len(sweeps_s) - 1) / max(len(sampled_s) - 1, 1))]
    weights = np.broadcast_to(powers, tones_hz.shape)[..., None, :]
    alike = (np.sinc(tones_hz[..., None, :] * sampled_s[:, None]) * weights).sum(axis=-1)
    lost = 1 - (alike / weights.sum(axis=-1)).clip(0) ** 2
    return np.asarray(link_trials(np.asarray(snr)[..., None], lost) @ counts)
