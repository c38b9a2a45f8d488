"""The Rømer delay of a pulsar that moves along the line of sight.

A pulse emitted at t arrives at t + Δ(t), on one clock whose zero is the arrival of the segment's
first sample. With mean anomaly M = n·t − φ and eccentric anomaly E (Blandford & Teukolsky 1976),

    Δ(t) = x [(cos E − e) sin ω + √(1 − e²) sin E cos ω] + a τ²/2c + j τ³/6c,   τ = t − t_ref.

A trial motion is a row of float64 with the columns of `COLUMNS`. An orbit leaves the last three at
zero, an acceleration or jerk trial the first five, and an isolated pulsar all of them. A positive
acceleration points away from us.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from roemer.arrays import Floats
from roemer.jit import kernel

LIGHT_M_S = 299_792_458.0
SUN_MASS_S = 4.925490947641267e-6  # G M☉ / c³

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


def motions(**columns: ArrayLike) -> Floats:
    """Rows of trial motions from named columns. Those left out are zero."""
    given = {COLUMNS.index(name): np.atleast_1d(values) for name, values in columns.items()}
    (count,) = np.broadcast_shapes((1,), *(values.shape for values in given.values()))
    rows = np.zeros((count, len(COLUMNS)))
    for index, values in given.items():
        rows[:, index] = values
    return rows


def max_projected_radius_lts(
    period_s: ArrayLike, companion_msun: float, pulsar_msun: float
) -> Floats:
    """The pulsar's a sin i when the orbit is seen edge-on, from Kepler's third law."""
    mass_term = SUN_MASS_S * companion_msun**3 / (pulsar_msun + companion_msun) ** 2
    return np.asarray(np.cbrt(mass_term * (np.asarray(period_s) / (2 * np.pi)) ** 2))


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
def _add_orbit(row: Floats, times_s: Floats, at_arrival: bool, delays_s: Floats) -> None:
    n, ecc = row[N], row[ECC]
    along_cos = row[X] * math.sin(row[OMEGA])
    along_sin = row[X] * math.cos(row[OMEGA]) * math.sqrt(1.0 - ecc * ecc)
    # In arrival time Kepler's equation gains the term n·Δ(E), so one solve also inverts the delay.
    lag = n if at_arrival else 0.0
    for index in range(len(times_s)):
        mean = (n * times_s[index] - row[PHI] + math.pi) % (2.0 * math.pi) - math.pi
        anomaly = mean + math.copysign(0.85 * ecc, mean)  # Danby's start converges for any e
        for _ in range(50):
            sin, cos = math.sin(anomaly), math.cos(anomaly)
            delay = along_cos * (cos - ecc) + along_sin * sin
            slope = along_sin * cos - along_cos * sin
            step = (mean - anomaly + ecc * sin - lag * delay) / (1.0 - ecc * cos + lag * slope)
            anomaly += step
            if abs(step) < 1e-7:  # the error left is of order step²
                break
        delays_s[index] += delay + slope * step


@kernel
def _add_polynomial(row: Floats, times_s: Floats, at_arrival: bool, delays_s: Floats) -> None:
    for index in range(len(times_s)):
        delay = 0.0
        for _ in range(6 if at_arrival else 1):  # each round gains a factor v/c
            tau = times_s[index] - row[REFERENCE] - delay
            delay = tau * tau * (row[ACCELERATION] / 2.0 + tau * row[JERK] / 6.0) / LIGHT_M_S
        delays_s[index] += delay
