"""The motions around an ephemeris, among which a fold is refined.

A model's steps are all zero for that ephemeris, and a step of 1 is a large change.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from roemer.arrays import Floats
from roemer.coherent import motion
from roemer.formats.stores.sifted import Signal
from roemer.orbit import kepler
from roemer.orbit.ephemeris import Ephemeris

_MAX_ECC, _MAX_SPEED = 0.97, 0.02
_ROUND_PERIODS = np.geomspace(1, 1000, 31)  # in durations


class Model(Protocol):
    size: int

    def at(self, steps: Floats) -> Ephemeris: ...

    def phase_rad(self, steps: Floats) -> tuple[Floats, Floats]:
        """What the steps add to the phase at each time, and its derivatives: (times, steps)."""
        ...


def model_of(signal: Signal, since_epoch_s: Floats) -> Model:
    """That of the signal's ephemeris, with the freedom that its search had."""
    start, largest = signal.ephemeris, signal.envelope
    if start.orbit and start.orbit.x_lts:
        return Keplerian(signal, since_epoch_s)
    accelerates = start.acceleration_ms2 or largest[kepler.ACCELERATION]
    size = 3 if start.jerk_ms3 or largest[kepler.JERK] else 2 if accelerates else 1
    return Polynomial(signal, since_epoch_s, size)


def round_orbits_like(
    drifting: Ephemeris, since_epoch_s: Floats, slack_turns: float
) -> Iterator[Ephemeris]:
    """Of many periods, those whose phase is within this r.m.s. of an acceleration's or a jerk's."""
    spin_hz, span_s = 1 / drifting.period_s, float(np.ptp(since_epoch_s))
    wanted = drifting.turns(drifting.epoch, since_epoch_s) - spin_hz * since_epoch_s
    for pb_s in span_s * _ROUND_PERIODS:
        path = np.zeros(motion.PARAMETERS)
        path[motion.NU2] = (2 * np.pi / pb_s) ** 2
        units = span_s ** -np.arange(motion.NU2)
        for _ in range(3):
            trace = motion.traced(path, spin_hz, since_epoch_s)
            misses = wanted - trace[:, motion.VALUE]
            path[: motion.NU2] += units * np.linalg.lstsq(trace[:, : motion.NU2] * units, misses)[0]
        speed = math.hypot(*motion.amplitudes(path)) * 2 * np.pi / pb_s / spin_hz
        if speed < _MAX_SPEED and misses.std() < slack_turns:
            row, own_hz = motion.motion_of(path, spin_hz, 0.0)
            yield Ephemeris.from_motion(row, 1 / own_hz, drifting.dm, drifting.epoch, 0.0)


class Polynomial:
    """The period, and with a `size` of 2 or 3 the acceleration and the jerk."""

    def __init__(self, signal: Signal, since_epoch_s: Floats, size: int) -> None:
        self.size, self._start, self._half_s = size, signal.ephemeris, signal.duration_s / 2
        turns = [
            self.at(steps).turns(self._start.epoch, since_epoch_s)
            for steps in np.eye(size + 1, size, -1)
        ]
        self._slopes = 2 * np.pi * (np.transpose(turns[1:]) - turns[0][:, None])

    def at(self, steps: Floats) -> Ephemeris:
        start, half_s, turn_s = self._start, self._half_s, self._start.period_s
        ephemeris = replace(start, period_s=turn_s / (1 - steps[0] * turn_s / half_s))
        if self.size > 1:
            change = steps[1] * 8 * turn_s * kepler.LIGHT_M_S / half_s**2
            ephemeris = replace(ephemeris, acceleration_ms2=(start.acceleration_ms2 or 0) + change)
        if self.size > 2:
            change = steps[2] * 48 * turn_s * kepler.LIGHT_M_S / half_s**3
            ephemeris = replace(ephemeris, jerk_ms3=(start.jerk_ms3 or 0) + change)
        return ephemeris

    def phase_rad(self, steps: Floats) -> tuple[Floats, Floats]:
        return self._slopes @ steps, self._slopes


class Keplerian:
    """In the parameters of `motion`. An ephemeris with no orbit starts from one of no size."""

    def __init__(self, signal: Signal, since_epoch_s: Floats) -> None:
        self._start, self._times_s, largest = signal.ephemeris, since_epoch_s, signal.envelope
        self._spin_hz, row = 1 / self._start.period_s, self._start.motion(self._start.epoch)
        row[kepler.N] = row[kepler.N] or 0.8 * largest[kepler.N]
        row[kepler.ACCELERATION :] = 0
        ecc = row[kepler.ECC]
        self.size = 6 if ecc or largest[kepler.ECC] else 4
        self._path = motion.path_of(row, self._spin_hz, 0.0)
        self._folded = motion.traced(self._path, self._spin_hz, since_epoch_s)[:, motion.VALUE]
        turns = (0.4 * row[kepler.X] + 0.05 * largest[kepler.X]) * self._spin_hz
        nu, ecc_reach = math.sqrt(self._path[motion.NU2]), 0.05 + 0.3 * min(ecc, 1 - ecc)
        spin_hz = 2.5 * turns * nu + 2 / signal.duration_s
        units = [spin_hz, turns * nu**2, turns * nu**3, 0.5, ecc_reach, ecc_reach]
        self._units, self._free = np.array(units[: self.size]), slice(1, self.size + 1)

    def at(self, steps: Floats) -> Ephemeris:
        if not steps.any():
            return self._start
        start = self._start
        row, spin_hz = motion.motion_of(self._stepped(steps), self._spin_hz, 0.0)
        orbit = Ephemeris.from_motion(row, 1 / spin_hz, start.dm, start.epoch, 0.0).orbit
        return replace(start, period_s=1 / spin_hz, orbit=orbit)

    def phase_rad(self, steps: Floats) -> tuple[Floats, Floats]:
        path = self._stepped(steps)
        trace = motion.traced(path, self._spin_hz, self._times_s)
        trace[:, motion.NU2] *= path[motion.NU2]
        change = trace[:, motion.VALUE] - self._folded
        return 2 * np.pi * change, 2 * np.pi * trace[:, self._free] * self._units

    def _stepped(self, steps: Floats) -> Floats:
        change = np.zeros(motion.PARAMETERS)
        change[self._free] = steps * self._units
        path = self._path + change
        path[motion.NU2] = self._path[motion.NU2] * math.exp(change[motion.NU2])
        path[motion.ECOS :] /= max(math.hypot(*path[motion.ECOS :]) / _MAX_ECC, 1)
        return path
