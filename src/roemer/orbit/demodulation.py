"""Where to read a recording so that a trial motion, and the Earth's, drop out.

Emission times are put on an even grid, t = start + stretch·u. Start and stretch are those that
keep u closest to the recorded time, so the mean Doppler shift stays in the data. A signal then
has the same apparent frequency in all the templates near it, and the series keeps its length.
"""

import numpy as np
from numpy.polynomial import legendre

from roemer.arrays import Floats
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock

_NODES, _WEIGHTS = legendre.leggauss(32)
_EARTH_ACCELERATION_MS2 = 0.04  # spin and orbit together


def emission_line(rows: Floats, clock: Clock, duration_s: float) -> tuple[Floats, Floats]:
    """Each motion's start in seconds, and its stretch: apparent over true spin frequency."""
    recorded_s = (_NODES + 1) * duration_s / 2
    lead_s = emission_s(rows, clock, recorded_s) - recorded_s
    # Sums along rows give the same bits in any batch, which a matrix product need not.
    slope = (lead_s * (_WEIGHTS * _NODES)).sum(axis=1) * 3 / duration_s
    return (lead_s * _WEIGHTS).sum(axis=1) / 2 - slope * duration_s / 2, 1 + slope


def emission_s(rows: Floats, clock: Clock, recorded_s: Floats) -> Floats:
    """When the pulses that were recorded at these times left the pulsar: (rows, times)."""
    arrival_s = clock.arrival_s(recorded_s)
    return arrival_s - kepler.delay_at_arrival_s(rows, arrival_s)


def read_offsets_s(rows: Floats, clock: Clock, duration_s: float, grid_s: Floats) -> Floats:
    """The sample for grid time u was recorded at u + this: (rows, times)."""
    start_s, stretch = emission_line(rows, clock, duration_s)
    emitted_s = start_s[:, None] + stretch[:, None] * grid_s
    return clock.recorded_s(emitted_s + kepler.delay_at_emission_s(rows, emitted_s)) - grid_s


def knot_count(rows: Floats, duration_s: float, tolerance_s: float) -> int:
    """How many evenly spaced times follow all these motions, with straight lines between them."""
    _, x, _, _, ecc, acceleration, jerk, _ = np.abs(rows.T)
    polynomial_ms2 = acceleration + jerk * duration_s + _EARTH_ACCELERATION_MS2
    curvature = x * (rows[:, kepler.N] / (1 - ecc)) ** 2 + polynomial_ms2 / kepler.LIGHT_M_S
    return int(duration_s * np.sqrt(curvature.max() / (8 * tolerance_s))) + 2


def max_speed(rows: Floats, duration_s: float) -> float:
    """The largest v/c of these motions over a time of this length."""
    n, x, _, _, ecc, acceleration, jerk, _ = np.abs(rows.T)
    polynomial_ms = (acceleration + jerk * duration_s / 2) * duration_s
    return float(np.max(kepler.top_speed(n, x, ecc) + polynomial_ms / kepler.LIGHT_M_S))
