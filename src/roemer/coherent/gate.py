"""Cut a bright pulsar's pulses out of a series.

Pulses that vary, null, drift or scintillate put power at frequencies that no model predicts. But
all of it arrives within the pulse window, where another pulsar has only a small part of its own.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from roemer.arrays import Bools, Floats, Floats32
from roemer.jit import kernel

_ON_SIGMA = 3.5
_FAINTEST = 0.003  # of the peak: fainter wings are left in
_MAX_WINDOW = 0.6  # of a turn; a wider pulse loses only its brightest part
_WIDTHS = (1, 5, 21)  # in bins
_MIN_FILL_SAMPLES, _TURNS_PER_FILL = 64, 2


def pulse_window(profile: Floats, noise: float) -> Bools:
    """The bins of a profile in which the pulsar shines. Each has this much noise of its own."""
    window = np.zeros(len(profile), dtype=bool)
    faintest = _FAINTEST * np.ptp(profile)
    for width in _WIDTHS:
        # What a narrower pass has found must not spill into its neighbours.
        rest = np.where(window, np.quantile(profile, 0.25), profile)
        smooth = ndimage.uniform_filter1d(rest, width, mode="wrap")
        sigma = noise / np.sqrt(width)
        excess = smooth - (np.quantile(smooth, 0.25) + 0.67 * sigma)
        window |= excess > max(_ON_SIGMA * sigma, faintest)
    # Single pulses stray further than their mean shows.
    window = ndimage.maximum_filter1d(window, 3 + 2 * (int(window.sum()) // 16), mode="wrap")
    if window.mean() > _MAX_WINDOW:
        smooth = ndimage.uniform_filter1d(profile, _WIDTHS[-1], mode="wrap")
        window &= smooth > np.quantile(smooth, 1 - _MAX_WINDOW)
    return window


@kernel
def phase_bins(count: int, knots: Floats, turns: Floats, size: int) -> NDArray[np.uint16]:
    """Of so many samples, whose phase is linear between `knots`. `size` is a power of two."""
    bins = np.empty(count, dtype=np.uint16)
    first = 0
    for knot in range(len(knots) - 1):
        last = count if knot == len(knots) - 2 else min(count, max(0, int(knots[knot + 1])))
        step = size * (turns[knot + 1] - turns[knot]) / (knots[knot + 1] - knots[knot])
        start, own = size * turns[knot] + step * (first - knots[knot]), bins[first:last]
        for index in range(len(own)):
            own[index] = int(np.floor(start + step * index)) & (size - 1)
        first = last
    return bins


def cut_out(samples: Floats32, is_cut: Bools, samples_a_turn: float) -> None:
    """Replace those samples by the level of the others around them."""
    _fill(samples, is_cut, max(_MIN_FILL_SAMPLES, int(_TURNS_PER_FILL * samples_a_turn)))


@kernel
def _fill(samples: Floats32, cut: Bools, step: int) -> None:
    """With a line between the means of the kept samples in neighbouring steps."""
    time, level, done = 0.0, np.nan, 0
    for first in range(0, len(samples), step):
        total, moment, count = 0.0, 0.0, 0
        for index in range(first, min(first + step, len(samples))):
            if not cut[index]:
                total, moment, count = total + samples[index], moment + index, count + 1
        if count:
            next_time, next_level = moment / count, total / count
            slope = 0.0 if np.isnan(level) else (next_level - level) / (next_time - time)
            for index in range(done, int(next_time)):
                if cut[index]:
                    samples[index] = next_level + slope * (index - next_time)
            time, level, done = next_time, next_level, int(next_time)
    for index in range(done, len(samples)):
        if cut[index]:
            samples[index] = 0.0 if np.isnan(level) else level
