"""Sample the orbits that fit a pulsar's arrival times, with emcee.

Against emission time τ, which the pulse number gives, arrival is linear in four parameters:

    arrival = c₀ + c₁ τ + A (cos E − e) + B √(1 − e²) sin E,    A = x sin ω,  B = x cos ω.

A part of an orbit leaves a thin, curved sheet of solutions, along which walkers would crawl. So the
walkers hold only ln Pb, e and the true anomaly, and the offsets of A and B from their best values
in units of their errors. They start from the prior, and the likelihood is turned on by degrees
(sequential Monte Carlo), which weighs separate families of orbits rightly. The count of turns
across a long gap is in doubt, so it is sampled too.

The prior is uniform in ln Pb, ln x, ω and the true anomaly. It has no scale, and gives the brief
periastron its share, where a long eccentric orbit passes for a short round one. So the ranges hold
the truth whatever orbits a survey meets.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, optimize, special

from roemer.arrays import Floats
from roemer.fold.arrivals import Residuals
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import mass_function_msun

_WALKERS, _FIRST_DRAWS = 192, 3072
_STEPS_PER_STAGE, _LAST_STEPS, _MAX_STAGES = 5, 40, 60
_PERIODS = 1 / 16, 1000.0  # the range of Pb, in durations
_MAX_SPEED, _MAX_ECC = 0.1, 0.9
# Classes of e, and their shares of the prior. The round ones need little: an arc that they fit
# pins no further angle, which gives them most of the samples anyway.
_ECCS = 0.0, 0.002, 0.15, 0.4, 0.65, _MAX_ECC
_ECC_QUANTILES = 0.0, 0.05, 0.17, 0.37, 0.75, 1.0
_MIN_CLASS = 0.02  # of the samples: a class of e that is so likely widens the ranges
_COUNTED_ORBITS, _ORBIT_SLACK = 1.5, 0.3  # with so many in the span, their count is known so well
_MIN_BEND_SIGMA, _MISFIT_CHANCE = 6.0, 1e-6
_GAPS, _MIN_GAP, _MAX_SLIP = 2, 0.15, 2  # so many gaps, of this part of the span, may hide turns
_LN_PB, _ECC_QUANTILE, _ANOMALY, _OFFSETS, _SLIPS = 0, 1, 2, slice(3, 5), slice(5, None)


class NoOrbitsError(Exception):
    """Why there are no orbits to give ranges for."""


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Pulse number `turns` reaches the barycentre `arrival_s` after `origin`."""

    origin: Mjd
    arrival_s: Floats
    turns: Floats
    weights: Floats  # inverse variances of `turns`

    @classmethod
    def merging(
        cls, origin: Mjd, arrival_s: Floats, turns: Floats, off: Residuals, count: int
    ) -> "Arrivals":
        """Up to `count`, from the smooth `turns` of a model and the residuals about it.

        Residuals that scatter more than the noise allows get larger errors. So do those of a
        source that comes and goes, whose profile may change with its brightness.
        """
        group = np.arange(len(turns)) * count // len(turns)
        weights = np.bincount(group, off.weights)
        kept = weights > 0
        middle_s = np.bincount(group, off.weights * arrival_s)[kept] / weights[kept]
        lag_rad = np.bincount(group, off.weights * off.phase_rad)[kept] / weights[kept]
        smooth = interpolate.CubicSpline(arrival_s, turns)(middle_s)
        per_turn = np.asarray(weights[kept] * (2 * np.pi) ** 2 / off.excess, dtype=np.float64)
        if off.comes_and_goes:
            per_turn = 1 / (1 / per_turn + np.median(1 / per_turn))
        return cls(origin, middle_s, smooth + lag_rad / (2 * np.pi), per_turn)


@dataclass(frozen=True, eq=False)
class OrbitSamples:
    """Draws from the posterior. Motions are rows of `kepler.COLUMNS`, on the arrivals' clock."""

    origin: Mjd
    motions: Floats
    period_s: Floats
    chi_square: Floats

    @property
    def pb_s(self) -> Floats:
        return np.asarray(2 * np.pi / self.motions[:, kepler.N])

    @property
    def x_lts(self) -> Floats:
        return self.motions[:, kepler.X]

    @property
    def mass_function_msun(self) -> Floats:
        return mass_function_msun(self.motions[:, kepler.N], self.x_lts)

    def range_of(self, values: Floats) -> tuple[float, float]:
        """Holds the central 90% of each class of eccentricity that fits."""
        classes = np.digitize(self.motions[:, kepler.ECC], _ECCS[1:-1])
        likely = np.flatnonzero(np.bincount(classes) >= _MIN_CLASS * len(classes))
        kinds = [values[classes == one] for one in likely]
        ends = np.array([np.percentile(kind, [5, 95]) for kind in kinds])
        return float(ends.min()), float(ends.max())

    def best(self, like: Ephemeris) -> Ephemeris:
        """One that fits well and is not needlessly eccentric, with this epoch and DM."""
        index = np.argmin(self.chi_square + 10 * self.motions[:, kepler.ECC])
        period_s, span_s = float(self.period_s[index]), 2 * like.epoch.seconds_since(self.origin)
        found = Ephemeris.from_motion(self.motions[index], period_s, like.dm, self.origin, span_s)
        return replace(found, epoch=like.epoch)


