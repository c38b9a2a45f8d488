"""Find what stands out of a series, and tell single bursts from the pulses of a periodic source.

A pulse has others before and after it. So each burst is tried as one of a train: for every period,
the series is summed at the 16 turns on either side. That finds a train even if no other of its
pulses stands out alone, and it is short enough for a binary.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from roemer.arrays import Bools, Floats, Floats32, Ints
from roemer.jit import kernel

MAD_TO_SIGMA = 1.4826

_BURST_SIGMA, _EDGE_SIGMA = 7.0, 3.0
_BASELINE_BINS = 17
_MIN_BINS = 64  # at the widest width
_WIDEST_S = 4.0
_SLOW_S = 0.25
_TURNS = 16
_CLIP = 4.0  # no single turn counts for more
_TRAIN_SIGMA, _KNOWN_TRAIN_SIGMA = 5.2, 4.0
_ALIKE_SIGMA = 3.0  # is enough for a train of few turns, if nearly all are like the burst
_MAX_PERIOD_BINS = 1000
_GIANT = 20.0  # a burst so many times the brighter pulses is no part of the train
_SEARCHES = 50  # of all periods: for so many of the strongest bursts, and as many of the rest


@dataclass(frozen=True, eq=False)
class Bursts:
    """Which samples belong to each kind."""

    single: Bools
    slow: Bools  # single too, but so wide that the data under them can still be used
    periodic: Bools


def find_bursts(
    values: Floats, weights: Floats, tsamp_s: float, longest_period_s: float, rounds: int = 1
) -> Bursts:
    """`weights` are inverse variances, and 0 where a value is missing.

    Each further round looks at what the bursts of the last one hid.
    """
    single, slow, periodic = np.zeros((3, len(values)), dtype=bool)
    trains = _Trains(longest_period_s / tsamp_s)
    for _ in range(rounds):
        scores = _scores(values, np.where(single, 0, weights), _WIDEST_S / tsamp_s)
        taken, before = periodic | slow, np.count_nonzero(single)
        trains.look_in(scores)
        found = _strongest_first(scores)
        for rank, (level, index) in enumerate(found):
            width = 1 << level
            if taken[index * width : (index + 1) * width].any():
                continue
            first, last = _extent(scores[level], index)
            is_pulse = trains.holds(level, index, rank / len(found))
            margin = width if is_pulse else width // 2
            span = slice(max(0, first * width - margin), last * width + margin)
            is_slow = width * tsamp_s > _SLOW_S and width >= _MIN_BINS
            kind = periodic if is_pulse else slow if is_slow else single
            kind[span] |= ~(periodic[span] | single[span])  # the stronger burst has decided
            taken[span] = True
        if np.count_nonzero(single) == before:
            break
    return Bursts(single, slow, periodic)


def spans_of(flags: Bools) -> Ints:
    """Rows of the first and the last + 1 index of each run."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def binned(values: Floats, weights: Floats, factor: int = 2) -> tuple[Floats, Floats]:
    """Weighted means of `factor` neighbours, and their weights."""
    starts = np.arange(0, len(values), factor)
    total = np.add.reduceat(weights, starts)
    return np.add.reduceat(values * weights, starts) / np.maximum(total, 1e-300), total


def bridged(values: Floats | Floats32, known: Bools) -> Floats:
    """With straight lines across what is not known."""
    if known.all() or not known.any():
        return np.where(known, values, 0).astype(np.float64)
    return np.asarray(np.interp(np.arange(len(values)), np.flatnonzero(known), values[known]))


def running_median(values: Floats, known: Bools) -> Floats:
    """It keeps a step sharp, and ignores anything up to 8 bins wide."""
    smooth = np.zeros(len(values))
    smooth[known] = ndimage.median_filter(values[known], _BASELINE_BINS, mode="mirror")
    return bridged(smooth, known)


def _scores(values: Floats, weights: Floats, widest: float) -> list[Floats32]:
    """The significance of each bin, at widths of 1, 2, 4… samples. Red noise raises the unit."""
    scores: list[Floats32] = []
    while np.count_nonzero(known := weights > 0) >= _MIN_BINS and 1 << len(scores) <= max(
        widest, 1
    ):
        score = (values - running_median(values, known)) * np.sqrt(weights)
        # A running median follows a slope exactly, so only the steps show how red the noise is.
        at = np.flatnonzero(known)
        some = np.arange(1, len(at), len(at) // 8192 + 1)
        now, before = at[some], at[some - 1]
        steps = (values[now] - values[before]) / np.sqrt(1 / weights[now] + 1 / weights[before])
        unit = MAD_TO_SIGMA * np.median(np.abs([score[now], steps]), axis=1).max()
        scores.append((score / max(1.0, unit)).astype(np.float32))
        values, weights = binned(values, weights)
    return scores


def _strongest_first(scores: list[Floats32]) -> list[tuple[int, int]]:
    found = [
        (-abs(float(score[index])), level, int(index))
        for level, score in enumerate(scores)
        for index in np.flatnonzero(np.abs(score) > _BURST_SIGMA)
    ]
    return [(level, index) for _, level, index in sorted(found)]


def _extent(score: Floats32, index: int) -> tuple[int, int]:
    sign, first, last = np.sign(score[index]), index, index + 1
    while first > 0 and sign * score[first - 1] > _EDGE_SIGMA:
        first -= 1
    while last < len(score) and sign * score[last] > _EDGE_SIGMA:
        last += 1
    return first, last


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
            self._sums[level] = np.cumsum([clipped, clipped**2], axis=1, dtype=np.float64)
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
        total, seen, alike = 0.0, 0, 0
        for turn in range(-before, after + 1):
            value = sign * score[int(index + turn * period + 0.5)] if turn else 0.0
            total += max(-_CLIP, min(value, _CLIP))
            seen += value * _GIANT > own
            alike += value * 3 > own
        count = before + after
        if count >= 3 and 5 * seen > count and seen > 1:
            # Against the bins in between, which in a bad stretch are as high.
            first, last = int(index - before * period), int(index + after * period) + 1
            mean = sign * (sums[0, last] - sums[0, first]) / (last - first)
            variance = max(1.0, (sums[1, last] - sums[1, first]) / (last - first) - mean**2)
            sigma = (total - count * mean) / math.sqrt(count * variance)
            if sigma > _ALIKE_SIGMA and 4 * alike >= 3 * count:
                sigma += _TRAIN_SIGMA - _ALIKE_SIGMA
            if sigma > best:
                best, best_period = sigma, period
    return best, best_period
