"""A Keplerian path, and its fit to a wanted phase.

About its epoch, in bins and chunks, a circular orbit gives the phase

    φ₀ + f t + a (1 − cos nt)/n² + j (nt − sin nt)/n³.

The parameters (φ₀, f, a, j, n², e cos ω, e sin ω) stay smooth where a short span leaves x, the
orbital phase and ω degenerate. The delay itself is exact: that of `orbit.kepler` at arrival.
"""

import math
from typing import NamedTuple

import numpy as np

from roemer.arrays import Floats
from roemer.grow.limits import Orbits
from roemer.grow.vectors import BINS
from roemer.jit import kernel
from roemer.orbit import kepler

PHASE, SPIN, ACCELERATION, JERK, N2, ECOS, ESIN = range(7)
PARAMETERS = 7
VALUE, RATE = PARAMETERS, PARAMETERS + 1  # the columns of a trace after its derivatives

_SLACK = 1.03
_MOST_STEPS, _FITTED_BINS = 8, 0.25


class Limits(NamedTuple):
    """`Orbits` in bins and chunks, around one spin."""

    spin: float  # from which f counts
    free: int  # parameters: 5 in a circular orbit
    least_n2: float
    most_n2: float
    x_per_spin: float  # the largest, at `most_n2`
    x_exponent: float
    ecc: float
    centre: Floats  # of a weak prior
    precision: Floats


def make_limits(orbits: Orbits, chunk_s: float, turns: float, highest_turns: float) -> Limits:
    most, least = ((2 * math.pi * chunk_s / period_s) ** 2 for period_s in orbits.period_s)
    x_per_spin, ecc = _SLACK * orbits.x_lts / chunk_s, min(_SLACK * orbits.max_ecc, 0.9)
    a = x_per_spin * highest_turns * BINS * most + 1e-9
    spread = [np.inf, np.inf, 2 * a, 2 * a * most**0.5, 0.6 * (most - least) + 1e-9 * most]
    precision = np.array([*spread, 0.7 * ecc + 1e-9, 0.7 * ecc + 1e-9]) ** -2.0
    centre = np.array([0, 0, 0, 0, 0.6 * most + 0.4 * least, 0, 0])
    slack = (_SLACK - 1) * min(most - least, least)
    return Limits(
        float(turns * BINS), PARAMETERS if ecc else ECOS, least - slack, most + slack,
        x_per_spin, orbits.x_exponent, ecc, centre, precision,
    )  # fmt: skip


def motion_of(path: Floats, spin: float, epoch: float, chunk_s: float) -> tuple[Floats, float]:
    """The row of `orbit.kepler.COLUMNS`, and the spin in Hz with the orbit removed."""
    n = math.sqrt(path[N2])
    x_sin, x_cos = path[ACCELERATION] / n**2, path[JERK] / n**3
    spin, omega = spin + path[SPIN] + x_cos * n, math.atan2(path[ESIN], path[ECOS])
    rows = kepler.motions(
        n_rad_s=n / chunk_s,
        x_lts=math.hypot(x_sin, x_cos) / spin * chunk_s,
        phi_rad=(n * (epoch + 0.5) - math.atan2(x_sin, x_cos) + omega) % (2 * math.pi),
        omega_rad=omega % (2 * math.pi),
        ecc=math.hypot(path[ECOS], path[ESIN]),
    )
    return rows[0], spin / BINS / chunk_s


