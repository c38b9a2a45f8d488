"""A solution as a .par file, and its arrival times as a .tim file, for PINT and TEMPO2."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from roemer.arrays import Floats
from roemer.compare.aim import Position
from roemer.formats.ancillary.candidate_par import pulsar_name
from roemer.formats.angles import format_sexagesimal
from roemer.formats.observation.beam import top_delay_s
from roemer.formats.observation.header import Header
from roemer.formats.observation.telescopes import telescope_named
from roemer.orbit.barycentre import barycentric_delay_s
from roemer.orbit.dispersion import DISPERSION_CONSTANT
from roemer.orbit.epoch import DAY_S, Mjd
from roemer.solve import model
from roemer.solve.days import Source
from roemer.solve.site import SourceClock, moved
from roemer.solve.solution import Solution

DEG_PER_YEAR = math.degrees(365.25 * DAY_S)  # in a radian a second

# Both programs know the other telescopes by our names. "coe" is the centre of the Earth.
_SITES = {
    "Ooty": "coe", "GB20m": "coe", "NenuFAR": "coe", "eMerlin": "jodrell", "Tianma": "shao",
    "DSS-43": "tid43", "LWA-SV": "lwasv",
}  # fmt: skip
_SAME_SITE_M = 1000.0


def par_lines(
    solution: Solution,
    epoch: Mjd,
    position: Position | None,
    dm: float | None,
    notes: Sequence[str],
    source: Source | None = None,
) -> Iterator[str]:
    """A parameter is flagged for fitting only if the data fix it. `source` adds the jumps."""
    values, errors, needed = solution.values, solution.errors, solution.needed

    def line(key: str, value: object, error: float, is_free: bool = True) -> str:
        return f"{key:<8} {value!s:<24} {int(is_free)} {error:.3g}"

    yield f"PSR      {pulsar_name(position)}"
    if position:
        position = moved(position, values.east_rad, values.north_rad)
        ra, dec = format_sexagesimal(position[0] / 15, 6), format_sexagesimal(position[1], 6)
        if source:
            moves = not all(day.header.barycentric for day, _ in source.timed)
            ra_error_s = math.degrees(errors.east_rad) * 240 / math.cos(math.radians(position[1]))
            yield line("RAJ", ra, ra_error_s, moves and model.EAST in needed)
            yield line(
                "DECJ", dec, math.degrees(errors.north_rad) * 3600, moves and model.NORTH in needed
            )
        else:
            yield from (f"RAJ      {ra}", f"DECJ     {dec}")
    yield line("F0", 1 / values.period_s, errors.period_s / values.period_s**2)
    yield line("F1", values.f1_hz_s, errors.f1_hz_s, model.SPIN_DOWN in needed)
    yield from (f"PEPOCH   {epoch.days:.2f}", f"DM       {dm or 0.0:.6f}", "BINARY   BT")
    yield line("PB", values.pb_s / DAY_S, errors.pb_s / DAY_S)
    yield line("A1", values.x_lts, errors.x_lts)
    yield line("ECC", values.ecc, errors.ecc, not solution.is_round)
    omega_deg = math.degrees(values.omega_rad) % 360
    yield line("OM", omega_deg, math.degrees(errors.omega_rad), not solution.is_round)
    yield line("T0", epoch.plus(values.t0_s), errors.t0_s / DAY_S)
    if model.ADVANCE in needed:
        yield line(
            "OMDOT", values.advance_rad_s * DEG_PER_YEAR, errors.advance_rad_s * DEG_PER_YEAR
        )
    if model.DECAY in needed and abs(values.pb_dot) < 1e-7:
        yield line("PBDOT", values.pb_dot, errors.pb_dot)
    elif model.DECAY in needed:  # both programs take a larger number to be in units of 1e-12
        yield line("PBDOT", values.pb_dot * 1e12, errors.pb_dot * 1e12)
    yield from ("UNITS    TDB", "EPHEM    DE421", "CLK      TT(TAI)", "MODE     1")
    if source:
        for number, jump_s in enumerate(_jumps_s(source, solution, position)[1:], 2):
            yield f"JUMP -day {number} {jump_s:.9f} 1"
    for note in notes:
        yield from (f"#  {part}" for part in textwrap.wrap(_plain(note), 76))


def _jumps_s(source: Source, solution: Solution, position: Position | None) -> Floats:
    """What brings each day's pulses to the phase of the first's, within half a period."""
    orbit, period_s, numbers = solution.orbit.copy(), solution.values.period_s, _day_flags(source)
    orbit[[model.EAST, model.NORTH]] = 0
    sums = np.zeros(numbers[-1], dtype=np.complex128)
    for number, (day, toas) in zip(numbers, source.timed, strict=True):
        arrival_s = SourceClock.of(day.header, source.dm, position).arrival_s(
            toas.recorded_s, source.epoch
        )
        own = (arrival_s + model.evaluate(orbit, arrival_s)[0, :, model.VALUE]) / source.period_s
        sums[number - 1] += np.exp(2j * np.pi * own) @ toas.errors_turns**-2.0
    return np.asarray(np.angle(sums[0] / sums) / (2 * np.pi) * period_s)


def _day_flags(source: Source) -> list[int]:
    """From 1. Beams of one pointing share a number, since their pulses have one phase."""
    starts = [
        (source.clocks[day].start, day.header.site_itrf_m, top_delay_s(day.header), day.header.dm)
        for day, _ in source.timed
    ]
    return list(accumulate((one != last for last, one in pairwise(starts)), initial=1))


def tim_lines(source: Source, position: Position | None) -> Iterator[str]:
    """Times are at the top of the band. `position` matters only for a barycentred series."""
    yield "FORMAT 1"
    for number, (day, toas) in zip(_day_flags(source), source.timed, strict=True):
        header, start, times_s = day.header, source.clocks[day].start, toas.recorded_s
        site, lag_s = _site(header), top_delay_s(header)
        if header.barycentric:
            times_s = SourceClock.of(header, 0.0, position).arrival_s(times_s, start)
        elif site == "coe" and header.site_itrf_m and position:
            places = header.site_itrf_m, (0.0, 0.0, 0.0)
            own_s, centre_s = (barycentric_delay_s(start, times_s, at, *position) for at in places)
            times_s = times_s + own_s - centre_s
        frequency_mhz = math.sqrt(DISPERSION_CONSTANT / lag_s) if lag_s else 0.0
        name = "toa_" + re.sub("[^A-Za-z0-9.+-]+", "_", day.name)[:60]
        errors_us = toas.errors_turns * source.period_s * 1e6
        for time_s, error_us, snr in zip(times_s.tolist(), errors_us, toas.snrs, strict=True):
            yield (
                f"{name} {frequency_mhz:.6f} {start.plus(time_s)} {error_us:.3f} {site} "
                f"-day {number} -snr {max(snr, 0):.1f}"
            )


def _site(header: Header) -> str:
    if header.barycentric:
        return "@"
    known = telescope_named(header.telescope or "")
    if not known or math.dist(known.itrf_m, header.site_itrf_m or (0, 0, 0)) > _SAME_SITE_M:
        return "coe"
    return _SITES.get(known.name, known.name.lower())


def _plain(text: str) -> str:
    """TEMPO reads short lines of ASCII, and a name must not be able to start a line of its own."""
    return re.sub("[^ -~]", lambda found: ascii(found[0])[1:-1], text)
