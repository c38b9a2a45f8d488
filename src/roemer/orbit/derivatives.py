"""How the Rømer delay changes with each Keplerian parameter."""

import numpy as np

from roemer.arrays import Floats


def delay_derivatives(rows: Floats, emission_s: Floats) -> Floats:
    """∂Δ(t) by n, x, φ, ω and e, in the conventions of `kepler`: (rows, times, 5)."""
    n, x, phi, omega, ecc = rows[:, :5].T[:, :, None]
    mean = (n * emission_s - phi + np.pi) % (2 * np.pi) - np.pi
    anomaly = mean + 0.85 * ecc * np.sign(mean)
    for _ in range(50):
        sin, cos = np.sin(anomaly), np.cos(anomaly)
        step = (mean - anomaly + ecc * sin) / (1 - ecc * cos)
        if np.all(np.abs(step) < 1e-14):
            break
        anomaly += step
    root, sin_omega, cos_omega = np.sqrt(1 - ecc**2), np.sin(omega), np.cos(omega)
    by_mean = x * (root * cos * cos_omega - sin * sin_omega) / (1 - ecc * cos)
    by_x = (cos - ecc) * sin_omega + root * sin * cos_omega
    by_omega = x * ((cos - ecc) * cos_omega - root * sin * sin_omega)
    by_ecc = by_mean * sin - x * (sin_omega + ecc / root * sin * cos_omega)
    return np.stack([by_mean * emission_s, by_x, -by_mean, by_omega, by_ecc], axis=2)
