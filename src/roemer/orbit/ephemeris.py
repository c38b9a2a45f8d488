"""A pulsar's spin and motion on calendar dates, in the conventions of the BT timing model."""

import math
from dataclasses import dataclass

from roemer.arrays import Floats
from roemer.orbit import kepler
from roemer.orbit.epoch import Mjd


@dataclass(frozen=True)
class Orbit:
    pb_s: float
    x_lts: float
    ecc: float
    omega_deg: float
    t0: Mjd  # periastron; the ascending node when ω = 0


@dataclass(frozen=True)
class Ephemeris:
    """All that is needed to fold. Acceleration and jerk, like the period, hold at `epoch`."""

    period_s: float
    epoch: Mjd
    dm: float
    orbit: Orbit | None = None
    acceleration_ms2: float | None = None
    jerk_ms3: float | None = None

    @classmethod
    def from_motion(
        cls, row: Floats, period_s: float, dm: float, origin: Mjd, duration_s: float
    ) -> "Ephemeris":
        """Date a trial motion whose clock starts at `origin`. The epoch is the segment's middle."""
        n, x, phi, omega, ecc, acceleration, jerk, reference_s = (float(value) for value in row)
        if acceleration or jerk:
            return cls(period_s, origin.plus(reference_s), dm, None, acceleration, jerk or None)
        epoch = origin.plus(duration_s / 2)
        if not x:
            return cls(period_s, epoch, dm)
        pb_s = 2 * math.pi / n
        t0 = epoch.plus(math.remainder(phi / n - duration_s / 2, pb_s))
        return cls(period_s, epoch, dm, Orbit(pb_s, x, ecc, math.degrees(omega) % 360, t0))

    def motion(self, origin: Mjd) -> Floats:
        """The row of `kepler.COLUMNS` on a clock that starts at `origin`."""
        columns = {
            "acceleration_ms2": self.acceleration_ms2 or 0.0,
            "jerk_ms3": self.jerk_ms3 or 0.0,
            "reference_s": self.epoch.seconds_since(origin),
        }
        if orbit := self.orbit:
            columns |= {
                "n_rad_s": 2 * math.pi / orbit.pb_s,
                "x_lts": orbit.x_lts,
                "phi_rad": 2 * math.pi * (orbit.t0.seconds_since(origin) / orbit.pb_s % 1),
                "omega_rad": math.radians(orbit.omega_deg),
                "ecc": orbit.ecc,
            }
        row: Floats = kepler.motions(**columns)[0]
        return row

    def turns(self, origin: Mjd, arrival_s: Floats) -> Floats:
        """Rotations since `epoch`, for pulses that reach the barycentre so long after `origin`."""
        emission_s = arrival_s - kepler.delay_at_arrival_s(self.motion(origin), arrival_s)[0]
        turns: Floats = (emission_s - self.epoch.seconds_since(origin)) / self.period_s
        return turns
