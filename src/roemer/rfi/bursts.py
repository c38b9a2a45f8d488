"""Find what stands out of a series, and tell single bursts from the pulses of a periodic source."""

from dataclasses import dataclass, replace
from itertools import compress, repeat

import numpy as np

from roemer.arrays import Bools, Floats, Floats32
from roemer.coherent.in_step import common_period
from roemer.rfi.robust import spans_of
from roemer.rfi.scores import scores_by_width
from roemer.rfi.trains import Trains

BURST_SIGMA = 7.0

_EDGE_SIGMA = 3.0
_ROUNDS, _MIN_DIPS = 3, 8
_WIDEST_DIP_BINS = 4  # a wider one may be the time between a pulsar's broad pulses
_WIDEST_S = 4.0
_EVEN_CHANCE = 0.06  # that bursts at random make a run that passes for a train
_RARE_CHANCE = 1e-4  # and that they keep step


@dataclass(frozen=True)
class Burst:
    first: int
    last: int  # plus 1
    width: int  # at which it stands out most
    sigma: float  # negative for a dip
    recurs: bool


def find_bursts(
    values: Floats,
    weights: Floats,
    tsamp_s: float,
    longest_period_s: float,
    threshold: float = BURST_SIGMA,
) -> list[Burst]:
    """The strongest come first. `weights` are inverse variances, and 0 where a value is missing."""
    bursts, taken = list[Burst](), np.zeros(len(values), dtype=bool)
    trains, weights = Trains(longest_period_s / tsamp_s), weights.copy()
    for _ in range(_ROUNDS):  # each looks at what the single bursts of the last one hid
        scores, known = scores_by_width(values, weights, _WIDEST_S / tsamp_s), len(bursts)
        trains.look_in(scores)
        found = _strongest_first(scores, threshold)
        for rank, (level, index) in enumerate(found):
            width, sigma = 1 << level, float(scores[level][index])
            if taken[index * width : (index + 1) * width].any():
                continue
            first, last = _trimmed(values, weights, scores[level], index, width)
            is_dip = sigma < 0 and width <= _WIDEST_DIP_BINS
            recurs = not is_dip and trains.holds(level, index, rank / len(found))
            bursts.append(Burst(first, last, width, sigma, recurs))
            margin = width * recurs
            taken[max(0, first - margin) : last + margin] = True
            weights[first:last] *= recurs
        if all(burst.recurs for burst in bursts[known:]):
            break
    bursts = _with_even_runs(bursts, longest_period_s / tsamp_s)
    # Many dips in a row are a pulsar upside down. A few are chance, or lie between its pulses.
    signs = [burst.sigma > 0 for burst in bursts if burst.recurs]
    if signs.count(False) < max(signs.count(True), _MIN_DIPS):
        return [replace(burst, recurs=burst.recurs and burst.sigma > 0) for burst in bursts]
    return bursts


def rough_bursts(values: Floats, weights: Floats, tsamp_s: float, threshold: float) -> list[Burst]:
    """Far quicker than `find_bursts`: their ends are those of whole bins, and none recurs."""
    scores = scores_by_width(values, weights, _WIDEST_S / tsamp_s)
    bursts, taken = [], np.zeros(len(values), dtype=bool)
    for level, index in _strongest_first(scores, threshold, only_peaks=True):
        if not taken[index << level : (index + 1) << level].any():
            first, last = (end << level for end in _run(scores[level], index))
            bursts.append(Burst(first, last, 1 << level, float(scores[level][index]), False))
            taken[first:last] = True
    return bursts