@kernel
def trace(path: Floats, spin: float, times: Floats, start: float, out: Floats) -> None:
    """At each of `start` + `times`: the phase's derivative by each parameter, it, and its rate."""
    n, k, h = math.sqrt(path[N2]), path[ECOS], path[ESIN]
    x_sin, x_cos = path[ACCELERATION] / n**2, path[JERK] / n**3
    x, psi = math.hypot(x_sin, x_cos), math.atan2(x_sin, x_cos)
    sin_psi, cos_psi = math.sin(psi), math.cos(psi)
    spin += path[SPIN] + x_cos * n
    lag, beta = min(n * x / abs(spin), 0.05), 1 / (1 + math.sqrt(1 - k * k - h * h))
    along, across = 1 - beta * k * k, beta * h * k
    for knot in range(len(times)):
        time = start + times[knot]
        # Kepler's equation for E + ω, with the term that the light's travel time adds.
        mean = n * time + psi
        sin, cos, ahead = math.sin(mean), math.cos(mean), 0.0
        for _ in range(30):
            shape, slope = along * sin + across * cos - h, along * cos - across * sin
            stretch = 1 - k * cos - h * sin + lag * slope
            step = min(max((k * sin - h * cos - lag * shape - ahead) / stretch, -0.3), 0.3)
            square = step * step
            turn_sin = step * (1 - square / 6 * (1 - square / 20 * (1 - square / 42)))
            turn_cos = 1 - square / 2 * (1 - square / 12 * (1 - square / 30 * (1 - square / 56)))
            sin, cos = sin * turn_cos + cos * turn_sin, cos * turn_cos - sin * turn_sin
            ahead += step
            if square * x < 1e-3:
                break
        shape, slope = along * sin + across * cos - h, along * cos - across * sin
        slope /= 1 - k * cos - h * sin + lag * slope
        direct = 1 - lag * slope
        by_sin = 1 - shape * direct * sin_psi - slope * cos_psi
        by_cos = n * time - shape * direct * cos_psi + slope * sin_psi
        by_n = x_cos * time - x * slope * (time - lag * shape / n)
        by_n -= (2 * by_sin * x_sin + 3 * by_cos * x_cos) / n
        out[knot, PHASE], out[knot, SPIN] = 1.0, time
        out[knot, ACCELERATION], out[knot, JERK] = by_sin / n**2, by_cos / n**3
        out[knot, N2] = by_n / (2 * n)
        out[knot, ECOS] = -x * (slope * sin + direct * beta * (h * cos - 2 * k * sin))
        out[knot, ESIN] = x * (slope * cos + direct * (1 - beta * k * cos))
        out[knot, VALUE] = path[PHASE] + (path[SPIN] + x_cos * n) * time + x_sin - x * shape
        out[knot, RATE] = path[SPIN] + n * (x_cos - x * slope)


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


@kernel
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
        _step(path, traced, wanted, weights, limits, N2 if attempt % 2 else limits.free, work)
        if attempt % 2 == 0:
            _keep_within(path, limits, work)
        if attempt == 0:  # from now on, aim for what the step promised
            for knot in range(len(times)):
                wanted[knot] = traced[knot, VALUE]
                for row in range(limits.free):
                    wanted[knot] += traced[knot, row] * (path[row] - work[before, row])
        trace(path, limits.spin, times, start, traced)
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


@kernel
def _keep_within(path: Floats, limits: Limits, work: Floats) -> None:
    """The limits of e, n and the size, one after the other. `work` holds the step's covariance."""
    free, pull = limits.free, PARAMETERS
    for limit in range(3):
        for row in range(PARAMETERS):
            work[pull, row] = 0
        n2 = min(max(path[N2], limits.least_n2), limits.most_n2)
        if limit == 0:
            ecc = math.sqrt(path[ECOS] ** 2 + path[ESIN] ** 2) + 1e-30
            excess, work[pull, ECOS], work[pull, ESIN] = (
                ecc - limits.ecc - 1e-12, path[ECOS] / ecc, path[ESIN] / ecc,
            )  # fmt: skip
        elif limit == 1:
            excess, work[pull, N2] = abs(path[N2] - n2), math.copysign(1, path[N2] - n2)
        else:  # the size, as an acceleration, which depends less on n
            size = math.sqrt(path[ACCELERATION] ** 2 + path[JERK] ** 2 / n2) + 1e-30
            power = 1 - limits.x_exponent / 2
            most = limits.x_per_spin * (limits.spin + path[SPIN]) * limits.most_n2
            most *= (n2 / limits.most_n2) ** power
            excess, work[pull, ACCELERATION] = size - most, path[ACCELERATION] / size
            work[pull, JERK] = path[JERK] / (n2 * size)
            if n2 < limits.most_n2:
                work[pull, N2] = -(power * most + path[JERK] ** 2 / (2 * n2 * size)) / n2
        if excess > 0:
            _hold(path, excess, free, work)
    path[N2] = min(max(path[N2], limits.least_n2), limits.most_n2)
    scale = min(1.0, 1.2 * limits.ecc / (math.sqrt(path[ECOS] ** 2 + path[ESIN] ** 2) + 1e-30))
    path[ECOS] *= scale
    path[ESIN] *= scale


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
