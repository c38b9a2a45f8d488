"""Whether a burst is one of the pulses of a periodic source.

A pulse has others before and after it. So each burst is tried as one of a train: for every period,
the series is summed at the 16 turns on either side. That finds a train even if no other of its
pulses stands out alone, and it is short enough for a binary.
"""

import math

import numpy as np

from roemer.arrays import Floats, Floats32
from roemer.jit import kernel

_TURNS = 16
_CLIP = 4.0  # no single turn counts for more
_TRAIN_SIGMA, _KNOWN_TRAIN_SIGMA = 5.2, 4.0
_ALIKE_SIGMA = 3.0  # is enough for a train of few turns, if nearly all are like the burst
_MAX_PERIOD_BINS = 1000
_GIANT = 20.0  # a burst so many times the brighter pulses is no part of the train
_SEARCHES = 50  # of all periods: for so many of the strongest bursts, and as many of the rest


class Trains:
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
