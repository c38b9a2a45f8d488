"""The Rømer delay of a pulsar that moves along the line of sight.

A pulse emitted at t arrives at t + Δ(t), on one clock whose zero is the arrival of the segment's
first sample. With mean anomaly M = n·t − φ and eccentric anomaly E (Blandford & Teukolsky 1976),

    Δ(t) = x [(cos E − e) sin ω + √(1 − e²) sin E cos ω] + a τ²/2c + j τ³/6c,   τ = t − t_ref.

A trial motion is a row of float64 with the columns of `COLUMNS`. An orbit leaves the last three at
zero, an acceleration or jerk trial the first five, and an isolated pulsar all of them. A positive
acceleration points away from us.
"""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats
from roemer.jit import kernel

LIGHT_M_S = 299_792_458.0
SUN_MASS_S = 4.925490947641267e-6  # G M☉ / c³
MAX_STEPS = 50

COLUMNS = (
    "n_rad_s",
    "x_lts",
    "phi_rad",
    "omega_rad",
    "ecc",
    "acceleration_ms2",
    "jerk_ms3",
    "reference_s",
)
N, X, PHI, OMEGA, ECC, ACCELERATION, JERK, REFERENCE = range(len(COLUMNS))

Value = TypeVar("Value", float, Floats)


def motions(**columns: ArrayLike) -> Floats:
    """Rows of trial motions from named columns. Those left out are zero."""
    given = {COLUMNS.index(name): np.atleast_1d(values) for name, values in columns.items()}
    (count,) = np.broadcast_shapes((1,), *(values.shape for values in given.values()))
    rows = np.zeros((count, len(COLUMNS)))
    for index, values in given.items():
        rows[:, index] = values
    return rows


def max_projected_radius_lts(
    period_s: ArrayLike, companion_msun: Floats | float, pulsar_msun: float
) -> Floats:
    """The pulsar's a sin i when the orbit is seen edge-on, from Kepler's third law."""
    mass_term = SUN_MASS_S * companion_msun**3 / (pulsar_msun + companion_msun) ** 2
    return np.asarray(np.cbrt(mass_term * (np.asarray(period_s) / (2 * np.pi)) ** 2))


def mass_function_msun(n_rad_s: Value, x_lts: Value) -> Value:
    mass_msun: Value = n_rad_s**2 * x_lts**3 / SUN_MASS_S
    return mass_msun


def top_speed(n_rad_s: Value, x_lts: Value, ecc: Value) -> Value:
    """v/c along the line of sight, at periastron and with the worst ω."""
    speed: Value = n_rad_s * x_lts * ((1 + ecc) / (1 - ecc)) ** 0.5
    return speed


def delay_at_emission_s(rows: Floats, emission_s: Floats) -> Floats:
    """Δ(t), shaped (rows, times). Times are shared, or given for each row."""
    return _delays(*_aligned(rows, emission_s), False)


def delay_at_arrival_s(rows: Floats, arrival_s: Floats) -> Floats:
    """The delay of the pulse that arrives at each time, so that it left at arrival − delay.

    Δ(arrival) would be wrong by up to x²n/2, which is milliseconds in a tight orbit.
    """
    return _delays(*_aligned(rows, arrival_s), True)


def _aligned(rows: Floats, times_s: Floats) -> tuple[Floats, Floats]:
    """Fresh 2-D arrays, so that the kernel is compiled for one signature."""
    return (
        np.array(rows, dtype=np.float64, ndmin=2, order="C"),
        np.array(times_s, dtype=np.float64, ndmin=2, order="C"),
    )


@kernel
def _delays(rows: Floats, times_s: Floats, at_arrival: bool) -> Floats:
    delays = np.zeros((len(rows), times_s.shape[1]))
    for index in range(len(rows)):
        row = rows[index]
        times = times_s[index if len(times_s) > 1 else 0]
        if row[X] != 0.0:
            _add_orbit(row, times, at_arrival, delays[index])
        if row[ACCELERATION] != 0.0 or row[JERK] != 0.0:
            _add_polynomial(row, times, at_arrival, delays[index])
    return delays


