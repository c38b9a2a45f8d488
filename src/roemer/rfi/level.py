"""The level of each channel: steps, and between them a smooth curve through the means of its cells.

The curve follows only the changes that are too large to be a slow pulsar's. So in steady noise it
is constant, and what it leaves is too small for a gap or a change of weight to cut a notch into.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import fft, ndimage

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.jit import kernel
from roemer.rfi.robust import binned, bridged, held, median

_RED = 8.0  # times the power of white noise; up to that, slow changes are left whole
_GROSS, _GROSS_PER_CYCLE = 1000.0, 100.0  # in (S/N)²; pulses as bright would have been seen singly
_FASTEST_HZ, SLOW_HZ = 4.0, 0.5  # radio pulsars that are slower than the second have narrow pulses
_IMAGE_POWER, _MOST_LEFT = 4.0, 3.0
_JUMP_SIGMA, _JUMP_SLOPES = 6.0, 4.0
_THIRD_DIFFERENCE = np.array([1.0, -3.0, 3.0, -1.0])
_SHORT_CELLS, _MOST_TERMS, _TERM_SIGMA = 24, 10, 5.0
_ROUGH = 3.0  # times the power of white noise


def gross_changes(
    values: Floats, weights: Floats, bin_s: float, cell_s: tuple[float, float], lines: bool
) -> tuple[float, float]:
    """Up to which frequency the band's level changes grossly, and the cells that can follow that.

    Their length is in the range `cell_s`. A periodic change counts only with `lines`.
    """
    size = max(1, int(1 / (4 * _FASTEST_HZ * bin_s)))
    means, totals = binned(values, weights, size)
    if len(means) < 16 or not totals.any():
        return 0.0, cell_s[1]
    usual = np.quantile(totals[totals > 0], 0.5)
    means, window = bridged(means, totals >= usual / 4), np.hanning(len(means))
    spectrum = fft.rfft((means - np.average(means, weights=window)) * window)
    powers = 2 * np.abs(spectrum) ** 2 * usual / (window @ window)
    cycles = np.arange(len(powers))
    hz = cycles / (len(means) * size * bin_s)
    is_gross = ndimage.maximum_filter1d(powers, 3) > _GROSS + _GROSS_PER_CYCLE * cycles
    is_gross = np.logical_and.accumulate(is_gross | (lines & (hz < SLOW_HZ))) & is_gross
    is_gross &= hz < min(_FASTEST_HZ, 1 / (4 * cell_s[0]))
    hz, powers, length_s = hz[is_gross], powers[is_gross], cell_s[1]
    # A curve through cells that are too long has an image of each change, at 1/length − frequency.
    while length_s > 1.5 * cell_s[0]:
        turns = hz * length_s
        if (turns < 0.25).all() and powers @ (turns / (1 - turns)) ** 6 < _IMAGE_POWER:
            break
        length_s /= 2
    return float(hz.max(initial=0)), length_s


def bent_ends(values: Floats, weights: Floats, cuts: Ints, cell: int) -> list[tuple[int, int]]:
    """The ends of long stretches at which parabolas in cells of so many bins would go astray.

    Inside a stretch, each cell's neighbours tell it how to bend.
    """
    spans, half = [], max(cell // 2, 1)
    for first, last in pairwise([0, *cuts, len(values)]):
        for start in (first, last - 4 * half) * int(last - first >= 16 * half):
            span = slice(start, start + 4 * half)
            means, totals = binned(values[span], weights[span], half)
            if (means @ _THIRD_DIFFERENCE) ** 2 > _JUMP_SIGMA**2 * (
                _THIRD_DIFFERENCE**2 @ (1 / totals)
            ):
                spans.append((int(span.start), int(span.stop)))
    return spans


def find_jumps(mean: Floats32, error: Floats32, times: Floats32) -> tuple[Bools, Floats32]:
    """The cells whose level does not carry on from the last, and the slope that leads to each.

    `error` is the variance of a mean. Unknown cells are passed over.
    """
    mean, error, times = held(mean), held(error + 0 * mean), held(times + 0 * mean)
    changes = np.diff(mean, axis=0, prepend=mean[:1])
    slopes = changes / np.diff(times, axis=0, prepend=times[:1])
    jumps = changes**2 > _JUMP_SIGMA**2 * (error + np.r_[error[:1], error[:-1]])
    cells, channels = np.nonzero(jumps)
    around = (cells[:, None] + np.arange(-3, 4)).clip(0, len(mean) - 1)
    near = np.abs(slopes[around, channels[:, None]])
    usual = np.where(np.isfinite(near).sum(axis=1) > 2, median(near, 1), 0)
    jumps[cells, channels] = np.abs(slopes[cells, channels]) > _JUMP_SLOPES * usual
    return jumps, slopes


def smooth_means(
    mean: Floats32, error: Floats32, breaks: Bools, gross_cycles: float
) -> tuple[Floats32, float]:
    """The means of the cells, without what may be noise or a slow pulsar; and the share of their
    frequencies that is followed.

    A stretch begins at each of the `breaks`. Cells with an infinite `error` are followed wholly.
    """
    centre, typical = _stretch_means(mean, np.where(error > 0, 1 / error, 0), breaks)
    is_fit = error < 4 * typical  # a noisy or nearly empty cell would pass for red noise
    unit = held(np.sqrt(typical))
    scores = _across(np.where(is_fit, (mean - centre) / unit, np.nan))
    # Stretches that drift must meet, or their ends would make all frequencies red.
    steps = np.diff(scores, axis=0, prepend=scores[:1])
    taken = np.cumsum(steps * (breaks & (np.abs(steps) > _JUMP_SIGMA)), axis=0)
    red, left = _red_part(scores - taken, gross_cycles)
    taken += red
    if mean.shape[1] > 1:  # what is too faint for one channel may show in their sum
        known = np.isfinite(mean)
        root = np.sqrt(np.count_nonzero(known, axis=1, keepdims=True), dtype=np.float32)
        band = _across(np.sum((scores - taken) * known, axis=1, keepdims=True) / root)
        red, left_of_band = _red_part(band, gross_cycles)
        taken += red / np.maximum(root, 1)
        left = left * left_of_band
    unit = np.nan_to_num(unit)
    smooth = np.where(is_fit, centre + taken * unit, mean - (scores - taken) * unit)
    return smooth, 1 - float(left[:, unit.any(axis=0)].mean())


def short_stretches(
    mean: Floats32, error: Floats32, breaks: Bools, edges: Ints, cuts: Bools
) -> tuple[Floats32, Floats]:
    """A polynomial through the cells of each short stretch between `cuts`, and its terms for each
    cell. Both are NaN elsewhere.

    Joined up, such stretches would have a kink at each cut, and regular kinks pass for a pulsar.
    Each has one term more than stands out: in it or in all such, in a channel or in the band.
    """
    result, shares, fits = np.full_like(mean, np.nan), np.full(len(mean), np.nan), []
    known, powers = np.isfinite(error), np.zeros((2, _MOST_TERMS, mean.shape[1] + 1))
    for first, last in pairwise([0, *np.flatnonzero(cuts), len(mean)]):
        cells = first + np.flatnonzero(known[first:last].any(axis=1))
        if not (cuts.any() and 0 < len(cells) <= _SHORT_CELLS):
            continue
        whole = known[cells].all(axis=0) & ~breaks[cells[1:]].any(axis=0)
        if not whole.any():
            continue
        times = (edges[[cells, cells + 1]] - edges[first]) / (edges[last] - edges[first]) * 2 - 1
        starts, ends = chebvander(times, min(len(cells), _MOST_TERMS))[..., 1:]
        errors = error[cells][:, whole]
        root = np.median(errors / errors[0], axis=1, keepdims=True) ** -0.5
        basis = np.linalg.qr((ends - starts) / np.diff(times.T) * root)[0]
        terms = basis.T @ (mean[cells][:, whole] * root)
        sigmas = terms / np.sqrt(errors[0])
        power = np.c_[sigmas, sigmas.sum(axis=1) / np.sqrt(whole.sum())] ** 2
        powers[0][: len(terms), np.r_[whole, True]] += power
        powers[1][: len(terms), np.r_[whole, True]] += 1
        fits.append((cells, whole, basis / root, terms, power > _TERM_SIGMA**2))
    usually = powers[0] > _RED * powers[1] + _TERM_SIGMA**2
    for cells, whole, basis, terms, is_clear in fits:
        is_clear |= usually[: len(terms), np.r_[whole, True]]
        is_clear[0] = len(fits) > 3  # many steps would make a sawtooth of the faintest drift
        needed = np.logical_or.accumulate((is_clear[:, :-1] | is_clear[:, -1:])[::-1])[::-1]
        needed = np.r_[needed[:1] | True, needed[:-1]]
        fitted, at = basis @ (terms * needed), np.ix_(cells, whole)
        # Steps that were too small to be found leave each channel rough, as no pulsar does.
        rest = (mean[at] - fitted) / np.sqrt(error[at])
        if np.mean((rest - rest.mean(axis=1, keepdims=True)) ** 2) < _ROUGH:
            result[at], shares[cells] = fitted, needed.sum(axis=0).mean() / len(cells)
    return result, shares


def curves(mean: Floats32, breaks: Bools, lengths: Floats32) -> Floats32:
    """Mean, rise and bend of a parabola in each cell. They join smoothly, except at the breaks."""
    mean = _across(mean)
    bends = np.zeros_like(mean)
    if len(mean) > 2:  # the cell at each end of a stretch bends as its neighbour does
        slopes = np.diff(mean, axis=0) * 2 / (lengths[1:] + lengths[:-1])
        turns = np.diff(slopes, axis=0) * ~(breaks[1:-1] | breaks[2:])
        turns *= -1.5 / (lengths[:-2] + lengths[1:-1] + lengths[2:])
        bends[:-2], is_first = turns, np.r_[breaks[:1] | True, breaks[1:]]
        bends[2:] = np.where(is_first[2:], bends[2:], turns)
    return _parabolas(mean, bends * lengths**2, breaks, lengths[:, 0])


def _across(values: Floats32) -> Floats32:
    """With straight lines across the NaNs of each column."""
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    for column in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        values[:, column] = bridged(values[:, column], known[:, column])
    return values


def _red_part(scores: Floats32, gross_cycles: float) -> tuple[Floats32, Floats]:
    """What must go from each column to leave its continuum white, and each frequency's share that
    is left. A line on the continuum stays a line.

    Red noise falls with frequency, while a pulsar has no power below its own. So beyond the gross
    changes, the continuum is the least power at any lower frequency.
    """
    cosines = fft.dct(scores, axis=0, norm="ortho")
    powers = ndimage.uniform_filter1d(cosines.astype(np.float64) ** 2, 5, axis=0, mode="mirror")
    first = int(2.5 * gross_cycles + 4) if gross_cycles else 2
    powers[first:] = np.minimum.accumulate(powers[first:], axis=0)
    is_red = powers > _RED
    if not is_red.any():
        return np.zeros_like(scores), np.ones_like(scores)
    # What is very red is whitened all the way: a hump where that stops would pass for a line.
    left = np.where((powers > _RED**2).any(axis=0), 0, _RED) / powers
    left = np.fmax(left, powers**-0.5).clip(max=1)
    red = fft.idct(cosines * (1 - left).astype(np.float32), axis=0, norm="ortho")
    # What is left of a single event would stand in one cell, and be as white as any spike.
    rest = scores - red
    return red + (rest - rest.clip(-_MOST_LEFT, _MOST_LEFT)) * is_red.any(axis=0), left


@kernel
def _stretch_means(mean: Floats32, weights: Floats32, breaks: Bools) -> Floats32:
    """For each cell, its stretch's weighted mean and the harmonic mean of its cells' errors."""
    cells, channels = mean.shape
    result, sums = np.empty((2, cells, channels), dtype=np.float32), np.zeros((3, channels))
    for cell in range(cells):
        for channel in range(channels):
            if breaks[cell, channel]:
                sums[:, channel] = 0
            if weights[cell, channel] > 0:
                sums[0, channel] += 1
                sums[1, channel] += weights[cell, channel]
                sums[2, channel] += np.float64(weights[cell, channel]) * mean[cell, channel]
            result[0, cell, channel] = sums[2, channel] / sums[1, channel]
            result[1, cell, channel] = sums[0, channel] / sums[1, channel]
    for cell in range(cells - 2, -1, -1):
        for channel in range(channels):
            if not breaks[cell + 1, channel]:
                result[0, cell, channel] = result[0, cell + 1, channel]
                result[1, cell, channel] = result[1, cell + 1, channel]
    return result


@kernel
def _parabolas(mean: Floats32, bends: Floats32, breaks: Bools, lengths: Floats32) -> Floats32:
    """Value and slope are continuous, and the cell at each end of a stretch has its given bend.

    Going forward, each cell's start is found in terms of its end, both counted from its mean:
    start = offset + factor × end. Going back, the ends become known.
    """
    cells, channels = mean.shape
    level = np.empty((3, cells, channels), dtype=np.float32)
    offset, factor = level[1], level[2]
    level[0] = mean
    for cell in range(cells):
        share = lengths[cell] / (lengths[cell] + lengths[cell - 1])
        for channel in range(channels):
            if cell == 0 or breaks[cell, channel]:
                offset[cell, channel], factor[cell, channel] = -bends[cell, channel] / 3, -1
                continue
            change = mean[cell, channel] - mean[cell - 1, channel]
            before = factor[cell - 1, channel]
            pivot = 2 + share * before
            offset[cell, channel] = (
                -share * (offset[cell - 1, channel] + (2 + before) * change) / pivot
            )
            factor[cell, channel] = (share - 1) / pivot
    later = np.zeros(channels, dtype=np.float32)
    for cell in range(cells - 1, -1, -1):
        for channel in range(channels):
            if cell + 1 < cells and not breaks[cell + 1, channel]:
                end = later[channel] + (mean[cell + 1, channel] - mean[cell, channel])
            elif factor[cell, channel] > -1:
                end = -(offset[cell, channel] + bends[cell, channel] / 3) / (
                    1 + factor[cell, channel]
                )
            else:
                end = 0
            later[channel] = start = offset[cell, channel] + factor[cell, channel] * end
            level[1, cell, channel], level[2, cell, channel] = end - start, -3 * (start + end)
    return level
