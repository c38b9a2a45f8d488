"""The S/N of a grown orbit: from the exact amplitudes, with the pulse width that suits it."""

from typing import NamedTuple

import numpy as np

from roemer.arrays import Complexes32, Floats
from roemer.grow import kepler, spectra
from roemer.grow.kepler import RATE, VALUE
from roemer.grow.spectra import Spectra, amplitude
from roemer.grow.table import DUTY, pulse_harmonics
from roemer.grow.vectors import BINS
from roemer.jit import kernel_using

HARMONICS = 16
_DUTIES = np.array([DUTY / 2, DUTY, 2 * DUTY, 3.5 * DUTY])
_CHARGES = np.array([1.5, 0, 1.5, 1.5])  # in S/N², so that other widths add few trials
_SHAPES = np.array([pulse_harmonics(duty, HARMONICS) for duty in _DUTIES])
_TURNS = np.exp(-2j * np.pi * np.outer(np.arange(1, HARMONICS + 1), np.linspace(-0.03, 0.03, 13)))


class Verdicts(NamedTuple):
    snrs: Floats
    duties: Floats
    powers: Floats  # (orbits, HARMONICS), of mean 1 in noise


def judge(source: Spectra, middle: int, parameters: Floats, epochs: Floats) -> Verdicts:
    """For paths about a spin of `middle` turns per chunk."""
    sums = _harmonics(source.values, source.bins_per_turn, middle, parameters, epochs)
    turns = np.outer(middle + parameters[:, kepler.SPIN] / BINS, np.arange(1, HARMONICS + 1))
    noise = source.noise_at(turns) * len(source.values)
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
) -> Complexes32:
    times, traced = np.arange(len(values)).astype(np.float64), np.empty((len(values), RATE + 1))
    sums = np.zeros((len(epochs), HARMONICS), dtype=np.complex64)
    for orbit in range(len(epochs)):
        kepler.trace(parameters[orbit], float(middle * BINS), times, -epochs[orbit], traced)
        for chunk in range(len(values)):
            position = (middle + traced[chunk, RATE] / BINS) * bins_per_turn[chunk]
            turn = turned = np.exp(-2j * np.pi / BINS * traced[chunk, VALUE])
            for harmonic in range(HARMONICS):
                sums[orbit, harmonic] += turned * amplitude(
                    values[chunk], (harmonic + 1) * position
                )
                turned *= turn
    return sums
