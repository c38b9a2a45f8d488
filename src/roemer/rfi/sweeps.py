"""Find the pulses that sweep across the band in more than their own width.

In the sum over the band they would pass for a step up and a step down, and in one sub-band for a
fault. So they are found first, by following each sub-band's bursts into the others.
"""

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.rfi.bursts import Burst
from roemer.rfi.robust import binned

_STEPS = 3  # in a burst's width
# The lag between sub-bands, in widths. Only a pulse that no channel smears exceeds the first.
_USUAL_LAG, _MOST_LAG = 2.5, 12.0
_LIT_SIGMA, _BETTER_SIGMA, _BETTER = 2.5, 4.0, 1.15


def find_sweeps(rows: Floats, weights: Floats, bursts: list[list[Burst]], lags: Floats) -> Bools:
    """(sub-bands, bins). `lags` are in proportion to the sub-bands' dispersion delays."""
    pulses = np.zeros((len(rows), len(rows[0])), dtype=bool)
    tried = np.zeros(len(rows[0]), dtype=bool)
    bright = [(one, at) for at, own in enumerate(bursts) for one in own if one.sigma > 0]
    for burst, at in sorted(bright, key=lambda pair: -pair[0].sigma):
        if pulses[at, burst.first : burst.last].all() or tried[burst.first : burst.last].all():
            continue
        shifts = _track(rows, weights, burst, at, lags)
        margin = burst.width // 2 + 1 if shifts is None else burst.width + 1
        first, last = burst.first - margin, burst.last + margin
        if shifts is None:
            tried[max(0, first) : last] = True
            continue
        for row, shift in zip(pulses, shifts, strict=True):
            row[max(0, first + shift) : max(0, last + shift)] = True
    return pulses


def _track(rows: Floats, weights: Floats, burst: Burst, at: int, lags: Floats) -> Ints | None:
    """By how many bins the burst comes later in each sub-band, if that is clearly so."""
    step = max(1, round(burst.width / _STEPS))
    box = max(1, round(burst.width / step))
    lags = (lags - lags[at]) / np.abs(np.gradient(lags)[at]) * box
    reach = int(np.abs(lags).max() * _MOST_LAG) + 1
    start = burst.first // step - reach - 3 * box
    sigmas = _boxes(rows, weights, start, burst.last // step + reach + 4 * box, step, box)
    own = sigmas[at, reach + box : sigmas.shape[1] - reach]
    centre, each = reach + box + int(own.argmax()), np.arange(len(rows))

    trials = np.linspace(0, _MOST_LAG, reach + 1)
    shifts = np.rint(trials[:, None] * lags).astype(np.int64)
    tracks = sigmas[each, centre + shifts].clip(0, own.max())
    is_lit = tracks > max(_LIT_SIGMA, own.max() / 50)
    live = np.count_nonzero(sigmas.any(axis=1))
    is_possible = (trials < _USUAL_LAG) | (is_lit.sum(axis=1) > 0.7 * live)
    best = int(np.argmax(tracks.sum(axis=1) * is_possible))
    lit = is_lit[best]
    others = lit & (each != at)
    if lit.sum() < min(max(live, 2), 3):
        return None
    # It must beat one fault in all these sub-bands, and a second fault in the others.
    for group in (lit, others)[: 1 + (live > 3)]:
        swept = sigmas[each, centre + shifts[best]][group].sum()
        at_once = sigmas[group].sum(axis=0).max()
        if swept < max(_BETTER * at_once, at_once + _BETTER_SIGMA * group.sum() ** 0.5 / 2):
            return None
    # Nor may it be one fault at the top of the band, and another below.
    above = sigmas[lit].cumsum(axis=0)
    halves = (above.max(axis=1) + (above[-1] - above).max(axis=1)).max()
    if live > 3 and halves > 1.05 * sigmas[each, centre + shifts[best]][lit].sum() + 2 * lit.sum():
        return None
    return np.asarray(shifts[best] * step)


def _boxes(rows: Floats, weights: Floats, start: int, stop: int, step: int, box: int) -> Floats:
    """How far each `box` steps stand above both those before and those after, a box away."""
    sums = np.zeros((2, len(rows), stop - start + 1))
    span, skipped = slice(max(start, 0) * step, stop * step), 1 + max(-start, 0)
    for at, (row, weight) in enumerate(zip(rows, weights, strict=True)):
        means, totals = binned(row[span], weight[span], step)
        sums[:, at, skipped : skipped + len(means)] = means * totals, totals
    sums = sums.cumsum(axis=2)
    total, weight = sums[..., box:] - sums[..., :-box]
    means = np.where(weight > 1e-9 * weight.max(), total / weight, np.nan)
    flanks = np.fmax(means[:, : -4 * box], means[:, 4 * box :])
    inner = slice(2 * box, -2 * box)
    sigmas = (means[:, inner] - flanks) * np.sqrt(weight[:, inner] / 1.5)
    return np.asarray(np.nan_to_num(sigmas))
