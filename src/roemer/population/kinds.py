"""The built-in population: a smooth mixture of known kinds, predicted ones, and surprises."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from roemer.arrays import Floats
from roemer.orbit.kepler import max_projected_radius_lts
from roemer.population.pulsars import Population

PULSAR_MSUN = 1.4
SURPRISE_WEIGHT = 0.1

_DRAWS = 600  # of each kind
_SURPRISE_DRAWS = 2400
_MOST_DRAWS = 1 << 15  # of a kind, to find those within narrow limits
_SOFT_EDGE = 0.12  # in the logarithm
_ROW_SCATTER = 0.2  # in the logarithm, of the spin, orbital period, size and DM of a user's row
_MEDIAN_DM, _DM_SCATTER = 110.0, 1.0
_FASTEST = 0.03  # of the speed of light, in a round orbit
_LARGEST_COS_I = 0.95


@dataclass(frozen=True)
class Limits:
    """All that is searched. The defaults are what physics and growth allow."""

    period_s: tuple[float, float] = (1.3e-3, 20.0)
    pb_s: tuple[float, float] = (600.0, math.inf)
    companion_msun: float = 30.0
    pulsar_msun: float = PULSAR_MSUN
    ecc: tuple[float, float] = (0.0, 0.9)
    x_lts: tuple[float, float] = (0.0, math.inf)


class Even(NamedTuple):
    """In the logarithm, with soft edges."""

    low: float
    high: float

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        logs = math.log(self.low) + math.log(self.high / self.low) * rng.random(count)
        return np.exp(logs) * _scatter(rng, count, _SOFT_EDGE)


class Bell(NamedTuple):
    """Log-normal."""

    median: float
    scatter: float  # in the natural logarithm

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.median * _scatter(rng, count, self.scatter)


class Kind(NamedTuple):
    name: str
    weight: float
    period_ms: Even | Bell
    pb_h: Even | Bell | None = None
    companion_msun: Even | Bell = Even(1, 1)
    ecc: tuple[float, float] = (0, 0)  # drawn evenly. What falls below 0 is round.
    ecc_power: float = 1  # of that even draw, which favours rounder orbits


KINDS = (
    Kind("isolated", 0.05, Even(1.5, 5000)),
    Kind("wide", 0.05, Bell(4, 0.6), Even(12, 2400), Bell(0.25, 0.6)),
    Kind("black widow", 0.24, Bell(2.8, 0.4), Bell(4, 0.6), Bell(0.028, 0.7)),
    Kind("redback", 0.14, Bell(3, 0.45), Bell(6, 0.55), Bell(0.25, 0.55)),
    Kind("mildly recycled", 0.05, Even(6, 200), Even(2, 16), Even(0.02, 1.2)),
    Kind("double neutron star", 0.06, Even(15, 100), Even(1.8, 16), Bell(1.25, 0.1), (0, 0.7), 2),
    Kind("young", 0.015, Even(100, 3000), Even(2, 16), Even(0.1, 1.4), (-0.1, 0.3)),
    Kind("with a massive star", 0.005, Even(50, 2e4), Even(30, 600), Even(2, 25), (-0.2, 0.5)),
    Kind(
        "ultra-compact neutron stars", 0.08, Even(15, 60), Even(0.25, 1), Even(1.2, 1.4), (0, 0.1)
    ),
    Kind("eccentric neutron stars", 0.05, Even(15, 60), Even(1.5, 5), Even(1.2, 1.4), (0.3, 0.8)),
    Kind("recycled, with a black hole", 0.05, Even(15, 100), Even(2, 12), Even(5, 15), (0, 0.6)),
    Kind("slow, with a black hole", 0.05, Even(100, 1500), Even(1, 12), Even(5, 30), (0.2, 0.9)),
    Kind("ultra-compact spiders", 0.06, Even(1.6, 5), Even(0.6, 1.5), Even(0.01, 0.07)),
)


@lru_cache(maxsize=16)
def built_in(limits: Limits) -> Population:
    """Weights add up to 1."""
    parts = [_of_kind(kind, limits, seed, _DRAWS) for seed, kind in enumerate(KINDS)]
    return _with_surprises(Population.joined(parts), limits)


def smoothed(rows: Population, limits: Limits) -> Population:
    """A user's pulsars and their neighbours, since no list holds those that are yet to be found."""
    rng, count = np.random.default_rng(0), _DRAWS * len(KINDS)
    marks = (np.arange(count) + 0.5) / count * rows.weight.sum()
    near = rows.at(np.searchsorted(np.cumsum(rows.weight), marks))
    names = "period_s", "pb_s", "x_lts", "dm"
    moved = {name: getattr(near, name) * _scatter(rng, count, _ROW_SCATTER) for name in names}
    ecc = (near.ecc * _scatter(rng, count, _ROW_SCATTER)).clip(max=limits.ecc[1])
    near = replace(near, **moved, ecc=ecc, weight=np.ones(count))
    return _with_surprises(within(near, limits), limits)


