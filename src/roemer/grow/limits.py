"""The orbits that growth follows, and how much of each polynomial they can hold."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from roemer.arrays import Floats
from roemer.grow.vectors import TERMS
from roemer.orbit import kepler

_DRAWS = 400
CALM = 0.75  # of an eccentric orbit's time. The rest, about periastron, is too fast for seeds.
NEARLY_ROUND = 0.15  # up to this e, seeds are sought all round the orbit
_NEAREST = 0.45  # any orbit spends under a tenth of its time closer than this
_TEMPLATE_SPACING = 1.85  # fitted to built banks


@dataclass(frozen=True)
class Orbits:
    """Any phase, any ω, and any size up to the largest. Sizes are in turns of the pulsar."""

    period_s: tuple[float, float]
    turns: float  # the largest x over the spin period, at the shortest orbital period
    exponent: float  # of the period, in the largest size: 2/3 where masses limit it
    max_ecc: float

    @property
    def n_rad_s(self) -> float:
        return 2 * math.pi / self.period_s[0]

    @property
    def swing_hz(self) -> float:
        """The largest Doppler shift."""
        return kepler.top_speed(self.n_rad_s, self.turns, self.max_ecc)

    @property
    def nearest(self) -> float:
        """The least separation that is followed, in semi-major axes."""
        return max(1 - self.max_ecc, _NEAREST)

    @property
    def drift_hz_s(self) -> float:
        """The fastest change of frequency there."""
        return self.turns * (self.n_rad_s / self.nearest) ** 2

    def wander_hz(self, duration_s: float) -> float:
        """The furthest that the frequency moves in so long."""
        if self.max_ecc > NEARLY_ROUND:
            return 2 * self.turns * self.n_rad_s / math.sqrt(1 - self.max_ecc**2)
        return min(2 * self.swing_hz, self.drift_hz_s * duration_s)

    def terms(self, duration_s: float) -> Floats:
        """The largest orbits' phases, from the quadratic term up: (draws, TERMS − 2), in turns."""
        ratio, arc_rad = self.period_s[1] / self.period_s[0], self.n_rad_s * duration_s
        return self.turns * _unit_terms(arc_rad, ratio, self.exponent, self.max_ecc)

    def templates(self, duration_s: float, mismatch: float) -> float:
        """About how many a bank would have, while the duration is a small part of an orbit."""
        spacing = _TEMPLATE_SPACING * math.sqrt(mismatch) / (2 * math.pi)
        variances = np.linalg.eigvalsh(ellipsoid(self.terms(duration_s), spacing / 2))
        return float(lattice_points(np.sqrt(variances.clip(0))[None] / spacing)[0])


@lru_cache(maxsize=1024)
def polynomials(span: int, times: tuple[float, ...] = ()) -> tuple[Floats, Floats]:
    """The terms and their slopes, (times, TERMS). Over the span's chunks they are orthonormal."""
    half = span / 2
    own = (np.arange(span) + 0.5) / half - 1
    triangle = np.linalg.qr(legendre.legvander(own, TERMS - 1), mode="r")
    mix = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * math.sqrt(span)
    at = (np.array(times) + 0.5) / half - 1 if times else own
    return legendre.legval(at, mix).T, legendre.legval(at, legendre.legder(mix)).T / half


@lru_cache(maxsize=1024)
def _unit_terms(arc_rad: float, ratio: float, exponent: float, ecc: float) -> Floats:
    """Half of the orbits have the shortest period. Their speed is taken as far below light's."""
    period, phase, omega, rounder = np.random.default_rng(0).random((4, _DRAWS))
    longer = ratio ** np.maximum(2 * period - 1, 0) ** 2
    rows = kepler.motions(
        n_rad_s=arc_rad / longer,
        x_lts=longer**exponent,
        phi_rad=2 * np.pi * phase,
        omega_rad=2 * np.pi * omega,
        ecc=ecc * np.minimum(0.5 + rounder, 1),
    )
    times = np.arange(2 * TERMS) / (2 * TERMS)
    terms = kepler.delay_at_emission_s(rows, times) @ polynomials(len(times))[0][:, 2:] / len(times)
    if ecc > NEARLY_ROUND:
        roughness = np.abs(terms[:, 1:]).sum(axis=1)
        terms = terms[roughness <= np.quantile(roughness, CALM)]
    return np.asarray(terms)


def ellipsoid(points: Floats, margin: float) -> Floats:
    """The matrix S of a small ellipsoid, pᵀ (S + margin²)⁻¹ p ≤ 1, that holds all the points."""
    weights, floor = np.full(len(points), 1 / len(points)), margin**2 * np.eye(points.shape[1])
    shape = np.zeros_like(floor)
    for _ in range(10):  # weight moves to the points that stick out
        shape = (points.T * weights) @ points
        inverse = np.linalg.inv(shape + floor / 3)
        reach = np.einsum("pt,pt->p", points @ inverse, points)
        weights *= reach + 1e-9
        weights /= weights.sum()
    return np.asarray(shape * max(reach.max(), 2.0))


_BALLS = np.array([math.pi ** (d / 2) / math.gamma(d / 2 + 1) for d in range(TERMS)])


def lattice_points(radii: Floats) -> Floats:
    """About how many it takes to cover each ellipsoid, whose row of radii is in lattice steps."""
    radii = radii + 0.25
    is_open = radii >= 1
    return np.asarray(_BALLS[is_open.sum(axis=-1)] * np.where(is_open, radii, 1).prod(axis=-1))
