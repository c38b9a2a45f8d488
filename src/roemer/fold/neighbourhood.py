"""The ephemerides around a signal's template, in the model of the search that found it."""

import math
from dataclasses import replace

from roemer.arrays import Floats
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris, Orbit

_MAX_ECC = 0.97


class Neighbourhood:
    """`at` takes `size` steps. A step of 1 is a large change, and all zeros give the template."""

    def __init__(self, signal: Signal) -> None:
        self._start, self._half_s = signal.ephemeris, signal.duration_s / 2
        largest, start = signal.envelope, signal.ephemeris
        self._orbit = start.orbit
        self._largest_x_lts = largest[kepler.X]
        self.adds_orbit = start.orbit is None and self._largest_x_lts > 0
        if self.adds_orbit:
            self._orbit = Orbit(2.5 * math.pi / largest[kepler.N], 0.0, 0.0, 0.0, start.epoch)
        if self._orbit:
            self.size = 6 if largest[kepler.ECC] else 4
        else:
            self.size = 3 if largest[kepler.JERK] else 2 if largest[kepler.ACCELERATION] else 1

    def at(self, steps: Floats) -> Ephemeris:
        start, half_s = self._start, self._half_s
        turn_s = start.period_s
        if orbit := self._orbit:
            reach_lts = 0.4 * orbit.x_lts + 0.05 * self._largest_x_lts
            # A part of an orbit trades its mean speed against the spin period.
            drift = 2 * math.pi * 2.5 * reach_lts / orbit.pb_s + turn_s / half_s
            orbit = self._stepped(orbit, reach_lts, steps[1:])
            return replace(start, period_s=turn_s * (1 + steps[0] * drift), orbit=orbit)
        ephemeris = replace(start, period_s=turn_s * (1 + steps[0] * turn_s / half_s))
        if self.size > 1:
            change = steps[1] * 8 * turn_s * kepler.LIGHT_M_S / half_s**2
            ephemeris = replace(ephemeris, acceleration_ms2=(start.acceleration_ms2 or 0) + change)
        if self.size > 2:
            change = steps[2] * 48 * turn_s * kepler.LIGHT_M_S / half_s**3
            ephemeris = replace(ephemeris, jerk_ms3=(start.jerk_ms3 or 0) + change)
        return ephemeris

    def _stepped(self, orbit: Orbit, reach_lts: float, steps: Floats) -> Orbit:
        """Radius and eccentricity step as vectors, which stay smooth through zero."""
        epoch, omega = self._start.epoch, math.radians(orbit.omega_deg)
        from_node = 2 * math.pi * epoch.seconds_since(orbit.t0) / orbit.pb_s + omega
        x_lts, turn = _polar(orbit.x_lts + reach_lts * steps[1], reach_lts * steps[2])
        ecc, swing = orbit.ecc, 0.0
        if self.size == 6:
            reach = 0.05 + 0.3 * min(ecc, 1 - ecc)
            ecc, swing = _polar(ecc + reach * steps[3], reach * steps[4])
        pb_s = orbit.pb_s * math.exp(0.25 * steps[0])
        anomaly = math.remainder(from_node + turn - omega - swing, 2 * math.pi)
        t0 = epoch.plus(-anomaly / (2 * math.pi) * pb_s)
        return Orbit(pb_s, x_lts, min(ecc, _MAX_ECC), math.degrees(omega + swing) % 360, t0)


def _polar(along: float, across: float) -> tuple[float, float]:
    return math.hypot(along, across), math.atan2(across, along)
