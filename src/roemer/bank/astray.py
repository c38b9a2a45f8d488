"""How far a pulsar's phase strays from the best that a search's motions can do."""

import math

import numpy as np

from roemer.arrays import Floats
from roemer.bank.space import OrbitSpace
from roemer.orbit import kepler
from roemer.population.seen import Seen

# Uneven, so that no orbit's period resonates with them.
_TIMES = (np.arange(32) + np.arange(32) * math.sqrt(2) % 1) / 32 - 0.5
_TERMS = np.linalg.qr(np.vander(_TIMES, 4, increasing=True))
_RATES = 16  # of the orbits that are fitted


def kept_power(astray_rad: Floats, degree: int, harmonics: int) -> Floats:
    """Of each harmonic, where what is left of the phase has this r.m.s. and begins above `degree`.

    Beyond a radian, the best fit follows only a part of the time.
    """
    errors = np.outer(astray_rad, np.arange(1, harmonics + 1))
    return np.asarray(np.exp(-(np.minimum(errors, 1) ** 2)) / errors.clip(1) ** (2 / (degree + 1)))


def from_polynomials(seen: Seen, duration_s: float, accel_ms2: float, jerk_ms3: float) -> Floats:
    """In radians, r.m.s., for polynomials up to these limits."""
    delays_s, (basis, sizes) = _curved_s(seen, duration_s), _TERMS
    most_s = np.array([accel_ms2 * duration_s**2 / 2, jerk_ms3 * duration_s**3 / 6])
    most_s *= np.abs(np.diag(sizes)[2:]) / kepler.LIGHT_M_S
    left_s = delays_s - (delays_s @ basis[:, 2:]).clip(-most_s, most_s) @ basis[:, 2:].T
    return np.asarray(2 * np.pi * seen.spin_hz * left_s.std(axis=1))


def from_orbits(seen: Seen, space: OrbitSpace) -> Floats:
    """The same for orbits. One outside the limits may still look like a round one within them."""
    duration_s, periods_s, pulsars = space.duration_s, space.period_s, seen.pulsars
    tried_s = 1 / np.linspace(1 / periods_s[0], 1 / periods_s[1], _RATES)
    delays_s, (least_lts, most_lts) = _curved_s(seen, duration_s), space.x_range_lts(tried_s)
    best, last = np.full(len(delays_s), np.inf), None
    is_fine = duration_s / tried_s[0] - duration_s / tried_s[1] < 0.1  # in turns
    for period_s, most in zip(tried_s, most_lts, strict=True):
        angles = 2 * np.pi * _TIMES * duration_s / period_s
        waves = _straightened(np.array([np.cos(angles), np.sin(angles)]))
        parts = delays_s @ np.linalg.pinv(waves)
        size = np.linalg.norm(parts, axis=1, keepdims=True) + 1e-30
        left = delays_s - parts * size.clip(least_lts, most) / size @ waves
        # Between two periods, what is left changes nearly along a line.
        step = 0 * left if last is None else last - left
        along = (-(left * step).sum(axis=1) / ((step**2).sum(axis=1) + 1e-300)).clip(0, 1)
        best, last = np.minimum(best, (left + is_fine * along[:, None] * step).std(axis=1)), left
    largest_lts = space.x_range_lts(pulsars.pb_s)[1]
    inside = (pulsars.pb_s >= 0.9999 * periods_s[0]) & (pulsars.pb_s <= 1.0001 * periods_s[1])
    inside &= (pulsars.x_lts >= 0.9999 * least_lts) & (pulsars.x_lts <= 1.0001 * largest_lts)
    beyond = (1 - space.ecc[1] / pulsars.ecc.clip(1e-12)).clip(0)
    own = beyond * np.minimum(best, pulsars.x_lts * pulsars.ecc / math.sqrt(8))
    return np.asarray(2 * np.pi * seen.spin_hz * np.where(inside, own, best))


def _curved_s(seen: Seen, duration_s: float) -> Floats:
    return _straightened(kepler.delay_at_emission_s(seen.motions, (_TIMES + 0.5) * duration_s))


def _straightened(rows: Floats) -> Floats:
    """Without what a change of phase and spin takes up."""
    line = _TERMS[0][:, :2]
    return np.asarray(rows - rows @ line @ line.T)
