"""How the Rømer delay changes with each Keplerian parameter."""

import numpy as np

from roemer.arrays import Floats
from roemer.orbit.kepler import eccentric_anomaly_rad


def delay_derivatives(rows: Floats, emission_s: Floats) -> Floats:
    """∂Δ(t) by n, x, φ, ω and e, in the conventions of `kepler`: (rows, times, 5)."""
    n, x, phi, omega, ecc = rows[:, :5].T[:, :, None]
    anomaly = eccentric_anomaly_rad(n * emission_s - phi, ecc)
    sin, cos = np.sin(anomaly), np.cos(anomaly)
    root, sin_omega, cos_omega = np.sqrt(1 - ecc**2), np.sin(omega), np.cos(omega)
    by_mean = x * (root * cos * cos_omega - sin * sin_omega) / (1 - ecc * cos)
    by_x = (cos - ecc) * sin_omega + root * sin * cos_omega
    by_omega = x * ((cos - ecc) * cos_omega - root * sin * sin_omega)
    by_ecc = by_mean * sin - x * (sin_omega + ecc / root * sin * cos_omega)
    return np.stack([by_mean * emission_s, by_x, -by_mean, by_omega, by_ecc], axis=2)
