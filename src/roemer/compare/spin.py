"""The frequency at the barycentre that a row has, and that a known pulsar would have then."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from roemer.arrays import Floats
from roemer.compare.aim import Aim
from roemer.compare.detection import EARTH_SPEED
from roemer.formats.ancillary.catalogue import KnownPulsar
from roemer.formats.tables.candidates import Candidate
from roemer.orbit.epoch import Mjd

if TYPE_CHECKING:
    from roemer.formats.ancillary.par import Par
    from roemer.orbit.ephemeris import Ephemeris

_LEAST_ERROR = 5e-6  # the Earth's rotation, a position off the beam's centre, a small glitch
_SPIN_DOWN_ERROR = 0.05
_LIGHT_TIME_S = 500.0  # by which a topocentric date may differ from the barycentre's


@dataclass(frozen=True, slots=True)
class Spin:
    log_hz: float
    reach: float
    """How far off it may be, as a share."""
    sweep: float = 0.0
    """Half of the range that a row's frequency crossed, as a share."""

    def over(self, ratio: Fraction) -> "Spin":
        return Spin(self.log_hz - math.log(ratio), self.reach, self.sweep)

    def overlaps(self, other: "Spin") -> bool:
        return (
            abs(self.log_hz - other.log_hz) <= self.reach + self.sweep + other.reach + other.sweep
        )

    def miss(self, expected: "Spin") -> tuple[float, float]:
        """With what is allowed. A row that sweeps farther than the pulsar can is another's."""
        miss = max(abs(self.log_hz - expected.log_hz) - 0.1 * self.sweep, self.sweep / 2)
        return miss, self.reach + expected.reach


def seen_spin(row: Candidate, aim: Aim) -> Spin:
    drift = (row.drift_hz or 0) * row.period_s  # half its range, and one Fourier bin
    moves = row.pb_s or row.acceleration_ms2 or row.jerk_ms3
    one_bin = row.period_s / _segment_s(row, aim) if moves and aim.duration_s else drift
    hz = 1 / row.period_s
    if row.pb_s:
        hz *= _doppler(row.ephemeris, row.ephemeris.epoch, np.array([-0.5, 0.5]))[0]
    reach = min(1.5 * one_bin, drift) + EARTH_SPEED * (not row.barycentric)
    return Spin(math.log(hz), reach, max(drift - one_bin, 0))


def expected_spin(pulsar: KnownPulsar, solution: "Par | None", row: Candidate, aim: Aim) -> Spin:
    """Anywhere in its orbit, or with a `solution` only in the part that the row covers."""
    mjd = float(row.epoch_mjd)
    hz = max(pulsar.frequency_at_hz(mjd), 1e-9)
    error_hz = 3 * (pulsar.frequency_error_hz or 0)
    error = _LEAST_ERROR + (error_hz + _SPIN_DOWN_ERROR * abs(hz - pulsar.frequency_hz)) / hz
    if not (solution and solution.ephemeris.orbit and aim.duration_s and mjd > 1000):
        return Spin(math.log(hz), error + 1.02 * pulsar.speed)
    half_s = _segment_s(row, aim) / 2 + _LIGHT_TIME_S * (not row.barycentric)
    epoch = Mjd.from_days(row.epoch_mjd)
    low, high = _doppler_range(solution.at(epoch).ephemeris, epoch, half_s)
    return Spin(math.log(hz * (low + high) / 2), error + 0.55 * (high - low))


def _segment_s(row: Candidate, aim: Aim) -> float:
    return (aim.duration_s or 0) / (row.segments or 1)


@lru_cache(maxsize=4096)
def _doppler_range(ephemeris: "Ephemeris", epoch: Mjd, half_s: float) -> tuple[float, float]:
    shifts = _doppler(ephemeris, epoch, np.linspace(-half_s, half_s, 129))
    return float(shifts.min()), float(shifts.max())


def _doppler(ephemeris: "Ephemeris", epoch: Mjd, times_s: Floats) -> Floats:
    """The frequency between these times, as a share of the spin's."""
    from roemer.orbit.kepler import delay_at_arrival_s  # most tables are compared without Numba

    delays_s = delay_at_arrival_s(ephemeris.motion(epoch), times_s)[0]
    return np.asarray(1 - np.diff(delays_s) / np.diff(times_s))
