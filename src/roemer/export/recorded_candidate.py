"""A candidate on its file's own clock, which is how PulsarX, peasoup and CandyJar describe one."""

from dataclasses import dataclass

from roemer.formats.tables.candidates import Candidate
from roemer.orbit.ephemeris import Orbit
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import LIGHT_M_S


@dataclass(frozen=True)
class Recorded:
    """At a time τ after `epoch` in the top channel, the pulsar has made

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
        return -self.f1_hz_s / self.f0_hz * LIGHT_M_S + 0.0

    @property
    def jerk_ms3(self) -> float:
        return -self.f2_hz_s2 / self.f0_hz * LIGHT_M_S + 0.0
