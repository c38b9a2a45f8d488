"""The S/N of a grown orbit: from the exact amplitudes, with the pulse width that suits it."""

import math
from typing import NamedTuple

import numpy as np

from roemer.arrays import Complexes32, Floats
from roemer.grow import kepler, spectra
from roemer.grow.kepler import RATE, VALUE
from roemer.grow.spectra import Spectra, amplitude
from roemer.grow.table import DUTY, pulse_harmonics
from roemer.grow.vectors import BINS
from roemer.jit import kernel, kernel_using

HARMONICS = 16
_DUTIES = np.array([DUTY / 2, DUTY, 2 * DUTY, 3.5 * DUTY])
_CHARGES = np.array([1.5, 0, 1.5, 1.5])  # in S/N², so that other widths add few trials
_NEARBY_BINS, _BRIGHT_POWER = 3072, 300.0
_BESIDE = (-2, -1, 1, 2)  # turns per chunk from a path
_RAISED = 3.0  # standard errors
_SHAPES = np.array([pulse_harmonics(duty, HARMONICS) for duty in _DUTIES])
_TURNS = np.exp(-2j * np.pi * np.outer(np.arange(1, HARMONICS + 1), np.linspace(-0.03, 0.03, 13)))


class Verdicts(NamedTuple):
    snrs: Floats
    duties: Floats
    powers: Floats  # (orbits, HARMONICS), of mean 1 in noise


def judge(source: Spectra, middle: int, parameters: Floats, epochs: Floats) -> Verdicts:
    """For paths about a spin of `middle` turns per chunk."""
    sums, beside = _harmonics(source.values, source.bins_per_turn, middle, parameters, epochs)
    turns = np.outer(middle + parameters[:, kepler.SPIN] / BINS, np.arange(1, HARMONICS + 1))
    noise, nearby = (
        source.noise_at(turns),
        _nearby_noise(source.values, source.bins_per_turn, turns),
    )
    # The noise is not even within a block. A bright signal's own tails would pass for noise.
    is_faint = np.abs(sums).max(axis=1, initial=0) ** 2 < _BRIGHT_POWER * len(source.values)
    error = 1.25 / math.sqrt(_NEARBY_BINS)
    measured = np.where(nearby < noise * (1 - 3 * error), nearby * (1 + error), noise)
    measured = np.maximum(measured, nearby * (1 - error / 2))
    # A line that wanders or comes and goes is noise too, in a band too narrow for that median.
    own = np.abs(sums[..., None] / len(source.values)) ** 2 * source.overlaps[np.abs(_BESIDE)]
    local, error = np.median(beside - own, axis=2), 1 / math.sqrt(len(_BESIDE) * source.live_chunks)
    measured = np.where(local > measured * (1 + _RAISED * error), local, measured)
    noise = np.where(is_faint[:, None], measured, noise) * len(source.values)
    in_band = turns * source.bins_per_turn[0] < source.values.shape[1]
    shapes = _SHAPES * in_band[:, None]
    matched = np.einsum("owh,hp->owp", shapes * sums[:, None], _TURNS).real.max(axis=2)
    variance = np.einsum("owh,oh->ow", shapes**2, noise) / 2 + 1e-30
    squares = matched.clip(0) ** 2 / variance - _CHARGES
    best = squares.max(axis=1).clip(0)
    return Verdicts(np.sqrt(best), _DUTIES[squares.argmax(axis=1)], np.abs(sums) ** 2 / noise)


@kernel_using(kepler, spectra)
def _harmonics(
    values: Complexes32, bins_per_turn: Floats, middle: int, parameters: Floats, epochs: Floats
) -> tuple[Complexes32, Floats]:
    """Each harmonic's sum, and the mean power at each of `_BESIDE`."""
    times, traced = np.arange(len(values)).astype(np.float64), np.empty((len(values), RATE + 1))
    sums = np.zeros((len(epochs), HARMONICS), dtype=np.complex64)
    beside = np.zeros((len(epochs), HARMONICS, len(_BESIDE)))
    for orbit in range(len(epochs)):
        kepler.trace(parameters[orbit], float(middle * BINS), times, -epochs[orbit], traced)
        for chunk in range(len(values)):
            spectrum, step = values[chunk], bins_per_turn[chunk]
            position = (middle + traced[chunk, RATE] / BINS) * step
            turn = turned = np.exp(-2j * np.pi / BINS * traced[chunk, VALUE])
            for harmonic in range(HARMONICS):
                own = (harmonic + 1) * position
                sums[orbit, harmonic] += turned * amplitude(spectrum, own)
                turned *= turn
                for index, offset in enumerate(_BESIDE):
                    value = amplitude(spectrum, own + offset * step)
                    beside[orbit, harmonic, index] += value.real**2 + value.imag**2
    return sums, beside / len(values)


@kernel
def _nearby_noise(values: Complexes32, bins_per_turn: Floats, turns: Floats) -> Floats:
    """Of the independent bins around each frequency, the median of the mean power in all chunks."""
    chunks, bins = values.shape
    count, noise = min(max(_NEARBY_BINS // chunks, 9), bins // 2 - 1), np.empty_like(turns)
    powers = np.empty(count)
    for orbit in range(len(turns)):
        for harmonic in range(HARMONICS):
            first = int(turns[orbit, harmonic] * bins_per_turn[0]) - count
            first = min(max(first, 1), bins - 2 * count)
            powers[:] = 1e-9
            for chunk in range(chunks):
                for index in range(count):
                    value = values[chunk, first + 2 * index]
                    powers[index] += value.real**2 + value.imag**2
            noise[orbit, harmonic] = np.median(powers) / (chunks - 1 / 3)
    return noise
