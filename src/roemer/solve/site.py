"""One observation's clock, for a source at any position near its beam."""

import math
from dataclasses import dataclass

import erfa
import numpy as np
from scipy.interpolate import CubicSpline

from roemer.arrays import Bools, Floats
from roemer.compare.aim import Position
from roemer.formats.observation.beam import top_delay_s
from roemer.formats.observation.header import Header
from roemer.orbit.barycentre import barycentric_delay_s
from roemer.orbit.epoch import DAY_S, Mjd

_NODE_SPACING_S = 1200.0  # a cubic then errs by nanoseconds
_NUDGE_RAD = 1e-6
_LEAST_ELEVATION_DEG, _BELOW_CULMINATION_DEG = 30.0, 10.0


def moved(position: Position, east_rad: float, north_rad: float) -> Position:
    ra_deg, dec_deg = position
    ra_deg += math.degrees(east_rad) / math.cos(math.radians(dec_deg))
    return ra_deg % 360, dec_deg + math.degrees(north_rad)


@dataclass(frozen=True, eq=False)
class SourceClock:
    """From recorded seconds to those since `start` at the barycentre and infinite frequency."""

    start: Mjd
    delays_s: CubicSpline  # at the position, and their derivatives to the east and north

    @classmethod
    def of(cls, header: Header, dm: float, position: Position | None) -> "SourceClock":
        """The header must have a date, and be barycentric or have a site."""
        start = header.tstart
        assert start is not None
        nodes_s = np.linspace(0, header.duration_s, 4 + int(header.duration_s / _NODE_SPACING_S))
        delays_s = np.zeros((3, len(nodes_s)))
        if position and (header.position_deg or not header.barycentric):
            site = header.site_itrf_m or (0.0, 0.0, 0.0)
            places = [moved(position, *step) for step in _NUDGE_RAD * np.eye(3)[:, 1:]]
            delays_s += [barycentric_delay_s(start, nodes_s, site, *place) for place in places]
            delays_s[1:] = (delays_s[1:] - delays_s[0]) / _NUDGE_RAD
            if header.barycentric and header.position_deg:  # already, but for the beam's centre
                delays_s[0] -= barycentric_delay_s(start, nodes_s, site, *header.position_deg)
        delays_s[0] -= dm * top_delay_s(header)
        return cls(start, CubicSpline(nodes_s, delays_s.T))

    def arrival_s(self, recorded_s: Floats, epoch: Mjd) -> Floats:
        return np.asarray(
            self.start.seconds_since(epoch) + recorded_s + self.delays_s(recorded_s)[:, 0]
        )

    def sky_s(self, recorded_s: Floats) -> Floats:
        return np.asarray(self.delays_s(recorded_s)[:, 1:])


def is_up(
    site_itrf_m: tuple[float, float, float], position: Position, epoch: Mjd, times_s: Floats
) -> Bools:
    """Whether the source is high in the sky, or nearly as high as it gets."""
    longitude, latitude = erfa.c2s(site_itrf_m)
    ra, dec = np.radians(position)
    elevation = erfa.hd2ae(
        erfa.era00(erfa.DJM0 + epoch.days, times_s / DAY_S) + longitude - ra, dec, latitude
    )[1]
    highest_deg = 90 - abs(math.degrees(latitude - dec))
    least_deg = min(_LEAST_ELEVATION_DEG, highest_deg - _BELOW_CULMINATION_DEG)
    return np.asarray(np.degrees(elevation) > least_deg)


def utc_mjds(epoch: Mjd, arrival_s: Floats, position: Position) -> Floats:
    """When the pulses that reach the barycentre at these times pass the Earth, within a second."""
    delays_s = barycentric_delay_s(epoch, arrival_s, (0.0, 0.0, 0.0), *position)
    return epoch.days + (arrival_s - delays_s) / DAY_S
