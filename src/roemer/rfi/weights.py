"""Weigh each stretch of a channel by its own noise."""

import numpy as np
from scipy import ndimage

from roemer.arrays import Floats, Floats32
from roemer.rfi.bursts import bridged

MIN_INTERVAL_BINS = 256

_SMOOTH_INTERVALS = 15
_TYPICAL_FRACTION, _TYPICAL_SPREAD = 0.15, 1.5
_LOUD = 2.0
_LESS_GAIN = 0.5
_NO_NOISE = 0.1  # of the typical variance: a receiver that is off, or padding that is not constant


def typical_variance(variance: Floats | Floats32) -> Floats:
    """Of each column: the lowest that many intervals have in common. NaNs are left out."""
    ordered = np.sort(variance, axis=0).astype(np.float64)
    count = np.isfinite(ordered).sum(axis=0)
    rows, columns = np.arange(len(ordered))[:, None], np.arange(ordered.shape[1])
    ahead = rows + (_TYPICAL_FRACTION * count).astype(int)
    spread = ordered[np.minimum(ahead, len(ordered) - 1), columns] / ordered
    spread = np.where(ahead < count, np.maximum(spread, _TYPICAL_SPREAD), np.inf)
    first = spread.argmin(axis=0)
    last = (ordered <= ordered[first, columns] * spread[first, columns]).sum(axis=0)
    return np.asarray(ordered[np.minimum((first + last) // 2, len(ordered) - 1), columns])


def noise_weights(variance: Floats | Floats32, typical: Floats) -> tuple[Floats32, Floats32]:
    """Each cell's weight, and that relative to a typical one. Both are 0 where `variance` is NaN.

    More noise hides the same signal, so the weight falls as 1/variance. Far less noise than is
    typical means less gain, and that cell is only brought to the same scale.
    """
    usable = variance > _NO_NOISE * typical
    relative = np.where(usable, np.minimum(typical / variance, 1), 0)
    scale = np.where(variance < _LESS_GAIN * typical, variance, typical)
    weight = np.where(usable, relative / np.sqrt(scale), 0)
    return weight.astype(np.float32), relative.astype(np.float32)


def interval_variances(values: Floats, present: Floats, interval: int) -> Floats:
    """Of a series whose bins are `present` in these fractions.

    It comes from the steps between neighbours, which neither a slow pulse nor the level raises.
    An interval keeps its own estimate only where that differs clearly from those around it.
    """
    pairs = present[1:] * present[:-1]
    squares: Floats = np.full(-(-len(values) // interval) * interval, np.nan)
    spread = np.where(pairs > 0, (present[1:] + present[:-1]) / np.maximum(pairs, 1e-30), np.nan)
    squares[1 : len(values)] = np.diff(values) ** 2 / spread
    squares = squares.reshape(-1, interval)
    count = np.isfinite(squares).sum(axis=1)
    own = (np.nansum(np.sqrt(squares), axis=1) / np.maximum(count, 1)) ** 2 * np.pi / 2
    for _ in range(4):
        inside = squares <= 16 * own[:, None]
        own = np.sum(squares, axis=1, where=inside) / np.maximum(inside.sum(axis=1), 1)
    known = (count >= 32) & (own > 0)
    if not known.any():
        return np.full(len(own), np.var(values[present > 0]) or 1.0)
    logs = np.log(own[known])
    error = np.sqrt(3 / count[known])
    smooth = ndimage.median_filter(logs, _SMOOTH_INTERVALS, mode="mirror")
    usual = np.median(logs)
    # Noise that is as good as steady gets exactly even weights.
    smooth[np.abs(smooth - usual) < max(0.1, 1.5 * np.median(error))] = usual
    own[known] = np.where(np.abs(logs - smooth) > 4 * error, logs, smooth)
    variance = np.exp(bridged(own, known))
    # Noise that begins near the end of an interval is not to be clipped away.
    is_edge = ndimage.maximum_filter1d(variance, 3) > _LOUD * variance
    whole = np.nansum(squares, axis=1) / np.maximum(count, 1)
    return np.where(is_edge & (whole > 1.3 * variance), whole, variance)


def inverse_variances(variance: Floats, present: Floats, interval: int) -> Floats:
    """The weight of each bin of a series. None counts for more than a typical one."""
    typical = typical_variance(variance[:, None])
    relative = noise_weights(variance[:, None], typical)[1][:, 0]
    return np.asarray(present * np.repeat(relative / typical, interval)[: len(present)])
