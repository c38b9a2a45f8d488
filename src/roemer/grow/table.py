"""Every chunk folded at every frequency of a strip, and matched to a pulse.

The S/N of any path through time and phase is then a sum of one byte for each chunk, with all
harmonics in phase.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from roemer import simd
from roemer.arrays import Complexes32, Floats, Floats32
from roemer.grow import spectra, vectors
from roemer.grow.spectra import Spectra, amplitude
from roemer.grow.vectors import BINS, HARMONICS, LINE, ROWS_PER_TURN, synthesise
from roemer.jit import kernel_using

Lines = NDArray[np.int8]
Words = NDArray[np.int32]

DUTY = 0.1
_MAX_POWER = 100.0  # of one fold. A brighter one is scaled down, to fit a byte.
_SAMPLED_ROWS = 64  # of each chunk, for its noise
_QUIET = 0.95  # of `sigma`: more than the scatter of that estimate below it


def pulse_harmonics(duty: float, count: int) -> Floats:
    """The amplitudes of a Gaussian pulse whose full width at half maximum is `duty` turns."""
    return np.exp(-((np.pi * duty * np.arange(1, count + 1)) ** 2) / (4 * math.log(2)))


_POWERS = pulse_harmonics(DUTY, HARMONICS) ** 2
# A path that is off by d bins, r.m.s., keeps 1 − CURVATURE·d²/2 of its S/N.
CURVATURE = float(np.average((2 * np.pi / BINS * np.arange(1, HARMONICS + 1)) ** 2, None, _POWERS))


@dataclass(frozen=True, eq=False)
class Table:
    """A path's phase counts from that of a steady spin of `middle` turns per chunk."""

    lines: Lines  # (chunks, rows, LINE)
    middle: int
    sigma: float  # of noise in one chunk

    @property
    def reach(self) -> int:
        """The rows on each side of the middle one."""
        return int(self.lines.shape[1]) // 2

    def starts(self, first: int, count: int) -> Words:
        """The place of each of these chunks' middle row. The last stands in for any beyond."""
        chunks = np.minimum(np.arange(first, first + count), len(self.lines) - 1)
        return np.asarray((chunks * self.lines.shape[1] + self.reach) * LINE, dtype=np.int32)

    def quietness(self, first: int, count: int) -> float:
        """The deviation of noise in these chunks, over `sigma`. Flagged time takes it below 1."""
        return min(math.sqrt(self._variances[first : first + count].mean()) / _QUIET, 1.0)

    @cached_property
    def _variances(self) -> Floats:
        rows = self.lines[:, :: max(self.lines.shape[1] // _SAMPLED_ROWS, 1), :BINS:2]
        return np.asarray(np.square(rows, dtype=np.float32).mean(axis=(1, 2)) / self.sigma**2)


def fold_chunks(source: Spectra, middle: int, turns: int, sigma: float) -> Table:
    """At the frequencies within `turns` of `middle`."""
    shape = len(source.values), 2 * turns * ROWS_PER_TURN + 1, LINE
    raw = np.empty(math.prod(shape) + LINE, dtype=np.int8)
    lines = raw[-raw.ctypes.data % LINE :][: math.prod(shape)].reshape(shape)
    numbers = np.arange(1, HARMONICS + 1)
    in_band = numbers * middle * source.bins_per_turn[0] < source.values.shape[1]
    weights = np.sqrt(2 * _POWERS / _POWERS[: max(1, in_band.sum())].sum()) * sigma
    angles = 2 * np.pi / BINS * np.outer(numbers, np.arange(BINS))
    waves = weights[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    _fold(source.values, source.bins_per_turn, middle - turns, waves.astype(np.float32), lines)
    return Table(lines, middle, sigma)


@kernel_using(simd, spectra, vectors)
def _fold(
    values: Complexes32, bins_per_turn: Floats, lowest: int, waves: Floats32, lines: Lines
) -> None:
    chunks, rows, _ = lines.shape
    parts = np.empty((rows, 2 * HARMONICS), dtype=np.float32)
    for chunk in range(chunks):
        spectrum = values[chunk]
        for harmonic in range(HARMONICS):
            step = (harmonic + 1) * bins_per_turn[chunk] / ROWS_PER_TURN
            for row in range(rows):
                value = amplitude(spectrum, (lowest * ROWS_PER_TURN + row) * step)
                parts[row, 2 * harmonic], parts[row, 2 * harmonic + 1] = value.real, value.imag
        for row in range(rows):
            power = np.float32(0)
            for part in range(2 * HARMONICS):
                power += parts[row, part] ** 2
            if power > _MAX_POWER:
                for part in range(2 * HARMONICS):
                    parts[row, part] *= np.float32(math.sqrt(_MAX_POWER / power))
            synthesise(parts, row * 2 * HARMONICS, waves, lines, (chunk * rows + row) * LINE)
