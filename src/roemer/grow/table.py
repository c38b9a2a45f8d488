"""Every chunk folded at every frequency of a strip, and matched to a pulse.

The S/N of any path through time and phase is then a sum of one byte for each chunk, with all
harmonics in phase.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Complexes32, Floats, Floats32, aligned
from roemer.coherent import spectra
from roemer.coherent.pulse import gaussian_harmonics, rms_harmonic, significant_harmonics
from roemer.coherent.spectra import Spectra, amplitude
from roemer.grow import vectors
from roemer.grow.vectors import BINS, LINE, synthesise
from roemer.jit import kernel_using

Lines = NDArray[np.int8]
Words = NDArray[np.int32]

SIGMA = 4.0  # of noise in one chunk, in steps of a byte

_MOST_HARMONICS = BINS // 2 - 2
_LEAST_AMPLITUDE = 0.25  # of a harmonic that is worth its time, beside the fundamental
_ROWS_PER_HARMONIC = 2.4  # in a turn, for the r.m.s. harmonic. Rounding to a row then loses 1%.
_MAX_POWER = 100.0  # of one fold. A brighter one is scaled down, to fit a byte.
_SAMPLED_ROWS = 64  # of each chunk, for its noise
_QUIET = 0.95  # of `SIGMA`: more than the scatter of that estimate below it


@dataclass(frozen=True)
class Template:
    """The pulse that a table is matched to."""

    duty: float
    harmonics: int

    @cached_property
    def amplitudes(self) -> Floats:
        shape = gaussian_harmonics(self.duty, self.harmonics)
        return np.asarray(shape / np.linalg.norm(shape))

    @cached_property
    def sharpness(self) -> float:
        return float(rms_harmonic(self.amplitudes**2))

    @property
    def width(self) -> float:
        """In bins. A path that is off by d of these, r.m.s., keeps 1 − d²/2 of its S/N."""
        return BINS / (2 * math.pi * self.sharpness)

    @property
    def rows_per_turn(self) -> int:
        """Of frequency, in turns per chunk."""
        return 2 * math.ceil(_ROWS_PER_HARMONIC * self.sharpness / 2)


@lru_cache(maxsize=256)
def make_template(duty: float, harmonics_in_band: int) -> Template:
    most = min(max(harmonics_in_band, 1), _MOST_HARMONICS)
    return Template(duty, significant_harmonics(duty, most, _LEAST_AMPLITUDE))


@dataclass(frozen=True, eq=False)
class Table:
    """A path's phase counts from that of a steady spin at the frequency of the middle row."""

    lines: Lines  # (chunks, rows, LINE)

    def noise(self, firsts: Words, count: int) -> Floats:
        """The deviation of a sum over so many chunks from each first. Flagged time lowers it."""
        variances = (self._summed[firsts + count] - self._summed[firsts]) / _QUIET**2
        return np.asarray(np.sqrt(variances.clip(0, count * SIGMA**2)))

    @cached_property
    def _summed(self) -> Floats:
        rows = self.lines[:, :: max(self.lines.shape[1] // _SAMPLED_ROWS, 1), :BINS:4]
        return np.append(0, np.cumsum(np.square(rows, dtype=np.float32).mean(axis=(1, 2))))


def fold_chunks(source: Spectra, template: Template, middle: int, turns: int) -> Table:
    """At the frequencies within `turns` of `middle`."""
    shape = len(source.values), 2 * turns * template.rows_per_turn + 1, LINE
    lines = aligned(math.prod(shape), np.int8, np.empty).reshape(shape)
    waves = waves_of(source, template, middle)
    lowest, step = float(middle - turns), 1 / template.rows_per_turn
    _fold(source.values, source.bins_per_turn, lowest, step, waves, lines)
    return Table(lines)


def waves_of(source: Spectra, template: Template, middle: int) -> Floats32:
    """The cosine and sine of each harmonic in a line, for an even number of harmonics."""
    numbers = np.arange(2, template.harmonics + 1)
    in_band = numbers * middle * source.bins_per_turn[0] < source.values.shape[1]
    return _waves(template, 1 + int(in_band.sum()))


@lru_cache(maxsize=256)
def _waves(template: Template, in_band: int) -> Floats32:
    numbers = np.arange(1, template.harmonics + 1)
    weights = template.amplitudes * (numbers <= in_band)
    angles = 2 * np.pi / BINS * np.outer(numbers, np.arange(BINS))
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    waves *= math.sqrt(2) * SIGMA * (weights / np.linalg.norm(weights))[:, None, None]
    return np.pad(waves, ((0, len(waves) % 2), (0, 0), (0, 0))).astype(np.float32)


@kernel_using(simd, spectra, vectors)
def _fold(
    values: Complexes32,
    bins_per_turn: Floats,
    lowest: float,
    step: float,
    waves: Floats32,
    lines: Lines,
) -> None:
    chunks, rows, _ = lines.shape
    count = len(waves)
    parts = np.empty((rows, 2 * count), dtype=np.float32)
    for chunk in range(chunks):
        spectrum = values[chunk]
        for harmonic in range(count):
            scale = (harmonic + 1) * bins_per_turn[chunk]
            for row in range(rows):
                value = amplitude(spectrum, (lowest + row * step) * scale)
                parts[row, 2 * harmonic], parts[row, 2 * harmonic + 1] = value.real, value.imag
        for row in range(rows):
            power = np.float32(0)
            for part in range(2 * count):
                power += parts[row, part] ** 2
            if power > _MAX_POWER:
                for part in range(2 * count):
                    parts[row, part] *= np.float32(math.sqrt(_MAX_POWER / power))
            synthesise(
                parts, row * 2 * count, count // 2, waves, lines, (chunk * rows + row) * LINE
            )
