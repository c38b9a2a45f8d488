"""Radiometer noise, and the slow wander of gain and sky."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from roemer.arrays import Floats, Floats32
from roemer.jit import kernel
from roemer.simulate.spec import RedNoise

_NODES_PER_KNEE = 64
_MAX_NODES = 2**21


def white_noise(rng: np.random.Generator, shape: tuple[int, int], nbits: int) -> Floats32:
    """Gaussian, with unit variance."""
    if nbits > 4:
        return rng.standard_normal(shape, dtype=np.float32)
    # Several times faster. Its tails end at 4.3σ, far beyond where so few bits clip.
    block = np.empty(shape, np.float32)
    draws = rng.bit_generator.random_raw(block.size // 4 + 1).view(np.uint16)
    _look_up(_quantiles(), draws, block.reshape(-1))
    return block


@cache
def _quantiles() -> Floats32:
    return np.asarray(ndtri((np.arange(2**16) + 0.5) / 2**16), np.float32)


@kernel
def _look_up(table: Floats32, draws: NDArray[np.uint16], values: Floats32) -> None:
    for index in range(len(values)):
        values[index] = table[draws[index]]


class Wander:
    """Red noise for a series of unit white noise, drawn once on a coarse grid."""

    def __init__(
        self, red: RedNoise, duration_s: float, tsamp_s: float, rng: np.random.Generator
    ) -> None:
        span_s = 2 * duration_s  # or the end would join the beginning
        step_s = max(tsamp_s, 1 / (_NODES_PER_KNEE * red.knee_hz), span_s / _MAX_NODES)
        count = 2 ** int(np.ceil(np.log2(max(span_s / step_s, 4))))
        spectrum = np.fft.rfft(rng.standard_normal(count))
        spectrum[0] = 0
        spectrum[1:] *= (red.knee_hz / np.fft.rfftfreq(count, step_s)[1:]) ** (red.index / 2)
        self.times_s = step_s * np.arange(count)
        self.values = np.fft.irfft(spectrum) * np.sqrt(tsamp_s / step_s)
        self.values -= self.values[self.times_s <= duration_s].mean()

    def at(self, times_s: Floats) -> Floats:
        return np.asarray(np.interp(times_s, self.times_s, self.values))
