"""The metric, proper volume and template count of Balakrishnan et al. (2022), section 2.

With Φ = 2πf [t + Δ(t)] and ⟨·⟩ the mean over the segment,

    g_ab = ⟨∂_aΦ ∂_bΦ⟩ − ⟨∂_aΦ⟩⟨∂_bΦ⟩,    γ_ab = g_ab − g_fa g_fb / g_ff,    V = ∫ √det γ.

The two subtractions remove degrees 0 and 1 from each ∂Φ, so γ = JᵀJ, where J holds the higher
Legendre coefficients. Over part of an orbit det γ is lost to rounding, and so it is taken from J.
Kepler's equation is solved exactly, where the paper expands it to e⁷.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from roemer.arrays import Floats
from roemer.bank.space import PERIOD, OrbitSpace
from roemer.orbit.derivatives import delay_derivatives
from roemer.orbit.flat import legendre_basis
from roemer.orbit.kepler import COLUMNS


class Metric:
    """The frequency-projected metric γ, in the free parameters of a space."""

    def __init__(self, space: OrbitSpace, frequency_hz: float) -> None:
        self.space = space
        self.dimensions = int(space.free.sum())
        self._steps = np.diag([1e-6 * space.period_s[0], 1e-3, 1e-3, 1e-3, 1e-3])[space.free]
        fastest = 2 * np.pi / space.period_s[0] / (1 - space.ecc[1]) ** 1.5
        harmonics = 3 if space.ecc[1] else 1
        nodes = int(min(10 + harmonics * fastest * space.duration_s, 400))
        positions, weights = legendre.leggauss(nodes)
        self._times_s = (positions + 1) * space.duration_s / 2
        self._projector = np.pi * frequency_hz * legendre_basis(positions, nodes - 2).T * weights

    def density(self, parameters: Floats) -> Floats:
        """√det γ at each row of parameters."""
        triangle = np.linalg.qr(self.jacobian(parameters), mode="r")
        return np.asarray(np.abs(np.diagonal(triangle, axis1=1, axis2=2)).prod(axis=1))

    def proper_volume(self, seed: int = 0) -> tuple[float, float]:
        """V by Monte Carlo, and its standard error."""
        space, rng = self.space, np.random.default_rng([seed, 2])
        span = np.prod(np.ptp(space.limits, axis=0)[space.free])
        values = []
        for _ in range(max(5, 400 // len(self._times_s))):
            parameters = space.draw(space.whole, 2000, rng)
            weights = np.ones(len(parameters))
            if space.free[PERIOD]:  # most of the volume lies at short periods, so draw those most
                low, high = 1 / np.square(space.period_s)
                parameters[:, PERIOD] = rng.uniform(high, low, len(parameters)) ** -0.5
                weights = parameters[:, PERIOD] ** 3 * (low - high) / (2 * np.ptp(space.period_s))
            values.append(span * weights * self.density(parameters))
        return float(np.mean(values)), float(np.std(values) / math.sqrt(np.size(values)))

    def jacobian(self, parameters: Floats) -> Floats:
        """J at each row of parameters: (rows, degrees, dimensions)."""
        # The map from parameters to rows is gentle, so central differences serve for its slopes.
        moved = parameters[:, None, None] + np.stack([self._steps, -self._steps])
        rows = self.space.motions(moved.reshape(-1, 5)).reshape(*moved.shape[:3], len(COLUMNS))
        chain = (rows[:, 0] - rows[:, 1])[..., :5] / (2 * self._steps.sum(axis=1))[:, None]
        derivatives = delay_derivatives(self.space.motions(parameters), self._times_s)
        return np.asarray(self._projector @ derivatives @ chain.transpose(0, 2, 1))


def random_template_count(volume: float, dimensions: int, mismatch: float, coverage: float) -> int:
    """N = ln(1 − η) / ln(1 − m^(n/2) Cₙ / V), where Cₙ is the volume of the unit ball."""
    ball = (math.pi * mismatch) ** (dimensions / 2) / math.gamma(dimensions / 2 + 1)
    if volume <= ball:
        return 1
    return math.ceil(math.log1p(-coverage) / math.log1p(-ball / volume))
