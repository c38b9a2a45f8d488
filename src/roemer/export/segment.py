"""The stretch of a beam in which a candidate was found, and the pulsar's phase along it."""

from dataclasses import dataclass
from functools import cached_property

from roemer.arrays import Floats
from roemer.formats.observation.beam import beam_clock, top_delay_s
from roemer.formats.observation.header import Header
from roemer.orbit.barycentre import Clock
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import Mjd


@dataclass(frozen=True)
class Segment:
    """Times count from the beam's first sample, as its top channel recorded them."""

    header: Header
    index: int
    count: int

    @cached_property
    def clock(self) -> Clock:
        return beam_clock(self.header)

    @property
    def duration_s(self) -> float:
        return self.header.duration_s / self.count

    @property
    def start_s(self) -> float:
        return self.index * self.duration_s

    @property
    def fractions(self) -> tuple[float, float]:
        return self.index / self.count, (self.index + 1) / self.count

    @property
    def middle(self) -> Mjd:
        """On the file's own clock."""
        return (self.header.tstart or Mjd(0, 0.0)).plus(self.start_s + self.duration_s / 2)

    def arrival_s(self, dm: float, recorded_s: Floats) -> Floats:
        return self.clock.arrival_s(recorded_s) - dm * top_delay_s(self.header)

    def turns(self, ephemeris: Ephemeris, recorded_s: Floats) -> Floats:
        return ephemeris.turns(self.clock.origin, self.arrival_s(ephemeris.dm, recorded_s))