@kernel
def first_guess(mean_rad: float, ecc: float) -> tuple[float, float]:
    """M within ±π, and Danby's start for E, from which Newton's steps converge for any e."""
    mean_rad -= 2.0 * math.pi * np.rint(mean_rad * (0.5 / math.pi))
    return mean_rad, mean_rad + math.copysign(0.85 * ecc, mean_rad)


@kernel
def newton_step(
    gap_rad: float, sin: float, cos: float, ecc: float, a_lts: float, b_lts: float, lag: float
) -> tuple[float, float]:
    """Kepler's equation. From M − E, sin E and cos E: the step in E, and Δ after it.

    Here Δ = a (cos E − e) + b sin E. In arrival time the equation gains the term n·Δ, so with
    `lag` = n one solve also inverts the delay. The error left is of order step².
    """
    delay, slope = a_lts * (cos - ecc) + b_lts * sin, b_lts * cos - a_lts * sin
    step = (gap_rad + ecc * sin - lag * delay) / (1.0 - ecc * cos + lag * slope)
    return step, delay + slope * step


@kernel
def solve(
    mean_rad: float, ecc: float, a_lts: float, b_lts: float, lag: float
) -> tuple[float, float]:
    """E within ±π, and Δ. See `newton_step`."""
    mean_rad, anomaly = first_guess(mean_rad, ecc)
    for _ in range(MAX_STEPS):
        sin, cos = math.sin(anomaly), math.cos(anomaly)
        step, delay = newton_step(mean_rad - anomaly, sin, cos, ecc, a_lts, b_lts, lag)
        anomaly += step
        if abs(step) < 1e-7:
            break
    return anomaly, delay


def eccentric_anomaly_rad(mean_rad: ArrayLike, ecc: ArrayLike) -> Floats:
    """E within ±π, for arrays that broadcast."""
    means, eccs = np.broadcast_arrays(mean_rad, ecc)
    flat = (np.array(values, dtype=np.float64).ravel() for values in (means, eccs))
    return _anomalies(*flat).reshape(means.shape)


def conjunction_phase(ecc: float, omega_rad: float) -> float:
    """The part of an orbit from periastron until the pulsar is behind its companion."""
    half = (math.pi / 2 - omega_rad) / 2  # of the true anomaly
    anomaly = 2 * math.atan2(math.sqrt((1 - ecc) / (1 + ecc)) * math.sin(half), math.cos(half))
    return (anomaly - ecc * math.sin(anomaly)) / (2 * math.pi) % 1


@kernel
def _anomalies(means_rad: Floats, eccs: Floats) -> Floats:
    anomalies = np.empty(len(means_rad))
    for index in range(len(means_rad)):
        anomalies[index] = solve(means_rad[index], eccs[index], 0.0, 0.0, 0.0)[0]
    return anomalies


@kernel
def _add_orbit(row: Floats, times_s: Floats, at_arrival: bool, delays_s: Floats) -> None:
    n, ecc = row[N], row[ECC]
    a_lts = row[X] * math.sin(row[OMEGA])
    b_lts = row[X] * math.cos(row[OMEGA]) * math.sqrt(1.0 - ecc * ecc)
    lag = n if at_arrival else 0.0
    for index in range(len(times_s)):
        delays_s[index] += solve(n * times_s[index] - row[PHI], ecc, a_lts, b_lts, lag)[1]


@kernel
def _add_polynomial(row: Floats, times_s: Floats, at_arrival: bool, delays_s: Floats) -> None:
    for index in range(len(times_s)):
        delay = 0.0
        for _ in range(6 if at_arrival else 1):  # each round gains a factor v/c
            tau = times_s[index] - row[REFERENCE] - delay
            delay = tau * tau * (row[ACCELERATION] / 2.0 + tau * row[JERK] / 6.0) / LIGHT_M_S
        delays_s[index] += delay
