"""From points of the chart back to orbits."""

import numpy as np

from roemer.arrays import Floats
from roemer.bank.chart import Chart
from roemer.parallel import in_batches

_DIFFERENCE = 1e-5  # of a parameter's range
# What it costs to cross a parameter's whole range, in radii. Early steps wander along directions
# that the segment hardly constrains, and the later ones repair what that did to the others.
_DAMPING = (0.7, 2.0, 8.0)


def fit_orbits(chart: Chart, start: Floats, middles: Floats, gaps: Floats, threads: int) -> Floats:
    """Move each orbit, within the space, until its images are near middle ∓ gap/2.

    Many orbits share one exact image. Asking for the gap of the signals around it picks one whose
    first-order image keeps its place among its neighbours too.
    """

    def work(batch: slice) -> Floats:
        middle, half = middles[batch], gaps[batch] / 2
        return _gauss_newton(chart, start[batch], np.stack([middle - half, middle + half]))

    return np.vstack(list(in_batches(work, len(start), 4096, threads)))


def _gauss_newton(chart: Chart, start: Floats, aims: Floats) -> Floats:
    """No orbit ends further from its aims than it began."""
    space = chart.space
    free = np.flatnonzero(space.free)
    if not len(free):
        return start
    low, high = space.limits[:, free]
    span = high - low
    low, high = (np.where(space.periodic[free], s * np.inf, v) for s, v in ((-1, low), (1, high)))

    def errors(parameters: Floats) -> Floats:
        return np.hstack(tuple(chart.images(parameters) - aims))

    current, error = start.copy(), errors(start)
    best, least = start.copy(), np.sum(error**2, axis=1)
    for damping in _DAMPING:
        jacobian = np.empty((len(start), len(free), error.shape[1]))
        for index, column in enumerate(free):
            nudged = current.copy()
            nudged[:, column] += _DIFFERENCE * span[index]
            jacobian[:, index] = (errors(nudged) - error) / _DIFFERENCE
        normal = jacobian @ jacobian.transpose(0, 2, 1)
        downhill = -np.einsum("opa,oa->op", jacobian, error)
        diagonal = np.einsum("opp->op", normal)  # a view
        diagonal += (damping * chart.radius_rad) ** 2 + 1e-13 * diagonal.sum(axis=1, keepdims=True)
        step = _solve(normal, downhill)
        # A parameter that would leave its range stops at the limit, and the others make up for it.
        room = np.clip(step, (low - current[:, free]) / span, (high - current[:, free]) / span)
        held = np.where(room != step, 1e3 * diagonal, 0)
        diagonal += held
        again = held.any(axis=1)
        step[again] = _solve(normal[again], (downhill + held * room)[again])
        current[:, free] = np.clip(current[:, free] + step * span, low, high)
        error = errors(current)
        cost = np.sum(error**2, axis=1)
        best[cost < least] = current[cost < least]
        least = np.minimum(least, cost)
    return best


def _solve(matrices: Floats, right: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, right[:, :, None])[:, :, 0], dtype=np.float64)
