"""Whether a few single pulses keep step, as those of a pulsar that mostly nulls do."""

import math
from itertools import combinations

import numpy as np

from roemer.arrays import Bools, Floats

MOST_PULSES = 64
_LEAST_PULSES, _PAIRED_PULSES = 4, 5
_MOST_DUTY, _MOST_TURNS_APART = 0.15, 500
_CHANCE = 1e-3


def common_period(
    times: Floats, widths: Floats, shortest: float, longest: float, chance: float = _CHANCE
) -> tuple[float, float, Bools] | None:
    """A period, the usual width, and which pulses keep to it. The brightest must come first.

    `chance` holds for each number of pulses and each octave or so of period.
    """
    if not _LEAST_PULSES <= len(times) <= MOST_PULSES:
        return None
    width, counts = float(np.median(widths[:_PAIRED_PULSES])), np.arange(1, len(times) + 1)
    ways = np.log([float(math.comb(len(times) - 2, max(n - 2, 0))) for n in map(int, counts)])
    least_chance, best = math.log(chance), None
    pairs = list(combinations(times[:_PAIRED_PULSES], 2))
    for first, second in pairs:
        turns = np.arange(1, _MOST_TURNS_APART + 1)
        periods = abs(second - first) / turns
        is_searched = (periods > max(shortest, width / _MOST_DUTY)) & (periods < longest)
        turns, periods = turns[is_searched], periods[is_searched, None]
        offsets = np.abs(((times - first) / periods + 0.5) % 1 - 0.5).clip(0.05 * width / periods)
        # The nearest k, less the two that define the comb, each fell so near by chance.
        nearest = np.sort(offsets)
        chances = (counts - 2) * np.log(2 * nearest) + ways + np.log(len(pairs) * turns[:, None])
        chances[(counts < _LEAST_PULSES) | (nearest > 2 * width / periods)] = 0
        if chances.size and chances.min() < least_chance:
            row, column = np.unravel_index(chances.argmin(), chances.shape)
            least_chance = chances.min()
            best = float(periods[row, 0]), width, offsets[row] <= nearest[row, column]
    return best