def within(pulsars: Population, limits: Limits) -> Population:
    """Isolated pulsars are within any limits of the orbit."""

    def between(values: Floats, ends: tuple[float, float]) -> Floats:
        return np.asarray((values >= ends[0] * (1 - 1e-9)) & (values <= ends[1] * (1 + 1e-9)))

    largest_lts = max_projected_radius_lts(pulsars.pb_s, limits.companion_msun, limits.pulsar_msun)
    fits = np.logical_and.reduce(
        [
            between(pulsars.pb_s, limits.pb_s),
            between(pulsars.ecc, limits.ecc),
            between(pulsars.x_lts, limits.x_lts),
            pulsars.x_lts <= np.minimum(largest_lts, _FASTEST * pulsars.pb_s / (2 * np.pi)),
        ]
    )
    is_kept = np.logical_and(
        between(pulsars.period_s, limits.period_s), fits | (pulsars.x_lts == 0)
    )
    return pulsars.at(is_kept)


def _with_surprises(pulsars: Population, limits: Limits) -> Population:
    (fastest_s, slowest_s), (shortest_s, longest_s) = limits.period_s, limits.pb_s
    longest_s = min(longest_s, max(10 * 86400, 4 * shortest_s))
    low, high = limits.ecc
    kind = Kind(
        "surprise",
        1.0,
        Even(1000 * fastest_s, 1000 * slowest_s),
        Even(shortest_s / 3600, longest_s / 3600),
        Even(min(0.001, limits.companion_msun / 30), limits.companion_msun),
        (low or -high, high),
    )
    rest = _of_kind(kind, limits, len(KINDS), _SURPRISE_DRAWS, is_clipped=True)
    weights = (1 - SURPRISE_WEIGHT) * bool(len(pulsars)), SURPRISE_WEIGHT * bool(len(rest))
    return Population.joined(
        [
            replace(part, weight=part.weight * weight / (sum(weights) * part.weight.sum() or 1))
            for part, weight in zip((pulsars, rest), weights, strict=True)
        ]
    )


def _of_kind(
    kind: Kind, limits: Limits, seed: int, wanted: int, *, is_clipped: bool = False
) -> Population:
    """Those within the limits, with the weight that lies there."""
    for count in (2 * wanted, _MOST_DRAWS):
        rng, unknown = np.random.default_rng(seed), np.full(count, np.nan)
        period_s, pb_s = kind.period_ms.draw(rng, count) / 1000, np.full(count, np.inf)
        x_lts, (low, high) = np.zeros(count), kind.ecc
        ecc = (low + (high - low) * rng.random(count) ** kind.ecc_power).clip(0)
        if kind.pb_h:
            pb_s, sin_i = 3600 * kind.pb_h.draw(rng, count), _sin_i(rng, count)
            if is_clipped:  # a range may have no width
                period_s, pb_s = period_s.clip(*limits.period_s), pb_s.clip(*limits.pb_s)
            x_lts = max_projected_radius_lts(
                pb_s, kind.companion_msun.draw(rng, count), PULSAR_MSUN
            )
            x_lts = (x_lts * sin_i).clip(*limits.x_lts) if is_clipped else x_lts * sin_i
        dm = Bell(_MEDIAN_DM, _DM_SCATTER).draw(rng, count)
        names, weights = np.full(count, kind.name), np.full(count, kind.weight / count)
        drawn = Population(
            names, period_s, pb_s, x_lts, ecc, dm, unknown, unknown, unknown, weights
        )
        if len(drawn := within(drawn, limits)) >= wanted // 4:
            break
    some = drawn.at(np.arange(min(len(drawn), wanted)))
    return replace(some, weight=some.weight * len(drawn) / max(len(some), 1))


def _sin_i(rng: np.random.Generator, count: int) -> Floats:
    return np.asarray(np.sqrt(1 - (_LARGEST_COS_I * rng.random(count)) ** 2))


def _scatter(rng: np.random.Generator, count: int, sigma: float) -> Floats:
    """From uniform draws, whose stream NumPy keeps from one release to the next."""
    return np.asarray(np.exp(sigma * special.ndtri(rng.random(count).clip(1e-9))))
