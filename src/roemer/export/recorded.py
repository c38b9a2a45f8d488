"""Fit a candidate's phase with the models of tools that do not barycentre.

Copying the numbers would not do. The Earth's motion shifts F0 by up to 10⁻⁴, and taking the
orbit's delay at arrival and not at emission errs by up to x²n/2, which is milliseconds.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from roemer.arrays import Floats
from roemer.export.segment import Segment
from roemer.formats.tables.candidates import Candidate
from roemer.orbit import kepler
from roemer.orbit.derivatives import delay_derivatives
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd

POOR_FIT_TURNS = 0.02

_POINTS = 256
_PULL_TURNS = 0.01  # the cost of a large change in one parameter, which part of an orbit allows
_MAX_ECC = 0.99


@dataclass(frozen=True)
class Recorded:
    """A candidate on its file's own clock, as PulsarX, peasoup and CandyJar describe one.

    At a time τ after `epoch` in the top channel, the pulsar has made

        F0 τ + F1 τ²/2 + F2 τ³/6   turns or, with an orbit,   F0 (τ − Δ(τ)).

    These tools take the Rømer delay Δ at the time of arrival, and leave the Earth's motion in.
    """

    row: Candidate
    epoch: Mjd
    f0_hz: float
    f1_hz_s: float
    f2_hz_s2: float
    orbit: Orbit | None
    error_turns: float  # r.m.s., against the row's own ephemeris

    @property
    def acceleration_ms2(self) -> float:
        return -self.f1_hz_s / self.f0_hz * kepler.LIGHT_M_S + 0.0

    @property
    def jerk_ms3(self) -> float:
        return -self.f2_hz_s2 / self.f0_hz * kepler.LIGHT_M_S + 0.0


def as_polynomial(row: Candidate, segment: Segment) -> Recorded:
    since_s, turns = _phase(row, segment)
    fit = Polynomial.fit(since_s, turns, 3)
    f0, f1, f2 = (float(fit.deriv(order)(0.0)) for order in (1, 2, 3))
    return Recorded(row, segment.middle, f0, f1, f2, None, float(np.std(fit(since_s) - turns)))


def as_recorded(row: Candidate, segment: Segment) -> Recorded:
    """With an orbit if the row has one."""
    ephemeris = row.ephemeris
    if ephemeris.orbit is None or ephemeris.orbit.x_lts == 0:
        return as_polynomial(row, segment)
    since_s, turns = _phase(row, segment)
    middle_s = segment.arrival_s(ephemeris.dm, np.array([segment.start_s + segment.duration_s / 2]))
    start = ephemeris.motion(segment.clock.origin.plus(float(middle_s[0])))[:5]
    scales = np.array([start[kepler.N], start[kepler.X], 1.0, 1.0, 1.0])
    line = np.linalg.qr(np.stack([np.ones(_POINTS), since_s], axis=1))[0]
    weight = 1 / (ephemeris.period_s * math.sqrt(_POINTS))

    def motion(steps: Floats) -> Floats:
        rows = np.pad(start + steps * scales, (0, len(kepler.COLUMNS) - 5))[None]
        rows[0, kepler.ECC] = np.clip(rows[0, kepler.ECC], -_MAX_ECC, _MAX_ECC)
        return rows

    def emitted_s(steps: Floats) -> Floats:
        return np.asarray(since_s - kepler.delay_at_emission_s(motion(steps), since_s)[0])

    def unfitted(values: Floats) -> Floats:
        """What no choice of phase and F0 takes up, in turns."""
        return np.asarray((values - line @ (line.T @ values)) * weight)

    def frequency_hz(steps: Floats) -> float:
        return float(np.polyfit(emitted_s(steps), turns, 1)[0])

    def residuals(steps: Floats) -> Floats:
        misfit = unfitted(emitted_s(steps) - turns / frequency_hz(steps))
        return np.concatenate([misfit, _PULL_TURNS * steps])

    def slopes(steps: Floats) -> Floats:
        by_step = -delay_derivatives(motion(steps), since_s)[0] * scales
        return np.vstack([unfitted(by_step), _PULL_TURNS * np.eye(5)])

    steps = optimize.least_squares(residuals, np.zeros(5), slopes, method="lm", max_nfev=200).x
    f0_hz = frequency_hz(steps)
    n, x, phi, omega, ecc = map(float, motion(steps)[0, :5])
    if ecc < 0:  # the same orbit, with periastron on the other side
        ecc, omega, phi = -ecc, omega + math.pi, phi + math.pi
    t0 = segment.middle.plus(math.remainder(phi, 2 * math.pi) / n)
    orbit = Orbit(2 * math.pi / n, x, ecc, math.degrees(omega) % 360, t0)
    error_turns = float(np.std(f0_hz * emitted_s(steps) - turns))
    return Recorded(row, segment.middle, f0_hz, 0.0, 0.0, orbit, error_turns)


def _phase(row: Candidate, segment: Segment) -> tuple[Floats, Floats]:
    """Times from the segment's middle, and the turns made by then."""
    since_s = np.linspace(-0.5, 0.5, _POINTS) * segment.duration_s
    recorded_s = segment.start_s + segment.duration_s / 2 + since_s
    return since_s, segment.turns(row.ephemeris, recorded_s)