def sample_orbits(
    arrivals: Arrivals, max_mass_function_msun: float, pb_s: float = math.inf
) -> OrbitSamples:
    """`pb_s` is that of an orbit that is known to fit. The same arrivals give the same samples."""
    import emcee  # it takes half a second to load

    if len(arrivals.turns) < 6:
        raise NoOrbitsError("it gives too few arrival times")
    model, rng = _Model(arrivals, max_mass_function_msun, pb_s), np.random.default_rng(0)
    if model.steady_chi_square < len(arrivals.turns) + _MIN_BEND_SIGMA**2:
        raise NoOrbitsError("a steady spin fits too")
    walkers, heat = model.draw(_FIRST_DRAWS, rng), 0.0
    moves = [emcee.moves.DEMove(gamma0=gamma) for gamma in (0.03, 0.15, 0.4, 0.8)]
    sampler = emcee.EnsembleSampler(
        _WALKERS,
        walkers.shape[1],
        lambda points: model.log_start(points) + heat * model.log_gain(points),
        moves=[*moves, emcee.moves.StretchMove()],
        vectorize=True,
    )
    sampler.random_state = np.random.RandomState(0).get_state()
    for _ in range(_MAX_STAGES):
        gains = model.log_gain(walkers)
        if not np.isfinite(gains).any():
            break
        more = _next_heat(gains, 1 - heat)
        heat = 1.0 if more == 1 - heat else heat + more
        below = np.cumsum(special.softmax(more * gains))
        chosen = np.searchsorted(below, (np.arange(_WALKERS) + rng.random()) / _WALKERS * below[-1])
        walkers = walkers[chosen]
        walkers[:, _ANOMALY] %= 2 * np.pi
        steps, done = (_LAST_STEPS, True) if heat == 1 else (_STEPS_PER_STAGE, False)
        walkers = sampler.run_mcmc(walkers, steps, skip_initial_state_check=True, store=done).coords
        if done:
            samples = model.samples(sampler.get_chain(discard=steps // 4, thin=3, flat=True))
            fits = samples.chi_square.min() < special.chdtri(len(arrivals.turns), _MISFIT_CHANCE)
            if fits:
                return samples
            break
    raise NoOrbitsError("no orbit fits its arrival times")


def _next_heat(gains: Floats, most: float) -> float:
    """As much as leaves the weights worth half as many samples as there are walkers."""
    finite = gains[np.isfinite(gains)]
    wanted = min(_WALKERS, len(finite)) / 2

    def spare(log_heat: float) -> float:
        return float(1 / np.sum(special.softmax(math.exp(log_heat) * finite) ** 2) - wanted)

    if spare(math.log(most)) >= 0:
        return most
    return math.exp(optimize.brentq(spare, -80, math.log(most), xtol=0.01))


class _Model:
    """The posterior is `log_start`, which can be drawn from, plus `log_gain`."""

    def __init__(self, arrivals: Arrivals, max_mass_function_msun: float, pb_s: float) -> None:
        self._origin, self._max_msun = arrivals.origin, max_mass_function_msun
        span_s = float(np.ptp(arrivals.arrival_s))
        self._ln_pb_range = np.log(span_s * np.array(_PERIODS))
        if span_s > _COUNTED_ORBITS * pb_s:
            self._ln_pb_range = np.log(span_s / (span_s / pb_s + np.array([1, -1]) * _ORBIT_SLACK))
        self._turn_s = span_s / float(np.ptp(arrivals.turns))  # as it appears
        self._emitted_s = (arrivals.turns - arrivals.turns.mean()) * self._turn_s
        self._late_s = arrivals.arrival_s - self._emitted_s
        self._root = np.sqrt(arrivals.weights) / self._turn_s
        line = np.column_stack([self._root, self._root * self._emitted_s])
        self._line, self._line_scales = np.linalg.qr(line)
        self._data = self._bent(self._late_s - self._late_s.mean())
        self.steady_chi_square = float(self._data @ self._data)
        gaps_s = np.diff(arrivals.arrival_s)
        longest = np.argsort(-gaps_s)[:_GAPS]
        after = np.arange(len(gaps_s) + 1) > longest[gaps_s[longest] > _MIN_GAP * span_s, None]
        # What one more turn in each gap does to `_late_s`.
        self._slips_s: Floats = -self._turn_s * after.astype(np.float64)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        low, high = np.transpose([self._ln_pb_range, (0, 1), (0, 2 * np.pi)])
        slips = rng.uniform(-_MAX_SLIP - 0.5, _MAX_SLIP + 0.5, (count, len(self._slips_s)))
        return np.hstack([rng.uniform(low, high, (count, 3)), rng.normal(size=(count, 2)), slips])

    def log_start(self, points: Floats) -> Floats:
        (low, high), ln_pb = self._ln_pb_range, points[:, _LN_PB]
        inside = (low <= ln_pb) & (ln_pb <= high) & (np.abs(points[:, _ECC_QUANTILE] - 0.5) <= 0.5)
        inside &= np.all(np.abs(points[:, _SLIPS]) < _MAX_SLIP + 0.5, axis=1)
        return np.where(inside, -np.sum(points[:, _OFFSETS] ** 2, axis=1) / 2, -np.inf)

    def log_gain(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            rows, misfit, volume = self._solve(points)
            n, x = rows[:, kepler.N], rows[:, kepler.X]
            allowed = (n * x < _MAX_SPEED) & (mass_function_msun(n, x) < self._max_msun)
            gain = -misfit / 2 + np.log(volume / x**2)
        return np.where(allowed & np.isfinite(gain), gain, -np.inf)

    def samples(self, points: Floats) -> OrbitSamples:
        rows, misfit, _ = self._solve(points)
        rest_s = self._late_s + np.rint(points[:, _SLIPS]) @ self._slips_s
        rest_s -= kepler.delay_at_emission_s(rows, self._emitted_s)
        start_s, slope = np.linalg.solve(self._line_scales, (rest_s * self._root @ self._line).T)
        rows[:, kepler.N] /= 1 + slope
        rows[:, kepler.PHI] += rows[:, kepler.N] * start_s
        chi_square = misfit + np.sum(points[:, _OFFSETS] ** 2, axis=1)
        return OrbitSamples(self._origin, rows, self._turn_s * (1 + slope), chi_square)

    def _bent(self, times_s: Floats) -> Floats:
        """In units of the errors, and without the part that a steady spin explains."""
        scaled = times_s * self._root
        return np.asarray(scaled - scaled @ self._line @ self._line.T)

    def _solve(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each point's motion, the least χ² over A and B, and the area of their errors."""
        rows = np.zeros((len(points), len(kepler.COLUMNS)))
        rows[:, kepler.N] = 2 * np.pi * np.exp(-points[:, _LN_PB].clip(*self._ln_pb_range))
        ecc = np.interp(points[:, _ECC_QUANTILE], _ECC_QUANTILES, _ECCS)
        anomaly = 2 * np.arctan(np.sqrt((1 - ecc) / (1 + ecc)) * np.tan(points[:, _ANOMALY] / 2))
        rows[:, kepler.X], rows[:, kepler.ECC] = 1, ecc
        rows[:, kepler.PHI] = (ecc * np.sin(anomaly) - anomaly) % (2 * np.pi)
        second = self._bent(kepler.delay_at_emission_s(rows, self._emitted_s))
        rows[:, kepler.OMEGA] = np.pi / 2
        first = self._bent(kepler.delay_at_emission_s(rows, self._emitted_s))
        # Gram and Schmidt, since a short arc makes the two curves nearly alike.
        first_size = np.linalg.norm(first, axis=1)
        first /= first_size[:, None]
        shared = np.einsum("ij,ij->i", first, second)
        second -= shared[:, None] * first
        second_size = np.linalg.norm(second, axis=1)
        second /= second_size[:, None]
        data = self._data + np.rint(points[:, _SLIPS]) @ self._bent(self._slips_s)
        along = np.einsum("ij,ij->i", first, data)
        left = data - along[:, None] * first
        across = np.einsum("ij,ij->i", left, second)
        left -= across[:, None] * second
        offsets = points[:, _OFFSETS].T
        b = (across + offsets[1]) / second_size
        a = (along + offsets[0] - shared * b) / first_size
        rows[:, kepler.X], rows[:, kepler.OMEGA] = np.hypot(a, b), np.arctan2(a, b)
        return rows, np.einsum("ij,ij->i", left, left), 1 / (first_size * second_size)
