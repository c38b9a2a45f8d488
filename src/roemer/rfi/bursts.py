"""Find what stands out of a series, and tell single bursts from the pulses of a periodic source.

A pulse has others before and after it. So each burst is tried as one of a train: for every period,
the series is summed at the 16 turns on either side. That finds a train even if no other of its
pulses stands out alone, and it is short enough for a binary.
"""

import math
from dataclasses import dataclass, replace
from itertools import compress, repeat

import numpy as np

from roemer.arrays import Bools, Floats, Floats32
from roemer.coherent.in_step import common_period
from roemer.jit import kernel
from roemer.rfi.robust import MAD_TO_SIGMA, binned, spans_of

BURST_SIGMA = 7.0

_EDGE_SIGMA, _QUIET_SIGMA = 3.0, 3.5
_ROUNDS, _MIN_DIPS = 3, 8
_WIDEST_DIP_BINS = 4  # a wider one may be the time between a pulsar's broad pulses
_BASELINE_BINS = 17
_MIN_BINS, _UNIT_BINS = 64, 2048  # at the widest width; and about so many set the unit
_WIDEST_S = 4.0
_TURNS = 16
_CLIP = 4.0  # no single turn counts for more
_TRAIN_SIGMA, _KNOWN_TRAIN_SIGMA = 5.2, 4.0
_ALIKE_SIGMA = 3.0  # is enough for a train of few turns, if nearly all are like the burst
_MAX_PERIOD_BINS = 1000
_GIANT = 20.0  # a burst so many times the brighter pulses is no part of the train
_EVEN_CHANCE = 0.06  # that bursts at random make a run that passes for a train
_RARE_CHANCE = 1e-4  # and that they keep step
_SEARCHES = 50  # of all periods: for so many of the strongest bursts, and as many of the rest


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
    trains, weights = _Trains(longest_period_s / tsamp_s), weights.copy()
    for _ in range(_ROUNDS):  # each looks at what the single bursts of the last one hid
        scores, known = _scores(values, weights, _WIDEST_S / tsamp_s), len(bursts)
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
    scores, taken = _scores(values, weights, _WIDEST_S / tsamp_s), np.zeros(len(values), dtype=bool)
    bursts = []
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


def _scores(values: Floats, weights: Floats, widest: float) -> list[Floats32]:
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
    for index in np.flatnonzero(np.abs(score[:count]) > np.float32(_QUIET_SIGMA)):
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


class _Trains:
    """Remembers the periods that it has found, since a bright pulsar has thousands of pulses."""

    def __init__(self, longest_samples: float) -> None:
        self._longest_samples, self._searches = longest_samples, 0
        self._periods: list[float] = []  # in samples
        self._scores: list[Floats32] = []
        self._sums: dict[int, Floats] = {}

    def look_in(self, scores: list[Floats32]) -> None:
        self._scores, self._sums = scores, {}

    def holds(self, level: int, index: int, progress: float) -> bool:
        """`progress` is the fraction of the bursts that are stronger.

        Pulses stray in phase, so wider bins are tried too.
        """
        wider = range(level, min(level + 3, len(self._scores)))
        places = [(at, index >> (at - level)) for at in wider]
        for period in self._periods[-4:]:
            for at, anchor in places:
                bins = period / (1 << at)
                if self._best(at, anchor, bins - 0.25, bins + 0.25)[0] > _KNOWN_TRAIN_SIGMA:
                    return True
        if self._searches > _SEARCHES * (1 + progress):
            return False
        self._searches += 1
        for at, anchor in places:
            longest = min(self._longest_samples / (1 << at), _MAX_PERIOD_BINS)
            sigma, bins = self._best(at, anchor, 2, longest)
            if sigma > _TRAIN_SIGMA:
                # Slower bursts also fit a half or a third of their period, but less well.
                if 0.8 * self._best(at, anchor, longest, 4 * longest)[0] > sigma:
                    return False
                self._periods.append(bins * (1 << at))
                return True
        return False

    def _best(self, level: int, index: int, shortest: float, longest: float) -> tuple[float, float]:
        score = self._scores[level]
        if level not in self._sums:
            clipped = np.r_[0, np.clip(score, -_CLIP, _CLIP)]
            terms = [clipped, clipped**2, clipped == _CLIP, clipped == -_CLIP]
            self._sums[level] = np.cumsum(terms, axis=1, dtype=np.float64)
        return _best_train(score, self._sums[level], index, max(shortest, 2.0), float(longest))


