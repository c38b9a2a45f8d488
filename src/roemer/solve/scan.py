"""Starting orbits, from a grid over every orbital period, eccentricity and time of periastron.

At each point the velocity curve is linear in what is left: the mean, the amplitude and ω. Round
orbits are tried at every period. Eccentric ones are tried where those did best, as far as the
budget goes, and for each total mass that turns the periastron by another amount.
"""

import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats, Floats32, Ints
from roemer.jit import kernel
from roemer.orbit import kepler
from roemer.solve import model

_STEP_RAD = 0.8  # between periods, over the whole span
_STEP_RATIO = 1.1  # between those that are longer than the span
# Eccentricity, times of periastron, and periods within a step. Fewer than 32 would not vectorise.
_SHAPES = (
    (0.15, 32, 1), (0.3, 32, 1), (0.45, 32, 2), (0.6, 32, 2), (0.72, 64, 3), (0.82, 64, 4),
    (0.9, 64, 6),
)  # fmt: skip
_TOTALS_MSUN, _DISTINCT_RAD = (2.7, 5.0, 9.0, 15.0, 24.0, 36.0), 0.4
_BAND_RATIO = 1.2  # periods that share an advance of periastron
_PHASES = 512
_RIDGE = 1e-4  # keeps the amplitude within about a hundred times what is seen
_ROUND_WORK, _ECCENTRIC_WORK = 6e8, 6e8  # in velocities × curves; the second at an effort of 1


class Velocities(NamedTuple):
    times_s: Floats
    values: Floats  # in units of c
    weights: Floats


def starting_orbits(seen: Velocities, count: int, effort: float) -> tuple[Floats, Floats]:
    """Round orbits, and about `count` of any shape. Their linear parameters are left at zero."""
    span_s = float(np.ptp(seen.times_s))
    slowest, fastest = 2 * math.pi / model.LONGEST_PB_S, 2 * math.pi / model.SHORTEST_PB_S
    step = _STEP_RAD / span_s
    turning = min(max(slowest, step / (_STEP_RATIO - 1)), fastest)
    slow = np.exp(np.arange(math.log(slowest), math.log(turning), math.log(_STEP_RATIO)))
    cells = np.r_[slow, np.arange(turning, fastest + step, step)]
    kept = max(100, int(_ROUND_WORK / len(cells)))
    if kept < len(seen.times_s):
        some = np.linspace(0, len(seen.times_s) - 1, kept).astype(int)
        seen = Velocities(*(column[some] for column in seen))

    fits, _ = _fits(seen, cells, 0.0, 1, 0.0)
    quota = count // (len(_SHAPES) + 1)
    circles = np.zeros((len(best := _peaks(cells, fits, quota)), model.PARAMETERS))
    circles[:, model.N] = cells[best]

    curves = 2 * sum(phases * parts for _, phases, parts in _SHAPES)
    allowed = int(effort * _ECCENTRIC_WORK / (curves * len(seen.times_s)))
    hopeful = cells[np.unique(_best(cells, fits, allowed))]
    widths = np.minimum(step, hopeful * (_STEP_RATIO - 1))
    ellipses = [_ellipses(seen, hopeful, widths, shape, quota) for shape in _SHAPES]
    return circles, np.vstack([circles, *ellipses])


