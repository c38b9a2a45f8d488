"""A grown orbit learns its own pulse and when it shines, and climbs on the exact amplitudes.

The table knows one pulse, which shines throughout. A narrow pulse, one with several peaks, or an
eclipsed one has far more S/N than the table shows, and pins its orbit down more sharply.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bools, Complexes32, Floats, Floats32, Ints
from roemer.coherent import motion, spectra
from roemer.coherent.motion import PARAMETERS, RATE, VALUE
from roemer.coherent.spectra import aliased_amplitude
from roemer.grow import fitting
from roemer.grow.fitting import Limits
from roemer.grow.tracks import Tracks
from roemer.grow.vectors import BINS
from roemer.jit import kernel, kernel_using

PARTS = 16  # of the series, in which a pulsar may shine or not

# In surprise: the logarithm of how many such choices noise has, over their share of false alarms.
_WINDOW_CHARGE, _GAP_CHARGE, _ECLIPSE_CHARGE = 5.5, 6.2, 4.0
_ECLIPSES = (0.15, 0.25, 0.35, 0.45)  # of the orbit
_PEAK_CHARGE = 3.0  # and the logarithm of its sharpness, for each further peak of a pulse
_MOST_PEAKS = 4
_HOPEFUL = (10.0, 6.0, 4.0, 2.0, 2.0, 2.0, 2.0, 2.0)  # below the floor, before each further step
_LEAST_GAIN = 0.1


class Pulses(NamedTuple):
    """Gaussians of several widths, of unit power."""

    amplitudes: Floats32  # (widths, harmonics)
    sharpness: Floats
    waves: Floats32  # (harmonics, 2, phases): cosines and sines
    log_trials: Floats  # (widths, PARTS), in a span of one part, two parts…


class Climbed(NamedTuple):
    """One row for each orbit."""

    parameters: Floats
    epochs: Floats
    scores: Floats  # roughly the verdict's
    lit: Bools  # (orbits, chunks)
    charges: Floats  # for choosing those
    parts: Ints  # from the first that is lit to the last
    phases: Floats  # of its pulse's highest peak, in turns
    sharpness: Floats

    def at(self, which: Ints) -> "Climbed":
        return Climbed._make(part[which] for part in self)


class Chunks(NamedTuple):
    """Of `Spectra`."""

    values: Complexes32
    bins_per_turn: Floats
    mirrors: Complexes32
    worths: Floats


def unclimbed(judged: Sequence[tuple[Tracks, int]]) -> Climbed:
    """Each orbit is taken to shine in its span, whose chunks follow it. The last is the whole."""
    columns = zip(*(one for one, _ in judged), strict=True)
    parameters, epochs, _, _, firsts = map(np.concatenate, columns)
    spans = np.repeat([span for _, span in judged], [len(one.sums) for one, _ in judged])
    chunks = np.arange(judged[-1][1])
    lit = (chunks >= firsts[:, None]) & (chunks < (firsts + spans)[:, None])
    scores, charges, phases, sharpness = np.zeros((4, len(lit)))
    parts = -(-spans * PARTS // len(chunks))
    return Climbed(parameters, epochs, scores, lit, charges, parts, phases, sharpness)


@kernel_using(spectra)
def gather(source: Chunks, spin: float, traced: Floats, shift: float, out: Complexes32) -> None:
    """Each chunk's harmonics along a path, in its phase, and `shift` turns per chunk beside it."""
    values, bins_per_turn, mirrors, _ = source
    for chunk in range(len(values)):
        spectrum, step, mirror = values[chunk], bins_per_turn[chunk], mirrors[chunk]
        position = (spin + traced[chunk, RATE]) / BINS * step
        angle = -2 * math.pi / BINS * traced[chunk, VALUE]
        turn = turned = np.complex64(complex(math.cos(angle), math.sin(angle)))
        for harmonic in range(out.shape[1]):
            at = (harmonic + 1) * position + shift * step
            out[chunk, harmonic] = turned * aliased_amplitude(spectrum, mirror, at)
            turned *= turn


