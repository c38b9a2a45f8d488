"""Fourier amplitudes between the bins, with their phases about the middle of the series.

    A(x) = Σ (−1)ⁿ Xₙ sinc(x − n)

About the middle, a small error in frequency does not turn the phase.
"""

import math

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Complexes32, Floats, Floats32
from roemer.jit import kernel

STEPS = 4  # entries of the table in a bin
TABLE_SCALE = 24.0  # steps of a byte for a unit of amplitude

NEAR = 32  # bins on each side. Those beyond hold at most 0.6% of the power.
_TABLE_REACH = 6
_TABLE_BLOCK = 1024
_BRIGHT_AMPLITUDE = 4.0


class Amplitudes:
    """Of a whitened series, whose noise has unit power."""

    def __init__(self, spectrum: Complexes32) -> None:
        self.bins = len(spectrum) - 1
        self._parts = np.zeros((2, self.width), dtype=np.float32)
        _centre(spectrum[:-1].view(np.float32), self._parts)

    @property
    def width(self) -> int:
        return self.bins + 2 * NEAR + _TABLE_BLOCK

    def parts(self, firsts: Floats, lasts: Floats) -> Floats32:
        """The real and the imaginary, from bin −NEAR on. Only those near these ranges count."""
        return self._parts

    def parts_along(self, spin_bins: float, count: int, reach: Floats | float = 0) -> Floats32:
        """As `parts`, within so many bins of each of `count` harmonics."""
        bins = spin_bins * np.arange(1.0, count + 1)
        return self.parts(bins - reach, bins + reach)

    def harmonics(self, spin_bins: float, count: int) -> Complexes32:
        """Up to `count` of them, as far as the band goes."""
        count = self.in_band(spin_bins, count)
        return read_harmonics(self.parts_along(spin_bins, count), spin_bins, count)

    def in_band(self, spin_bins: float, count: float) -> int:
        return int(min(count, (self.bins - 1) / spin_bins))

    def lowest(self, bins: int) -> Complexes32:
        real, imag = self._lowest(min(bins, self.bins))
        return np.asarray(real + 1j * imag)

    def set_lowest(self, values: Complexes32) -> None:
        self._lowest(len(values))[:] = values.real, values.imag

    def _lowest(self, bins: int) -> Floats32:
        return self.parts(np.zeros(1), np.full(1, bins))[:, NEAR : NEAR + bins]

    def remove(self, spin_bins: float, amplitudes: Complexes32) -> None:
        """Take out these harmonics."""
        sidelobes = np.minimum(1 + np.abs(amplitudes) / _BRIGHT_AMPLITUDE, spin_bins / 2)
        _remove(self.parts_along(spin_bins, len(amplitudes), sidelobes), spin_bins, amplitudes)

    def table(self, bins: int) -> NDArray[np.int16]:
        """A real and an imaginary byte at each step.

        A byte ends at a power of 28, so one bright line cannot lift every comb that crosses it.
        """
        table = np.empty(self.table_bins(bins) * STEPS, np.int16)
        _fill_table(self._parts, table_taps(), table)
        return table

    def table_bins(self, bins: int) -> int:
        return -(-min(bins, self.bins) // _TABLE_BLOCK) * _TABLE_BLOCK


def table_taps() -> Floats32:
    near = np.arange(1 - _TABLE_REACH, _TABLE_REACH + 1)
    taps = np.sinc(np.arange(STEPS)[:, None] / STEPS - near)
    return np.asarray(taps * TABLE_SCALE / np.linalg.norm(taps, axis=1, keepdims=True), np.float32)


@kernel
def _centre(values: Floats32, parts: Floats32) -> None:
    real, imag = parts[0, NEAR:], parts[1, NEAR:]
    for index in range(len(values) // 2):
        sign = np.float32(1 - 2 * (index & 1))
        real[index], imag[index] = sign * values[2 * index], sign * values[2 * index + 1]


@kernel
def _sinc_taps(position: float, taps: Floats32) -> int:
    """Fill in the weights of the bins around a position, and say where in `parts` they start."""
    whole = int(position)
    rest = np.float32(min(max(position - whole, 1e-4), 1 - 1e-4))
    sine = np.float32(math.sin(math.pi * rest) / math.pi)
    for tap in range(2 * NEAR):
        away = np.int32(NEAR - 1 - tap)
        taps[tap] = sine * np.float32(1 - 2 * (away & 1)) / (rest + np.float32(away))
    return whole + 1


@kernel
def read_harmonics(parts: Floats32, spin_bins: float, count: int) -> Complexes32:
    amplitudes, taps = np.empty(count, np.complex64), np.empty(2 * NEAR, np.float32)
    for index in range(count):
        first = np.uint64(_sinc_taps(spin_bins * (index + 1), taps))
        real = imag = np.float32(0)
        for tap in range(np.uint64(len(taps))):
            real += taps[tap] * parts[0, first + tap]
            imag += taps[tap] * parts[1, first + tap]
        amplitudes[index] = complex(real, imag)
    return amplitudes


@kernel
def _remove(parts: Floats32, spin_bins: float, amplitudes: Complexes32) -> None:
    taps = np.empty(2 * NEAR, np.float32)
    for index, amplitude in enumerate(amplitudes):
        first = _sinc_taps(spin_bins * (index + 1), taps)
        for tap in range(len(taps)):
            parts[0, first + tap] -= taps[tap] * amplitude.real
            parts[1, first + tap] -= taps[tap] * amplitude.imag
        # No real source is steady, so a bright line leaves sidelobes.
        if abs(amplitude) > _BRIGHT_AMPLITUDE:
            reach = int(min(1 + abs(amplitude) / _BRIGHT_AMPLITUDE, spin_bins / 2))
            for at in range(first + NEAR - reach, min(first + NEAR + reach, parts.shape[1])):
                parts[0, at] = parts[1, at] = 0


@kernel
def _fill_table(parts: Floats32, taps: Floats32, table: NDArray[np.int16]) -> None:
    words = np.empty((STEPS, _TABLE_BLOCK), np.int16)
    most = np.float32(127)
    for block in range(len(table) // (STEPS * _TABLE_BLOCK)):
        first = block * _TABLE_BLOCK + NEAR + 1 - _TABLE_REACH
        reals, imags = parts[0, first:], parts[1, first:]
        for step in range(STEPS):
            for index in range(_TABLE_BLOCK):
                real = imag = np.float32(0)
                for tap in range(2 * _TABLE_REACH):
                    real += taps[step, tap] * reals[index + tap]
                    imag += taps[step, tap] * imags[index + tap]
                scale = most / np.sqrt(max(real * real + imag * imag, most * most))
                low, high = np.int32(np.rint(real * scale)), np.int32(np.rint(imag * scale))
                words[step, index] = (low & 255) | (high << 8)
        out = table[block * _TABLE_BLOCK * STEPS :]
        for index in range(_TABLE_BLOCK):
            for step in range(STEPS):
                out[index * STEPS + step] = words[step, index]
