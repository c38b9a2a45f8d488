"""How large a space of orbits is, as seen in a span: what counts its trials and its seeds.

Both scale with the orbits' size and otherwise depend on the arc that a span covers. So they are
worked out at arcs a factor of two apart, and interpolated.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import motion
from roemer.grow.limits import CALM, NEARLY_ROUND, Orbits

_DRAWS, _TIMES = 48, 48
_AXES = motion.PARAMETERS - 2


def widths_turns(orbits: Orbits, durations_s: Floats) -> Floats:
    """The r.m.s. phase across each of the space's axes, longest first: (durations, 5)."""
    return _interpolated(_unit_widths, orbits, durations_s)


def seed_radii_turns(orbits: Orbits, durations_s: Floats) -> Floats:
    """The half axes of the polynomials' ellipsoid."""
    return _interpolated(_unit_radii, orbits, durations_s)


def _interpolated(unit: Callable[[Orbits], Floats], orbits: Orbits, durations_s: Floats) -> Floats:
    logs, weights = _nodes(unit, orbits.period_s, orbits.exponent, orbits.max_ecc, *durations_s)
    return np.asarray(orbits.turns * np.exp(weights @ logs))


@lru_cache(maxsize=1024)
def _nodes(
    unit: Callable[[Orbits], Floats],
    period_s: tuple[float, float],
    exponent: float,
    ecc: float,
    *durations_s: float,
) -> tuple[Floats, Floats]:
    steps, ratio = np.log2(np.divide(durations_s, period_s[0])), period_s[1] / period_s[0]
    nodes = np.arange(math.floor(steps.min()), math.floor(steps.max()) + 2)
    logs = [_node(unit, Orbits((2.0**-k, ratio * 2.0**-k), 1, exponent, ecc)) for k in nodes]
    return np.array(logs), (1 - np.abs(steps[:, None] - nodes)).clip(0)


@lru_cache(maxsize=1024)
def _node(unit: Callable[[Orbits], Floats], orbits: Orbits) -> Floats:
    return np.asarray(np.log(unit(orbits) + 1e-30))


def _unit_radii(orbits: Orbits) -> Floats:
    terms = orbits.terms(1.0)
    directions = np.linalg.eigh(terms.T @ terms)[1]
    return np.asarray(np.abs(terms @ directions).max(axis=0)[::-1])


def _unit_widths(orbits: Orbits) -> Floats:
    """In a span of 1 s, around orbits that are drawn evenly over the parameters."""
    most, least = ((2 * math.pi / period_s) ** 2 for period_s in orbits.period_s)
    n2 = np.linspace(least, most, 257)
    sizes = (most / n2) ** (orbits.exponent / 2)
    areas = sizes**2 * n2**2.5
    picks = np.searchsorted(np.cumsum(areas) / areas.sum(), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    # Such sequences fill two discs more evenly than random draws.
    even = (np.arange(_DRAWS)[:, None] * np.sqrt([2, 3, 5, 7]) + 0.3) % 1
    size, ecc = (np.sqrt(even[:, :2]) * np.exp(2j * np.pi * even[:, 2:])).T
    ecc *= orbits.max_ecc
    near = 1 / (1 - ecc.real)
    nu = np.sqrt(n2[picks]) * near
    a, j, s = sizes[picks] * nu**2, sizes[picks] * near * nu**3, ecc.imag * near
    along = size.real + size.imag * s
    zero = np.zeros(_DRAWS)
    paths = np.c_[zero, zero, a * along, j * size.imag - 3 * s * nu * a * along, nu**2]
    paths = np.c_[paths, ecc.real, ecc.imag]
    disc = math.sqrt(math.pi) + zero
    n2_extent = (most - least) * areas.mean() / areas[picks] * near**2
    extents = np.c_[1 + zero, 1 + zero, disc * a, disc * j, n2_extent, disc, disc]
    extents[:, motion.ECOS :] *= orbits.max_ecc
    times = (np.arange(_TIMES) + 0.5) / _TIMES - 0.5
    slopes = np.array([motion.traced(path, 1e12, times)[:, : motion.PARAMETERS] for path in paths])
    # What phase and frequency leave of the other parameters.
    rest = np.asarray(np.linalg.qr(slopes * extents[:, None], mode="r"))[:, 2:, 2:]
    volumes = np.cumprod(np.linalg.svd(rest, compute_uv=False) / math.sqrt(_TIMES) + 1e-30, axis=1)
    # Paths through periastron are seldom followed, and would swamp the mean.
    count = round(_DRAWS * (CALM if orbits.max_ecc > NEARLY_ROUND else 1))
    means = np.sort(volumes, axis=0)[:count].mean(axis=0)
    return np.asarray(means / np.append(1, means[: _AXES - 1]))