@kernel
def _best_train(
    score: Floats32, sums: Floats, index: int, shortest: float, longest: float
) -> tuple[float, float]:
    """The significance and period of the best train through `index`, which itself is left out."""
    own, sign = abs(score[index]), np.sign(score[index])
    best, best_period = 0.0, 0.0
    for step in range(int((min(longest, len(score) / 3) - shortest) * _TURNS) + 1):
        period = shortest + step / _TURNS
        before = min(_TURNS, int(index / period))
        after = min(_TURNS, int((len(score) - 1 - index) / period))
        sigma = _train_sigma(score, sums, index, period, before, after)
        # A pulsar that nulls may show only a few pulses in a row.
        back = ahead = 0
        while back < before and 3 * sign * score[int(index - (back + 1) * period + 0.5)] > own:
            back += 1
        while ahead < after and 3 * sign * score[int(index + (ahead + 1) * period + 0.5)] > own:
            ahead += 1
        if back + ahead >= 3:
            sigma = max(sigma, _train_sigma(score, sums, index, period, back, ahead))
        if sigma > best:
            best, best_period = sigma, period
    return best, best_period


@kernel
def _train_sigma(
    score: Floats32, sums: Floats, index: int, period: float, before: int, after: int
) -> float:
    own, sign = abs(score[index]), np.sign(score[index])
    total, seen, alike, count = 0.0, 0, 0, before + after
    for turn in range(-before, after + 1):
        value = sign * score[int(index + turn * period + 0.5)] if turn else 0.0
        total += max(-_CLIP, min(value, _CLIP))
        seen += value * _GIANT > own
        alike += value * 3 > own
    if count < 3 or 5 * seen <= count or seen < 2:
        return 0.0
    # Against the bins in between, which in a bad stretch are as high.
    first, last = int(index - before * period), int(index + after * period) + 1
    mean = sign * (sums[0, last] - sums[0, first]) / (last - first)
    variance = max(1.0, (sums[1, last] - sums[1, first]) / (last - first) - mean**2)
    sigma = float(total - count * mean) / math.sqrt(count * variance)
    if sigma <= _ALIKE_SIGMA:
        return sigma
    sigma += (_TRAIN_SIGMA - _ALIKE_SIGMA) * (4 * alike >= 3 * count)
    # Bursts that come at random line up far more often than noise does.
    hits, own_bins, rest = 0, 0, 0.0
    for turn in range(-before, after + 1):
        at = int(index + turn * period + 0.5)
        for near in range(max(0, at - 1), min(at + 2, len(score))):
            own_bins += sign * score[near] >= _CLIP
        if turn and sign * score[at] >= _CLIP:
            hits += 1
        elif turn:
            rest += sign * score[at]
    first, last = (
        max(0, int(index - _TURNS * period)),
        min(int(index + _TURNS * period) + 1, len(score)),
    )
    bright = sums[2 if sign > 0 else 3]
    share = (max(bright[last] - bright[first] - own_bins, 0) + 0.1) / (last - first)
    ways = math.lgamma(count + 1) - math.lgamma(hits + 1) - math.lgamma(count - hits + 1)
    evidence = max(-2 * (ways + hits * math.log(share)) - 5, 0) + max(rest, 0) ** 2 / max(
        count - hits, 1
    )
    return min(sigma, math.sqrt(evidence))
