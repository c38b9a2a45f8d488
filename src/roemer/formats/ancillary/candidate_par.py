"""A candidate as a .par file, and what such a file says beyond a timing solution."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from roemer.formats.ancillary.par_entries import MAX_PAR_BYTES
from roemer.formats.angles import format_sexagesimal
from roemer.formats.atomic import write_lines
from roemer.formats.limits import MJD_RANGE
from roemer.formats.text import read_text
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import DAY_S, Mjd
from roemer.orbit.kepler import LIGHT_M_S

# A beam with no date starts at MJD 0 in candidates.csv, which timing programs refuse.
UNDATED_START = Mjd(50000, 0.0)

_UNDATED_NOTE = f"The beam has no date. It is taken to start at MJD {UNDATED_START.day}."
_TOPOCENTRIC = "# TIME_FRAME topocentric"
_TOPOCENTRIC_NOTE = (
    "The beam gave no site, position or date, so the Earth's motion is NOT removed. F0 and the "
    "epochs are on the file's own clock, at infinite frequency. Fold without barycentring: give "
    "times as if at the barycentre (site @). On another day, F0 may be off by 2 parts in 10000."
)
_ORBIT_NOTE = (
    "This orbit folds the observation. A part of an orbit does not fix PB, A1, ECC, OM and T0 "
    "one by one, so it need not hold on another day."
)
_POLYNOMIAL_NOTE = "F1 to F4 are acceleration and jerk, and hold only during the observation."


def spin_derivatives(ephemeris: Ephemeris) -> tuple[float, float]:
    """F1 and F2 for a delay of aτ²/2c + jτ³/6c, where τ is the time of emission."""
    rate = (ephemeris.acceleration_ms2 or 0.0) / LIGHT_M_S
    bend = 3 * rate**2 - (ephemeris.jerk_ms3 or 0.0) / LIGHT_M_S
    return -rate / ephemeris.period_s, bend / ephemeris.period_s


def _higher_derivatives(ephemeris: Ephemeris) -> tuple[float, float]:
    """F3 and F4, from reversing that series. They reach turns in an hour of strong jerk."""
    a = (ephemeris.acceleration_ms2 or 0.0) / LIGHT_M_S / 2
    b = (ephemeris.jerk_ms3 or 0.0) / LIGHT_M_S / 6
    terms = 24 * 5 * (a * b - a**3), 120 * (14 * a**4 - 21 * a**2 * b + 3 * b**2)
    return terms[0] / ephemeris.period_s, terms[1] / ephemeris.period_s


def pulsar_name(position_deg: tuple[float, float] | None) -> str:
    ra, dec = _sexagesimal(position_deg or (0.0, 0.0))
    signed = dec if dec.startswith("-") else f"+{dec}"
    return f"J{ra[:5]}{signed[:6]}".replace(":", "")


def _sexagesimal(position_deg: tuple[float, float]) -> tuple[str, str]:
    return format_sexagesimal(position_deg[0] / 15, 6), format_sexagesimal(position_deg[1], 6)


def write_par(
    path: Path,
    ephemeris: Ephemeris,
    position_deg: tuple[float, float] | None,
    barycentric: bool,
    notes: Sequence[str],
) -> None:
    entries: dict[str, object] = {"PSR": pulsar_name(position_deg)}
    if position_deg:
        entries["RAJ"], entries["DECJ"] = _sexagesimal(position_deg)
    entries["F0"] = 1 / ephemeris.period_s
    remarks = list(notes)
    if ephemeris.epoch.day < MJD_RANGE[0]:
        ephemeris = _dated(ephemeris)
        remarks.append(_UNDATED_NOTE)
    f1, f2 = spin_derivatives(ephemeris)
    entries["F1"] = f1 + 0.0
    if f2:
        entries["F2"] = f2
        if ephemeris.jerk_ms3:
            entries["F3"], entries["F4"] = _higher_derivatives(ephemeris)
        remarks.append(_POLYNOMIAL_NOTE)
    entries |= {"PEPOCH": ephemeris.epoch, "DM": ephemeris.dm, "UNITS": "TDB"}
    if orbit := ephemeris.orbit:
        entries |= {"BINARY": "BT", "PB": orbit.pb_s / DAY_S, "A1": orbit.x_lts}
        entries |= {"E": orbit.ecc, "OM": orbit.omega_deg, "T0": orbit.t0}
        remarks.append(_ORBIT_NOTE)
    lines = [f"{key:<8} {value}" for key, value in entries.items()]
    if not barycentric:
        lines.append(_TOPOCENTRIC)
        remarks.append(_TOPOCENTRIC_NOTE)
    # TEMPO reads short lines of ASCII, and a name must not be able to start a line of its own.
    for remark in remarks:
        plain = re.sub("[^ -~]", lambda found: ascii(found[0])[1:-1], remark)
        lines += [f"#  {line}" for line in textwrap.wrap(plain, 76)]
    write_lines(path, lines)


def _dated(ephemeris: Ephemeris) -> Ephemeris:
    def moved(date: Mjd) -> Mjd:
        return Mjd(date.day + UNDATED_START.day, date.second)

    orbit = ephemeris.orbit and replace(ephemeris.orbit, t0=moved(ephemeris.orbit.t0))
    return replace(ephemeris, epoch=moved(ephemeris.epoch), orbit=orbit)


def is_topocentric(path: Path) -> bool:
    return _TOPOCENTRIC in map(str.strip, read_text(path, MAX_PAR_BYTES).split("\n"))
