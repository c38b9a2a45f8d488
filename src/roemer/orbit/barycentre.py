"""From the telescope's clock to the solar system's barycentre.

ERFA's built-in Earth ephemeris is good to about 15 µs, and far better over one observation. UT1 is
taken as UTC, which costs under 2 µs and needs no table to be downloaded. The Sun's Shapiro delay
is constant over an observation, and is left out.
"""

import warnings
from dataclasses import dataclass

import erfa
import numpy as np

from roemer.arrays import Floats
from roemer.orbit.epoch import DAY_S, Mjd

_NODE_SPACING_S = 20.0  # linear interpolation then errs by under 0.01 µs
_MARGIN_S = 200.0


@dataclass(frozen=True, eq=False)
class Clock:
    """When each instant of a recording reaches the barycentre, at infinite frequency.

    Both times count from the first sample, which arrives at `origin`. Where the site or the
    position is unknown, `barycentric` is false and the telescope's own time stands in.
    """

    origin: Mjd
    barycentric: bool
    recorded_nodes_s: Floats
    lead_nodes_s: Floats  # barycentric less recorded time

    @classmethod
    def uncorrected(cls, origin: Mjd, barycentric: bool = False) -> "Clock":
        return cls(origin, barycentric, np.zeros(1), np.zeros(1))

    @classmethod
    def at_site(
        cls,
        start_utc: Mjd,
        duration_s: float,
        site_itrf_m: tuple[float, float, float],
        ra_deg: float,
        dec_deg: float,
    ) -> "Clock":
        nodes_s = np.arange(-_MARGIN_S, duration_s + _MARGIN_S + _NODE_SPACING_S, _NODE_SPACING_S)
        delay_s = barycentric_delay_s(start_utc, nodes_s, site_itrf_m, ra_deg, dec_deg)
        first_s = float(np.interp(0.0, nodes_s, delay_s))
        return cls(start_utc.plus(first_s), True, nodes_s, delay_s - first_s)

    def arrival_s(self, recorded_s: Floats) -> Floats:
        return recorded_s + np.interp(recorded_s, self.recorded_nodes_s, self.lead_nodes_s)

    def recorded_s(self, arrival_s: Floats) -> Floats:
        arrival_nodes_s = self.recorded_nodes_s + self.lead_nodes_s
        return arrival_s - np.interp(arrival_s, arrival_nodes_s, self.lead_nodes_s)

    def starting_at(self, recorded_s: float) -> "Clock":
        """The clock of a segment whose first sample is recorded at this time."""
        lead_s = float(np.interp(recorded_s, self.recorded_nodes_s, self.lead_nodes_s))
        return Clock(
            self.origin.plus(recorded_s + lead_s),
            self.barycentric,
            self.recorded_nodes_s - recorded_s,
            self.lead_nodes_s - lead_s,
        )


def barycentric_delay_s(
    start_utc: Mjd,
    elapsed_s: Floats,
    site_itrf_m: tuple[float, float, float],
    ra_deg: float,
    dec_deg: float,
) -> Floats:
    """What to add to `start_utc` + `elapsed_s` to get the TDB of arrival at the barycentre."""
    julian_day = erfa.DJM0 + start_utc.day
    utc_days = (start_utc.second + elapsed_s) / DAY_S
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # dates beyond the leap-second table
        tt_ahead_s = erfa.dat(*erfa.jd2cal(julian_day, 0.0)) + erfa.TTMTAI
        tt_days = utc_days + tt_ahead_s / DAY_S
        earth = erfa.epv00(julian_day, tt_days)[1]
    to_terrestrial = erfa.c2t00b(julian_day, tt_days, julian_day, utc_days, 0.0, 0.0)
    site_m = erfa.trxp(to_terrestrial, np.array(site_itrf_m))
    direction = erfa.s2c(np.radians(ra_deg), np.radians(dec_deg))
    roemer_s = (earth["p"] * erfa.DAU + site_m) @ direction / erfa.CMPS
    einstein_s = erfa.dtdb(julian_day, tt_days, 0.0, 0.0, 0.0, 0.0)
    einstein_s += np.sum(earth["v"] * erfa.DAU / DAY_S * site_m, axis=-1) / erfa.CMPS**2
    return np.asarray(tt_ahead_s + einstein_s + roemer_s)
