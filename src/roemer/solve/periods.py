"""Measured periods as data to fit. Their errors say only which are better than others.

Each period is either good or an outlier. Good ones scatter around the orbit as Student's t, by an
amount that is fitted with it. Outliers lie anywhere.
"""

import math
from functools import cached_property

import numpy as np

from roemer.arrays import Floats, Ints
from roemer.orbit.epoch import DAY_S, Mjd
from roemer.solve import model
from roemer.solve.scan import Velocities

_FREEDOM = 4.0  # of Student's t
_PEAK = 3 / 8  # its density at 0
_OUTLIERS, _MOST_OUTLIERS = 0.15, 0.45
_FITTED = 5.0  # parameters, which take as many periods away from the scatter
_LEAST_SCATTER = 1e-4  # of the periods' range: what the model itself can be trusted to
_LEAST_PERIODS = 8  # good ones
_NIGHT_S, _LONGEST_DAY_S = 0.3 * DAY_S, 0.75 * DAY_S


def day_numbers(times_s: Floats) -> Ints:
    """Which day of observing each of these times belongs to, from 0. They are nearly in order."""
    numbers, start_s = np.zeros(len(times_s), dtype=np.int64), times_s[0]
    for at in range(1, len(times_s)):
        is_new = times_s[at] - times_s[at - 1] > _NIGHT_S or times_s[at] - start_s > _LONGEST_DAY_S
        numbers[at], start_s = numbers[at - 1] + is_new, times_s[at] if is_new else start_s
    return numbers