def _with_even_runs(bursts: list[Burst], longest_samples: float) -> list[Burst]:
    """Three or more like bursts at even intervals recur too, however narrow or broad they are."""
    bright = sorted((one for one in bursts if one.sigma > 0), key=lambda one: one.first)
    if len(bright) < 3 or all(one.recurs for one in bright):
        return bursts
    firsts, lasts, sigmas = np.array([(one.first, one.last, one.sigma) for one in bright]).T
    gaps, spans = np.diff(firsts + lasts) / 2, lasts - firsts
    slack = 1 + np.maximum(spans[:-2], spans[2:]) / 4
    is_like = np.abs(np.diff(np.log([spans, np.sqrt(sigmas)]))).max(axis=0) < np.log(3)
    is_like &= (gaps > 2 * spans[1:]) & (gaps < longest_samples)
    chances, even = slack / gaps[1:], set()
    for first, last in spans_of((np.abs(np.diff(gaps)) <= slack) & is_like[1:] & is_like[:-1]):
        crowd = len(chances) / (last - first)  # with other bursts about, these are likelier faults
        if len(chances) * np.prod(chances[first:last]) * crowd < _EVEN_CHANCE:
            even.update(bright[first : last + 2])
    return [replace(one, recurs=True) if one in even else one for one in bursts]


def with_rare_pulses(bursts: list[Burst], longest_samples: float) -> list[Burst]:
    """Bursts that keep step over many empty turns recur too, unless they are single samples."""
    single = [one for one in bursts if one.sigma > 0 and one.width > 1]
    if all(one.recurs for one in single):
        return bursts
    times, widths = np.array([((one.first + one.last) / 2, one.width) for one in single]).T
    found = common_period(times, widths, 0, longest_samples, _RARE_CHANCE / len(times))
    in_step = set(compress(single, found[2])) if found else set()
    return [replace(one, recurs=True) if one in in_step else one for one in bursts]


def above_flanks(values: Floats, known: Bools, first: int, last: int) -> Floats:
    """The values of a span, along the last axis, less a line between the medians on either side."""
    reach, ends = max((last - first) // 2, 8), []
    for side in slice(max(0, first - reach), first), slice(last, last + reach):
        if len(at := side.start + np.flatnonzero(known[side])):
            ends.append((at.mean(), np.sort(values[..., at])[..., len(at) // 2, None]))
    if not ends:
        return np.zeros_like(values[..., first:last])
    (start, before), (stop, after) = ends[0], ends[-1]
    line = before + (after - before) * (np.arange(first, last) - start) / max(stop - start, 1)
    return np.asarray((values[..., first:last] - line) * known[first:last])


def _strongest_first(
    scores: list[Floats32], threshold: float, only_peaks: bool = False
) -> list[tuple[int, int]]:
    found = list[tuple[float, int, int]]()
    for level, score in enumerate(scores):
        at = np.flatnonzero(np.abs(score) > threshold)
        if only_peaks and len(at) > 1:
            around = np.abs(score.take([at - 1, at + 1], mode="clip")).max(axis=0)
            at = at[np.abs(score[at]) >= around]
        found += zip((-np.abs(score[at])).tolist(), repeat(level), at.tolist())
    return [(level, index) for _, level, index in sorted(found)]


def _run(score: Floats32, index: int) -> tuple[int, int]:
    sign, first, last = np.sign(score[index]), index, index + 1
    while first > 0 and sign * score[first - 1] > _EDGE_SIGMA:
        first -= 1
    while last < len(score) and sign * score[last] > _EDGE_SIGMA:
        last += 1
    return first, last


def _trimmed(
    values: Floats, weights: Floats, score: Floats32, index: int, width: int
) -> tuple[int, int]:
    """The first and the last + 1 sample of the burst that peaks in this bin."""
    sign, (first, last) = np.sign(score[index]), _run(score, index)
    if width == 1:
        return first, last
    first, last = max(0, (first - 1) * width), min(len(values), (last + 1) * width)
    start = max(0, first - 8 - (last - first) // 2)
    around = slice(start, 2 * last - first + 8)
    excess = above_flanks(values[around], weights[around] > 0, first - start, last - start)
    allowance = min(0.5, abs(score[index]) / (3 * np.sqrt(width)))
    sums = np.r_[0, np.cumsum(sign * excess * np.sqrt(weights[first:last]) - allowance)]
    peak = index * width - first
    stop = peak + 1 + int(np.argmax(sums[peak + 1 :]))
    return first + int(np.argmin(sums[: min(stop, peak + width)])), first + stop
