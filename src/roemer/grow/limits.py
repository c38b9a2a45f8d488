"""The orbits that growth follows, and how much of each polynomial they can hold."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from roemer.arrays import Floats
from roemer.grow.vectors import TERMS
from roemer.orbit import kepler

_DRAWS = 600
_CHUNK_DRIFT = 0.42  # Fourier bins, of the fastest fundamental within one chunk
_FEWEST_CHUNKS, _MOST_CHUNKS = 32, 4096
_TEMPLATE_SPACING = 1.85  # fitted to built banks


@dataclass(frozen=True)
class Orbits:
    """Any phase, any ω, and any size up to the largest."""

    period_s: tuple[float, float]
    x_lts: float  # the largest, at the shortest period
    x_exponent: float  # of the period, in the largest size: 2/3 where masses limit it
    max_ecc: float

    @property
    def n_rad_s(self) -> float:
        return 2 * math.pi / self.period_s[0]

    @property
    def speed(self) -> float:
        """The largest v/c."""
        return self.x_lts * self.n_rad_s * math.sqrt((1 + self.max_ecc) / (1 - self.max_ecc))

    def chunks(self, duration_s: float, frequency_hz: float) -> int:
        """So many that a pulsar's frequency is steady in each."""
        drift_hz_s = frequency_hz * self.x_lts * self.n_rad_s**2 / (1 - self.max_ecc)
        needed = duration_s * max(math.sqrt(drift_hz_s / _CHUNK_DRIFT), 8 * self.n_rad_s)
        return min(max(8 * math.ceil(needed / 8), _FEWEST_CHUNKS), _MOST_CHUNKS)

    def templates(self, duration_s: float, frequency_hz: float, mismatch: float) -> float:
        """About how many a bank would have, while the duration is a small part of an orbit."""
        terms_rad = delay_terms_s(self, duration_s / 32, 32) * 2 * math.pi * frequency_hz
        spacing_rad = _TEMPLATE_SPACING * math.sqrt(mismatch)
        variances = np.linalg.eigvalsh(ellipsoid(terms_rad, spacing_rad / 2))
        return float(lattice_points(np.sqrt(variances.clip(0))[None] / spacing_rad)[0])

    def extremes(self) -> Floats:
        """Rows of `kepler.COLUMNS`: the largest orbits, half of them at the shortest period."""
        period, phi, omega = np.random.default_rng(0).random((3, _DRAWS))
        ratio = (self.period_s[1] / self.period_s[0]) ** np.maximum(2 * period - 1, 0) ** 2
        return kepler.motions(
            n_rad_s=self.n_rad_s / ratio,
            x_lts=self.x_lts * ratio**self.x_exponent,
            phi_rad=2 * np.pi * phi,
            omega_rad=2 * np.pi * omega,
            ecc=self.max_ecc,
        )


@lru_cache(maxsize=256)
def polynomials(span: int, times: tuple[float, ...] = ()) -> tuple[Floats, Floats]:
    """The terms and their slopes, (times, TERMS). Over the span's chunks they are orthonormal."""
    half = span / 2
    own = (np.arange(span) + 0.5) / half - 1
    triangle = np.linalg.qr(legendre.legvander(own, TERMS - 1), mode="r")
    mix = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * math.sqrt(span)
    at = (np.array(times) + 0.5) / half - 1 if times else own
    return legendre.legval(at, mix).T, legendre.legval(at, legendre.legder(mix)).T / half


@lru_cache(maxsize=256)
def delay_terms_s(orbits: Orbits, chunk_s: float, span: int) -> Floats:
    """The extreme orbits' delays over a span, from the quadratic term up: (draws, TERMS − 2)."""
    times = np.linspace(0, span - 1, min(span, 24))
    delays_s = kepler.delay_at_arrival_s(orbits.extremes(), times * chunk_s)
    return np.asarray(delays_s @ np.linalg.pinv(polynomials(span, tuple(times))[0]).T[:, 2:])


def ellipsoid(points: Floats, margin: float) -> Floats:
    """The matrix S of a small ellipsoid, pᵀ (S + margin²)⁻¹ p ≤ 1, that holds all the points."""
    weights, floor = np.full(len(points), 1 / len(points)), margin**2 * np.eye(points.shape[1])
    shape = np.zeros_like(floor)
    for _ in range(10):  # weight moves to the points that stick out
        shape = (points.T * weights) @ points
        inverse = np.linalg.inv(shape + floor / 3)
        reach = np.sum(points @ inverse * points, axis=1)
        weights *= reach + 1e-9
        weights /= weights.sum()
    return np.asarray(shape * max(reach.max(), 2.0))


def lattice_points(radii: Floats) -> Floats:
    """About how many it takes to cover each ellipsoid, whose row of radii is in lattice steps."""
    radii = radii + 0.25
    is_open = radii >= 1
    balls = np.array([math.pi ** (d / 2) / math.gamma(d / 2 + 1) for d in range(TERMS)])
    return np.asarray(balls[is_open.sum(axis=1)] * np.where(is_open, radii, 1).prod(axis=1))
