"""The score of a grown orbit: from its exact amplitudes, in the noise that lies around them."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from roemer.arrays import Bools, Complexes32, Floats, Floats32, Ints
from roemer.coherent import motion, spectra
from roemer.coherent.motion import RATE
from roemer.coherent.pulse import gaussian_harmonics, rms_harmonic
from roemer.coherent.rice import dimensions, log_trials
from roemer.coherent.shapes import match_shapes
from roemer.coherent.spectra import Spectra
from roemer.grow import climb
from roemer.grow.cell import Cell
from roemer.grow.climb import PARTS, Chunks, Climbed, Pulses
from roemer.grow.fitting import Limits
from roemer.grow.vectors import BINS, SCANNED
from roemer.jit import kernel, kernel_using

_MOST_HARMONICS, _MOST_SLOW_HARMONICS, _SLOW_HZ = 32, 80, 12.0
_ALIASED_BAND = 1.5  # times the Nyquist frequency. Sampling leaves little of what lies above.
_DUTIES = 0.2 / 2 ** np.arange(6)
_NARROWEST = 0.19  # duty × harmonics
_TYPICAL_SNR = 8.0
ROUGH = 2.0  # the climb's score may be so much below the verdict's
_SAME_BINS = 4  # Fourier bins of mean frequency, within which one orbit is judged
_NEARBY_BINS, _BRIGHT_POWER = 3072, 300.0
_MOST_EQUAL_PEAKS, _LINE, _LINE_RATIO = 4, 10.0, 4.0
BESIDE = (-2, -1, 1, 2)  # turns per chunk from a path
_RAISED = 3.0  # standard errors


class Verdicts(NamedTuple):
    """One row for each orbit."""

    parameters: Floats
    epochs: Floats
    scores: Floats  # −ln of the peaks so good that a search of every orbit of the cell would have
    surprises: Floats  # for one trial
    lit: Bools  # (orbits, chunks)
    powers: Floats  # (orbits, harmonics), of mean 1 in noise
    shapes: Floats  # the powers of the pulse that was fitted


def band_hz(spin_hz: float) -> float:
    """What the verdict can use, at spins up to this one."""
    return spin_hz * (_MOST_SLOW_HARMONICS if spin_hz <= _SLOW_HZ else _MOST_HARMONICS)


@dataclass(frozen=True, eq=False)
class Judge:
    """For the orbits of one cell, about one spin."""

    source: Spectra
    cell: Cell
    limits: Limits

    def climb(self, orbits: Climbed, floor: float, most: int) -> Climbed:
        """The `most` best, best first, of those that may score above `floor`."""
        climb.climb(self._chunks, self.pulses, self.limits, floor, orbits)
        return self.best(orbits, floor, most)

    def best(self, orbits: Climbed, floor: float, most: int) -> Climbed:
        """As `climb`, of orbits that have climbed."""
        order = np.flatnonzero(orbits.scores > floor - ROUGH)
        order = order[np.argsort(-orbits.scores[order], kind="stable")]
        spins = self.mean_spins(orbits.at(order))
        first = np.sort(np.unique(spins * self.cell.chunks // _SAME_BINS, return_index=True)[1])
        # What a bright signal gives off at many spins must not take the place of a faint one.
        bins = spins[first] // SCANNED
        by_bin, ranks = np.argsort(bins, kind="stable"), np.empty(len(bins))
        ranks[by_bin] = np.arange(len(bins)) - np.searchsorted(bins[by_bin], bins[by_bin])
        return orbits.at(order[first[np.sort(np.argsort(ranks, kind="stable")[:most])]])

    def mean_spins(self, orbits: Climbed) -> Floats:
        """In turns per chunk."""
        chunks, spin = self.cell.chunks, self.limits.spin
        advances = _advances(orbits.parameters, orbits.epochs, spin, chunks)
        return np.asarray((spin + advances / (chunks - 1)) / BINS)

    def verdicts(self, orbits: Climbed) -> Verdicts:
        axes, sharpness = _part_axes(self.cell), self.cell.template.sharpness
        sums, noise = self._measure(orbits, self.pulses.amplitudes.shape[1])
        noise[_are_lines(np.abs(sums) ** 2 / noise)] = np.inf
        kept = np.sinc(self._sampling * np.arange(1, sums.shape[1] + 1))
        free = float(dimensions(axes[-1], _TYPICAL_SNR, sharpness))
        match = match_shapes(sums / kept, noise / kept**2, dimensions=free)
        surprises = match.surprise + free * np.log(match.sharpness) - orbits.charges
        scores = surprises - log_trials(axes[orbits.parts - 1], match.snr, match.sharpness)
        powers, shapes = np.abs(sums) ** 2 / noise, np.abs(match.shape * kept) ** 2 / noise
        given = scores, surprises, orbits.lit, powers, shapes
        return Verdicts(orbits.parameters, orbits.epochs, *given)

    @cached_property
    def pulses(self) -> Pulses:
        top_hz, reach = self.cell.spin_hz[1], _ALIASED_BAND if self.source.mirrors[0] else 1
        count = min(self._in_band * reach, band_hz(top_hz) / top_hz)
        return _pulses(self.cell, max(round(count), 1), self._sampling)

    def sum_harmonics(self, orbits: Climbed, count: int) -> tuple[Complexes32, Floats]:
        return _harmonics(self._chunks, self.limits.spin, orbits, count)

    def sum_powers(self, firsts: Ints, count: int) -> Floats:
        return _powers(self.source.values, firsts, count)

    @property
    def _chunks(self) -> Chunks:
        source = self.source
        return Chunks(source.values, source.bins_per_turn, source.mirrors, source.worths)

    @property
    def _in_band(self) -> float:
        """Harmonics."""
        source = self.source
        return float(source.values.shape[1] / source.bins_per_turn[0] * BINS / self.limits.spin)

    @property
    def _sampling(self) -> float:
        """The turns in a sample, where that matters."""
        return round(0.5 / self._in_band, 2) if self.source.mirrors[0] else 0.0

    def _measure(self, orbits: Climbed, count: int) -> tuple[Complexes32, Floats]:
        """Each harmonic's sum over the lit chunks, and its noise, which is infinite if unknown."""
        source, spin = self.source, self.limits.spin
        sums, beside = self.sum_harmonics(orbits, count)
        turns = np.outer(spin + orbits.parameters[:, motion.SPIN], np.arange(1, count + 1)) / BINS
        top = (source.values.shape[1] - 1) / source.bins_per_turn[0]
        in_band = turns < top * (2 if source.mirrors[0] else 1)
        turns = np.abs(top - np.abs(top - turns))
        noise, nearby = source.noise_at(turns), self._nearby_noise(turns)
        # The noise is not even within a block. A bright signal's own tails would pass for noise.
        lit, worth = orbits.lit.sum(axis=1)[:, None], orbits.lit @ source.worths
        is_faint = np.abs(sums).max(axis=1, keepdims=True) ** 2 < _BRIGHT_POWER * lit
        error = 1.25 / math.sqrt(_NEARBY_BINS)
        measured = np.where(nearby < noise * (1 - 3 * error), nearby * (1 + error), noise)
        measured = np.maximum(measured, nearby * (1 - error / 2))
        scale = worth[:, None] / source.worths.mean() / lit + 1e-9
        # A line that wanders or comes and goes is noise too, in a band too narrow for that median.
        own = np.abs(sums / lit)[..., None] ** 2 * source.overlaps[np.abs(BESIDE)]
        local = np.median(beside / lit[..., None] - own, axis=2) / scale
        errors = 1 / np.sqrt(len(BESIDE) * source.live_chunks * lit / len(source.values))
        measured = np.where(local > measured * (1 + _RAISED * errors), local, measured)
        return sums, np.where(in_band, np.where(is_faint, measured, noise) * scale * lit, np.inf)

    def _nearby_noise(self, turns: Floats) -> Floats:
        """Of the independent bins around each frequency, the median of the mean power."""
        chunks, bins = self.source.values.shape
        count = min(max(_NEARBY_BINS // chunks, 9), bins // 2 - 1)
        firsts = (turns * self.source.bins_per_turn[0]).astype(np.int64) - count
        powers = self.sum_powers(firsts.clip(1, bins - 2 * count).ravel(), count)
        return np.asarray(np.median(powers, axis=1).reshape(turns.shape) / (chunks - 1 / 3))


def _are_lines(powers: Floats) -> Bools:
    """Harmonics that stand far above the few before them belong to some other signal."""
    lines = np.zeros(powers.shape, dtype=np.bool_)
    for _ in range(_MOST_EQUAL_PEAKS * (powers.shape[1] > _MOST_EQUAL_PEAKS)):
        rest = np.where(lines, 0, powers)[:, :-1]  # one line must not hide the next
        before = sliding_window_view(rest, _MOST_EQUAL_PEAKS, axis=1).max(axis=2)
        lines[:, _MOST_EQUAL_PEAKS:] = powers[:, _MOST_EQUAL_PEAKS:] > _LINE + _LINE_RATIO * before
    return lines


@lru_cache(maxsize=2048)
def _pulses(cell: Cell, harmonics: int, sampling: float) -> Pulses:
    """A sample lasts `sampling` turns."""
    numbers = np.arange(1, harmonics + 1)
    shapes = gaussian_harmonics(_DUTIES[_DUTIES * harmonics >= _NARROWEST], harmonics)
    shapes *= np.sinc(sampling * numbers)
    shapes[shapes < 0.1 * shapes[:, :1]] = 0
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    sharpness, axes = rms_harmonic(shapes**2), _part_axes(cell)
    trials = log_trials(axes, _TYPICAL_SNR, sharpness[:, None]) + np.log(sharpness)[:, None]
    return Pulses(shapes.astype(np.float32), sharpness, _waves(harmonics), trials)


@lru_cache(maxsize=2048)
def _part_axes(cell: Cell) -> Floats:
    """In spans of one part, two parts and so on. Short ones have many places."""
    return cell.axes_turns(np.arange(1, PARTS + 1) * cell.chunks / PARTS)


@lru_cache(maxsize=128)
def _waves(harmonics: int) -> Floats32:
    phases = 32 * math.ceil(harmonics / 9 + 0.5)
    angles = 2 * np.pi * np.outer(np.arange(1, harmonics + 1), np.arange(phases)) / phases
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)


@kernel_using(motion)
def _advances(parameters: Floats, epochs: Floats, spin: float, chunks: int) -> Floats:
    """Of each path's phase, from the first chunk to the last."""
    ends, traced = np.array([0.0, chunks - 1.0]), np.empty((2, RATE + 1))
    advances = np.empty(len(epochs))
    for orbit in range(len(epochs)):
        motion.trace(parameters[orbit], spin, ends, -epochs[orbit], traced)
        advances[orbit] = traced[1, motion.VALUE] - traced[0, motion.VALUE]
    return advances


@kernel_using(climb, motion, spectra)
def _harmonics(
    source: Chunks, spin: float, orbits: Climbed, count: int
) -> tuple[Complexes32, Floats]:
    """Over the lit chunks: each harmonic's sum, and the sum of its powers at each of `BESIDE`."""
    chunks = len(source.values)
    times, traced = np.arange(chunks).astype(np.float64), np.empty((chunks, RATE + 1))
    amplitudes = np.empty((chunks, count), dtype=np.complex64)
    sums = np.zeros((len(orbits.epochs), count), dtype=np.complex64)
    beside = np.zeros((len(orbits.epochs), count, len(BESIDE)))
    for orbit in range(len(orbits.epochs)):
        motion.trace(orbits.parameters[orbit], spin, times, -orbits.epochs[orbit], traced)
        for index in range(-1, len(BESIDE)):
            climb.gather(source, spin, traced, BESIDE[index] * (index >= 0) + 0.0, amplitudes)
            for chunk in np.flatnonzero(orbits.lit[orbit]):
                for harmonic, value in enumerate(amplitudes[chunk]):
                    if index < 0:
                        sums[orbit, harmonic] += value
                    else:
                        beside[orbit, harmonic, index] += value.real**2 + value.imag**2
    return sums, beside


@kernel
def _powers(values: Complexes32, firsts: Ints, count: int) -> Floats:
    """Over all chunks, of `count` independent bins from each first on."""
    powers = np.full((len(firsts), count), 1e-9)
    for row, first in enumerate(firsts):
        for chunk in range(len(values)):
            for index in range(count):
                value = values[chunk, first + 2 * index]
                powers[row, index] += value.real**2 + value.imag**2
    return powers
