"""Find the samples that a recorder filled in: dropped packets, padding and saturation.

They show as one value that repeats more often than the noise of its channel allows.
"""

import math
from typing import Any

import numpy as np

from roemer.arrays import Bools, Bytes, Floats32, Ints
from roemer.jit import kernel

_LOG_CHANCE = math.log(1e-9)  # that noise fakes a gap at a given sample
_SERIES_STRETCH = 4096  # the noise of a series is judged over so many samples
_FEW_BITS = 4
_SUSPECT_REPEATS = {1: 29, 2: 17, 4: 8, 8: 5}  # by bits; noise seldom has so many
_FAR_SIGMA = 6.0
_LONG_WAIT, _WAITS = 50, 128  # times the mean of so many runs, of which each photon makes two
_COMMON = 0.25  # a value that is taken so often, as 0 is by photon counts, is never far out


def find_gaps(
    samples: Bytes | Floats32, nbits: int, used: Bools, patches: bool = True
) -> Bools | None:
    """The gaps in the `used` channels of (samples, channels), or None if there are none.

    With few bits, noise often reaches the rails, and a small gap shows only as a patch over several
    channels. That test is slow, and `patches` asks for it.
    """
    top = float(2**nbits - 1) if nbits <= 16 else 0.0
    if samples.shape[1] == 1:
        return _series_gaps(samples[:, 0], top)
    rare_rails: Any = np.array([0, top] if nbits > _FEW_BITS else [], dtype=samples.dtype)
    repeats, touches = _glance(samples, rare_rails)
    suspects = np.flatnonzero(used & (touches | (repeats >= _SUSPECT_REPEATS.get(nbits, 3))))
    patches &= samples.dtype == np.uint8
    if not (len(suspects) or patches):
        return None
    found = _runs(samples.T[suspects].astype(np.float32, order="C"), top)
    if not (patches or found.any()):
        return None
    missing = np.zeros(samples.shape, dtype=bool)
    missing[:, suspects] = found.T
    if patches and nbits <= _FEW_BITS:
        missing |= used & (_patches(samples == 0) | _patches(samples == top))
    elif patches and ((zeros := (samples == 0) & used) & ~missing).any():
        missing |= _patches(zeros)
    return missing if missing.any() else None


def gaps_in_counts(samples: Bytes | Floats32, run_samples: float) -> Bools | None:
    """Photons come rarely, so a gap is only a wait that is far longer than those on both sides.

    `run_samples` is how long a value usually lasts, which holds beyond the ends of `samples`.
    """
    values = samples[:, 0]
    lengths = np.diff(np.r_[0, 1 + np.flatnonzero(values[1:] != values[:-1]), len(values)])
    if not (lengths > _LONG_WAIT * run_samples).any():
        return None
    sums = np.cumsum(
        np.pad(lengths.astype(np.float64), (_WAITS + 1, _WAITS), constant_values=run_samples)
    )
    means = (sums[_WAITS:] - sums[:-_WAITS]) / _WAITS
    around = np.maximum(means[: len(lengths)], means[_WAITS + 1 :])
    is_gap = lengths > _LONG_WAIT * np.maximum(around, run_samples)
    return np.repeat(is_gap, lengths)[:, None] if is_gap.any() else None


@kernel
def with_nans(samples: Bytes | Floats32, missing: Bools) -> Floats32:
    marked = np.empty(samples.shape, dtype=np.float32)
    source, gaps, target = samples.ravel(), missing.ravel(), marked.ravel()
    for index in range(len(target)):
        target[index] = np.float32(np.nan) if gaps[index] else np.float32(source[index])
    return marked


