"""The coverage of a bank, in plain NumPy that shares nothing with roemer.

An orbit is a row of n, x, φ, ω and e. The phase models are
    exact        arrival = t + Δ(t), as roemer searches
    peasoup      arrival = t + Δ(t) − Δ(0)
    first_order  arrival = t + Δ(arrival)
"""

import numpy as np
from scipy.spatial import KDTree

MODELS = ("exact", "peasoup", "first_order")


def draw_orbits(count, hours, ecc=(0, 0), sin_i=(0, 1), *, steep=False, companion=8.0, seed=0):
    """Uniform in Pb and sin i, or if `steep` in log Pb and cos i."""
    rng = np.random.default_rng([seed, 99])
    if steep:
        period_h = np.exp(rng.uniform(*np.log(hours), count))
        size = np.sin(np.arccos(rng.uniform(*np.cos(np.arcsin(sin_i))[::-1], count)))
    else:
        period_h, size = rng.uniform(*hours, count), rng.uniform(*sin_i, count)
    n = 2 * np.pi / (3600 * period_h)
    x = size * (4.925491e-6 / n**2) ** (1 / 3) * companion / (1.4 + companion) ** (2 / 3)
    phi, omega = rng.uniform(0, 2 * np.pi, (2, count))
    return np.column_stack([n, x, phi, omega, rng.uniform(*ecc, count)])


def roemer_delay(orbits, t):
    n, x, phi, omega, e = orbits[:, :5].T[:, :, None]
    mean = n * t - phi
    anomaly = mean + 0.85 * e * np.sign(np.sin(mean))
    for _ in range(0 if not e.any() else 3 if e.max() < 0.2 else 8):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
    along = (np.cos(anomaly) - e) * np.sin(omega)
    return x * (along + np.sqrt(1 - e**2) * np.sin(anomaly) * np.cos(omega))


def delay(orbits, arrival, model):
    found = roemer_delay(orbits, arrival)
    if model != "first_order":
        offset = roemer_delay(orbits, np.zeros(1)) * (model == "peasoup")
        for _ in range(2 if np.max(orbits[:, 0] * orbits[:, 1]) < 0.004 else 5):
            found = roemer_delay(orbits, arrival - found + offset)
    return found


class Oracle:
    def __init__(self, templates, duration_s, frequency_hz, model, times=48):
        self.arrival = (np.arange(times) + 0.5) * duration_s / times
        self.turn, self.model = 2 * np.pi * frequency_hz, model
        parts = np.array_split(templates, len(templates) // 5000 + 1)
        self.delays = np.vstack([delay(part, self.arrival, model) for part in parts])
        curves = self._detrended(self.delays)
        some = curves[:: len(curves) // 2000 + 1]
        self.axes = np.linalg.svd(some, full_matrices=False)[2][: times // 6]
        self.tree = KDTree(curves @ self.axes.T)

    def _detrended(self, delays):
        line = np.linalg.qr(np.vander(self.arrival, 2))[0]
        return delays - delays @ line @ line.T

    def mismatch(self, orbits, shortlist=4):
        """Of each orbit's best template, among those with the most similar delay."""
        delays = delay(orbits, self.arrival, self.model)
        ranks = np.arange(min(shortlist, len(self.delays))) + 1
        best = np.zeros(len(orbits))
        for index in self.tree.query(self._detrended(delays) @ self.axes.T, ranks)[1].T:
            phase = self.turn * (self.delays[index] - delays)
            clock = self.arrival - self.delays[index] * (self.model != "first_order")
            clock = (clock - clock.mean(axis=1, keepdims=True)) / clock.std(axis=1, keepdims=True)
            phase -= clock * np.mean(clock * phase, axis=1, keepdims=True)
            best = np.maximum(best, np.abs(np.exp(1j * phase).mean(axis=1)) ** 2)
        return 1 - best

    def coverage(self, orbits, mismatch=0.2):
        return np.mean(self.mismatch(orbits) <= mismatch)
