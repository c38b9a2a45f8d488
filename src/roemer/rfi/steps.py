"""Find where the level of a series leaps, and join it up."""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats, Ints
from roemer.rfi.robust import MAD_TO_SIGMA, binned, spans_of

_BLOCK_S, _MIN_BLOCK_BINS = 0.025, 4  # a level must last nine blocks, or it is a burst
_MIN_BLOCKS, _MEDIAN_BLOCKS = 32, 17
_MOVE_SIGMA, _STEP_SIGMA, _SLEW_SIGMA = 2.5, 6.5, 30.0  # in units of a block's noise
_CALM_SIGMA = 4.0  # if no four blocks differ by so much from four later ones, there is no step
_JOIN_BINS = 64


def find_steps(
    values: Floats, weights: Floats, bin_s: float
) -> tuple[list[tuple[int, int, int]], list[tuple[int, int]]]:
    """Where the level leaps, with the first and last + 1 bin on the way; and where it slews."""
    steps, slews, weights = list[tuple[int, int, int]](), [], weights.copy()
    shortest = max(_MIN_BLOCK_BINS, 1 << max(0, round(np.log2(_BLOCK_S / bin_s))))
    for block in shortest, 3 * shortest, 8 * shortest:
        means, totals = binned(values, weights, block)
        if len(at := np.flatnonzero(totals > 0)) < _MIN_BLOCKS:
            break
        # Across a gap, the whole change counts as one step.
        means, error = means[at], np.minimum(totals[at][1:], totals[at][:-1]) ** -0.5
        sums = np.convolve(means, np.ones(4), "valid")
        if (np.abs(sums[6:] - sums[:-6]) < 4 * _CALM_SIGMA * error[4:-4]).all():
            continue
        slopes = np.pad((means[4:] - means[:-4]) / 4, (1, 2), mode="edge")
        slopes = ndimage.median_filter(slopes, 2 * _MEDIAN_BLOCKS - 1, mode="mirror")
        changes = np.diff(means) - slopes
        error *= max(
            1.0, MAD_TO_SIGMA * np.sort(np.abs(changes) / error)[len(at) // 2] / np.sqrt(2)
        )
        base = ndimage.median_filter(np.cumsum(np.r_[0, changes]), _MEDIAN_BLOCKS, mode="mirror")
        found = len(steps)
        for start, stop in spans_of(np.abs(np.diff(base)) > _MOVE_SIGMA * error):
            if start == 0 or stop + 1 == len(at):
                continue
            first, last = (
                at[max(0, start - 7)] * block,
                (at[min(stop + 7, len(at) - 1)] + 1) * block,
            )
            bins = first + np.flatnonzero(weights[first:last])
            near = values[bins] - slopes[start] * (bins - first) / block
            low, high = np.searchsorted(bins, [at[start] * block, (at[stop] + 1) * block])
            before, after = _median(near[:low]), _median(near[high:])
            sigma = abs(after - before) / error[start:stop].min()
            if sigma < _STEP_SIGMA:
                continue
            along = (near - before) / (after - before)
            cut = int(np.argmin(np.r_[0, np.cumsum(along.clip(-3, 4) - 0.5)][low : high + 1])) + low
            sharpness = along[cut : cut + block].mean() - along[max(0, cut - block) : cut].mean()
            if sharpness > 2 and sigma < _SLEW_SIGMA:  # the edge of a burst
                continue
            if sharpness > max(0.6, _STEP_SIGMA / sigma):
                # The way there lasts until the samples are like those of the next blocks.
                first, last = max(0, cut - 2 * block), min(cut + 2 * block, len(bins))
                for side in slice(first, cut), slice(cut, last):
                    near[side] -= _median(near[side])
                is_settled = near[first:last] ** 2 * weights[bins[first:last]] < 9
                settled = first + np.r_[0, np.flatnonzero(is_settled), last - first - 1]
                low, high = settled[settled < cut][-1], settled[settled >= cut][0]
                steps.append((bins[cut], bins[min(low + 1, cut - 1)], bins[max(high - 1, cut)] + 1))
            elif sigma > _SLEW_SIGMA and block == shortest:
                slews.append((int(first), min(int(last), len(values))))
        for _, first, last in steps[found:]:
            weights[first:last] = 0
        if steps[found:]:
            values = joined(values, weights > 0, np.array([step[0] for step in steps[found:]]))
    return steps, slews


def joined(values: Floats, known: Bools, cuts: Ints) -> Floats:
    """Without the steps at these cuts, and otherwise unchanged."""
    result, offset, last_level = values.copy(), 0.0, None
    for first, last in pairwise([0, *cuts, len(values)]):
        if len(at := first + np.flatnonzero(known[first:last])):
            if last_level is not None:
                offset += _median(values[at[:_JOIN_BINS]]) - last_level
            last_level = _median(values[at[-_JOIN_BINS:]])
        result[first:last] -= offset
    return result


def _median(values: Floats) -> float:
    """For a few values, NumPy's takes ten times as long."""
    ordered = np.sort(values) if len(values) else np.full(1, np.nan)
    return np.float64(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
