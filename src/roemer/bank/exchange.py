"""Which templates to drop and which to add, given what each region can spare or still needs."""

import numpy as np

from roemer.arrays import Bools, Floats, Ints
from roemer.bank.census import Census, Thrower
from roemer.bank.fitting import fit_orbits
from roemer.bank.neighbours import Neighbours, centroids, thin
from roemer.jit import kernel


def droppable(thrower: Thrower, census: Census, candidates: Ints, spare: Floats) -> Ints:
    """Those candidates, taken in order, without which no region loses more than `spare` signals."""
    points = thrower.images[1]
    # Two that overlap may each look needless because of the other.
    candidates = candidates[thin(points[candidates], 1.2 * thrower.chart.radius_rad)]
    grouped = _group(census.sole_template, census.sole_region, len(points))
    return candidates[_within_budget(candidates, *grouped, np.maximum(spare, 0.0))]


def fillers(thrower: Thrower, census: Census, needed: Floats) -> Floats:
    """New templates for the largest holes, until each region gains its `needed` signals."""
    wanted = needed[census.missed_region] > 0
    signals, nearest = census.missed[wanted], census.missed_nearest[wanted]
    if not len(signals):
        return signals
    images = thrower.images_of(signals)
    points, radius = images.mean(axis=0), thrower.chart.radius_rad
    gaps = np.where(nearest[:, None] < 0, images[1] - images[0], census.gap[nearest])
    anchors = thin(points, 1.3 * radius)
    centres = points[anchors]
    for _ in range(2):
        hole = Neighbours(centres).nearest(points, 1, radius)[1][:, 0]
        centres = centroids(points, hole, centres)
    inside = hole >= 0
    starts, regions = _group(hole[inside], census.missed_region[wanted][inside], len(centres))
    order = np.argsort(-np.diff(starts), kind="stable")
    chosen = order[_while_needed(order, starts, regions, needed.copy())]
    gaps = centroids(gaps, hole, gaps[anchors])[chosen]
    start = signals[anchors[chosen]]
    return fit_orbits(thrower.chart, start, centres[chosen], gaps, thrower.threads)


def _group(owners: Ints, regions: Ints, count: int) -> tuple[Ints, Ints]:
    """The regions of owner i's signals are regions[starts[i] : starts[i + 1]]."""
    starts = np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=count))])
    return starts, np.sort(owners << 16 | regions) & 0xFFFF


@kernel
def _within_budget(order: Ints, starts: Ints, regions: Ints, budget: Floats) -> Bools:
    chosen = np.ones(len(order), dtype=np.bool_)
    for index in range(len(order)):
        signals = range(starts[order[index]], starts[order[index] + 1])
        for signal in signals:
            budget[regions[signal]] -= 1
            if budget[regions[signal]] < 0:
                chosen[index] = False
        if not chosen[index]:
            for signal in signals:
                budget[regions[signal]] += 1
    return chosen


@kernel
def _while_needed(order: Ints, starts: Ints, regions: Ints, needed: Floats) -> Bools:
    chosen = np.zeros(len(order), dtype=np.bool_)
    for index in range(len(order)):
        signals = range(starts[order[index]], starts[order[index] + 1])
        welcome = 0
        for signal in signals:
            welcome += int(needed[regions[signal]] > 0)
        if 2 * welcome > len(signals):
            chosen[index] = True
            for signal in signals:
                needed[regions[signal]] -= 1
    return chosen
