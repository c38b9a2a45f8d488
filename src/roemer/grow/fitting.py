"""Move a path of `coherent.motion` towards wanted phases, within limits. In bins and chunks."""

import math
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import motion
from roemer.coherent.motion import ACCELERATION, ECOS, ESIN, NU2, PARAMETERS, VALUE
from roemer.grow.limits import Orbits
from roemer.grow.vectors import BINS
from roemer.jit import kernel, kernel_using

_SLACK = 1.03
_MOST_ECC = 0.95
_MOST_STEPS, _FITTED_BINS = 8, 0.2


class Limits(NamedTuple):
    """`Orbits` in bins and chunks, around one spin."""

    spin: float  # from which a path's own counts
    free: int  # parameters: 5 in a circular orbit
    least_n2: float
    most_n2: float
    amplitude: float  # the largest, at `most_n2`
    exponent: float
    ecc: float
    centre: Floats  # of a weak prior
    precision: Floats


def make_limits(orbits: Orbits, chunk_s: float, turns: float) -> Limits:
    most, least = ((2 * math.pi * chunk_s / period_s) ** 2 for period_s in orbits.period_s)
    amplitude, ecc = _SLACK * orbits.turns * BINS + 1e-9, min(_SLACK * orbits.max_ecc, _MOST_ECC)
    a = 2 * amplitude * most * (1 + ecc)
    spread = [np.inf, np.inf, a, a * most**0.5, 0.6 * (most - least) + (ecc + 1e-9) * most]
    precision = np.array([*spread, 0.6 * ecc + 1e-9, 0.6 * ecc + 1e-9]) ** -2.0
    # A pulsar spends most of its time on the far side of its orbit.
    centre = np.array([0, 0, 0, 0, (0.5 * most + 0.5 * least) / (1 + ecc), -(ecc**2) / 3, 0])
    slack = (_SLACK - 1) * min(most - least, least)
    return Limits(
        float(turns * BINS), PARAMETERS if ecc else ECOS, least - slack, most + slack,
        amplitude, orbits.exponent, ecc, centre, precision,
    )  # fmt: skip


@kernel
def find_covariance(
    traced: Floats, weights: Floats, precision: Floats, free: int, out: Floats
) -> None:
    """Of the first parameters, from the inverse variances of the knots' phases and the prior."""
    for row in range(free):
        for column in range(row + 1):
            total = precision[row] if row == column else 0.0
            for knot in range(len(weights)):
                total += weights[knot] * traced[knot, row] * traced[knot, column]
            out[row, column] = out[column, row] = total
    for pivot in range(free):  # Gauss and Jordan, in place
        scale = 1 / out[pivot, pivot]
        out[pivot, pivot] = 1
        for column in range(PARAMETERS):
            out[pivot, column] *= scale
        for row in range(free):
            if row != pivot:
                factor, out[row, pivot] = out[row, pivot], 0
                for column in range(PARAMETERS):
                    out[row, column] -= factor * out[pivot, column]


@kernel_using(motion)
def fit(
    path: Floats,
    times: Floats,
    start: float,
    traced: Floats,
    wanted: Floats,
    weights: Floats,
    limits: Limits,
    work: Floats,
) -> None:
    """Move a path and its trace towards the wanted phases, by steps of Gauss and Newton.

    A step along a degenerate direction misses its aim, but mostly by what the first four parameters
    can make good. `wanted` is overwritten. `work` is (PARAMETERS + 3, PARAMETERS) and finite.
    """
    before, total = PARAMETERS + 2, weights.sum()
    for attempt in range(_MOST_STEPS):
        for row in range(PARAMETERS):
            work[before, row] = path[row]
        _step(path, traced, wanted, weights, limits, NU2 if attempt % 2 else limits.free, work)
        if attempt % 2 == 0:
            _keep_within(path, limits, work)
        if attempt == 0:  # from now on, aim for what the step promised
            for knot in range(len(times)):
                wanted[knot] = traced[knot, VALUE]
                for row in range(limits.free):
                    wanted[knot] += traced[knot, row] * (path[row] - work[before, row])
        motion.trace(path, limits.spin, times, start, traced)
        miss = 0.0
        for knot in range(len(times)):
            miss += weights[knot] * (wanted[knot] - traced[knot, VALUE]) ** 2
        if miss < total * (_FITTED_BINS * (1 + attempt / 3)) ** 2:
            return