def _ellipses(
    seen: Velocities, cells: Floats, widths: Floats, shape: tuple[float, int, int], quota: int
) -> Floats:
    ecc, phases, parts = shape
    n = (cells[:, None] + widths[:, None] * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()
    fits, first, advances = np.zeros((3, len(n)))
    for band, advance in _advances(seen, n, ecc):
        fit, lane = _fits(seen, n[band], ecc, phases, advance)
        better = band.start + np.flatnonzero(fit > fits[band])
        fits[better], advances[better] = fit[better - band.start], advance
        first[better] = 2 * math.pi * lane[better - band.start] / phases
    best = _peaks(n, fits, quota)
    orbits = np.zeros((len(best), model.PARAMETERS))
    orbits[:, model.N], orbits[:, model.ADVANCE] = n[best], advances[best]
    orbits[:, model.SHAPE] = ecc * np.c_[np.cos(first[best]), np.sin(first[best])]
    return orbits


def _advances(seen: Velocities, n: Floats, ecc: float) -> Iterator[tuple[slice, float]]:
    """Bands of the sorted `n`, each with the advances of periastron that the data could tell."""
    bands = np.floor(np.log(n) / math.log(_BAND_RATIO))
    edges = np.r_[0, np.flatnonzero(np.diff(bands)) + 1, len(n)]
    middles, span_s = n[(edges[1:] + edges[:-1]) // 2], np.ptp(seen.times_s)
    speed = np.ptp(seen.values[seen.weights > 0.1 * seen.weights.mean()]) * math.sqrt(1 - ecc**2)
    heaviest = model.heaviest_total_msun(speed**3 / middles / kepler.SUN_MASS_S)
    rates = model.advance_rad_s(middles[:, None], ecc, np.array(_TOTALS_MSUN))
    for (start, stop), most, advances in zip(pairwise(edges), heaviest, rates, strict=True):
        last = 0.0
        yield slice(start, stop), last
        for total, advance in zip(_TOTALS_MSUN, advances, strict=True):
            if total < 1.5 * most and (advance - last) * span_s * ecc > _DISTINCT_RAD / 2:
                last = float(advance)
                yield slice(start, stop), last


def _peaks(n: Floats, fits: Floats | Floats32, count: int) -> Ints:
    padded = np.r_[-1, fits, -1]
    peaks = np.flatnonzero((fits >= padded[:-2]) & (fits > padded[2:]))
    return peaks[_best(n[peaks], fits[peaks], count)]


def _best(n: Floats, fits: Floats | Floats32, count: int) -> Ints:
    """Every octave gets a few, since short periods are so many that some fit by chance."""

    def top(start: int, stop: int, wanted: int) -> Ints:
        if stop - start <= wanted:
            return np.arange(start, stop)
        return start + np.argpartition(-fits[start:stop], wanted)[:wanted]

    edges = np.searchsorted(n, n[0] * 2.0 ** np.arange(18))
    each = [top(start, stop, 1 + count // 60) for start, stop in pairwise(edges)]
    return np.unique(np.concatenate([top(0, len(n), 1 + count * 3 // 4), *each]))


def _fits(
    seen: Velocities, n: Floats, ecc: float, phases: int, advance: float
) -> tuple[Floats32, Ints]:
    """At each sidereal n, the most of the variance that a curve explains, and which curve."""
    weights = seen.weights / seen.weights.sum()
    values = seen.values - weights @ seen.values
    values /= math.sqrt(weights @ values**2) + 1e-300
    turned = advance * seen.times_s
    columns = np.array([weights, weights * values, np.cos(turned), np.sin(turned)], np.float32)
    steps = (n - advance) * (_PHASES / (2 * math.pi))
    return _scan(steps, np.ascontiguousarray(seen.times_s), columns, _curves(ecc, phases))


@cache
def _curves(ecc: float, phases: int) -> Floats32:
    """The two components of the velocity: (mean anomalies, 2, mean anomalies at time 0)."""
    turns = (np.arange(_PHASES)[:, None] + 0.5) / _PHASES + np.arange(phases) / phases
    anomaly = kepler.eccentric_anomaly_rad(2 * math.pi * turns, ecc)
    sin, cos = np.sin(anomaly), np.cos(anomaly)
    parts = np.stack([-sin, math.sqrt(1 - ecc**2) * cos], axis=1) / (1 - ecc * cos)[:, None]
    return np.ascontiguousarray(parts, dtype=np.float32)


@kernel
def _scan(
    steps: Floats, times_s: Floats, columns: Floats32, curves: Floats32
) -> tuple[Floats32, Ints]:
    lanes, zero, ridge = curves.shape[2], np.float32(0), np.float32(_RIDGE)
    fits, best = np.zeros(len(steps), np.float32), np.zeros(len(steps), np.int64)
    su, sv = np.zeros(lanes, np.float32), np.zeros(lanes, np.float32)
    suu, suv, svv = su.copy(), su.copy(), su.copy()
    syu, syv, fit = su.copy(), su.copy(), su.copy()
    for trial in range(len(steps)):
        if lanes == 1:  # a round orbit has no periastron, and its sums fit in registers
            a = b = aa = ab = bb = ya = yb = zero
            for at in range(len(times_s)):
                row = int(steps[trial] * times_s[at] + 2.0**40) & (_PHASES - 1)
                u, v, w, wy = curves[row, 0, 0], curves[row, 1, 0], columns[0, at], columns[1, at]
                a, b, ya, yb = a + w * u, b + w * v, ya + wy * u, yb + wy * v
                aa, ab, bb = aa + w * u * u, ab + w * u * v, bb + w * v * v
            su[0], sv[0], suu[0], suv[0], svv[0], syu[0], syv[0] = a, b, aa, ab, bb, ya, yb
        else:
            for at in range(len(times_s)):
                row = int(steps[trial] * times_s[at] + 2.0**40) & (_PHASES - 1)
                w, wy, cos, sin = columns[0, at], columns[1, at], columns[2, at], columns[3, at]
                for lane in range(lanes):
                    u = curves[row, 0, lane] * cos - curves[row, 1, lane] * sin
                    v = curves[row, 0, lane] * sin + curves[row, 1, lane] * cos
                    su[lane] += w * u
                    sv[lane] += w * v
                    suu[lane] += w * u * u
                    suv[lane] += w * u * v
                    svv[lane] += w * v * v
                    syu[lane] += wy * u
                    syv[lane] += wy * v
        for lane in range(lanes):
            uu, vv = suu[lane] - su[lane] * su[lane], svv[lane] - sv[lane] * sv[lane]
            uv, yu, yv = suv[lane] - su[lane] * sv[lane], syu[lane], syv[lane]
            uu, vv = uu + ridge, vv + ridge
            fit[lane] = (yu * (yu * vv - yv * uv) + yv * (yv * uu - yu * uv)) / (uu * vv - uv * uv)
            su[lane] = sv[lane] = suu[lane] = suv[lane] = svv[lane] = syu[lane] = syv[lane] = zero
        most, which = zero, 0
        for lane in range(lanes):
            if fit[lane] > most:
                most, which = fit[lane], lane
        fits[trial], best[trial] = most, which
    return fits, best
