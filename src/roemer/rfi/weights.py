"""The noise of each stretch of a channel, and the weight that it earns."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats, Floats32
from roemer.jit import kernel
from roemer.rfi.robust import Array, held, median, steadied

_STRETCH_BINS = 256
_TYPICAL_FRACTION, _TYPICAL_SPREAD, _TYPICAL_CELLS = 0.15, 1.5, 512
_NO_NOISE, _FAR_BELOW = 0.1, 1e-3  # of the variance: a receiver that is off, or padding
_LEAST_SHARE = 0.5
_FLARE, _FLARE_CELLS, _FLARE_RUNS = 2.0, 3, 100  # its variance, and the least that shows it
_CLIPS = ((2.0, 0.774),) * 4 + ((4.0, 1.0),) * 2  # in σ, and the variance that noise keeps


@dataclass(frozen=True, eq=False)
class Worth:
    """Arrays of (cells, channels), which are 0 where a cell is not used."""

    weight: Floats32
    share: Floats32  # the noise of the weighted cell, which is 1 if it is typical
    sky: Floats32  # the amplitude of a pulsar in it, if more noise hides the same signal
    gain: Floats32  # and if noise that rises in step with the level means more gain
    loudness: Floats32  # its noise before weighting, over the typical; NaN where it is not used

    def snr_kept(self, present: Floats32, total: int) -> tuple[float, float]:
        """By `sky` and by `gain`, given the samples that each cell has and a channel's `total`."""
        noise, sky, gain = (
            np.sum(part * present, dtype=np.float64)
            for part in (self.share**2, self.sky, self.gain)
        )
        ideal = np.sqrt(noise * total * present.shape[1])
        return float(sky / ideal), float(gain / ideal)


def cell_noise(white: Floats32, count: Floats32) -> Floats32:
    """The variance of each cell. What the band shares is known far better than the rest."""
    logs, error = np.log(white), np.sqrt(3 / count)
    usual = median(logs, 0)
    channels = np.count_nonzero(logs == logs, axis=1, keepdims=True).astype(np.float32)
    shared = median(logs - usual, 1)[:, None]
    shared = steadied(shared, median(error, 1)[:, None] * np.sqrt(np.minimum(1.6 / channels, 1)))
    if white.shape[1] == 1:
        return np.asarray(np.exp(shared + usual))
    return np.asarray(np.exp(shared + steadied(logs - shared, error)))


def weigh(noise: Floats32, level: Floats32, lengths: Floats32, fades: Bools) -> Worth:
    """`noise` is a variance, and `level` is counted from no power at all. See `Probe.fades`.

    More noise hides the same signal, and earns 1/variance. More gain brings more signal, and earns
    1/deviation. Noise that rises in step with the level may be either. It gets a weight between the
    two, which loses at most 5% if the noise doubles. Less noise than is typical is less gain.
    """
    noise = np.where(fades & (noise < _NO_NOISE), np.nan, noise)
    ends = np.cumsum(lengths * np.isfinite(noise).any(axis=1), dtype=np.float64)
    evenly = (np.arange(count := min(len(noise), _TYPICAL_CELLS)) + 0.5) / count
    sample, levels = (part[np.searchsorted(ends, evenly * ends[-1])] for part in (noise, level))
    # A receiver that is off has the least noise, and is not typical however long that lasts.
    usual, usual_level = median(sample, 0), median(levels, 0)
    is_dark = (levels < usual_level / 2) & (usual_level**2 > 4 * usual)
    is_off = sample < usual * np.where(is_dark, _NO_NOISE, _FAR_BELOW)
    is_off &= ~(np.abs(_in_step(sample / usual, levels / usual_level) - 1) < 0.25)
    typical = _typical(np.where(is_off, np.nan, sample))
    base = median(np.where(np.abs(np.log(sample / typical)) < 0.2, levels, np.nan), 0)
    base[~(base > 2 * np.sqrt(typical))] = np.nan

    ratios = noise / typical
    in_step = np.nan_to_num(_in_step(ratios, level / base), posinf=0, neginf=0)
    ratios[(ratios < _NO_NOISE) & (np.abs(in_step - 1) > 0.25)] = np.nan
    loudness, in_step = np.sqrt(ratios), in_step.clip(0, 1)
    quiet = np.minimum(1 / loudness, 1)
    share = quiet * (np.maximum(np.sqrt(quiet), _LEAST_SHARE) / quiet) ** in_step
    sky = share * quiet
    weight, sky, gain = (
        np.nan_to_num(part) for part in (share / np.sqrt(noise), sky, sky / quiet**in_step)
    )
    return Worth(weight, np.nan_to_num(share), sky, gain, loudness)