@kernel_using(fitting, motion, spectra)
def climb(source: Chunks, pulses: Pulses, limits: Limits, floor: float, orbits: Climbed) -> None:
    """In place, from the chunks that are `lit` at first. An orbit far below `floor` stops early."""
    chunks, harmonics, worths = len(source.values), pulses.amplitudes.shape[1], source.worths
    times, traced = np.arange(chunks).astype(np.float64), np.empty((chunks, RATE + 1))
    amplitudes = np.empty((chunks, harmonics), dtype=np.complex64)
    sums, shape = np.empty(harmonics, dtype=np.complex64), np.empty(harmonics, dtype=np.complex64)
    values, aim, weights = np.empty(chunks), np.empty(chunks), np.empty(chunks)
    work, path = np.zeros((PARAMETERS + 3, PARAMETERS)), np.empty(PARAMETERS)
    lit = np.empty(chunks, dtype=np.bool_)
    for orbit in range(len(orbits.epochs)):
        start, orbits.scores[orbit] = -orbits.epochs[orbit], -np.inf
        _copy(orbits.parameters[orbit], path)
        _copy(orbits.lit[orbit], lit)
        motion.trace(path, limits.spin, times, start, traced)
        for hopeful in _HOPEFUL:
            gather(source, limits.spin, traced, 0.0, amplitudes)
            worth, sums[:] = 1e-9, 0
            for chunk in range(chunks):
                if lit[chunk]:
                    worth += worths[chunk]
                    for harmonic in range(harmonics):
                        sums[harmonic] += amplitudes[chunk, harmonic]
            learnt = _learn(sums, worth, pulses, orbits.parts[orbit], shape)
            width, charge, sharpness, phase = learnt
            for chunk in range(chunks):
                value = slope = np.float32(0)
                for harmonic in range(harmonics):
                    matched = amplitudes[chunk, harmonic] * shape[harmonic]
                    value += matched.real
                    slope += matched.imag * np.float32(harmonic + 1)
                values[chunk], aim[chunk] = value, slope
            is_long = motion.mean_motion2(path) * chunks**2 > math.pi**2
            score, choice, parts = _light(
                values, worths, pulses.log_trials[width], traced, is_long, lit
            )
            gain = score - charge - orbits.scores[orbit]
            if gain > 0:
                orbits.scores[orbit], orbits.charges[orbit] = score - charge, choice
                orbits.parts[orbit], orbits.phases[orbit] = parts, phase
                orbits.sharpness[orbit] = sharpness
                _copy(path, orbits.parameters[orbit])
                _copy(lit, orbits.lit[orbit])
            if not gain > _LEAST_GAIN or score - charge < floor - hopeful:
                break
            total, worth = 1e-9, 1e-9
            for chunk in range(chunks):
                total += values[chunk] * lit[chunk]
                worth += worths[chunk] * lit[chunk]
            height, per_bin = total / worth, 2 * math.pi / BINS
            # Chunks are too long for a bright pulse to be known any better than this.
            precision = min(height * total, 400.0) / worth * (per_bin * sharpness) ** 2
            for chunk in range(chunks):
                weights[chunk] = precision * worths[chunk] * lit[chunk] + 1e-9
                move = aim[chunk] / (height * (worths[chunk] + 1e-9) * per_bin * sharpness**2)
                aim[chunk] = traced[chunk, VALUE] + move * lit[chunk]
            fitting.fit(path, times, start, traced, aim, weights, limits, work)


@kernel
def _copy(source: NDArray[Any], out: NDArray[Any]) -> None:
    for index in range(len(source)):
        out[index] = source[index]


