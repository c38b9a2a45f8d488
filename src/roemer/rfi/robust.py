"""Statistics along time, of arrays in which some values are unknown: NaN, or without weight."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.jit import kernel

Array = NDArray[Any]
MAD_TO_SIGMA = 1.4826


def median(values: Array, axis: int) -> Array:
    """Ten times as fast as NumPy's `nanmedian`, and silent where all are unknown."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(values, axis, -1)))
    count = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, -1) for at in ((count - 1) // 2, count // 2))
    return np.asarray((low / 2 + high / 2)[..., 0])


def held(values: Array) -> Array:
    """Each unknown takes the last known value of its column, or else the first."""
    known = np.isfinite(values)
    if (known.all(axis=0) | ~known.any(axis=0)).all():
        return values
    rows = np.where(known, np.arange(len(values), dtype=np.int32)[:, None], known.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), 0)


def steadied(logs: Array, error: Array) -> Array:
    """Estimates in columns, each of which keeps its own value only as far as that is clear.

    Others take the median of their neighbours, or that of the column. So what is as good as steady
    becomes exactly so, and a step stays sharp.
    """
    smooth = held(logs)
    for reach in (1, 3) * (len(logs) > 3):  # a median of three medians of three
        wide = np.pad(smooth, ((reach, reach), (0, 0)), mode="reflect")
        before, after = wide[: -2 * reach], wide[2 * reach :]
        smooth = np.clip(smooth, np.minimum(before, after), np.maximum(before, after))
    usual = median(logs, 0)
    smooth = np.where(np.abs(smooth - usual) < np.maximum(0.1, 2 * median(error, 0)), usual, smooth)
    return np.where(np.abs(logs - smooth) > np.maximum(4.5 * error, 0.1), logs, smooth)


def spans_of(flags: Bools) -> Ints:
    """Rows of the first and the last + 1 index of each run."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


@kernel
def binned(values: Floats, weights: Floats, factor: int) -> tuple[Floats, Floats]:
    """Weighted means of `factor` neighbours, and their weights."""
    means, totals = np.empty(-(-len(values) // factor)), np.empty(-(-len(values) // factor))
    pairs = len(values) // 2 * (factor == 2)  # the usual case, in a loop that can be vectorised
    for index in range(pairs):
        first, second = weights[2 * index], weights[2 * index + 1]
        total = values[2 * index] * first + values[2 * index + 1] * second
        means[index], totals[index] = total / max(first + second, 1e-300), first + second
    for index in range(pairs, len(means)):
        total = weight = 0.0
        for at in range(
            np.uint64(index * factor), np.uint64(min(len(values), (index + 1) * factor))
        ):
            total += values[at] * weights[at]
            weight += weights[at]
        means[index], totals[index] = total / max(weight, 1e-300), weight
    return means, totals


def bridged(values: Floats | Floats32, known: Bools) -> Floats:
    """With straight lines across what is not known."""
    if known.all() or not known.any():
        return np.where(known, values, 0).astype(np.float64)
    return np.asarray(np.interp(np.arange(len(values)), np.flatnonzero(known), values[known]))
