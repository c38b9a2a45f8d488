"""What happens in a beam's sub-bands: steps in level, short faults, and bright pulses."""

from dataclasses import dataclass

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.parallel import for_each, ordered_map
from roemer.rfi.bursts import (
    BURST_SIGMA,
    Burst,
    find_bursts,
    rough_bursts,
    with_rare_pulses,
)
from roemer.rfi.judge import Judge
from roemer.rfi.moments import Subbands
from roemer.rfi.settings import RfiSettings
from roemer.rfi.steps import find_steps, joined
from roemer.rfi.sweeps import find_sweeps
from roemer.rfi.weights import bin_weights

_SUBBAND_SIGMA = 9.0  # a weaker burst in one sub-band does no harm, and may be a dispersed pulse
_SWEEP_SIGMA = 5.5
_HIDING_S = 5.0  # steps that come more often hide bursts until they are joined up


@dataclass(frozen=True, eq=False)
class Events:
    """In bins of the sub-bands."""

    cuts: Ints  # the first bin of each new level
    faults: Bools  # (sub-bands, bins)
    pulses: Bools  # likewise
    restless: list[tuple[int, int]]  # spans in which the level changes quickly, but can be followed
    calm: Floats  # the sum over the band, without its steps
    weights: Floats  # of that; 0 in all of the above


def find_events(subbands: Subbands, settings: RfiSettings, is_counts: bool, threads: int) -> Events:
    """Photon counts have none: their bursts are the source's own."""
    bin_s, count = subbands.bin_s, len(subbands.values)
    faults, pulses = np.zeros((2, *subbands.values.shape), dtype=bool)
    band, present = subbands.values.sum(axis=0, dtype=np.float64), subbands.present.mean(axis=0)
    if is_counts:
        even = present / (np.sum(np.diff(band) ** 2) / (2 * present.sum()) + 1e-30)
        return Events(np.zeros(0, dtype=np.int64), faults, pulses, [], band, even)
    sums, shares = [band, *subbands.values], [present, *subbands.present]
    rows, weights = np.empty((2, 1 + count * (count > 1), len(band)))

    def prepare(at: int) -> None:
        rows[at] = sums[at]
        weights[at] = bin_weights(rows[at], shares[at])

    for_each(prepare, range(len(rows)), threads)

    longest_s, lags, seen = settings.longest_period_s, subbands.lags, list[list[Burst]]()
    if count > 1:

        def glance(at: int) -> list[Burst]:
            return rough_bursts(rows[at], weights[at], bin_s, _SWEEP_SIGMA)

        seen = list(ordered_map(glance, range(1, len(rows)), threads))
        pulses = find_sweeps(rows[1:], weights[1:], seen, lags)
        for weight, swept in zip(weights, [pulses.any(axis=0), *pulses], strict=True):
            weight[swept] = 0

    # The band comes first, and each sub-band then adds what the band does not show.
    cuts, restless = np.zeros(0, dtype=np.int64), list[tuple[int, int]]()
    for group in range(1), range(1, len(rows)):
        found = ordered_map(lambda at: find_steps(rows[at], weights[at], bin_s), group, threads)
        blank, new = np.zeros(len(band), dtype=bool), []
        for steps, slews in found:
            restless += slews
            for cut, first, last in steps:
                new.append(cut)
                blank[first:last] = True
        if new:
            cuts, faults = np.union1d(cuts, new), faults | blank
            for at, weight in enumerate(weights):
                weight[blank] = 0
                rows[at] = joined(rows[at], weight > 0, np.unique(new))

    judge = Judge(rows[-count:], weights[-count:], bin_s, lags, settings)
    if count > 1 and subbands.saturated.any():
        judge.find_saturating(subbands.saturated, rows[0], weights[0], pulses)
    in_band = find_bursts(rows[0], weights[0], bin_s, longest_s)
    if count == 1:  # a series has no DM to tell them by
        in_band = with_rare_pulses(in_band, longest_s / bin_s)
    judge.sort(in_band, None, faults, pulses, restless)
    slow = np.zeros(len(band), dtype=bool)
    for first, last in restless:
        slow[first:last] = True

    may_hide = len(cuts) * _HIDING_S > len(band) * bin_s

    def in_subband(at: int) -> list[Burst]:
        left = ~(faults[at] | pulses[at] | slow)
        clear = [one for one in seen[at] if abs(one.sigma) > BURST_SIGMA]
        if not (may_hide or any(left[one.first : one.last].mean() > 0.5 for one in clear)):
            return []
        return find_bursts(rows[at + 1], weights[at + 1] * left, bin_s, longest_s, _SUBBAND_SIGMA)

    for at, bursts in enumerate(list(ordered_map(in_subband, range(len(rows) - 1), threads))):
        judge.sort(bursts, at, faults, pulses, restless)
    pulses &= ~faults
    is_pulse = pulses.any(axis=0)
    restless = [(first, last) for first, last in restless if is_pulse[first:last].mean() < 0.5]
    for first, last in restless:
        slow[first:last] = True
    left = weights[0] * ~(slow | is_pulse | faults.any(axis=0))
    return Events(cuts, faults, pulses, restless, rows[0].copy(), left)