@kernel
def _step(
    path: Floats,
    traced: Floats,
    wanted: Floats,
    weights: Floats,
    limits: Limits,
    free: int,
    work: Floats,
) -> None:
    centre, precision, pull = limits.centre, limits.precision, PARAMETERS
    find_covariance(traced, weights, precision, free, work)
    for row in range(free):
        total = precision[row] * (centre[row] - path[row])
        for knot in range(len(weights)):
            total += weights[knot] * traced[knot, row] * (wanted[knot] - traced[knot, VALUE])
        work[pull, row] = total
    for row in range(free):
        for column in range(free):
            path[row] += work[row, column] * work[pull, column]


@kernel_using(motion)
def _keep_within(path: Floats, limits: Limits, work: Floats) -> None:
    """The limits of e, n and the size, one after the other. `work` holds the step's covariance."""
    free, pull = limits.free, PARAMETERS
    for limit in range(3):
        for row in range(PARAMETERS):
            work[pull, row] = 0
        if limit == 0:
            ecc = math.sqrt(path[ECOS] ** 2 + path[ESIN] ** 2) + 1e-30
            excess = ecc - limits.ecc - 1e-12
            work[pull, ECOS], work[pull, ESIN] = path[ECOS] / ecc, path[ESIN] / ecc
        elif limit == 1:
            n2, far = motion.mean_motion2(path), 1 - path[ECOS]
            excess = n2 - min(max(n2, limits.least_n2), limits.most_n2)
            sign = math.copysign(1, excess)
            work[pull, NU2], work[pull, ECOS] = sign * far * far, -2 * sign * path[NU2] * far
            excess *= sign
        else:
            _clamp(path, limits)
            excess = _excess(path, limits)
            for row in range(ACCELERATION, free if excess > 0 else 0):
                own = path[row]
                path[row] += 1e-6 * (abs(own) if row == NU2 else limits.precision[row] ** -0.5)
                work[pull, row] = (_excess(path, limits) - excess) / (path[row] - own)
                path[row] = own
        if excess > 0:
            _hold(path, excess, free, work)
    _clamp(path, limits)


@kernel
def _clamp(path: Floats, limits: Limits) -> None:
    scale = min(1.0, limits.ecc / (math.sqrt(path[ECOS] ** 2 + path[ESIN] ** 2) + 1e-30))
    path[ECOS] *= scale
    path[ESIN] *= scale
    far2 = (1 - path[ECOS]) ** 2
    path[NU2] = min(max(path[NU2], limits.least_n2 / far2), limits.most_n2 / far2)


@kernel_using(motion)
def _excess(path: Floats, limits: Limits) -> float:
    """Of the orbit's size, as an acceleration, which depends less on n."""
    (p, q), n2 = motion.amplitudes(path), motion.mean_motion2(path)
    most = limits.amplitude * (limits.most_n2 / n2) ** (limits.exponent / 2)
    return float(n2 * (math.sqrt(p * p + q * q) - most))


@kernel
def _hold(path: Floats, excess: float, free: int, work: Floats) -> None:
    """Take the cheapest way back to a limit whose gradient is in `work`, and stay on it."""
    gradient, way, variance = PARAMETERS, PARAMETERS + 1, 1e-300
    for row in range(free):
        work[way, row] = 0
        for column in range(free):
            work[way, row] += work[row, column] * work[gradient, column]
        variance += work[way, row] * work[gradient, row]
    for row in range(free):
        path[row] -= excess * work[way, row] / variance
        for column in range(free):
            work[row, column] -= 0.9999 * work[way, row] * work[way, column] / variance
