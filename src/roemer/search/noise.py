"""The noise level along a power spectrum.

A level that is off by a fraction σ raises the false alarms at power P by exp(P²σ²/2). So it is
averaged over as many bins as the shape of the spectrum allows, and raised for the error left.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from roemer.arrays import Complexes32, Floats, Ints
from roemer.jit import kernel

_GROWTH = 0.12  # a block's width, as a share of its frequency
_MIN_WIDTH, _MAX_WIDTH = 8, 4096
_CLIP = 5.0  # powers above this many times the level are not taken for noise
_CLIPPED_MEAN = 1 - _CLIP / np.expm1(_CLIP)
_VARIANCE_PER_BIN = 1.35  # of the logarithm of the clipped mean
_THRESHOLD = 20.0  # a typical one. The level is raised by Student's factor for it.
_FLOOR_BLOCKS = 15
_REACHES = (1, 2, 3, 5, 8, 12, 18, 27)  # of the fits, in blocks


def noise_levels(spectrum: Complexes32, fill: float) -> tuple[Floats, Floats]:
    """Bin positions and the mean noise power at each. `fill` is the share that is not padding."""
    edges = block_edges(len(spectrum))
    return smooth_levels(edges, _clipped_means(spectrum, edges), fill)


def smooth_levels(edges: Ints, levels: Floats, fill: float) -> tuple[Floats, Floats]:
    """As `noise_levels`, from the clipped mean of each block."""
    centres = np.sqrt(edges[:-1] * (edges[1:] - 1.0))
    variance = _VARIANCE_PER_BIN / (np.diff(edges) * fill)
    log_levels = np.log(np.maximum(levels, 1e-12 * np.median(levels) + 1e-30)) + variance / 2
    # A binary's smeared harmonic can lift a whole block, and must not be whitened away. A block
    # that is low by chance must not lower the level.
    typical = ndimage.median_filter(log_levels, 5, mode="nearest")
    log_levels = np.where(np.abs(log_levels - typical) > 2 * np.sqrt(variance), typical, log_levels)
    smooth, error_variance = _smooth(np.log(centres), log_levels, variance)
    # Where the fit stopped early, it may have followed a dip. Too low a level costs far more.
    floor = ndimage.median_filter(log_levels, _FLOOR_BLOCKS, mode="mirror") - np.sqrt(variance) / 2
    return centres, np.exp(np.maximum(smooth, floor)) * special.exprel(_THRESHOLD * error_variance)


@lru_cache(maxsize=16)
def block_edges(bins: int) -> Ints:
    edges = [1]
    while edges[-1] < bins:
        width = min(max(_MIN_WIDTH, int(_GROWTH * edges[-1])), _MAX_WIDTH)
        edges.append(edges[-1] + width if edges[-1] + 2 * width <= bins else bins)
    return np.array(edges)


def _smooth(x: Floats, y: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Fit a power law around each block, as widely as it agrees with every narrower fit."""
    best, best_variance = y.copy(), variance.copy()
    low, high = y - 2.5 * np.sqrt(variance), y + 2.5 * np.sqrt(variance)
    growing = np.ones(len(x), dtype=bool)
    # Row i holds the blocks around block i. Those beyond the ends have no weight.
    weights, xs, ys = (
        sliding_window_view(np.pad(values, _REACHES[-1]), 2 * _REACHES[-1] + 1)
        for values in (1 / variance, x, y)
    )
    for reach in _REACHES:
        own = slice(_REACHES[-1] - reach, _REACHES[-1] + reach + 1)
        weight, dx, near = weights[:, own].copy(), xs[:, own] - x[:, None], ys[:, own]
        lever = weight * dx
        s0, s1, s2 = weight.sum(axis=1), lever.sum(axis=1), (weight * dx**2).sum(axis=1)
        t0, t1 = (weight * near).sum(axis=1), (lever * near).sum(axis=1)
        determinant = s0 * s2 - s1**2
        fit, slope = (s2 * t0 - s1 * t1) / determinant, (s0 * t1 - s1 * t0) / determinant
        chi2 = (weight * (near - fit[:, None] - slope[:, None] * dx) ** 2).sum(axis=1)
        freedom = np.count_nonzero(weight, axis=1) - 2
        growing &= (fit >= low) & (fit <= high) & (chi2 <= 1 + freedom + 3 * np.sqrt(2 * freedom))
        fit_variance = s2 / determinant
        best[growing], best_variance[growing] = fit[growing], fit_variance[growing]
        low = np.maximum(low, fit - 2.5 * np.sqrt(fit_variance))
        high = np.minimum(high, fit + 2.5 * np.sqrt(fit_variance))
    return best, best_variance


@kernel
def _clipped_means(spectrum: Complexes32, edges: Ints) -> Floats:
    levels = np.zeros(len(edges) - 1)
    for block in range(len(levels)):
        part = spectrum[edges[block] : edges[block + 1]]
        powers = part.real * part.real + part.imag * part.imag
        # A rough median is enough to start from, and a strong line cannot move it.
        level = np.median(powers[:: max(1, len(powers) // 32)]) / np.log(2.0)
        for _ in range(3):
            limit, total, count = np.float32(_CLIP * level), np.float32(0), np.float32(0)
            for index in range(len(powers)):
                kept = powers[index] <= limit
                total += powers[index] if kept else np.float32(0)
                count += np.float32(kept)
            level = total / count / _CLIPPED_MEAN
        levels[block] = level
    return levels


@kernel
def flatten(spectrum: Complexes32, centres: Floats, levels: Floats) -> None:
    """Scale the spectrum so that its noise has unit mean power."""
    scales, values = levels**-0.5, spectrum.view(np.float32)
    spectrum[0] = 0
    for block in range(len(centres) + 1):
        left, right = max(block - 1, 0), min(block, len(centres) - 1)
        first = int(centres[left]) if block else 1
        last = int(centres[right]) if block < len(centres) else len(spectrum)
        scale = np.float32(scales[left])
        step = np.float32((scales[right] - scales[left]) / (last - first))
        part = values[2 * first : 2 * last]
        for index in range(last - first):
            part[2 * index] *= scale + step * np.float32(index)
            part[2 * index + 1] *= scale + step * np.float32(index)
