"""Arrival times as data to fit. Turns are counted within a group, and each has a free phase."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Legendre, legendre
from scipy import special

from roemer.arrays import Floats, Ints
from roemer.orbit.epoch import Mjd
from roemer.solve import model
from roemer.solve.scan import Velocities
from roemer.solve.site import SourceClock
from roemer.solve.timing import Toas

_REJECTED = 1e-4  # how often a right orbit may fail for its χ²
_ERROR_MARGIN = 1.1  # and the errors may be understated by this much
_STEADY = 0.003  # how often an isolated pulsar is searched for orbits
_LEAST_FREEDOM = 3
_SMOOTH_DEGREES = range(2, 6)
_COARSE = 0.03  # of the velocities' range: how well the scan's grid can fit them


class Arrivals:
    """See `fit.Measurements`. With `by_run`, turns are not counted where the pulsar was lost."""

    steps_per_weighing = 10

    def __init__(
        self,
        beams: Sequence[tuple[SourceClock, Toas]],
        epoch: Mjd,
        period_s: float,
        offset_rad: float,
        by_run: bool = False,
    ) -> None:
        self.epoch, self.period_s, self.offset_rad = epoch, period_s, offset_rad
        arrivals_s = [clock.arrival_s(toas.recorded_s, epoch) for clock, toas in beams]
        self.times_s = np.concatenate(arrivals_s)
        self.sky_s = np.vstack([clock.sky_s(toas.recorded_s) for clock, toas in beams])
        self.errors_s = period_s * np.concatenate([toas.errors_turns for _, toas in beams])
        self.beams = np.repeat(np.arange(len(beams)), [len(times) for times in arrivals_s])
        runs = np.concatenate([toas.runs * by_run for _, toas in beams])
        is_first = (np.diff(self.beams, prepend=-1) != 0) | (np.diff(runs, prepend=-1) != 0)
        self._starts, self._groups = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self.leads_s = period_s * np.concatenate([toas.turns for _, toas in beams]) - self.times_s
        self._weights = self.errors_s**-2.0
        self._shares = self._weights / np.bincount(self._groups, self._weights)[self._groups]

    def design(self, orbits: Floats) -> Floats:
        design = model.evaluate(orbits, self.times_s, self.sky_s)
        design[..., model.VALUE] = self.leads_s - design[..., model.VALUE]
        design -= design[:, self._starts][:, self._groups]  # or the sums would lose digits
        means = np.add.reduceat(design * self._shares[:, None], self._starts, axis=1)
        design -= means[:, self._groups]
        return design

    def is_steady(self) -> bool:
        still = np.zeros((1, model.PARAMETERS))
        still[0, model.N] = 1e-4  # with no size, any will do
        free = [model.SPIN, model.SPIN_DOWN, model.EAST, model.NORTH]
        widths = model.prior_widths(still, np.zeros(1), self.period_s, self.offset_rad)[0, free]
        design = self.design(still)[0] / self.errors_s[:, None]
        columns = np.vstack([design[:, free], np.diag(1 / widths)])
        columns /= np.linalg.norm(columns, axis=0)
        values = np.pad(design[:, model.VALUE], (0, len(free)))
        left = values - columns @ np.linalg.lstsq(columns, values)[0]
        return bool(left @ left < special.chdtri(max(self.freedom(1), 1), _STEADY))

    def weigh(self, residuals: Floats | None) -> tuple[Floats, Floats]:
        return self._weights, np.zeros(1) if residuals is None else residuals**2 @ self._weights

    def information(self, residuals: Floats) -> Floats:
        return self._weights

    def surprises(self, orbit: Floats, covariance: Floats) -> Floats:
        """How many errors each time lies from what the others predict."""
        design = self.design(orbit)[0] / self.errors_s[:, None]
        slopes = design[:, : model.VALUE]
        leverage = np.sum(slopes @ covariance * slopes, axis=1) + self._shares
        return np.asarray(np.abs(design[:, model.VALUE]) / np.sqrt((1 - leverage).clip(0.02)))

    def freedom(self, fitted: float) -> float:
        return len(self.times_s) - len(self._starts) - fitted

    def temperature(self, residuals: Floats) -> float:
        freedom = max(self.freedom(6), 1)
        ratio = float(residuals**2 @ self._weights) / freedom
        return min(ratio, 4.0) if ratio > 1 + 2 * math.sqrt(2 / freedom) else 1.0

    def fault(self, residuals: Floats, fitted: float) -> str | None:
        if (freedom := self.freedom(fitted)) < _LEAST_FREEDOM:
            return "there are too few arrival times to test it"
        squares = residuals**2 * self._weights
        if squares.sum() > _ERROR_MARGIN**2 * special.chdtri(freedom, _REJECTED):
            return (
                f"its χ² is {squares.sum():,.0f} for {freedom:.0f} degrees of freedom. Check that "
                "all the rows are of one pulsar, and that the beams' dates are right"
            )
        return None

    def velocities(self, degrees: Sequence[int] = _SMOOTH_DEGREES) -> Velocities:
        """A few for each group: from a polynomial if one fits, and else from neighbouring times."""
        groups = [np.flatnonzero(self._groups == group) for group in range(len(self._starts))]
        parts = [self._velocities(rows, degrees) for rows in groups if len(rows) > 1]
        times_s, rates, errors, shares = np.hstack(parts or [np.ones((4, 0))])
        weights = shares / (errors**2 + (_COARSE * np.ptp(rates)) ** 2) if parts else shares
        return Velocities(times_s, rates, weights)

    def _velocities(self, rows: Ints, degrees: Sequence[int]) -> Floats:
        times_s, errors_s = self.times_s[rows], self.errors_s[rows]
        leads_s, span_s = self.leads_s[rows] - self.leads_s[rows[0]], np.ptp(times_s)
        error = math.sqrt(12 / np.sum(errors_s**-2.0)) / span_s
        for degree in (one for one in degrees if one < len(rows) - 1):
            curve = Legendre.fit(times_s, leads_s, degree, w=1 / errors_s)
            misfit = np.sum(((curve(times_s) - leads_s) / errors_s) ** 2)
            if misfit < special.chdtri(len(rows) - degree - 1, 0.01):
                nodes, shares = legendre.leggauss(degree + 1)
                at_s = times_s[0] + (nodes + 1) * span_s / 2
                return np.array([at_s, curve.deriv()(at_s), np.full(len(at_s), error), shares / 2])
        steps_s = np.diff(times_s)
        middles_s, errors = times_s[1:] - steps_s / 2, np.full(len(steps_s), error)
        return np.array([middles_s, np.diff(leads_s) / steps_s, errors, steps_s / span_s])