def _series_gaps(samples: Bytes | Floats32, top: float) -> Bools | None:
    rows = np.full(-(-len(samples) // _SERIES_STRETCH) * _SERIES_STRETCH, np.nan, dtype=np.float32)
    rows[: len(samples)] = samples
    missing = _runs(rows.reshape(-1, _SERIES_STRETCH), top).reshape(-1, 1)[: len(samples)]
    return missing if missing.any() else None


@kernel
def _glance(samples: Bytes | Floats32, rails: Bytes | Floats32) -> tuple[Bytes, Bytes]:
    """Each channel's most repeats in a row, and whether it touches one of the `rails`."""
    rows, channels = samples.shape
    run, longest = np.zeros(channels, dtype=np.uint8), np.zeros(channels, dtype=np.uint8)
    touches = np.zeros(channels, dtype=np.uint8)
    for row in range(rows):
        if row:
            for channel in range(channels):
                is_same = samples[row, channel] == samples[row - 1, channel]
                count = np.uint8((run[channel] + np.uint8(1)) * np.uint8(is_same))
                run[channel] = count
                longest[channel] = max(longest[channel], count)
        for rail in rails:
            for channel in range(channels):
                touches[channel] |= np.uint8(samples[row, channel] == rail)
    return longest, touches


@kernel
def _runs(channels: Floats32, top: float) -> Bools:
    """Of (channels, samples): the runs of one value that are too long, or too far out."""
    missing = np.zeros(channels.shape, dtype=np.bool_)
    length = channels.shape[1]
    edges = np.empty(length + 1, dtype=np.int64)
    for channel in range(len(channels)):
        values, count = channels[channel], 1
        edges[0] = 0
        for index in range(1, length):
            edges[count] = index
            count += values[index] != values[index - 1]
        edges[count] = length
        mean, sigma, repeats = _noise(values, edges[: count + 1], top)
        # Any value repeats as often as this, and so the likeliest one at least as often.
        shortest = max(4.0, 1 + _LOG_CHANCE / math.log(min(max(repeats, 1e-9), 0.999)))
        known, rate = np.float32(np.nan), 1.0
        for run in range(count):
            first, last = edges[run], edges[run + 1]
            value = values[first]
            is_gap = count == 1
            far, is_far = abs(value - mean) / sigma, False
            if (value == 0 or value == top) and not 0 < top < 1 << _FEW_BITS:
                is_far = far > 3 and (last - first) * far**2 > _FAR_SIGMA**2 * (1 + (far < 5))
            if is_far or last - first >= min(shortest, length / 2):
                if value != known:
                    known, rate = value, _entry_rate(values, value)
                is_gap |= (last - first) * math.log(rate) < _LOG_CHANCE
                is_gap |= is_far and rate < _COMMON
            if is_gap and value > mean + 3 * sigma:
                # A bright pulse that saturates climbs there, and is kept.
                halfway = (value + mean) / 2
                is_gap = not (first > 0 and halfway < values[first - 1] < value) and not (
                    last < length and halfway < values[last] < value
                )
            if is_gap:
                missing[channel, first:last] = True
    return missing


@kernel
def _noise(values: Floats32, edges: Ints, top: float) -> tuple[float, float, float]:
    """Mean and deviation off the rails, and the fraction of runs that are longer than a sample.

    Each run counts once, so that gaps hardly change these.
    """
    count = runs = repeats = 0
    centre = total = square = 0.0
    for run in range(len(edges) - 1):
        value = values[edges[run]]
        if np.isfinite(value):
            runs += 1
            repeats += edges[run + 1] - edges[run] > 1
            if value != 0 and value != top:
                centre = centre if count else value
                count += 1
                total += value - centre
                square += (value - centre) ** 2
    if count < 16:
        return 0.0, np.inf, repeats / (runs + 1)
    variance = square / count - (total / count) ** 2
    return centre + total / count, math.sqrt(variance) if variance > 0 else np.inf, repeats / runs


@kernel
def _entry_rate(values: Floats32, value: float) -> float:
    """How often noise takes a value shows in how often it enters it, however long the gaps are."""
    entries = others = 0
    for index in range(1, len(values)):
        is_other = values[index - 1] != value and np.isfinite(values[index - 1])
        others += is_other
        entries += is_other and values[index] == value
    return (entries + 1) / (others + 2)


def _patches(at_rail: Bools) -> Bools:
    """Rectangles of samples at a rail, with an area that noise does not reach."""
    others = np.count_nonzero(~at_rail[:-1], axis=0)
    rates = (np.count_nonzero(at_rail[1:] & ~at_rail[:-1], axis=0) + 1) / (others + 2)
    # Channels that sit at the rail anyway would lend their area to any neighbour.
    usual = float(np.median(rates))
    wide = at_rail & (rates < min(2 * usual, (1 + usual) / 2)) & (others > len(at_rail) / 8)
    area, width = _LOG_CHANCE / math.log(usual), 1
    found = np.zeros_like(at_rail)
    while width < area and 2 * width <= at_rail.shape[1]:
        wide = wide[:, :-width] & wide[:, width:]
        width *= 2
        height, tall = math.ceil(area / width), wide
        for _ in range(min(height, len(wide)) - 1):
            tall = tall[:-1] & tall[1:]
        if height <= len(wide) and tall.any():
            rows = np.zeros_like(wide)
            for shift in range(height):
                rows[shift : shift + len(tall)] |= tall
            for shift in range(width):
                found[:, shift : shift + rows.shape[1]] |= rows
    return found