@kernel
def _learn(
    sums: Complexes32, worth: float, pulses: Pulses, parts: int, shape: Complexes32
) -> tuple[int, float, float, float]:
    """The likeliest few peaks of one width: that width, their charge, sharpness and phase.

    `shape` becomes their filter, which gives noise of unit variance for each unit of worth.
    """
    amplitudes, sharpness, waves, log_trials = pulses
    harmonics, _, phases = waves.shape
    profile, peaks = np.empty(phases, dtype=np.float32), np.zeros((2, _MOST_PEAKS, 2))
    best, chosen, charge = -np.inf, 0, 0.0
    for width in range(len(amplitudes)):
        profile[:] = 0
        for harmonic in range(harmonics):
            if amplitudes[width, harmonic] > 0:
                part = sums[harmonic] * np.float32(amplitudes[width, harmonic] * (2 / worth) ** 0.5)
                cos, sin = waves[harmonic, 0], waves[harmonic, 1]
                for phase in range(phases):
                    profile[phase] += part.real * cos[phase] - part.imag * sin[phase]
        own, each = peaks[0], _PEAK_CHARGE + math.log(sharpness[width])
        score, count, reach = -log_trials[width, parts - 1], 0, 0.3 * phases / sharpness[width]
        own[:] = 0
        while count < _MOST_PEAKS:
            at = np.argmax(profile)
            height = max(profile[at], 1e-3)
            if count and height**2 / 2 < each:
                break
            own[count, 0], own[count, 1] = at, height
            score += height**2 / 2 - each * (count > 0)
            count += 1
            for phase in range(at - int(reach), at + int(reach) + 1):
                profile[phase % phases] = 0
        if score > best:
            best, chosen, charge = score, width, each * (count - 1)
            _copy(own.ravel(), peaks[1].ravel())
    power = moment = 1e-30
    for harmonic in range(harmonics):
        total = 0j
        for at, height in peaks[1]:
            total += height * complex(waves[harmonic, 0, int(at)], waves[harmonic, 1, int(at)])
        shape[harmonic] = total = total * amplitudes[chosen, harmonic]
        power += total.real**2 + total.imag**2
        moment += (total.real**2 + total.imag**2) * (harmonic + 1) ** 2
    for harmonic in range(harmonics):
        shape[harmonic] *= np.float32(math.sqrt(2 / power))
    return chosen, charge, math.sqrt(moment / power), peaks[1, 0, 0] / phases


@kernel
def _light(
    values: Floats, worths: Floats, log_trials: Floats, traced: Floats, is_long: bool, lit: Bools
) -> tuple[float, float, int]:
    """Choose the chunks that are `lit`: all, one stretch, all but one, or all but the eclipses.

    Returns the score, the charge for that choice, and the parts that it spans.
    """
    chunks, size = len(values), len(values) // PARTS
    totals, noises = np.zeros(PARTS + 1), np.zeros(PARTS + 1)
    for part in range(PARTS):
        totals[part + 1], noises[part + 1] = totals[part], noises[part]
        for chunk in range(part * size, (part + 1) * size):
            totals[part + 1] += values[chunk]
            noises[part + 1] += worths[chunk]
    least = 0.02 * noises[-1]
    best, charge = _surprise(totals[-1], noises[-1], least) - log_trials[-1], 0.0
    low, high = 0, PARTS
    for first in range(PARTS):
        for stop in range(first + 1, PARTS + 1):
            total, noise = totals[stop] - totals[first], noises[stop] - noises[first]
            score = _surprise(total, noise, least) - log_trials[stop - first - 1] - _WINDOW_CHARGE
            if score > best and stop - first > 1:
                best, charge, low, high = score, _WINDOW_CHARGE, first, stop
            score = _surprise(totals[-1] - total, noises[-1] - noise, 10 * least) - log_trials[-1]
            if score - _GAP_CHARGE > best:
                best, charge, low, high = score - _GAP_CHARGE, _GAP_CHARGE, first, stop
    for chunk in range(chunks):
        lit[chunk] = (low <= chunk // size < high) != (charge == _GAP_CHARGE)
    parts = high - low if charge == _WINDOW_CHARGE else PARTS
    if is_long:
        # Behind its companion, a pulsar is pulled towards us, and its frequency rises fastest.
        pulls = np.empty(chunks)
        for chunk in range(chunks):
            before = min(max(chunk - 1, 0), chunks - 3)
            pulls[chunk] = traced[before + 2, RATE] - traced[before, RATE]
        most = max(pulls.max(), -pulls.min())
        for eclipse in _ECLIPSES:
            total, noise, limit = 0.0, 0.0, most * math.cos(math.pi * eclipse)
            for chunk in range(chunks):
                total += values[chunk] * (pulls[chunk] < limit)
                noise += worths[chunk] * (pulls[chunk] < limit)
            score = _surprise(total, noise, 10 * least) - log_trials[-1] - _ECLIPSE_CHARGE
            if score > best:
                best, charge, parts = score, _ECLIPSE_CHARGE, PARTS
                for chunk in range(chunks):
                    lit[chunk] = pulls[chunk] < limit
    return best, charge, parts


@kernel
def _surprise(total: float, noise: float, least_noise: float) -> float:
    return max(total, 0.0) ** 2 / (2 * max(noise, least_noise, 1e-9))
