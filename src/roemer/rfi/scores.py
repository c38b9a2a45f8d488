"""How far each bin of a series stands out from those around it, at every width."""

import math

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.jit import kernel
from roemer.rfi.robust import MAD_TO_SIGMA, binned

_QUIET_SIGMA = 3.5
_BASELINE_BINS = 17
_MIN_BINS, _UNIT_BINS = 64, 2048  # at the widest width; and about so many set the unit


def scores_by_width(values: Floats, weights: Floats, widest: float) -> list[Floats32]:
    """The significance of each bin, at widths of 1, 2, 4… samples. Red noise raises the unit."""
    scores: list[Floats32] = []
    while 1 << len(scores) <= max(widest, 1):
        score, sizes = _score(values, weights)
        if sizes.shape[1] < _MIN_BINS - 1:
            break
        sizes.sort()
        score /= max(1.0, MAD_TO_SIGMA * sizes[:, sizes.shape[1] // 2].max())
        scores.append(score)
        values, weights = binned(values, weights, 2)
    return scores


@kernel
def _score(values: Floats, weights: Floats) -> tuple[Floats32, Floats32]:
    """Each bin's deviation. With them come the sizes of some, and of the steps that lead to those.

    A running median follows a slope exactly, so only the steps show how red the noise is.
    """
    length, reach, count = len(values), _BASELINE_BINS // 2, 0
    wide, roots = np.empty(length + 2 * reach), np.empty(length, dtype=np.float32)
    known, score = wide[reach:], np.zeros(length, dtype=np.float32)
    for at in range(length):
        known[at], roots[at] = values[at], np.sqrt(np.float32(weights[at]))
        count += weights[at] > 0
    if count < length:
        index = np.uint64(0)
        for at in range(length):
            known[index], roots[index] = known[at], roots[at]
            index += np.uint64(weights[at] > 0)
    if count >= _MIN_BINS:
        _deviations(wide[: count + 2 * reach], roots, score)
    some = range(1, count, count // _UNIT_BINS | 1)
    sizes = np.empty((2, len(some)), dtype=np.float32)
    for at, now in enumerate(some):
        error = math.sqrt(1 / roots[now] ** 2 + 1 / roots[now - 1] ** 2)
        sizes[0, at], sizes[1, at] = abs(score[now]), abs(known[now] - known[now - 1]) / error
    if count < length:  # back to their places
        for at in range(length - 1, -1, -1):
            count -= weights[at] > 0
            score[at] = score[count] if weights[at] > 0 else 0
    return score, sizes


@kernel
def _deviations(wide: Floats, roots: Floats32, score: Floats32) -> None:
    """From a running median, which keeps a step sharp and ignores anything up to 8 bins wide.

    Where nothing stands out, the running mean is as good, and far quicker. `wide` has the values
    with room at both ends, and `roots` are those of their weights.
    """
    reach = _BASELINE_BINS // 2
    count = len(wide) - 2 * reach
    # A slope carries on past each end, where a plain mirror would make a peak of it.
    for end, inward in (reach, 1), (reach + count - 1, -1):
        inside = wide[end::inward][:_BASELINE_BINS]
        slope = _middle(inside[reach:] - inside[: reach + 1]) / reach
        for beyond in range(1, reach + 1):
            wide[end - inward * beyond] = inside[beyond] - 2 * beyond * slope
    for index in range(count):
        total = 0.0
        for near in range(_BASELINE_BINS):
            total += wide[index + near]
        score[index] = np.float32(wide[index + reach] - total / _BASELINE_BINS) * roots[index]
    exact_until = 0
    for high in np.flatnonzero(np.abs(score[:count]) > np.float32(_QUIET_SIGMA)):
        index = int(high)
        for near in range(max(exact_until, index - reach), min(count, index + reach + 1)):
            middle = _middle(wide[near : near + _BASELINE_BINS])
            score[near] = (wide[near + reach] - middle) * roots[near]
        exact_until = index + reach + 1


@kernel
def _middle(window: Floats) -> float:
    """The median of a few values, by counting, which is quicker than sorting."""
    for value in window:
        below = equal = 0
        for other in range(len(window)):
            below += window[other] < value
            equal += window[other] == value
        if below <= len(window) // 2 < below + equal:
            return float(value)
    return np.nan