def weigh_counts(variance: Floats32, count: Floats32, run_samples: float) -> tuple[Floats32, Worth]:
    """The variance of each cell of photon counts, and its worth.

    The noise is mostly the source's own, so quiet times earn no more weight than the rest. A flare
    may be the source or the background. Its weight is between the two: 1/deviation.
    """
    known, squares = count > 0, np.nan_to_num(variance * count).astype(np.float64)
    cells = int(min(_FLARE_RUNS * run_samples / count.max(), len(count))) | 1
    local = ndimage.uniform_filter1d(squares, cells, 0)
    local /= np.maximum(ndimage.uniform_filter1d(count.astype(np.float64), cells, 0), 1)
    ratios = np.nan_to_num(local / (_FLARE * np.quantile(local[known], 0.75)), posinf=0)
    flares = ndimage.binary_opening(
        ratios > 1, np.ones((max(_FLARE_CELLS, cells + 1), 1), dtype=bool)
    )
    # The level strays beside a sharp rise.
    ratios = ndimage.maximum_filter1d(np.where(flares, ratios, 1), 3, 0).astype(np.float32)
    calm = np.float32(squares[ratios == 1].sum() / count[ratios == 1].sum())
    sky, share = known / np.sqrt(ratios), known * np.where(ratios > 1, _FLARE**0.5, 1).astype("f4")
    loudness = np.where(known, np.sqrt(ratios) * share, np.nan)
    return calm * loudness**2, Worth(sky / np.sqrt(calm), share, sky, share, loudness)


@np.errstate(all="ignore")
def bin_weights(values: Floats, present: Floats32) -> Floats:
    """The inverse variance of each bin of a sub-band."""
    variance, count = _stretch_variances(values, present, _STRETCH_BINS)[:, :, None]
    if not (known := (count >= 32) & (variance > 0)).any():
        return np.zeros(len(values))
    variance = np.exp(held(steadied(np.log(np.where(known, variance, np.nan)), np.sqrt(3 / count))))
    is_off = variance[:, 0] < _FAR_BELOW * np.median(variance)
    # Noise that begins near the end of a stretch is no burst.
    wide = np.pad(variance[:, 0], 1, mode="edge")
    louder = np.maximum(wide[:-2], wide[2:])
    variance = np.where(
        is_off,
        np.inf,
        np.minimum(np.where(louder > 2 * wide[1:-1], louder, wide[1:-1]), 4 * wide[1:-1]),
    )
    return np.asarray(present * np.repeat(1 / variance, _STRETCH_BINS)[: len(values)])


def _in_step(variance_ratio: Array, level_ratio: Array) -> Array:
    """1 where the noise has changed by the same factor as the level, and 0 where only it has."""
    return np.asarray(2 * np.log(level_ratio) / np.log(variance_ratio))


def _typical(variance: Array) -> Array:
    """Of each column: the lowest that many cells have in common. NaNs are left out."""
    ordered = np.sort(variance, axis=0)
    count = np.isfinite(ordered).sum(axis=0)
    rows, columns = np.arange(len(ordered))[:, None], np.arange(ordered.shape[1])
    ahead = rows + (_TYPICAL_FRACTION * count).astype(int)
    spread = ordered[np.minimum(ahead, len(ordered) - 1), columns] / ordered
    spread = np.where(ahead < count, np.maximum(spread, _TYPICAL_SPREAD), np.inf)
    first = spread.argmin(axis=0)
    last = (ordered <= ordered[first, columns] * spread[first, columns]).sum(axis=0)
    return np.asarray(ordered[np.minimum((first + last) // 2, len(ordered) - 1), columns])


@kernel
def _stretch_variances(values: Floats, present: Floats32, length: int) -> Floats:
    """And the pairs that each rests on: steps between neighbours, without the largest."""
    result = np.zeros((2, -(-len(values) // length)))
    squares = np.empty(length)
    for stretch in range(result.shape[1]):
        span = slice(max(0, stretch * length - 1), (stretch + 1) * length)
        own, shares, count, total, sizes = values[span], present[span], 0, 0.0, 0.0
        for at in range(len(own) - 1):
            both, step = shares[at] * shares[at + 1], np.float32(own[at + 1] - own[at])
            square = step * step * both / max(shares[at] + shares[at + 1], np.float32(1e-30))
            squares[at] = square if both > 0 else np.inf
            count, total, sizes = count + (both > 0), total + square, sizes + np.sqrt(square)
        variance, rough = total / max(count, 1), (sizes / max(count, 1)) ** 2 * np.pi / 2
        if variance > 1.1 * rough:  # the tails are heavy, so close in on the core
            variance = rough
            for reach, held_share in _CLIPS:
                total, inside, limit = 0.0, 0, reach**2 * variance
                for at in range(len(own) - 1):
                    total += squares[at] if squares[at] <= limit else 0.0
                    inside += squares[at] <= limit
                if total > 0 and 2 * inside > count:
                    variance = total / inside / held_share
        result[0, stretch], result[1, stretch] = variance, count
    return result
