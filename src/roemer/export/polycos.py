"""Phase as polynomials in time, which is how folding programs take it from TEMPO and TEMPO2."""

import math
from pathlib import Path

import numpy as np
from numpy.polynomial import Polynomial

from roemer.export.segment import Segment
from roemer.formats.atomic import write_lines
from roemer.orbit.ephemeris import Ephemeris
from roemer.orbit.epoch import DAY_S, Mjd

# What prepfold and PulsarX ask of TEMPO2 when they are given a .par file.
USUAL_SPAN_MINUTES = 60
_COEFFICIENTS = 12

_MAX_SETS = 400  # prepfold holds 500
_TEMPO_DAY_ZERO = 39126  # prepfold adds it to any date below MJD 20000


def usual_predictor_error_turns(ephemeris: Ephemeris) -> float:
    """The r.m.s. error of the usual polynomials, where they follow the orbit worst."""
    if not (orbit := ephemeris.orbit):
        return 0.0
    nodes = np.cos(np.pi * (np.arange(4 * _COEFFICIENTS) + 0.5) / (4 * _COEFFICIENTS))
    even = np.linspace(-1, 1, 200)
    half_s = USUAL_SPAN_MINUTES * 30
    errors = []
    # A span may begin anywhere, so periastron is put at several places in it.
    for middle_s in np.linspace(-half_s, half_s, 9):
        at_nodes, at_even = (
            ephemeris.turns(orbit.t0, middle_s + half_s * places) for places in (nodes, even)
        )
        errors.append(np.std(Polynomial.fit(nodes, at_nodes, _COEFFICIENTS - 1)(even) - at_even))
    return float(max(errors))


def write_polycos(path: Path, name: str, ephemeris: Ephemeris, segment: Segment) -> None:
    """TEMPO's format, on the file's own clock, in spans short enough for any orbit."""
    minutes = math.ceil(segment.duration_s / 60 / _MAX_SETS)
    start = segment.header.tstart or Mjd(0, 0.0)
    mhz = segment.header.frequencies_mhz
    top_mhz = 0.0 if mhz is None else float(mhz.max())
    offsets_minutes = np.cos(np.linspace(0, np.pi, 4 * _COEFFICIENTS)) * minutes / 2
    f0_hz = round(1 / ephemeris.period_s, 12)
    lines = []
    # One span more at each end, since prepfold reads whole records.
    for index in range(-1, math.ceil(segment.duration_s / 60 / minutes) + 1):
        middle = start.plus(segment.start_s + (index + 0.5) * minutes * 60)
        fraction = min(round(middle.second / DAY_S, 11), 1 - 1e-11)
        middle_s = Mjd(middle.day, fraction * DAY_S).seconds_since(start)
        turns = segment.turns(ephemeris, middle_s + 60 * offsets_minutes)
        reference = round(float(turns.mean()), 6)
        rest = turns - reference - 60 * f0_hz * offsets_minutes
        terms = np.polynomial.polynomial.polyfit(offsets_minutes, rest, _COEFFICIENTS - 1)
        date = middle.date
        day = middle.day - _TEMPO_DAY_ZERO * (middle.day < 20000)
        mjd = f"{day}{f'{fraction:.11f}'[1:]}"
        site = "@" if segment.header.barycentric else "0"
        lines += [
            f"{name:<10} {date:%d-%b-%y}  {date:%H%M%S}.00{mjd:>20}{ephemeris.dm:21.6f}"
            f"{0:7.3f}{-9:7.3f}",
            f"{reference:20.6f}{f0_hz:18.12f}{site:>5}{minutes:5}{_COEFFICIENTS:5}{top_mhz:21.3f}"
            f"{'':6}",
        ]
        lines += ["".join(f"{term:25.17E}" for term in row) for row in terms.reshape(-1, 3)]
    write_lines(path, lines)