class Periods:
    """Barycentric ones. See `fit.Measurements`."""

    offset_rad = 0.0
    steps_per_weighing = 3

    def __init__(self, mjds: Floats, periods_s: Floats, errors_s: Floats) -> None:
        order = np.argsort(mjds, kind="stable")
        self.epoch = Mjd.from_days(f"{mjds.mean():.2f}")
        self.times_s = (mjds[order] - self.epoch.days) * DAY_S
        self.period_s = float(np.median(periods_s))
        self.values = self.period_s / periods_s[order] - 1
        self.days = day_numbers(self.times_s)
        _, self._starts, self._counts = np.unique(self.days, return_index=True, return_counts=True)
        stated = errors_s[order] > 0
        typical = np.median(errors_s[order][stated]) if stated.any() else 1.0
        ratios = np.where(stated, errors_s[order] / typical, 1).clip(0, 10)
        self._shares = np.sqrt((1 + ratios**2) / 2)  # of the scatter
        low, high = np.quantile(self.values, [0.1, 0.9])
        self._spread = max(float(high - low), 1e-14)
        self._anywhere = 1 / (math.pi * self._spread * (1 + (self.values / self._spread) ** 2))

    def velocities(self) -> Velocities:
        reach = 3 * self._spread
        return Velocities(self.times_s, self.values.clip(-reach, reach), self._first_weights)

    @cached_property
    def _first_weights(self) -> Floats:
        """Low for a period that stands out from all, or from its neighbours on that day."""
        off = np.full(len(self.values), np.nan)
        for day in range(self.days[-1] + 1):
            if len(rows := np.flatnonzero(self.days == day)) >= 5:
                starts = (np.arange(len(rows)) - 2).clip(0, len(rows) - 5)
                near = self.values[rows][starts[:, None] + np.arange(5)]
                off[rows] = np.abs(self.values[rows] - np.median(near, axis=1))
        usual = np.nanquantile(off, 0.6) if np.isfinite(off).any() else 0.0
        local = np.nan_to_num(off) / (3 * usual + 0.1 * self._spread)
        return np.asarray(1 / (1 + local**4 + (self.values / (1.5 * self._spread)) ** 4))

    def is_steady(self) -> bool:
        return bool(np.ptp(self.values) == 0)  # their errors say nothing

    def design(self, orbits: Floats) -> Floats:
        design = model.evaluate(orbits, self.times_s, is_rate=True)
        design[..., model.VALUE] = self.values - design[..., model.VALUE]
        return design

    def weigh(self, residuals: Floats | None) -> tuple[Floats, Floats]:
        if residuals is None:
            return self._first_weights, np.zeros(1)
        errors, good, density = self.mixture(residuals)
        weights = good * (_FREEDOM + 1) / (_FREEDOM * errors**2 + residuals**2)
        return weights, -2 * np.log(density).sum(axis=-1)

    def information(self, residuals: Floats) -> Floats:
        errors, good, _ = self.mixture(residuals)
        return np.asarray(good * (_FREEDOM + 1) / (_FREEDOM + 3) / errors**2)

    def mixture(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Each period's fitted error, its probability of being good, and its likelihood."""
        squares, least = (residuals / self._shares) ** 2, (_LEAST_SCATTER * self._spread) ** 2
        # A few days with many precise periods must not make outliers of all the other days.
        daily = np.add.reduceat(np.log(squares + least), self._starts, axis=-1) / self._counts
        floor = np.exp(np.sort(daily, axis=-1)[..., (len(self._counts) - 1) // 2, None])
        middle = min(int(len(self.values) + _FITTED) // 2, len(self.values) - 1)
        variance = np.partition(squares, middle, axis=-1)[..., middle, None] + floor
        for remaining in range(4, -1, -1):
            pull = _FREEDOM / (_FREEDOM + squares / variance)
            errors = np.sqrt(variance) * self._shares
            inside = (1 - _OUTLIERS) * _PEAK * pull * pull * np.sqrt(pull) / errors
            density = inside + _OUTLIERS * self._anywhere
            good = inside / density
            if remaining:
                scatter = np.sum(good * pull * squares, axis=-1, keepdims=True) * (1 + 1 / _FREEDOM)
                freedom = (good.sum(axis=-1, keepdims=True) - _FITTED).clip(0.5)
                variance = np.maximum(scatter / freedom, floor)
        return errors, good, density

    def temperature(self, residuals: Floats) -> float:
        """Residuals that follow each other within a day count as fewer."""
        correlation, pairs = self._correlation(residuals)
        if correlation * math.sqrt(pairs) < 2:
            return 1.0
        return min((1 + correlation) / (1 - correlation), len(self.days) / (self.days[-1] + 1.0))

    def _correlation(self, residuals: Floats) -> tuple[float, int]:
        errors, good, _ = self.mixture(residuals)
        pulls, days = (residuals / errors)[good > 0.5].clip(-2, 2), self.days[good > 0.5]
        first, second = (part[np.diff(days) == 0] for part in (pulls[:-1], pulls[1:]))
        return float(2 * first @ second / (first @ first + second @ second + 1e-6)), len(first)

    def fault(self, residuals: Floats, fitted: float) -> str | None:
        errors, chances, _ = self.mixture(residuals)
        good, scatter = chances > 0.5, float(np.median(errors))
        if good.sum() < max(_LEAST_PERIODS, fitted + 3):
            return f"only {good.sum()} periods fit it, which are too few to test an orbit"
        if np.mean(~good) > _MOST_OUTLIERS:
            return f"it misses {np.sum(~good)} of the {len(good)} periods"
        if len(np.unique(self.days[good])) < 2:
            return "it fits the periods of only one day"
        signal = float(np.std((self.values - residuals)[good]))
        correlation, pairs = self._correlation(residuals)
        is_systematic = correlation > max(0.6, 3 / math.sqrt(pairs + 1))
        if scatter > (0.05 if is_systematic else 0.5) * signal:
            return "the periods stray too far from it"
        for day in range(self.days[-1] + 1):
            rows = (self.days == day) & ~good
            if rows.sum() >= 3 and rows.sum() > self._counts[day] / 2:
                steps = np.abs(np.diff(residuals[rows], 2))
                smooth = 0.7 * np.std(residuals[rows]) * (rows.sum() >= 6)  # noise gives 1.65
                if np.median(steps) < max(6 * scatter + 0.02 * signal, smooth):
                    date = self.epoch.plus(float(self.times_s[rows][0])).days
                    return f"the periods of MJD {date:.1f} agree with each other, but not with it"
        return None
